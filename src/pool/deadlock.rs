//! Telling a pool that can never drain from one that is only busy. `cycles` does so for several.

use tokio::time::Instant;

use super::managed::Pin;
use super::state::{Action, Actions, Slot, State};
use crate::{Error, ErrorKind};

impl<C> State<C> {
    /// Fails the youngest waiter that holds up a holder, for as long as no connection can come back.
    pub fn break_deadlock(&mut self, now: Instant, actions: &mut Actions<C>) {
        while self.queue.holds_up_any() && self.room() == 0 {
            for (_, slot) in &self.slots {
                let Some(pin) = self.firm_pin(slot) else { return };
                let held_up = self.queue.held_up(pin.owner_id());
                if held_up.own + held_up.inner == 0 {
                    return actions.push(Action::Suspect(pin.owner.clone()));
                }
            }
            let holds_a_connection = |owner: &usize| {
                self.in_use().any(|(_, held)| held.pin.as_ref().is_some_and(|pin| pin.owner_id() == *owner))
            };
            let youngest =
                self.queue.waiters().iter().rfind(|w| w.request.holds_up().iter().any(holds_a_connection));
            let Some(youngest) = youngest else { return };
            self.fail_with_deadlock(youngest.ticket, 1, now, actions);
        }
    }

    /// `pools` is how many the cycle runs through.
    pub fn fail_with_deadlock(&mut self, ticket: u64, pools: usize, now: Instant, actions: &mut Actions<C>) {
        let Some(victim) = self.queue.remove_ticket(ticket) else { return };
        let (where_, remedy) = match pools {
            1 => (
                String::new(),
                "give the inner work (RequiresNew, NotSupported, an unshareable handle, other properties) a pool \
                 of its own, or run it after the outer work, in an after-commit hook",
            ),
            _ => (
                format!(", in a cycle through {pools} pools"),
                "or use the pools in the same order everywhere",
            ),
        };
        let message = format!(
            "deadlock: the request at {} needs a connection, but all {} are held by contexts that cannot \
             end before a waiting request is served{where_}{}. Raise max_size, {remedy}",
            victim.request.site,
            self.slots.len(),
            self.oldest_holders(now),
        );
        actions.push(Action::Reply(victim.reply, Err(Error::plain(ErrorKind::Deadlock, message))));
    }

    /// The claims on all its connections, if it has no room and none of them will be given up.
    pub fn firm_pins(&self) -> Option<Vec<Pin>> {
        (self.room() == 0)
            .then(|| self.slots.iter().map(|(_, slot)| self.firm_pin(slot).cloned()).collect())?
    }

    /// The claim on a slot, unless its owner is about to lend the connection.
    fn firm_pin<'a>(&self, slot: &'a Slot<C>) -> Option<&'a Pin> {
        let Slot::InUse(_, holding) = slot else { return None };
        let is_asked =
            |pin: &Pin| self.queue.held_up(pin.owner_id()).inner > 0 || self.settings.take_from_idle_scopes;
        holding.pin.as_ref().filter(|pin| !(pin.lendable && is_asked(pin)))
    }
}
