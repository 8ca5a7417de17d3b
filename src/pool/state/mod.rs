//! The pool's state machine. It does no I/O and reads no clock: events come in with the time, and
//! what must be done about them goes out as [`Action`]s, to run after the lock is released.

mod admission;
mod deadlock;
mod dispatch;
mod free;
pub(super) mod queue;
mod report;
mod scopes;
mod semaphore;
#[cfg(all(test, not(scopepool_loom)))]
mod simulation;
mod timeouts;

use std::sync::{Arc, Weak};
use std::time::Duration;

use smallvec::SmallVec;
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::connection::entry::PoolEntry;
use super::connection::owner::{AcquireOptions, HolderRecord, Owner};
use super::settings::{Purge, Settings};
use crate::runtime::{CallSite, Task};
use crate::{Credentials, Error, ErrorKind};
use admission::HoldBack;
use free::FreeList;
use queue::{Grant, Queue, Waiter};
use semaphore::{Semaphore, Slot};

pub(super) enum Action<C> {
    Reply(oneshot::Sender<Grant<C>>, Grant<C>),
    Connect {
        slot: usize,
        credentials: Option<Credentials>,
        generation: u64,
    },
    Check(Arc<PoolEntry<C>>),
    Destroy(Arc<PoolEntry<C>>),
    /// Take a connection from up to `most` of these owners, if they have not used it for `idle`.
    Ask {
        owners: Vec<Weak<dyn Owner>>,
        idle: Duration,
        most: usize,
    },
    /// Only this owner keeps the pool from being deadlocked, unless it is waiting for another pool.
    Suspect(Weak<dyn Owner>),
    StartSweeper,
    WakeSweeper,
    Warn(String),
    Drained,
}

pub(super) type Actions<C> = SmallVec<[Action<C>; 1]>;

/// The task that expires waiters and sweeps.
#[derive(Clone, Copy)]
pub(super) enum Sweeper {
    Absent,
    Awake,
    SleepingUntil(Instant),
}

/// Whose requests the pool's runtime can serve.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Serves {
    Nobody,
    Only(tokio::runtime::Id),
    Everybody,
}

/// A semaphore that bounds a deque of free connections.
pub(super) struct State<C> {
    settings: Arc<Settings>,
    /// The `check` setting. It is shortened when the pool becomes a replica of another.
    pub check: super::Check,
    pub serves: Serves,
    semaphore: Semaphore<C>,
    queue: Queue<C>,
    hold_back: Option<HoldBack>,
    /// How many holders have been served in a row while a newcomer was waiting.
    overtakes: u32,
    /// When the scopes may next be asked for idle connections. `None` until a scope has used the pool.
    next_ask: Option<Instant>,
    /// Scopes release their connections at once for waiters up to this ticket.
    take_at_once_until: u64,
    free: FreeList<Arc<PoolEntry<C>>>,
    /// Slots expected to yield a connection soon, so that a waiter need not open another.
    incoming: Vec<(usize, Option<Credentials>)>,
    generation: u64,
    closed: bool,
    sweeper: Sweeper,
    next_sweep: Option<Instant>,
    /// The last failure to connect, and how many attempts have failed in a row. A success clears it.
    connect_failure: Option<(Error, u32)>,
}

pub(crate) fn closed() -> Error {
    Error::plain(ErrorKind::Closed, "the pool is closed")
}

pub(super) fn no_runtime() -> Error {
    Error::plain(
        ErrorKind::Closed,
        "the Tokio runtime that the pool was using has shut down, or there is none",
    )
}

impl<C> State<C> {
    pub fn new(settings: Arc<Settings>) -> Self {
        Self {
            semaphore: Semaphore::new(settings.max_size),
            serves: Serves::Nobody,
            queue: Queue::new(),
            hold_back: None,
            overtakes: 0,
            next_ask: None,
            take_at_once_until: 0,
            check: settings.check,
            settings,
            free: FreeList::new(),
            incoming: Vec::new(),
            generation: 0,
            closed: false,
            sweeper: Sweeper::Absent,
            next_sweep: None,
            connect_failure: None,
        }
    }

    /// The connections that exist and are not being destroyed.
    pub fn size(&self) -> usize {
        self.semaphore.counts().0
    }

    pub fn is_closed(&self) -> bool {
        self.closed
    }

    /// How many requests wait while there is no room for another connection.
    pub fn waiting_at_limit(&self) -> usize {
        if self.semaphore.available() == 0 { self.queue.len() } else { 0 }
    }

    /// Whether a connection is free, or could be opened.
    pub fn has_spare(&self) -> bool {
        self.semaphore.available() > 0 || !self.free.is_empty()
    }

