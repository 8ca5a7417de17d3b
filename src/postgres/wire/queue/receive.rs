//! Matching the server's messages with the requests that were sent.

use bytes::{Buf, Bytes, BytesMut};

use super::{Queue, transaction_ended};
use crate::postgres::wire::decode;
use crate::postgres::wire::message::{COPY_FAIL, Message, garbled, split_text};
use crate::postgres::wire::request::{Origin, Request, Shape};
use crate::postgres::wire::slot::{Epilogue, Interest, RequestSlot, RequestState};
use crate::postgres::wire::transaction::TransactionStatus;
use crate::rules::codes::{CANCELLED, LOCK_NOT_AVAILABLE, Meaning, STANDBY_WAIT};
use crate::{Error, ErrorKind};

impl Queue {
    /// Treats the next messages as the server's startup reply. The driver has already completed the authentication.
    pub(in crate::postgres::wire) fn expect_greeting(&mut self) {
        let index = self.push(Request::sync(), Interest::Deferred);
        self.slots[index].state = RequestState::Last { synced: true, fence: true };
        self.sent.extend(self.waiting.pop_back());
    }

    /// Takes in the whole messages at the start of `bytes`.
    pub(in crate::postgres::wire) fn receive(&mut self, bytes: &mut BytesMut) {
        let mut taken = 0;
        while self.closed.is_none() {
            let result = match Message::first(&bytes[taken..]) {
                Ok(None) => break,
                Ok(Some(message)) if message.is_row() => {
                    bytes.advance(std::mem::take(&mut taken));
                    self.on_rows(bytes)
                }
                Ok(Some(message)) => {
                    taken += message.bytes().len();
                    self.on_message(message)
                }
                Err(error) => Err(error),
            };
            if let Err(error) = result {
                let is_own_confusion = error.sqlstate().is_none();
                self.close(error, is_own_confusion);
            }
        }
        bytes.advance(taken);
    }

    /// The notices and notifications that have come.
    pub(in crate::postgres::wire) fn take_async_messages(&mut self) -> Vec<Bytes> {
        std::mem::take(&mut self.async_messages)
    }

    /// Handles one message from the server. If this fails, the connection is closed.
    fn on_message(&mut self, message: Message<'_>) -> Result<(), Error> {
        match message.tag() {
            b'N' => self.on_notice(message),
            b'A' => self.async_messages.push(Bytes::copy_from_slice(message.bytes())),
            b'K' => self.cancel_key = message.body().to_vec(),
            b'S' => self.reported.note(message.body()),
            b'R' | b'v' => {}
            b'E' => self.on_error(message)?,
            b'Z' => self.on_ready(message.body())?,
            _ => self.on_result(message)?,
        }
        Ok(())
    }

    fn on_notice(&mut self, message: Message<'_>) {
        self.async_messages.push(Bytes::copy_from_slice(message.bytes()));
        let routine = message.body().split(|byte| *byte == 0).find_map(|field| field.strip_prefix(b"R"));
        if let Some(index) = self.sent.front().filter(|_| routine == Some(STANDBY_WAIT.as_bytes())) {
            self.slots[*index].inbox.summary.is_unreplicated = true;
        }
    }

    fn front(&self) -> Result<usize, Error> {
        self.sent.front().copied().ok_or_else(|| garbled("a reply that no request asked for"))
    }

    /// Takes the rows at the start of `bytes`. They change nothing here, so they are handled all at once.
    fn on_rows(&mut self, bytes: &mut BytesMut) -> Result<(), Error> {
        let length = Message::all(bytes).take_while(|it| it.is_row()).map(|row| row.bytes().len()).sum();
        let index = self.front()?;
        let slot = &mut self.slots[index];
        if slot.awaits_sync || slot.is_in_own_commands() || !slot.is_read() {
            bytes.advance(length);
            return Ok(());
        }
        slot.inbox.keep_rows(bytes, length);
        if slot.inbox.has_part(slot.request.keep) {
            self.follow_up.wake(&mut slot.waker);
        }
        Ok(())
    }

    fn on_result(&mut self, message: Message<'_>) -> Result<(), Error> {
        let index = self.front()?;
        let (slot, tag) = (&mut self.slots[index], message.tag());
        if slot.awaits_sync {
            return Ok(());
        }
        if slot.is_in_own_commands() {
            slot.prelude_done += usize::from(matches!(tag, b'C' | b'3'));
            return Ok(());
        }
        if let Some(Epilogue { done, .. }) = &mut slot.epilogue {
            if let Some(done) = done {
                *done += usize::from(tag == b'C');
                return Ok(());
            }
            *done = matches!(tag, b'C' | b'I').then_some(0);
        }
        match tag {
            b'C' | b'I' => self.transaction.completed(&slot.request, split_text(message.body()).0),
            b'1' | b'2' | b'3' | b'T' | b't' | b'n' | b's' | b'H' | b'c' => {}
            b'G' if slot.request.shape == Shape::CopyIn => {}
            b'G' => {
                return Err(garbled(
                    "a request for COPY data to a statement that did not go through `copy_in`",
                ));
            }
            _ => return Err(garbled(format_args!("a message with the unknown tag {tag:#04x}"))),
        }
        slot.inbox.note(&slot.request, message);
        if slot.is_read() {
            slot.inbox.keep(message.bytes());
            if slot.inbox.has_part(slot.request.keep) {
                self.follow_up.wake(&mut slot.waker);
            }
        }
        if slot.state == RequestState::Inner && matches!(tag, b'C' | b'I' | b'3') {
            self.sent.pop_front();
            self.finish(index, None);
        }
        Ok(())
    }

