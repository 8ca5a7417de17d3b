//! Ending a transaction or a savepoint, and running its hooks.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, join_all};
use smallvec::SmallVec;
use tokio::time::Instant;

use super::branch::{Branch, out_of_step};
use super::commit;
use super::frame::{Frame, within};
use super::held::destroyed_by;
use super::ledger::{Books, Doom, Hooks, Phase, ROOT};
use super::scope::OpenScope;
use super::store::keeps;
use super::unit::Unit;
use crate::manager::{Begin, Outcome, Savepoint};
use crate::runtime::{RunToEnd, unattended};
use crate::{Error, ErrorKind};

/// A level that must be ended. Dropping it rolls it back in the background.
pub(crate) struct OpenLevel {
    pub frame: Arc<Frame>,
    /// It is in the hands of the future that ends it.
    is_ending: bool,
}

impl OpenLevel {
    fn new(unit: Unit, parent: Option<Arc<Frame>>) -> Self {
        Self { frame: Frame::in_transaction(unit, parent), is_ending: false }
    }

    /// Opens a transaction.
    pub(crate) fn root(begin: Begin, parent: Option<Arc<Frame>>) -> Self {
        Self::new(Unit::root(begin), parent)
    }

    /// Opens a savepoint above `below`.
    pub(super) async fn savepoint(below: &Unit, parent: Option<Arc<Frame>>) -> Result<Self, Error> {
        Ok(Self::new(below.push().await?, parent))
    }

    pub(crate) fn unit(&self) -> &Unit {
        self.frame.transaction().expect("it was made as one")
    }

    /// Runs the before-commit hooks, including any that they add, if this level is a transaction.
    pub(super) async fn before_commit(&self) {
        let unit = self.unit();
        let due = |books: &mut Books| {
            let level = books.level(unit.level).filter(|level| level.id == ROOT && level.doom.is_none())?;
            (!level.hooks.before_commit.is_empty()).then(|| level.hooks.before_commit.remove(0))
        };
        loop {
            let Some(hook) = due(&mut unit.ledger.books.lock()) else { return };
            if let Err(error) = within(Some(self.frame.clone()), hook).await {
                let cause = error.causing(ErrorKind::RolledBack, "rolled back: a before-commit hook failed");
                unit.condemn(unit.level, Doom::Marked(cause));
            }
        }
    }

    /// Ends the level. The work goes on to its end even if the returned future is dropped.
    pub(crate) fn end(self, outcome: Outcome, deadline: Option<Instant>) -> RunToEnd<Result<(), Error>> {
        let caller = self.frame.parent.clone();
        self.end_for(caller, outcome, deadline)
    }

    /// Its hooks run inside `caller`.
    fn end_for(
        mut self,
        caller: Option<Arc<Frame>>,
        outcome: Outcome,
        deadline: Option<Instant>,
    ) -> RunToEnd<Result<(), Error>> {
        self.is_ending = true;
        let unit = self.unit();
        let sealed = unit.ledger.books.lock().seal(unit.level);
        unit.ledger.changed.notify_waiters();
        // Statements wait for a savepoint to close, and a handle for its connection.
        let is_awaited = unit.level != ROOT || unit.ledger.is_awaited.load(Relaxed);
        RunToEnd::new(async move {
            let unfinished = sealed.map_err(Error::rolled_back)?;
            let close = async move { self.unit().close(outcome, unfinished, deadline).await };
            let closed = if is_awaited { Box::pin(unattended(close)).await } else { Some(close.await) };
            let (result, due) = closed.ok_or_else(|| Error::other("its task was stopped").in_doubt())?;
            if !due.is_empty() {
                Box::pin(run_after_hooks(due, caller)).await;
            }
            result
        })
    }
}

impl Drop for OpenLevel {
    fn drop(&mut self) {
        if !self.is_ending {
            let caller = self.frame.parent.as_ref().map(|parent| parent.detach());
            drop(Self { frame: self.frame.clone(), is_ending: true }.end_for(
                caller,
                Outcome::Rollback,
                None,
            ));
        } else if self.unit().level == ROOT {
            // Here, so that it happens even if the ending is dropped with the runtime.
            self.unit().release_connections();
        }
    }
}

impl Unit {
    fn release_connections(&self) {
        let entries = self.ledger.store.end();
        let branches = std::mem::take(&mut self.ledger.books.lock().branches);
        branches
            .into_iter()
            .filter(|branch| !keeps(&entries, &branch.held))
            .for_each(|own| own.held.pin(None, None));
        entries.into_iter().for_each(super::store::Entry::release);
        let levels = std::mem::take(&mut self.ledger.books.lock().levels);
        drop(levels);
        self.ledger.changed.notify_waiters();
    }

