//! The pool under the names of SeaORM's `DatabaseConnection`.

use std::fmt::{self, Debug};
use std::ops::Deref;

use sea_orm::{DbBackend, DbErr};

use super::failure;
use crate::target::Target;
use crate::{Backend, Connection, Pool, Sqlx};

/// A [`Pool`] in the place of SeaORM's `DatabaseConnection`. Its `begin` is SeaORM's, where the pool's own is sqlx's.
///
/// It derefs to that pool, and is made from one by `into`. Cloning it is cheap, and gives the same pool.
pub struct OrmPool<DB: Backend>(Pool<DB>);

impl<DB: Backend> OrmPool<DB> {
    /// A pool with the default settings, once a connection has been seen to open. It does not retry.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(db: scopepool_sqlx::OrmPool<sqlx::Postgres>) -> Result<(), sea_orm::DbErr> {
    /// let db = scopepool_sqlx::OrmPool::<sqlx::Postgres>::connect("postgres://app@db/shop").await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// `DbErr::Conn`, for a bad URL or a failure to connect.
    pub async fn connect(url: &str) -> Result<Self, DbErr> {
        Pool::connect(url).await.map(Self).map_err(failure(DbErr::Conn))
    }

    /// Checks that the database answers, on the current context's connection.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(db: scopepool_sqlx::OrmPool<sqlx::Postgres>) -> Result<(), sea_orm::DbErr> {
    /// db.ping().await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// It fails if no connection comes, or that one is lost.
    pub async fn ping(&self) -> Result<(), DbErr> {
        let ping = |connection: &Connection<DB>| connection.submit(|session, _| Box::pin(session.ping()));
        Target::Pool(self.0.clone()).finish(ping).await.map_err(failure(DbErr::Conn))
    }

    /// Returns the kind of database that the pool connects to.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(db: scopepool_sqlx::OrmPool<sqlx::Postgres>) -> Result<(), sea_orm::DbErr> {
    /// assert_eq!(db.get_database_backend(), sea_orm::DbBackend::Postgres);
    /// # Ok(()) }
    /// ```
    pub fn get_database_backend(&self) -> DbBackend {
        DB::BACKEND
    }

    /// Calls [`scopepool::Pool::close`], with SeaORM's signature. It never fails.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(db: scopepool_sqlx::OrmPool<sqlx::Postgres>) -> Result<(), sea_orm::DbErr> {
    /// db.close().await?;
    /// # Ok(()) }
    /// ```
    pub async fn close(self) -> Result<(), DbErr> {
        self.close_by_ref().await
    }

    /// Like [`close`](Self::close), but by reference.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(db: scopepool_sqlx::OrmPool<sqlx::Postgres>) -> Result<(), sea_orm::DbErr> {
    /// db.close_by_ref().await?;
    /// # Ok(()) }
    /// ```
    pub async fn close_by_ref(&self) -> Result<(), DbErr> {
        self.0.close().await;
        Ok(())
    }
}

impl<DB: Backend> From<Pool<DB>> for OrmPool<DB> {
    fn from(pool: Pool<DB>) -> Self {
        Self(pool)
    }
}

impl<DB: Backend> From<scopepool::Pool<Sqlx<DB>>> for OrmPool<DB> {
    fn from(pool: scopepool::Pool<Sqlx<DB>>) -> Self {
        Self(pool.into())
    }
}

impl<DB: Backend> Deref for OrmPool<DB> {
    type Target = Pool<DB>;

    fn deref(&self) -> &Pool<DB> {
        &self.0
    }
}

impl<DB: Backend> Clone for OrmPool<DB> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<DB: Backend> Debug for OrmPool<DB> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
