//! Decides the outcome of a commit, a prepare or the end of a savepoint.
//!
//! `Ok` and `RolledBack` each need evidence, and whatever has neither is `InDoubt`. A command is known to have
//! run only when its own reply says so. An error alone shows less than it seems to: PostgreSQL can commit, send
//! the reply, and then act on a cancel while it logs the command. And an error shows a rollback only if `codes` lists it as
//! one that does, since clusters and proxies have errors of their own for a commit that may have happened.

use super::codes::{Meaning, came_while_idle};
use crate::manager::Outcome;
use crate::{Error, ErrorKind};

/// The command that is judged.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Ending {
    /// A `COMMIT` or a `PREPARE TRANSACTION`.
    Transaction,
    /// A `RELEASE` or a `ROLLBACK TO`.
    Savepoint,
}

/// What the manager saw of that command.
#[derive(Clone, Debug)]
pub enum Evidence {
    /// Its own reply says that it has run. An error may have followed the reply.
    Confirmed(Option<Error>),
    /// It has not run, for this reason: it was never sent, or the server skipped it or rolled back in its place.
    NotRun(Error),
    /// It was sent, and this error came before any reply to it.
    Unconfirmed(Error),
    /// It was sent and this error came, but the driver or the protocol does not show whether it had finished.
    Hidden(Error),
    /// A manager has failed it, and says by the error's kind whether it has rolled back.
    Reported(Error),
    /// It will never be sent, because this error has left another branch not known to be prepared.
    Vetoed(Error),
}

/// The result that the application is given: `Ok`, `RolledBack` or `InDoubt`.
pub fn judge(ending: Ending, evidence: Evidence) -> Result<(), Error> {
    let (error, is_known_undone) = match evidence {
        Evidence::Confirmed(None) => return Ok(()),
        Evidence::Confirmed(Some(error)) if Meaning::of(&error) == Some(Meaning::Unreplicated) => {
            return Err(error);
        }
        // Nothing undoes a commit. But after a savepoint, an error aborts the transaction around it.
        Evidence::Confirmed(Some(_)) if ending == Ending::Transaction => return Ok(()),
        Evidence::Vetoed(error) => {
            return Err(error.causing(ErrorKind::RolledBack, "rolled back: a branch could not be prepared"));
        }
        Evidence::Confirmed(Some(error)) | Evidence::NotRun(error) => (error, true),
        Evidence::Unconfirmed(error) if Meaning::of(&error) == Some(Meaning::Interrupted) => (error, true),
        Evidence::Unconfirmed(error) | Evidence::Hidden(error) => {
            let is_undone =
                Meaning::of(&error).is_some_and(Meaning::rules_out_a_commit) || came_while_idle(&error);
            (error, is_undone)
        }
        Evidence::Reported(error) => (error, false),
    };
    Err(match error.kind() {
        ErrorKind::RolledBack | ErrorKind::InDoubt => error,
        // A transaction whose savepoint has failed to end is never committed, so that leaves no doubt.
        _ if is_known_undone || ending == Ending::Savepoint => error.rolled_back(),
        _ => error.causing(ErrorKind::InDoubt, "the commit may or may not have happened"),
    })
}

/// The result of a commit that has failed somewhere outside the managers that gather evidence.
pub(crate) fn reported<T>(result: Result<T, Error>) -> Result<T, Error> {
    result.map_err(|error| failure(Ending::Transaction, Evidence::Reported(error)))
}

/// Like [`judge`], for evidence that cannot result in `Ok`.
pub fn failure(ending: Ending, evidence: Evidence) -> Error {
    judge(ending, evidence).expect_err("only a confirmed command succeeds")
}

/// What the other branches must do after their decider's commit had this result. `None` if it is in doubt.
pub(crate) fn decision(result: &Result<(), Error>) -> Option<Outcome> {
    match result {
        Ok(()) => Some(Outcome::Commit),
        Err(error) => (error.kind() == ErrorKind::RolledBack).then_some(Outcome::Rollback),
    }
}