    /// Ends the level on its branches. Returns the result, and the hooks to run now.
    async fn close(
        &self,
        outcome: Outcome,
        unfinished: Option<Error>,
        deadline: Option<Instant>,
    ) -> (Result<(), Error>, Vec<BoxFuture<'static, ()>>) {
        let (depth, doom, branches) =
            self.ledger.when("a savepoint to be undone", |books| self.stand(books)).await;
        let objection =
            doom.or(unfinished).or_else(|| branches.iter().any(|b| !b.is_in_step()).then(out_of_step));
        let result = match depth {
            0 => end_transaction(branches, outcome, objection, deadline).await,
            _ => Box::pin(self.end_savepoint(depth, branches, outcome, objection)).await,
        };
        let due = self.settle_hooks(depth, result.as_ref().map(|()| outcome));
        (result, due)
    }

    /// Once no level above is being undone: this level's depth, its doom, and the branches it is on.
    fn stand(&self, books: &mut Books) -> Option<(usize, Option<Error>, Branches)> {
        let depth = books.depth_of(self.level).expect("a level below waits for one that is closing");
        if books.levels[depth + 1..].iter().any(|above| above.phase == Phase::Closing) {
            return None;
        }
        let halted = books.levels[0].doom.as_ref().filter(|doom| matches!(doom, Doom::Halted(_)));
        let doom = books.levels[depth].doom.as_ref().or(halted).map(|doom| doom.cause().clone());
        Some((depth, doom, books.branches.iter().filter(|branch| branch.has_level(depth)).cloned().collect()))
    }

    async fn end_savepoint(
        &self,
        depth: usize,
        branches: Branches,
        outcome: Outcome,
        mut objection: Option<Error>,
    ) -> Result<(), Error> {
        let savepoint = Savepoint { depth };
        let lose_all = |cause: Error| {
            let cause = cause.causing(ErrorKind::RolledBack, "rolled back: a savepoint could not be closed");
            self.condemn(ROOT, Doom::Halted(cause.clone()));
            cause
        };
        // What the levels below have in flight is ahead of the savepoint, and none of its concern.
        let is_in_use =
            self.ledger.books.lock().levels[depth..].iter().any(|level| level.running + level.open > 0);
        if branches.iter().any(|branch| is_in_use && branch.held.is_active() || !branch.is_in_step()) {
            return Err(lose_all(
                objection.unwrap_or_else(|| Error::misuse("its connection was still in use")),
            ));
        }
        if outcome == Outcome::Commit && objection.is_none() {
            let verdicts =
                join_all(branches.iter().map(|b| b.held.clone().verify_savepoint(savepoint.clone())));
            objection = verdicts.await.into_iter().find_map(Result::err);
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
    fn settle_hooks(&self, depth: usize, result: Result<Outcome, &Error>) -> Vec<BoxFuture<'static, ()>> {
        let mut hooks = Hooks::default();
        self.ledger.books.lock().levels[depth..].iter_mut().for_each(|level| hooks.append(&mut level.hooks));
        // Hooks that will not run are dropped here, outside the lock: they are the user's values.
        let mut hooks = match result {
            Ok(Outcome::Commit) => hooks,
            Err(error) if error.kind() == ErrorKind::InDoubt => {
                Hooks { in_any_case: hooks.in_any_case, ..Hooks::default() }
            }
            _ => hooks.undone(),
        };
        if depth > 0 {
            let mut books = self.ledger.books.lock();
            books.levels.truncate(depth);
            books.levels[depth - 1].hooks.append(&mut hooks);
            drop(books);
            self.ledger.changed.notify_waiters();
        }
        hooks.in_any_case.append(&mut hooks.after_commit);
        hooks.in_any_case
    }

    /// Stops the level for running out of time. A whole transaction loses its connections at once,
    /// so that a link that has fallen silent cannot delay the result.
    pub(super) fn time_out(&self, cause: &Error, is_own: bool) {
        self.condemn(self.level, Doom::Halted(cause.clone()));
        if is_own && self.level == ROOT {
            let branches = self.ledger.books.lock().branches.clone();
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
        return commit::commit(&branches, deadline).await;
    }
    // A statement that is still on its way would land after the rollback, and commit alone.
    for busy in branches.iter().filter(|held| held.is_active()) {
        busy.revoke(Error::plain(ErrorKind::Stale, "the transaction ended while this connection was in use"));
    }
    Box::pin(commit::roll_back(&branches)).await?;
    objection.filter(|_| outcome == Outcome::Commit).map_or(Ok(()), |cause| Err(cause.rolled_back()))
}

/// The outcome is settled, so a hook's panic must not reach the caller as if it were not.
async fn run_after_hooks(hooks: Vec<BoxFuture<'static, ()>>, caller: Option<Arc<Frame>>) {
    for hook in hooks {
        let scope = OpenScope::new(caller.clone());
        if AssertUnwindSafe(within(Some(scope.frame.clone()), hook)).catch_unwind().await.is_err() {
            tracing::error!("an after-commit or after-rollback hook panicked");
        }
        scope.roll_back().await;
    }
}
