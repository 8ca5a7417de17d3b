#![cfg_attr(feature = "postgres", doc = include_str!("manual/links.md"), doc = include_str!("manual/chart.md"), doc = include_str!("../README.md"))]
#![cfg_attr(
    not(feature = "postgres"),
    doc = "An async connection pool whose connections follow your scopes and transactions."
)]
#![cfg_attr(docsrs, feature(doc_cfg))]
#![forbid(unsafe_code)]
#![warn(missing_docs, missing_debug_implementations)]

#[cfg(feature = "adapter")]
pub mod adapter;
mod context;
pub mod coordinator;
mod error;
mod foreign_errors;
mod handle;
#[doc(hidden)]
pub mod internal;
pub mod manager;
#[cfg(doc)]
pub mod manual;
pub mod pool;
#[cfg(feature = "postgres")]
pub mod postgres;
mod replicas;
mod rules;
mod runtime;
mod sql;
#[cfg(feature = "testing")]
pub mod testing;
#[cfg(feature = "tower")]
pub mod tower;

pub use context::{
    Context, OpenTransaction, Propagation, Scope, Transaction, Usage, after_commit, scope, spawn, transaction,
};
#[doc(inline)]
pub use coordinator::Coordinator;
pub use error::{Error, ErrorKind};
pub use handle::Handle;
#[doc(inline)]
pub use manager::{Credentials, Isolation, Manager};
#[doc(inline)]
pub use pool::Pool;
#[cfg(feature = "postgres")]
#[doc(inline)]
pub use postgres::{PgHandle, PgPool, Postgres};
/// Runs an async function or method in a [`Transaction`].
///
/// ```no_run
/// # #[cfg(feature = "postgres")] mod example {
/// use scopepool::{Error, PgPool, transactional};
///
/// #[transactional(isolation = Serializable, retry = 3, timeout = "5s")]
/// async fn reserve(pool: &PgPool, seat: &str) -> Result<(), Error> {
///     pool.execute("INSERT INTO reservations (seat) VALUES ($1)", &[&seat]).await?;
///     Ok(())
/// }
/// # }
/// ```
///
/// Every option may be left out. A value can be an expression, which may use the function's arguments.
///
/// | option | it is |
/// |---|---|
/// | `propagation = RequiresNew` | [`Transaction::propagation`] |
/// | `isolation = Serializable` | [`Transaction::isolation`] |
/// | `read_only`, `deferrable` | [`Transaction::read_only`], [`Transaction::deferrable`] |
/// | `setting("app.tenant", tenant)` | [`Transaction::setting`], with any value that has `to_string` |
/// | `timeout = "5s"` | [`Transaction::timeout`]. A `Duration` works too. |
/// | `retry = 3` | [`Transaction::retry`]. Each attempt gets a clone of each argument that it uses, and shares `self`. |
/// | `map_err = function` | [`Transaction::run_with`], for an error type that has no `From<scopepool::Error>` |
///
/// The function must return a `Result`, and fails as [`transaction`] does. It can be in a trait, also under `async_trait`.
#[cfg(feature = "macros")]
pub use scopepool_macros::transactional;
