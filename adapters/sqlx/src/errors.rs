//! Converts between sqlx's errors and the pool's.

use std::borrow::Cow;
use std::error::Error as StdError;
use std::fmt;

use parking_lot::Mutex;
use scopepool::internal::rules::codes::{Code, Meaning, with_constraint};
use scopepool::manager::Failure;
use scopepool::{Error, ErrorKind};
use sqlx::error::DatabaseError;

use crate::Backend;

/// The pool's own error inside an error of sqlx's, to tell
/// [`RolledBack`](ErrorKind::RolledBack) from [`InDoubt`](ErrorKind::InDoubt), say.
/// A statement's error from the server is sqlx's alone, and has none.
///
/// ```no_run
/// # async fn example(error: sqlx::Error) -> Result<(), sqlx::Error> {
/// let kind = scopepool_sqlx::pool_error(&error).map(scopepool::Error::kind);
/// let may_have_committed = kind == Some(scopepool::ErrorKind::InDoubt);
/// # Ok(()) }
/// ```
pub fn pool_error(error: &sqlx::Error) -> Option<&Error> {
    match error {
        sqlx::Error::Database(report) => report.as_error().source()?.downcast_ref(),
        sqlx::Error::Io(error) => error.get_ref()?.downcast_ref(),
        sqlx::Error::Configuration(error) => error.downcast_ref(),
        _ => None,
    }
}

/// Converts a sqlx error to the pool's. `keep` turns the original into the new error's source.
pub(crate) fn convert<DB: Backend, S: StdError + Send + Sync + 'static>(
    error: sqlx::Error,
    keep: fn(sqlx::Error) -> S,
) -> Error {
    let meaning = match &error {
        sqlx::Error::Database(report) => DB::code(&**report).map_or(Meaning::Unclear, Code::meaning),
        sqlx::Error::Io(_) | sqlx::Error::Tls(_) => Meaning::Lost(Failure::Fatal),
        // After these errors, sqlx may no longer match replies with their requests.
        sqlx::Error::Protocol(_) | sqlx::Error::WorkerCrashed => Meaning::Lost(Failure::Session),
        _ => return Error::other(keep(error)),
    };
    let constraint = error.as_database_error().and_then(|report| report.constraint()).map(Box::from);
    with_constraint(
        meaning.error(describe(&error), sqlstate(&error).as_deref(), Box::new(keep(error))),
        constraint,
    )
}

fn sqlstate(error: &sqlx::Error) -> Option<String> {
    error.as_database_error()?.code().map(String::from)
}

/// Converts a failure to connect, and classifies it as temporary or permanent.
pub(crate) fn connect_error<DB: Backend>(error: sqlx::Error) -> Error {
    let kind = match &error {
        sqlx::Error::Configuration(_) => ErrorKind::Config,
        sqlx::Error::Database(report) => DB::code(&**report).map_or(ErrorKind::Rejected, Code::at_connect),
        sqlx::Error::Tls(_) => ErrorKind::Rejected,
        // That is how rustls reports a bad certificate.
        sqlx::Error::Io(error) if error.kind() == std::io::ErrorKind::InvalidData => ErrorKind::Rejected,
        _ => ErrorKind::Connect,
    };
    let code = sqlstate(&error);
    code.iter().fold(Error::new(kind, OwnCommandError(error)), |error, code| error.with_sqlstate(code))
}

pub(crate) fn misuse(message: &'static str) -> Error {
    Error::new(ErrorKind::Misuse, message)
}

fn describe(error: &sqlx::Error) -> String {
    error.as_database_error().map_or_else(|| error.to_string(), ToString::to_string)
}

/// The error of one of the pool's own commands, kept as the source of the pool's error.
#[derive(Debug)]
pub(crate) struct OwnCommandError(pub sqlx::Error);

impl fmt::Display for OwnCommandError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&describe(&self.0))
    }
}

impl StdError for OwnCommandError {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        Some(&self.0)
    }
}

/// The error of an application's statement. It cannot be cloned, so it travels inside the pool's error,
/// and the statement's caller takes it out.
#[derive(Debug)]
pub(crate) struct Original {
    message: String,
    error: Mutex<Option<sqlx::Error>>,
}

impl Original {
    pub fn new(error: sqlx::Error) -> Self {
        Self { message: describe(&error), error: Mutex::new(Some(error)) }
    }

    /// Recovers the sqlx error that the statement's caller is to see.
    pub fn take_from(error: Error) -> sqlx::Error {
        // An error of any other kind results from an earlier statement's error, and is not this statement's own.
        let is_own =
            matches!(error.kind(), ErrorKind::Database | ErrorKind::ConnectionLost | ErrorKind::Other);
        let mut causes = std::iter::successors(error.source(), |cause| (*cause).source());
        let original = causes.find_map(|cause| cause.downcast_ref::<Self>()).filter(|_| is_own);
        let taken = original.and_then(|it| it.error.lock().take());
        match taken {
            Some(sqlx::Error::Database(report)) if error.kind() == ErrorKind::Database => {
                Explained { report, message: error.to_string() }.into()
            }
            taken => taken.unwrap_or_else(|| error.into()),
        }
    }
}

impl fmt::Display for Original {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl StdError for Original {}

/// A server's error whose `Display` adds the pool's details, such as the statement. In all else it acts as sqlx's own
/// error, even in a downcast.
#[derive(Debug)]
struct Explained {
    message: String,
    report: Box<dyn DatabaseError>,
}

impl fmt::Display for Explained {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl StdError for Explained {}

impl DatabaseError for Explained {
    fn message(&self) -> &str {
        self.report.message()
    }

    fn code(&self) -> Option<Cow<'_, str>> {
        self.report.code()
    }

    fn constraint(&self) -> Option<&str> {
        self.report.constraint()
    }

    fn table(&self) -> Option<&str> {
        self.report.table()
    }

    fn kind(&self) -> sqlx::error::ErrorKind {
        self.report.kind()
    }

    fn as_error(&self) -> &(dyn StdError + Send + Sync + 'static) {
        self.report.as_error()
    }

    fn as_error_mut(&mut self) -> &mut (dyn StdError + Send + Sync + 'static) {
        self.report.as_error_mut()
    }

    fn into_error(self: Box<Self>) -> Box<dyn StdError + Send + Sync> {
        self.report.into_error()
    }
}
