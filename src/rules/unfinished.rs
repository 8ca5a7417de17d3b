//! Local transactions that nobody will end, and session state that nobody can use.
//!
//! A write inside such a transaction would return `Ok` and then be rolled back. So it is refused, unless the result of
//! its context can report the rollback.

use std::panic::Location;

use crate::sql::script::Leaves;
use crate::sql::{Control, Effects};
use crate::{Error, ErrorKind};

type CallSite = &'static Location<'static>;

/// How long a statement's caller keeps its connection.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub(crate) enum Retention {
    /// A handle or a context keeps it for further statements.
    #[default]
    Lasting,
    /// It goes back after this call on the pool.
    OneCall,
    /// It goes back after this statement, unless that begins a transaction.
    OneStatement,
    /// A scope that cannot report a rollback keeps it, and the handle that began its transaction at this call site is
    /// gone.
    InOrphanedTransaction(CallSite),
}

/// Refuses a statement whose effect would be lost.
#[inline]
pub(crate) fn check_retention(effects: &Effects, retention: Retention) -> Result<(), Error> {
    let leaves_open = effects.script.leaves() == Leaves::Open;
    let needs_a_transaction =
        leaves_open || effects.ending.is_some() || effects.control == Control::Savepoints;
    match retention {
        Retention::OneCall if needs_a_transaction => Err(Error::misuse(
            "this call on the pool has its connection for itself alone, so no other statement could be in its \
             transaction; use `transaction`, or run BEGIN and COMMIT in `Scope::run` or on a handle from `get`",
        )),
        Retention::OneCall | Retention::OneStatement if effects.ends_in_state && !leaves_open => {
            Err(Error::misuse(
                "this statement only sets session state, which would be reset as soon as it ends; run it in a `scope` \
             with the work that needs it, or use `Scope::setting` or `after_connect`",
            ))
        }
        Retention::InOrphanedTransaction(call_site) if effects.ending.is_none() => {
            Err(Error::misuse(format!(
                "the local transaction from {call_site} is still open and its handle is gone, so this statement would be \
             rolled back with it when the scope ends; end that transaction first, or use `Scope::run`, whose result \
             reports such a rollback"
            )))
        }
        _ => Ok(()),
    }
}

/// The result of work that has left a transaction with writes open. `call_site` is where that was begun.
pub(crate) fn never_committed(call_site: Option<CallSite>) -> Error {
    let from = call_site.map(|call_site| format!(" from {call_site}")).unwrap_or_default();
    let message = format!(
        "rolled back: the local transaction{from} was never committed, and the writes since its BEGIN are lost; \
         commit it on every path, or use `transaction`"
    );
    Error::plain(ErrorKind::RolledBack, message)
}

/// Like `never_committed`, for one statement with this kind of transaction control. A routine may have committed a part
/// of its work.
pub(crate) fn left_open_by(control: Control, error: Error) -> Error {
    if control != Control::Unknown {
        return error;
    }
    error.causing(
        ErrorKind::InDoubt,
        "a routine has left a transaction open, and may have committed before that",
    )
}
