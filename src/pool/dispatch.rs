//! Matching waiters with connections: who is served, and what is opened, checked or evicted.

use std::sync::Arc;

use smallvec::SmallVec;
use tokio::time::Instant;

use super::managed::{Holding, Managed, Pin, Site};
use super::state::{Action, Actions, Free, Slot, State};
use super::{Check, Reuse};
use crate::Credentials;
use crate::runtime::Task;

impl<C> State<C> {
    /// Brings the waiters up to date after any change. `arrival` is a connection that needs no check.
    pub fn dispatch(&mut self, arrival: Option<Arc<Managed<C>>>, now: Instant, actions: &mut Actions<C>) {
        if arrival.is_some() || !self.queue.is_empty() {
            let at_limit = self.serve(arrival, now, actions);
            self.relieve(at_limit, now, actions);
        }
    }

    /// Does what can be done for the waiters that no connection is on its way to.
    pub fn relieve(&mut self, at_limit: usize, now: Instant, actions: &mut Actions<C>) {
        if at_limit > 0 && self.settings.take_from_idle_scopes {
            let lendable =
                self.in_use().filter_map(|(_, holding)| holding.pin.as_ref().filter(|pin| pin.lendable));
            actions.push(Action::Ask(lendable.map(|pin| pin.owner.clone()).collect()));
        }
        self.break_deadlock(now, actions);
    }

    /// Walks the queue from its head. Each waiter gets a connection, or lays claim to one that is on
    /// its way; the walk ends at the first for which there is neither. Returns how many wait there.
    ///
    /// A claim is only a count: whichever connection comes first goes to the oldest waiter that
    /// can use it.
    pub fn serve(
        &mut self,
        mut arrival: Option<Arc<Managed<C>>>,
        now: Instant,
        actions: &mut Actions<C>,
    ) -> usize {
        // A busy pool's whole work, without the walk.
        if self.free.is_empty() && self.incoming.is_empty() && self.closing == 0 && self.room() == 0 {
            let head = self.queue.waiters().front();
            let suits = |managed: &mut Arc<Managed<C>>| {
                head.is_some_and(|head| head.request.credentials == managed.credentials)
            };
            if let Some(managed) = arrival.take_if(suits) {
                self.grant(0, managed, now, actions);
            }
            if arrival.is_none() {
                return self.queue.len();
            }
        }
        let mut claimed = SmallVec::<[usize; 8]>::new();
        let (mut room_claimed, mut closing_claimed) = (0, 0);
        let mut index = 0;
        while let Some(waiter) = self.queue.waiters().get(index) {
            let credentials = waiter.request.credentials.clone();
            if let Some(managed) = arrival.take_if(|managed| managed.credentials == credentials) {
                self.grant(index, managed, now, actions);
                continue;
            }
            let free = self.find_free(&credentials);
            if let Some(free) = free {
                if self.is_stale(&self.free[free].managed, now) {
                    let aged = self.remove_free(free);
                    self.destroy(aged, actions);
                    continue;
                }
                if !self.needs_check(&self.free[free], now) {
                    let managed = self.remove_free(free);
                    self.grant(index, managed, now, actions);
                    continue;
                }
            }
            let mut incoming = self.incoming.iter();
            if let Some((slot, _)) =
                incoming.find(|(slot, user)| *user == credentials && !claimed.contains(slot))
            {
                claimed.push(*slot);
            } else if let Some(free) = free {
                let managed = self.remove_free(free);
                claimed.push(managed.slot);
                self.service(&managed);
                actions.push(Action::Check(managed));
            } else if room_claimed < self.room() && self.dialling < self.settings.max_dials {
                claimed.push(self.dial(credentials, actions));
            } else if room_claimed < self.room() {
                if self.free.is_empty() && arrival.is_none() {
                    // Nothing more can be started, so the rest of the room need not be walked.
                    return self.queue.len().saturating_sub(index + self.room() - room_claimed);
                }
                room_claimed += 1;
            } else if closing_claimed < self.closing {
                closing_claimed += 1;
            } else if let Some(unused) =
                self.free.pop_front().map(|free| free.managed).or_else(|| arrival.take())
            {
                self.destroy(unused, actions);
                closing_claimed += 1;
            } else {
                break;
            }
            index += 1;
        }
        if let Some(managed) = arrival {
            self.set_free(managed, now);
        }
        self.queue.len() - index
    }

    fn grant(&mut self, index: usize, managed: Arc<Managed<C>>, now: Instant, actions: &mut Actions<C>) {
        let waiter = self.queue.remove(index).expect("the walk is at this waiter");
        self.hand_out(
            &managed,
            (waiter.request.site, waiter.request.task),
            waiter.request.terms.and_then(|terms| terms.pin),
            now,
        );
        actions.push(Action::Reply(waiter.reply, Ok(managed)));
    }

    #[inline]
    pub fn hand_out(
        &mut self,
        managed: &Arc<Managed<C>>,
        (site, task): (Site, Task),
        pin: Option<Pin>,
        now: Instant,
    ) {
        self.slots[managed.slot] =
            Slot::InUse(managed.clone(), Holding { site, task, since: now, pin, warned: false });
    }

    pub fn set_free(&mut self, managed: Arc<Managed<C>>, now: Instant) {
        self.slots[managed.slot] = Slot::Free;
        self.free.push_back(Free { managed, since: now });
    }

    pub fn service(&mut self, managed: &Arc<Managed<C>>) {
        self.slots[managed.slot] = Slot::Servicing;
        self.incoming.push((managed.slot, managed.credentials.clone()));
    }

    pub fn dial(&mut self, credentials: Option<Credentials>, actions: &mut Actions<C>) -> usize {
        let slot = self.slots.insert(Slot::Dialling(credentials.clone()));
        self.dialling += 1;
        self.incoming.push((slot, credentials.clone()));
        actions.push(Action::Dial { slot, credentials, generation: self.generation });
        slot
    }

    #[inline]
    pub fn find_free(&self, credentials: &Option<Credentials>) -> Option<usize> {
        let matches = |free: &Free<C>| free.managed.credentials == *credentials;
        match self.settings.reuse {
            Reuse::Newest if self.free.back().is_some_and(matches) => Some(self.free.len() - 1),
            Reuse::Newest => self.free.iter().rposition(matches),
            Reuse::LongestUnused => self.free.iter().position(matches),
        }
    }

    #[inline]
    pub fn remove_free(&mut self, index: usize) -> Arc<Managed<C>> {
        let free = if index + 1 == self.free.len() { self.free.pop_back() } else { self.free.remove(index) };
        free.expect("the index is from this deque").managed
    }

    #[inline]
    pub fn needs_check(&self, free: &Free<C>, now: Instant) -> bool {
        match self.settings.check {
            Check::AfterIdle(idle) => free.since.checked_add(idle).is_some_and(|due| now > due),
            Check::Always => true,
            Check::Never => false,
        }
    }
}
