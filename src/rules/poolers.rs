//! The rules for running behind a pooler, such as PgBouncer.
//!
//! A pooler does not say in which mode it runs, so one that is detected is taken to be in transaction mode. There each
//! transaction may get another backend, which other clients use in between.

use crate::sql::script::Leaves;
use crate::sql::{Control, Effects, SessionState};
use crate::{Error, ErrorKind};

/// A unique prefix for the names of one connection's prepared statements. If a pooler goes undetected, the server then
/// reports a missing statement, and never runs another client's.
pub fn unique_name() -> String {
    format!("{:016x}", crate::runtime::random())
}

/// The refusal of work that a pooler in transaction mode cannot carry. `why` has the remedy for that mode.
pub fn refusal(why: &str) -> Error {
    let message = format!(
        "behind a transaction pooler, {why}. If the pooler is in session mode, say so with `transaction_pooler(false)`"
    );
    Error::plain(ErrorKind::Misuse, message)
}

/// Refuses SQL that is sure to leave session state.
pub fn check_behind_pooler(effects: &Effects) -> Result<(), Error> {
    if effects.session_state < SessionState::Certain {
        return Ok(());
    }
    Err(refusal(
        "session state would reach other clients, so this statement is refused; use SET LOCAL, `Scope::setting` or a \
         transaction-level lock",
    ))
}

/// Whether a transaction can be put around a statement in order to keep it on one backend. A routine that then tries to
/// commit gets the server's refusal.
pub fn fits_a_transaction(effects: &Effects) -> bool {
    effects.control == Control::None && (!effects.runs_alone || matches!(effects.verb, Some("CALL" | "DO")))
}

/// Whether the SQL is a single `COMMIT` or `ROLLBACK`, after which a pooler takes its backend back.
pub fn is_a_plain_ending(effects: &Effects) -> bool {
    effects.ending.is_some()
        && effects.verb.is_some()
        && !effects.script.has_several()
        && effects.script.leaves() == Leaves::Closed
}
