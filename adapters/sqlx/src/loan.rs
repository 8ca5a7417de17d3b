//! A context's connection while it is lent, and how the context's other work gets past it.
//!
//! A loan is sqlx's `acquire` or `begin`, or a savepoint that SeaORM's `begin` has opened. Other work waits here, and
//! not in the connection's queue, so that it can still take a second connection.

use std::panic::Location;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use scopepool::internal::rules::loans::Beside;
use scopepool::internal::{ContextExt, HandleExt};
use scopepool::{Context, Error, ErrorKind, Handle, Manager};
use tokio::select;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use crate::tuning::Tuning;

pub(crate) type Site = &'static Location<'static>;

/// How long a borrower that has been woken gets to take its connection, before it counts as parked.
const OFFERED_FOR: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    /// The connection's task is busy with it: before the offer, or to find out what the borrower has done.
    Busy,
    /// The connection is ready for the borrower, who has not taken it yet.
    Offered(Beside),
    Out(Beside),
    Over,
}

/// What is lent.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum Kind {
    /// One of our types, which reports its drop at once.
    Ours,
    /// One of sqlx's types, whose drop is reported by a task that sqlx spawns.
    Sqlxs,
    /// A savepoint of SeaORM's.
    #[cfg_attr(not(feature = "sea-orm"), allow(dead_code))]
    Savepoint,
}

pub(crate) struct Loan {
    pub site: Site,
    tuning: Tuning,
    /// The context that asked for it. If the loan is a savepoint, this is the savepoint's own.
    pub context: Context,
    pub kind: Kind,
    stage: watch::Sender<Stage>,
}

/// The loans of one connection, oldest first.
#[derive(Default)]
pub(crate) struct Loans(Mutex<Vec<Arc<Loan>>>);

/// Keeps a loan in its connection's list. Dropping it ends the loan.
pub(crate) struct LoanGuard {
    pub loan: Arc<Loan>,
    list: Arc<Loans>,
}

/// A second connection, for work that does not wait for a loan.
pub(crate) struct Detour<M: Manager> {
    pub handle: Handle<M>,
    context: Context,
    loan: Arc<Loan>,
}

impl Loans {
    /// Adds a loan that the current context is asking for.
    pub fn add(self: &Arc<Self>, site: Site, tuning: Tuning, kind: Kind) -> LoanGuard {
        let (context, stage) = (Context::current(), watch::Sender::new(Stage::Busy));
        let loan = Arc::new(Loan { site, tuning, context, kind, stage });
        self.0.lock().push(loan.clone());
        LoanGuard { loan, list: self.clone() }
    }

    /// The one whose borrower has the connection now.
    pub fn that_is_out(&self) -> Option<Arc<Loan>> {
        let is_out =
            |loan: &&Arc<Loan>| loan.kind != Kind::Savepoint && matches!(*loan.stage.borrow(), Stage::Out(_));
        self.0.lock().iter().find(is_out).cloned()
    }

    /// The first one that holds up the current context's work.
    pub fn in_the_way(&self) -> Option<Arc<Loan>> {
        let is_own =
            |loan: &Loan| loan.kind == Kind::Savepoint && Context::current().is_inside(&loan.context);
        self.0.lock().iter().find(|loan| !is_own(loan)).cloned()
    }
}

impl Drop for LoanGuard {
    fn drop(&mut self) {
        self.list.0.lock().retain(|loan| !Arc::ptr_eq(loan, &self.loan));
        self.loan.stage.send_replace(Stage::Over);
    }
}

/// Where work goes after its wait for a loan.
pub(crate) enum AfterWait<M: Manager> {
    /// The borrower is done, though this loan or another may still be in the way.
    Free,
    /// The borrower is parked. Work in the connection's queue makes it lose its turn.
    Queue,
    Around(Box<Detour<M>>),
}

impl Loan {
    pub fn offer(&self, beside: Beside) {
        self.stage.send_replace(Stage::Offered(beside));
    }

