//! What each database's error codes mean for a statement, its connection and the pool.

use std::error::Error as StdError;
use std::time::Duration;

pub use crate::error::Meaning;
use crate::manager::Failure;
use crate::{Error, ErrorKind};

/// A server's report of an error, with as much of it as the rules read.
#[derive(Clone, Copy, Debug)]
pub enum Code<'a> {
    /// From PostgreSQL, or from a pooler in front of it.
    Postgres {
        /// The five-character code.
        sqlstate: &'a str,
        /// Whether its severity is `FATAL` or `PANIC`.
        is_fatal: bool,
        /// The server's C function that raised the error. Unlike the message, its name is not translated.
        routine: Option<&'a str>,
        message: &'a str,
    },
    /// MySQL's or MariaDB's error number, and its message.
    MySql(u16, &'a str),
    /// SQLite's extended result code.
    Sqlite(u32),
}

mod mysql {
    /// MariaDB's serialization failure, under snapshot isolation.
    pub const RECORD_HAS_CHANGED: u16 = 1020;
    pub const TABLE_IS_READ_ONLY: u16 = 1036;
    pub const TOO_MANY_CONNECTIONS: u16 = 1040;
    /// A cluster's node gives this until it has joined.
    pub const NOT_READY: u16 = 1047;
    pub const SHUTTING_DOWN: u16 = 1053;
    pub const TOO_MANY_OF_THIS_USER: u16 = 1203;
    pub const LOCK_WAIT_TIMEOUT: u16 = 1205;
    pub const DEADLOCK: u16 = 1213;
    /// One of an account's limits, such as `MAX_USER_CONNECTIONS`.
    pub const ACCOUNT_LIMIT: u16 = 1226;
    /// Its message names the option, which may be `--read-only`.
    pub const PREVENTED_BY_OPTION: u16 = 1290;
    pub const INTERRUPTED: u16 = 1317;
    pub const READ_ONLY_MODE: u16 = 1836;
    pub const INNODB_READ_ONLY: u16 = 1874;
    pub const CONNECTION_KILLED: u16 = 1927;
    /// MariaDB's `max_statement_time`.
    pub const STATEMENT_TIMEOUT: u16 = 1969;
    pub const IDLE_FOR_TOO_LONG: u16 = 4031;
    /// Its message names the storage engine's error.
    pub const CANNOT_LOCK: u16 = 1015;
    /// Newer servers have the second number.
    pub const OFFLINE_MODE: [u16; 2] = [3032, 6400];

    /// The further errors after which nothing has committed, by the servers' error references.
    pub const REFUSALS: &[u16] = &[
        // A duplicate key, a foreign key, a missing or a bad value, a check, or a SIGNAL.
        1022, 1062, 1586, 1216, 1217, 1451, 1452, 1048, 1364, 1264, 1366, 1406, 3819, 4025, 1644,
        // A missing privilege, a wrong name or wrong syntax.
        1044, 1142, 1143, 1054, 1146, 1064,
        // A read-only transaction, a server option, a transaction too large for the binary log, or a rolled back XA branch.
        1792, 1290, 1197, 1402, 1613, 1614,
    ];

    /// Whether the error can come from the commit of a statement that runs alone. These are the errors of storage, of the
    /// network and of Group Replication, the unknown error, and the numbers that only clients and proxies use.
    pub fn can_follow_a_commit(number: u16) -> bool {
        matches!(number, 1021 | 1026 | 1030 | 1598 | 1180 | 1181 | 1158..=1161 | 3098..=3101 | 3796 | 1105 | 2000..3000 | 7000..)
    }
}

mod sqlite {
    pub const BUSY: u8 = 5;
    pub const LOCKED: u8 = 6;
    pub const INTERRUPT: u8 = 9;
    pub const IO_ERROR: u8 = 10;
    /// An error in the SQL, a read-only or a full database, a constraint, a wrong type, and a missing privilege.
    pub const REFUSALS: &[u8] = &[1, 8, 13, 19, 20, 3, 23];
}

