//! The requests that wait for a connection, in the order in which they are served.
//!
//! Those whose context holds a connection come first, as only they can let a holder finish. The others are *newcomers*. Each
//! group is served in order of arrival. Every operation takes logarithmic time.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use tokio::sync::oneshot;
use tokio::time::Instant;

use crate::pool::connection::entry::PoolEntry;
use crate::pool::connection::owner::{AcquireOptions, OwnerId};
use crate::runtime::{CallSite, Task};
use crate::{Credentials, Error};

pub(in crate::pool) type Grant<C> = Result<Arc<PoolEntry<C>>, Error>;

pub(in crate::pool) struct Waiter<C> {
    pub credentials: Option<Credentials>,
    pub call_site: CallSite,
    pub task: Task,
    /// Boxed, to keep the queue's entries small.
    pub options: Option<Box<AcquireOptions>>,
    pub since: Instant,
    pub reply: oneshot::Sender<Grant<C>>,
}

impl<C> Waiter<C> {
    fn holds_up(&self) -> &[OwnerId] {
        self.options.as_ref().map_or(&[], |options| &options.holds_up)
    }

    /// See [`AcquireOptions::holding`].
    pub fn holding(&self) -> usize {
        self.options.as_ref().map_or(0, |options| options.holding)
    }

    /// See [`AcquireOptions::is_first`].
    pub fn is_first(&self) -> bool {
        self.options.as_ref().is_some_and(|options| options.is_first())
    }
}

/// A waiter's place in the order.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub(in crate::pool) struct Place {
    /// Whether the waiter is among the newcomers, and has not been moved up.
    pub is_behind: bool,
    /// The number of its arrival, which is never used again.
    pub ticket: u64,
}

const FRONT: Place = Place { is_behind: false, ticket: 0 };
const BEHIND: Place = Place { is_behind: true, ticket: 0 };

pub(in crate::pool) struct Queue<C> {
    waiters: BTreeMap<Place, Waiter<C>>,
    last_ticket: u64,
    /// An index of the blocked owners: each owner, whether the waiter that blocks it belongs to a nested owner, and
    /// that waiter's ticket.
    held_up: BTreeSet<(OwnerId, bool, u64)>,
}

impl<C> Queue<C> {
    pub fn new() -> Self {
        Self { waiters: BTreeMap::new(), last_ticket: 0, held_up: BTreeSet::new() }
    }

    pub fn len(&self) -> usize {
        self.waiters.len()
    }

    pub fn is_empty(&self) -> bool {
        self.waiters.is_empty()
    }

    pub fn last_ticket(&self) -> u64 {
        self.last_ticket
    }

    pub fn iter(&self) -> impl Iterator<Item = (Place, &Waiter<C>)> {
        self.waiters.iter().map(|(place, waiter)| (*place, waiter))
    }

    #[inline]
    pub fn first(&self) -> Option<(Place, &Waiter<C>)> {
        self.waiters.first_key_value().map(|(place, waiter)| (*place, waiter))
    }

    /// The waiter that is served next after the one at `place`.
    pub fn after(&self, place: Place) -> Option<(Place, &Waiter<C>)> {
        self.from(Place { ticket: place.ticket + 1, ..place })
    }

    fn from(&self, place: Place) -> Option<(Place, &Waiter<C>)> {
        self.waiters.range(place..).next().map(|(place, waiter)| (*place, waiter))
    }

    pub fn first_newcomer(&self) -> Option<(Place, &Waiter<C>)> {
        self.from(BEHIND)
    }

    /// The waiter that arrived first, and so is the first to time out.
    pub fn oldest(&self) -> Option<(Place, &Waiter<C>)> {
        [FRONT, BEHIND].into_iter().filter_map(|start| self.from(start)).min_by_key(|(place, _)| place.ticket)
    }

    pub fn get(&self, ticket: u64) -> Option<&Waiter<C>> {
        [true, false].into_iter().find_map(|is_behind| self.waiters.get(&Place { is_behind, ticket }))
    }

    pub fn holds_up_any(&self) -> bool {
        !self.held_up.is_empty()
    }

    /// The ticket of the youngest waiter that blocks `owner`, either from a nested owner or from `owner` itself.
    pub fn youngest_in(&self, owner: OwnerId, is_nested: bool) -> Option<u64> {
        self.held_up
            .range((owner, is_nested, 0)..=(owner, is_nested, u64::MAX))
            .next_back()
            .map(|entry| entry.2)
    }

    /// The ticket of the youngest waiter of either kind that blocks `owner`.
    pub fn youngest_for(&self, owner: OwnerId) -> Option<u64> {
        self.youngest_in(owner, false).max(self.youngest_in(owner, true))
    }

    /// Adds a waiter, and returns its ticket.
    pub fn push(&mut self, waiter: Waiter<C>) -> u64 {
        self.last_ticket += 1;
        let ticket = self.last_ticket;
        self.held_up
            .extend(waiter.holds_up().iter().enumerate().map(|(depth, owner)| (*owner, depth > 0, ticket)));
        self.waiters.insert(Place { is_behind: waiter.holding() == 0, ticket }, waiter);
        ticket
    }

    /// Puts a newcomer among the holders, in front of those that arrived after it.
    pub fn move_up(&mut self, place: Place) {
        if let Some(waiter) = self.waiters.remove(&place) {
            self.waiters.insert(Place { is_behind: false, ..place }, waiter);
        }
    }

    pub fn remove(&mut self, ticket: u64) -> Option<Waiter<C>> {
        let waiter = [true, false]
            .into_iter()
            .find_map(|is_behind| self.waiters.remove(&Place { is_behind, ticket }))?;
        for (depth, owner) in waiter.holds_up().iter().enumerate() {
            self.held_up.remove(&(*owner, depth > 0, ticket));
        }
        Some(waiter)
    }
}

#[cfg(all(test, not(scopepool_loom)))]
mod tests {
    use super::*;

    #[test]
    fn holders_come_first_and_each_waiter_is_counted_against_its_owners() {
        let mut queue = Queue::<()>::new();
        let [plain, outer, inner] = [(&[][..], 0), (&[7], 0), (&[8, 7], 1)].map(|(owners, holding)| {
            let options = Some(Box::new(AcquireOptions {
                holds_up: owners.into(),
                holding,
                ..AcquireOptions::default()
            }));
            let (call_site, task, reply) =
                (std::panic::Location::caller(), Task::current(), oneshot::channel().0);
            queue.push(Waiter { credentials: None, call_site, task, options, since: Instant::now(), reply })
        });
        let order = |queue: &Queue<()>| Vec::from_iter(queue.iter().map(|(place, _)| place.ticket));
        assert_eq!((order(&queue), queue.oldest().unwrap().0.ticket), (vec![inner, plain, outer], plain));
        assert_eq!(
            [queue.youngest_in(7, false), queue.youngest_for(7), queue.youngest_in(8, true)],
            [Some(outer), Some(inner), None]
        );
        queue.move_up(queue.first_newcomer().unwrap().0);
        assert_eq!(order(&queue), [plain, inner, outer]);
        assert!([plain, outer, inner].iter().all(|ticket| queue.remove(*ticket).is_some()));
        assert!(queue.remove(inner).is_none() && !queue.holds_up_any());
    }
}
