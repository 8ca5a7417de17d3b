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
pub(crate) const REVALIDATION: &str = "RevalidateCachedQuery";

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
                "57014" => Meaning::Interrupted,
                _ if routine == Some("ProcessInterrupts") => Meaning::Interrupted,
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

/// Whether PostgreSQL's answer to a rollback to a savepoint shows that the savepoint was never opened.
pub fn savepoint_never_opened(error: &Error) -> bool {
    error.sqlstate() == Some("3B001") || follows_an_abort(error)
}
