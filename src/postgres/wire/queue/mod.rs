//! The order of one connection's requests. It does no I/O, and no clock decides anything here.
//!
//! A request is *waiting*, then *sent*, then finished. Requests are sent in *batches*: those that nobody waits for,
//! then one that somebody does, then one Sync. After an error the server skips the rest of a batch, which is what keeps
//! a statement from running without its `BEGIN`.
//!
//! This file accepts requests and finishes them. `send` and `receive` are the two directions, and `writes` and `resets`
//! have what is special about queued writes and resets.

mod receive;
mod resets;
mod send;
mod writes;

use std::collections::VecDeque;
use std::task::{Context, Poll, Waker};

use bytes::{Bytes, BytesMut};
use slab::Slab;
use smallvec::SmallVec;

use super::inbox::{Inbox, Part};
use super::reported::Reported;
use super::request::{Origin, Request, Shape};
use super::slot::{Epilogue, Interest, OnEnd, RequestSlot, RequestState};
use super::transaction::{ServerTransaction, TransactionStatus};
use crate::handle::Watch;
use crate::rules::codes::{self, Staleness};
use crate::rules::streams::may_read_ahead;
use crate::{Error, ErrorKind};

/// Capacity for more requests than this is freed when a transaction ends.
const USUAL_SLOTS: usize = 256;

/// Names a request for as long as it has a reader.
#[derive(Clone, Copy)]
pub(super) struct ReplyKey(usize);

/// Queued writes that have ended, each with how many rows it changed.
pub(super) type Written = Vec<(Watch<'static>, Result<u64, Error>)>;

/// The work that a change of the queue calls for, to be done once its lock is released.
#[derive(Default)]
pub(super) struct FollowUp {
    pub ended: Vec<(OnEnd, Result<(), Error>)>,
    pub written: Written,
    pub wakers: SmallVec<[Waker; 2]>,
    /// Whether the socket's task must be woken.
    pub wakes_task: bool,
    /// Whether other callers are using the connection, and so may be about to send more.
    pub expects_more: bool,
}

impl FollowUp {
    fn wake(&mut self, waker: &mut Option<Waker>) {
        if let Some(waker) = waker.take() {
            self.wakers.push(waker);
        }
    }
}

/// Which of the requests that nobody waits for are to be stopped.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum ToStop {
    All,
    /// All but the rest of a stream in a managed transaction, as a cancel would abort that transaction.
    Harmless,
}

/// Why a connection is closed.
pub(crate) struct Closure {
    pub reason: Error,
    /// Whether the client ended the connection, in which case the end says nothing about the server.
    pub is_own: bool,
}

#[derive(Default)]
pub(crate) struct Queue {
    slots: Slab<RequestSlot>,
    waiting: VecDeque<usize>,
    sent: VecDeque<usize>,
    next_number: u64,
    batches: u64,
    /// How many of the waiting requests are not deferred.
    due: usize,
    /// How many of the waiting and the sent requests are optional or abandoned.
    unwanted: usize,
    /// The size of the queued writes among the waiting and the sent.
    write_bytes: usize,
    /// An empty list, kept to reuse its memory.
    spare_written: Written,
    staleness: Option<Staleness>,
    /// The `COPY IN` that is taking data.
    copy: Option<usize>,
    /// Bytes for the socket.
    out: BytesMut,
    /// The most of a stream that is moved to memory for the sake of work behind it.
    stream_buffer: usize,
    /// How many cancel requests are in flight. Nothing is sent meanwhile, as they could cancel it.
    cancels: usize,
    /// The reason to put in the error of the statement that one of those cancels hits.
    cancelled_because: Option<&'static str>,
    transaction: ServerTransaction,
    resets: resets::Resets,
    /// The server has refused a lent client's write as read-only. No caller of the pool's sees that error.
    pub(super) lent_write_was_refused: bool,
    /// The backend's process id and secret.
    cancel_key: Vec<u8>,
    reported: Reported,
    /// Notices and notifications.
    async_messages: Vec<Bytes>,
    /// The application's statements that have succeeded, while the sandbox is recording them.
    transcript: Option<Vec<Request>>,
    /// Why no more requests are taken, while the last are being stopped.
    closing: Option<Error>,
    closed: Option<Closure>,
    /// Woken whenever a batch or the connection ends.
    watchers: Vec<Waker>,
    follow_up: FollowUp,
}

/// What the session may ask of the queue.
impl Queue {
    pub fn transaction(&self) -> &ServerTransaction {
        &self.transaction
    }

    pub fn closure(&self) -> Option<&Closure> {
        self.closed.as_ref()
    }

