//! The pool and its handles. They wrap scopepool's, as only a type of this crate can have sqlx's traits.

use std::fmt;
use std::ops::Deref;
use std::panic::Location;
use std::sync::Arc;

use futures_util::FutureExt;
use scopepool::internal::{ContextExt, HandleExt, PoolExt};
use scopepool::pool::Builder;
use scopepool::{Context, Credentials, Error, Isolation};
use sqlx::pool::{CloseEvent, PoolOptions};
use sqlx::{SqlSafeStr, SqlStr};

use crate::backend::Options;
use crate::loan::CallSite;
use crate::target::Target;
use crate::{Backend, PoolConnection, Sqlx, Transaction};

/// A pool whose queries join the current scope or transaction. `&Pool` is an
/// [`Executor`](sqlx::Executor) and an [`Acquire`](sqlx::Acquire). Cloning it is cheap, and gives the same pool.
///
/// It derefs to [`scopepool::Pool`], for `status`, `close` and the rest, and is made from one by `into`.
pub struct Pool<DB: Backend>(scopepool::Pool<Sqlx<DB>>);

/// What [`Pool::get`] returns: a [`scopepool::Handle`] whose reference is an
/// [`Executor`](sqlx::Executor) and an [`Acquire`](sqlx::Acquire).
pub struct Handle<DB: Backend> {
    handle: scopepool::Handle<Sqlx<DB>>,
    pub(crate) explains_timeouts: bool,
}

impl<DB: Backend> Pool<DB> {
    /// A pool with the default settings, once a connection has been seen to open. It does not retry.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool_sqlx::PgPool) -> Result<(), sqlx::Error> {
    /// let pool = scopepool_sqlx::PgPool::connect("postgres://app@db/shop").await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// `Configuration` for a URL that [`Sqlx::from_url`] refuses, and sqlx's own error for a failure to connect.
    pub async fn connect(url: &str) -> sqlx::Result<Self> {
        let pool = Self::connect_lazy(url)?;
        pool.manager().try_once().await.map(|()| pool)
    }

    /// Like [`connect`](Self::connect), with sqlx's own options.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(options: sqlx::postgres::PgConnectOptions) -> Result<(), sqlx::Error> {
    /// let pool = scopepool_sqlx::PgPool::connect_with(options).await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// sqlx's own error for a failure to connect.
    pub async fn connect_with(options: Options<DB>) -> sqlx::Result<Self> {
        let pool = Self::connect_lazy_with(options);
        pool.manager().try_once().await.map(|()| pool)
    }

    /// A pool with the default settings, which connects on its first use.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool_sqlx::PgPool) -> Result<(), sqlx::Error> {
    /// let pool = scopepool_sqlx::PgPool::connect_lazy("postgres://app@db/shop")?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// `Configuration` for a bad URL.
    pub fn connect_lazy(url: &str) -> sqlx::Result<Self> {
        Ok(scopepool::Pool::builder(Sqlx::from_url(url)?).build()?.into())
    }

    /// Like [`connect_lazy`](Self::connect_lazy), with sqlx's own options.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(options: sqlx::postgres::PgConnectOptions) -> Result<(), sqlx::Error> {
    /// let pool = scopepool_sqlx::PgPool::connect_lazy_with(options);
    /// # Ok(()) }
    /// ```
    pub fn connect_lazy_with(options: Options<DB>) -> Self {
        Self::builder(options).build().expect("the default settings are valid").into()
    }

    /// Starts building a pool with settings of your own. Follow `build` with `into`.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(options: sqlx::postgres::PgConnectOptions) -> Result<(), sqlx::Error> {
    /// let pool: scopepool_sqlx::PgPool = scopepool_sqlx::PgPool::builder(options).max_size(20).build()?.into();
    /// # Ok(()) }
    /// ```
    pub fn builder(options: Options<DB>) -> Builder<Sqlx<DB>> {
        scopepool::Pool::builder(Sqlx::new(options))
    }

