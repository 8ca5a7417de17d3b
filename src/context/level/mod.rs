//! One level of a transaction, as the work inside it sees it.

mod branch;
mod close;
mod commit;
mod enlist;
pub(crate) mod state;
pub(super) mod turn;

use std::future::ready;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::connections::Connections;
use crate::manager::Begin;
use crate::pool::{PoolId, WriteToken};
use crate::runtime::{CallSite, Mode};
use crate::{Error, ErrorKind};
use state::{
    Hooks, LevelState, Phase, REMINDER, ROOT, RollbackOnly, SharedTransaction, TransactionState, ended,
};

#[derive(Clone)]
pub(crate) struct Level {
    pub(super) transaction: Arc<SharedTransaction>,
    pub(super) id: u64,
}

impl Level {
    pub(super) fn root(begin: Begin) -> Self {
        Self { transaction: SharedTransaction::new(begin), id: ROOT }
    }

    /// A level at which all work and all hooks are refused with this message.
    #[cfg(feature = "adapter")]
    pub(super) fn refusing(why: &'static str) -> Self {
        let level = Self::root(Begin::default());
        level.release_connections();
        level.transaction.state.lock().refusal = Some(why);
        level
    }

    pub(super) fn connections(&self) -> &Arc<Connections> {
        &self.transaction.connections
    }

    pub fn begin(&self) -> &Begin {
        &self.transaction.begin
    }

    pub fn same_transaction(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.transaction, &other.transaction)
    }

    /// The queue in which work at this level takes turns, while the level is open.
    #[cfg(feature = "testing")]
    pub fn wait_queue(&self) -> Option<Arc<crate::runtime::WaitQueue>> {
        self.transaction.state.lock().open_level(self.id).ok().map(|level| level.wait_queue.clone())
    }

    pub fn check_open(&self) -> Result<(), Error> {
        self.transaction.state.lock().open_level(self.id).map(drop)
    }

    /// When this level's own timeout runs out. The lower levels enforce theirs from outside.
    #[cfg(feature = "postgres")]
    pub fn deadline(&self) -> Option<tokio::time::Instant> {
        self.transaction.state.lock().level(self.id)?.deadline
    }

    /// Whether the body of its transaction is still running.
    pub fn transaction_is_open(&self) -> bool {
        self.transaction.state.lock().open_level(ROOT).is_ok()
    }

    /// Returns the replica's LSN when the transaction first used it. The first call records `now` as that LSN.
    pub fn start_on(&self, replica: PoolId, now: Option<WriteToken>) -> Option<WriteToken> {
        let replicas = &mut self.transaction.state.lock().replicas;
        let known = replicas.iter().find(|(pool, _)| *pool == replica).map(|(_, start)| *start);
        replicas.extend(known.is_none().then_some((replica, now)));
        known.unwrap_or(now)
    }

    /// Waits until the transaction is done with its connections.
    pub async fn released(&self) {
        self.transaction.when("a transaction to end", |state| state.levels.is_empty().then_some(())).await;
    }

    pub(super) fn has_branches(&self) -> bool {
        !self.transaction.state.lock().branches.is_empty()
    }

    pub(super) fn mark_rollback_only(&self, level: u64, rollback_only: RollbackOnly) {
        if let Some(level) = self.transaction.state.lock().level(level) {
            level.mark_rollback_only(rollback_only);
        }
    }

    /// Fails if no statement may run at this level any more.
    #[cfg(feature = "adapter")]
    pub fn check_runnable(&self) -> Result<(), Error> {
        self.runnable(&mut self.transaction.state.lock()).map(drop)
    }

    /// Marks the level rollback-only and refuses its further statements, as a statement may or may not have run.
    pub fn halt(&self, cause: Error) {
        self.mark_rollback_only(self.id, RollbackOnly::Halted(cause));
    }

    /// Records the error of one of this level's statements.
    pub fn note_failure(&self, error: &Error) {
        self.note_conflict(error);
        if let Some(level) = self.transaction.state.lock().level(self.id) {
            level.first_error.get_or_insert_with(|| error.clone());
        }
        if matches!(error.kind(), ErrorKind::Timeout | ErrorKind::InDoubt | ErrorKind::ConnectionLost) {
            self.halt(error.clone());
        }
    }

    /// Remembers an error that another attempt at the transaction may cure.
    pub(super) fn note_conflict(&self, error: &Error) {
        self.transaction.conflict.fetch_or(error.is_retryable(), Relaxed);
    }

    pub(super) fn add_hooks(&self, mut hooks: Hooks) -> Result<(), Error> {
        self.transaction.state.lock().open_level(self.id).map(|level| level.hooks.append(&mut hooks))
    }

    /// Records that others may wait for the transaction's end, so that the end must proceed even if its caller is not
    /// being polled.
    pub fn others_await_the_end(&self) {
        self.transaction.is_awaited.store(true, Relaxed);
    }

    /// Returns this level's state, unless it has ended, or it or one below it is halted.
    pub(super) fn runnable<'a>(&self, state: &'a mut TransactionState) -> Result<&'a mut LevelState, Error> {
        state.open_level(self.id)?;
        for level in state.levels.iter().filter(|level| level.id <= self.id) {
            if let Some(RollbackOnly::Halted(cause)) = &level.rollback_only {
                return Err(cause.clone().rolled_back());
            }
        }
        state.open_level(self.id)
    }

    /// Waits for this level's turn, and adds a savepoint on top of it. The caller must close the savepoint.
    pub(super) async fn push(&self) -> Result<Self, Error> {
        let mut place = self.transaction.state.lock().open_level(self.id)?.wait_queue.join(Mode::Exclusive);
        let mut unused = if place.has_turn() { None } else { self.unused_savepoint() };
        while place.hold(Some(REMINDER), ready(())).await.is_none() {
            // If the same savepoint was unused both before and after this wait, its owner is probably the code that is
            // waiting here, and will never end it.
            let before = std::mem::replace(&mut unused, self.unused_savepoint());
            if let Some((_, call_site)) = unused.filter(|_| unused == before) {
                let message = format!(
                    "a Nested transaction waited {REMINDER:?} for the one that was begun at {call_site}; end or drop \
                     that first, or begin this one inside it"
                );
                return Err(Error::plain(ErrorKind::WaitTimeout, message));
            }
            tracing::warn!("waited {REMINDER:?} for the work before a savepoint, and still waiting");
        }
        let mut state = self.transaction.state.lock();
        self.runnable(&mut state)?;
        let id = state.next_level;
        state.next_level += 1;
        state.levels.push(LevelState { id, _place: Some(place), ..LevelState::default() });
        Ok(Self { transaction: self.transaction.clone(), id })
    }

    /// Records that this savepoint is ended by hand, and returns the token that shows whether it is in use.
    pub(super) fn mark_by_hand(&self, call_site: CallSite) -> Arc<()> {
        let token = Arc::new(());
        if let Some(level) = self.transaction.state.lock().level(self.id) {
            level.by_hand = Some((call_site, Arc::downgrade(&token)));
        }
        token
    }

    /// The id and the call site of the savepoint just above this level, if that is ended by hand and runs nothing now.
    fn unused_savepoint(&self) -> Option<(u64, CallSite)> {
        let state = self.transaction.state.lock();
        let above = state.levels.get(state.depth_of(self.id)? + 1)?;
        let (call_site, token) = above.by_hand.as_ref()?;
        (token.strong_count() == 1).then_some((above.id, *call_site))
    }

    /// Counts work that must finish before this level can commit.
    pub(super) fn join(&self) -> Result<Joined, Error> {
        self.transaction.state.lock().open_level(self.id)?.attached += 1;
        Ok(Joined { level: self.clone(), unfinished: None })
    }
}

