//! The pool's state machine. It does no I/O and reads no clock: events come in with the time, and
//! what must be done about them goes out as [`Action`]s, to run after the lock is released.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};

use slab::Slab;
use smallvec::SmallVec;
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::managed::{Holding, Managed, Owner, Site};
use super::queue::{Grant, Queue, Request, Terms};
use super::{Purge, Settings};
use crate::runtime::Task;
use crate::{Credentials, Error, ErrorKind};

pub(super) enum Action<C> {
    Reply(oneshot::Sender<Grant<C>>, Grant<C>),
    Dial {
        slot: usize,
        credentials: Option<Credentials>,
        generation: u64,
    },
    Check(Arc<Managed<C>>),
    Destroy(Arc<Managed<C>>),
    /// Take one idle connection from the first of these owners that has one.
    Ask(Vec<Weak<dyn Owner>>),
    /// Only this owner keeps the pool from being deadlocked, unless it is waiting for another pool.
    Suspect(Weak<dyn Owner>),
    StartKeeper,
    WakeKeeper,
    Warn(String),
    Drained,
}

pub(super) type Actions<C> = SmallVec<[Action<C>; 2]>;

/// One unit of capacity. It is taken before a dial begins and kept until the socket is closed.
pub(super) enum Slot<C> {
    Dialling(Option<Credentials>),
    Free,
    /// Being checked or cleaned.
    Servicing,
    InUse(Arc<Managed<C>>, Holding),
    Closing,
}

pub(super) struct Free<C> {
    pub managed: Arc<Managed<C>>,
    pub since: Instant,
}

/// The task that expires waiters and sweeps.
#[derive(Clone, Copy)]
pub(super) enum Keeper {
    Absent,
    Awake,
    SleepingUntil(Instant),
}

pub(super) struct State<C> {
    pub settings: Arc<Settings>,
    pub max_size: usize,
    pub slots: Slab<Slot<C>>,
    /// Longest unused first.
    pub free: VecDeque<Free<C>>,
    /// Slots expected to yield a connection soon, so that a waiter need not open another.
    pub incoming: Vec<(usize, Option<Credentials>)>,
    pub dialling: usize,
    pub closing: usize,
    pub queue: Queue<C>,
    pub generation: u64,
    pub closed: bool,
    pub keeper: Keeper,
    pub next_sweep: Option<Instant>,
    /// The last failed dial and how many failed in a row; cleared by a success.
    pub dial_failure: Option<(Error, u32)>,
}

pub(super) fn closed() -> Error {
    Error::plain(ErrorKind::Closed, "the pool is closed")
}

impl<C> State<C> {
    pub fn new(settings: Arc<Settings>) -> Self {
        Self {
            max_size: settings.max_size,
            settings,
            slots: Slab::new(),
            free: VecDeque::new(),
            incoming: Vec::new(),
            dialling: 0,
            closing: 0,
            queue: Queue::new(),
            generation: 0,
            closed: false,
            keeper: Keeper::Absent,
            next_sweep: None,
            dial_failure: None,
        }
    }

    /// The connections that exist and are not being destroyed.
    pub fn size(&self) -> usize {
        self.slots.len() - self.dialling - self.closing
    }

    pub fn room(&self) -> usize {
        self.max_size.saturating_sub(self.slots.len())
    }

    /// Whether the connection is to be destroyed when it comes back.
    pub fn is_stale(&self, managed: &Managed<C>, now: Instant) -> bool {
        self.closed
            || managed.generation != self.generation
            || managed.expires.is_some_and(|end| end <= now)
            || self.size() > self.max_size
    }

    /// Hands out a free connection, if that overtakes nobody and needs no check.
    #[inline]
    pub fn take(
        &mut self,
        credentials: &Option<Credentials>,
        (site, task): (Site, Task),
        terms: Option<&Terms>,
        now: Instant,
    ) -> Option<Arc<Managed<C>>> {
        let index = if self.queue.is_empty() { self.find_free(credentials)? } else { return None };
        if self.needs_check(&self.free[index], now) || self.is_stale(&self.free[index].managed, now) {
            return None;
        }
        let managed = self.remove_free(index);
        self.hand_out(&managed, (site, task), terms.and_then(|terms| terms.pin.clone()), now);
        Some(managed)
    }