    /// See [`scopepool::Pool::get`].
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool_sqlx::PgPool) -> Result<(), sqlx::Error> {
    /// let handle = pool.get().await?;
    /// sqlx::query("DELETE FROM carts").execute(&handle).await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As that method.
    #[track_caller]
    pub fn get(&self) -> impl Future<Output = Result<Handle<DB>, Error>> + Send + '_ {
        let handle = self.0.get();
        async { handle.await.map(|handle| self.wrap(handle)) }
    }

    fn wrap(&self, handle: scopepool::Handle<Sqlx<DB>>) -> Handle<DB> {
        Handle { handle, explains_timeouts: self.explains_timeouts() }
    }

    pub(crate) fn explains_timeouts(&self) -> bool {
        self.manager().tuning.explain_timeouts
    }

    /// A handle whose connection can be lent without waiting for another holder.
    fn free_handle(&self, call_site: CallSite) -> Option<Handle<DB>> {
        let handle = self.0.try_get_for(call_site)?;
        handle.peek(|connection| connection.loans.in_the_way()).flatten().is_none().then(|| self.wrap(handle))
    }

    /// Lends the current context's connection, or else a free one. Until it is dropped, other work
    /// of the context takes a second connection where that is safe, and otherwise waits, for [`Sqlx::lend_timeout`] at most.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool_sqlx::PgPool) -> Result<(), sqlx::Error> {
    /// let mut connection = pool.acquire().await?;
    /// sqlx::query("DELETE FROM carts").execute(&mut *connection).await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// `PoolTimedOut` if no connection comes in time, and `PoolClosed` once the pool is closed.
    /// [`pool_error`](crate::pool_error) gives the cause of any other error of the pool's.
    #[track_caller]
    pub fn acquire(&self) -> impl Future<Output = sqlx::Result<PoolConnection<DB>>> + Send + use<DB> {
        Target::Pool(self.clone()).acquire(Location::caller())
    }

    /// Begins a transaction on the connection that [`acquire`](Self::acquire) would give. Inside a
    /// [`scopepool::transaction`] it is a savepoint.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool_sqlx::PgPool) -> Result<(), sqlx::Error> {
    /// let mut open = pool.begin().await?;
    /// sqlx::query("DELETE FROM carts").execute(&mut *open).await?;
    /// open.commit().await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As [`acquire`](Self::acquire), or the server's refusal.
    #[track_caller]
    pub fn begin(&self) -> impl Future<Output = sqlx::Result<Transaction<'static, DB>>> + Send + use<DB> {
        Target::Pool(self.clone()).begin(Location::caller(), None)
    }

    /// Like [`begin`](Self::begin), with your own `BEGIN` statement. Inside a [`scopepool::transaction`] it is a
    /// savepoint, and fails if the statement asks for what a savepoint cannot have, such as a stricter isolation level.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool_sqlx::PgPool) -> Result<(), sqlx::Error> {
    /// let open = pool.begin_with("BEGIN READ ONLY").await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As [`acquire`](Self::acquire), or the server's refusal.
    #[track_caller]
    pub fn begin_with<S: SqlSafeStr>(
        &self,
        statement: S,
    ) -> impl Future<Output = sqlx::Result<Transaction<'static, DB>>> + Send + use<DB, S> {
        Target::Pool(self.clone()).begin(Location::caller(), Some(statement.into_sql_str()))
    }

    /// Like [`acquire`](Self::acquire), but `None` if it would have to wait for a connection or for the server. It
    /// needs the server inside a transaction, and where the connection must first get a scope's settings or a view's
    /// properties.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool_sqlx::PgPool) -> Result<(), sqlx::Error> {
    /// let is_busy = pool.try_acquire().is_none();
    /// # Ok(()) }
    /// ```
    #[track_caller]
    pub fn try_acquire(&self) -> Option<PoolConnection<DB>> {
        if Context::current().is_managed() {
            return None;
        }
        let call_site = Location::caller();
        let handle = self.free_handle(call_site)?;
        tokio::task::unconstrained(Target::Handle(&handle).acquire(call_site)).now_or_never()?.ok()
    }

    /// Like [`begin`](Self::begin), but `None` if the context's connection is lent, or it has none and none is free.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool_sqlx::PgPool) -> Result<(), sqlx::Error> {
    /// if let Some(open) = pool.try_begin().await? {
    ///     open.commit().await?;
    /// }
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As [`begin`](Self::begin).
    #[track_caller]
    pub fn try_begin(
        &self,
    ) -> impl Future<Output = sqlx::Result<Option<Transaction<'static, DB>>>> + Send + use<DB> {
        self.clone().begin_if_free(Location::caller(), None)
    }

    /// Like [`try_begin`](Self::try_begin), with your own `BEGIN` statement, as in [`begin_with`](Self::begin_with).
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool_sqlx::PgPool) -> Result<(), sqlx::Error> {
    /// let open = pool.try_begin_with("BEGIN READ ONLY").await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As [`begin_with`](Self::begin_with).
    #[track_caller]
    pub fn try_begin_with<S: SqlSafeStr>(
        &self,
        statement: S,
    ) -> impl Future<Output = sqlx::Result<Option<Transaction<'static, DB>>>> + Send + use<DB, S> {
        self.clone().begin_if_free(Location::caller(), Some(statement.into_sql_str()))
    }

    async fn begin_if_free(
        self,
        call_site: CallSite,
        statement: Option<SqlStr>,
    ) -> sqlx::Result<Option<Transaction<'static, DB>>> {
        let Some(handle) = self.free_handle(call_site) else { return Ok(None) };
        Target::Handle(&handle).begin(call_site, statement).await.map(Some)
    }

    /// How many connections exist.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool_sqlx::PgPool) -> Result<(), sqlx::Error> {
    /// println!("{} connections", pool.size());
    /// # Ok(()) }
    /// ```
    pub fn size(&self) -> u32 {
        self.status().size.try_into().unwrap_or(u32::MAX)
    }

    /// How many connections nobody holds.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool_sqlx::PgPool) -> Result<(), sqlx::Error> {
    /// println!("{} are free", pool.num_idle());
    /// # Ok(()) }
    /// ```
    pub fn num_idle(&self) -> usize {
        self.status().free
    }

    /// The options with which connections are opened. If there are several hosts, these are the first host's.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool_sqlx::PgPool) -> Result<(), sqlx::Error> {
    /// println!("{}", pool.connect_options().get_host());
    /// # Ok(()) }
    /// ```
    pub fn connect_options(&self) -> Arc<Options<DB>> {
        self.manager().options()
    }

    /// Replaces the options, for the connections that are opened from now on. `clear` closes the others.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool_sqlx::PgPool) -> Result<(), sqlx::Error> {
    /// pool.set_connect_options((*pool.connect_options()).clone().password("the new one"));
    /// # Ok(()) }
    /// ```
    pub fn set_connect_options(&self, options: Options<DB>) {
        self.manager().set_options(options);
    }

    /// A future that finishes when the pool begins to close. During a drain, that is once its work has finished.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool_sqlx::PgPool) -> Result<(), sqlx::Error> {
    /// pool.close_event().await;
    /// # Ok(()) }
    /// ```
    ///
    /// # Panics
    ///
    /// Outside a Tokio runtime.
    pub fn close_event(&self) -> CloseEvent {
        let close_event_pool = self.manager().close_event_pool.get_or_init(|| {
            let options = PoolOptions::new().max_lifetime(None).idle_timeout(None);
            let close_event_pool = options.connect_lazy_with((*self.connect_options()).clone());
            let (closing, own) = (self.closing(), close_event_pool.clone());
            tokio::spawn(closing.then(async move |()| own.close().await));
            close_event_pool
        });
        if tokio::task::unconstrained(self.closing()).now_or_never().is_some() {
            // sqlx's pool counts as closed from this call on.
            drop(close_event_pool.close());
        }
        close_event_pool.close_event()
    }

    /// See [`scopepool::Pool::shareable`].
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool_sqlx::PgPool) -> Result<(), sqlx::Error> {
    /// let shared_again = pool.unshareable().shareable();
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn shareable(&self) -> Self {
        Self(self.0.shareable())
    }

    /// See [`scopepool::Pool::unshareable`].
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool_sqlx::PgPool) -> Result<(), sqlx::Error> {
    /// let own = pool.unshareable().get().await?;
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn unshareable(&self) -> Self {
        Self(self.0.unshareable())
    }

    /// See [`scopepool::Pool::read_only`].
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool_sqlx::PgPool) -> Result<(), sqlx::Error> {
    /// let reader = pool.read_only();
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn read_only(&self) -> Self {
        Self(self.0.read_only())
    }

    /// See [`scopepool::Pool::with_replicas`].
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool_sqlx::PgPool) -> Result<(), sqlx::Error> {
    /// # let replica = pool.clone();
    /// let routed = pool.with_replicas([replica]);
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn with_replicas(&self, replicas: impl IntoIterator<Item = Self>) -> Self {
        Self(self.0.with_replicas(replicas.into_iter().map(|replica| replica.0)))
    }

    /// See [`scopepool::Pool::with_isolation`].
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool_sqlx::PgPool) -> Result<(), sqlx::Error> {
    /// let strict = pool.with_isolation(scopepool::Isolation::Serializable);
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn with_isolation(&self, isolation: Isolation) -> Self {
        Self(self.0.with_isolation(isolation))
    }

    /// See [`scopepool::Pool::with_credentials`].
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool_sqlx::PgPool) -> Result<(), sqlx::Error> {
    /// let reports = pool.with_credentials(scopepool::Credentials::new("analyst", "secret"));
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn with_credentials(&self, credentials: Credentials) -> Self {
        Self(self.0.with_credentials(credentials))
    }
}

