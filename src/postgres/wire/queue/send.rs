//! Which requests go out when, and where their Syncs fall.

use std::task::{Context, Poll};

use bytes::BytesMut;

use super::resets::Follows;
use super::{Queue, ReplyKey};
use crate::Error;
use crate::postgres::wire::message::{self, COPY_DONE, COPY_FAIL, FLUSH, SYNC};
use crate::postgres::wire::request::{Origin, Shape};
use crate::postgres::wire::slot::{Interest, RequestSlot, RequestState};
use crate::postgres::wire::write::Cancel;
use crate::rules::streams::{buffer_is_full, may_read_ahead};

/// A `COPY IN` takes no more data while this much is waiting for the socket.
const WRITE_AHEAD: usize = 256 * 1024;
/// From PostgreSQL 18 on, a simple query does not commit the implicit transaction of the commands in front of
/// it. A Sync does, but only after a message of the extended protocol, so this empty Parse goes between them.
const PARSE_NOTHING: &[u8] = b"P\0\0\0\x08\0\0\0\0";

impl Queue {
    /// Sends the requests that may be sent. Their bytes move to `out` if that is empty. Returns true if some bytes are
    /// left over.
    pub(in crate::postgres::wire) fn dispatch(&mut self, out: &mut BytesMut) -> bool {
        while self.due > 0 && self.may_send() {
            self.send_batch();
        }
        if self.due > 0 && !self.may_read() {
            self.refuse(|slot| slot.interest != Interest::Deferred, &buffer_is_full(self.stream_buffer));
        }
        if out.is_empty() && !self.out.is_empty() {
            std::mem::swap(out, &mut self.out);
            if let Some(copy) = self.copy.filter(|_| out.len() >= WRITE_AHEAD) {
                self.follow_up.wake(&mut self.slots[copy].waker);
            }
        }
        !self.out.is_empty()
    }

    /// The stream whose rows are coming now, if somebody is to read them.
    fn open_stream(&self) -> Option<&RequestSlot> {
        self.sent.front().map(|index| &self.slots[*index]).filter(|slot| slot.is_open_stream())
    }

    /// Whether to read from the socket. Not doing so is a stream's backpressure.
    pub(in crate::postgres::wire) fn may_read(&self) -> bool {
        self.open_stream().is_none_or(|stream| {
            may_read_ahead(stream.inbox.size(), self.stream_buffer, self.due > 0 || stream.on_end.is_some())
        })
    }

    fn may_send(&self) -> bool {
        let Some(last) = self.sent.back().map(|index| &self.slots[*index]) else { return self.cancels == 0 };
        let next_is_lent = || {
            let mut waiting = self.waiting.iter().map(|index| &self.slots[*index]);
            waiting
                .find(|slot| slot.interest != Interest::Deferred)
                .is_some_and(|slot| slot.request.is_lent())
        };
        self.cancels == 0
            && !matches!(last.state, RequestState::Last { fence: true, .. })
            // An abandoned request is going to be cancelled, so nothing may follow it yet.
            && last.interest != Interest::Abandoned
            // The raw client may have ended the transaction. And a request that waits for a stream must remain
            // refusable, in case the stream does not fit in memory.
            && if last.request.is_lent() { next_is_lent() } else { !last.is_open_stream() }
    }

