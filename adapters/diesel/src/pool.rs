//! The pool. It wraps scopepool's, so that its handles can have Diesel's traits.

use std::ops::Deref;

use scopepool::internal::postgres::in_utc;
use scopepool::pool::Builder;
use scopepool::{Credentials, Error, Isolation, Postgres};

use crate::PgHandle;

/// A pool whose handles are Diesel connections. Cloning it is cheap, and gives the same pool.
///
/// It derefs to [`scopepool::PgPool`], for `status`, `close` and plain SQL, and is made from one by `into`.
#[derive(Clone, Debug)]
pub struct PgPool(scopepool::PgPool);

impl PgPool {
    /// A pool with the default settings, once a connection has been seen to open. It does not retry.
    ///
    /// ```no_run
    /// # async fn example(pool: scopepool_diesel::PgPool) -> Result<(), scopepool::Error> {
    /// let pool = scopepool_diesel::PgPool::connect("postgres://app@db/shop").await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As [`scopepool::PgPool::connect`].
    pub async fn connect(connection_string: &str) -> Result<Self, Error> {
        Ok(Self::builder(Postgres::from_url(connection_string)?).connect().await?.into())
    }

    /// Starts building a pool with settings of your own. Follow `build` with `into`.
    ///
    /// Its sessions start in UTC, as Diesel's own connections do.
    ///
    /// ```no_run
    /// # async fn example(pool: scopepool_diesel::PgPool) -> Result<(), scopepool::Error> {
    /// let postgres = scopepool::Postgres::from_url("postgres://app@db/shop")?;
    /// let pool: scopepool_diesel::PgPool = scopepool_diesel::PgPool::builder(postgres).max_size(20).build()?.into();
    /// # Ok(()) }
    /// ```
    pub fn builder(postgres: Postgres) -> Builder<Postgres> {
        scopepool::Pool::builder(in_utc(postgres))
    }

    /// See [`scopepool::Pool::get`].
    ///
    /// ```no_run
    /// # async fn example(pool: scopepool_diesel::PgPool) -> Result<(), scopepool::Error> {
    /// let mut connection = pool.get().await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As that method.
    #[track_caller]
    pub fn get(&self) -> impl Future<Output = Result<PgHandle, Error>> + Send + '_ {
        let handle = self.0.get();
        async { handle.await.map(PgHandle::from) }
    }

    /// See [`scopepool::Pool::unshareable`].
    ///
    /// ```no_run
    /// # async fn example(pool: scopepool_diesel::PgPool) -> Result<(), scopepool::Error> {
    /// let own = pool.unshareable().get().await?;
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn unshareable(&self) -> Self {
        self.0.unshareable().into()
    }

    /// See [`scopepool::Pool::read_only`].
    ///
    /// ```no_run
    /// # async fn example(pool: scopepool_diesel::PgPool) -> Result<(), scopepool::Error> {
    /// let reader = pool.read_only();
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn read_only(&self) -> Self {
        self.0.read_only().into()
    }

    /// See [`scopepool::Pool::with_replicas`].
    ///
    /// ```no_run
    /// # async fn example(pool: scopepool_diesel::PgPool) -> Result<(), scopepool::Error> {
    /// # let replica = pool.clone();
    /// let routed = pool.with_replicas([replica]);
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn with_replicas(&self, replicas: impl IntoIterator<Item = Self>) -> Self {
        self.0.with_replicas(replicas.into_iter().map(|replica| replica.0)).into()
    }

    /// See [`scopepool::Pool::with_isolation`].
    ///
    /// ```no_run
    /// # async fn example(pool: scopepool_diesel::PgPool) -> Result<(), scopepool::Error> {
    /// let strict = pool.with_isolation(scopepool::Isolation::Serializable);
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn with_isolation(&self, isolation: Isolation) -> Self {
        self.0.with_isolation(isolation).into()
    }

    /// See [`scopepool::Pool::with_credentials`].
    ///
    /// ```no_run
    /// # async fn example(pool: scopepool_diesel::PgPool) -> Result<(), scopepool::Error> {
    /// let reports = pool.with_credentials(scopepool::Credentials::new("analyst", "secret"));
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn with_credentials(&self, credentials: Credentials) -> Self {
        self.0.with_credentials(credentials).into()
    }
}

impl From<scopepool::PgPool> for PgPool {
    fn from(pool: scopepool::PgPool) -> Self {
        Self(pool)
    }
}

impl Deref for PgPool {
    type Target = scopepool::PgPool;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}
