#![cfg_attr(feature = "postgres", doc = include_str!("../README.md"))]
#![cfg_attr(
    not(feature = "postgres"),
    doc = "An async connection pool whose connections follow your scopes and transactions."
)]
#![forbid(unsafe_code)]
#![warn(missing_docs, missing_debug_implementations)]

mod context;
pub mod coordinator;
mod error;
mod handle;
pub mod manager;
pub mod pool;
#[cfg(feature = "postgres")]
pub mod postgres;
mod runtime;
#[cfg(feature = "testing")]
pub mod testing;
#[cfg(feature = "tower")]
pub mod tower;

pub use context::{Context, OpenTransaction, Propagation, Scope, Transaction, scope, transaction};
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
