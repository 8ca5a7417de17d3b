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
        /// The function of the server's that raised it. Unlike the message, its name is not translated.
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
    pub const TOO_MANY_CONNECTIONS: u16 = 1040;
    pub const SHUTTING_DOWN: u16 = 1053;
    pub const ERROR_DURING_COMMIT: u16 = 1180;
    pub const TOO_MANY_OF_THIS_USER: u16 = 1203;
    pub const LOCK_WAIT_TIMEOUT: u16 = 1205;
    pub const DEADLOCK: u16 = 1213;
    /// One of an account's limits, such as `MAX_USER_CONNECTIONS`.
    pub const ACCOUNT_LIMIT: u16 = 1226;
    /// Its message names the option, which may be `--read-only`.
    pub const PREVENTED_BY_OPTION: u16 = 1290;
    pub const INTERRUPTED: u16 = 1317;
    pub const READ_ONLY_MODE: u16 = 1836;
    pub const CONNECTION_KILLED: u16 = 1927;
    /// MariaDB's `max_statement_time`.
    pub const STATEMENT_TIMEOUT: u16 = 1969;
    pub const IDLE_FOR_TOO_LONG: u16 = 4031;
}

mod sqlite {
    pub const BUSY: u8 = 5;
    pub const LOCKED: u8 = 6;
    pub const INTERRUPT: u8 = 9;
    pub const IO_ERROR: u8 = 10;
}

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
                // A schema change has outdated a cached statement.
                "0A000" if routine == Some(REVALIDATION) => Meaning::Conflict,
                // A cancel or a timeout, which the server also acts on while it logs a finished command.
                CANCELLED => Meaning::Interrupted,
                _ if routine == Some(INTERRUPTS) => Meaning::Interrupted,
                // A proxy has lost its server.
                _ if sqlstate.starts_with("08") => Meaning::Unclear,
                _ => Meaning::Refused,
            },
            Self::MySql(number, message) => match number {
                mysql::LOCK_WAIT_TIMEOUT => Meaning::Locked,
                mysql::READ_ONLY_MODE => Meaning::ReadOnly,
                mysql::PREVENTED_BY_OPTION if message.contains("read-only") => Meaning::ReadOnly,
                mysql::DEADLOCK | mysql::RECORD_HAS_CHANGED => Meaning::Conflict,
                mysql::INTERRUPTED | mysql::STATEMENT_TIMEOUT => Meaning::Interrupted,
                mysql::ERROR_DURING_COMMIT => Meaning::Unclear,
                mysql::SHUTTING_DOWN => Meaning::Lost(Failure::Fatal),
                mysql::CONNECTION_KILLED | mysql::IDLE_FOR_TOO_LONG => Meaning::Lost(Failure::Session),
                _ => Meaning::Refused,
            },
            // The low byte of an extended code is its primary code.
            Self::Sqlite(code) => match code.to_le_bytes()[0] {
                sqlite::BUSY | sqlite::LOCKED => Meaning::Conflict,
                sqlite::INTERRUPT => Meaning::Interrupted,
                sqlite::IO_ERROR => Meaning::Unclear,
                _ => Meaning::Refused,
            },
        }
    }

    /// The kind of the error of a dial that the server has ended so: `Connect` if waiting may cure it, or `Rejected`.
    pub fn at_dial(self) -> ErrorKind {
        let may_pass = match self {
            // PgBouncer gives every refusal this code, and does not translate its messages.
            Self::Postgres { sqlstate: "08P01", message, .. } => {
                !["auth", "login rejected", "not allowed", "no such", "no username", "unsupported", "SSL"]
                    .iter()
                    .any(|words| message.contains(words))
            }
            // The classes for a link, a conflict, a lack of resources, an operator, the system and the server's bugs.
            Self::Postgres { sqlstate, .. } => {
                ["08", "40", "53", "57", "58", "XX"].iter().any(|class| sqlstate.starts_with(class))
            }
            Self::MySql(
                mysql::TOO_MANY_CONNECTIONS | mysql::TOO_MANY_OF_THIS_USER | mysql::ACCOUNT_LIMIT,
                _,
            ) => true,
            _ => matches!(self.meaning(), Meaning::Conflict | Meaning::Interrupted | Meaning::Lost(_)),
        };
        if may_pass { ErrorKind::Connect } else { ErrorKind::Rejected }
    }

    /// Whether PostgreSQL's `lock_timeout` has run out. `NOWAIT` has the same code, and is raised elsewhere.
    pub(crate) fn is_lock_timeout(self) -> bool {
        matches!(self, Self::Postgres { sqlstate: LOCK_NOT_AVAILABLE, routine: Some(INTERRUPTS), .. })
    }

    /// Whether a statement of the native manager's no longer fits the schema, or is gone from the server.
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
    pub(crate) fn suspicion(
        self,
        was_bound: bool,
        verb: Option<&str>,
        has_user_types: bool,
    ) -> Option<Suspicion> {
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
            Some(if sqlstate == NO_SUCH_STATEMENT { Suspicion::Gone } else { Suspicion::Outdated })
        } else {
            (!was_bound && sqlstate.starts_with("42")).then_some(Suspicion::Refused)
        }
    }
}