    pub fn fault(&self) -> Option<Error> {
        self.closed.as_ref().map(|closure| closure.reason.clone())
    }

    pub fn cancel_key(&self) -> &[u8] {
        &self.cancel_key
    }

    /// A digest of the settings that affect parsing, as far as the server reports them.
    pub fn reported(&self) -> u64 {
        self.reported.digest()
    }

    /// Whether any reply is still to come. A reset's reply does not count, as no caller can be waiting for it.
    pub fn has_replies_due(&self) -> bool {
        self.due > 0 || self.sent.len() > self.resets.alone
    }

    /// Whether a request has been sent whose reader does not yet have the whole reply.
    fn has_readers(&self) -> bool {
        self.slots.len() > self.waiting.len() + self.resets.alone
    }

    /// Whether no transaction is open, and every reply has been taken.
    pub fn is_at_rest(&self) -> bool {
        self.due == 0 && !self.has_readers() && self.transaction.status() == TransactionStatus::Idle
    }

    /// The transaction status that the next request will find, unless an earlier one aborts the transaction. `None`
    /// while a request that can begin or end a transaction is unanswered.
    pub fn coming_status(&self) -> Option<TransactionStatus> {
        let mut live = self.sent.iter().chain(&self.waiting).map(|index| &self.slots[*index].request);
        (!live.any(Request::may_change_status)).then(|| self.transaction.status())
    }

    /// Whether a request is queued or running that may have no reader.
    pub fn has_unwanted(&self) -> bool {
        self.unwanted > 0
    }

    /// Whether requests would go out in front of the next one.
    pub fn has_deferred(&self) -> bool {
        self.waiting.len() > self.due
    }

    /// How many batches have been sent.
    pub fn batches(&self) -> u64 {
        self.batches
    }

    /// The number of the request that the server is working on.
    pub fn running(&self) -> Option<u64> {
        self.sent.front().map(|index| self.slots[*index].number)
    }
}

impl Queue {
    pub(super) fn new(stream_buffer: usize) -> Self {
        Self { stream_buffer, ..Self::default() }
    }

    pub(super) fn has_follow_up(&self) -> bool {
        let FollowUp { ended, written, wakers, wakes_task, .. } = &self.follow_up;
        *wakes_task || !wakers.is_empty() || !ended.is_empty() || !written.is_empty()
    }

    pub(super) fn take_follow_up(&mut self) -> FollowUp {
        std::mem::take(&mut self.follow_up)
    }

    pub(super) fn reuse(&mut self, emptied: Written) {
        if emptied.capacity() <= USUAL_SLOTS {
            self.spare_written = emptied;
        }
    }

    pub(super) fn watch(&mut self, cx: &Context<'_>) {
        if !self.watchers.iter().any(|known| known.will_wake(cx.waker())) {
            self.watchers.push(cx.waker().clone());
        }
    }

    fn wake_watchers(&mut self) {
        while let Some(watcher) = self.watchers.pop() {
            self.follow_up.wakers.push(watcher);
        }
    }

    fn check_accepting(&self) -> Result<(), Error> {
        let ended = self.closed.as_ref().map(|closure| &closure.reason).or(self.closing.as_ref());
        if let Some(reason) = self.transaction.breakage().or(ended) {
            return Err(reason.clone());
        }
        if self.copy.is_some() {
            return Err(Error::misuse("a COPY IN is open on this connection; finish or drop its sink first"));
        }
        Ok(())
    }

    /// Accepts a request that somebody will wait for.
    pub(super) fn submit(&mut self, request: Request) -> Result<ReplyKey, Error> {
        self.check_accepting()?;
        let is_copy = request.shape == Shape::CopyIn;
        let index = self.push(request, Interest::Awaited);
        self.copy = is_copy.then_some(index);
        self.due += 1;
        (self.follow_up.wakes_task, self.follow_up.expects_more) = (true, self.has_readers());
        Ok(ReplyKey(index))
    }

    /// Accepts a request that goes out in front of the next one, and returns its number. If it
    /// fails, that next one fails in its place.
    pub(super) fn defer(&mut self, mut request: Request) -> u64 {
        match request.origin {
            Origin::Begin => self.transaction.begin(),
            Origin::Savepoint if self.has_writes() => {
                self.shield_writes();
                request = request.after_flush();
            }
            _ => {}
        }
        if self.closed.is_none() {
            self.push(request, Interest::Deferred);
        }
        self.next_number
    }

