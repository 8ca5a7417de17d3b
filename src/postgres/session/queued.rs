//! Handles queued writes that are sent with one of the pool's own requests, so that no statement can report their
//! failure.

use std::pin::pin;

use tokio::time::Instant;

use super::Session;
use crate::Error;
use crate::postgres::wire::{Part, Request};
use crate::runtime::{deadline, until};

impl Session {
    /// Runs one of the pool's own requests, and enforces the timeouts of the queued writes in its batch.
    ///
    /// The request may be a `COMMIT`, so it is never abandoned. A write that times out is cancelled, and the reply then
    /// shows for certain what has happened.
    pub(super) async fn carrying_writes(&self, request: Request) -> Part {
        let limit = deadline(self.tuning().statement_timeout);
        let mut whole = match self.wire().inspect(|queue| queue.next_write_deadline(limit)) {
            None => self.exchange(request).await,
            // A cancel must hit only the writes, so the server is asked to send their replies before it runs the
            // request.
            Some(_) => Box::pin(self.timing_writes(limit, self.exchange(request.after_flush()))).await,
        };
        whole.end = whole.end.map(|end| end.map_err(|error| self.state.lock().locks.explain(error)));
        whole
    }

    /// Sends the queued writes, and waits for every reply that is due.
    pub(super) async fn send_writes(&self) -> Result<(), Error> {
        self.carrying_writes(Request::sync()).await.end.unwrap_or(Ok(()))
    }

    async fn timing_writes<F: Future>(&self, limit: Option<Instant>, reply: F) -> F::Output {
        let mut reply = pin!(reply);
        loop {
            let end = self.wire().inspect(|queue| queue.next_write_deadline(limit));
            if let Some(result) = until(end, &mut reply).await {
                return result;
            }
            end.into_iter().for_each(|now| self.wire().time_out_writes(now, limit));
        }
    }

    /// Invalidates the cached statements that a queued write's failure may have made stale.
    pub(super) fn invalidate_after_failed_writes(&self) {
        if let Some(staleness) = self.wire().take_staleness() {
            self.invalidate_cache(staleness);
        }
    }
}