/// PostgreSQL's classes and codes after which nothing has committed. Deferred triggers and constraints raise them before
/// the commit record is written. 40003 is not among them: it means that the outcome is unknown.
const POSTGRES_REFUSALS: &[&str] = &[
    "09", "0A", "21", "22", "23", "25", "27", "2F", "38", "39", "3F", "40000", "40002", "42", "44", "54",
    "55P03", "P0",
];

/// The routine that raises "cached plan must not change result type".
const REVALIDATION: &str = "RevalidateCachedQuery";
/// The routine that raises every cancel and timeout.
const INTERRUPTS: &str = "ProcessInterrupts";
/// How the names of the native manager's prepared statements start.
pub(crate) const STATEMENT_PREFIX: &str = "scopepool_s";

/// PostgreSQL's codes for a cancelled statement, and for a lock that could not be had.
pub(crate) const CANCELLED: &str = "57014";
pub(crate) const LOCK_NOT_AVAILABLE: &str = "55P03";
const NO_SUCH_STATEMENT: &str = "26000";

impl Code<'_> {
    /// What it shows about the command that it answers.
    pub fn meaning(self) -> Meaning {
        match self {
            Self::Postgres { sqlstate, is_fatal, routine, .. } => match sqlstate {
                // One session's idle, idle-in-transaction or transaction timeout, or its conflict with recovery.
                "57P05" | "25P03" | "25P04" | "40001" if is_fatal => Meaning::Lost(Failure::Session),
                _ if is_fatal => Meaning::Lost(Failure::Fatal),
                "25006" => Meaning::ReadOnly,
                "40001" | "40P01" => Meaning::Conflict,
                // A schema change has invalidated a cached statement.
                "0A000" if routine == Some(REVALIDATION) => Meaning::Conflict,
                // A cancel or a timeout, which the server also acts on while it logs a finished command.
                CANCELLED => Meaning::Interrupted,
                _ if routine == Some(INTERRUPTS) => Meaning::Interrupted,
                _ if POSTGRES_REFUSALS.iter().any(|start| sqlstate.starts_with(start)) => Meaning::Refused,
                // A proxy or a cluster has lost a server. PostgreSQL itself always names its routine.
                _ if sqlstate.starts_with("08") || sqlstate == "40003" || routine.is_none() => {
                    Meaning::Unclear
                }
                _ => Meaning::Unlisted,
            },
            Self::MySql(number, message) => match number {
                mysql::LOCK_WAIT_TIMEOUT => Meaning::Locked,
                mysql::READ_ONLY_MODE | mysql::INNODB_READ_ONLY | mysql::TABLE_IS_READ_ONLY => {
                    Meaning::ReadOnly
                }
                mysql::CANNOT_LOCK if message.contains("165") => Meaning::ReadOnly,
                mysql::PREVENTED_BY_OPTION if message.contains("read-only") => Meaning::ReadOnly,
                mysql::DEADLOCK | mysql::RECORD_HAS_CHANGED => Meaning::Conflict,
                mysql::INTERRUPTED | mysql::STATEMENT_TIMEOUT => Meaning::Interrupted,
                mysql::SHUTTING_DOWN => Meaning::Lost(Failure::Fatal),
                mysql::CONNECTION_KILLED | mysql::IDLE_FOR_TOO_LONG => Meaning::Lost(Failure::Session),
                _ if mysql::REFUSALS.contains(&number) => Meaning::Refused,
                _ if mysql::can_follow_a_commit(number) => Meaning::Unclear,
                _ => Meaning::Unlisted,
            },
            // The low byte of an extended code is its primary code.
            Self::Sqlite(code) => match code.to_le_bytes()[0] {
                sqlite::BUSY | sqlite::LOCKED => Meaning::Conflict,
                sqlite::INTERRUPT => Meaning::Interrupted,
                sqlite::IO_ERROR => Meaning::Unclear,
                primary if sqlite::REFUSALS.contains(&primary) => Meaning::Refused,
                _ => Meaning::Unlisted,
            },
        }
    }

    /// Classifies an error during connecting: `Connect` if waiting may cure it, and otherwise `Rejected`.
    pub fn at_connect(self) -> ErrorKind {
        let may_pass = match self {
            // PgBouncer gives every refusal this code, and does not translate its messages.
            Self::Postgres { sqlstate: "08P01", message, .. } => {
                !["auth", "login rejected", "not allowed", "no such", "no username", "unsupported", "SSL"]
                    .iter()
                    .any(|words| message.contains(words))
            }
            // The classes for the connection, a conflict, a lack of resources, an operator, the system and the server's
            // bugs.
            Self::Postgres { sqlstate, .. } => {
                ["08", "40", "53", "57", "58", "XX"].iter().any(|class| sqlstate.starts_with(class))
            }
            Self::MySql(
                mysql::TOO_MANY_CONNECTIONS
                | mysql::TOO_MANY_OF_THIS_USER
                | mysql::ACCOUNT_LIMIT
                | mysql::NOT_READY,
                _,
            ) => true,
            Self::MySql(number, _) if mysql::OFFLINE_MODE.contains(&number) => true,
            _ => matches!(self.meaning(), Meaning::Conflict | Meaning::Interrupted | Meaning::Lost(_)),
        };
        if may_pass { ErrorKind::Connect } else { ErrorKind::Rejected }
    }

    /// Whether PostgreSQL's `lock_timeout` has run out. `NOWAIT` has the same code, and is raised elsewhere.
    pub(crate) fn is_lock_timeout(self) -> bool {
        matches!(self, Self::Postgres { sqlstate: LOCK_NOT_AVAILABLE, routine: Some(INTERRUPTS), .. })
    }

    /// Whether one of the native manager's prepared statements no longer fits the schema, or is gone from the server.
    pub(crate) fn is_outdated(self) -> bool {
        match self {
            Self::Postgres { sqlstate: "0A000", routine, .. } => routine == Some(REVALIDATION),
            // For a statement that the application has prepared by name, this is the application's own error.
            Self::Postgres { sqlstate: NO_SUCH_STATEMENT, message, .. } => message.contains(STATEMENT_PREFIX),
            _ => false,
        }
    }

    /// Whether a cached statement may have caused this error where a freshly prepared one would not, and how. `was_bound`
    /// says that the server had accepted the statement and its parameters.
    pub(crate) fn staleness(
        self,
        was_bound: bool,
        verb: Option<&str>,
        has_user_types: bool,
    ) -> Option<Staleness> {
        let Self::Postgres { sqlstate, routine, message, .. } = self else { return None };
        // The server has met the OID of a type, or of an enum's label, that no longer exists. Internal errors are not
        // translated.
        let is_missing_type = sqlstate == "XX000" && message.starts_with("cache lookup failed for type")
            || sqlstate == "22P03" && matches!(routine, Some("enum_send" | "enum_out"));
        let may_have_old_types = match sqlstate {
            // Mismatched types; no such cast; no such function or operator, or too many; no such type.
            "42804" | "42846" | "42883" | "42725" | "42704" => true,
            // A value in the wrong binary form.
            "22P03" if has_user_types => true,
            _ => is_missing_type,
        };
        // A constant of a type that is gone is noticed only when its value is sent.
        let is_early = !was_bound || is_missing_type && verb != Some("CALL");
        if is_early && (self.is_outdated() || may_have_old_types) {
            Some(if sqlstate == NO_SUCH_STATEMENT { Staleness::Gone } else { Staleness::Outdated })
        } else {
            (!was_bound && sqlstate.starts_with("42")).then_some(Staleness::Refused)
        }
    }
}

