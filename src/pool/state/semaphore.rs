//! A fair counting semaphore: one permit for each connection, and a queue of those who wait.
//!
//! Tokio's semaphore does not fit. It gives each waiter a permit, which would tie the waiter to its own dial,
//! whereas here the oldest waiter takes whichever connection comes first. It also hides its waiters, which the
//! pool's timer and the deadlock check must see.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use slab::Slab;
use tokio::sync::oneshot;
use tokio::time::Instant;

use crate::pool::connection::managed::Managed;
use crate::pool::connection::owner::{HolderRecord, OwnerId, Site, Terms};
use crate::runtime::Task;
use crate::{Credentials, Error};

pub(in crate::pool) type Grant<C> = Result<Arc<Managed<C>>, Error>;

/// What a permit is being used for. It is taken before a dial begins and kept until the socket is closed.
pub(in crate::pool) enum Slot<C> {
    Dialling(Option<Credentials>),
    /// The dial has failed. The slot stays taken for the length of the backoff, which delays the next dial.
    BackingOff,
    Free,
    /// Being checked or cleaned.
    Servicing(Arc<Managed<C>>),
    InUse(Arc<Managed<C>>, HolderRecord),
    Closing,
}

pub(in crate::pool) struct Waiter<C> {
    pub credentials: Option<Credentials>,
    pub site: Site,
    pub task: Task,
    /// Boxed, to keep the queue's entries small.
    pub terms: Option<Box<Terms>>,
    pub since: Instant,
    pub reply: oneshot::Sender<Grant<C>>,
}

impl<C> Waiter<C> {
    pub fn holds_up(&self) -> &[OwnerId] {
        self.terms.as_ref().map_or(&[], |terms| &terms.holds_up)
    }
}

pub(in crate::pool) struct Semaphore<C> {
    limit: usize,
    slots: Slab<Slot<C>>,
    dialling: usize,
    closing: usize,
    /// With their tickets, in order of arrival, which is also the order of their deadlines.
    waiters: VecDeque<(u64, Waiter<C>)>,
    next_ticket: u64,
    /// For each owner, how many waiters were made in it, and how many in owners nested in it.
    held_up: BTreeMap<OwnerId, [usize; 2]>,
}

/// The permits.
impl<C> Semaphore<C> {
    pub fn new(limit: usize) -> Self {
        let (slots, waiters, held_up) = Default::default();
        Self { limit, slots, dialling: 0, closing: 0, waiters, next_ticket: 0, held_up }
    }

    pub fn limit(&self) -> usize {
        self.limit
    }

    /// Permits that are out stay out, even if that is more than the new limit.
    pub fn set_limit(&mut self, limit: usize) {
        self.limit = limit;
    }

    pub fn available(&self) -> usize {
        self.limit.saturating_sub(self.slots.len())
    }

    /// How many slots have a connection, how many are getting one, and how many are losing theirs.
    pub fn counts(&self) -> (usize, usize, usize) {
        (self.slots.len() - self.dialling - self.closing, self.dialling, self.closing)
    }

    /// Takes a permit, for a dial. The caller has seen that one is available.
    pub fn acquire(&mut self, credentials: Option<Credentials>) -> usize {
        self.dialling += 1;
        self.slots.insert(Slot::Dialling(credentials))
    }

    /// Puts a permit to another use, and returns its previous use.
    #[inline(always)]
    pub fn set(&mut self, slot: usize, to: Slot<C>) -> Slot<C> {
        let is_dial = |slot: &Slot<C>| usize::from(matches!(slot, Slot::Dialling(_) | Slot::BackingOff));
        let is_closing = |slot: &Slot<C>| usize::from(matches!(slot, Slot::Closing));
        self.dialling = self.dialling + is_dial(&to) - is_dial(&self.slots[slot]);
        self.closing = self.closing + is_closing(&to) - is_closing(&self.slots[slot]);
        std::mem::replace(&mut self.slots[slot], to)
    }

    /// Frees a slot that is in use, unless the connection has been taken from its holder.
    #[inline]
    pub fn take_back(&mut self, managed: &Managed<C>) -> Option<Arc<Managed<C>>> {
        self.holder(managed)?;
        match std::mem::replace(&mut self.slots[managed.slot], Slot::Free) {
            Slot::InUse(managed, _) => Some(managed),
            _ => None,
        }
    }

    pub fn release(&mut self, slot: usize) {
        self.set(slot, Slot::Free);
        self.slots.remove(slot);
    }