    /// Records an error. The request finishes only at the ReadyForQuery, which shows the status that the error left.
    fn on_error(&mut self, message: Message<'_>) -> Result<(), Error> {
        let mut error = decode::error(message);
        if error.kind() == ErrorKind::ConnectionLost || self.sent.is_empty() {
            return Err(match error.kind() {
                ErrorKind::ConnectionLost => error,
                _ => error.causing(ErrorKind::ConnectionLost, "the connection was lost"),
            });
        }
        if let Some(why) = self.cancelled_because.take().filter(|_| error.sqlstate() == Some(CANCELLED)) {
            // In a transaction the watchdog's cancel stands in for a `lock_timeout`, so it gets that SQLSTATE.
            let code = if self.transaction.is_managed() { LOCK_NOT_AVAILABLE } else { CANCELLED };
            let message = format!("{why} (SQLSTATE {code})");
            error = Error::from_parts(ErrorKind::Database, message, Some(code), false, Some(error.into()));
        }
        let (index, last) = (self.front()?, self.last_of_batch());
        if self.slots[index].epilogue.is_some_and(Epilogue::has_committed) {
            self.reset_has_failed(&error);
            return Ok(());
        }
        if let RequestSlot { write: Some(write), watch, inbox, request, .. } = &self.slots[index] {
            error = watch.iter().fold(error, |error, watch| watch.name(error, None));
            let (explained, staleness) =
                write.explain(error, inbox.summary.bound, request.effects().and_then(|effects| effects.verb));
            (error, self.staleness) = (explained, staleness.or(self.staleness));
        }
        self.transaction.failed(&error);
        self.lent_write_was_refused |=
            self.slots[index].request.is_lent() && Meaning::of(&error) == Some(Meaning::ReadOnly);
        let in_prelude = self.slots[index].is_in_prelude();
        if index != last || in_prelude || self.slots[last].request.shape == Shape::CopyIn {
            // A pooler keeps its backend until it has seen the client end a `COPY` that had started.
            let RequestSlot { request, inbox, .. } = &self.slots[last];
            let is_copying = request.shape == Shape::CopyIn && inbox.summary.started;
            self.sync_once(last, if is_copying { COPY_FAIL } else { b"" });
        }
        let slot = &mut self.slots[index];
        slot.inbox.summary.skipped = in_prelude;
        slot.inbox.summary.was_in_transaction = self.transaction.is_open();
        if slot.is_read() {
            slot.inbox.keep(message.bytes());
            slot.inbox.summary.reported = true;
        }
        slot.inbox.error.get_or_insert(error);
        Ok(())
    }

    fn last_of_batch(&self) -> usize {
        let last = self.sent.iter().find(|index| self.slots[**index].state != RequestState::Inner);
        *last.expect("a batch is sent whole, and ends only with its last request")
    }

    fn on_ready(&mut self, status: &[u8]) -> Result<(), Error> {
        let status = match status {
            b"I" => TransactionStatus::Idle,
            b"T" => TransactionStatus::Open,
            b"E" => TransactionStatus::Aborted,
            _ => return Err(garbled("an unknown transaction status")),
        };
        let index = self.front()?;
        let slot = &mut self.slots[index];
        if slot.is_query_with_sync() && !std::mem::replace(&mut slot.awaits_sync, true) {
            return Ok(());
        }
        let status = self.review_reset(index, status);
        if self.closed.is_some() {
            return Ok(());
        }
        let slot = &mut self.slots[index];
        slot.inbox.summary.left_idle = status == TransactionStatus::Idle;
        self.transaction.ready(&slot.request, status);
        if slot.state == RequestState::Inner {
            let error = slot.inbox.error.clone().ok_or_else(|| garbled("too few replies"))?;
            self.resolve_skipped(&error);
        } else {
            self.sent.pop_front();
            self.finish(index, None);
        }
        if let Some(breakage) = self.transaction.breakage().cloned() {
            self.refuse(|slot| slot.in_transaction, &breakage);
        }
        if self.cancels == 0 && self.sent.is_empty() {
            self.cancelled_because = None;
        }
        self.wake_watchers();
        Ok(())
    }

    /// Handles the rest of a batch that the server has skipped because the first request in flight failed.
    ///
    /// If nobody waits for the one that failed, the next that somebody waits for fails in its place.
    /// The others had only shared its Sync, and are sent again, to get replies of their own.
    fn resolve_skipped(&mut self, error: &Error) {
        let last = self.last_of_batch();
        let length = self.sent.iter().take_while(|index| **index != last).count() + 1;
        let (mut is_told, mut again) = (false, Vec::new());
        for (position, index) in self.sent.drain(..length).collect::<Vec<_>>().into_iter().enumerate() {
            let slot = &mut self.slots[index];
            if slot.request.origin == Origin::Begin {
                self.transaction.failed_to_begin(error);
            }
            let is_unharmed = is_told || position > 0 && slot.request.shape == Shape::Close;
            is_told |= slot.interest != Interest::Deferred;
            if is_unharmed && slot.interest != Interest::Abandoned {
                again.push(index);
            } else {
                slot.inbox.summary.skipped |= position > 0;
                self.finish(index, Some(error));
            }
        }
        for index in again.into_iter().rev() {
            self.end_reset(index);
            (self.slots[index].state, self.slots[index].inbox.summary.sent) = (RequestState::Waiting, false);
            self.due += usize::from(self.slots[index].interest != Interest::Deferred);
            self.waiting.push_front(index);
        }
        if !self.transaction.is_managed() {
            self.refuse(|slot| slot.in_transaction, &transaction_ended());
        }
    }
}
