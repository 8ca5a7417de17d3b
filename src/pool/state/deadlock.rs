//! Telling a pool that can never drain from one that is only busy. `cycles` does so for several.

use tokio::time::Instant;

use super::semaphore::Slot;
use super::{Action, Actions, State};
use crate::pool::connection::owner::{Claim, PoolId, Waiting};
use crate::{Error, ErrorKind};

impl<C> State<C> {
    /// Fails the youngest waiter that holds up a holder, for as long as no connection can come back.
    pub fn break_deadlock(&mut self, now: Instant, actions: &mut Actions<C>) {
        while self.semaphore.holds_up_any() && self.semaphore.available() == 0 {
            for slot in self.semaphore.slots() {
                let Some(claim) = self.firm_claim(slot) else { return };
                if self.semaphore.held_up(claim.owner_id()) == [0, 0] {
                    return actions.push(Action::Suspect(claim.owner.clone()));
                }
            }
            let holds_a_connection = |owner: &usize| {
                self.semaphore
                    .in_use()
                    .any(|(_, held)| held.claim.as_ref().is_some_and(|claim| claim.owner_id() == *owner))
            };
            let youngest =
                self.semaphore.waiters().iter().rfind(|(_, w)| w.holds_up().iter().any(holds_a_connection));
            let Some((ticket, _)) = youngest else { return };
            self.fail_with_deadlock(*ticket, 1, now, actions);
        }
    }

    /// `pools` is how many the cycle runs through.
    pub fn fail_with_deadlock(&mut self, ticket: u64, pools: usize, now: Instant, actions: &mut Actions<C>) {
        let Some(victim) = self.semaphore.remove_ticket(ticket) else { return };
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
            victim.site,
            self.semaphore.slots().len(),
            self.oldest_holders(now),
        );
        actions.push(Action::Reply(victim.reply, Err(Error::plain(ErrorKind::Deadlock, message))));
    }

    /// The waiters that hold up owners.
    pub fn waiting_owners(&self, pool: PoolId) -> Vec<Waiting> {
        let waiters = self.semaphore.waiters().iter().filter(|(_, waiter)| !waiter.holds_up().is_empty());
        waiters
            .map(|(ticket, it)| Waiting {
                since: it.since,
                pool,
                ticket: *ticket,
                holds_up: it.holds_up().into(),
            })
            .collect()
    }

    /// The claims on all the pool's connections, if the pool is full and no holder is about to give one up.
    pub fn firm_claims(&self) -> Option<Vec<Claim>> {
        (self.semaphore.available() == 0)
            .then(|| self.semaphore.slots().map(|slot| self.firm_claim(slot).cloned()).collect())?
    }

    /// The claim on a slot, unless its owner is about to lend the connection.
    fn firm_claim<'a>(&self, slot: &'a Slot<C>) -> Option<&'a Claim> {
        let Slot::InUse(_, holder) = slot else { return None };
        let is_asked = |claim: &Claim| {
            self.semaphore.held_up(claim.owner_id())[1] > 0 || self.settings.take_from_idle_scopes
        };
        holder.claim.as_ref().filter(|claim| !(claim.lendable && is_asked(claim)))
    }
}
