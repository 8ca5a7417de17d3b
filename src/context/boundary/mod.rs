//! Where contexts begin and end.

pub(super) mod after_commit;
pub(super) mod open_level;
pub(super) mod open_transaction;
pub(super) mod propagation;
pub(super) mod scope;
pub(super) mod transaction;
