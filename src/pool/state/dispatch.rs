//! Matching waiters with connections: who is served, and what is opened, checked or evicted.

use std::sync::Arc;

use smallvec::SmallVec;
use tokio::time::Instant;

use super::queue::Place;
use super::semaphore::Slot;
use super::{Action, Actions, State};
use crate::Credentials;
use crate::pool::connection::entry::PoolEntry;
use crate::pool::connection::owner::{Claim, HolderRecord};
use crate::pool::settings::Check;
use crate::runtime::{CallSite, Task};

impl<C> State<C> {
    /// Brings the waiters up to date after any change. `arrival` is a connection that needs no check.
    #[inline]
    pub fn dispatch(&mut self, arrival: Option<Arc<PoolEntry<C>>>, now: Instant, actions: &mut Actions<C>) {
        if arrival.is_some() || !self.queue.is_empty() {
            let at_limit = self.serve(arrival, now, actions);
            self.relieve(at_limit, now, actions);
        }
    }

    /// Looks for connections for the waiters that have none on its way.
    #[inline]
    pub fn relieve(&mut self, at_limit: usize, now: Instant, actions: &mut Actions<C>) {
        self.ask_scopes(at_limit, now, actions);
        self.break_deadlock(now, actions);
    }

    /// Serves the waiters that can be served. Returns how many are left with no connection on its way to them.
    #[inline]
    pub fn serve(
        &mut self,
        mut arrival: Option<Arc<PoolEntry<C>>>,
        now: Instant,
        actions: &mut Actions<C>,
    ) -> usize {
        if let Some((place, first)) = self.queue.first().filter(|_| self.hold_back.is_none())
            && let Some(entry) = arrival.take_if(|entry| first.credentials == entry.credentials)
        {
            self.grant(place, entry, now, actions);
        }
        // This is the usual state of a busy pool. Checking for it first saves a tenth of a request's instructions
        // there.
        let (_, _, closing) = self.semaphore.counts();
        if arrival.is_none() && !self.has_spare() && self.incoming.is_empty() && closing == 0 {
            return self.queue.len();
        }
        self.walk(arrival, now, actions)
    }

    /// Walks the queue from its head. Each waiter gets a connection, or reserves one that is on its way. The walk ends
    /// at the first waiter for which there is neither, and returns how many wait from there on.
    ///
    /// A reservation is only a count: whichever connection comes first goes to the first waiter that can use it.
    fn walk(
        &mut self,
        mut arrival: Option<Arc<PoolEntry<C>>>,
        now: Instant,
        actions: &mut Actions<C>,
    ) -> usize {
        let mut claimed = SmallVec::<[usize; 8]>::new();
        let (mut room_claimed, mut closing_claimed) = (0, 0);
        // The last waiter that has a reservation, how many have one, and how many of those ask for a context's first
        // connection.
        let (mut passed, mut index, mut firsts) = (None, 0, 0);
        while let Some((place, waiter)) = passed.map_or(self.queue.first(), |passed| self.queue.after(passed))
        {
            let (credentials, is_first) = (waiter.credentials.clone(), waiter.is_first());
            if place.is_behind && is_first && firsts >= self.room_for_firsts() {
                break;
            }
            if let Some(entry) = arrival.take_if(|entry| entry.credentials == credentials) {
                self.grant(place, entry, now, actions);
                continue;
            }
            let free = self.find_free(&credentials);
            if let Some(position) = free
                && let Some((entry, since)) = self.free.get(position)
            {
                let is_stale = self.is_stale(entry, now);
                if (is_stale || !self.needs_check(*since, now))
                    && let Some(entry) = self.free.remove(position)
                {
                    if is_stale {
                        self.destroy(entry, actions)
                    } else {
                        self.grant(place, entry, now, actions)
                    }
                    continue;
                }
            }
            let (room, (_, dialling, closing)) = (self.semaphore.available(), self.semaphore.counts());
            let mut incoming = self.incoming.iter();
            if let Some((slot, _)) =
                incoming.find(|(slot, user)| *user == credentials && !claimed.contains(slot))
            {
                claimed.push(*slot);
            } else if let Some(entry) = free.and_then(|position| self.free.remove(position)) {
                claimed.push(entry.slot);
                self.service(&entry);
                actions.push(Action::Check(entry));
            } else if room_claimed < room && dialling < self.settings.max_dials {
                claimed.push(self.connect(credentials, actions));
            } else if room_claimed < room {
                if self.free.is_empty() && arrival.is_none() {
                    // Nothing more can be started, so the rest of the room need not be walked.
                    return self.queue.len().saturating_sub(index + room - room_claimed);
                }
                room_claimed += 1;
            } else if closing_claimed < closing {
                closing_claimed += 1;
            } else if let Some(unused) = self.free.remove(0).or_else(|| arrival.take()) {
                self.destroy(unused, actions);
                closing_claimed += 1;
            } else {
                break;
            }
            (passed, index, firsts) = (Some(place), index + 1, firsts + usize::from(is_first));
        }
        if let Some(entry) = arrival {
            self.set_free(entry, now);
        }
        self.queue.len() - index
    }

    fn grant(&mut self, place: Place, entry: Arc<PoolEntry<C>>, now: Instant, actions: &mut Actions<C>) {
        let waiter = self.queue.remove(place.ticket).expect("the walk is at this waiter");
        let options = waiter
            .options
            .as_ref()
            .map_or((None, false), |options| (options.claim.clone(), options.is_first()));
        self.hand_out(&entry, (waiter.call_site, waiter.task), options, now);
        self.count_overtakes(&waiter);
        actions.push(Action::Reply(waiter.reply, Ok(entry)));
    }

    #[inline]
    pub fn hand_out(
        &mut self,
        entry: &Arc<PoolEntry<C>>,
        (call_site, task): (CallSite, Task),
        (claim, is_first): (Option<Claim>, bool),
        now: Instant,
    ) {
        self.note_claim(claim.as_ref(), now);
        self.semaphore.set(
            entry.slot,
            Slot::InUse(
                entry.clone(),
                HolderRecord { call_site, task, since: now, claim, is_first, warned: false },
            ),
        );
    }

    #[inline(always)]
    pub fn set_free(&mut self, entry: Arc<PoolEntry<C>>, now: Instant) {
        if !matches!(self.semaphore.slot(entry.slot), Slot::Free) {
            self.semaphore.set(entry.slot, Slot::Free);
        }
        self.free.push(entry, now);
    }

    pub fn service(&mut self, entry: &Arc<PoolEntry<C>>) {
        self.semaphore.set(entry.slot, Slot::Servicing(entry.clone()));
        self.incoming.push((entry.slot, entry.credentials.clone()));
    }

    pub fn connect(&mut self, credentials: Option<Credentials>, actions: &mut Actions<C>) -> usize {
        let slot = self.semaphore.acquire(credentials.clone());
        self.incoming.push((slot, credentials.clone()));
        actions.push(Action::Connect { slot, credentials, generation: self.generation });
        slot
    }

    #[inline]
    pub fn find_free(&self, credentials: &Option<Credentials>) -> Option<usize> {
        self.free.find(self.settings.reuse, |entry, _| entry.credentials == *credentials)
    }

    #[inline]
    pub fn needs_check(&self, since: Instant, now: Instant) -> bool {
        match self.check {
            Check::AfterIdle(idle) => since.checked_add(idle).is_some_and(|due| now > due),
            Check::Always => true,
            Check::Never => false,
        }
    }
}
