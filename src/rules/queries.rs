//! Decides the outcome of an application's query that has failed, but may have committed.
//!
//! A query commits by saying `COMMIT`, or by running outside a transaction.

use super::codes::Meaning;
use super::outcome::{Ending, Evidence, judge};
use crate::sql::script::Leaves;
use crate::sql::{Access, Control, Effects, SessionState};
use crate::{Error, ErrorKind};

/// When the server commits a query that runs outside a transaction.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Autocommit {
    /// A transaction was open when the query started.
    No,
    /// Before it reports the last statement as finished, as for PostgreSQL's simple queries.
    BeforeReply,
    /// After it reports the statement as finished, as at the Sync of PostgreSQL's extended protocol. Only the absence
    /// of an error confirms the commit.
    AfterReply,
    /// Either of those, depending on the server's version.
    EitherWay,
}

impl Autocommit {
    /// When a query commits. `is_prepared` is false for a simple query, and `was_behind` says that other commands went
    /// in front of it with no Sync between.
    pub fn of(was_in_transaction: bool, is_prepared: bool, was_behind: bool) -> Self {
        match (was_in_transaction, is_prepared, was_behind) {
            (true, ..) => Self::No,
            (false, true, _) => Self::AfterReply,
            (false, false, true) => Self::EitherWay,
            (false, false, false) => Self::BeforeReply,
        }
    }
}

/// What the manager saw of a query's reply before its error.
#[derive(Clone, Copy, Debug)]
pub struct Seen {
    pub autocommit: Autocommit,
    /// How many of its statements were reported as finished. `None` where an error can take the place of
    /// that report even though the statement has finished, as on MySQL.
    pub finished: Option<usize>,
}

/// The result of a query whose reply ended in `error`: `Ok` if it has committed all the same, `InDoubt` if it may have,
/// and otherwise `error` itself.
pub fn judge_query(effects: &Effects, progress: Seen, error: Error) -> Result<(), Error> {
    let script = effects.script;
    let is_inside = progress.autocommit == Autocommit::No;
    let says_commit = script.commits() || is_inside && effects.control == Control::Implicit;
    let ends_outside = script.leaves() == Leaves::Closed || script.leaves() == Leaves::AsItWas && !is_inside;
    let meaning = Meaning::of(&error);
    let is_unanswered = matches!(meaning, Some(Meaning::Lost(_))) || error.kind() == ErrorKind::Timeout;
    // Neither the server nor the connection raised the error, or the query has nothing to commit.
    if meaning.is_none() && !is_unanswered
        || !says_commit && (!ends_outside || effects.access == Access::Reads)
    {
        return Err(error);
    }
    let is_done = progress.finished.and_then(|finished| script.is_done_after(finished));
    let evidence = match (is_done, progress.autocommit) {
        (Some(true), _) if script.ends_with_commit() => Evidence::Confirmed(Some(error.clone())),
        (Some(true), Autocommit::No | Autocommit::BeforeReply) if ends_outside => {
            Evidence::Confirmed(Some(error.clone()))
        }
        // For a statement outside a transaction, these kinds of error already say that it may have run.
        _ if is_unanswered && !says_commit => return Err(error),
        // The statement itself has failed, before any commit.
        (None | Some(false), _) if meaning == Some(Meaning::Unlisted) && !says_commit => return Err(error),
        (Some(true), Autocommit::EitherWay) => Evidence::Hidden(error.clone()),
        (None, _) if says_commit || progress.finished.is_some() => Evidence::Hidden(error.clone()),
        _ => Evidence::Unconfirmed(error.clone()),
    };
    match judge(Ending::Transaction, evidence) {
        Err(judged) if judged.kind() == ErrorKind::RolledBack => Err(error),
        result => result,
    }
}

/// The error of a query that has succeeded, but whose rows cannot be read because of `error`. An ordinary error would
/// suggest that a write has not happened.
#[cfg(feature = "postgres")]
pub(crate) fn judge_unread(effects: &Effects, has_committed: bool, error: Error) -> Error {
    if has_committed && effects.access != Access::Reads {
        error.causing(
            ErrorKind::InDoubt,
            "the statement has run and committed, but its rows could not be read",
        )
    } else {
        error
    }
}

/// Whether a transaction is open after a query that has succeeded. `None` if the SQL alone does not say.
pub fn leaves_a_transaction(effects: &Effects) -> Option<bool> {
    match effects.script.leaves() {
        _ if effects.script.is_ambiguous() => None,
        Leaves::AsItWas => None,
        leaves => Some(leaves == Leaves::Open),
    }
}

/// Whether a query that ran outside a transaction on a replica, and failed with `error`, is to be retried on the
/// primary. That is so if the replica has cancelled it over a conflict with recovery, or is gone.
pub(crate) fn may_run_on_the_primary(effects: &Effects, error: &Error) -> bool {
    let is_replicas_doing = matches!(Meaning::of(error), Some(Meaning::Conflict | Meaning::Lost(_)));
    is_replicas_doing && effects.control == Control::None && effects.session_state == SessionState::None
}

