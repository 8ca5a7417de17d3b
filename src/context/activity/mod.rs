//! An *activity* is an outermost context with everything that it starts. A drain waits for activities, and reads from
//! replicas must see their activity's writes.

mod drain;
pub(crate) mod written;

use std::sync::{Arc, Weak};

use smallvec::SmallVec;

use crate::Error;
use crate::pool::{DrainGate, DrainPass, Moment, PoolId};
use crate::runtime::Mutex;
use written::Written;

/// An outermost context, with its inner contexts, attached tasks and hooks.
pub(crate) struct Activity {
    began: Moment,
    /// One drain pass for each pool that the activity has used.
    passes: Mutex<SmallVec<[DrainPass; 1]>>,
    pub written: Written,
    /// Other activities that have run or ended one of this one's transactions, and so must see its writes too.
    heirs: Mutex<Vec<Weak<Self>>>,
}

impl Activity {
    pub fn begin() -> Arc<Self> {
        Arc::new(Self {
            began: Moment::now(),
            passes: Mutex::default(),
            written: Written::default(),
            heirs: Mutex::default(),
        })
    }

    pub(in crate::context) fn add_heir(self: &Arc<Self>, heir: &Arc<Self>) {
        if !Arc::ptr_eq(self, heir) {
            let mut heirs = self.heirs.lock();
            heirs.retain(|known| known.strong_count() > 0 && known.as_ptr() != Arc::as_ptr(heir));
            heirs.push(Arc::downgrade(heir));
        }
    }

    fn tell_heirs(&self, pools: &[PoolId]) {
        let heirs: Vec<_> = self.heirs.lock().iter().filter_map(Weak::upgrade).collect();
        heirs.iter().for_each(|heir| heir.written.count_again(pools));
    }

    /// Records that a transaction has ended, so writes that were counted earlier may only now have committed.
    pub fn transaction_ended(&self) {
        let pools = self.written.pools();
        if !pools.is_empty() {
            self.written.count_again(&pools);
            self.tell_heirs(&pools);
        }
    }

    /// Makes a drain of the gate's pool wait for this activity. It fails if the drain began before the activity.
    pub fn enter(&self, drain_gate: &DrainGate) -> Result<(), Error> {
        drain_gate.admits(self.began)?;
        let mut passes = self.passes.lock();
        if !passes.iter().any(|pass| pass.is_for(drain_gate)) {
            // A long activity can outlive many pools, so it drops the passes of those that are gone.
            passes.retain(|pass| !pass.is_void());
            passes.push(drain_gate.pass());
        }
        Ok(())
    }
}

/// An operation on a primary, which counts as a write unless it turns out to be a read.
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
        if self.counts {
            self.activity.tell_heirs(&[self.pool]);
        }
    }
}
