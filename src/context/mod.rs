//! Scopes and transactions. Each module uses only those before it: the `activity` that contexts belong to, the
//! `connections` that a context keeps, the `level`s of a transaction, what is `current` in a future, and the `boundary`
//! at which a context begins and ends.

pub(crate) mod activity;
mod boundary;
mod connections;
pub(crate) mod current;
pub(crate) mod level;
mod tenants;
mod usage;

pub use boundary::after_commit::after_commit;
pub(crate) use boundary::open_level::OpenLevel;
pub use boundary::open_transaction::OpenTransaction;
pub use boundary::propagation::Propagation;
pub use boundary::scope::{Scope, scope};
#[cfg(feature = "adapter")]
pub use boundary::transaction::read_write;
pub use boundary::transaction::{Transaction, transaction};
pub(crate) use connections::{Connections, Key};
#[cfg(feature = "adapter")]
pub use current::for_adapters::ContextExt;
pub(crate) use current::frame::{Frame, SandboxHost};
pub(crate) use current::share::{Keeper, Obtained};
pub use current::{Context, spawn};
pub(crate) use level::Level;
pub(crate) use level::turn::Turn;
pub use usage::Usage;
