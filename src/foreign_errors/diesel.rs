//! Converts the pool's error to Diesel's.

use diesel::result::{DatabaseErrorInformation, DatabaseErrorKind, SqlState};
use tokio_postgres::error::{DbError, ErrorPosition};

use crate::{Error, ErrorKind};

/// A lost connection, and what the server refused, are `DatabaseError`s. The pool's own errors, a commit
/// in doubt among them, are boxed in `QueryBuilderError`, the variant that shows an error as it is.
impl From<Error> for diesel::result::Error {
    fn from(error: Error) -> Self {
        let report = match (error.kind(), error.as_db_error()) {
            (ErrorKind::ConnectionLost, _) => {
                return Self::DatabaseError(DatabaseErrorKind::ClosedConnection, Box::new(error.to_string()));
            }
            (ErrorKind::Database | ErrorKind::RolledBack, Some(report)) => report.clone(),
            _ => return Self::QueryBuilderError(error.into()),
        };
        let kind = match report.code().code() {
            "23001" => DatabaseErrorKind::RestrictViolation,
            "23502" => DatabaseErrorKind::NotNullViolation,
            "23503" => DatabaseErrorKind::ForeignKeyViolation,
            "23505" => DatabaseErrorKind::UniqueViolation,
            "23514" => DatabaseErrorKind::CheckViolation,
            "23P01" => DatabaseErrorKind::ExclusionViolation,
            "25006" => DatabaseErrorKind::ReadOnlyTransaction,
            "40001" => DatabaseErrorKind::SerializationFailure,
            _ => DatabaseErrorKind::Unknown,
        };
        // Diesel shows only this message. The message of a function's `RAISE` is left unchanged, as programs match it
        // or pass it on.
        let is_raised = error.kind() == ErrorKind::Database && report.code().code() == "P0001";
        let message = if is_raised { report.message().into() } else { error.to_string() };
        Self::DatabaseError(kind, Box::new(Report { message, report }))
    }
}

struct Report {
    message: String,
    report: DbError,
}

impl DatabaseErrorInformation for Report {
    fn message(&self) -> &str {
        &self.message
    }

    fn details(&self) -> Option<&str> {
        self.report.detail()
    }

    fn hint(&self) -> Option<&str> {
        self.report.hint()
    }

    fn table_name(&self) -> Option<&str> {
        self.report.table()
    }

    fn column_name(&self) -> Option<&str> {
        self.report.column()
    }

    fn constraint_name(&self) -> Option<&str> {
        self.report.constraint()
    }

    fn statement_position(&self) -> Option<i32> {
        let (ErrorPosition::Original(position) | ErrorPosition::Internal { position, .. }) =
            self.report.position()?;
        i32::try_from(*position).ok()
    }

    fn sqlstate(&self) -> Option<SqlState> {
        self.report.code().code().parse().ok()
    }
}
