//! Opening a second connection to a connection's server.

use std::sync::Arc;

use sqlx::ConnectOptions;

use super::driver::{Driver, Options};

#[expect(missing_debug_implementations, reason = "no user can name it, and it holds the password")]
pub struct Reconnect<DB: Driver> {
    /// The options of the first connection.
    pub own: Options<DB>,
    /// Gives the pool's options, if they have been replaced since.
    pub newer: Box<dyn Fn() -> Option<Arc<Options<DB>>> + Send + Sync>,
}

impl<DB: Driver> Reconnect<DB> {
    /// The first connection's password may have expired, so the pool's newer options are tried too. They can lead to
    /// another server, which the caller must notice.
    pub async fn connect(&self) -> sqlx::Result<DB::Connection> {
        match (DB::afresh(self.own.clone()).connect().await, (self.newer)()) {
            (Err(_), Some(newer)) => newer.connect().await,
            (result, _) => result,
        }
    }
}