/// Why a cached statement may have had an error that a freshly prepared one would not.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum Staleness {
    /// The server refused the statement without running it, and may accept it if it is prepared again.
    Refused,
    /// The schema has changed under it.
    Outdated,
    /// The server no longer has it.
    Gone,
}

impl Staleness {
    /// The error, marked as retryable if preparing again should cure it.
    pub fn mark(self, error: Error) -> Error {
        if self == Self::Refused || error.is_retryable() { error } else { error.retryable() }
    }
}

/// An expression for whether a MySQL server takes no writes. From MariaDB 12, `read_only` is a word and not a number.
pub const MYSQL_IS_READ_ONLY: &str =
    "(concat(@@read_only) NOT IN ('0', 'OFF') OR concat(@@innodb_read_only) NOT IN ('0', 'OFF'))";

/// Whether a session should be able to write.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Writable {
    /// The application has asked for read-only work, or may have.
    NotWanted,
    /// It could not write even when it was opened.
    NeverWas,
    Expected,
}

/// Which connections are affected, when the server or the network has closed one with `reason`.
pub fn loss(reason: &Error) -> Failure {
    match Meaning::of(reason) {
        Some(Meaning::Lost(failure)) => failure,
        _ => Failure::Fatal,
    }
}

/// Which connections an error affects, when its own connection has survived it.
pub fn reach(error: &Error, writable: Writable) -> Failure {
    match (Meaning::of(error), writable) {
        (Some(Meaning::Lost(_)), _) => Failure::Session,
        // The server is no longer the primary, and its name may lead to another by now.
        (Some(Meaning::ReadOnly), Writable::Expected) => Failure::Fatal,
        // The name may lead to another server by now too, but all the other connections may be fine.
        (Some(Meaning::ReadOnly), Writable::NeverWas) => Failure::Session,
        _ => Failure::Ordinary,
    }
}