    pub fn take(&self) {
        self.stage.send_modify(|stage| {
            if let Stage::Offered(beside) = *stage {
                *stage = Stage::Out(beside);
            }
        });
    }

    pub fn give_back(&self) {
        self.stage.send_replace(Stage::Busy);
    }

    /// Makes the reads of its transaction wait for it from now on.
    pub fn hold_reads_back(&self) {
        self.stage.send_if_modified(|stage| {
            if *stage == Stage::Out(Beside::Reads) {
                *stage = Stage::Out(Beside::Nothing);
            }
            false
        });
    }

    pub async fn comes_back_within(&self, limit: Duration) -> bool {
        let mut stages = self.stage.subscribe();
        timeout(limit, stages.wait_for(|stage| !matches!(stage, Stage::Out(_)))).await.is_ok()
    }

    /// Waits until work on `handle` can go on. `needs` is as in [`scopepool::internal::rules::loans::needs`].
    pub async fn wait<M: Manager>(
        self: Arc<Self>,
        handle: &Handle<M>,
        needs: Option<Beside>,
    ) -> Result<AfterWait<M>, Error> {
        let mut stages = self.stage.subscribe();
        let mut until =
            async |is_it: fn(&Stage) -> bool| *stages.wait_for(is_it).await.expect("`self` has the sender");
        until(|stage| *stage != Stage::Busy).await;
        let allowed = match timeout(OFFERED_FOR, until(|stage| !matches!(stage, Stage::Offered(_)))).await {
            Ok(Stage::Out(allowed)) => allowed,
            Ok(_) => return Ok(AfterWait::Free),
            Err(_) => return Ok(AfterWait::Queue),
        };
        select! {
            biased;
            _ = until(|stage| !matches!(stage, Stage::Out(_))) => Ok(AfterWait::Free),
            detour = self.clone().go_around(handle, allowed, needs) => detour.map(AfterWait::Around),
        }
    }

    /// Gets a second connection if that is allowed, and otherwise fails at `lend_timeout`.
    async fn go_around<M: Manager>(
        self: Arc<Self>,
        handle: &Handle<M>,
        allowed: Beside,
        needs: Option<Beside>,
    ) -> Result<Box<Detour<M>>, Error> {
        let limit = self.tuning.limits.lend_timeout;
        let patience = sleep(limit.saturating_add(OFFERED_FOR));
        let why_not = if needs.is_some_and(|needs| needs <= allowed) {
            // sqlx reports the drop of its own types from a task. Letting that run may save a second connection.
            if self.kind == Kind::Sqlxs {
                tokio::task::yield_now().await;
            }
            match handle.second(!self.tuning.transaction_pooler).await {
                Ok((handle, context)) => return Ok(Box::new(Detour { handle, context, loan: self })),
                Err(error) => format!("no second connection could be had: {error}"),
            }
        } else {
            "a second connection would not have this context's transaction or session state".into()
        };
        patience.await;
        let message = format!(
            "the statement was not sent: its context's connection, lent at {}, stayed out for lend_timeout \
             ({limit:?}), and {why_not}; run the statement on what was lent, or end or drop that first",
            self.site
        );
        Err(Error::new(ErrorKind::Misuse, message))
    }
}

impl<M: Manager> Detour<M> {
    /// Runs work on the second connection. If that takes long, the log says that it may be waiting for the loan's locks.
    pub async fn run<T>(&self, work: impl Future<Output = T>) -> T {
        let (mut work, limit) = (pin!(self.context.attach(work)), self.loan.tuning.limits.lend_timeout);
        if let Ok(output) = timeout(limit, &mut work).await {
            return output;
        }
        if *self.loan.stage.borrow() != Stage::Over {
            let site = self.loan.site;
            tracing::warn!(
                "a statement has run for {limit:?} beside the connection lent at {site}, and may be waiting for its locks"
            );
        }
        work.await
    }
}
