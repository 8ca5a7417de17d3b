//! Read-only work inside a transaction that may write.
//!
//! It runs on that transaction's connection, so that it sees the transaction's writes. A *guard* keeps it from writing
//! meanwhile. On PostgreSQL that is a read-only savepoint, which is always the innermost one.

use crate::sql::{Access, Effects};
use crate::{Error, ErrorKind};

/// Whether a statement of read-only work needs the guard. A savepoint command must run without it, or ending either
/// savepoint would end the other too.
pub fn needs_a_guard(effects: &Effects) -> Result<bool, Error> {
    if effects.uses_savepoints && effects.script.has_several() {
        return Err(Error::misuse(
            "in read-only work inside a transaction, send each SAVEPOINT, RELEASE and ROLLBACK TO by itself",
        ));
    }
    Ok(!effects.uses_savepoints)
}

/// Whether the statement's purpose is to change data. Where the server has no guard, such a statement is refused before
/// it is sent.
pub fn is_a_write(effects: &Effects) -> bool {
    effects.access == Access::Writes && effects.changes_data && effects.verb != Some("CALL")
}

/// The error of a write in read-only work, with the SQLSTATE that a server gives for one.
pub fn refusal(what: &str) -> Error {
    let message = format!("{what}, and its transaction or its view is read-only");
    Error::plain(ErrorKind::Database, message).with_sqlstate("25006")
}
