//! A guard for an open transaction or savepoint, which ends it and runs its hooks.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::time::Instant;

use super::scope::OpenScope;
use crate::context::activity::Activity;
use crate::context::current::frame::{Frame, within};
use crate::context::level::Level;
use crate::context::level::state::{ROOT, RollbackOnly, TransactionState};
use crate::manager::{Begin, Outcome};
use crate::rules::outcome::reported;
use crate::runtime::{RunToEnd, unattended};
use crate::{Error, ErrorKind};

/// A level that must be ended. Dropping it rolls it back in the background.
pub(crate) struct OpenLevel {
    pub frame: Arc<Frame>,
    /// Whether the future that ends the level has taken it over.
    is_ending: bool,
}

impl OpenLevel {
    fn new(level: Level, parent: Option<Arc<Frame>>, is_read_only: bool) -> Self {
        Self { frame: Frame::in_transaction(level, parent).read_only(is_read_only), is_ending: false }
    }

    /// Opens a transaction.
    pub(crate) fn root(mut begin: Begin, parent: Option<Arc<Frame>>) -> Self {
        parent.iter().for_each(|parent| parent.pass_settings_to(&mut begin));
        Self::new(Level::root(begin), parent, false)
    }

    /// Opens a savepoint above `below`.
    pub(in crate::context) async fn savepoint(
        below: &Level,
        parent: Option<Arc<Frame>>,
        is_read_only: bool,
    ) -> Result<Self, Error> {
        Ok(Self::new(below.push().await?, parent, is_read_only))
    }

    pub(crate) fn level(&self) -> &Level {
        self.frame.transaction().expect("it was made as one")
    }

    /// Runs the before-commit hooks, including any that they add, if this level is a transaction.
    pub(in crate::context) async fn before_commit(&self) {
        let level = self.level();
        let due = |state: &mut TransactionState| {
            let level =
                state.level(level.id).filter(|level| level.id == ROOT && level.rollback_only.is_none())?;
            (!level.hooks.before_commit.is_empty()).then(|| level.hooks.before_commit.remove(0))
        };
        loop {
            let Some(hook) = due(&mut level.transaction.state.lock()) else { return };
            if let Err(error) = within(Some(self.frame.clone()), hook).await {
                let cause = error.causing(ErrorKind::RolledBack, "rolled back: a before-commit hook failed");
                level.mark_rollback_only(level.id, RollbackOnly::Marked(cause));
            }
        }
    }

    /// Ends the level. The work goes on to its end even if the returned future is dropped.
    pub(crate) fn end(self, outcome: Outcome, deadline: Option<Instant>) -> RunToEnd<Result<(), Error>> {
        let caller = self.frame.parent.clone();
        self.end_for(caller, outcome, deadline)
    }

    /// Like `end`, and runs the after-hooks inside the context `caller`.
    fn end_for(
        mut self,
        caller: Option<Arc<Frame>>,
        outcome: Outcome,
        deadline: Option<Instant>,
    ) -> RunToEnd<Result<(), Error>> {
        self.is_ending = true;
        let level = self.level();
        let sealed = level.transaction.state.lock().seal(level.id);
        level.transaction.changed.notify_waiters();
        // Others may be waiting for this end: statements wait for a savepoint to close, and a handle for its
        // connection.
        let is_awaited = level.id != ROOT || level.transaction.is_awaited.load(Relaxed);
        let may_commit_writes = level.id == ROOT && !level.begin().properties().read_only;
        let activity = self.frame.activity.clone();
        RunToEnd::new(async move {
            let unfinished = sealed.map_err(Error::rolled_back)?;
            let close = async move { self.level().close(outcome, unfinished, deadline).await };
            let closed = if is_awaited { Box::pin(unattended(close)).await } else { Some(close.await) };
            if may_commit_writes {
                activity.transaction_ended();
            }
            let (result, due) = reported(closed.ok_or_else(|| Error::other("its task was stopped")))?;
            run_after_hooks(due, caller, activity).await;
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
        } else if self.level().id == ROOT {
            // The connections are released on drop, so that this happens even if the runtime shuts down mid-way.
            self.level().release_connections();
        }
    }
}

/// Runs the after-hooks. The outcome is final by now, so a hook's panic must not reach the caller and suggest a
/// failure.
async fn run_after_hooks(
    hooks: Vec<BoxFuture<'static, ()>>,
    caller: Option<Arc<Frame>>,
    activity: Arc<Activity>,
) {
    for hook in hooks {
        let scope = OpenScope { frame: Frame::for_hook(caller.clone(), activity.clone()) };
        if AssertUnwindSafe(within(Some(scope.frame.clone()), hook)).catch_unwind().await.is_err() {
            tracing::error!("an after-commit or after-rollback hook panicked");
        }
        scope.roll_back().await;
    }
}