impl<DB: Backend> From<scopepool::Pool<Sqlx<DB>>> for Pool<DB> {
    fn from(pool: scopepool::Pool<Sqlx<DB>>) -> Self {
        Self(pool)
    }
}

impl<DB: Backend> Deref for Pool<DB> {
    type Target = scopepool::Pool<Sqlx<DB>>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl<DB: Backend> Clone for Pool<DB> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<DB: Backend> fmt::Debug for Pool<DB> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl<DB: Backend> Handle<DB> {
    /// Lends its connection, as [`Pool::acquire`] does.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(handle: scopepool_sqlx::Handle<sqlx::Postgres>) -> Result<(), sqlx::Error> {
    /// let connection = handle.acquire().await?;
    /// # Ok(()) }
    /// ```
    #[track_caller]
    pub fn acquire(&self) -> impl Future<Output = sqlx::Result<PoolConnection<DB>>> + Send + '_ {
        Target::Handle(self).acquire(Location::caller())
    }

    /// Begins a transaction on its connection, as [`Pool::begin`] does.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(handle: scopepool_sqlx::Handle<sqlx::Postgres>) -> Result<(), sqlx::Error> {
    /// handle.begin().await?.commit().await?;
    /// # Ok(()) }
    /// ```
    #[track_caller]
    pub fn begin(&self) -> impl Future<Output = sqlx::Result<Transaction<'static, DB>>> + Send + '_ {
        Target::Handle(self).begin(Location::caller(), None)
    }
}

/// Gives scopepool's handle. It is not `Deref`, because both libraries have a method `begin`.
impl<DB: Backend> AsRef<scopepool::Handle<Sqlx<DB>>> for Handle<DB> {
    fn as_ref(&self) -> &scopepool::Handle<Sqlx<DB>> {
        &self.handle
    }
}

impl<DB: Backend> fmt::Debug for Handle<DB> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.handle.fmt(f)
    }
}
