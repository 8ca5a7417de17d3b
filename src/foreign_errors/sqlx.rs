//! Converts the pool's error to sqlx's.

use std::borrow::Cow;
use std::error::Error as StdError;
use std::io;

use sqlx::error::DatabaseError;

use crate::{Error, ErrorKind};

/// A closed pool and a wait that timed out are sqlx's own variants. A link's failure, a timeout and a
/// commit in doubt are `Io`. Any other failure is `Database`, with the server's code if it gave one.
impl From<Error> for sqlx::Error {
    fn from(error: Error) -> Self {
        match error.kind() {
            ErrorKind::Closed => Self::PoolClosed,
            ErrorKind::WaitTimeout => {
                // sqlx's variant cannot carry the message that says who holds the connections, so it is logged.
                tracing::warn!(%error, "the pool timed out");
                Self::PoolTimedOut
            }
            ErrorKind::Config => Self::Configuration(error.into()),
            ErrorKind::Timeout => Self::Io(io::Error::new(io::ErrorKind::TimedOut, error)),
            ErrorKind::Connect | ErrorKind::ConnectionLost | ErrorKind::InDoubt => {
                Self::Io(io::Error::other(error))
            }
            _ => Self::Database(Box::new(Report { message: error.to_string(), error })),
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("{message}")]
struct Report {
    message: String,
    #[source]
    error: Error,
}

impl Report {
    /// The server's own report, if one caused this.
    fn cause(&self) -> Option<&dyn DatabaseError> {
        let mut causes = std::iter::successors(self.source(), |cause| (*cause).source());
        causes.find_map(|cause| cause.downcast_ref::<sqlx::Error>()?.as_database_error().map(|it| it as _))
    }
}

impl DatabaseError for Report {
    fn message(&self) -> &str {
        &self.message
    }

    fn code(&self) -> Option<Cow<'_, str>> {
        self.error.sqlstate().map(Cow::Borrowed)
    }

    fn constraint(&self) -> Option<&str> {
        self.error.constraint()
    }

    fn table(&self) -> Option<&str> {
        self.cause()?.table()
    }

    fn kind(&self) -> sqlx::error::ErrorKind {
        self.cause().map_or(sqlx::error::ErrorKind::Other, DatabaseError::kind)
    }

    fn as_error(&self) -> &(dyn StdError + Send + Sync + 'static) {
        self
    }

    fn as_error_mut(&mut self) -> &mut (dyn StdError + Send + Sync + 'static) {
        self
    }

    fn into_error(self: Box<Self>) -> Box<dyn StdError + Send + Sync> {
        self
    }
}
