//! Taking connections from scopes that are not using them.
//!
//! While anybody waits, the pool asks the scopes periodically. Once one scope has turned out to be idle, the scopes
//! that get its connection are likely to go idle too. So the requests that are waiting at that time do not wait a
//! second for each.

use std::time::Duration;

use tokio::time::Instant;

use super::{Action, Actions, State};
use crate::pool::connection::owner::Claim;
use crate::pool::settings::IDLE_SCOPE;

const ASK_EVERY: Duration = Duration::from_millis(250);

impl<C> State<C> {
    /// Records a claim that is or will be on a connection. Returns true for the first claim by any scope, which needs
    /// the timer to start.
    #[inline]
    pub fn note_claim(&mut self, claim: Option<&Claim>, now: Instant) -> bool {
        let is_first = self.next_ask.is_none() && claim.is_some_and(|claim| claim.is_scope);
        if is_first {
            self.next_ask = Some(now);
        }
        is_first
    }

    /// Whether a scope is to give a clean connection to a waiter as soon as it is not using that.
    pub fn takes_at_once(&self) -> bool {
        self.settings.take_from_idle_scopes
            || self.take_at_once_until > 0
                && self.queue.oldest().is_some_and(|(place, _)| place.ticket <= self.take_at_once_until)
    }

    /// Records that a scope has released a connection which it had left idle.
    pub fn found_an_idle_scope(&mut self, now: Instant, actions: &mut Actions<C>) {
        self.take_at_once_until = self.queue.last_ticket();
        self.dispatch(None, now, actions);
    }

    /// Asks the scopes for idle connections, if that is due. `waiting` is the number of requests with no connection on
    /// its way.
    #[inline]
    pub fn ask_scopes(&mut self, waiting: usize, now: Instant, actions: &mut Actions<C>) {
        let Some(next_ask) = self.next_ask.filter(|_| waiting > 0) else { return };
        let (idle, most) = match self.takes_at_once() {
            true => (Duration::ZERO, 1),
            false if next_ask <= now => (IDLE_SCOPE, waiting),
            false => return,
        };
        let claims = self.semaphore.in_use().filter_map(|(_, holder)| holder.claim.as_ref());
        let owners = claims.filter(|claim| claim.is_scope).map(|claim| claim.owner.clone()).collect();
        actions.push(Action::Ask { owners, idle, most });
        self.next_ask = Some(now + ASK_EVERY);
    }

    /// When the scopes are to be asked again.
    pub fn next_ask(&self, now: Instant) -> Option<Instant> {
        self.next_ask
            .filter(|_| !self.queue.is_empty())
            .map(|due| if due > now { due } else { now + ASK_EVERY })
    }
}
