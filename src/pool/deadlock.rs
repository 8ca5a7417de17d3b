//! Telling a pool that can never drain from one that is only busy.

use tokio::time::Instant;

use super::managed::Pin;
use super::state::{Action, Actions, Slot, State};
use crate::{Error, ErrorKind};

impl<C> State<C> {
    /// Fails the youngest waiter that holds up a holder, for as long as no connection can come back.
    pub fn break_deadlock(&mut self, now: Instant, actions: &mut Actions<C>) {
        while self.is_deadlocked() {
            let holds_a_connection = |owner: &usize| {
                self.in_use().any(|(_, held)| held.pin.as_ref().is_some_and(|pin| pin.owner_id() == *owner))
            };
            let youngest = self
                .queue
                .waiters()
                .iter()
                .rposition(|w| w.request.holds_up().iter().any(holds_a_connection));
            let Some(victim) = youngest.and_then(|index| self.queue.remove(index)) else { return };
            let message = format!(
                "deadlock: the request at {} needs a connection, but all {} are held by contexts that cannot \
                 end before a waiting request is served{}. Raise max_size, give the inner work (RequiresNew, \
                 NotSupported, an unshareable handle, other properties) a pool of its own, or run it after \
                 the outer work, in an after-commit hook",
                victim.request.site,
                self.slots.len(),
                self.oldest_holders(now),
            );
            actions.push(Action::Reply(victim.reply, Err(Error::plain(ErrorKind::Deadlock, message))));
        }
    }

    fn is_deadlocked(&self) -> bool {
        self.queue.holds_up_any()
            && self.room() == 0
            && self.slots.iter().all(|(_, slot)| match slot {
                Slot::InUse(_, holding) => holding.pin.as_ref().is_some_and(|pin| self.is_stuck(pin)),
                _ => false,
            })
    }

    fn is_stuck(&self, pin: &Pin) -> bool {
        let held_up = self.queue.held_up(pin.owner_id());
        let will_be_given_up = pin.lendable && (held_up.inner > 0 || self.settings.take_from_idle_scopes);
        held_up.own + held_up.inner > 0 && !will_be_given_up
    }
}
