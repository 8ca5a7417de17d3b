//! A savepoint from `begin` that is used through `&self`, as SeaORM's transactions are.
//!
//! Nothing keeps the users of a shared reference from overlapping, so the [`Transaction`] lives in a task that runs their
//! statements in order. An open stream, or a future that is not being polled, then holds up no other statement.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryFutureExt, TryStreamExt};
use parking_lot::Mutex;
use scopepool::adapter::{Exclusive, Outlet, Replies};
use scopepool::internal::ContextExt;
use scopepool::internal::rules::refusals::statement_was_dropped;
use scopepool::manager::{Outcome, Properties};
use scopepool::{Error, ErrorKind};
use sqlx::Executor;
use tokio::select;
use tokio::sync::{Notify, watch};
use tokio::time::timeout;

use super::{Transaction, TransactionExecutor};
use crate::Backend;
use crate::backend::{Pending, Query};
use crate::borrow::check_isolation;
use crate::loan::{CallSite, Loan};

/// The savepoint that a loan has opened, or one inside that. Dropping it rolls back.
pub(crate) struct SharedSavepoint<DB: Backend> {
    shared: Arc<SharedLoan<DB>>,
    /// Its position among the loan's open savepoints.
    index: usize,
    /// This channel closes when the savepoint ends, or when a savepoint around it ends.
    lifetime: watch::Receiver<()>,
}

struct SharedLoan<DB: Backend> {
    /// The task that owns the transaction. It holds `None` once the outermost savepoint has ended.
    task: Exclusive<Option<Transaction<'static, DB>>>,
    loan: Arc<Loan>,
    /// The session's depth for the outermost savepoint.
    first_depth: usize,
    /// The open savepoints, outermost first. Work is queued only under this lock, so it reaches the task while its own
    /// savepoint is the innermost.
    open: Mutex<Vec<Open>>,
    /// Notified when savepoints are removed from `open`.
    closed: Notify,
}

struct Open {
    call_site: CallSite,
    _lifetime: watch::Sender<()>,
}

fn has_ended(kind: ErrorKind) -> Error {
    Error::new(kind, "this savepoint was rolled back, as the one around it has ended; end or drop it first")
}

impl<DB: Backend> SharedSavepoint<DB> {
    pub fn new(mut transaction: Transaction<'static, DB>) -> Self {
        let session = &mut (*transaction).0.session;
        let (loan, first_depth) = (session.loan.clone(), session.get_mut().first_depth());
        let task = Exclusive::new(Some(transaction), loan.tuning.limits);
        let shared =
            Arc::new(SharedLoan { task, loan, first_depth, open: Mutex::default(), closed: Notify::new() });
        Self::push(&shared, &mut shared.open.lock(), shared.loan.call_site)
    }

    fn push(shared: &Arc<SharedLoan<DB>>, open: &mut Vec<Open>, call_site: CallSite) -> Self {
        let (sender, lifetime) = watch::channel(());
        open.push(Open { call_site, _lifetime: sender });
        Self { shared: shared.clone(), index: open.len() - 1, lifetime }
    }

    fn depth(&self) -> usize {
        self.shared.first_depth + self.index
    }

    fn is_open(&self) -> bool {
        self.lifetime.has_changed().is_ok()
    }

    /// Waits until no savepoint is open inside this one, and then calls `act` with the list locked.
    async fn in_turn<T>(&self, act: impl FnOnce(&mut Vec<Open>) -> T) -> Result<T, Error> {
        let limit = self.shared.loan.tuning.limits.lend_timeout;
        loop {
            let closed = self.shared.closed.notified();
            let call_site = {
                let mut open = self.shared.open.lock();
                match open.get(self.index + 1) {
                    _ if !self.is_open() => return Err(has_ended(ErrorKind::Misuse)),
                    Some(inner) => inner.call_site,
                    None => return Ok(act(&mut open)),
                }
            };
            if timeout(limit, closed).await.is_err() {
                let message = format!(
                    "the statement was not sent: the inner savepoint that was opened at {call_site} stayed open for \
                     lend_timeout ({limit:?}); run the statement on that savepoint, or end or drop it first"
                );
                return Err(Error::new(ErrorKind::Misuse, message));
            }
        }
    }