    pub fn slot(&self, slot: usize) -> &Slot<C> {
        &self.slots[slot]
    }

    pub fn slots(&self) -> impl ExactSizeIterator<Item = &Slot<C>> {
        self.slots.iter().map(|(_, slot)| slot)
    }

    pub fn in_use(&self) -> impl Iterator<Item = (&Arc<Managed<C>>, &HolderRecord)> {
        self.slots().filter_map(|slot| match slot {
            Slot::InUse(managed, holder) => Some((managed, holder)),
            _ => None,
        })
    }

    /// The holder's record, unless the connection has been taken from it.
    pub fn holder(&mut self, managed: &Managed<C>) -> Option<&mut HolderRecord> {
        match self.slots.get_mut(managed.slot)? {
            Slot::InUse(held, holder) if std::ptr::eq(&**held, managed) => Some(holder),
            _ => None,
        }
    }
}

/// The waiters.
impl<C> Semaphore<C> {
    /// Oldest first, with their tickets.
    pub fn waiters(&self) -> &VecDeque<(u64, Waiter<C>)> {
        &self.waiters
    }

    pub fn holds_up_any(&self) -> bool {
        !self.held_up.is_empty()
    }

    /// How many waiters hold up `owner`: from itself, and from owners nested in it.
    pub fn held_up(&self, owner: OwnerId) -> [usize; 2] {
        self.held_up.get(&owner).copied().unwrap_or_default()
    }

    /// Adds a waiter at the end of the queue, and returns its ticket, which is never used again.
    pub fn push(&mut self, waiter: Waiter<C>) -> u64 {
        for (depth, owner) in waiter.holds_up().iter().enumerate() {
            self.held_up.entry(*owner).or_default()[depth.min(1)] += 1;
        }
        self.next_ticket += 1;
        self.waiters.push_back((self.next_ticket, waiter));
        self.next_ticket
    }

    pub fn remove(&mut self, index: usize) -> Option<Waiter<C>> {
        let (_, waiter) = self.waiters.remove(index)?;
        for (depth, owner) in waiter.holds_up().iter().enumerate() {
            let count = self.held_up.entry(*owner).or_default();
            count[depth.min(1)] -= 1;
            if *count == [0, 0] {
                self.held_up.remove(owner);
            }
        }
        Some(waiter)
    }

    pub fn remove_ticket(&mut self, ticket: u64) -> Option<Waiter<C>> {
        self.remove(self.waiters.binary_search_by_key(&ticket, |(ticket, _)| *ticket).ok()?)
    }
}

#[cfg(all(test, not(scopepool_loom)))]
mod tests {
    use super::*;

    #[test]
    fn a_permit_is_out_from_its_dial_until_its_release_whatever_the_limit() {
        let mut semaphore = Semaphore::<()>::new(2);
        let [first, second] = [None, None].map(|credentials| semaphore.acquire(credentials));
        semaphore.set(first, Slot::Free);
        semaphore.set(second, Slot::BackingOff);
        assert_eq!((semaphore.counts(), semaphore.available()), ((1, 1, 0), 0));
        semaphore.set_limit(1);
        semaphore.set(first, Slot::Closing);
        semaphore.release(second);
        assert_eq!((semaphore.counts(), semaphore.available()), ((0, 0, 1), 0));
        semaphore.release(first);
        assert_eq!((semaphore.counts(), semaphore.available()), ((0, 0, 0), 1));
    }

    #[test]
    fn waiters_keep_their_order_and_are_counted_against_their_owners() {
        let mut semaphore = Semaphore::<()>::new(0);
        let tickets = [&[7][..], &[8, 7], &[]].map(|owners| {
            let terms = Some(Box::new(Terms { holds_up: owners.into(), ..Terms::default() }));
            let (site, task, reply) = (std::panic::Location::caller(), Task::current(), oneshot::channel().0);
            semaphore.push(Waiter { credentials: None, site, task, terms, since: Instant::now(), reply })
        });
        assert_eq!((semaphore.held_up(7), semaphore.held_up(8)), ([1, 1], [1, 0]));
        assert!(
            semaphore.remove_ticket(tickets[1]).is_some() && semaphore.remove_ticket(tickets[1]).is_none()
        );
        assert_eq!(semaphore.remove(0).unwrap().holds_up(), [7]);
        assert!(semaphore.waiters()[0].0 == tickets[2] && !semaphore.holds_up_any());
    }
}
