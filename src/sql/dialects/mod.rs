//! What each database's statements do to a connection.

pub(super) mod mysql;
pub(super) mod postgres;
pub(super) mod sqlite;

const TEMPORARY: &[&str] = &["temp", "temporary"];
