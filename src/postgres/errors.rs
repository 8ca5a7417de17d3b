//! The driver's and the server's errors as ours.

use std::error::Error as StdError;
use std::time::Duration;

use tokio_postgres::error::{DbError, Severity};

use crate::rules::codes::{Code, REVALIDATION};
use crate::{Error, ErrorKind};

/// How the names of the pool's prepared statements start.
pub(super) const STATEMENT_PREFIX: &str = "scopepool_s";

pub(super) fn chain<'a>(
    error: &'a (dyn StdError + 'static),
) -> impl Iterator<Item = &'a (dyn StdError + 'static)> {
    std::iter::successors(Some(error), |error| (*error).source())
}

/// An error and its causes in one line.
pub(super) fn describe(error: &(dyn StdError + 'static)) -> String {
    chain(error).map(ToString::to_string).collect::<Vec<_>>().join(": ")
}

/// The error of a wait for the server that has lasted for the whole `statement_timeout`.
pub(super) fn timed_out(limit: Duration) -> Error {
    let message = format!(
        "no reply within {limit:?} (statement_timeout); the statement is being cancelled, but may have run"
    );
    Error::plain(ErrorKind::Timeout, message)
}

/// A report from the server, as the rules read it.
pub(super) fn code_of(report: &DbError) -> Code<'_> {
    let is_fatal = matches!(report.parsed_severity(), Some(Severity::Fatal | Severity::Panic))
        || report.severity() == "FATAL";
    Code::Postgres {
        sqlstate: report.code().code(),
        is_fatal,
        routine: report.routine(),
        message: report.message(),
    }
}

/// The error for a report from the server, which `source` holds.
fn from_server(report: &DbError, source: tokio_postgres::Error) -> Error {
    let sqlstate = report.code().code();
    let message = format!("{} (SQLSTATE {sqlstate})", report.message());
    let error = code_of(report).meaning().error(message, Some(sqlstate), source.into());
    if is_outdated(report) { Suspicion::Outdated.mark(error) } else { error }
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
    /// `was_bound` says that the server had accepted the statement and its parameters.
    pub fn of(error: &Error, was_bound: bool, verb: Option<&str>, has_user_types: bool) -> Option<Self> {
        let report = error.as_db_error()?;
        let code = report.code().code();
        // A constant of a type that is gone is noticed only when its value is sent.
        let is_early = !was_bound || is_missing_type(report) && verb != Some("CALL");
        if is_early && (is_outdated(report) || is_type_mismatch(report, has_user_types)) {
            Some(if code == "26000" { Self::Gone } else { Self::Outdated })
        } else {
            (!was_bound && code.starts_with("42")).then_some(Self::Refused)
        }
    }

    /// The error, marked as retryable if preparing again should cure it.
    pub fn mark(self, error: Error) -> Error {
        if self == Self::Refused || error.is_retryable() { error } else { error.retryable() }
    }
}

/// Whether a prepared statement no longer fits the schema, or is gone from the server.
fn is_outdated(error: &DbError) -> bool {
    match error.code().code() {
        "0A000" => error.routine() == Some(REVALIDATION),
        // The same code for a statement that the application prepared by name is the application's own error.
        "26000" => error.message().contains(STATEMENT_PREFIX),
        _ => false,
    }
}

/// Whether the server has met the OID of a type, or of an enum's label, that no longer exists.
fn is_missing_type(error: &DbError) -> bool {
    // Internal errors are not translated.
    error.code().code() == "XX000" && error.message().starts_with("cache lookup failed for type")
        || matches!(error.routine(), Some("enum_send" | "enum_out")) && error.code().code() == "22P03"
}

/// Whether the error could come from types that a statement was prepared with, and that have since changed.
fn is_type_mismatch(error: &DbError, has_user_types: bool) -> bool {
    match error.code().code() {
        // Mismatched types; no such cast; no such function or operator, or too many; no such type.
        "42804" | "42846" | "42883" | "42725" | "42704" => true,
        // A value in the wrong binary form.
        "22P03" => has_user_types || is_missing_type(error),
        _ => is_missing_type(error),
    }
}

impl From<tokio_postgres::Error> for Error {
    fn from(error: tokio_postgres::Error) -> Self {
        if let Some(report) = error.as_db_error().cloned() {
            return from_server(&report, error);
        }
        // The driver keeps its kinds private, and shows them only in its text. Nothing else reads that
        // text, and `tests/suite/driver_errors.rs` pins each of these.
        let kind = match error.to_string().as_str() {
            "connection closed" | "error communicating with the server" => ErrorKind::ConnectionLost,
            "query returned an unexpected number of rows" => ErrorKind::RowCount,
            text if text.starts_with("expected ") || text.starts_with("error encoding") => ErrorKind::Misuse,
            _ => ErrorKind::Other,
        };
        Self::from_parts(kind, describe(&error), None, false, Some(error.into()))
    }
}

impl Error {
    /// The server's whole report, with the constraint, table and detail, if one caused this error.
    ///
    /// ```no_run
    /// # async fn example(error: scopepool::Error) -> Result<(), scopepool::Error> {
    /// let constraint = error.as_db_error().and_then(|report| report.constraint());
    /// # Ok(()) }
    /// ```
    pub fn as_db_error(&self) -> Option<&DbError> {
        chain(self).find_map(|cause| cause.downcast_ref())
    }
}
