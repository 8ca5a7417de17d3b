//! One error type for all the libraries.

use scopepool::ErrorKind;
use scopepool_sqlx::pool_error;
use sea_orm::{DbErr, RuntimeErr};

/// Any library's error. It has a kind if it is the pool's own.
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

impl From<scopepool::Error> for Failure {
    fn from(error: scopepool::Error) -> Self {
        Self { kind: Some(error.kind()), message: error.to_string() }
    }
}

fn kind_of(error: &sqlx::Error) -> Option<ErrorKind> {
    match error {
        sqlx::Error::PoolClosed => Some(ErrorKind::Closed),
        _ => pool_error(error).map(scopepool::Error::kind),
    }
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
            DbErr::ConnectionAcquire(sea_orm::ConnAcquireErr::ConnectionClosed) => Some(ErrorKind::Closed),
            _ => None,
        };
        Self { kind, message: error.to_string() }
    }
}

impl From<diesel::result::Error> for Failure {
    fn from(error: diesel::result::Error) -> Self {
        let kind = match &error {
            diesel::result::Error::QueryBuilderError(error) => error.downcast_ref(),
            _ => None,
        };
        Self { kind: kind.map(scopepool::Error::kind), message: error.to_string() }
    }
}
