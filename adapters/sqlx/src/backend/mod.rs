//! Everything that differs between the databases. `driver` has the trait, and each database has a file that implements
//! it.

#[macro_use]
mod driver;
mod hosts;
#[cfg(feature = "mysql")]
mod mysql;
#[cfg(feature = "sea-orm")]
mod orm;
#[cfg(feature = "postgres")]
mod postgres;
mod query;
mod reconnect;
#[cfg(feature = "sqlite")]
mod sqlite;
#[cfg(any(feature = "mysql", feature = "postgres"))]
mod url;

pub use driver::{
    ConnectionInfo, Driver, Options, Pending, Pooler, ShownState, StatusProbe, Step, Steps, Stop, WriteGuard,
};
pub use hosts::{Host, Hosts};
pub use query::Query;
pub use reconnect::Reconnect;

/// A database that can be pooled: `Postgres`, `MySql` or `Sqlite`. It cannot be implemented elsewhere.
#[cfg(not(feature = "sea-orm"))]
pub trait Backend: Driver {}

/// A database that can be pooled: `Postgres`, `MySql` or `Sqlite`. It cannot be implemented elsewhere.
#[cfg(feature = "sea-orm")]
pub trait Backend: Driver + orm::OrmDriver {}

#[cfg(feature = "mysql")]
impl Backend for sqlx::MySql {}
#[cfg(feature = "postgres")]
impl Backend for sqlx::Postgres {}
#[cfg(feature = "sqlite")]
impl Backend for sqlx::Sqlite {}
