//! Building a pool.

use std::fmt;
use std::future::Future;
use std::panic::Location;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;

use super::connection::resource::Resource;
use super::settings::{Check, Purge, Reuse, Settings, Wait};
use super::shared::Shared;
use super::{Pool, StatementReport};
use crate::runtime::shielded;
use crate::{Credentials, Error, Manager};

/// The settings and hooks of a pool that is not built yet. See [`Pool::builder`].
#[must_use]
pub struct Builder<M: Manager> {
    resource: Resource<M>,
    settings: Settings,
}

/// Defines the builder's setters. Each entry ends in a value for the setter's example.
macro_rules! setters {
    ($($(#[$doc:meta])* $name:ident($value:ident: $type:ty) $(.$convert:ident())? => $example:expr;)*) => {$(
        $(#[$doc])*
        ///
        /// ```no_run
        /// # use {scopepool::pool::*, std::time::Duration};
        /// # fn example<M: scopepool::Manager>(builder: Builder<M>) -> Result<(), scopepool::Error> {
        #[doc = concat!(" let pool = builder.", stringify!($name), "(", stringify!($example), ").build()?;")]
        /// # Ok(()) }
        /// ```
        pub fn $name(mut self, $value: $type) -> Self {
            self.settings.$name = $value $(.$convert())?;
            self
        }
    )*};
}

impl<M: Manager> Builder<M> {
    pub(super) fn new(manager: M) -> Self {
        Self { resource: Resource::new(manager), settings: Settings::default() }
    }

    /// Replaces every setting made so far. Hooks and credentials stay.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(builder: scopepool::pool::Builder<scopepool::Postgres>) -> Result<(), scopepool::Error> {
    /// let pool = builder.settings(scopepool::pool::Settings::default()).build()?;
    /// # Ok(()) }
    /// ```
    pub fn settings(mut self, settings: Settings) -> Self {
        self.settings = settings;
        self
    }

    /// How long a request waits for a connection, including the time to open one. Default 30 s.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(builder: scopepool::pool::Builder<scopepool::Postgres>) -> Result<(), scopepool::Error> {
    /// let pool = builder.wait_timeout(std::time::Duration::from_secs(2)).build()?;
    /// # Ok(()) }
    /// ```
    pub fn wait_timeout(self, limit: Duration) -> Self {
        self.wait(Wait::Timeout(limit))
    }

    /// Refuses work whose context lacks this setting, such as a task that `tokio::spawn` has taken out of its tenant's scope.
    /// A job for all tenants gives the setting on purpose, perhaps empty. Each call adds a name.
    ///
    /// A pool that has neither this nor [`require_context`](Self::require_context) refuses all work under a *tenant setting*:
    /// `role`, `session_authorization`, `search_path`, or a custom one.
    ///
    /// ```no_run
    /// # fn example(builder: scopepool::pool::Builder<impl scopepool::Manager>) -> Result<(), scopepool::Error> {
    /// let pool = builder.require_setting("app.tenant").build()?;
    /// # Ok(()) }
    /// ```
    pub fn require_setting(mut self, name: impl Into<String>) -> Self {
        self.settings.require_setting.push(name.into());
        self
    }

    setters! {
        /// The pool's name in traces and metrics. Default `default`.
        name(name: impl Into<String>).into() => "orders";
        /// The most connections that may exist. Default 10.
        max_size(size: usize) => 20;
        /// The size below which unused connections are kept, and what [`Pool::warm_up`] opens. Default 0.
        min_size(size: usize) => 2;
        /// Whether to reopen connections up to `min_size`, from the pool's first use on. Default off.
        keep_min_size(on: bool) => true;
        /// What a request does at the limit; the general form of [`wait_timeout`](Self::wait_timeout).
        wait(wait: Wait) => Wait::FailAtOnce;
        /// The most requests that may queue at the limit; further ones fail at once. Default none.
        max_waiters(most: impl Into<Option<usize>>).into() => 500;
        /// Which free connection is taken. Default [`Reuse::Newest`].
        reuse(order: Reuse) => Reuse::LongestUnused;
        /// The most connections being opened at once. Default 4.
        max_dials(most: usize) => 2;
        /// The deadline for opening one connection, which covers the credentials, every host, and the after-connect
        /// hook. Default 30 s.
        dial_timeout(limit: Duration) => Duration::from_secs(5);
        /// When a free connection is checked before it is handed out. Default after 1 s idle.
        check(when: Check) => Check::Always;
        /// The deadline of a free connection's [`check`](Self::check). Default 2 s.
        check_timeout(limit: Duration) => Duration::from_secs(1);
        /// The deadline of a rollback, a reset or a disconnect. Default 5 s.
        cleanup_timeout(limit: Duration) => Duration::from_secs(2);
        /// The deadline of a commit, after which it is in doubt. Default 30 s.
        commit_timeout(limit: Duration) => Duration::from_secs(10);
        /// How long a connection above `min_size` may stay free. Default 10 min.
        unused_timeout(limit: impl Into<Option<Duration>>).into() => Duration::from_secs(60);
        /// How old a connection may get. Each connection subtracts up to a tenth at random, so that they do not all
        /// expire together. Default 30 min.
        age_timeout(limit: impl Into<Option<Duration>>).into() => None;
        /// How long a connection may be held without being used before it is taken back. Default none.
        orphan_timeout(limit: impl Into<Option<Duration>>).into() => Duration::from_secs(300);
        /// How long a connection may be held before a warning names its holder. Default none.
        leak_warning(after: impl Into<Option<Duration>>).into() => Duration::from_secs(30);
        /// How long a statement may take before a warning gives its masked SQL and its call site. Default 1 s.
        slow_statement(limit: impl Into<Option<Duration>>).into() => Duration::from_millis(200);
        /// What a fatal connection error destroys. Default [`Purge::EntirePool`].
        purge(policy: Purge) => Purge::FailingConnection;
        /// Whether a connection that saw any error is destroyed on return. Default off.
        destroy_after_error(on: bool) => true;
        /// Whether every return resets the connection, even after plain reads, and runs the after-connect
        /// hook again, at a round trip each. Default off.
        always_reset(on: bool) => true;
        /// Whether an inner context may use the clean connection of a scope that it suspends. Default on.
        borrow_from_scopes(on: bool) => false;
        /// Whether a waiter takes a clean connection from a scope at once, and not only when the scope has left it unused
        /// for a second. Default off.
        take_from_idle_scopes(on: bool) => true;
        /// Whether a shareable handle goes stale when its transaction ends. Default off.
        stale_after_transaction(on: bool) => true;
        /// Whether work outside any scope or transaction is refused. That finds a task which has lost its context.
        ///
        /// Either value is a choice about tenants: see [`require_setting`](Self::require_setting). By default such work runs.
        require_context(on: bool).into() => true;
        /// How many connections [pipelined](Pool::pipelined) statements spread over. More are taken
        /// only while these are full or stalled. Default 3.
        pipeline_connections(count: usize) => 4;
        /// The most pipelined statements in flight on one connection. Default 32.
        pipeline_depth(most: usize) => 16;
        /// How long a pipelined connection may go without a reply and still get new work. Set it
        /// above the round-trip time. Default 20 ms.
        pipeline_stall(limit: Duration) => Duration::from_millis(50);
        /// How far behind this pool's server one of its [replicas](Pool::with_replicas) may be, and still
        /// serve reads. Default 10 s.
        max_replica_lag(limit: impl Into<Option<Duration>>).into() => Duration::from_secs(2);
    }

    /// Fixed credentials, in place of the manager's own.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(builder: scopepool::pool::Builder<scopepool::Postgres>) -> Result<(), scopepool::Error> {
    /// let pool = builder.credentials(scopepool::Credentials::new("app", "secret")).build()?;
    /// # Ok(()) }
    /// ```
    pub fn credentials(self, credentials: Credentials) -> Self {
        self.credentials_provider(move || std::future::ready(Ok(credentials.clone())))
    }

    /// Asks `provider` for credentials each time a connection opens, for passwords that rotate.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(builder: scopepool::pool::Builder<scopepool::Postgres>) -> Result<(), scopepool::Error> {
    /// let read = async || {
    ///     let token = std::fs::read_to_string("/run/secrets/token").map_err(scopepool::Error::other)?;
    ///     Ok(scopepool::Credentials::new("app", token))
    /// };
    /// let pool = builder.credentials_provider(read).build()?;
    /// # Ok(()) }
    /// ```
    pub fn credentials_provider<F>(mut self, provider: impl Fn() -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Credentials, Error>> + Send + 'static,
    {
        self.resource.provider = Some(Box::new(move || provider().boxed()));
        self
    }

    /// Sets up each new connection. What it sets stays in force: a reset keeps its settings, or runs it
    /// again. If it fails the connection is destroyed, and the waiters get its error.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(builder: scopepool::pool::Builder<scopepool::Postgres>) -> Result<(), scopepool::Error> {
    /// let in_utc = builder.after_connect(async |connection| connection.batch_execute("SET timezone = 'UTC'").await);
    /// # Ok(()) }
    /// ```
    pub fn after_connect<F>(mut self, hook: impl Fn(Arc<M::Connection>) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<(), Error>> + Send + 'static,
    {
        self.resource.after_connect = Some(Box::new(move |connection| hook(connection).boxed()));
        self
    }

    /// Runs in the background on each connection that comes back, after any rollback and before any
    /// reset. If it fails the connection is destroyed.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(builder: scopepool::pool::Builder<scopepool::Postgres>) -> Result<(), scopepool::Error> {
    /// let tidy = builder.on_return(async |connection| connection.batch_execute("SELECT forget_user()").await);
    /// # Ok(()) }
    /// ```
    pub fn on_return<F>(mut self, hook: impl Fn(Arc<M::Connection>) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<(), Error>> + Send + 'static,
    {
        self.resource.on_return = Some(Box::new(move |connection| hook(connection).boxed()));
        self
    }

    /// Calls `hook` once for each of the application's statements, when that has ended. It should be quick, as the statement's
    /// caller or its connection waits for it. A panic in it is logged, and changes no result.
    ///
    /// ```no_run
    /// # fn example(builder: scopepool::pool::Builder<impl scopepool::Manager>) {
    /// let builder = builder.on_statement(|statement| println!("{:?} {}", statement.duration(), statement.sql()));
    /// # }
    /// ```
    pub fn on_statement(mut self, hook: impl Fn(&StatementReport<'_>) + Send + Sync + 'static) -> Self {
        self.resource.on_statement = Some(Arc::new(hook));
        self
    }

    /// The runtime on which connections are opened and driven, which must outlast the pool. By default that is the one that
    /// the requests come from, or a thread of scopepool's own once they come from two at once.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(builder: scopepool::pool::Builder<scopepool::Postgres>) -> Result<(), scopepool::Error> {
    /// let pool = builder.runtime(tokio::runtime::Handle::current()).build()?;
    /// # Ok(()) }
    /// ```
    pub fn runtime(mut self, runtime: tokio::runtime::Handle) -> Self {
        self.resource.runtime = Some(runtime);
        self
    }

    /// Checks the settings and makes the pool. It does no I/O and needs no runtime.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(builder: scopepool::pool::Builder<scopepool::Postgres>) -> Result<(), scopepool::Error> {
    /// let pool = builder.max_size(20).build()?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// [`Config`](crate::ErrorKind::Config), which names the setting that is wrong. No setter fails by itself.
    pub fn build(mut self) -> Result<Pool<M>, Error> {
        self.settings.validate()?;
        shielded(|| self.resource.read_manager())
            .unwrap_or_else(|| Err(Error::config("the manager panicked while its settings were read")))?;
        Ok(Pool::over(Shared::new(Arc::new(self.resource), self.settings)))
    }

    /// Like [`build`](Self::build), and opens one connection, so that a service with a wrong address or password fails at its start.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(builder: scopepool::pool::Builder<scopepool::Postgres>) -> Result<(), scopepool::Error> {
    /// let pool = builder.max_size(20).connect().await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As `build`, and the error of the first attempt to connect. It does not retry.
    #[track_caller]
    pub fn connect(self) -> impl Future<Output = Result<Pool<M>, Error>> + Send {
        let call_site = Location::caller();
        async move {
            let pool = self.build()?;
            pool.acquire_once(call_site).await?;
            Ok(pool)
        }
    }
}

impl<M: Manager> fmt::Debug for Builder<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder").field("settings", &self.settings).finish_non_exhaustive()
    }
}
