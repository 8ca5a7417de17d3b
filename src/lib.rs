#![cfg_attr(feature = "postgres", doc = include_str!("../README.md"))]
#![cfg_attr(
    not(feature = "postgres"),
    doc = "An async connection pool whose connections follow your scopes and transactions."
)]
#![forbid(unsafe_code)]
#![warn(missing_docs, missing_debug_implementations)]

#[cfg(feature = "adapter")]
pub mod adapter;
mod context;
pub mod coordinator;
mod error;
mod foreign_errors;
mod handle;
pub mod manager;
pub mod pool;
#[cfg(feature = "postgres")]
pub mod postgres;
mod replicas;
#[cfg(feature = "adapter")]
#[doc(hidden)]
pub mod rules;
#[cfg(not(feature = "adapter"))]
mod rules;
mod runtime;
mod sql;
#[cfg(feature = "testing")]
pub mod testing;
#[cfg(feature = "tower")]
pub mod tower;

pub use context::{
    Context, OpenTransaction, Propagation, Scope, Transaction, after_commit, scope, spawn, transaction,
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

/// Compiles the Rust in the manual. `docs/testing.md` is the `testing` module's own page.
#[cfg(all(doctest, feature = "postgres"))]
mod manual {
    #[cfg(feature = "tower")]
    #[doc = include_str!("../docs/guide.md")]
    mod guide {}
    #[doc = include_str!("../docs/life-cycle.md")]
    mod life_cycle {}
    #[doc = include_str!("../docs/moving-over.md")]
    mod moving_over {}
    #[doc = include_str!("../docs/postgres.md")]
    mod postgres {}
    #[doc = include_str!("../docs/replicas.md")]
    mod replicas {}
    #[cfg(feature = "serde")]
    #[doc = include_str!("../docs/settings.md")]
    mod settings {}
    #[doc = include_str!("../docs/settling.md")]
    mod settling {}
    #[doc = include_str!("../docs/sharing.md")]
    mod sharing {}
    #[doc = include_str!("../docs/tenants.md")]
    mod tenants {}
    #[doc = include_str!("../docs/transactions.md")]
    mod transactions {}
    #[doc = include_str!("../docs/two-phase-commit.md")]
    mod two_phase_commit {}
    #[cfg(feature = "tower")]
    #[doc = include_str!("../docs/web.md")]
    mod web {}
}
