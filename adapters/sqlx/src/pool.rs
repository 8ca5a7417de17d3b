//! The pool and its handles. They wrap scopepool's, as only a type of this crate can have sqlx's traits.

use std::fmt;
use std::ops::Deref;
use std::panic::Location;
use std::sync::Arc;

use futures_util::FutureExt;
use scopepool::pool::Builder;
use scopepool::{Context, Credentials, Error, Isolation};
use sqlx::pool::{CloseEvent, PoolConnection, PoolOptions};
use sqlx::{ConnectOptions, Connection, SqlSafeStr, SqlStr, Transaction};

use crate::backend::Options;
use crate::loan::Site;
use crate::target::Target;
use crate::{Backend, Sqlx};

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
    pub async fn connect(url: &str) -> sqlx::Result<Self> {
        Self::connect_with(url.parse()?).await
    }

    /// The same, with sqlx's own options.
    pub async fn connect_with(options: Options<DB>) -> sqlx::Result<Self> {
        options.connect().await?.close().await?;
        Ok(Self::builder(options).build()?.into())
    }

    /// A pool with the default settings, which connects on its first use.
    pub fn connect_lazy(url: &str) -> sqlx::Result<Self> {
        Ok(Self::connect_lazy_with(url.parse()?))
    }

    /// The same, with sqlx's own options.
    pub fn connect_lazy_with(options: Options<DB>) -> Self {
        Self::builder(options).build().expect("the default settings are valid").into()
    }

    /// Starts building a pool with settings of your own. Follow `build` with `into`.
    pub fn builder(options: Options<DB>) -> Builder<Sqlx<DB>> {
        scopepool::Pool::builder(Sqlx::new(options))
    }

    /// See [`scopepool::Pool::get`].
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
    fn free_handle(&self, site: Site) -> Option<Handle<DB>> {
        let handle = self.0.try_get_for(site)?;
        handle.peek(|connection| connection.loans.in_the_way()).flatten().is_none().then(|| self.wrap(handle))
    }

    /// Lends the current context's connection, or else a free one, as sqlx's own type. Until it is dropped, other work
    /// of the context takes a second connection where that is safe, and otherwise waits, for [`Sqlx::lend_timeout`] at most.
    #[track_caller]
    pub fn acquire(&self) -> impl Future<Output = sqlx::Result<PoolConnection<DB>>> + Send + use<DB> {
        Target::Pool(self.clone()).acquire(Location::caller())
    }

    /// Begins a transaction of sqlx's own on what [`acquire`](Self::acquire) gives. Inside a
    /// [`scopepool::transaction`] it is a savepoint.
    #[track_caller]
    pub fn begin(&self) -> impl Future<Output = sqlx::Result<Transaction<'static, DB>>> + Send + use<DB> {
        Target::Pool(self.clone()).begin(Location::caller(), None)
    }

    /// Like [`begin`](Self::begin), by a statement of your own. Inside a [`scopepool::transaction`] it is a savepoint, and
    /// fails if the statement asks for what that cannot have, such as a stricter isolation level.
    #[track_caller]
    pub fn begin_with<S: SqlSafeStr>(
        &self,
        statement: S,
    ) -> impl Future<Output = sqlx::Result<Transaction<'static, DB>>> + Send + use<DB, S> {
        Target::Pool(self.clone()).begin(Location::caller(), Some(statement.into_sql_str()))
    }

    /// Like [`acquire`](Self::acquire), but `None` if it would have to wait: for a connection, or for the server. The latter
    /// is so in a transaction, and where the connection must first be given a scope's settings or a view's properties.
    #[track_caller]
    pub fn try_acquire(&self) -> Option<PoolConnection<DB>> {
        if Context::current().is_managed() {
            return None;
        }
        let site = Location::caller();
        let handle = self.free_handle(site)?;
        tokio::task::unconstrained(Target::Handle(&handle).acquire(site)).now_or_never()?.ok()
    }

    /// Like [`begin`](Self::begin), but `None` if the context's connection is lent, or it has none and none is free.
    #[track_caller]
    pub fn try_begin(
        &self,
    ) -> impl Future<Output = sqlx::Result<Option<Transaction<'static, DB>>>> + Send + use<DB> {
        self.clone().begin_if_free(Location::caller(), None)
    }

    /// The same, by a statement of your own, as in [`begin_with`](Self::begin_with).
    #[track_caller]
    pub fn try_begin_with<S: SqlSafeStr>(
        &self,
        statement: S,
    ) -> impl Future<Output = sqlx::Result<Option<Transaction<'static, DB>>>> + Send + use<DB, S> {
        self.clone().begin_if_free(Location::caller(), Some(statement.into_sql_str()))
    }

    async fn begin_if_free(
        self,
        site: Site,
        statement: Option<SqlStr>,
    ) -> sqlx::Result<Option<Transaction<'static, DB>>> {
        let Some(handle) = self.free_handle(site) else { return Ok(None) };
        Target::Handle(&handle).begin(site, statement).await.map(Some)
    }

    /// How many connections exist.
    pub fn size(&self) -> u32 {
        self.status().size.try_into().unwrap_or(u32::MAX)
    }

    /// How many connections nobody holds.
    pub fn num_idle(&self) -> usize {
        self.status().free
    }

    /// The options with which connections are opened.
    pub fn connect_options(&self) -> Arc<Options<DB>> {
        self.manager().options()
    }

    /// Replaces the options, for the connections that are opened from now on. `clear` closes the others.
    pub fn set_connect_options(&self, options: Options<DB>) {
        self.manager().set_options(options);
    }

    /// A future that finishes when the pool begins to close. During a drain, that is once its work has finished.
    ///
    /// # Panics
    ///
    /// Outside a Tokio runtime.
    pub fn close_event(&self) -> CloseEvent {
        let herald = self.manager().herald.get_or_init(|| {
            let options = PoolOptions::new().max_lifetime(None).idle_timeout(None);
            let herald = options.connect_lazy_with((*self.connect_options()).clone());
            let (closing, own) = (self.closing(), herald.clone());
            tokio::spawn(closing.then(async move |()| own.close().await));
            herald
        });
        if tokio::task::unconstrained(self.closing()).now_or_never().is_some() {
            // sqlx's pool counts as closed from this call on.
            drop(herald.close());
        }
        herald.close_event()
    }

    /// See [`scopepool::Pool::shareable`].
    #[must_use]
    pub fn shareable(&self) -> Self {
        Self(self.0.shareable())
    }

    /// See [`scopepool::Pool::unshareable`].
    #[must_use]
    pub fn unshareable(&self) -> Self {
        Self(self.0.unshareable())
    }

    /// See [`scopepool::Pool::read_only`].
    #[must_use]
    pub fn read_only(&self) -> Self {
        Self(self.0.read_only())
    }

    /// See [`scopepool::Pool::with_replicas`].
    #[must_use]
    pub fn with_replicas(&self, replicas: impl IntoIterator<Item = Self>) -> Self {
        Self(self.0.with_replicas(replicas.into_iter().map(|replica| replica.0)))
    }

    /// See [`scopepool::Pool::with_isolation`].
    #[must_use]
    pub fn with_isolation(&self, isolation: Isolation) -> Self {
        Self(self.0.with_isolation(isolation))
    }

    /// See [`scopepool::Pool::with_credentials`].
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
