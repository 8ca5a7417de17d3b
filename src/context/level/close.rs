//! Ending a transaction or a savepoint on its branches.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::{BoxFuture, join_all};
use smallvec::SmallVec;
use tokio::time::Instant;

use super::Level;
use super::branch::{Branch, out_of_step};
use super::commit::{commit, time_limit};
use super::state::{Hooks, Phase, ROOT, RollbackOnly, TransactionState};
use crate::context::connections::{Entry, keeps};
use crate::coordinator::settles;
use crate::manager::{Outcome, Savepoint};
use crate::pool::{AnyCheckout, destroyed_by, roll_back};
use crate::rules::outcome::{Ending, Evidence, failure};
use crate::runtime::{guarded, within};
use crate::{Error, ErrorKind};

/// How long closing a savepoint waits for its `SAVEPOINT` command to finish.
const OPENING_TAKES: Duration = Duration::from_secs(5);

impl Level {
    pub(in crate::context) fn release_connections(&self) {
        let entries = self.transaction.connections.end();
        let branches = std::mem::take(&mut self.transaction.state.lock().branches);
        branches
            .into_iter()
            .filter(|branch| !keeps(&entries, &branch.held))
            .for_each(|own| own.held.set_claim(None, None));
        entries.into_iter().for_each(Entry::release);
        let levels = std::mem::take(&mut self.transaction.state.lock().levels);
        drop(levels);
        self.transaction.changed.notify_waiters();
    }

    /// Ends the level on its branches. Returns the result, and the hooks to run now.
    pub(in crate::context) async fn close(
        &self,
        outcome: Outcome,
        unfinished: Option<Error>,
        deadline: Option<Instant>,
    ) -> (Result<(), Error>, Vec<BoxFuture<'static, ()>>) {
        if self.id != ROOT {
            // A savepoint may still be opening for a statement that was dropped. Without this wait the whole
            // transaction would have to roll back.
            let is_at_rest = |state: &mut TransactionState| {
                (state.stepping == 0 || state.level(self.id).is_some_and(|level| level.running > 0))
                    .then_some(())
            };
            Box::pin(within(OPENING_TAKES, self.transaction.when("a savepoint to open", is_at_rest))).await;
        }
        let (depth, rollback_only, branches) =
            self.transaction.when("a savepoint to be undone", |state| self.ready_to_close(state)).await;
        let objection = rollback_only
            .or(unfinished)
            .or_else(|| branches.iter().any(|b| !b.is_in_step()).then(out_of_step));
        if let ([only], 0) = (&branches[..], depth)
            && self.connections().is_last_holder(&only.held)
        {
            only.held.expect_return();
        }
        let result = match depth {
            0 => end_transaction(branches, outcome, objection, deadline).await,
            _ => Box::pin(self.end_savepoint(depth, branches, outcome, objection, deadline)).await,
        };
        if depth == 0 && (outcome == Outcome::Rollback || result.is_err()) {
            self.note_lost_branches();
        }
        let due = self.take_due_hooks(depth, result.as_ref().map(|()| outcome));
        (result, due)
    }

    /// Lets `retry` cure the loss of a connection, on a pool whose commits are settled.
    fn note_lost_branches(&self) {
        let branches = self.transaction.state.lock().branches.clone();
        if branches.iter().any(|branch| settles(&branch.held) && branch.held.was_cut_off()) {
            self.transaction.conflict.store(true, Relaxed);
        }
    }

    /// Returns this level's depth, its reason to be rollback-only if it has one, and its branches. `None` while a level
    /// above it is still being undone.
    fn ready_to_close(&self, state: &mut TransactionState) -> Option<(usize, Option<Error>, Branches)> {
        // A level below waits for one that is closing, so this one is gone only if the runtime is shutting down.
        let depth = state.depth_of(self.id)?;
        if state.levels[depth + 1..].iter().any(|above| above.phase == Phase::Closing) {
            return None;
        }
        let halted = state.levels[0]
            .rollback_only
            .as_ref()
            .filter(|rollback_only| matches!(rollback_only, RollbackOnly::Halted(_)));
        let rollback_only = state.levels[depth]
            .rollback_only
            .as_ref()
            .or(halted)
            .map(|rollback_only| rollback_only.cause().clone());
        Some((
            depth,
            rollback_only,
            state.branches.iter().filter(|branch| branch.has_level(depth)).cloned().collect(),
        ))
    }

