#![cfg_attr(all(feature = "postgres", feature = "sea-orm"), doc = include_str!("../README.md"))]
#![cfg_attr(
    not(all(feature = "postgres", feature = "sea-orm")),
    doc = "scopepool for sqlx: queries on a [`Pool`] join the current scope or transaction."
)]
#![cfg_attr(docsrs, feature(doc_cfg))]
#![forbid(unsafe_code)]
#![warn(missing_docs, missing_debug_implementations)]

#[cfg(not(any(feature = "postgres", feature = "mysql", feature = "sqlite")))]
compile_error!("turn on at least one of the features `postgres`, `mysql` and `sqlite`");

mod backend;
mod borrow;
#[cfg(feature = "postgres")]
mod copy;
mod errors;
mod executor;
mod lent;
mod loan;
mod manager;
#[cfg(feature = "sea-orm")]
mod orm;
mod pool;
mod session;
mod target;
#[cfg(feature = "testing")]
#[doc(hidden)]
pub mod test_support;
mod tuning;
mod two_phase;
mod watched;

pub use backend::Backend;
pub use errors::pool_error;
pub use lent::{ConnectionExecutor, PoolConnection, Transaction, TransactionExecutor};
pub use manager::Sqlx;
#[cfg(feature = "sea-orm")]
pub use orm::{OrmPool, OrmTransaction};
pub use pool::{Handle, Pool};
/// It creates a new database for the test, and runs the migrations and the fixtures, as `#[sqlx::test]` does. The
/// parameter is a [`Pool`], or with the feature `sea-orm`, an `OrmPool`.
///
/// ```no_run
/// # #[cfg(feature = "postgres")]
/// #[scopepool_sqlx::test]
/// async fn starts_empty(pool: scopepool_sqlx::PgPool) -> sqlx::Result<()> {
///     assert_eq!(sqlx::query_scalar::<_, i64>("SELECT count(*) FROM users").fetch_one(&pool).await?, 0);
///     Ok(())
/// }
/// ```
#[cfg(feature = "testing")]
pub use scopepool_macros::sqlx_test as test;
pub use session::Connection;

/// A pool of PostgreSQL connections.
#[cfg(feature = "postgres")]
pub type PgPool = Pool<sqlx::Postgres>;

/// A pool of MySQL or MariaDB connections.
#[cfg(feature = "mysql")]
pub type MySqlPool = Pool<sqlx::MySql>;

/// A pool of SQLite connections.
#[cfg(feature = "sqlite")]
pub type SqlitePool = Pool<sqlx::Sqlite>;

/// A transaction on PostgreSQL.
#[cfg(feature = "postgres")]
pub type PgTransaction<'c> = Transaction<'c, sqlx::Postgres>;

/// A transaction on MySQL or MariaDB.
#[cfg(feature = "mysql")]
pub type MySqlTransaction<'c> = Transaction<'c, sqlx::MySql>;

/// A transaction on SQLite.
#[cfg(feature = "sqlite")]
pub type SqliteTransaction<'c> = Transaction<'c, sqlx::Sqlite>;
