//! When a commit writes a receipt, and when a commit in doubt can be settled by looking for it.

use std::time::Duration;

use super::codes::{Writable, is_in_read_only_transaction, is_transaction_timeout};
use super::decisions::{Table, at_home};
use super::postgres::Command;
use super::transaction_effects::TransactionEffects;
use crate::manager::sql_log::{Receipt, ReceiptState};
use crate::manager::{Decision, Outcome};
use crate::sql::Dialect;
use crate::{Error, ErrorKind};

/// How long after a commit its outcome can be asked for.
pub(crate) const ANSWERED_FOR: Duration = Duration::from_secs(24 * 3600);
/// How long a receipt or a fence that nobody deletes is kept. The margin is for clocks that differ.
pub(crate) const KEPT_FOR: Duration = Duration::from_secs(2 * ANSWERED_FOR.as_secs());

/// PostgreSQL's insert of a receipt, under a condition. The lock shows which session has written it.
macro_rules! insert {
    ($condition:literal) => {
        concat!(
            "INSERT INTO scopepool.decisions (coordinator, transaction, version, participants) SELECT $1, $2, \
             CASE WHEN pg_catalog.pg_try_advisory_xact_lock(pg_catalog.hashtextextended($2, 0)) IS NOT NULL THEN 2 END, '{}'",
            $condition
        )
    };
}

const ALWAYS: &str = insert!("");
/// Even a plain query can write, through a view.
const IF_WRITTEN: &str = insert!(" WHERE pg_catalog.pg_current_xact_id_if_assigned() IS NOT NULL");

/// Gives whether PostgreSQL's open transaction is read-only, and if so, whether it has written before it became so.
const ACCESS: &str = "SELECT CASE WHEN pg_catalog.current_setting('transaction_read_only') = 'off' THEN 'may write' \
    WHEN pg_catalog.pg_current_xact_id_if_assigned() IS NULL THEN 'has read' \
    WHEN EXISTS (SELECT FROM pg_catalog.pg_locks l JOIN pg_catalog.pg_class c ON c.oid = l.relation \
        WHERE l.pid = pg_catalog.pg_backend_pid() AND l.mode <> 'AccessShareLock' AND c.relpersistence <> 't') \
    THEN 'has written' ELSE 'has read' END";

/// What a manager knows of a transaction that is about to commit.
#[derive(Clone, Copy, Debug)]
pub struct Committing {
    pub(super) dialect: Dialect,
    pub(super) transaction_effects: TransactionEffects,
    /// It was begun read-only, or on a session that a view has made so.
    pub(super) is_read_only: bool,
    /// Whether the session could write if neither the transaction nor the view had asked for read-only work.
    pub(super) writable: Writable,
    /// The session has state from earlier work, which can be a role.
    pub(super) has_state: bool,
}

impl Committing {
    /// A query whose answer [`commands`](Self::commands) needs, if SQL or the server may have changed the access mode.
    pub fn question(&self) -> Option<&'static str> {
        (self.dialect == Dialect::Postgres && self.writable != Writable::Expected).then_some(ACCESS)
    }

    /// The commands that go in front of the commit. After an error, the transaction must be rolled back.
    pub fn commands(&self, receipt: &Receipt, answer: Option<&str>) -> Result<Vec<Command>, Error> {
        let TransactionEffects { writes, runs_user_code, has_unknowns, is_unpreparable } =
            self.transaction_effects;
        // A transaction that cannot be prepared may have sent a notification, which takes no transaction id and needs
        // no write access.
        let may_notify = runs_user_code || is_unpreparable;
        let is_read_only = match answer {
            Some("has written") => {
                return Err(Error::misuse(
                    "the transaction was made read-only after it had written, so `settle_commits` cannot write its receipt",
                ));
            }
            Some(answer) => answer != "may write",
            None => self.is_read_only,
        };
        let state = match (self.dialect, is_read_only) {
            (Dialect::Postgres, true) if may_notify => ReceiptState::Impossible,
            (Dialect::Postgres, true) => ReceiptState::InCase,
            (_, true) => ReceiptState::Needless,
            _ if writes || may_notify => ReceiptState::Sent,
            (Dialect::Sqlite, _) if has_unknowns => ReceiptState::Sent,
            (Dialect::Sqlite, _) => ReceiptState::Needless,
            _ => ReceiptState::InCase,
        };
        receipt.set_state(state);
        if is_read_only || self.dialect != Dialect::Postgres && state != ReceiptState::Sent {
            return Ok(Vec::new());
        }
        if self.dialect != Dialect::Postgres {
            let key = Decision {
                coordinator: &receipt.coordinator,
                transaction: &receipt.transaction,
                home: &receipt.home,
            };
            return Ok(vec![Command::plain(Table(self.dialect).receipt(key))]);
        }
        let sql = if state == ReceiptState::Sent { ALWAYS } else { IF_WRITTEN };
        let insert = Command {
            sql: sql.into(),
            parameters: vec![receipt.coordinator.to_string(), receipt.transaction.clone()],
        };
        if !(has_unknowns || self.has_state || receipt.is_other_user) {
            return Ok(vec![insert]);
        }
        let [there, back] = at_home(&receipt.home);
        Ok(vec![there, insert, back])
    }
}

/// Whether MySQL has refused the receipt because the transaction has been read-only from its start. If so, the
/// transaction is still open, and commits without a receipt.
pub fn is_waived(receipt: &Receipt, dialect: Dialect, error: &Error) -> bool {
    let is_read_only = dialect == Dialect::MySql && is_in_read_only_transaction(error);
    if is_read_only {
        receipt.set_state(ReceiptState::Needless);
    }
    is_read_only
}

/// What is to be done about a commit that is in doubt.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Remedy {
    /// The doubt is about work of which the receipt says nothing.
    None,
    /// It has written nothing, so it can be called rolled back.
    ReportRollback,
    Ask,
    /// Its SQL has only read, so a missing receipt shows a rollback only if no view or policy can have had a side
    /// effect.
    AskAboutReads,
}

/// Decides how to settle a commit in doubt. `has_escaped` says that the manager knows of work that may have committed
/// apart from the transaction.
pub(crate) fn remedy(receipt: &Receipt, doubt: &Error, has_escaped: bool) -> Remedy {
    match receipt.state() {
        _ if has_escaped => Remedy::None,
        ReceiptState::Needless => Remedy::ReportRollback,
        ReceiptState::Impossible => Remedy::None,
        ReceiptState::InCase => Remedy::AskAboutReads,
        ReceiptState::Sent => Remedy::Ask,
        // The manager was stopped before it reached the receipt, and its connection's task could still send it.
        ReceiptState::Unsent if doubt.is_caused_by_a_timeout() => Remedy::Ask,
        ReceiptState::Unsent => Remedy::None,
    }
}

/// The result of a commit that was in doubt, and is now known to have had this outcome.
pub(crate) fn settled(doubt: &Error, outcome: Outcome) -> Result<(), Error> {
    if outcome == Outcome::Commit {
        return Ok(());
    }
    let cause = std::error::Error::source(doubt).and_then(|cause| cause.downcast_ref()).unwrap_or(doubt);
    let error = cause.causing(ErrorKind::RolledBack, "rolled back, as the commit got no answer");
    Err(if is_transaction_timeout(cause) { error } else { error.retryable() })
}
