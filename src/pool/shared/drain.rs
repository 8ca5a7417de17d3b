//! Letting the work that has begun finish, and then closing.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use smallvec::SmallVec;
use tokio::time::{Instant, sleep};

use super::Shared;
use crate::pool::connection::owner::Site;
use crate::pool::replicas::written::Written;
use crate::runtime::{Mutex, deadline, until};
use crate::{Error, ErrorKind, Manager};

/// How many drains the process has begun. A context belongs to no pool, so this is its clock.
static DRAINS: AtomicU64 = AtomicU64::new(0);
/// A drain looks this often, so that no request pays for telling it.
const LOOK_EVERY: Duration = Duration::from_millis(5);

/// An outermost context, with the contexts, attached tasks and hooks that come of it.
pub(crate) struct Activity {
    drains_before: u64,
    /// The `Door::inside` of each pool that it has used.
    pools: Mutex<SmallVec<[Arc<()>; 1]>>,
    pub written: Written,
}

impl Activity {
    pub fn begin() -> Arc<Self> {
        Arc::new(Self {
            drains_before: DRAINS.load(SeqCst),
            pools: Mutex::default(),
            written: Written::default(),
        })
    }
}

/// Which activities a pool serves.
pub(super) struct Door {
    /// The number of its drain, or `u64::MAX`.
    shut_at: AtomicU64,
    /// Each activity that has used the pool has a clone.
    inside: Arc<()>,
}

impl Door {
    pub fn open() -> Self {
        Self { shut_at: u64::MAX.into(), inside: Arc::default() }
    }

    /// Fails once the pool is draining.
    #[inline]
    pub fn check(&self) -> Result<(), Error> {
        if self.shut_at.load(SeqCst) == u64::MAX { Ok(()) } else { Err(draining()) }
    }
}

fn draining() -> Error {
    Error::plain(
        ErrorKind::Closed,
        "the pool is closed to new work, and serves only contexts that began before its drain",
    )
}

impl<M: Manager> Shared<M> {
    /// Has a drain wait for `activity`, unless that began too late.
    pub fn let_in(&self, activity: &Activity) -> Result<(), Error> {
        if activity.drains_before >= self.door.shut_at.load(SeqCst) {
            return Err(draining());
        }
        let mut pools = activity.pools.lock();
        if !pools.iter().any(|known| Arc::ptr_eq(known, &self.door.inside)) {
            // A long activity can outlive many pools.
            pools.retain(|known| Arc::strong_count(known) > 1);
            pools.push(self.door.inside.clone());
        }
        Ok(())
    }

    pub(in crate::pool) async fn drain(self: Arc<Self>, patience: Duration, caller: Site) {
        self.door.shut_at.fetch_min(DRAINS.fetch_add(1, SeqCst) + 1, SeqCst);
        let end = deadline(Some(patience));
        let finished = async {
            while Arc::strong_count(&self.door.inside) > 1 || self.state.lock().status().waiting > 0 {
                sleep(LOOK_EVERY).await;
            }
        };
        if until(end, finished).await.is_none() {
            let (holders, contexts) =
                (self.state.lock().oldest_holders(Instant::now()), Arc::strong_count(&self.door.inside) - 1);
            tracing::warn!(
                pool = self.settings.name,
                "the drain at {caller} ran out of time with {contexts} contexts running{holders}"
            );
        }
        self.close(end.map(|end| end.saturating_duration_since(Instant::now())), caller).await;
    }
}
