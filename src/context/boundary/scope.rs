//! Scopes: contexts without a transaction of their own.

use std::future::Future;
use std::sync::Arc;

use futures_util::future::lazy;

use crate::Error;
use crate::context::connections::Entry;
use crate::context::current::frame::{Frame, within};
use crate::coordinator::commit_alone;
use crate::manager::{Condition, ScopeSettings};
use crate::pool::{AnyCheckout, WriteToken, fail, roll_back, roll_back_unfinished};
use crate::runtime::{RunToEnd, then};

/// Runs `future` in a scope: every [`get`](crate::Pool::get) in it shares one connection of each
/// pool, and its statements commit one by one.
///
/// When the scope ends, by return, panic or cancellation, it rolls back a local transaction that
/// is still open, and releases its connections. Inside a transaction it changes nothing.
///
/// Its result cannot report that rollback. So once the handle that began a local transaction is gone, every statement
/// but a commit or a rollback is refused. [`Scope::run`] has no such limit.
///
/// ```no_run
/// # #[cfg(feature = "postgres")]
/// # async fn example(pool: scopepool::PgPool) -> Result<(), scopepool::Error> {
/// scopepool::scope(async {
///     pool.batch_execute("CREATE TEMP TABLE seen (id int)").await?;
///     pool.execute("INSERT INTO seen VALUES ($1)", &[&1]).await // on the same connection
/// })
/// .await?;
/// # Ok(()) }
/// ```
pub fn scope<F: Future>(future: F) -> impl Future<Output = F::Output> {
    Scope::new().contain(future)
}

/// A [`scope`] with options. One value can run any number of scopes.
///
/// ```no_run
/// # #[cfg(feature = "postgres")]
/// # async fn example(pool: scopepool::PgPool) -> Result<(), scopepool::Error> {
/// let for_acme = scopepool::Scope::new().setting("app.tenant", "acme");
/// let rows = for_acme.run(pool.query("SELECT * FROM orders", &[])).await?;
/// # Ok(()) }
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Scope {
    commit_unfinished: bool,
    settings: ScopeSettings,
    read_after: Vec<WriteToken>,
}

impl Scope {
    /// A scope with the default options.
    ///
    /// ```no_run
    /// let options = scopepool::Scope::new();
    /// ```
    pub fn new() -> Self {
        Self::default()
    }

    /// Whether local transactions that are still open commit when the future returns `Ok`. They
    /// commit one by one, and a failure is reported. Default off: they roll back, which is an error if they have written.
    ///
    /// ```no_run
    /// let lenient = scopepool::Scope::new().commit_unfinished(true);
    /// ```
    pub fn commit_unfinished(mut self, on: bool) -> Self {
        self.commit_unfinished = on;
        self
    }

    /// A server setting, such as a tenant id, for every statement of the scope and of the contexts, attached
    /// tasks and hooks inside it. An inner value wins, and no other borrower ever sees it. The name and the
    /// value stay text, whatever is in them.
    ///
    /// Inside a transaction, the statements of the scope stay in that transaction, and run with the setting.
    ///
    /// ```no_run
    /// let for_acme = scopepool::Scope::new().setting("app.tenant", "acme");
    /// ```
    ///
    /// # Rare cases
    ///
    /// Work is refused before it is sent where a part of it could run under other settings:
    ///
    /// - In a local transaction: the raw client, or a query with statements after its `COMMIT` or `ROLLBACK`.
    /// - In a managed transaction that has settings: such a query on the raw client.
    /// - A query with statements after its `ROLLBACK TO`, if the savepoints were made under other settings.
    /// - After a query such as `BEGIN; UPDATE …` has left a transaction open: work in it that lacks one of that query's
    ///   settings.
    ///
    /// The pool cannot see the SQL of code that has reached sqlx's own connection through a loan. If that code ends the
    /// transaction, what follows on the loan has no settings, and the transaction is `InDoubt`.
    ///
    /// A scope inside a transaction does not take that transaction's snapshot, so a `LOCK TABLE` in it still comes
    /// first. That costs one round trip. Through sqlx it holds only if the transaction has no settings of its own and
    /// has lent no connection, as sqlx would otherwise log the values.
    pub fn setting(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.settings = self.settings.under(&[(name.into(), value.into())]);
        self
    }

    /// Makes reads from [replicas](crate::Pool::with_replicas) see the writes that `token` stands for, from
    /// now until the outermost context ends. `None` asks for nothing.
    ///
    /// In a transaction that is already on a replica which lacked those writes, statements fail retryably.
    ///
    /// ```no_run
    /// # let cookie = "";
    /// let fresh = scopepool::Scope::new().read_after(cookie.parse::<scopepool::pool::WriteToken>().ok());
    /// ```
    pub fn read_after(mut self, token: impl Into<Option<WriteToken>>) -> Self {
        self.read_after.extend(token.into());
        self
    }

    /// Runs `future` in the scope.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool::PgPool) -> Result<(), scopepool::Error> {
    /// let for_acme = scopepool::Scope::new().setting("app.tenant", "acme");
    /// let rows = for_acme.run(pool.query("SELECT * FROM orders", &[])).await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// The future's own error, or [`RolledBack`](crate::ErrorKind::RolledBack) if it has left a local transaction open that
    /// has written. With [`commit_unfinished`](Self::commit_unfinished), the error of that commit.
    pub fn run<F, T, E>(&self, future: F) -> impl Future<Output = Result<T, E>> + use<F, T, E>
    where
        F: Future<Output = Result<T, E>>,
        E: From<Error>,
    {
        let commits_under = self.commit_unfinished.then(|| self.settings.clone());
        self.clone().around(future, true, |result, scope| async move {
            match (scope, commits_under) {
                (Some(scope), Some(settings)) if result.is_ok() => scope.commit(&settings).await?,
                (Some(scope), None) if result.is_ok() => scope.finish().await?,
                (Some(scope), _) => scope.roll_back().await,
                (None, _) => {}
            }
            result
        })
    }

