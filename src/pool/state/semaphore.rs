//! A counting semaphore: one permit for each connection. `queue` has those who wait for one.
//!
//! Tokio's semaphore does not fit. It gives each waiter a permit, which would tie the waiter to the connection that is
//! opened for it, whereas here the oldest waiter takes whichever connection comes first. It also hides its waiters,
//! which the pool's timer and the deadlock check must see.

use std::sync::Arc;

use slab::Slab;

use crate::Credentials;
use crate::pool::connection::entry::PoolEntry;
use crate::pool::connection::owner::HolderRecord;

/// What a permit is being used for. It is taken before connecting and kept until the socket is closed.
pub(in crate::pool) enum Slot<C> {
    Connecting(Option<Credentials>),
    /// Connecting has failed. The slot stays taken during the backoff, which delays the next attempt.
    BackingOff,
    Free,
    /// Being checked or cleaned.
    Servicing(Arc<PoolEntry<C>>),
    InUse(Arc<PoolEntry<C>>, HolderRecord),
    Closing,
}

pub(in crate::pool) struct Semaphore<C> {
    limit: usize,
    slots: Slab<Slot<C>>,
    connecting: usize,
    closing: usize,
}

impl<C> Semaphore<C> {
    pub fn new(limit: usize) -> Self {
        Self { limit, slots: Slab::new(), connecting: 0, closing: 0 }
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
        (self.slots.len() - self.connecting - self.closing, self.connecting, self.closing)
    }

    /// Takes a permit, to open a connection. The caller has checked that one is available.
    pub fn acquire(&mut self, credentials: Option<Credentials>) -> usize {
        self.connecting += 1;
        self.slots.insert(Slot::Connecting(credentials))
    }

    /// Puts a permit to another use, and returns its previous use.
    #[inline(always)]
    pub fn set(&mut self, slot: usize, to: Slot<C>) -> Slot<C> {
        let is_connecting =
            |slot: &Slot<C>| usize::from(matches!(slot, Slot::Connecting(_) | Slot::BackingOff));
        let is_closing = |slot: &Slot<C>| usize::from(matches!(slot, Slot::Closing));
        self.connecting = self.connecting + is_connecting(&to) - is_connecting(&self.slots[slot]);
        self.closing = self.closing + is_closing(&to) - is_closing(&self.slots[slot]);
        std::mem::replace(&mut self.slots[slot], to)
    }

    /// Frees a slot that is in use, unless the connection has been taken from its holder.
    #[inline]
    pub fn take_back(&mut self, entry: &PoolEntry<C>) -> Option<Arc<PoolEntry<C>>> {
        self.holder(entry)?;
        match std::mem::replace(&mut self.slots[entry.slot], Slot::Free) {
            Slot::InUse(entry, _) => Some(entry),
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

    pub fn in_use(&self) -> impl Iterator<Item = (&Arc<PoolEntry<C>>, &HolderRecord)> {
        self.slots().filter_map(|slot| match slot {
            Slot::InUse(entry, holder) => Some((entry, holder)),
            _ => None,
        })
    }

    /// The holder's record, unless the connection has been taken from it.
    pub fn holder(&mut self, entry: &PoolEntry<C>) -> Option<&mut HolderRecord> {
        match self.slots.get_mut(entry.slot)? {
            Slot::InUse(held, holder) if std::ptr::eq(&**held, entry) => Some(holder),
            _ => None,
        }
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
}