/// The `InDoubt` error for a transaction that was ended by `what`, and not by the pool.
pub fn escaped(what: &str) -> Error {
    Error::plain(ErrorKind::InDoubt, format!("some of the transaction's work may have committed: {what}"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::codes::{Code, unreplicated};

    fn postgres(sqlstate: &str, is_fatal: bool) -> Error {
        Code::Postgres { sqlstate, is_fatal, routine: None, message: "" }.meaning().error(
            String::new(),
            Some(sqlstate),
            "".into(),
        )
    }

    #[test]
    fn a_commit_is_called_committed_or_rolled_back_only_on_evidence() {
        const DOUBT: Option<ErrorKind> = Some(ErrorKind::InDoubt);
        const UNDONE: Option<ErrorKind> = Some(ErrorKind::RolledBack);
        let mysql = |number| Code::MySql(number, "").meaning().error(String::new(), None, "".into());
        let kinds: [fn(Error) -> Evidence; 5] = [
            |error| Evidence::Confirmed(Some(error)),
            Evidence::NotRun,
            Evidence::Unconfirmed,
            Evidence::Hidden,
            Evidence::Reported,
        ];
        for (error, expected) in [
            (postgres("23503", false), [None, UNDONE, UNDONE, UNDONE, DOUBT]),
            (postgres("40001", false), [None, UNDONE, UNDONE, UNDONE, DOUBT]),
            (postgres("57014", false), [None, UNDONE, UNDONE, DOUBT, DOUBT]),
            (postgres("08P01", false), [None, UNDONE, DOUBT, DOUBT, DOUBT]),
            (postgres("40003", false), [None, UNDONE, DOUBT, DOUBT, DOUBT]),
            (postgres("25P03", true), [None, UNDONE, UNDONE, UNDONE, DOUBT]),
            (unreplicated(), [DOUBT; 5]),
            (mysql(1999), [None, UNDONE, DOUBT, DOUBT, DOUBT]),
            (postgres("57P01", true), [None, UNDONE, DOUBT, DOUBT, DOUBT]),
            (mysql(1213), [None, UNDONE, UNDONE, UNDONE, DOUBT]),
            (mysql(1317), [None, UNDONE, UNDONE, DOUBT, DOUBT]),
            (mysql(1180), [None, UNDONE, DOUBT, DOUBT, DOUBT]),
            (Error::plain(ErrorKind::ConnectionLost, "cut"), [None, UNDONE, DOUBT, DOUBT, DOUBT]),
            (Error::plain(ErrorKind::Timeout, "silent"), [None, UNDONE, DOUBT, DOUBT, DOUBT]),
            (Error::plain(ErrorKind::RolledBack, "known"), [None, UNDONE, UNDONE, UNDONE, UNDONE]),
            (escaped("by a lent client"), [None, DOUBT, DOUBT, DOUBT, DOUBT]),
        ] {
            let found = kinds.map(|evidence| judge(Ending::Transaction, evidence(error.clone())));
            assert_eq!(found.clone().map(|result| result.err().map(|it| it.kind())), expected, "{error:?}");
            assert!(found.iter().flat_map(|result| result.as_ref().err()).all(|it| {
                it.sqlstate() == error.sqlstate() && !(it.kind() == ErrorKind::InDoubt && it.is_retryable())
            }));
        }
    }

    #[test]
    fn a_savepoint_has_ended_only_if_nothing_went_wrong_even_after_its_reply() {
        judge(Ending::Savepoint, Evidence::Confirmed(None)).unwrap();
        let (cancel, lost) = (postgres("57014", false), postgres("57P01", true));
        for evidence in
            [Evidence::Confirmed(Some(cancel.clone())), Evidence::Hidden(cancel), Evidence::Unconfirmed(lost)]
        {
            assert_eq!(failure(Ending::Savepoint, evidence).kind(), ErrorKind::RolledBack);
        }
    }

    #[test]
    fn a_branch_in_doubt_leaves_none_about_a_commit_that_it_has_prevented() {
        let vote = failure(Ending::Transaction, Evidence::Unconfirmed(postgres("57P01", true)));
        assert_eq!((decision(&Ok(())), decision(&Err(vote.clone()))), (Some(Outcome::Commit), None));
        assert_eq!(reported::<()>(Err(vote.clone())).unwrap_err().to_string(), vote.to_string());
        assert_eq!(reported::<()>(Err(postgres("23503", false))).unwrap_err().kind(), ErrorKind::InDoubt);
        assert_eq!(decision(&judge(Ending::Transaction, Evidence::Vetoed(vote))), Some(Outcome::Rollback));
    }
}
