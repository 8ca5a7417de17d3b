#![cfg_attr(all(feature = "postgres", feature = "sea-orm"), doc = include_str!("../README.md"))]
#![cfg_attr(
    not(all(feature = "postgres", feature = "sea-orm")),
    doc = "scopepool for sqlx: queries on a [`Pool`] join the current scope or transaction."
)]
#![forbid(unsafe_code)]
#![warn(missing_docs, missing_debug_implementations)]

#[cfg(not(any(feature = "postgres", feature = "mysql", feature = "sqlite")))]
compile_error!("turn on at least one of the features `postgres`, `mysql` and `sqlite`");

mod backend;
mod borrow;
mod call_site;
#[cfg(feature = "postgres")]
mod copy;
mod effects;
mod errors;
mod executor;
mod loan;
mod manager;
#[cfg(feature = "sea-orm")]
mod orm;
mod pool;
mod session;
mod target;
mod tuning;

pub use backend::Backend;
pub use errors::pool_error;
pub use manager::Sqlx;
#[cfg(feature = "sea-orm")]
pub use orm::{OrmPool, OrmTransaction};
pub use pool::{Handle, Pool};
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
