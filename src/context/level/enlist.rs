//! Enlists a connection in a transaction, and opens the transaction's savepoints on it.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use futures_util::FutureExt;

use super::Level;
use super::branch::{Branch, out_of_step};
use super::state::{Phase, ROOT, RollbackOnly, TransactionState, ended};
use crate::manager::{Begin, Properties, Savepoint};
use crate::pool::{AnyCheckout, same};
use crate::runtime::{RunToEnd, unless};
use crate::{Error, ErrorKind};

struct Stepping(Level);

impl Drop for Stepping {
    fn drop(&mut self) {
        self.0.transaction.state.lock().stepping -= 1;
        self.0.transaction.changed.notify_waiters();
    }
}

impl TransactionState {
    /// Whether the connection is a branch that has reached `level`, and that level is open.
    pub(super) fn has_branch_on(&self, held: &dyn AnyCheckout, level: u64) -> bool {
        let depth = self.depth_of(level).filter(|depth| self.levels[*depth].phase == Phase::Open);
        let branch = self.branches.iter().find(|branch| std::ptr::addr_eq(&*branch.held, held));
        branch.zip(depth).is_some_and(|(branch, depth)| branch.reached.load(SeqCst) > depth)
    }
}

impl Level {
    /// Whether the connection is a branch that has reached this level, and the level is open.
    pub fn has_branch_on(&self, held: &dyn AnyCheckout) -> bool {
        self.transaction.state.lock().has_branch_on(held, self.id)
    }

    /// Enlists the connection if it is not yet a branch, and opens savepoints on it up to this level. The caller must
    /// have the turn.
    pub async fn enlist(
        &self,
        suspends_work: impl Fn() -> bool,
        held: Arc<dyn AnyCheckout>,
        properties: Properties,
    ) -> Result<(), Error> {
        let (branch, depth) = {
            let mut state = self.transaction.state.lock();
            state.open_level(self.id)?;
            let known = state.branches.iter().find(|branch| same(&branch.held, &held)).cloned();
            let branch = known.unwrap_or_else(|| {
                let (asked, reached, stepping) = Default::default();
                let branch = Arc::new(Branch { held, properties, asked, reached, stepping });
                state.branches.push(branch.clone());
                branch
            });
            (branch, state.depth_of(self.id).ok_or_else(ended)?)
        };
        debug_assert!(branch.properties == properties);
        let is_there = || branch.reached.load(SeqCst) > depth;
        // This loops if the first round only finishes steps that were begun by a lower level's statement which is no
        // longer being polled.
        while !is_there() {
            let catch_up = || {
                let steps = self.clone().catch_up(branch.clone(), depth, suspends_work());
                // If a savepoint's body is dropped meanwhile, the transaction around it must still learn whether the
                // step succeeded.
                if depth > 0 {
                    RunToEnd::new(self.clone().while_stepping(steps)).boxed()
                } else {
                    steps.boxed()
                }
            };
            let result = branch.stepping.run(|| is_there().then_some(Ok(())), catch_up).await;
            // A savepoint that was refused before it was sent has left the connection as it was, so only its own level
            // fails.
            let lost = if branch.is_in_step() { self.id } else { ROOT };
            result.inspect_err(|error| self.mark_rollback_only(lost, RollbackOnly::Halted(error.clone())))?;
        }
        Ok(())
    }

    /// Keeps savepoints from closing until `steps` has ended. If this level stops waiting and closes, `steps` is
    /// dropped.
    fn while_stepping(
        self,
        steps: impl Future<Output = Result<(), Error>>,
    ) -> impl Future<Output = Result<(), Error>> {
        self.transaction.state.lock().stepping += 1;
        let stepping = Stepping(self);
        async move {
            let Stepping(level) = &stepping;
            let closed = async {
                loop {
                    let changed = level.transaction.changed.notified();
                    if level.transaction.state.lock().depth_of(level.id).is_none() {
                        return;
                    }
                    changed.await;
                }
            };
            unless(closed, steps).await.unwrap_or_else(|| Err(ended()))
        }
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
                let opened = branch.held.clone().savepoint(Savepoint::at(next)).await;
                if opened.as_ref().is_err_and(|error| error.kind() == ErrorKind::Misuse) {
                    branch.closed(next);
                }
                opened?;
            }
            branch.reached.store(next + 1, SeqCst);
        }
        Ok(())
    }

    fn guard_against_own_locks(&self, suspends_work: bool) {
        let several = self.transaction.state.lock().branches.len() > 1;
        if several || suspends_work {
            let branches = self.transaction.state.lock().branches.clone();
            branches
                .iter()
                .filter(|branch| branch.has_level(0))
                .for_each(|branch| branch.held.limit_lock_waits());
        }
    }
}
