//! The receiving side of a piece of work's replies, and the lease that ends with the work.

use std::collections::VecDeque;
use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use futures_util::{FutureExt, Stream, StreamExt};
use tokio::sync::Notify;

use crate::handle::{Lease, LeaseResult};
use crate::rules::codes::name_timeout;
use crate::runtime::Mutex;
use crate::{Error, ErrorKind, Manager};

/// What work on an [`Exclusive`](super::Exclusive) sends, and then its result.
#[must_use]
pub struct Replies<T> {
    channel: Arc<Channel<T>>,
    /// Receives the result of ending the lease, where that can fail after the work has succeeded.
    lease_result: Option<LeaseResult>,
}

pub(super) struct Channel<T> {
    state: Mutex<State<T>>,
    /// Notified when the reader takes an item, or drops the replies.
    read: Notify,
}

struct State<T> {
    /// The unread items, each with its size in bytes.
    items: VecDeque<(T, usize)>,
    unread: usize,
    work: WorkState<T>,
    has_reader: bool,
    waker: Option<Waker>,
    was_read: bool,
    is_lending: bool,
    /// Whether other callers wait for the lease to end, outside the connection's own queue.
    is_awaited: bool,
    lease: Option<HandedOver>,
}

enum WorkState<T> {
    Running,
    /// The work is over, and its lease is being ended.
    Ending,
    /// The work is over. Its result stays here until the reader takes it.
    Ended(Option<Result<T, Error>>),
}

/// A lease that is ended by the work or by its caller, whichever finishes first. Dropping it abandons the operation.
struct HandedOver {
    end: Box<dyn FnOnce(Result<(), Error>) + Send>,
    /// Whether a transaction keeps the connection checked out even without this lease.
    is_spare: bool,
}

impl<T> Channel<T> {
    pub fn new() -> Arc<Self> {
        let state = State {
            items: VecDeque::new(),
            unread: 0,
            work: WorkState::Running,
            has_reader: true,
            waker: None,
            was_read: false,
            is_lending: false,
            is_awaited: false,
            lease: None,
        };
        Arc::new(Self { state: Mutex::new(state), read: Notify::new() })
    }

    pub fn read(&self) -> &Notify {
        &self.read
    }

    pub fn unread(&self) -> usize {
        self.state.lock().unread
    }

    pub fn is_awaited(&self) -> bool {
        self.state.lock().is_awaited
    }

    pub fn has_reader(&self) -> bool {
        self.state.lock().has_reader
    }

    pub fn was_read(&self) -> bool {
        self.state.lock().was_read
    }

    pub fn push(&self, item: T, bytes: usize) {
        let mut state = self.state.lock();
        if state.has_reader {
            state.items.push_back((item, bytes));
            state.unread += bytes;
        }
        let waker = state.waker.take();
        drop(state);
        waker.into_iter().for_each(Waker::wake);
    }

    pub fn lend(&self, value: T) {
        self.state.lock().is_lending = true;
        self.push(value, 0);
    }

    pub fn take_back(&self) {
        let _dropped_outside_the_lock = self.state.lock().items.pop_back();
    }

    /// Ends the lease and then gives the reader the result, unless the work has already ended.
    pub fn end(&self, result: impl FnOnce() -> Result<T, Error>) {
        let mut state = self.state.lock();
        if !matches!(state.work, WorkState::Running) {
            return;
        }
        let result = result();
        if let Some(lease) = state.lease.take() {
            state.work = WorkState::Ending;
            drop(state);
            (lease.end)(verdict(&result));
            state = self.state.lock();
        }
        state.work = WorkState::Ended(Some(result));
        let waker = state.waker.take();
        drop(state);
        waker.into_iter().for_each(Waker::wake);
    }
}

pub(super) fn closed() -> Error {
    Error::plain(ErrorKind::ConnectionLost, "the connection was closed")
}

fn verdict<T>(result: &Result<T, Error>) -> Result<(), Error> {
    result.as_ref().map(drop).map_err(Error::clone)
}

impl<T> Replies<T> {
    pub(super) fn new(channel: Arc<Channel<T>>) -> Self {
        Self { channel, lease_result: None }
    }

    /// Makes `lease` end when the work does.
    pub(super) fn ending<M: Manager>(mut self, mut lease: Lease<M>) -> Self {
        lease.accepted();
        let is_awaited = lease.is_awaited();
        let is_spare = lease.is_in_transaction() && !is_awaited;
        let (end, lease_result) = lease.hand_over();
        self.lease_result = lease_result;
        let mut state = self.channel.state.lock();
        if let WorkState::Ended(result) = &state.work {
            let verdict = result.as_ref().map_or(Ok(()), verdict);
            drop(state);
            end(verdict);
        } else {
            state.lease = Some(HandedOver { end: Box::new(end), is_spare });
            state.is_awaited = is_awaited;
            drop(state);
            if is_awaited {
                self.channel.read.notify_waiters();
            }
        }
        self
    }

    /// Takes the lease, if the work has not ended it yet. The caller must then end it.
    pub(super) fn take_lease(&mut self) -> impl FnOnce(Result<(), Error>) + Send + use<T> {
        let lease = self.channel.state.lock().lease.take();
        |result| lease.map_or((), |lease| (lease.end)(result))
    }

    /// The next reply, which is the result for work that sends nothing before it.
    pub async fn first(mut self) -> Result<T, Error> {
        self.next().await.unwrap_or_else(|| Err(closed()))
    }
}

impl<T> Stream for Replies<T> {
    type Item = Result<T, Error>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let Self { channel, lease_result } = self.get_mut();
        let mut state = channel.state.lock();
        if let Some((item, bytes)) = state.items.pop_front() {
            (state.unread, state.was_read) = (state.unread - bytes, true);
            drop(state);
            channel.read.notify_waiters();
            return Poll::Ready(Some(Ok(item)));
        }
        let WorkState::Ended(result) = &mut state.work else {
            state.waker = Some(cx.waker().clone());
            return Poll::Pending;
        };
        let ending = match lease_result {
            Some(lease_result) => ready!(lease_result.poll_unpin(cx)).unwrap_or(Ok(())),
            None => Ok(()),
        };
        *lease_result = None;
        Poll::Ready(result.take().map(|result| ending.and(result).map_err(name_timeout)))
    }
}

impl<T> Drop for Replies<T> {
    fn drop(&mut self) {
        let mut state = self.channel.state.lock();
        let (unread, was_read) = (std::mem::take(&mut state.items), state.was_read);
        (state.has_reader, state.unread) = (false, 0);
        // A lent connection outlives these replies, and its task learns of its return too late for a transaction that
        // ends straight after. So the transaction does not count the loan as unfinished work. Its commit waits behind
        // the loan in the connection's queue.
        let is_lent = state.is_lending && was_read;
        let lease = state.lease.take_if(|lease| !is_lent || lease.is_spare);
        drop(state);
        drop(unread);
        self.channel.read.notify_waiters();
        if let Some(lease) = lease.filter(|_| was_read) {
            (lease.end)(Ok(()));
        }
    }
}

impl<T> fmt::Debug for Replies<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Replies").finish_non_exhaustive()
    }
}