    /// Whether the connection is to be destroyed when it comes back.
    pub fn is_stale(&self, entry: &PoolEntry<C>, now: Instant) -> bool {
        self.closed
            || entry.generation != self.generation
            || entry.expires.is_some_and(|end| end <= now)
            || self.size() > self.semaphore.limit()
    }

    /// Hands out a free connection, if that overtakes nobody and needs no check. Going through the
    /// queue would give the same result, for 80% more instructions.
    #[inline]
    pub fn take(
        &mut self,
        credentials: &Option<Credentials>,
        (call_site, task): (CallSite, Task),
        options: Option<&AcquireOptions>,
        now: Instant,
    ) -> Option<Arc<PoolEntry<C>>> {
        let place =
            self.find_free(credentials).filter(|_| self.queue.is_empty() && self.hold_back.is_none())?;
        let (entry, since) = self.free.get(place)?;
        if self.needs_check(*since, now) && !options.is_some_and(|options| options.skips_check)
            || self.is_stale(entry, now)
        {
            return None;
        }
        let entry = self.free.remove(place)?;
        let claim = options.and_then(|options| options.claim.clone());
        self.hand_out(&entry, (call_site, task), (claim, options.is_some_and(AcquireOptions::is_first)), now);
        Some(entry)
    }

    /// Takes a clean connection back from its holder, unless it was revoked meanwhile.
    #[inline]
    pub fn put_back(&mut self, entry: &PoolEntry<C>, now: Instant, actions: &mut Actions<C>) {
        if let Some(entry) = self.semaphore.take_back(entry) {
            self.admit(entry, false, now, actions);
        }
    }

    /// Queues a request and returns its ticket. The reply may already be among the actions.
    pub fn enqueue(&mut self, waiter: Waiter<C>, actions: &mut Actions<C>) -> Result<u64, Error> {
        if self.closed {
            return Err(closed());
        }
        let (queues, task, now) = (self.settings.wait.queues(), waiter.task, waiter.since);
        if waiter.holding() > 0 {
            self.renew_hold_back();
        }
        self.note_claim(waiter.options.as_ref().and_then(|options| options.claim.as_ref()), now);
        let ticket = self.queue.push(waiter);
        let at_limit = self.serve(None, now, actions);
        let most = if queues { self.settings.max_waiters } else { Some(0) };
        if most.is_some_and(|most| at_limit > most) && self.queue.remove(ticket).is_some() {
            return Err(self.exhausted(task, now));
        }
        self.relieve(at_limit, now, actions);
        self.ensure_sweeper(now, actions);
        Ok(ticket)
    }

    pub fn cancel(&mut self, ticket: u64, now: Instant, actions: &mut Actions<C>) {
        if self.queue.remove(ticket).is_some() {
            self.dispatch(None, now, actions);
        }
    }

    /// The holder's record, unless the connection has been taken from it.
    pub fn holder(&mut self, entry: &PoolEntry<C>) -> Option<&mut HolderRecord> {
        self.semaphore.holder(entry)
    }

    /// Takes a connection back for cleaning. False if there is no point in cleaning it.
    pub fn start_cleaning(
        &mut self,
        entry: &Arc<PoolEntry<C>>,
        now: Instant,
        actions: &mut Actions<C>,
    ) -> bool {
        if self.holder(entry).is_none() {
            return false;
        }
        let worth_it = !self.is_stale(entry, now);
        if worth_it {
            self.service(entry);
        } else {
            self.destroy(entry.clone(), actions);
        }
        self.dispatch(None, now, actions);
        worth_it
    }

    /// Adds a clean connection to the pool. `proven` says that it has just been opened or checked.
    #[inline(always)]
    pub fn admit(&mut self, entry: Arc<PoolEntry<C>>, proven: bool, now: Instant, actions: &mut Actions<C>) {
        if !self.incoming.is_empty() {
            self.stop_expecting(entry.slot);
        }
        // A connection that was just opened for a waiter serves that waiter, even if a very short `age_timeout` has
        // already run out.
        let stale = self.is_stale(&entry, now)
            && !(proven && entry.generation == self.generation && self.size() <= self.semaphore.limit());
        let mut arrival = None;
        if stale || self.closed {
            self.destroy(entry, actions);
        } else if !self.queue.is_empty() && (proven || self.check != super::Check::Always) {
            arrival = Some(entry);
        } else {
            self.set_free(entry, now);
        }
        self.dispatch(arrival, now, actions);
    }

    pub fn connected(&mut self, entry: Arc<PoolEntry<C>>, now: Instant, actions: &mut Actions<C>) {
        self.connect_failure = None;
        self.semaphore.set(entry.slot, Slot::Free);
        self.admit(entry, true, now, actions);
    }

