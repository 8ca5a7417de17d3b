//! Contexts. Each part uses only those before it: the `connections` that a context keeps, the `level`s
//! of a transaction, what is `current` in a future, and the `boundary` at which one begins and ends.

mod boundary;
mod connections;
pub(crate) mod current;
pub(crate) mod level;

pub(crate) use boundary::open_level::OpenLevel;
pub use boundary::open_transaction::OpenTransaction;
pub use boundary::scope::{Scope, scope};
pub use boundary::transaction::{Propagation, Transaction, transaction};
pub(crate) use connections::{Connections, Key};
pub(crate) use current::frame::Frame;
pub use current::{Context, after_commit, spawn};
pub(crate) use level::Level;
pub(crate) use level::turn::Turn;
