//! The part of one request's reply that has arrived, kept until its reader takes it.

use std::collections::VecDeque;

use bytes::{Buf, BytesMut};

use super::message::{Message, split_text};
use super::request::{Keep, Request};
use crate::Error;
use crate::rules::codes::{Meaning, unreplicated};
use crate::rules::outcome::Evidence;

/// A reader is handed about this much at a time.
pub(super) const PART: usize = 32 * 1024;

/// Runs of rows of at least this size are handed over in their read buffer, without a copy.
const NOT_COPIED: usize = 4 * PART;

/// What is known of a reply besides its rows.
#[derive(Clone, Copy, Default)]
pub(crate) struct Summary {
    /// Whether the request went out to the server.
    pub sent: bool,
    /// How many of its commands the server has reported as finished.
    pub finished: u32,
    /// The server accepted the statement and its parameters. Without this, nothing of it has run.
    pub bound: bool,
    /// Its rows have begun, or its `COPY`.
    pub started: bool,
    /// The server skipped it, as one of the pool's own requests in front of it failed.
    pub skipped: bool,
    /// Whether the reply's data ends with an ErrorResponse.
    pub reported: bool,
    /// The count in its last command tag.
    pub affected: u64,
    /// Its last command tag is `ROLLBACK`, as that of a `COMMIT` is in an aborted transaction.
    pub rolled_back: bool,
    /// It has failed, and a transaction was open when the server started on it.
    pub was_in_transaction: bool,
    /// It went out behind other commands, with no Sync between them.
    pub was_behind: bool,
    /// No transaction was open after it.
    pub left_idle: bool,
    /// It has committed, and the server has warned that it did not wait for the synchronous standby.
    pub is_unreplicated: bool,
}

impl Summary {
    /// Whether the request is known not to have run at all, given that it has ended in `error`. An error that a proxy
    /// has generated can stand for the whole batch, and so does not show that the server skipped anything.
    pub fn has_not_run(&self, error: &Error) -> bool {
        !self.sent || self.skipped && Meaning::of(error) != Some(Meaning::Unclear)
    }
}

/// The next piece of a reply.
pub(crate) struct Part {
    /// Whole messages.
    pub data: BytesMut,
    pub summary: Summary,
    /// Set on the last part. An error comes after the data.
    pub end: Option<Result<(), Error>>,
}

impl Part {
    /// A last part that has only an error of the pool's own, such as the refusal of a request that was never sent.
    pub fn unsent(refusal: Error) -> Self {
        Self { data: BytesMut::new(), summary: Summary::default(), end: Some(Err(refusal)) }
    }

    /// What this whole reply shows of a command that ends a transaction or a savepoint.
    pub fn evidence(self) -> Evidence {
        match self.end.and_then(Result::err) {
            Some(error) if self.summary.has_not_run(&error) => Evidence::NotRun(error),
            Some(error) if self.summary.finished == 0 => Evidence::Unconfirmed(error),
            error => Evidence::Confirmed(error),
        }
    }

    /// Whether it has a row, or data of a `COPY`.
    pub fn has_rows(&self) -> bool {
        Message::all(&self.data).any(Message::is_row)
    }

    /// Joins the next part to this one.
    pub fn append(&mut self, next: Self) {
        self.data.unsplit(next.data);
        (self.summary, self.end) = (next.summary, next.end);
    }
}

#[derive(Default)]
pub(super) struct Inbox {
    full: VecDeque<BytesMut>,
    filling: BytesMut,
    size: usize,
    pub summary: Summary,
    /// The first error. Nothing that comes after it is kept.
    pub error: Option<Error>,
}

impl Inbox {
    /// Records one message of the reply to `request`.
    pub fn note(&mut self, request: &Request, message: Message<'_>) {
        match message.tag() {
            b'2' => self.summary.bound = true,
            b'C' => {
                let tag = split_text(message.body()).0;
                // The count of rows is the number at the end of the tag, if there is one.
                self.summary.affected = tag.iter().fold(0, |count: u64, byte| match byte {
                    b'0'..=b'9' => count.wrapping_mul(10).wrapping_add(u64::from(byte - b'0')),
                    _ => 0,
                });
                self.summary.finished = self.summary.finished.saturating_add(1);
                self.summary.rolled_back = tag == b"ROLLBACK";
            }
            _ => {}
        }
        self.summary.started |= request.starts_at.is_empty() || request.starts_at.contains(&message.tag());
    }

    /// Keeps whole messages for the reader.
    pub fn keep(&mut self, messages: &[u8]) {
        if self.filling.len() >= PART {
            let next = BytesMut::with_capacity(PART + messages.len());
            self.full.push_back(std::mem::replace(&mut self.filling, next));
        } else if self.filling.capacity() == 0 {
            self.filling = BytesMut::with_capacity(messages.len().max(256));
        }
        self.filling.extend_from_slice(messages);
        self.size += messages.len();
    }

    /// Takes the first `length` of `bytes`, which are rows, and keeps them for the reader.
    pub fn keep_rows(&mut self, bytes: &mut BytesMut, length: usize) {
        if length < NOT_COPIED {
            self.keep(&bytes[..length]);
            return bytes.advance(length);
        }
        let earlier = std::mem::take(&mut self.filling);
        self.full.extend([earlier, bytes.split_to(length)].into_iter().filter(|part| !part.is_empty()));
        self.size += length;
    }

    /// The bytes that are waiting for the reader.
    pub fn size(&self) -> usize {
        self.size
    }

    /// Whether a reader should take a part before the reply has ended.
    pub fn has_part(&self, keep: Keep) -> bool {
        self.summary.started && self.size >= if keep == Keep::Stream { 1 } else { PART }
    }

    /// Takes what has arrived as the next part. `is_over` says that nothing more will come.
    pub fn take(&mut self, is_over: bool) -> Part {
        let data = self.full.pop_front().unwrap_or_else(|| std::mem::take(&mut self.filling));
        self.size -= data.len();
        let end = (is_over && self.size == 0).then(|| match self.error.take() {
            _ if self.summary.is_unreplicated => Err(unreplicated()),
            error => error.map_or(Ok(()), Err),
        });
        Part { data, summary: self.summary, end }
    }

    pub fn discard(&mut self) {
        *self = Self { summary: self.summary, error: self.error.take(), ..Self::default() };
    }
}
