//! Tracks the loans of a context's connection, and decides what the context's other work does meanwhile.
//!
//! A loan is sqlx's `acquire` or `begin`, or SeaORM's `begin` inside a transaction. Other work waits here, and not in
//! the connection's queue, so that it can still take a second connection.

use std::panic::Location;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use scopepool::internal::HandleExt;
use scopepool::internal::rules::loans::Beside;
use scopepool::{Context, Error, ErrorKind, Handle, Manager};
use tokio::select;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use crate::tuning::Tuning;

pub(crate) type CallSite = &'static Location<'static>;

/// How long a woken borrower has to take its connection, before it counts as not being polled.
const OFFERED_FOR: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, PartialEq)]
enum LoanState {
    /// The connection's task has the connection, either before offering it or to check what the borrower has done.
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
}

pub(crate) struct Loan {
    pub call_site: CallSite,
    pub tuning: Tuning,
    /// The context that asked for it.
    pub context: Context,
    pub kind: Kind,
    state: watch::Sender<LoanState>,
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
    pub fn add(self: &Arc<Self>, call_site: CallSite, tuning: Tuning, kind: Kind) -> LoanGuard {
        let (context, state) = (Context::current(), watch::Sender::new(LoanState::Busy));
        let loan = Arc::new(Loan { call_site, tuning, context, kind, state });
        self.0.lock().push(loan.clone());
        LoanGuard { loan, list: self.clone() }
    }

    /// Returns the loan whose borrower has the connection now.
    pub fn that_is_out(&self) -> Option<Arc<Loan>> {
        self.0.lock().iter().find(|loan| matches!(*loan.state.borrow(), LoanState::Out(_))).cloned()
    }

    /// Returns the first loan, which blocks the context's other work.
    pub fn in_the_way(&self) -> Option<Arc<Loan>> {
        self.0.lock().first().cloned()
    }
}

impl Drop for LoanGuard {
    fn drop(&mut self) {
        self.list.0.lock().retain(|loan| !Arc::ptr_eq(loan, &self.loan));
        self.loan.state.send_replace(LoanState::Over);
    }
}

/// Where work goes after its wait for a loan.
pub(crate) enum AfterWait<M: Manager> {
    /// The borrower is done, though this loan or another may still be in the way.
    Free,
    /// The borrower is not being polled. The work joins the connection's queue, which withdraws the borrower's offer.
    Queue,
    Around(Box<Detour<M>>),
}

impl Loan {
    pub fn offer(&self, beside: Beside) {
        self.state.send_replace(LoanState::Offered(beside));
    }

    pub fn take(&self) {
        self.state.send_modify(|state| {
            if let LoanState::Offered(beside) = *state {
                *state = LoanState::Out(beside);
            }
        });
    }

    pub fn give_back(&self) {
        self.state.send_modify(|state| {
            if *state != LoanState::Over {
                *state = LoanState::Busy;
            }
        });
    }

    /// Makes the reads of this loan's transaction wait for the loan from now on.
    pub fn hold_reads_back(&self) {
        self.state.send_if_modified(|state| {
            if *state == LoanState::Out(Beside::Reads) {
                *state = LoanState::Out(Beside::Nothing);
            }
            false
        });
    }

    pub async fn comes_back_within(&self, limit: Duration) -> bool {
        let mut states = self.state.subscribe();
        timeout(limit, states.wait_for(|state| !matches!(state, LoanState::Out(_)))).await.is_ok()
    }

    /// Waits until work on `handle` can proceed. `needs` is as in [`scopepool::internal::rules::loans::needs`].
    pub async fn wait<M: Manager>(
        self: Arc<Self>,
        handle: &Handle<M>,
        needs: Option<Beside>,
    ) -> Result<AfterWait<M>, Error> {
        let mut states = self.state.subscribe();
        let mut until = async |is_it: fn(&LoanState) -> bool| {
            *states.wait_for(is_it).await.expect("`self` has the sender")
        };
        until(|state| *state != LoanState::Busy).await;
        let allowed = match timeout(OFFERED_FOR, until(|state| !matches!(state, LoanState::Offered(_)))).await
        {
            Ok(LoanState::Out(allowed)) => allowed,
            Ok(_) => return Ok(AfterWait::Free),
            Err(_) => return Ok(AfterWait::Queue),
        };
        select! {
            biased;
            _ = until(|state| !matches!(state, LoanState::Out(_))) => Ok(AfterWait::Free),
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
        let expiry = sleep(limit.saturating_add(OFFERED_FOR));
        let why_not = if needs.is_some_and(|needs| needs <= allowed) {
            // sqlx reports the drop of its own types from a spawned task. Yielding to that task may save a second
            // connection.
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
        expiry.await;
        let message = format!(
            "the statement was not sent: its context's connection, lent at {}, stayed out for lend_timeout \
             ({limit:?}), and {why_not}; run the statement on what was lent, or end or drop that first",
            self.call_site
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
        if *self.loan.state.borrow() != LoanState::Over {
            let call_site = self.loan.call_site;
            tracing::warn!(
                "a statement has run for {limit:?} beside the connection lent at {call_site}, and may be waiting for its locks"
            );
        }
        work.await
    }
}
