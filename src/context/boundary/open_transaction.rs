//! A transaction that has begun, as its caller holds it.

use std::fmt;
use std::future::{Future, ready};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::Either;
use tokio::time::Instant;
use tracing::{Instrument, Span};

use super::open_level::OpenLevel;
use super::scope::OpenScope;
use crate::context::current::frame::{Frame, within};
use crate::context::level::state::ROOT;
use crate::context::level::{Joined, Level};
use crate::manager::Outcome;
use crate::rules::codes::name_timeout;
use crate::runtime::{CallSite, deadline, then, until};
use crate::{Error, ErrorKind, Propagation};

/// What the caller runs in, once its propagation has been applied: a new level, a joined one, or a scope.
pub(in crate::context) enum Boundary {
    Level(OpenLevel),
    Joined(Joined, Arc<Frame>),
    Scope(OpenScope),
}

impl Boundary {
    pub fn join(level: &Level, caller: Option<Arc<Frame>>, is_read_only: bool) -> Result<Self, Error> {
        let mut joined = level.join()?;
        joined.unfinished = Some("a body that joined the transaction failed or was cancelled");
        Ok(Self::Joined(joined, Frame::in_transaction(level.clone(), caller).read_only(is_read_only)))
    }

    fn frame(&self) -> &Arc<Frame> {
        match self {
            Self::Level(OpenLevel { frame, .. })
            | Self::Joined(_, frame)
            | Self::Scope(OpenScope { frame }) => frame,
        }
    }
}

/// A transaction that is committed or rolled back by hand; see
/// [`Transaction::begin`](crate::Transaction::begin).
/// Dropping it rolls back.
///
/// ```no_run
/// # #[cfg(feature = "postgres")]
/// # async fn example(pool: scopepool::PgPool) -> Result<(), scopepool::Error> {
/// let open = scopepool::Transaction::new().begin().await?;
/// open.run(pool.execute("DELETE FROM carts WHERE id = 7", &[])).await?;
/// open.run(pool.execute("INSERT INTO orders (cart) VALUES (7)", &[])).await?;
/// open.commit().await?;
/// # Ok(()) }
/// ```
#[must_use = "dropping it rolls back"]
pub struct OpenTransaction {
    boundary: Boundary,
    timeout: Option<(Duration, Instant)>,
    span: Span,
    /// Set for a savepoint that is ended by hand. Each `run` holds a clone, which shows that the savepoint is in use.
    in_use: Option<Arc<()>>,
}

impl OpenTransaction {
    pub(in crate::context) fn new(
        boundary: Boundary,
        propagation: Propagation,
        timeout: Option<Duration>,
    ) -> Self {
        let span =
            tracing::debug_span!("scopepool.transaction", ?propagation, outcome = tracing::field::Empty);
        let timeout = timeout.zip(deadline(timeout));
        if let (Boundary::Level(open), Some((_, end))) = (&boundary, timeout)
            && let Some(level) = open.level().transaction.state.lock().level(open.level().id)
        {
            level.deadline = Some(end);
        }
        Self { boundary, timeout, span, in_use: None }
    }

    /// Marks this as the result of `begin` at `call_site`, so that a savepoint which waits for it can name that line.
    pub(in crate::context) fn by_hand(mut self, call_site: CallSite) -> Self {
        if let Boundary::Level(open) = &self.boundary
            && open.level().id != ROOT
        {
            self.in_use = Some(open.level().mark_by_hand(call_site));
        }
        self
    }