/// Why a connection is closed after a loan on which it could not write.
pub fn no_longer_the_primary() -> Error {
    Error::other(
        "the connection is read-only after a loan, and the server's name may lead to a new primary by now",
    )
}

/// Whether to replace a connection after an unseen loan, if it could not write even when it was opened, `age` ago. A
/// pool that has never reached a writable server is assumed not to want one.
pub fn is_worth_reconnecting(pool_could_write: bool, age: Duration) -> bool {
    /// Until the host name moves, every new connection reaches the old primary. This pause keeps each loan from costing
    /// a reconnect.
    const PAUSE: Duration = Duration::from_secs(1);
    pool_could_write && age >= PAUSE
}

impl Meaning {
    /// The meaning of `error` or of its cause. `None` if neither the server nor the link raised it.
    pub fn of(error: &Error) -> Option<Self> {
        error.meaning().or((error.kind() == ErrorKind::ConnectionLost).then_some(Self::Lost(Failure::Fatal)))
    }

    /// Whether the server has refused the command itself.
    pub fn is_refusal(self) -> bool {
        self == Self::Unlisted || self.rules_out_a_commit()
    }

    /// Whether it is known that a commit which gets this reply has not happened.
    pub(super) fn rules_out_a_commit(self) -> bool {
        matches!(self, Self::Refused | Self::Conflict | Self::Locked | Self::ReadOnly)
    }

    /// An error of the pool's that has this meaning. `sqlstate` is the server's code, as users are to see it.
    pub fn error(
        self,
        message: String,
        sqlstate: Option<&str>,
        source: Box<dyn StdError + Send + Sync>,
    ) -> Error {
        let kind =
            if matches!(self, Self::Lost(_)) { ErrorKind::ConnectionLost } else { ErrorKind::Database };
        // A standby that ends a session over a conflict with recovery also allows a retry.
        let is_retryable = self == Self::Conflict || sqlstate == Some("40001");
        Error::from_parts(kind, message, sqlstate, is_retryable, Some(source)).reporting(self)
    }
}

/// Gives an error that [`Meaning::error`] has just made the constraint that the server has named.
pub fn with_constraint(error: Error, name: Option<Box<str>>) -> Error {
    error.about_constraint(name)
}

/// Reclassifies the server's `error` when the connection is lost before the server is ready for another command.
///
/// The error may then not be the command's at all, since a proxy that has lost its server generates its own.
pub fn then_lost(error: Error) -> Error {
    if error.kind() != ErrorKind::Database {
        return error;
    }
    error
        .causing(ErrorKind::ConnectionLost, "the connection was lost")
        .reporting(Meaning::Lost(Failure::Fatal))
}

/// The routine that warns when a commit has stopped waiting for a synchronous standby.
pub(crate) const STANDBY_WAIT: &str = "SyncRepWaitForLSN";

