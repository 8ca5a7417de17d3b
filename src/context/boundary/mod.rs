//! Where contexts begin and end.

pub(super) mod open_level;
pub(super) mod open_transaction;
pub(super) mod scope;
pub(super) mod transaction;