    /// Runs `future` inside the transaction. An `Err` is only passed on: the outcome is yours to choose.
    ///
    /// The timeout runs from `begin`, and is enforced here and in [`commit`](Self::commit).
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool::PgPool, open: scopepool::OpenTransaction) -> Result<(), scopepool::Error> {
    /// let removed = open.run(pool.execute("DELETE FROM carts", &[])).await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// The future's own error, or [`Timeout`](crate::ErrorKind::Timeout).
    pub async fn run<F, T, E>(&self, future: F) -> Result<T, E>
    where
        F: Future<Output = Result<T, E>>,
        E: From<Error>,
    {
        // This value can move between tasks, so it suspends the context that is current now, and not the one in
        // which it began.
        let (frame, _in_use) = (self.boundary.frame().moved_here(), self.in_use.clone());
        let output = Box::pin(self.in_time(within(Some(frame), future))).await;
        output.unwrap_or_else(|| Err(self.time_out().into()))
    }

    /// Commits, with the results that [`transaction`](crate::transaction) describes.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool::PgPool, open: scopepool::OpenTransaction) -> Result<(), scopepool::Error> {
    /// open.commit().await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// [`RolledBack`](crate::ErrorKind::RolledBack) or [`Timeout`](crate::ErrorKind::Timeout) if it has not committed,
    /// and [`InDoubt`](crate::ErrorKind::InDoubt) if it may have.
    pub async fn commit(self) -> Result<(), Error> {
        if let Boundary::Level(level) = &self.boundary
            && self.in_time(level.before_commit()).await.is_none()
        {
            let timeout = self.time_out();
            return self.rollback().await.and(Err(timeout));
        }
        // Queued writes go out with the commit, so the commit can still run into the transaction's timeout.
        let timeout = self.timeout;
        self.end(Outcome::Commit).await.map_err(|error| match timeout {
            Some((limit, end))
                if error.kind() == ErrorKind::RolledBack
                    && error.is_caused_by_a_timeout()
                    && end <= Instant::now() =>
            {
                error.causing(ErrorKind::Timeout, format_args!("the transaction timed out after {limit:?}"))
            }
            _ => name_timeout(error),
        })
    }

    /// Rolls back. It fails only if work escaped the transaction, or a savepoint could not be undone.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool::PgPool, open: scopepool::OpenTransaction) -> Result<(), scopepool::Error> {
    /// open.rollback().await?;
    /// # Ok(()) }
    /// ```
    pub async fn rollback(self) -> Result<(), Error> {
        self.end(Outcome::Rollback).await
    }

    /// Runs `body`, and commits or rolls back by its result. Also returns whether a retry may succeed.
    pub(in crate::context) fn complete<T, E: From<Error>>(
        self,
        body: impl Future<Output = Result<T, E>>,
    ) -> impl Future<Output = (Result<T, E>, bool)> {
        let work = self.in_time(within(Some(self.boundary.frame().clone()), body));
        then(work, |result| self.end_by(result))
    }

    /// Commits or rolls back by the `result` of a body, which is `None` if its time ran out.
    async fn end_by<T, E: From<Error>>(self, result: Option<Result<T, E>>) -> (Result<T, E>, bool) {
        let outermost = match &self.boundary {
            Boundary::Level(level) => Some(level.level().clone()).filter(|level| level.id == ROOT),
            _ => None,
        };
        let had_conflict =
            || outermost.as_ref().is_some_and(|level| level.transaction.conflict.swap(false, Relaxed));
        match result {
            Some(Ok(output)) => match self.commit().await {
                Ok(()) => (Ok(output), false),
                Err(error) => {
                    let curable = error.kind() == ErrorKind::RolledBack
                        && (had_conflict() || outermost.is_some() && error.is_retryable());
                    (Err(error.into()), curable)
                }
            },
            Some(Err(error)) => match self.rollback().await {
                Err(doubt) if doubt.kind() == ErrorKind::InDoubt => (Err(doubt.into()), false),
                _ => (Err(error), had_conflict()),
            },
            None => {
                let timeout = self.time_out();
                (Err(self.rollback().await.err().filter(is_doubt).unwrap_or(timeout).into()), false)
            }
        }
    }

    /// Runs `work` in the transaction's span, until its timeout. After `None`, the caller must call
    /// [`time_out`](Self::time_out).
    fn in_time<F: Future>(&self, work: F) -> impl Future<Output = Option<F::Output>> + use<F> {
        match self.timeout {
            Some((_, end)) if end <= Instant::now() => Either::Left(ready(None)),
            timeout => Either::Right(until(timeout.map(|(_, end)| end), work.instrument(self.span.clone()))),
        }
    }

    /// Stops the transaction for having run out of time, and returns the error that says so.
    fn time_out(&self) -> Error {
        let (limit, level) =
            (self.timeout.unzip().0.unwrap_or_default(), self.boundary.frame().transaction());
        let fate = if level.is_some() { "is rolled back" } else { "was stopped" };
        let timeout =
            Error::plain(ErrorKind::Timeout, format!("the transaction timed out after {limit:?} and {fate}"));
        if let Some(level) = level {
            level.time_out(&timeout, matches!(self.boundary, Boundary::Level(_)));
        }
        timeout
    }

    async fn end(self, outcome: Outcome) -> Result<(), Error> {
        self.boundary.frame().share_writes_with_current();
        let (if_kept, if_undone) = match &self.boundary {
            Boundary::Level(open) if open.level().id == ROOT => ("committed", "rolled back"),
            // These do not report "committed", as their work commits only if the outermost transaction does.
            Boundary::Level(_) => ("released", "rolled back"),
            Boundary::Joined(..) => ("joined", "rolled back"),
            Boundary::Scope(_) => ("no transaction", "no transaction"),
        };
        let result = match self.boundary {
            Boundary::Level(level) => {
                level.end(outcome, self.timeout.map(|(_, end)| end)).instrument(self.span.clone()).await
            }
            Boundary::Joined(mut joined, _) => {
                joined.unfinished.take_if(|_| outcome == Outcome::Commit);
                Ok(())
            }
            Boundary::Scope(scope) if outcome == Outcome::Commit => scope.finish().await,
            Boundary::Scope(scope) => {
                scope.roll_back().await;
                Ok(())
            }
        };
        let said = match (&result, outcome) {
            (Ok(()), Outcome::Commit) => if_kept,
            (Err(error), _) if is_doubt(error) => "in doubt",
            _ => if_undone,
        };
        self.span.record("outcome", said);
        result
    }
}

fn is_doubt(error: &Error) -> bool {
    error.kind() == ErrorKind::InDoubt
}

impl fmt::Debug for OpenTransaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("OpenTransaction").finish_non_exhaustive()
    }
}
