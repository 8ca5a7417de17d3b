//! Letting the contexts that have begun finish, and then closing the pool.

use std::panic::Location;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep};

use crate::pool::Site;
use crate::runtime::{RunToEnd, deadline, until};
use crate::{Manager, Pool};

/// How often a drain checks whether the work is done. Polling spares every request the cost of notifying it.
const LOOK_EVERY: Duration = Duration::from_millis(5);

impl<M: Manager> Pool<M> {
    /// Finishes what has begun, and then closes. This is how a service shuts down.
    ///
    /// Requests that are waiting are served. A scope or a transaction that has used the pool runs to
    /// its end, with its inner contexts, attached tasks and hooks. Contexts that begin later, and new
    /// requests outside any, get [`Closed`](crate::ErrorKind::Closed). After `patience` it takes the
    /// connections from their holders, as [`close_within`](Self::close_within) does.
    ///
    /// Call it outside any context that has used the pool, or it waits for itself. Once it is polled,
    /// cancelling it only stops the waiting.
    #[track_caller]
    pub fn drain(&self, patience: Duration) -> impl Future<Output = ()> + Send + use<M> {
        let (pool, caller) = (self.clone(), Location::caller());
        let drain = async move {
            let end = deadline(Some(patience));
            // The primary drains first, because work that it has admitted may still need a replica.
            pool.drain_alone(end, caller).await;
            join_all(pool.companion_pools().iter().map(|replica| replica.drain_alone(end, caller))).await;
        };
        async { RunToEnd::new(drain).await }
    }

    async fn drain_alone(&self, end: Option<Instant>, caller: Site) {
        let (pool, door) = (&self.shared, &self.shared.door);
        door.shut();
        let finished = async {
            while door.passes() > 0 || self.status().waiting > 0 {
                sleep(LOOK_EVERY).await;
            }
        };
        if until(end, finished).await.is_none() {
            let (contexts, holders) = (door.passes(), pool.oldest_holders());
            tracing::warn!(
                pool = pool.settings.name,
                "the drain at {caller} ran out of time with {contexts} contexts running{holders}"
            );
        }
        pool.clone().close(end.map(|end| end.saturating_duration_since(Instant::now())), caller).await;
    }
}