/// Why a cached statement may have met an error that a fresh one would not.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum Suspicion {
    /// The server refused the statement without running it, and may accept it if it is prepared again.
    Refused,
    /// The schema has changed under it.
    Outdated,
    /// The server no longer has it.
    Gone,
}

impl Suspicion {
    /// The error, marked as retryable if preparing again should cure it.
    pub fn mark(self, error: Error) -> Error {
        if self == Self::Refused || error.is_retryable() { error } else { error.retryable() }
    }
}

/// Whether a session should be able to write.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Writable {
    /// The application has asked for read-only work, or may have.
    NotWanted,
    /// It could not write even when it was dialled.
    NeverWas,
    Expected,
}

/// How far the loss of a connection reaches, if the server or the link has ended it with `reason`.
pub fn loss(reason: &Error) -> Failure {
    match Meaning::of(reason) {
        Some(Meaning::Lost(failure)) => failure,
        _ => Failure::Fatal,
    }
}

/// How far an error reaches, on a connection that has survived it.
pub fn reach(error: &Error, writable: Writable) -> Failure {
    match (Meaning::of(error), writable) {
        (Some(Meaning::Lost(_)), _) => Failure::Session,
        // The server is no longer the primary, and its name may lead to another by now.
        (Some(Meaning::ReadOnly), Writable::Expected) => Failure::Fatal,
        // The name may have moved on since this dial too, but all the other connections may be as they should.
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

/// Whether to replace a connection after a loan whose errors were hidden, if it could not write even when it was
/// dialled, `age` ago. A pool that has never reached a writable server is taken to want none.
pub fn is_worth_another_dial(pool_could_write: bool, age: Duration) -> bool {
    /// Until the name moves, every dial reaches the old primary. This keeps those from costing each loan one.
    const PAUSE: Duration = Duration::from_secs(1);
    pool_could_write && age >= PAUSE
}

impl Meaning {
    /// The meaning of `error` or of its cause. `None` if neither the server nor the link raised it.
    pub fn of(error: &Error) -> Option<Self> {
        error.meaning().or((error.kind() == ErrorKind::ConnectionLost).then_some(Self::Lost(Failure::Fatal)))
    }

    /// Whether the server has said no to the command itself.
    pub fn is_refusal(self) -> bool {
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
        // A standby that ends a session over a conflict with recovery also invites another attempt.
        let is_retryable = self == Self::Conflict || sqlstate == Some("40001");
        Error::from_parts(kind, message, sqlstate, is_retryable, Some(source)).reporting(self)
    }
}

/// What the server's `error` comes to if the link is lost before the server is ready for another command.
///
/// It may then be no answer to the command at all: a proxy that has lost its server makes an error up.
pub fn then_lost(error: Error) -> Error {
    if error.kind() != ErrorKind::Database {
        return error;
    }
    error
        .causing(ErrorKind::ConnectionLost, "the connection was lost")
        .reporting(Meaning::Lost(Failure::Fatal))
}

/// Whether a command of the pool's own, which limits its waits for locks, has run into another transaction.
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

/// Whether a sign-on that PostgreSQL has refused with `error` may succeed if TLS is turned on, or off.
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