    /// Runs `future` in the scope, and rolls back what it leaves open, as [`scope`] does.
    pub(crate) fn contain<F: Future>(self, future: F) -> impl Future<Output = F::Output> {
        self.around(future, false, |output, scope| async move {
            if let Some(scope) = scope {
                scope.roll_back().await;
            }
            output
        })
    }

    /// Runs `future`, and passes `end` its output and the scope that must still be ended. Inside a transaction no scope
    /// is opened.
    fn around<F: Future, G: Future>(
        self,
        future: F,
        reports_rollback: bool,
        end: impl FnOnce(F::Output, Option<OpenScope>) -> G,
    ) -> impl Future<Output = G::Output> {
        // The two boxes and the async block are there for the same reasons as in `Transaction::run`.
        let future = Box::pin(future);
        let stages = Box::pin(then(lazy(move |_| self.enter(reports_rollback)), |(frame, scope)| {
            then(within(frame, future), |output| end(output, scope))
        }));
        #[expect(clippy::redundant_async_block, reason = "it drops the stages after a panic")]
        async move {
            stages.await
        }
    }

    /// Opens a scope, unless a transaction is current, and returns it with the frame that its work is to run in.
    fn enter(&self, reports_rollback: bool) -> (Option<Arc<Frame>>, Option<OpenScope>) {
        let scope = OpenScope::unless_in_transaction(reports_rollback);
        let frame = scope.as_ref().map(|scope| scope.frame.clone()).or_else(Frame::current);
        if let Some(frame) = &frame {
            self.read_after.iter().for_each(|token| frame.activity.written.read_after(*token));
        }
        (frame.map(|frame| frame.with_settings(&self.settings)), scope)
    }
}

/// A scope that is running. Dropping it releases its connections, and the pool cleans them.
pub(in crate::context) struct OpenScope {
    pub frame: Arc<Frame>,
}

impl OpenScope {
    pub fn new(parent: Option<Arc<Frame>>, reports_rollback: bool, is_read_only: bool) -> Self {
        Self { frame: Frame::scope(parent, reports_rollback).read_only(is_read_only) }
    }

    fn unless_in_transaction(reports_rollback: bool) -> Option<Self> {
        let current = Frame::current();
        current
            .as_ref()
            .is_none_or(|frame| frame.transaction().is_none())
            .then(|| Self::new(current, reports_rollback, Frame::current_is_read_only()))
    }

    /// Ends the scope. If local transactions are open, `resolve` gets them, and runs to its end.
    async fn close<F>(
        self,
        resolve: impl FnOnce(Vec<Arc<dyn AnyCheckout>>) -> F + Send + 'static,
    ) -> Result<(), Error>
    where
        F: Future<Output = Result<(), Error>> + Send + 'static,
    {
        let entries = self.frame.connections.end();
        let held = entries.iter().filter_map(|entry| entry.held.as_ref());
        let open: Vec<_> =
            held.filter(|held| held.condition() == Condition::InTransaction).cloned().collect();
        if open.is_empty() {
            entries.into_iter().for_each(Entry::release);
            return Ok(());
        }
        for busy in open.iter().filter(|held| held.is_active()) {
            busy.revoke(Error::plain(
                crate::ErrorKind::Stale,
                "the scope ended while its local transaction was in use",
            ));
        }
        RunToEnd::new(async move {
            let result = resolve(open).await;
            entries.into_iter().for_each(Entry::release);
            result
        })
        .await
    }

    /// Ends a scope whose work has succeeded. It fails if that loses the writes of a local transaction.
    pub async fn finish(self) -> Result<(), Error> {
        self.close(|open| async move { roll_back_unfinished(&open).await }).await
    }

    pub async fn roll_back(self) {
        let resolve = |open: Vec<_>| async move {
            tracing::warn!("a scope ended with a local transaction open; rolling it back");
            roll_back(&open).await
        };
        let _nothing_was_promised = self.close(resolve).await;
    }

    /// Commits the local transactions that are open, under the scope's `settings`.
    async fn commit(self, settings: &ScopeSettings) -> Result<(), Error> {
        let resolve = |open: Vec<Arc<dyn AnyCheckout>>| async move {
            for (done, held) in open.iter().enumerate() {
                if let Err(error) = commit_alone(held, held.settings().commit_timeout).await {
                    let error = fail(&open[done + 1..], error).await;
                    let partly = format!("{done} of the scope's {} local transactions committed", open.len());
                    return Err(if done == 0 {
                        error
                    } else {
                        error.causing(crate::ErrorKind::InDoubt, partly)
                    });
                }
            }
            Ok(())
        };
        let (activity, frame) = (self.frame.activity.clone(), self.frame.clone().with_settings(settings));
        let result = self.close(move |open| within(Some(frame), resolve(open))).await;
        activity.transaction_ended();
        result
    }
}

impl Drop for OpenScope {
    fn drop(&mut self) {
        self.frame.connections.end().into_iter().for_each(Entry::release);
    }
}
