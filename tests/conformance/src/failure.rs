//! One error type for all the libraries.

use std::fmt::Debug;

use diesel::result::DatabaseErrorKind;
use scopepool::ErrorKind;
use scopepool_sqlx::pool_error;
use sea_orm::{ConnAcquireErr, DbErr, RuntimeErr};

/// Any library's error. It has a kind if it comes from the pool, the server or the link.
#[derive(Debug)]
pub struct Failure {
    pub kind: Option<ErrorKind>,
    pub message: String,
}

impl Failure {
    pub fn own() -> Self {
        Self { kind: None, message: "the body's own".into() }
    }
}

/// Asserts the kind of an error, and words of its message in any case.
#[track_caller]
pub fn assert_fails<T: Debug>(
    result: Result<T, impl Into<Failure>>,
    kind: ErrorKind,
    words: &str,
) -> Failure {
    let error = result.map_err(Into::into).expect_err("it should have failed");
    assert!(
        error.kind == Some(kind) && error.message.to_lowercase().contains(&words.to_lowercase()),
        "expected {kind:?} with {words:?}, got {error:?}"
    );
    error
}

impl From<scopepool::Error> for Failure {
    fn from(error: scopepool::Error) -> Self {
        Self { kind: Some(error.kind()), message: error.to_string() }
    }
}

fn kind_of(error: &sqlx::Error) -> Option<ErrorKind> {
    pool_error(error).map(scopepool::Error::kind).or(match error {
        sqlx::Error::PoolClosed => Some(ErrorKind::Closed),
        sqlx::Error::PoolTimedOut => Some(ErrorKind::WaitTimeout),
        sqlx::Error::Database(report) if report.code().as_deref() == Some("57P01") => {
            Some(ErrorKind::ConnectionLost)
        }
        sqlx::Error::Database(_) => Some(ErrorKind::Database),
        sqlx::Error::Io(_) => Some(ErrorKind::ConnectionLost),
        _ => None,
    })
}

impl From<sqlx::Error> for Failure {
    fn from(error: sqlx::Error) -> Self {
        Self { kind: kind_of(&error), message: error.to_string() }
    }
}

impl From<DbErr> for Failure {
    fn from(error: DbErr) -> Self {
        let kind = match &error {
            DbErr::Exec(RuntimeErr::SqlxError(error)) | DbErr::Query(RuntimeErr::SqlxError(error)) => {
                kind_of(error)
            }
            DbErr::ConnectionAcquire(ConnAcquireErr::ConnectionClosed) => Some(ErrorKind::Closed),
            DbErr::ConnectionAcquire(ConnAcquireErr::Timeout) => Some(ErrorKind::WaitTimeout),
            _ => None,
        };
        Self { kind, message: error.to_string() }
    }
}

impl From<diesel::result::Error> for Failure {
    fn from(error: diesel::result::Error) -> Self {
        use diesel::result::Error::{DatabaseError, QueryBuilderError};
        let kind = match &error {
            QueryBuilderError(error) => error.downcast_ref().map(scopepool::Error::kind),
            DatabaseError(DatabaseErrorKind::ClosedConnection, _) => Some(ErrorKind::ConnectionLost),
            // Diesel has one variant for both of these.
            DatabaseError(_, report) if report.message().starts_with("rolled back") => {
                Some(ErrorKind::RolledBack)
            }
            DatabaseError(..) => Some(ErrorKind::Database),
            _ => None,
        };
        Self { kind, message: error.to_string() }
    }
}
