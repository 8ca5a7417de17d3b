//! Transactions as the application asks for them: options, propagation and retry.

use std::future::{Future, ready};
use std::time::Duration;

use futures_util::TryFutureExt;
use futures_util::future::Either;

use super::open_level::OpenLevel;
use super::open_transaction::{Boundary, OpenTransaction};
use super::propagation::Propagation;
use super::scope::OpenScope;
use crate::context::current::frame::{Frame, within};
use crate::context::level::Level;
use crate::manager::Begin;
use crate::runtime::{backoff, then};
use crate::{Error, Isolation};

/// Runs `future` in a transaction, or in the current one if there is one. `Ok` commits. `Err`, a
/// panic or cancellation rolls back.
///
/// `Ok` from the outermost transaction means committed. If the database aborted the transaction,
/// the result is [`RolledBack`](crate::ErrorKind::RolledBack), even when the body ignored the
/// error. If the reply to the commit is lost, it is [`InDoubt`](crate::ErrorKind::InDoubt). A commit
/// that has begun runs to its end, with its hooks, even if this future is dropped.
///
/// ```no_run
/// # #[cfg(feature = "postgres")]
/// # async fn example(pool: scopepool::PgPool) -> Result<(), scopepool::Error> {
/// scopepool::transaction(async {
///     pool.execute("UPDATE accounts SET cents = cents - 100 WHERE id = 1", &[]).await?;
///     pool.execute("UPDATE accounts SET cents = cents + 100 WHERE id = 2", &[]).await
/// })
/// .await?;
/// # Ok(()) }
/// ```
#[track_caller]
pub fn transaction<F, T, E>(future: F) -> impl Future<Output = Result<T, E>>
where
    F: Future<Output = Result<T, E>>,
    E: From<Error>,
{
    Transaction::new().run(future)
}

/// A [`transaction`] with options. One value can run any number of transactions.
///
/// ```no_run
/// # use std::time::Duration;
/// # use scopepool::{Isolation, Transaction};
/// # #[cfg(feature = "postgres")]
/// # async fn example(pool: scopepool::PgPool) -> Result<(), scopepool::Error> {
/// Transaction::new()
///     .isolation(Isolation::Serializable)
///     .setting("app.tenant", "42")
///     .timeout(Duration::from_secs(5))
///     .retry(3, || pool.execute("UPDATE counters SET n = n + 1", &[]))
///     .await?;
/// # Ok(()) }
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Transaction {
    propagation: Propagation,
    begin: Begin,
    timeout: Option<Duration>,
}

impl Transaction {
    /// [`Propagation::Required`], with the resource's own isolation level and no timeout.
    ///
    /// ```no_run
    /// let options = scopepool::Transaction::new();
    /// ```
    pub fn new() -> Self {
        Self::default()
    }

    /// How it relates to the current transaction.
    ///
    /// ```no_run
    /// let savepoint = scopepool::Transaction::new().propagation(scopepool::Propagation::Nested);
    /// ```
    pub fn propagation(mut self, propagation: Propagation) -> Self {
        self.propagation = propagation;
        self
    }

    /// Its isolation level. Joining a transaction with a weaker one is an error.
    ///
    /// ```no_run
    /// let strict = scopepool::Transaction::new().isolation(scopepool::Isolation::Serializable);
    /// ```
    pub fn isolation(mut self, isolation: Isolation) -> Self {
        self.begin.properties.isolation = Some(isolation);
        self
    }

    /// Whether it may not write. That also holds if it joins a transaction that may, and for all the work inside it but
    /// `RequiresNew` and `NotSupported`.
    ///
    /// ```no_run
    /// let report = scopepool::Transaction::new().read_only(true);
    /// ```
    pub fn read_only(mut self, on: bool) -> Self {
        self.begin.properties.read_only = on;
        self
    }

    /// Whether a serializable, read-only transaction waits for a snapshot that cannot fail.
    ///
    /// ```no_run
    /// # use scopepool::{Isolation, Transaction};
    /// let backup = Transaction::new().isolation(Isolation::Serializable).read_only(true).deferrable(true);
    /// ```
    pub fn deferrable(mut self, on: bool) -> Self {
        self.begin.deferrable = on;
        self
    }

    /// A server setting that lasts for the transaction, such as a tenant id or a search path. Both
    /// stay text, whatever is in them. Joining a transaction that lacks the setting is an error.
    ///
    /// Its hooks and all the work inside it inherit the setting, as with [`Scope::setting`](crate::Scope::setting).
    ///
    /// ```no_run
    /// let for_acme = scopepool::Transaction::new().setting("app.tenant", "acme");
    /// ```
    pub fn setting(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        let name = name.into();
        self.begin.settings.retain(|(earlier, _)| *earlier != name);
        self.begin.settings.push((name, value.into()));
        self
    }

    /// How long its body may take. After that the running statement is cancelled, the connection is
    /// destroyed, and the result is [`Timeout`](crate::ErrorKind::Timeout).
    ///
    /// ```no_run
    /// let brief = scopepool::Transaction::new().timeout(std::time::Duration::from_secs(5));
    /// ```
    pub fn timeout(mut self, limit: Duration) -> Self {
        self.timeout = Some(limit);
        self
    }