    fn push(&mut self, request: Request, interest: Interest) -> usize {
        self.next_number += 1;
        let index = self.slots.insert(RequestSlot {
            number: self.next_number,
            in_transaction: self.transaction.is_managed() && request.shape != Shape::Close,
            request,
            write: None,
            watch: None,
            interest,
            state: RequestState::Waiting,
            prelude_done: 0,
            epilogue: None,
            awaits_sync: false,
            inbox: Inbox::default(),
            has_reader: interest == Interest::Awaited,
            waker: None,
            on_end: None,
        });
        self.waiting.push_back(index);
        index
    }

    /// Withdraws the deferred request `number` and the transaction's later ones, unless it has been sent or one of them
    /// is the application's.
    pub(super) fn retract(&mut self, number: u64) -> bool {
        let mut from_there = (self.waiting.iter().map(|index| &self.slots[*index]))
            .skip_while(|slot| slot.number != number)
            .peekable();
        let can = from_there.peek().is_some()
            && from_there.all(|slot| slot.interest == Interest::Deferred && slot.write.is_none());
        if can {
            self.refuse(|slot| slot.in_transaction && slot.number >= number, &unsent());
        }
        can
    }

    /// Ends the pool's management of the transaction, and drops its unsent requests.
    pub(super) fn leave_transaction(&mut self) {
        self.transaction.leave();
        if !self.waiting.is_empty() {
            self.refuse(|slot| slot.in_transaction, &transaction_ended());
        }
        if self.slots.capacity() > USUAL_SLOTS {
            self.slots.shrink_to_fit();
        }
    }

    /// The transaction of a closed connection stays on record until its owner ends it, so that its
    /// later statements fail. This ends it, and says whether the connection is closed.
    pub(super) fn forget_if_closed(&mut self) -> bool {
        if self.closed.is_some() {
            self.transaction.ready(&Request::sync(), TransactionStatus::Idle);
        }
        self.closed.is_some()
    }

    /// Starts or stops keeping a transcript, and returns what was kept so far.
    pub(super) fn swap_transcript(&mut self, keeps: bool) -> Vec<Request> {
        std::mem::replace(&mut self.transcript, keeps.then(Vec::new)).unwrap_or_default()
    }

    /// Polls for the next part of a reply. After the last part, the key is invalid.
    pub(super) fn poll_part(&mut self, ReplyKey(index): ReplyKey, cx: &Context<'_>) -> Poll<Part> {
        let slot = &mut self.slots[index];
        let is_over = slot.state == RequestState::Over;
        if !is_over && !slot.inbox.has_part(slot.request.keep) {
            slot.waker = Some(cx.waker().clone());
            return Poll::Pending;
        }
        self.follow_up.wakes_task |=
            !is_over && !may_read_ahead(slot.inbox.size(), self.stream_buffer, false);
        let part = slot.inbox.take(is_over);
        if part.end.is_some() {
            self.slots.remove(index);
        }
        Poll::Ready(part)
    }

    /// Arranges for `on_end` to be called when the request ends. Others may be waiting for that, so a stream is
    /// read ahead as far as it would be for work behind it.
    pub(super) fn on_end(&mut self, ReplyKey(index): ReplyKey, on_end: OnEnd) {
        let slot = &mut self.slots[index];
        match slot.state {
            RequestState::Over => {
                self.follow_up.ended.push((on_end, slot.inbox.error.clone().map_or(Ok(()), Err)))
            }
            _ => slot.on_end = Some(on_end),
        }
    }

    pub(super) fn make_optional(&mut self, ReplyKey(index): ReplyKey) {
        if self.slots[index].interest == Interest::Awaited {
            self.lose_interest(index, Interest::Optional);
        }
    }

    /// Records that the reader has left before the last part. `interest` is the request's new state.
    pub(super) fn leave(&mut self, ReplyKey(index): ReplyKey, interest: Interest) {
        if interest == Interest::Abandoned {
            self.transaction.statement_dropped();
        }
        let slot = &mut self.slots[index];
        if slot.state == RequestState::Over {
            self.slots.remove(index);
            return;
        }
        slot.has_reader = false;
        slot.inbox.discard();
        if slot.interest != Interest::Abandoned {
            self.lose_interest(index, interest);
        }
        if interest == Interest::Abandoned {
            self.stop_optional(ToStop::Harmless);
        }
        self.follow_up.wakes_task = true;
    }

    pub(super) fn stop_optional(&mut self, which: ToStop) {
        if which == ToStop::All {
            self.expose_writes_after(0);
        }
        if self.unwanted > 0 && (which == ToStop::All || !self.transaction.is_managed()) {
            let stopped =
                Error::misuse("the statement was stopped, as its connection is wanted for other work");
            self.abandon(|slot| slot.interest == Interest::Optional, &stopped);
        }
    }

