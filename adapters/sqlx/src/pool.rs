//! The pool and its handles. They wrap scopepool's, as only a type of this crate can have sqlx's traits.

use std::fmt;
use std::ops::Deref;
use std::panic::Location;

use scopepool::pool::Builder;
use scopepool::{Credentials, Error, Isolation};
use sqlx::pool::PoolConnection;
use sqlx::{ConnectOptions, Connection, Transaction};

use crate::backend::Options;
use crate::target::Target;
use crate::{Backend, Sqlx};

/// A pool whose queries join the current scope or transaction. `&Pool` is an
/// [`Executor`](sqlx::Executor) and an [`Acquire`](sqlx::Acquire). Cloning it is cheap, and gives the same pool.
///
/// It derefs to [`scopepool::Pool`], for `status`, `close` and the rest, and is made from one by `into`.
pub struct Pool<DB: Backend>(scopepool::Pool<Sqlx<DB>>);

/// What [`Pool::get`] returns: a [`scopepool::Handle`] whose reference is an
/// [`Executor`](sqlx::Executor) and an [`Acquire`](sqlx::Acquire).
pub struct Handle<DB: Backend>(scopepool::Handle<Sqlx<DB>>);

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
        Ok(Self::builder(url.parse()?).build()?.into())
    }

    /// Starts building a pool with settings of your own. Follow `build` with `into`.
    pub fn builder(options: Options<DB>) -> Builder<Sqlx<DB>> {
        scopepool::Pool::builder(Sqlx::new(options))
    }

    /// See [`scopepool::Pool::get`].
    #[track_caller]
    pub fn get(&self) -> impl Future<Output = Result<Handle<DB>, Error>> + Send + '_ {
        let handle = self.0.get();
        async { handle.await.map(Handle) }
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
        Target::Pool(self.clone()).begin(Location::caller())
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
        &self.0
    }
}

impl<DB: Backend> fmt::Debug for Handle<DB> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