    fn send_batch(&mut self) {
        self.batches += 1;
        if self.has_writes() {
            self.time_writes();
        }
        let (mut begins, mut may_be_skipped) = (false, false);
        while let Some(index) = self.waiting.pop_front() {
            let reset = self.plan_reset(index, begins);
            let is_fenced = self.needs_fence_for_resets(index);
            let slot = &mut self.slots[index];
            let shape = slot.request.shape;
            may_be_skipped |= slot.request.prelude > 0;
            let is_behind = shape == Shape::Query && may_be_skipped;
            if is_behind {
                slot.request.fence_off();
            }
            self.out.extend_from_slice(&slot.request.messages);
            self.sent.push_back(index);
            (slot.state, slot.inbox.summary.sent) = (RequestState::Inner, true);
            self.transaction.sent(&slot.request);
            begins |= slot.request.origin == Origin::Begin;
            if slot.interest != Interest::Deferred {
                self.due -= 1;
                // A statement behind the Sync of a failed `BEGIN` would run outside the transaction. So the statements
                // that are queued by now share that Sync, and later ones wait for its reply.
                if !(begins
                    && self.due > 0
                    && shape == Shape::Execute
                    && !slot.is_open_stream()
                    && reset.is_none())
                {
                    slot.inbox.summary.was_behind = is_behind;
                    let needs_commit = is_behind && !slot.in_transaction;
                    self.out.extend_from_slice(if needs_commit { PARSE_NOTHING } else { b"" });
                    let synced = matches!(shape, Shape::Execute | Shape::Synced) || needs_commit;
                    // The request may need a Sync right behind it later, so nothing else can be sent there.
                    let may_need_sync = shape == Shape::CopyIn || is_behind && !synced;
                    let may_end = slot.request.is_lent() && slot.request.controls_transaction();
                    slot.state =
                        RequestState::Last { synced, fence: begins || may_need_sync || may_end || is_fenced };
                    if synced {
                        self.send_epilogue(index);
                        self.out.extend_from_slice(SYNC);
                    }
                    if reset == Some(Follows::AsRequest) && !may_need_sync {
                        self.send_reset("");
                    }
                    return;
                }
                // Its reply must not wait for the statements behind it.
                self.out.extend_from_slice(FLUSH);
            }
            may_be_skipped |= shape == Shape::Execute;
        }
    }

    /// Sends the Sync of the batch that ends in request `index`, unless it has been sent.
    pub(super) fn sync_once(&mut self, index: usize, after: &[u8]) {
        if let RequestState::Last { synced: synced @ false, .. } = &mut self.slots[index].state {
            *synced = true;
            self.out.extend_from_slice(after);
            if after == COPY_DONE {
                self.send_epilogue(index);
            }
            self.out.extend_from_slice(SYNC);
            self.follow_up.wakes_task = true;
        }
    }

    /// Ready when the `COPY IN` can take more data.
    pub(in crate::postgres::wire) fn poll_copy_ready(
        &mut self,
        ReplyKey(index): ReplyKey,
        cx: &Context<'_>,
    ) -> Poll<()> {
        if self.copy == Some(index) && self.out.len() >= WRITE_AHEAD {
            self.slots[index].waker = Some(cx.waker().clone());
            return Poll::Pending;
        }
        Poll::Ready(())
    }

    /// Sends data of a `COPY IN` that has started. If it has failed since, its reply says so.
    pub(in crate::postgres::wire) fn copy_data(&mut self, ReplyKey(index): ReplyKey, data: &[u8]) {
        if matches!(self.slots[index].state, RequestState::Last { synced: false, .. }) {
            self.follow_up.wakes_task |= self.out.is_empty();
            data.chunks(WRITE_AHEAD).for_each(|chunk| message::put(&mut self.out, b'd', &[chunk]));
        }
    }

    /// Completes or aborts a `COPY IN`.
    pub(in crate::postgres::wire) fn end_copy(&mut self, ReplyKey(index): ReplyKey, keeps_rows: bool) {
        if self.copy.take_if(|copy| *copy == index).is_some() {
            match self.slots[index].state {
                RequestState::Waiting => self.lose_interest(index, Interest::Abandoned),
                _ => self.sync_once(index, if keeps_rows { COPY_DONE } else { COPY_FAIL }),
            }
        }
    }

    /// Whether to send a cancel request: either everything in flight is abandoned, so that a cancel can hit nothing
    /// else, or a write has timed out.
    pub fn should_cancel(&self) -> bool {
        let is_given_up = |slot: &RequestSlot| {
            slot.interest == Interest::Abandoned
                || slot.interest == Interest::Deferred && !slot.is_cancelled(Cancel::Never)
        };
        let mut sent = self.sent.iter().map(|index| &self.slots[*index]);
        self.unwanted > 0 && !self.sent.is_empty() && sent.all(is_given_up) || self.runs_an_overdue_write()
    }

    /// Holds back all requests until [`cancel_landed`](Self::cancel_landed).
    pub(in crate::postgres::wire) fn cancel_sent(&mut self, because: Option<&'static str>) {
        self.cancels += 1;
        self.cancelled_because = because;
    }

    pub(in crate::postgres::wire) fn cancel_landed(&mut self) {
        self.cancels -= 1;
        self.follow_up.wakes_task = true;
    }

    /// Why the connection is closing, once it has nothing left to wait for.
    pub(in crate::postgres::wire) fn spent(&self) -> Option<Error> {
        self.closing.clone().filter(|_| self.sent.is_empty())
    }
}
