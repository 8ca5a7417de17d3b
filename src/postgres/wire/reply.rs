//! A caller's side of one request.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::BytesMut;

use super::Wire;
use super::inbox::{Part, Summary};
use super::queue::ReplyKey;
use super::slot::{Interest, OnEnd};
use crate::Error;

/// The reply to a request, in parts. Dropping it before the last part abandons the request.
pub(crate) struct Reply {
    wire: Arc<Wire>,
    /// Finds the request in the queue. `None` after the last part.
    key: Option<ReplyKey>,
    /// Whether this is the reply to a queued write, which has a single empty part.
    is_blank: bool,
    if_dropped: Interest,
}

impl Reply {
    pub(super) fn new(wire: Arc<Wire>, key: Option<ReplyKey>) -> Self {
        Self { wire, key, is_blank: key.is_none(), if_dropped: Interest::Abandoned }
    }

    /// Polls for the next part. It must not be called after the part that has an `end`.
    pub fn poll_part(&mut self, cx: &mut Context<'_>) -> Poll<Part> {
        if std::mem::take(&mut self.is_blank) {
            return Poll::Ready(Part {
                data: BytesMut::new(),
                summary: Summary::default(),
                end: Some(Ok(())),
            });
        }
        let key = self.key.expect("the reply has not ended");
        let part = std::task::ready!(self.wire.update(|queue| queue.poll_part(key, cx)));
        self.key.take_if(|_| part.end.is_some());
        Poll::Ready(part)
    }

    async fn part(&mut self) -> Part {
        poll_fn(|cx| self.poll_part(cx)).await
    }

    /// The whole reply as one part, whether it ends well or in an error.
    pub async fn into_part(mut self) -> Part {
        let mut whole = self.part().await;
        while whole.end.is_none() {
            whole.append(self.part().await);
        }
        whole
    }

    /// The whole reply's data, or its error.
    pub async fn whole(self) -> Result<(BytesMut, Summary), Error> {
        let whole = self.into_part().await;
        whole.end.transpose().map(|_| (whole.data, whole.summary))
    }

    /// From now on, dropping the reply discards the rest of it, and does not abandon the request.
    pub fn may_be_dropped(&mut self) {
        self.if_dropped = Interest::Optional;
    }

    /// Undoes `may_be_dropped`.
    pub fn cancel_if_dropped(&mut self) {
        self.if_dropped = Interest::Abandoned;
    }

    /// Like `may_be_dropped`, and also lets the request be cancelled if its connection is wanted back.
    pub(super) fn make_optional(&mut self) {
        self.may_be_dropped();
        self.with_key(|queue, key| queue.make_optional(key));
    }

    /// Arranges for `on_end` to be called as soon as the request is over. Call this before the first part is taken.
    pub fn on_end(&self, on_end: OnEnd) {
        self.with_key(|queue, key| queue.on_end(key, on_end));
    }

    /// For a `COPY IN`: ready when it can take more data.
    pub fn poll_copy_ready(&self, cx: &Context<'_>) -> Poll<()> {
        self.with_key(|queue, key| queue.poll_copy_ready(key, cx)).unwrap_or(Poll::Ready(()))
    }

    pub fn copy_data(&self, data: &[u8]) {
        self.with_key(|queue, key| queue.copy_data(key, data));
    }

    pub fn end_copy(&self, keeps_rows: bool) {
        self.with_key(|queue, key| queue.end_copy(key, keeps_rows));
    }

    fn with_key<T>(&self, change: impl FnOnce(&mut super::Queue, ReplyKey) -> T) -> Option<T> {
        self.key.map(|key| self.wire.update(|queue| change(queue, key)))
    }
}

impl Drop for Reply {
    fn drop(&mut self) {
        self.with_key(|queue, key| queue.leave(key, self.if_dropped));
    }
}