/// A guard for attached work or a joined body.
pub(super) struct Joined {
    level: Level,
    /// The reason to mark the level rollback-only if this guard is dropped now.
    pub unfinished: Option<&'static str>,
}

impl Drop for Joined {
    fn drop(&mut self) {
        let mut state = self.level.transaction.state.lock();
        let Some(level) = state.level(self.level.id) else { return };
        level.attached -= 1;
        if let Some(what) = self.unfinished.filter(|_| level.phase == Phase::Open) {
            let cause = match &level.first_error {
                Some(error) => error.causing(ErrorKind::RolledBack, format!("rolled back: {what}")),
                None => Error::plain(ErrorKind::RolledBack, format!("rolled back: {what}")),
            };
            level.mark_rollback_only(RollbackOnly::Marked(cause));
        }
    }
}

impl TransactionState {
    /// Closes a level to new work. If work is still running in it, this returns the error that keeps it from
    /// committing.
    pub(super) fn seal(&mut self, level: u64) -> Result<Option<Error>, Error> {
        self.open_level(level)?.phase = Phase::Closing;
        let depth = self.depth_of(level).ok_or_else(ended)?;
        let mut unfinished = None;
        for above in self.levels[depth + 1..].iter_mut().filter(|above| above.phase == Phase::Open) {
            above.phase = Phase::Cut;
            unfinished = Some("a Nested transaction was still open");
        }
        let level = &self.levels[depth];
        let (what, remedy) = match unfinished {
            _ if level.attached > 0 => ("work attached to it was unfinished", ""),
            _ if level.running > 0 => ("a statement was still in flight", ""),
            _ if level.open > 0 => (
                "a row stream, a COPY or a lent client was still open",
                ". A response's body outlives the request's transaction, so open a stream for it inside the body, or take \
                 `TransactionLayer` off that route",
            ),
            Some(what) => (what, ""),
            None => return Ok(None),
        };
        let message = format!(
            "rolled back: {what} when the transaction's body returned; finish or drop it first{remedy}"
        );
        Ok(Some(Error::plain(ErrorKind::RolledBack, message)))
    }
}
