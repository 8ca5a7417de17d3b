//! Matching waiters with connections: who is served, and what is opened, checked or evicted.

use std::sync::Arc;

use smallvec::SmallVec;
use tokio::time::Instant;

use super::queue::Place;
use super::semaphore::Slot;
use super::{Action, Actions, State};
use crate::Credentials;
use crate::pool::connection::managed::Managed;
use crate::pool::connection::owner::{Claim, HolderRecord};
use crate::pool::settings::Check;
use crate::runtime::{Site, Task};

impl<C> State<C> {
    /// Brings the waiters up to date after any change. `arrival` is a connection that needs no check.
    #[inline]
    pub fn dispatch(&mut self, arrival: Option<Arc<Managed<C>>>, now: Instant, actions: &mut Actions<C>) {
        if arrival.is_some() || !self.queue.is_empty() {
            let at_limit = self.serve(arrival, now, actions);
            self.relieve(at_limit, now, actions);
        }
    }

    /// Does what can be done for the waiters that no connection is on its way to.
    #[inline]
    pub fn relieve(&mut self, at_limit: usize, now: Instant, actions: &mut Actions<C>) {
        self.ask_scopes(at_limit, now, actions);
        self.break_deadlock(now, actions);
    }

    /// Serves those who can be served. Returns how many wait with no connection on its way to them.
    #[inline]
    pub fn serve(
        &mut self,
        mut arrival: Option<Arc<Managed<C>>>,
        now: Instant,
        actions: &mut Actions<C>,
    ) -> usize {
        if let Some((place, first)) = self.queue.first().filter(|_| self.hold_back.is_none())
            && let Some(managed) = arrival.take_if(|managed| first.credentials == managed.credentials)
        {
            self.grant(place, managed, now, actions);
        }
        // This is the usual state of a busy pool. Checking for it first saves a tenth of a request's instructions
        // there.
        let (_, _, closing) = self.semaphore.counts();
        if arrival.is_none() && !self.has_spare() && self.incoming.is_empty() && closing == 0 {
            return self.queue.len();
        }
        self.walk(arrival, now, actions)
    }

    /// Walks the queue from its head. Each waiter gets a connection, or lays claim to one that is on
    /// its way; the walk ends at the first for which there is neither. Returns how many wait there.
    ///
    /// A claim is only a count: whichever connection comes first goes to the first waiter that
    /// can use it.
    fn walk(
        &mut self,
        mut arrival: Option<Arc<Managed<C>>>,
        now: Instant,
        actions: &mut Actions<C>,
    ) -> usize {
        let mut claimed = SmallVec::<[usize; 8]>::new();
        let (mut room_claimed, mut closing_claimed) = (0, 0);
        // The last waiter that has laid a claim, how many have, and how many of those ask for a context's first connection.
        let (mut passed, mut index, mut firsts) = (None, 0, 0);
        while let Some((place, waiter)) = passed.map_or(self.queue.first(), |passed| self.queue.after(passed))
        {
            let (credentials, is_first) = (waiter.credentials.clone(), waiter.is_first());
            if place.is_behind && is_first && firsts >= self.room_for_firsts() {
                break;
            }
            if let Some(managed) = arrival.take_if(|managed| managed.credentials == credentials) {
                self.grant(place, managed, now, actions);
                continue;
            }
            let free = self.find_free(&credentials);
            if let Some(position) = free
                && let Some((managed, since)) = self.free.get(position)
            {
                let is_stale = self.is_stale(managed, now);
                if (is_stale || !self.needs_check(*since, now))
                    && let Some(managed) = self.free.remove(position)
                {
                    if is_stale {
                        self.destroy(managed, actions)
                    } else {
                        self.grant(place, managed, now, actions)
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
            } else if let Some(managed) = free.and_then(|position| self.free.remove(position)) {
                claimed.push(managed.slot);
                self.service(&managed);
                actions.push(Action::Check(managed));
            } else if room_claimed < room && dialling < self.settings.max_dials {
                claimed.push(self.dial(credentials, actions));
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
        if let Some(managed) = arrival {
            self.set_free(managed, now);
        }
        self.queue.len() - index
    }

    fn grant(&mut self, place: Place, managed: Arc<Managed<C>>, now: Instant, actions: &mut Actions<C>) {
        let waiter = self.queue.remove(place.ticket).expect("the walk is at this waiter");
        let terms =
            waiter.terms.as_ref().map_or((None, false), |terms| (terms.claim.clone(), terms.is_first()));
        self.hand_out(&managed, (waiter.site, waiter.task), terms, now);
        self.count_overtakes(&waiter);
        actions.push(Action::Reply(waiter.reply, Ok(managed)));
    }

    #[inline]
    pub fn hand_out(
        &mut self,
        managed: &Arc<Managed<C>>,
        (site, task): (Site, Task),
        (claim, is_first): (Option<Claim>, bool),
        now: Instant,
    ) {
        self.note_claim(claim.as_ref(), now);
        self.semaphore.set(
            managed.slot,
            Slot::InUse(
                managed.clone(),
                HolderRecord { site, task, since: now, claim, is_first, warned: false },
            ),
        );
    }

    #[inline(always)]
    pub fn set_free(&mut self, managed: Arc<Managed<C>>, now: Instant) {
        if !matches!(self.semaphore.slot(managed.slot), Slot::Free) {
            self.semaphore.set(managed.slot, Slot::Free);
        }
        self.free.push(managed, now);
    }

    pub fn service(&mut self, managed: &Arc<Managed<C>>) {
        self.semaphore.set(managed.slot, Slot::Servicing(managed.clone()));
        self.incoming.push((managed.slot, managed.credentials.clone()));
    }

    pub fn dial(&mut self, credentials: Option<Credentials>, actions: &mut Actions<C>) -> usize {
        let slot = self.semaphore.acquire(credentials.clone());
        self.incoming.push((slot, credentials.clone()));
        actions.push(Action::Dial { slot, credentials, generation: self.generation });
        slot
    }

    #[inline]
    pub fn find_free(&self, credentials: &Option<Credentials>) -> Option<usize> {
        self.free.find(self.settings.reuse, |managed, _| managed.credentials == *credentials)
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