    /// Runs `future` as [`transaction`] does, with these options.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool::PgPool) -> Result<(), scopepool::Error> {
    /// scopepool::Transaction::new().read_only(true).run(pool.query("SELECT * FROM orders", &[])).await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As [`transaction`], and with [`Timeout`](crate::ErrorKind::Timeout) after its timeout. It fails with
    /// [`Misuse`](crate::ErrorKind::Misuse), and does not run `future`, if its options do not fit the current
    /// transaction.
    #[track_caller]
    pub fn run<F, T, E>(&self, future: F) -> impl Future<Output = Result<T, E>> + use<F, T, E>
    where
        F: Future<Output = Result<T, E>>,
        E: From<Error>,
    {
        // The box lets an async function call itself inside its transaction, which needs an indirection.
        let future = Box::pin(future);
        let attempt = self.here().attempt(|| future);
        // After a panic in the body, this block drops the attempt at once, and so rolls it back.
        async move { attempt.await.0 }
    }

    /// Runs the future that `body` makes, and again up to `retries` times, after a short pause, if
    /// the transaction rolled back over an error that [is retryable](Error::is_retryable).
    ///
    /// On a pool whose commits are [settled](crate::coordinator::Builder::settle_commits), it also runs again after a lost
    /// connection, once the attempt is known not to have committed.
    ///
    /// A body that joins or nests in another transaction runs once: only the outermost can start
    /// over. A transaction in doubt is never run again. The timeout is for each attempt. Only the first attempt
    /// goes to a [replica](crate::Pool::with_replicas).
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool::PgPool) -> Result<(), scopepool::Error> {
    /// scopepool::Transaction::new().retry(3, || pool.execute("UPDATE counters SET n = n + 1", &[])).await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// The last attempt's error, as from [`run`](Self::run).
    #[track_caller]
    pub fn retry<B, F, T, E>(
        &self,
        retries: u32,
        mut body: B,
    ) -> impl Future<Output = Result<T, E>> + use<B, F, T, E>
    where
        B: FnMut() -> F,
        F: Future<Output = Result<T, E>>,
        E: From<Error>,
    {
        let mut options = self.here();
        async move {
            // All the attempts are part of one activity, so that a drain admits the later ones.
            let (around, mut failures) = (Frame::current().unwrap_or_else(Frame::afterwards), 0);
            loop {
                match within(Some(around.clone()), options.clone().attempt(|| Box::pin(body()))).await {
                    (_, true) if failures < retries => failures += 1,
                    (result, _) => return result,
                }
                // A replica that has cancelled or lost one attempt may well do the same to the next.
                options.begin.on_primary = true;
                tokio::time::sleep(backoff(Duration::from_millis(4), Duration::from_millis(500), failures))
                    .await;
            }
        }
    }

    /// Like [`run`](Self::run), for an error type that cannot have a `From<scopepool::Error>`. `convert` makes one of those
    /// from the pool's own error.
    ///
    /// ```no_run
    /// use axum::http::StatusCode;
    ///
    /// # #[cfg(feature = "postgres")]
    /// async fn clear(pool: scopepool::PgPool) -> Result<u64, (StatusCode, &'static str)> {
    ///     let internal = |_| (StatusCode::INTERNAL_SERVER_ERROR, "try again later");
    ///     let body = async { pool.execute("DELETE FROM carts", &[]).await.map_err(internal) };
    ///     scopepool::Transaction::new().run_with(body, internal).await
    /// }
    /// ```
    #[track_caller]
    pub fn run_with<F, T, E, C>(
        &self,
        future: F,
        convert: C,
    ) -> impl Future<Output = Result<T, E>> + use<F, T, E, C>
    where
        F: Future<Output = Result<T, E>>,
        C: FnOnce(Error) -> E,
    {
        self.run(future.map_err(Failed::Body)).map_err(|failed| failed.convert(convert))
    }

    /// Like [`retry`](Self::retry), with `convert` as in [`run_with`](Self::run_with).
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")]
    /// # async fn example(pool: scopepool::PgPool) -> Result<u64, String> {
    /// let describe = |error: scopepool::Error| error.to_string();
    /// let body = || async { pool.execute("UPDATE counters SET n = n + 1", &[]).await.map_err(describe) };
    /// scopepool::Transaction::new().retry_with(3, body, describe).await
    /// # }
    /// ```
    #[track_caller]
    pub fn retry_with<B, F, T, E, C>(
        &self,
        retries: u32,
        mut body: B,
        convert: C,
    ) -> impl Future<Output = Result<T, E>> + use<B, F, T, E, C>
    where
        B: FnMut() -> F,
        F: Future<Output = Result<T, E>>,
        C: FnOnce(Error) -> E,
    {
        self.retry(retries, move || body().map_err(Failed::Body)).map_err(|failed| failed.convert(convert))
    }

    /// The explicit form: gives a value that runs futures, and is committed or rolled back by hand.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool::PgPool) -> Result<(), scopepool::Error> {
    /// let open = scopepool::Transaction::new().begin().await?;
    /// open.run(pool.execute("DELETE FROM carts", &[])).await?;
    /// open.commit().await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// [`Misuse`](crate::ErrorKind::Misuse) if its options do not fit the current transaction, and
    /// [`WaitTimeout`](crate::ErrorKind::WaitTimeout) if a savepoint has waited 30 s for an unused one from `begin`. It takes
    /// no connection yet.
    #[track_caller]
    pub fn begin(&self) -> impl Future<Output = Result<OpenTransaction, Error>> + Send + use<> {
        let call_site = std::panic::Location::caller();
        self.here().open().map_ok(move |open| open.by_hand(call_site))
    }

    /// Returns a copy that records the call site.
    #[track_caller]
    fn here(&self) -> Self {
        let mut options = self.clone();
        options.begin.call_site = Some(std::panic::Location::caller());
        options
    }

    /// Opens the transaction, runs the future that `body` makes, and commits or rolls back by its result. Also returns
    /// whether a retry may succeed.
    fn attempt<F, T, E>(self, body: impl FnOnce() -> F) -> impl Future<Output = (Result<T, E>, bool)>
    where
        F: Future<Output = Result<T, E>>,
        E: From<Error>,
    {
        // The future is boxed, so that each nested context adds only a pointer to its caller's future and stack frame.
        Box::pin(then(self.open(), |opened| match opened {
            Ok(open) => Either::Left(open.complete(body())),
            Err(refusal) => Either::Right(ready((Err(refusal.into()), false))),
        }))
    }

    async fn open(mut self) -> Result<OpenTransaction, Error> {
        use Propagation::{Mandatory, Nested, Never, NotSupported, Required, RequiresNew, Supports};
        let caller = Frame::current();
        let is_independent = matches!(self.propagation, RequiresNew | NotSupported);
        self.begin.properties.read_only |=
            !is_independent && caller.as_ref().is_some_and(|frame| frame.is_read_only);
        let is_read_only = self.begin.properties.read_only;
        let boundary = match (self.propagation, caller.as_ref().and_then(|frame| frame.transaction())) {
            (Required | Mandatory | Supports, Some(current)) => {
                self.check_joinable(current, caller.as_deref())?;
                Boundary::join(current, caller.clone(), is_read_only)?
            }
            (Nested, Some(current)) => {
                self.check_joinable(current, caller.as_deref())?;
                Boundary::Level(OpenLevel::savepoint(current, caller.clone(), is_read_only).await?)
            }
            (Mandatory, None) => {
                return Err(Error::misuse("Propagation::Mandatory needs a transaction, and none is current"));
            }
            (Never, Some(_)) => {
                return Err(Error::misuse("Propagation::Never was used inside a transaction"));
            }
            (Supports | NotSupported | Never, _) if !self.begin.settings.is_empty() => {
                return Err(Error::misuse(format!(
                    "settings last for a transaction, and {:?} runs without one here",
                    self.propagation
                )));
            }
            (Supports | NotSupported | Never, _) => {
                Boundary::Scope(OpenScope::new(caller, true, is_read_only))
            }
            (Required | Nested | RequiresNew, _) => Boundary::Level(OpenLevel::root(self.begin, caller)),
        };
        Ok(OpenTransaction::new(boundary, self.propagation, self.timeout))
    }

    fn check_joinable(&self, current: &Level, caller: Option<&Frame>) -> Result<(), Error> {
        let running = current.begin();
        let level = running.properties.isolation.unwrap_or(Isolation::ReadCommitted);
        if let Some(wanted) = self.begin.properties.isolation.filter(|wanted| *wanted > level) {
            return Err(Error::misuse(format!(
                "cannot join a {level:?} transaction with the stricter isolation level {wanted:?}; raise the \
                 outer one's, or use Propagation::RequiresNew"
            )));
        }
        let is_in_force = |setting| caller.is_some_and(|frame| frame.in_force().pairs().contains(setting));
        match self.begin.settings.iter().find(|setting| !is_in_force(setting)) {
            Some((name, _)) => Err(Error::misuse(format!(
                "cannot join a transaction that does not have the same setting {name:?}; set it on the outer \
                 one, or use Propagation::RequiresNew"
            ))),
            None => Ok(()),
        }
    }
}

/// Lets a transaction write even if the server's default is read-only, as SeaORM can ask.
#[cfg(feature = "adapter")]
pub fn read_write(mut transaction: Transaction, on: bool) -> Transaction {
    transaction.begin.read_write = on;
    transaction
}

/// Holds either the pool's error or the body's, for a body whose error type lacks `From<Error>`.
enum Failed<E> {
    Body(E),
    Pool(Error),
}

impl<E> Failed<E> {
    fn convert(self, convert: impl FnOnce(Error) -> E) -> E {
        match self {
            Self::Body(error) => error,
            Self::Pool(error) => convert(error),
        }
    }
}

impl<E> From<Error> for Failed<E> {
    fn from(error: Error) -> Self {
        Self::Pool(error)
    }
}
