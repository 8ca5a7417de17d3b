//! The connection type that `acquire` returns.

use std::fmt;
use std::ops::{Deref, DerefMut};

use super::Lent;
use crate::Backend;
use crate::session::Held;

/// A connection from [`Pool::acquire`](crate::Pool::acquire), in the place of sqlx's `PoolConnection`. Dropping it gives it back.
///
/// Run queries on `&mut *connection`, where the pool sees them. It also coerces to `&mut PgConnection` and the like. The
/// pool cannot see what runs there, so it then resets the connection on its return.
///
/// ```no_run
/// # #[cfg(feature = "postgres")] async fn example(pool: scopepool_sqlx::PgPool) -> Result<(), sqlx::Error> {
/// let mut connection: scopepool_sqlx::PoolConnection<sqlx::Postgres> = pool.acquire().await?;
/// sqlx::query("DELETE FROM carts").execute(&mut *connection).await?;
/// # Ok(()) }
/// ```
pub struct PoolConnection<DB: Backend> {
    executor: ConnectionExecutor<DB>,
    closes_on_drop: bool,
}

/// What a [`PoolConnection`] derefs to: an [`Executor`](sqlx::Executor) whose statements the pool sees.
pub struct ConnectionExecutor<DB: Backend>(pub(crate) Lent<DB>);

impl<DB: Backend> PoolConnection<DB> {
    pub(crate) fn new(lent: Lent<DB>) -> Self {
        Self { executor: ConnectionExecutor(lent), closes_on_drop: false }
    }

    /// Makes the pool close the connection when this value is dropped. A transaction that it is part of then rolls
    /// back.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool_sqlx::PgPool) -> Result<(), sqlx::Error> {
    /// pool.acquire().await?.close_on_drop();
    /// # Ok(()) }
    /// ```
    pub fn close_on_drop(&mut self) {
        self.closes_on_drop = true;
    }

    /// Closes it now. A transaction that it is part of rolls back.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool_sqlx::PgPool) -> Result<(), sqlx::Error> {
    /// pool.acquire().await?.close().await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// sqlx's own, if the server cannot be told.
    pub async fn close(self) -> sqlx::Result<()> {
        sqlx::Connection::close(self.detach()).await
    }

    /// Takes it out of the pool, which may then open another. If it is part of a transaction, that rolls back, and the
    /// connection is cut off.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool_sqlx::PgPool) -> Result<(), sqlx::Error> {
    /// let own: sqlx::PgConnection = pool.acquire().await?.detach();
    /// # Ok(()) }
    /// ```
    pub fn detach(mut self) -> DB::Connection {
        self.0.session.get_mut().detach()
    }

    /// The same as [`detach`](Self::detach). Unlike sqlx's pool, this one does not lose the slot.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool_sqlx::PgPool) -> Result<(), sqlx::Error> {
    /// let own: sqlx::PgConnection = pool.acquire().await?.leak();
    /// # Ok(()) }
    /// ```
    pub fn leak(self) -> DB::Connection {
        self.detach()
    }
}

impl<DB: Backend> Drop for PoolConnection<DB> {
    fn drop(&mut self) {
        if self.closes_on_drop {
            self.0.session.get_mut().discard();
        }
    }
}

impl<DB: Backend> Deref for PoolConnection<DB> {
    type Target = ConnectionExecutor<DB>;

    fn deref(&self) -> &Self::Target {
        &self.executor
    }
}

impl<DB: Backend> DerefMut for PoolConnection<DB> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.executor
    }
}

impl<DB: Backend> Deref for ConnectionExecutor<DB> {
    type Target = DB::Connection;

    fn deref(&self) -> &Self::Target {
        let Held::Bare(connection) = self.0.session.get().held() else { unreachable!("it was lent bare") };
        connection
    }
}

impl<DB: Backend> DerefMut for ConnectionExecutor<DB> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        let Held::Bare(connection) = self.0.expose().held_mut() else { unreachable!("it was lent bare") };
        connection
    }
}

impl<DB: Backend> AsRef<DB::Connection> for PoolConnection<DB> {
    fn as_ref(&self) -> &DB::Connection {
        self
    }
}

impl<DB: Backend> AsMut<DB::Connection> for PoolConnection<DB> {
    fn as_mut(&mut self) -> &mut DB::Connection {
        self
    }
}

impl<DB: Backend> AsMut<DB::Connection> for ConnectionExecutor<DB> {
    fn as_mut(&mut self) -> &mut DB::Connection {
        self
    }
}

impl<DB: Backend> fmt::Debug for PoolConnection<DB> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PoolConnection").finish_non_exhaustive()
    }
}

impl<DB: Backend> fmt::Debug for ConnectionExecutor<DB> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ConnectionExecutor").finish_non_exhaustive()
    }
}
