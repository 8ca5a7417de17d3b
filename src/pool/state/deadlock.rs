//! Tells a deadlocked pool from one that is only busy. `cycles` does the same across several pools.

use tokio::time::Instant;

use super::semaphore::Slot;
use super::{Action, Actions, State};
use crate::pool::connection::owner::{Claim, OwnerId, PoolId, Waiting};
use crate::{Error, ErrorKind};

impl<C> State<C> {
    /// Fails the youngest waiter that blocks a holder, and repeats that for as long as no connection can come back.
    pub fn break_deadlock(&mut self, now: Instant, actions: &mut Actions<C>) {
        while self.queue.holds_up_any() && self.semaphore.available() == 0 {
            let mut youngest = None;
            for slot in self.semaphore.slots() {
                let Some(claim) = self.firm_claim(slot) else { return };
                let Some(ticket) = self.queue.youngest_for(claim.owner_id()) else {
                    return actions.push(Action::Suspect(claim.owner.clone()));
                };
                youngest = youngest.max(Some(ticket));
            }
            let Some(ticket) = youngest else { return };
            // If each holder needs one more connection than it holds, this many holders leave room for one of them to
            // finish.
            let holding = self.queue.get(ticket).map_or(1, |victim| victim.holding().max(1));
            self.hold_back((self.semaphore.limit() - 1) / holding, 1, now, actions);
            self.fail_with_deadlock(ticket, 1, now, actions);
        }
    }

    /// Fails a waiter with `Deadlock`. `pools` is how many pools the cycle runs through.
    pub fn fail_with_deadlock(&mut self, ticket: u64, pools: usize, now: Instant, actions: &mut Actions<C>) {
        let Some(victim) = self.queue.remove(ticket) else { return };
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
            victim.call_site,
            self.semaphore.slots().len(),
            self.oldest_holders(now),
        );
        actions.push(Action::Reply(victim.reply, Err(Error::plain(ErrorKind::Deadlock, message))));
    }

    /// For each of these owners that a waiter blocks, returns the youngest such waiter.
    pub fn waiting_for(&self, owners: &[OwnerId], pool: PoolId) -> Vec<Waiting> {
        let waiting = |owner: &OwnerId| {
            let ticket = self.queue.youngest_for(*owner)?;
            Some(Waiting { since: self.queue.get(ticket)?.since, pool, ticket, holds_up: *owner })
        };
        owners.iter().filter_map(waiting).collect()
    }

    /// The claims on all the pool's connections, if the pool is full and no holder is about to give one up.
    pub fn firm_claims(&self) -> Option<Vec<Claim>> {
        (self.semaphore.available() == 0)
            .then(|| self.semaphore.slots().map(|slot| self.firm_claim(slot).cloned()).collect())?
    }

    /// The claim on a slot, unless its owner is about to lend the connection.
    fn firm_claim<'a>(&self, slot: &'a Slot<C>) -> Option<&'a Claim> {
        let Slot::InUse(_, holder) = slot else { return None };
        let is_asked =
            |claim: &Claim| self.queue.youngest_in(claim.owner_id(), true).is_some() || self.takes_at_once();
        holder.claim.as_ref().filter(|claim| !(claim.lendable && is_asked(claim)))
    }
}