    /// Queues a statement. It is dropped if its caller leaves, or if this savepoint ends first.
    async fn submit<T: Send + 'static>(
        &self,
        work: impl for<'c> FnOnce(&'c mut TransactionExecutor<DB>, &'c Outlet<sqlx::Result<T>>) -> Pending<'c, T>
        + Send
        + 'static,
    ) -> Result<Replies<sqlx::Result<T>>, Error> {
        let (mut lifetime, context) = (self.lifetime.clone(), self.shared.loan.context.moved_here());
        let depth = self.depth();
        self.in_turn(|_| {
            self.shared.task.submit(move |slot, outlet| {
                Box::pin(context.enter(async move {
                    let executor = at_depth(slot, depth);
                    let result = select! {
                        biased;
                        _ = lifetime.changed() => Err(has_ended(ErrorKind::Misuse)),
                        () = outlet.closed() => Err(statement_was_dropped()),
                        result = work(executor, outlet) => Ok(result),
                    };
                    // A caller that left before the reply does not know whether its statement ran. So the savepoint must
                    // not be released, even if the statement finished or never started.
                    if outlet.is_closed() && !outlet.was_read() {
                        executor.0.session.get_mut().mark_level_rollback_only();
                    }
                    result
                }))
            })
        })
        .await
    }

    /// Runs a statement that has one reply.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl for<'c> FnOnce(&'c mut TransactionExecutor<DB>) -> Pending<'c, T> + Send + 'static,
    ) -> sqlx::Result<T> {
        self.submit(|executor, _| work(executor)).await?.first().await?
    }

    pub fn stream(&self, query: Query<DB>) -> BoxStream<'_, sqlx::Result<DB::Row>> {
        let replies = self.submit(|executor, outlet| {
            Box::pin(async move {
                let mut rows = executor.fetch(query);
                while let Some(row) = rows.try_next().await?.filter(|_| !outlet.is_closed()) {
                    let bytes = DB::size(&row);
                    outlet.send(Ok(Some(row)), bytes).await;
                }
                Ok(None)
            })
        });
        replies.try_flatten_stream().err_into().try_filter_map(std::future::ready).boxed()
    }

    /// Opens a savepoint inside this one, in place of a transaction with these properties.
    pub async fn begin(&self, call_site: CallSite, asked: Properties) -> sqlx::Result<Self> {
        self.shared.loan.context.enter(check_isolation(asked)).await?;
        let (task, depth) = (&self.shared.task, self.depth());
        let begin = self.in_turn(|open| {
            let opened =
                task.submit(move |slot, _| reply(at_depth(slot, depth).0.begin_inner(asked.read_only)));
            (Self::push(&self.shared, open, call_site), opened)
        });
        let (inner, opened) = begin.await?;
        opened.first().await?.map(|_| inner)
    }

    /// Releases the savepoint, or rolls back to it. One that still has a savepoint open inside it is rolled back.
    pub async fn end(self, outcome: Outcome) -> sqlx::Result<()> {
        let (ended, objection) = {
            let mut open = self.shared.open.lock();
            let objection = self.objection(&open);
            let actual = if objection.is_some() { Outcome::Rollback } else { outcome };
            (self.close(&mut open).then(|| self.queue_end(actual)), objection)
        };
        if let Some(ended) = ended {
            ended.first().await??;
        }
        objection.filter(|_| outcome == Outcome::Commit).map_or(Ok(()), |error| Err(error.into()))
    }

    /// Returns the reason why the savepoint cannot be released, if there is one.
    fn objection(&self, open: &[Open]) -> Option<Error> {
        if !self.is_open() {
            return Some(has_ended(ErrorKind::RolledBack));
        }
        let call_site = open.get(self.index + 1)?.call_site;
        let message = format!(
            "rolled back: the inner savepoint that was opened at {call_site} was still open; end or drop it first"
        );
        Some(Error::new(ErrorKind::RolledBack, message))
    }

    /// Takes this savepoint and those inside it off the list. Returns whether it was still there.
    fn close(&self, open: &mut Vec<Open>) -> bool {
        let was_open = self.is_open();
        if was_open {
            open.truncate(self.index);
            self.shared.closed.notify_waiters();
        }
        was_open
    }

    fn queue_end(&self, outcome: Outcome) -> Replies<sqlx::Result<()>> {
        let (task, depth) = (&self.shared.task, self.depth());
        if self.index > 0 {
            return task.submit(move |slot, _| reply(at_depth(slot, depth).0.end_inner(depth, outcome)));
        }
        // The context learns now that the connection is on its way back, so that a transaction which ends before the
        // task has run does not cut the loan off.
        self.shared.loan.give_back();
        task.submit(move |slot, _| reply(slot.take().expect("it ends once").end_savepoint(outcome)))
    }
}

impl<DB: Backend> Drop for SharedSavepoint<DB> {
    fn drop(&mut self) {
        // An inner savepoint needs no job, as the next work outside it rolls it back.
        if self.close(&mut self.shared.open.lock()) && self.index == 0 {
            drop(self.queue_end(Outcome::Rollback));
        }
    }
}

/// Returns the executor for work in the savepoint at `depth`. Any savepoint inside that one has been dropped, and is
/// rolled back first.
fn at_depth<'a, DB: Backend>(
    slot: &'a mut Option<Transaction<'static, DB>>,
    depth: usize,
) -> &'a mut TransactionExecutor<DB> {
    let executor: &mut TransactionExecutor<DB> =
        slot.as_mut().expect("no work is queued after the outermost savepoint's end");
    executor.0.session.get_mut().drop_inner(depth + 1);
    executor
}

/// Makes `work` a job for the task. Its error is sqlx's, so it travels as the job's value.
fn reply<'c, T>(
    work: impl Future<Output = sqlx::Result<T>> + Send + 'c,
) -> BoxFuture<'c, Result<sqlx::Result<T>, Error>> {
    Box::pin(async { Ok(work.await) })
}
