//! A connection's part in a transaction: beginning it, and keeping up with its savepoints.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use futures_util::FutureExt;

use super::frame::Frame;
use super::held::{Held, same};
use super::ledger::{Doom, ROOT, ended};
use super::unit::Unit;
use crate::manager::{Begin, Properties, Savepoint};
use crate::runtime::SharedWork;
use crate::{Error, ErrorKind};

pub(super) struct Branch {
    pub held: Arc<dyn Held>,
    properties: Properties,
    /// Levels that were asked of the resource, and levels that it confirmed. They differ while a
    /// step is in flight, and for good once one has failed or been dropped.
    asked: AtomicUsize,
    reached: AtomicUsize,
    stepping: SharedWork<Result<(), Error>>,
}

impl Branch {
    /// Whether the level at `depth` exists on this connection, or may.
    pub fn has_level(&self, depth: usize) -> bool {
        self.asked.load(SeqCst) > depth
    }

    pub fn is_in_step(&self) -> bool {
        self.asked.load(SeqCst) == self.reached.load(SeqCst)
    }

    /// Notes that the level at `depth` and those above it are closed.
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

impl Unit {
    /// Makes the connection a branch if it is not one, and brings it to this level. The caller has
    /// the turn.
    pub async fn enlist(
        &self,
        frame: &Frame,
        held: Arc<dyn Held>,
        properties: Properties,
    ) -> Result<(), Error> {
        let (branch, depth) = {
            let mut books = self.ledger.books.lock();
            books.open_level(self.level)?;
            let known = books.branches.iter().find(|branch| same(&branch.held, &held)).cloned();
            let branch = known.unwrap_or_else(|| {
                let (asked, reached, stepping) = Default::default();
                let branch = Arc::new(Branch { held, properties, asked, reached, stepping });
                books.branches.push(branch.clone());
                branch
            });
            (branch, books.depth_of(self.level).ok_or_else(ended)?)
        };
        debug_assert!(branch.properties == properties);
        let is_there = || branch.reached.load(SeqCst) > depth;
        // Twice, if it first finishes the steps of a parked statement of a level below.
        while !is_there() {
            let catch_up = || self.clone().catch_up(branch.clone(), depth, frame.suspends_work()).boxed();
            let result = branch.stepping.run(|| is_there().then_some(Ok(())), catch_up).await;
            result.inspect_err(|error| self.condemn(ROOT, Doom::Halted(error.clone())))?;
        }
        Ok(())
    }

    async fn catch_up(self, branch: Arc<Branch>, depth: usize, suspends_work: bool) -> Result<(), Error> {
        if !branch.is_in_step() {
            return Err(out_of_step());
        }
        for next in branch.reached.load(SeqCst)..=depth {
            branch.asked.store(next + 1, SeqCst);
            if next == 0 {
                let begin = Begin { properties: branch.properties, ..self.begin().clone() };
                branch.held.clone().begin(begin).await?;
                self.guard_against_own_locks(suspends_work);
            } else {
                branch.held.clone().savepoint(Savepoint { depth: next }).await?;
            }
            branch.reached.store(next + 1, SeqCst);
        }
        Ok(())
    }

    fn guard_against_own_locks(&self, suspends_work: bool) {
        let several = self.ledger.books.lock().branches.len() > 1;
        if several || suspends_work {
            let branches = self.ledger.books.lock().branches.clone();
            branches
                .iter()
                .filter(|branch| branch.has_level(0))
                .for_each(|branch| branch.held.limit_lock_waits());
        }
    }
}
