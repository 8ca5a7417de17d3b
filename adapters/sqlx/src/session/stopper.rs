//! Stopping a connection's statement, or its whole session, from outside.

use std::fmt::Display;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use scopepool::internal::rules::cancel::Schedule;
use scopepool::internal::rules::poolers::unique_name;
use tokio::select;
use tokio::time::timeout;

use crate::backend::Stop;

/// How long abandoned work gets to end by itself. Stopping it can take a new connection.
pub(super) const GRACE: Duration = Duration::from_millis(20);
/// How long one attempt to stop a statement may take.
const STOP_TIMEOUT: Duration = Duration::from_secs(2);

/// Stops a connection's statement, or ends its session.
#[derive(Clone)]
pub(super) struct Stopper {
    stop: Arc<dyn Stop>,
    /// Set behind a pooler, where the connection has no backend of its own. No statement can be stopped there, and a
    /// transaction is found by this `application_name`.
    tag: Option<Arc<str>>,
}

impl Stopper {
    pub fn new(stop: Arc<dyn Stop>, is_behind_pooler: bool) -> Self {
        Self { stop, tag: is_behind_pooler.then(|| format!("scopepool loan {}", unique_name()).into()) }
    }

    /// The SQL that lets [`end_session`](Self::end_session) find the open transaction, if it needs any.
    pub fn tag_transaction(&self) -> Option<String> {
        self.tag.as_ref().map(|tag| format!("SET LOCAL application_name = '{tag}'"))
    }

    pub async fn end_session(&self) {
        let ended = timeout(STOP_TIMEOUT, self.stop.end_session(self.tag.as_deref())).await;
        if let Err(error) = ended.map_err(not_stopped).and_then(|result| result) {
            tracing::warn!(%error, "a connection that is still lent could not be cut off, and keeps its locks until it is dropped");
        }
    }

    pub fn resume(&self) {
        self.stop.resume();
    }

    /// Runs `work`, and stops it on the server if it is still running a grace period after `unwanted` has completed.
    pub async fn run<T>(
        &self,
        unwanted: impl Future,
        work: impl Future<Output = sqlx::Result<T>>,
    ) -> sqlx::Result<T> {
        let mut work = pin!(work);
        select! {
            biased;
            _ = unwanted => {}
            result = &mut work => return result,
        }
        let timeout = self.stop.timeout();
        let schedule = Schedule {
            grace: GRACE,
            interval: Duration::from_millis(250),
            timeout,
            timeout_with_rows: 10 * timeout,
        };
        let result = Box::pin(schedule.cancel_until_done(work, || self.stop())).await?;
        let result = result.ok_or_else(|| not_stopped("it went on after it was told to stop"))?;
        self.resume();
        result
    }

    /// Stops the statement. If that fails, the error is one that makes the pool destroy the connection.
    pub async fn stop(&self) -> sqlx::Result<()> {
        if self.tag.is_some() {
            return Err(not_stopped("it is behind a transaction pooler"));
        }
        timeout(STOP_TIMEOUT, self.stop.stop()).await.map_err(not_stopped)?.map_err(not_stopped)
    }
}

fn not_stopped(why: impl Display) -> sqlx::Error {
    sqlx::Error::Protocol(format!("an abandoned statement was not stopped: {why}"))
}
