//! An outermost context with all that comes of it: what a drain waits for, and what a request has written.

mod drain;
pub(crate) mod token;
pub(crate) mod written;

use std::sync::Arc;

use smallvec::SmallVec;

use crate::Error;
use crate::pool::{Door, Moment, Pass, PoolId};
use crate::runtime::Mutex;
use written::Written;

/// An outermost context, with its inner contexts, attached tasks and hooks.
pub(crate) struct Activity {
    began: Moment,
    /// One pass for each pool that the activity has used.
    passes: Mutex<SmallVec<[Pass; 1]>>,
    pub written: Written,
}

impl Activity {
    pub fn begin() -> Arc<Self> {
        Arc::new(Self { began: Moment::now(), passes: Mutex::default(), written: Written::default() })
    }

    /// Makes a drain of the door's pool wait for this activity. It fails if the drain began before the activity.
    pub fn enter(&self, door: &Door) -> Result<(), Error> {
        door.admits(self.began)?;
        let mut passes = self.passes.lock();
        if !passes.iter().any(|pass| pass.is_for(door)) {
            // A long activity can outlive many pools, so it drops the passes of those that are gone.
            passes.retain(|pass| !pass.is_void());
            passes.push(door.pass());
        }
        Ok(())
    }
}

/// An operation on a primary, which counts as a write unless it is found not to be one.
pub(crate) struct PossibleWrite {
    activity: Arc<Activity>,
    pool: PoolId,
    counts: bool,
}

impl PossibleWrite {
    pub fn new(activity: Arc<Activity>, pool: PoolId) -> Self {
        activity.written.operation_started(pool);
        Self { activity, pool, counts: true }
    }

    #[cfg(any(feature = "adapter", feature = "postgres"))]
    pub fn only_reads(mut self) {
        self.counts = false;
    }
}

impl Drop for PossibleWrite {
    fn drop(&mut self) {
        self.activity.written.operation_ended(self.pool, self.counts);
    }
}
