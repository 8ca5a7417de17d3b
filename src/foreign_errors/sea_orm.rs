//! Converts the pool's error to SeaORM's.

use sea_orm::{ConnAcquireErr, DbErr, RuntimeErr};

use crate::Error;

/// As SeaORM reports the [`sqlx::Error`] that this converts to.
impl From<Error> for DbErr {
    fn from(error: Error) -> Self {
        match sqlx::Error::from(error) {
            sqlx::Error::PoolTimedOut => Self::ConnectionAcquire(ConnAcquireErr::Timeout),
            sqlx::Error::PoolClosed => Self::ConnectionAcquire(ConnAcquireErr::ConnectionClosed),
            error => Self::Exec(RuntimeErr::SqlxError(error.into())),
        }
    }
}
