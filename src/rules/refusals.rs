//! What is refused before it is sent, because of its context or of its database.

use crate::sql::{Control, Effects, SessionState};
use crate::{Error, ErrorKind};

/// Who else may be using a handle's connection: its context, nobody, or anyone.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Sharing {
    Shareable,
    Unshareable,
    Pipelined,
}

/// Refuses a query that would break a rule of transactions or of sharing.
pub(crate) fn check_context(
    effects: &Effects,
    in_managed_transaction: bool,
    sharing: Sharing,
) -> Result<(), Error> {
    let refusal = if in_managed_transaction && effects.control == Control::Implicit {
        "MySQL commits the open transaction before DDL, LOCK TABLES and the like, so they are refused \
         inside a managed transaction; run this outside it, or with Propagation::NotSupported"
    } else if in_managed_transaction && effects.controls_transaction() {
        "BEGIN, COMMIT, ROLLBACK and PREPARE TRANSACTION are refused inside a managed transaction, \
         which ends by its body's result; use Propagation::Nested or RequiresNew for an inner one"
    } else if in_managed_transaction && effects.sets_property && sharing == Sharing::Shareable {
        return Err(shared_property_change());
    } else if sharing == Sharing::Pipelined
        && (effects.controls_transaction() || effects.session_state != SessionState::None)
    {
        "a pipelined handle refuses a statement that may leave a transaction or session state behind; \
         run it in a `scope` or a `transaction`"
    } else {
        return Ok(());
    };
    Err(Error::misuse(refusal))
}

/// Refuses a raw client's query if a part of it would run outside the transaction, and so without its settings.
pub(crate) fn check_stays_inside(effects: &Effects) -> Result<(), Error> {
    if !effects.script.goes_on_after_end() {
        return Ok(());
    }
    Err(Error::misuse(
        "this query has statements after its COMMIT or ROLLBACK, which would lose the transaction's settings",
    ))
}

/// Refuses a query that names a file, on an in-memory SQLite database. SQLite would open that name in memory too.
pub fn check_in_memory(effects: &Effects) -> Result<(), Error> {
    if !effects.opens_file {
        return Ok(());
    }
    Err(Error::misuse(
        "on an in-memory database, ATTACH and VACUUM INTO would not reach the file; name it in the SQL by a URI with \
         its file system, such as 'file:backup.db?vfs=unix'",
    ))
}

/// Refuses settings on a database that has no transaction-local settings.
pub fn check_no_settings(settings: &[(String, String)]) -> Result<(), Error> {
    if settings.is_empty() {
        return Ok(());
    }
    Err(Error::misuse(
        "`Transaction::setting` and `Scope::setting` need PostgreSQL: MySQL and SQLite have no setting that ends \
         with a transaction",
    ))
}

/// Refuses to change the session's isolation level or access mode where that cannot be done.
pub fn check_configuring(is_behind_pooler: bool, is_in_transaction: bool) -> Result<(), Error> {
    if is_behind_pooler {
        Err(super::poolers::refusal("an isolation level or read-only mode needs a transaction"))
    } else if is_in_transaction {
        Err(Error::misuse("the properties of a connection cannot change while a local transaction is open"))
    } else {
        Ok(())
    }
}

pub(crate) fn shared_property_change() -> Error {
    Error::misuse(
        "a property of a shared connection cannot change inside a transaction; set it on the `Transaction`, or \
         use an unshareable handle",
    )
}

pub fn local_transaction_is_open() -> Error {
    Error::misuse("a local transaction is already open on this connection")
}

/// The reason why a transaction cannot commit once one of its statements' futures has been dropped.
pub fn statement_was_dropped() -> Error {
    Error::plain(
        ErrorKind::RolledBack,
        "rolled back: a statement was dropped before its reply, so it may or may not have run",
    )
}

/// The remedy to add to a server's error in a managed transaction, where the cause may be that the caller did not
/// expect to be in one.
pub(crate) fn remedy_in_transaction(error: &Error) -> Option<&'static str> {
    match error.sqlstate()? {
        "25P02" => Some(
            "an earlier statement of this context's transaction has failed. To go on after an error, run the work that may \
             fail under `Propagation::Nested`, or outside the transaction under `Propagation::NotSupported`",
        ),
        // SQLite has no code of its own for this.
        code if code == "25001" || code == "1" && error.to_string().contains("within a transaction") => Some(
            "the statement has joined its context's transaction. To keep it out, run it under `Propagation::NotSupported`",
        ),
        _ => None,
    }
}
