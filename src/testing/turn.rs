//! How the sandbox's transactions take turns.
//!
//! Savepoints close in the reverse of their order, so transactions cannot overlap. From its first statement to its end,
//! each holds the queue of the level that it suspends exclusively, as a `Nested` body would. Those that suspend nothing
//! share one queue.

use std::future::ready;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use futures_util::FutureExt;

use crate::context::level::state::ended;
use crate::context::{Frame, Level};
use crate::runtime::{Mode, Mutex, Place, SharedWork, WaitQueue};
use crate::{Error, ErrorKind};

/// The turns of a sandbox's transactions. `B` is the type of their branches.
pub(super) struct SandboxTurns<B> {
    top: Arc<WaitQueue>,
    taken: Mutex<Vec<Weak<SandboxTurn<B>>>>,
}

/// One transaction's turn. Its branches keep it, and so do the transactions that suspend it.
pub(super) struct SandboxTurn<B> {
    level: Level,
    _suspended: Option<Arc<SandboxTurn<B>>>,
    place: OnceLock<Place>,
    waiting: SharedWork<Result<(), Error>>,
    branches: Mutex<Vec<Weak<B>>>,
}

impl<B> Default for SandboxTurns<B> {
    fn default() -> Self {
        Self { top: Arc::default(), taken: Mutex::default() }
    }
}

impl<B: Send + Sync + 'static> SandboxTurns<B> {
    /// A place behind every transaction that has begun.
    pub fn join_top(&self) -> Place {
        self.top.join(Mode::Exclusive)
    }

    /// Waits for the turn of the transaction of `frame`, and first for those of the ones that it suspends.
    pub async fn of(&self, frame: &Frame, timeout: Option<Duration>) -> Result<Arc<SandboxTurn<B>>, Error> {
        let sandbox_of =
            |frame: &Frame| frame.host.as_ref().map(|host| Arc::as_ptr(host).cast::<()>().addr());
        let inside = frame.chain().take_while(|outer| sandbox_of(outer) == sandbox_of(frame));
        let mut levels: Vec<_> = inside
            .filter_map(Frame::transaction)
            .filter_map(|level| Some((level, level.wait_queue()?)))
            .collect();
        levels.dedup_by(|outer, inner| outer.0.same_transaction(inner.0));
        let (mut turn, mut wait_queue) = (None, self.top.clone());
        for (level, own_line) in levels.into_iter().rev() {
            let next = self.find_or_add(level, turn.take());
            next.take(std::mem::replace(&mut wait_queue, own_line), timeout).await?;
            turn = Some(next);
        }
        let is_own = |turn: &Arc<SandboxTurn<B>>| {
            frame.transaction().is_some_and(|level| level.same_transaction(&turn.level))
        };
        turn.filter(is_own).ok_or_else(ended)
    }

    fn find_or_add(&self, level: &Level, suspended: Option<Arc<SandboxTurn<B>>>) -> Arc<SandboxTurn<B>> {
        let mut taken = self.taken.lock();
        taken.retain(|turn| turn.strong_count() > 0);
        let known = taken.iter().filter_map(Weak::upgrade).find(|turn| turn.level.same_transaction(level));
        known.unwrap_or_else(|| {
            level.others_await_the_end();
            let (place, waiting, branches) = Default::default();
            let turn = Arc::new(SandboxTurn {
                level: level.clone(),
                _suspended: suspended,
                place,
                waiting,
                branches,
            });
            taken.push(Arc::downgrade(&turn));
            turn
        })
    }
}

impl<B: Send + Sync + 'static> SandboxTurn<B> {
    async fn take(
        self: &Arc<Self>,
        wait_queue: Arc<WaitQueue>,
        timeout: Option<Duration>,
    ) -> Result<(), Error> {
        let wait = || {
            let (turn, mut place) = (self.clone(), wait_queue.join(Mode::Exclusive));
            async move {
                place.hold(timeout, ready(())).await.ok_or_else(|| {
                    let message = format!(
                        "waited {:?} for another transaction, or a stream outside any, to end; in the sandbox \
                         they take turns on one connection",
                        timeout.unwrap_or_default()
                    );
                    Error::plain(ErrorKind::WaitTimeout, message)
                })?;
                turn.place.get_or_init(|| place);
                Ok(())
            }
            .boxed()
        };
        self.waiting.run(|| self.place.get().map(|_| Ok(())), wait).await
    }

    /// The transaction's branch that `is_it`, or else a new one from `make`.
    pub fn branch(&self, is_it: impl Fn(&B) -> bool, make: impl FnOnce() -> B) -> Arc<B> {
        let mut branches = self.branches.lock();
        branches.iter().filter_map(Weak::upgrade).find(|branch| is_it(branch)).unwrap_or_else(|| {
            let branch = Arc::new(make());
            branches.push(Arc::downgrade(&branch));
            branch
        })
    }
}