    /// Records a failure to connect, fails the waiters that cannot wait for another attempt, and returns how many
    /// attempts have failed in a row.
    pub fn connect_failed(&mut self, slot: usize, error: Error, actions: &mut Actions<C>) -> u32 {
        let Slot::Connecting(credentials) = self.semaphore.set(slot, Slot::BackingOff) else {
            unreachable!("a connection that is opening keeps its slot")
        };
        let incurable = matches!(error.kind(), ErrorKind::Rejected | ErrorKind::Config | ErrorKind::Closed);
        let settles_all = incurable || !self.settings.wait.queues();
        let cannot_wait = |request: &Waiter<C>| {
            request.credentials == credentials
                && (settles_all || request.options.as_ref().is_some_and(|options| options.one_attempt))
        };
        self.fail_waiters(cannot_wait, &error, actions);
        let run = self.connect_failure.take().map_or(1, |(_, run)| run.saturating_add(1));
        self.connect_failure = Some((error, run));
        run
    }

    /// Frees a slot whose task has ended without a connection. `has_moved` says that the pool has since left the task's
    /// runtime.
    pub fn give_up(&mut self, slot: usize, has_moved: bool, now: Instant, actions: &mut Actions<C>) {
        match self.semaphore.slot(slot) {
            Slot::Servicing(entry) => {
                self.destroy(entry.clone(), actions);
                return self.dispatch(None, now, actions);
            }
            Slot::Connecting(_) if !has_moved => _ = self.connect_failed(slot, no_runtime(), actions),
            _ => {}
        }
        self.semaphore.release(slot);
        self.stop_expecting(slot);
        self.dispatch(None, now, actions);
        if self.closed && self.semaphore.slots().len() == 0 {
            actions.push(Action::Drained);
        }
    }

    pub fn stop_expecting(&mut self, slot: usize) {
        self.incoming.retain(|(expected, _)| *expected != slot);
    }

    pub fn destroy(&mut self, entry: Arc<PoolEntry<C>>, actions: &mut Actions<C>) {
        self.stop_expecting(entry.slot);
        self.semaphore.set(entry.slot, Slot::Closing);
        actions.push(Action::Destroy(entry));
    }

    /// Takes a connection from its holder for good.
    pub fn revoke(&mut self, entry: &Arc<PoolEntry<C>>, reason: Error, actions: &mut Actions<C>) {
        if self.holder(entry).is_some() {
            entry.usage.lock().revoked = Some(reason);
            self.destroy(entry.clone(), actions);
        }
    }

    /// Applies the purge policy, unless an earlier purge has already made this connection stale.
    pub fn fatal_error(&mut self, entry: &PoolEntry<C>, actions: &mut Actions<C>) {
        if self.settings.purge == Purge::EntirePool && entry.generation == self.generation {
            self.purge(actions);
        }
    }

    pub fn purge(&mut self, actions: &mut Actions<C>) {
        self.generation += 1;
        while let Some(entry) = self.free.remove(0) {
            self.destroy(entry, actions);
        }
    }

    pub fn resize(&mut self, max_size: usize, now: Instant, actions: &mut Actions<C>) {
        self.semaphore.set_limit(max_size);
        while self.size() > max_size
            && let Some(entry) = self.free.remove(0)
        {
            self.destroy(entry, actions);
        }
        self.dispatch(None, now, actions);
    }

    pub fn close(&mut self, actions: &mut Actions<C>) {
        self.closed = true;
        self.purge(actions);
        self.fail_waiters(|_| true, &closed(), actions);
        if self.semaphore.slots().len() == 0 {
            actions.push(Action::Drained);
        }
    }

    /// Takes every connection from its holder.
    pub fn revoke_all(&mut self, reason: &Error, actions: &mut Actions<C>) {
        let held: Vec<_> = self.semaphore.in_use().map(|(entry, _)| entry.clone()).collect();
        held.iter().for_each(|entry| self.revoke(entry, reason.clone(), actions));
    }

    pub fn fail_waiters(
        &mut self,
        chosen: impl Fn(&Waiter<C>) -> bool,
        error: &Error,
        actions: &mut Actions<C>,
    ) {
        let failed = self.queue.iter().filter(|(_, waiter)| chosen(waiter));
        for ticket in failed.map(|(place, _)| place.ticket).collect::<Vec<_>>() {
            let waiter = self.queue.remove(ticket);
            actions.extend(waiter.map(|waiter| Action::Reply(waiter.reply, Err(error.clone()))));
        }
    }
}
