//! Closes a pool to new work, while the work that began earlier continues.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use crate::{Error, ErrorKind};

/// How many gates this process has shut. An activity can use any pool, so this count is the clock that says whether it
/// began before a drain.
static CLOCK: AtomicU64 = AtomicU64::new(0);

/// A reading of `CLOCK`.
#[derive(Clone, Copy)]
pub(crate) struct Moment(u64);

impl Moment {
    pub fn now() -> Self {
        Self(CLOCK.load(SeqCst))
    }
}

/// Decides which work a pool still serves, and counts the work that it has admitted.
pub(crate) struct DrainGate {
    /// When it was shut, or `u64::MAX`.
    shut_at: AtomicU64,
    /// Each pass holds a clone of this, so its reference count says how many passes exist.
    passes: Arc<()>,
}

/// Counts as admitted work until it is dropped.
pub(crate) struct DrainPass(Arc<()>);

impl DrainGate {
    pub(super) fn open() -> Self {
        Self { shut_at: u64::MAX.into(), passes: Arc::default() }
    }

    pub fn shut(&self) {
        self.shut_at.fetch_min(CLOCK.fetch_add(1, SeqCst) + 1, SeqCst);
    }

    /// Fails once the gate is shut.
    #[inline]
    pub(super) fn check(&self) -> Result<(), Error> {
        self.admits(Moment(u64::MAX - 1))
    }

    /// Fails if the gate was shut before the work `began`.
    #[inline]
    pub fn admits(&self, began: Moment) -> Result<(), Error> {
        const DRAINING: &str =
            "the pool is closed to new work, and serves only contexts that began before its drain";
        if began.0 < self.shut_at.load(SeqCst) {
            Ok(())
        } else {
            Err(Error::plain(ErrorKind::Closed, DRAINING))
        }
    }

    pub fn pass(&self) -> DrainPass {
        DrainPass(self.passes.clone())
    }

    /// How many passes exist.
    pub fn passes(&self) -> usize {
        Arc::strong_count(&self.passes) - 1
    }
}

impl DrainPass {
    pub fn is_for(&self, drain_gate: &DrainGate) -> bool {
        Arc::ptr_eq(&self.0, &drain_gate.passes)
    }

    /// Whether nothing else refers to its gate, as when the pool has been dropped.
    pub fn is_void(&self) -> bool {
        Arc::strong_count(&self.0) == 1
    }
}