    async fn end_savepoint(
        &self,
        depth: usize,
        branches: Branches,
        outcome: Outcome,
        mut objection: Option<Error>,
        deadline: Option<Instant>,
    ) -> Result<(), Error> {
        let savepoint = Savepoint::at(depth);
        let lose_all = |cause: Error| {
            let cause = cause.causing(cause.kind(), "a savepoint could not be closed");
            let cause = failure(Ending::Savepoint, Evidence::Reported(cause));
            self.mark_rollback_only(ROOT, RollbackOnly::Halted(cause.clone()));
            cause
        };
        // Statements of the lower levels that are in flight were sent before the savepoint, so they do not count
        // here.
        let is_in_use = self
            .transaction
            .state
            .lock()
            .levels
            .iter()
            .skip(depth)
            .any(|level| level.running + level.open > 0);
        if branches.iter().any(|branch| is_in_use && branch.held.is_active() || !branch.is_in_step()) {
            return Err(lose_all(
                objection.unwrap_or_else(|| Error::misuse("its connection was still in use")),
            ));
        }
        if outcome == Outcome::Commit && objection.is_none() {
            let verify = |held: Arc<dyn AnyCheckout>| {
                guarded(
                    "releasing a savepoint",
                    time_limit(&*held, deadline),
                    held.verify_savepoint(savepoint.clone()),
                )
            };
            let verdicts = join_all(branches.iter().map(|branch| verify(branch.held.clone())));
            objection =
                verdicts.await.into_iter().find_map(Result::err).inspect(|error| self.note_conflict(error));
        }
        let actual = if objection.is_some() { Outcome::Rollback } else { outcome };
        let closed =
            join_all(branches.iter().map(|b| b.held.clone().close_savepoint(savepoint.clone(), actual)))
                .await;
        branches.iter().for_each(|branch| branch.closed(depth));
        if let Some(error) = closed.into_iter().find_map(Result::err) {
            return Err(lose_all(objection.unwrap_or(error)));
        }
        objection.filter(|_| outcome == Outcome::Commit).map_or(Ok(()), |cause| Err(cause.rolled_back()))
    }

    /// Returns the hooks to run now. A savepoint is popped, and leaves its hooks to the level below.
    fn take_due_hooks(&self, depth: usize, result: Result<Outcome, &Error>) -> Vec<BoxFuture<'static, ()>> {
        let mut hooks = Hooks::default();
        self.transaction
            .state
            .lock()
            .levels
            .iter_mut()
            .skip(depth)
            .for_each(|level| hooks.append(&mut level.hooks));
        // Hooks that will not run are dropped outside the lock, as dropping them runs the user's code.
        let mut hooks = match result {
            Ok(Outcome::Commit) => hooks,
            Err(error) if error.kind() == ErrorKind::InDoubt => {
                Hooks { in_any_case: hooks.in_any_case, ..Hooks::default() }
            }
            _ => hooks.undone(),
        };
        if depth > 0 {
            let mut state = self.transaction.state.lock();
            state.levels.truncate(depth);
            state.levels.last_mut().into_iter().for_each(|below| below.hooks.append(&mut hooks));
            drop(state);
            self.transaction.changed.notify_waiters();
        }
        hooks.in_any_case.append(&mut hooks.after_commit);
        hooks.in_any_case
    }

    /// Stops a level that has timed out. A whole transaction loses its connections at once, so that an unresponsive
    /// connection cannot delay the result.
    pub(in crate::context) fn time_out(&self, cause: &Error, is_own: bool) {
        self.mark_rollback_only(self.id, RollbackOnly::Halted(cause.clone()));
        if is_own && self.id == ROOT {
            let branches = self.transaction.state.lock().branches.clone();
            let reason = destroyed_by(cause);
            branches.iter().for_each(|branch| branch.held.revoke(reason.clone()));
        }
    }
}

type Branches = SmallVec<[Arc<Branch>; 1]>;

async fn end_transaction(
    branches: Branches,
    outcome: Outcome,
    objection: Option<Error>,
    deadline: Option<Instant>,
) -> Result<(), Error> {
    let branches: SmallVec<[_; 1]> = branches.into_iter().map(|branch| branch.held.clone()).collect();
    if outcome == Outcome::Commit && objection.is_none() {
        return commit(&branches, deadline).await;
    }
    // A statement that is still in flight would arrive after the rollback, and commit by itself.
    for busy in branches.iter().filter(|held| held.is_active()) {
        busy.revoke(Error::plain(ErrorKind::Stale, "the transaction ended while this connection was in use"));
    }
    roll_back(&branches).await?;
    objection.filter(|_| outcome == Outcome::Commit).map_or(Ok(()), |cause| Err(cause.rolled_back()))
}