/// Whether the query takes SQLite's write lock, and releases it again if no transaction is open.
pub fn writes_alone(effects: &Effects) -> bool {
    // A PRAGMA counts as a write, but has none of the common verbs.
    effects.access == Access::Writes
        && effects.verb.is_some()
        && effects.control == Control::None
        && effects.session_state == SessionState::None
}

/// Whether the transaction that is open after a query may have changed data. `had_changed` says whether the transaction
/// before the query had.
pub fn leaves_changes(effects: &Effects, had_changed: bool, has_succeeded: bool) -> bool {
    match effects.script.ends() {
        // After an error, any of its statements may have been the last to run.
        true if !has_succeeded => true,
        true => effects.changes_data,
        false => had_changed || effects.changes_data,
    }
}

/// Whether the query creates a temporary table whose writes can be rolled back.
pub fn makes_temporary(effects: &Effects) -> bool {
    effects.makes_temporary
}

#[cfg(test)]
mod tests {
    use super::Autocommit::{AfterReply, BeforeReply, EitherWay, No};
    use super::*;
    use crate::rules::codes::Code;
    use crate::sql::Dialect;

    const STORED: Option<ErrorKind> = None;
    const DOUBT: Option<ErrorKind> = Some(ErrorKind::InDoubt);
    const REFUSED: Option<ErrorKind> = Some(ErrorKind::Database);
    const LOST: Option<ErrorKind> = Some(ErrorKind::ConnectionLost);

    fn kind(text: &str, dialect: Dialect, progress: Seen, code: Code<'_>) -> Option<ErrorKind> {
        let error = code.meaning().error(String::new(), None, "".into());
        judge_query(&Effects::of(text, dialect), progress, error).err().map(|error| error.kind())
    }

    #[test]
    fn on_postgres_a_text_is_judged_by_the_replies_that_came_before_its_error() {
        let (insert, whole) = ("INSERT INTO t VALUES (1)", "BEGIN; INSERT INTO t VALUES (1); COMMIT");
        for (text, autocommit, finished, sqlstate, expected) in [
            (whole, BeforeReply, 3, "57014", STORED),
            (whole, BeforeReply, 3, "57P01", STORED),
            (whole, BeforeReply, 2, "57014", REFUSED),
            (whole, BeforeReply, 2, "23503", REFUSED),
            (whole, BeforeReply, 2, "08P01", DOUBT),
            (whole, BeforeReply, 0, "57P01", DOUBT),
            ("COMMIT", No, 1, "57014", STORED),
            ("COMMIT", No, 0, "57014", REFUSED),
            ("COMMIT; BEGIN", No, 2, "57014", REFUSED),
            (insert, BeforeReply, 1, "57014", STORED),
            (insert, BeforeReply, 0, "57014", REFUSED),
            (insert, BeforeReply, 0, "57P01", LOST),
            (insert, BeforeReply, 0, "08P01", DOUBT),
            (insert, AfterReply, 1, "57014", REFUSED),
            (insert, AfterReply, 1, "23503", REFUSED),
            (insert, EitherWay, 1, "57014", DOUBT),
            (insert, EitherWay, 1, "23503", REFUSED),
            (insert, No, 1, "57014", REFUSED),
            ("BEGIN; INSERT INTO t VALUES (1)", BeforeReply, 2, "57014", REFUSED),
            ("CREATE RULE r AS ON INSERT TO t DO (NOTIFY a; NOTIFY b)", BeforeReply, 1, "57014", STORED),
            (r"INSERT INTO t VALUES ('\'); SELECT 1; --')", BeforeReply, 1, "57014", DOUBT),
            ("SELECT 1", BeforeReply, 0, "08P01", REFUSED),
        ] {
            let code = Code::Postgres { sqlstate, is_fatal: sqlstate == "57P01", routine: None, message: "" };
            let progress = Seen { autocommit, finished: Some(finished) };
            assert_eq!(
                kind(text, Dialect::Postgres, progress, code),
                expected,
                "{text} {progress:?} {sqlstate}"
            );
        }
    }

    #[test]
    fn on_mysql_only_a_refusal_shows_that_a_commit_has_not_happened() {
        for (text, autocommit, number, expected) in [
            ("COMMIT", No, 1213, REFUSED),
            ("COMMIT", No, 1317, DOUBT),
            ("COMMIT", No, 1180, DOUBT),
            ("DROP TABLE t", No, 1927, DOUBT),
            ("DROP TABLE t", AfterReply, 1927, LOST),
            ("DELETE FROM t", AfterReply, 1317, REFUSED),
            ("DELETE FROM t", AfterReply, 1180, DOUBT),
        ] {
            let progress = Seen { autocommit, finished: None };
            assert_eq!(
                kind(text, Dialect::MySql, progress, Code::MySql(number, "")),
                expected,
                "{text} {number}"
            );
        }
    }
}
