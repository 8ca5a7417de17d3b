//! Letting the contexts that have begun finish, and then closing the pool.

use std::panic::Location;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep};

use crate::pool::Drained;
use crate::runtime::{RunToEnd, deadline, until};
use crate::{Manager, Pool};

/// How often a drain checks whether the work is done. Polling spares every request the cost of notifying it.
const LOOK_EVERY: Duration = Duration::from_millis(5);

impl<M: Manager> Pool<M> {
    /// Lets the work that has begun finish, and then closes the pool. This is how a service shuts down.
    ///
    /// Requests that are waiting are served. A scope or a transaction that has used the pool runs to
    /// its end, with its inner contexts, attached tasks and hooks. Contexts that begin later, and new
    /// requests outside any, get [`Closed`](crate::ErrorKind::Closed). After `timeout` it takes the
    /// connections from their holders, as [`close_within`](Self::close_within) does, and its result says what it has cut off.
    ///
    /// Call it outside any context that has used the pool, or it waits for itself. Once it is polled,
    /// cancelling it only stops the waiting.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool::PgPool) -> Result<(), scopepool::Error> {
    /// pool.drain(std::time::Duration::from_secs(10)).await;
    /// # Ok(()) }
    /// ```
    #[track_caller]
    pub fn drain(&self, timeout: Duration) -> impl Future<Output = Drained> + Send + use<M> {
        let (pool, caller) = (self.clone(), Location::caller());
        let drain = async move {
            let (end, replicas) = (deadline(Some(timeout)), pool.replica_pools());
            let all = || std::iter::once(&pool).chain(replicas);
            all().for_each(|pool| pool.shared.drain_gate.shut());
            // Work can move between the primary and a replica, so none of them closes until all are done.
            let is_waiting =
                || all().any(|pool| pool.shared.drain_gate.passes() > 0 || pool.status().waiting > 0);
            let finished = async {
                while is_waiting()
                    || replicas.iter().any(|replica| replica.status().in_use > 0)
                    || is_waiting()
                {
                    sleep(LOOK_EVERY).await;
                }
            };
            let mut drained = Drained::default();
            if until(end, finished).await.is_none() {
                let (contexts, holders) = (pool.shared.drain_gate.passes(), pool.shared.oldest_holders());
                (drained.contexts, drained.waiting) =
                    (contexts, all().map(|pool| pool.status().waiting).sum());
                tracing::warn!(
                    pool = pool.shared.settings.name,
                    "the drain at {caller} ran out of time with {contexts} contexts running{holders}"
                );
            }
            let left = end.map(|end| end.saturating_duration_since(Instant::now()));
            drained.holders =
                join_all(all().map(|pool| pool.shared.clone().close(left, caller))).await.concat();
            drained
        };
        async { RunToEnd::new(drain).await }
    }
}
