//! A connection's part in a transaction: beginning it, and keeping up with its savepoints.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use super::frame::Frame;
use super::held::{Held, same};
use super::ledger::{Doom, ROOT, ended};
use super::unit::Turn;
use crate::manager::{Begin, Properties};
use crate::pool::Checkout;
use crate::{Error, ErrorKind, Manager};

pub(super) struct Branch {
    pub held: Arc<dyn Held>,
    properties: Properties,
    /// Levels that were asked of the resource, and levels that it confirmed. They differ while a
    /// step is in flight, and for good once one has failed or been dropped.
    asked: AtomicUsize,
    reached: AtomicUsize,
    stepping: tokio::sync::Mutex<()>,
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

impl Turn {
    /// Makes the connection a branch if it is not one, and brings it to this turn's level.
    pub async fn enlist<M: Manager>(
        &self,
        frame: &Frame,
        checkout: &Arc<Checkout<M>>,
        properties: Properties,
    ) -> Result<(), Error> {
        let held: Arc<dyn Held> = checkout.clone();
        let (branch, depth) = {
            let mut books = self.unit.ledger.books.lock();
            books.open_level(self.unit.level)?;
            let known = books.branches.iter().find(|branch| same(&branch.held, &held)).cloned();
            let branch = known.unwrap_or_else(|| {
                let (asked, reached, stepping) = Default::default();
                let branch = Arc::new(Branch { held, properties, asked, reached, stepping });
                books.branches.push(branch.clone());
                branch
            });
            (branch, books.depth_of(self.unit.level).ok_or_else(ended)?)
        };
        debug_assert!(branch.properties == properties || self.unit.is_in_sandbox());
        if branch.reached.load(SeqCst) > depth {
            return Ok(());
        }
        let result = self.catch_up(frame, checkout, &branch, depth).await;
        result.inspect_err(|error| self.unit.condemn(ROOT, Doom::Halted(error.clone())))
    }

    async fn catch_up<M: Manager>(
        &self,
        frame: &Frame,
        checkout: &Checkout<M>,
        branch: &Branch,
        depth: usize,
    ) -> Result<(), Error> {
        let (manager, connection) = (checkout.manager(), checkout.connection());
        let _stepping = branch.stepping.lock().await;
        if !branch.is_in_step() {
            return Err(out_of_step());
        }
        for next in branch.reached.load(SeqCst)..=depth {
            if next == 0 {
                // The transaction carries its own properties; the session's must not add to them.
                if !checkout.has_properties(Properties::default()) {
                    Box::pin(checkout.configure(Properties::default())).await?;
                }
                branch.asked.store(1, SeqCst);
                let begin = match self.unit.is_in_sandbox() {
                    true => Begin::default(),
                    false => Begin { properties: branch.properties, ..self.unit.begin().clone() },
                };
                manager.begin(connection, &begin).await?;
                self.guard_against_own_locks(frame);
            } else {
                let savepoint = self.unit.ledger.books.lock().savepoint(next);
                branch.asked.store(next + 1, SeqCst);
                Box::pin(manager.savepoint(connection, &savepoint)).await?;
            }
            branch.reached.store(next + 1, SeqCst);
        }
        Ok(())
    }

    fn guard_against_own_locks(&self, frame: &Frame) {
        let several = self.unit.ledger.books.lock().branches.len() > 1;
        if several || frame.suspends_work() {
            let branches = self.unit.ledger.books.lock().branches.clone();
            branches
                .iter()
                .filter(|branch| branch.has_level(0))
                .for_each(|branch| branch.held.limit_lock_waits());
        }
    }
}
