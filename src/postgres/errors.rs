//! Converts the driver's and the server's errors to ours.

use std::error::Error as StdError;

use tokio_postgres::error::{DbError, Severity};

use crate::rules::codes::{Code, Staleness};
use crate::{Error, ErrorKind};

pub(super) fn chain<'a>(
    error: &'a (dyn StdError + 'static),
) -> impl Iterator<Item = &'a (dyn StdError + 'static)> {
    std::iter::successors(Some(error), |error| (*error).source())
}

/// An error and its causes in one line.
pub(super) fn describe(error: &(dyn StdError + 'static)) -> String {
    chain(error).map(ToString::to_string).collect::<Vec<_>>().join(": ")
}

/// Extracts what the rules need from a server's error.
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

/// The server's report behind an error, if there is one.
pub(super) fn code_in(error: &Error) -> Option<Code<'_>> {
    error.as_db_error().map(code_of)
}

impl From<tokio_postgres::Error> for Error {
    fn from(error: tokio_postgres::Error) -> Self {
        if let Some(report) = error.as_db_error() {
            let (code, sqlstate) = (code_of(report), report.code().clone());
            let (meaning, is_outdated) = (code.meaning(), code.is_outdated());
            let message = [report.message(), " (SQLSTATE ", sqlstate.code(), ")"].concat();
            let constraint = report.constraint().map(Box::from);
            let error =
                meaning.error(message, Some(sqlstate.code()), error.into()).about_constraint(constraint);
            return if is_outdated { Staleness::Outdated.mark(error) } else { error };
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
    /// let column = error.as_db_error().and_then(|report| report.column());
    /// # Ok(()) }
    /// ```
    pub fn as_db_error(&self) -> Option<&DbError> {
        chain(self).find_map(|cause| cause.downcast_ref())
    }
}