    /// Takes a clean connection back from its holder, unless it was revoked meanwhile.
    #[inline]
    pub fn put_back(&mut self, managed: &Managed<C>, now: Instant, actions: &mut Actions<C>) {
        if self.holding(managed).is_some()
            && let Slot::InUse(managed, _) = std::mem::replace(&mut self.slots[managed.slot], Slot::Free)
        {
            if self.queue.is_empty() && !self.is_stale(&managed, now) {
                self.free.push_back(Free { managed, since: now });
            } else {
                self.admit(managed, false, now, actions);
            }
        }
    }

    /// Queues a request and returns its ticket. The reply may already be among the actions.
    pub fn enqueue(
        &mut self,
        request: Request,
        reply: oneshot::Sender<Grant<C>>,
        now: Instant,
        actions: &mut Actions<C>,
    ) -> Result<u64, Error> {
        if self.closed {
            return Err(closed());
        }
        let (queues, task) = (self.settings.wait.queues(), request.task);
        let ticket = self.queue.push(request, now, reply);
        let at_limit = self.serve(None, now, actions);
        let most = if queues { self.settings.max_waiters } else { Some(0) };
        if most.is_some_and(|most| at_limit > most) && self.queue.remove_ticket(ticket).is_some() {
            return Err(self.exhausted(task, now));
        }
        self.relieve(at_limit, now, actions);
        self.rouse_keeper(now, actions);
        Ok(ticket)
    }

    pub fn cancel(&mut self, ticket: u64, now: Instant, actions: &mut Actions<C>) {
        if self.queue.remove_ticket(ticket).is_some() {
            self.dispatch(None, now, actions);
        }
    }

    /// The holder's record, unless the connection has been taken from it.
    pub fn holding(&mut self, managed: &Managed<C>) -> Option<&mut Holding> {
        match self.slots.get_mut(managed.slot)? {
            Slot::InUse(held, holding) if std::ptr::eq(&**held, managed) => Some(holding),
            _ => None,
        }
    }

    /// Takes a connection back for cleaning. False if there is no point in cleaning it.
    pub fn start_cleaning(
        &mut self,
        managed: &Arc<Managed<C>>,
        now: Instant,
        actions: &mut Actions<C>,
    ) -> bool {
        if self.holding(managed).is_none() {
            return false;
        }
        let worth_it = !self.is_stale(managed, now);
        if worth_it {
            self.service(managed);
        } else {
            self.destroy(managed.clone(), actions);
        }
        self.dispatch(None, now, actions);
        worth_it
    }

    /// Takes in a clean connection. `proven` says that it has just been opened or checked.
    pub fn admit(&mut self, managed: Arc<Managed<C>>, proven: bool, now: Instant, actions: &mut Actions<C>) {
        if !self.incoming.is_empty() {
            self.stop_expecting(managed.slot);
        }
        // One that was opened for a waiter serves it even if a short age has run out meanwhile.
        let stale = self.is_stale(&managed, now)
            && !(proven && managed.generation == self.generation && self.size() <= self.max_size);
        let mut arrival = None;
        if stale || self.closed {
            self.destroy(managed, actions);
        } else if !self.queue.is_empty() && (proven || self.settings.check != super::Check::Always) {
            arrival = Some(managed);
        } else {
            self.set_free(managed, now);
        }
        self.dispatch(arrival, now, actions);
    }

    pub fn dialled(&mut self, managed: Arc<Managed<C>>, now: Instant, actions: &mut Actions<C>) {
        self.dialling -= 1;
        self.dial_failure = None;
        self.admit(managed, true, now, actions);
    }

