//! The fair queue of waiting requests, and the owners that each one holds up.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use smallvec::SmallVec;
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::managed::{Managed, OwnerId, Pin, Site};
use crate::runtime::Task;
use crate::{Credentials, Error};

pub(super) type Grant<C> = Result<Arc<Managed<C>>, Error>;

/// What sets a request apart from a plain one.
#[derive(Clone, Default)]
pub(crate) struct Terms {
    /// The claim that the connection will be under.
    pub pin: Option<Pin>,
    /// The owners that cannot end before this request is served, innermost first.
    pub holds_up: SmallVec<[OwnerId; 2]>,
    /// Whether to fail with the first failed dial, even one that may pass.
    pub one_dial: bool,
}

pub(super) struct Request {
    pub credentials: Option<Credentials>,
    pub site: Site,
    pub task: Task,
    /// Boxed, to keep the queue's entries small.
    pub terms: Option<Box<Terms>>,
}

impl Request {
    #[inline]
    pub fn holds_up(&self) -> &[OwnerId] {
        self.terms.as_ref().map_or(&[], |terms| &terms.holds_up)
    }
}

pub(super) struct Waiter<C> {
    pub ticket: u64,
    pub request: Request,
    pub since: Instant,
    pub reply: oneshot::Sender<Grant<C>>,
}

/// How many waiters hold up one owner.
#[derive(Clone, Copy, Default)]
pub(super) struct HeldUp {
    /// Requests made in the owner itself.
    pub own: usize,
    /// Requests made in owners nested in it.
    pub inner: usize,
}

/// Waiters in order of arrival, which is also the order of their tickets and their deadlines.
pub(super) struct Queue<C> {
    waiters: VecDeque<Waiter<C>>,
    held_up: HashMap<OwnerId, HeldUp>,
    next_ticket: u64,
}

impl<C> Queue<C> {
    pub fn new() -> Self {
        Self { waiters: VecDeque::new(), held_up: HashMap::new(), next_ticket: 0 }
    }

    pub fn waiters(&self) -> &VecDeque<Waiter<C>> {
        &self.waiters
    }

    pub fn len(&self) -> usize {
        self.waiters.len()
    }

    pub fn is_empty(&self) -> bool {
        self.waiters.is_empty()
    }

    pub fn holds_up_any(&self) -> bool {
        !self.held_up.is_empty()
    }

    pub fn held_up(&self, owner: OwnerId) -> HeldUp {
        self.held_up.get(&owner).copied().unwrap_or_default()
    }

    pub fn push(&mut self, request: Request, since: Instant, reply: oneshot::Sender<Grant<C>>) -> u64 {
        for (depth, owner) in request.holds_up().iter().enumerate() {
            let count = self.held_up.entry(*owner).or_default();
            *(if depth == 0 { &mut count.own } else { &mut count.inner }) += 1;
        }
        let ticket = self.next_ticket;
        self.next_ticket += 1;
        self.waiters.push_back(Waiter { ticket, request, since, reply });
        ticket
    }

    pub fn remove(&mut self, index: usize) -> Option<Waiter<C>> {
        let waiter = if index == 0 { self.waiters.pop_front() } else { self.waiters.remove(index) }?;
        self.forget(&waiter.request);
        Some(waiter)
    }

    pub fn remove_ticket(&mut self, ticket: u64) -> Option<Waiter<C>> {
        let index = self.waiters.binary_search_by_key(&ticket, |waiter| waiter.ticket).ok()?;
        self.remove(index)
    }

    pub fn remove_where(&mut self, chosen: impl Fn(&Request) -> bool) -> VecDeque<Waiter<C>> {
        let (removed, kept): (VecDeque<_>, _) = self.waiters.drain(..).partition(|w| chosen(&w.request));
        self.waiters = kept;
        removed.iter().for_each(|waiter| self.forget(&waiter.request));
        removed
    }

    fn forget(&mut self, request: &Request) {
        for (depth, owner) in request.holds_up().iter().enumerate() {
            let Some(count) = self.held_up.get_mut(owner) else { continue };
            *(if depth == 0 { &mut count.own } else { &mut count.inner }) -= 1;
            if count.own + count.inner == 0 {
                self.held_up.remove(owner);
            }
        }
    }
}