    /// Stops accepting requests, and abandons all those in the queue.
    pub(super) fn start_closing(&mut self, reason: Error) {
        // If only pings are unanswered there is nothing to cancel, and the connection is most likely dead.
        if !self.sent.is_empty() && self.sent.iter().all(|index| self.slots[*index].request.is_empty()) {
            return self.close(reason, true);
        }
        self.abandon(|slot| slot.interest != Interest::Deferred, &reason);
        self.expose_writes_after(0);
        self.closing = Some(reason);
        self.follow_up.wakes_task = true;
    }

    fn abandon(&mut self, chosen: impl Fn(&RequestSlot) -> bool, reason: &Error) {
        let live = self.sent.iter().chain(&self.waiting).copied();
        for index in live.filter(|index| chosen(&self.slots[*index])).collect::<Vec<_>>() {
            self.slots[index].inbox.error.get_or_insert_with(|| reason.clone());
            self.lose_interest(index, Interest::Abandoned);
            self.follow_up.wakes_task = true;
        }
    }

    fn lose_interest(&mut self, index: usize, interest: Interest) {
        let slot = &mut self.slots[index];
        if slot.state == RequestState::Over {
            return;
        }
        self.unwanted += usize::from(!slot.is_unwanted());
        slot.interest = interest;
        match (interest, slot.state, slot.number) {
            (Interest::Abandoned, RequestState::Waiting, number) => {
                self.refuse(|slot| slot.number == number, &unsent())
            }
            (Interest::Abandoned, ..) => self.end_copy(ReplyKey(index), false),
            _ => {}
        }
    }

    /// Fails the chosen ones among the waiting requests, unsent.
    fn refuse(&mut self, chosen: impl Fn(&RequestSlot) -> bool, reason: &Error) {
        let mut refused = SmallVec::<[usize; 4]>::new();
        self.waiting.retain(|index| {
            let is_chosen = chosen(&self.slots[*index]);
            refused.extend(is_chosen.then_some(*index));
            !is_chosen
        });
        for index in refused {
            self.due -= usize::from(self.slots[index].interest != Interest::Deferred);
            self.finish(index, Some(reason));
        }
    }

    /// Ends a request that is neither waiting nor sent any more.
    fn finish(&mut self, index: usize, error: Option<&Error>) {
        self.end_reset(index);
        let slot = &mut self.slots[index];
        if let Some(error) = error {
            slot.inbox.error.get_or_insert_with(|| error.clone());
        }
        slot.state = RequestState::Over;
        self.unwanted -= usize::from(slot.is_unwanted());
        self.write_bytes -= slot.write.as_ref().map_or(0, |_| slot.request.messages.len());
        self.copy.take_if(|copy| *copy == index);
        self.follow_up.wake(&mut slot.waker);
        if let Some(on_end) = slot.on_end.take() {
            self.follow_up.ended.push((on_end, slot.inbox.error.clone().map_or(Ok(()), Err)));
        }
        if let Some(watch) = slot.watch.take() {
            let result = slot.inbox.error.clone().map_or(Ok(slot.inbox.summary.affected), Err);
            if self.follow_up.written.is_empty() {
                self.follow_up.written = std::mem::take(&mut self.spare_written);
            }
            self.follow_up.written.push((watch, result));
        }
        if let Some(transcript) = &mut self.transcript
            && slot.inbox.error.is_none()
            && slot.request.effects().is_some()
        {
            transcript.push(slot.request.clone());
        }
        if !slot.has_reader {
            self.slots.remove(index);
        }
    }

    /// Ends the connection and every request on it. The first reason stands.
    pub(super) fn close(&mut self, reason: Error, is_own: bool) {
        let reason = self.closed.get_or_insert(Closure { reason, is_own }).reason.clone();
        self.refuse(|_| true, &reason);
        while let Some(index) = self.sent.pop_front() {
            let slot = &mut self.slots[index];
            if slot.epilogue.is_some_and(Epilogue::has_committed) {
                slot.inbox.summary.left_idle = true;
                self.transaction.ready(&slot.request, TransactionStatus::Idle);
                self.finish(index, None);
                continue;
            }
            // A proxy that has lost its server reports an error of its own choosing, and then hangs up.
            let inbox = &mut self.slots[index].inbox;
            inbox.error = inbox.error.take().map(codes::then_lost);
            inbox.summary.skipped = false;
            inbox.summary.was_in_transaction |= self.transaction.is_open();
            self.finish(index, Some(&reason));
        }
        self.wake_watchers();
        self.follow_up.wakes_task = true;
    }
}

fn unsent() -> Error {
    Error::other("the statement was dropped before it was sent")
}

fn transaction_ended() -> Error {
    Error::plain(ErrorKind::RolledBack, "rolled back: the transaction ended before the statement was sent")
}