    /// Records a failed dial, fails the waiters that it settles, and returns the run of failures.
    pub fn dial_failed(&mut self, slot: usize, error: Error, actions: &mut Actions<C>) -> u32 {
        let Slot::Dialling(credentials) = &self.slots[slot] else { unreachable!("a dial keeps its slot") };
        let credentials = credentials.clone();
        let incurable = matches!(error.kind(), ErrorKind::Rejected | ErrorKind::Config | ErrorKind::Closed);
        let settles_all = incurable || !self.settings.wait.queues();
        let settled = |request: &Request| {
            request.credentials == credentials
                && (settles_all || request.terms.as_ref().is_some_and(|terms| terms.one_dial))
        };
        self.fail_waiters(settled, &error, actions);
        let run = self.dial_failure.take().map_or(1, |(_, run)| run.saturating_add(1));
        self.dial_failure = Some((error, run));
        run
    }

    /// Frees the slot of a dial that failed or a connection that is closed.
    pub fn vacate(&mut self, slot: usize, now: Instant, actions: &mut Actions<C>) {
        match self.slots.remove(slot) {
            Slot::Dialling(_) => self.dialling -= 1,
            Slot::Closing => self.closing -= 1,
            _ => unreachable!("only an empty slot is vacated"),
        }
        self.stop_expecting(slot);
        self.dispatch(None, now, actions);
        if self.closed && self.slots.is_empty() {
            actions.push(Action::Drained);
        }
    }

    pub fn stop_expecting(&mut self, slot: usize) {
        self.incoming.retain(|(expected, _)| *expected != slot);
    }

    pub fn destroy(&mut self, managed: Arc<Managed<C>>, actions: &mut Actions<C>) {
        self.stop_expecting(managed.slot);
        self.slots[managed.slot] = Slot::Closing;
        self.closing += 1;
        actions.push(Action::Destroy(managed));
    }

    /// Takes a connection from its holder for good.
    pub fn revoke(&mut self, managed: &Arc<Managed<C>>, reason: Error, actions: &mut Actions<C>) {
        if self.holding(managed).is_some() {
            managed.usage.lock().revoked = Some(reason);
            self.destroy(managed.clone(), actions);
        }
    }

    /// Applies the purge policy. A connection that an earlier purge made stale brings no news.
    pub fn fatal_error(&mut self, managed: &Managed<C>, actions: &mut Actions<C>) {
        if self.settings.purge == Purge::EntirePool && managed.generation == self.generation {
            self.purge(actions);
        }
    }

    pub fn purge(&mut self, actions: &mut Actions<C>) {
        self.generation += 1;
        while let Some(free) = self.free.pop_front() {
            self.destroy(free.managed, actions);
        }
    }

    pub fn resize(&mut self, max_size: usize, now: Instant, actions: &mut Actions<C>) {
        self.max_size = max_size;
        while self.size() > max_size {
            let Some(free) = self.free.pop_front() else { break };
            self.destroy(free.managed, actions);
        }
        self.dispatch(None, now, actions);
    }

    pub fn close(&mut self, actions: &mut Actions<C>) {
        self.closed = true;
        self.purge(actions);
        self.fail_waiters(|_| true, &closed(), actions);
        if self.slots.is_empty() {
            actions.push(Action::Drained);
        }
    }

    pub fn fail_waiters(
        &mut self,
        chosen: impl Fn(&Request) -> bool,
        error: &Error,
        actions: &mut Actions<C>,
    ) {
        let failed = self.queue.remove_where(chosen);
        actions.extend(failed.into_iter().map(|waiter| Action::Reply(waiter.reply, Err(error.clone()))));
    }

    pub fn in_use(&self) -> impl Iterator<Item = (&Arc<Managed<C>>, &Holding)> {
        self.slots.iter().filter_map(|(_, slot)| match slot {
            Slot::InUse(managed, holding) => Some((managed, holding)),
            _ => None,
        })
    }
}