/// The result of a commit whose wait for a synchronous standby was cancelled, or may have been.
pub fn unreplicated() -> Error {
    let message = "the commit is stored on its server, but its wait for the synchronous standby did not finish, so a \
        failover could lose it";
    Error::plain(ErrorKind::InDoubt, message).reporting(Meaning::Unreplicated)
}

/// Whether PostgreSQL ended the session while it was idle in a transaction, and so before it read the command.
pub(super) fn came_while_idle(error: &Error) -> bool {
    error.sqlstate() == Some("25P03")
}

/// Whether PostgreSQL's `transaction_timeout` has ended the session. Another attempt would only run into it again.
pub(crate) fn is_transaction_timeout(error: &Error) -> bool {
    error.sqlstate() == Some("25P04")
}

/// Turns the end of a session by `transaction_timeout` into a `Timeout`. An `InDoubt` stays as it is.
pub(crate) fn name_timeout(error: Error) -> Error {
    if is_transaction_timeout(&error)
        && matches!(error.kind(), ErrorKind::ConnectionLost | ErrorKind::RolledBack)
    {
        return error.causing(ErrorKind::Timeout, "the server's transaction_timeout has run out");
    }
    error
}

/// Whether one of the pool's own commands, which limit their lock waits, was blocked by another transaction.
pub fn met_a_lock(error: &Error) -> bool {
    // PostgreSQL reports its `lock_timeout` as it does a cancel, and SQLite its own as a conflict.
    matches!(Meaning::of(error), Some(Meaning::Locked | Meaning::Interrupted | Meaning::Conflict))
}

/// Whether PostgreSQL refused a command only because an earlier error has aborted the transaction.
pub fn follows_an_abort(error: &Error) -> bool {
    error.sqlstate() == Some("25P02")
}

/// Whether PostgreSQL lacks the prepared statement that was to run.
pub fn lacks_the_statement(error: &Error) -> bool {
    error.sqlstate() == Some(NO_SUCH_STATEMENT)
}

/// Whether MySQL has refused a write because the transaction is read-only, and not the server.
pub(super) fn is_in_read_only_transaction(error: &Error) -> bool {
    error.sqlstate() == Some("25006")
}

/// Whether a login that PostgreSQL has refused with `error` may succeed if TLS is turned on, or off.
pub(crate) fn may_depend_on_tls(error: &Error) -> bool {
    error.kind() == ErrorKind::Rejected && matches!(error.sqlstate(), None | Some("28000" | "08P01"))
}

/// PgBouncer has no SQLSTATE for a wrong password, so its message is read, which it never translates.
pub(crate) fn is_wrong_password(error: &Error) -> bool {
    error.sqlstate() == Some("28P01") || error.to_string().contains("authentication failed")
}

/// The error of a `PREPARE TRANSACTION`, with its remedy if it has one.
pub(crate) fn explain_prepare(error: Error) -> Error {
    let remedy = match error.sqlstate() {
        Some("53200" | "55000") => "raise max_prepared_transactions",
        Some("0A000") => {
            "this connection's work cannot be prepared, as when a function or a trigger sends a notification or \
             exports a snapshot, which the pool cannot see; write on this connection before the others, so \
             that it is the decider and need not be prepared"
        }
        _ => return error,
    };
    error.causing(error.kind(), remedy)
}

/// Why PostgreSQL has refused to commit or roll back a prepared transaction.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum NotFinished {
    /// Another role has prepared it.
    NotOwner,
    /// It has been finished already.
    Gone,
    /// Another session is finishing it right now.
    Busy,
}

impl NotFinished {
    pub fn of(error: &Error) -> Option<Self> {
        match error.sqlstate()? {
            "42501" => Some(Self::NotOwner),
            "42704" => Some(Self::Gone),
            "55000" => Some(Self::Busy),
            _ => None,
        }
    }
}

/// Whether PostgreSQL's answer to a rollback to a savepoint shows that the savepoint was never opened.
pub fn savepoint_never_opened(error: &Error) -> bool {
    error.sqlstate() == Some("3B001") || follows_an_abort(error)
}

#[cfg(test)]
mod tests;
