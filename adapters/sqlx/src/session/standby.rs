//! Making sure that a synchronous standby has a commit.
//!
//! If somebody cancels a commit that waits for its standby, PostgreSQL reports success with a warning, and sqlx only logs
//! warnings. So a commit that was slow is followed by an empty one, which waits for the standby in its turn.

use std::time::Duration;

use scopepool::Error;
use scopepool::internal::rules::codes::unreplicated;
use scopepool::internal::rules::postgres::WAIT_FOR_STANDBY;
use tokio::time::Instant;

use super::Session;
use crate::Backend;

/// A commit that is quicker than this is assumed not to have been cancelled. Confirming every commit would double the
/// wait for the standby.
const SLOW: Duration = Duration::from_millis(100);

impl<DB: Backend> Session<DB> {
    /// Returns the current time, if commits on this connection need [`confirm_standby`](Self::confirm_standby).
    pub(super) fn time_commit(&self) -> Option<Instant> {
        self.link.has_standby.then(Instant::now)
    }

    pub(super) async fn confirm_standby(&mut self, started: Option<Instant>) -> Result<(), Error> {
        let Some(mut started) = started.filter(|_| self.transaction.is_none()) else { return Ok(()) };
        // The second wait can be cancelled too. But a distant standby is slow every time, so the attempts are limited.
        for _ in 0..3 {
            if std::mem::replace(&mut started, Instant::now()).elapsed() < SLOW {
                break;
            }
            Box::pin(self.accepts(WAIT_FOR_STANDBY)).await.map_err(|_| unreplicated())?;
        }
        Ok(())
    }
}
