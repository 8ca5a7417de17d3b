//! A connection that is enlisted in a transaction, and the savepoints that are open on it.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use crate::manager::Properties;
use crate::pool::AnyCheckout;
use crate::runtime::SharedWork;
use crate::{Error, ErrorKind};

pub(in crate::context) struct Branch {
    pub held: Arc<dyn AnyCheckout>,
    pub(super) properties: Properties,
    /// `asked` counts the levels that the resource was told to open, and `reached` those that it has
    /// confirmed. They differ while a step is in flight, and permanently after one has failed or been dropped.
    pub(super) asked: AtomicUsize,
    pub(super) reached: AtomicUsize,
    pub(super) stepping: SharedWork<Result<(), Error>>,
}

impl Branch {
    /// Whether the level at `depth` exists on this connection, or may.
    pub fn has_level(&self, depth: usize) -> bool {
        self.asked.load(SeqCst) > depth
    }

    pub fn is_in_step(&self) -> bool {
        self.asked.load(SeqCst) == self.reached.load(SeqCst)
    }

    /// Records that the level at `depth` and those above it are closed.
    pub fn closed(&self, depth: usize) {
        self.asked.store(depth, SeqCst);
        self.reached.store(depth, SeqCst);
    }
}

pub(super) fn out_of_step() -> Error {
    Error::plain(
        ErrorKind::RolledBack,
        "rolled back: beginning the transaction or a savepoint did not finish",
    )
}
