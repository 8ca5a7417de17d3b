//! The sending side of a piece of work's replies, and the limits on how long that work blocks others.

use std::fmt;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::select;
use tokio::sync::Notify;
use tokio::time::sleep;

use super::limits::Limits;
use super::replies::{Channel, closed};
use crate::Error;
use crate::rules::streams::{buffer_is_full, may_read_ahead};
use crate::runtime::unless;

/// How long a woken caller has to take a lent value, if other work is waiting too.
const OFFERED_FOR: Duration = Duration::from_millis(20);

/// The work that waits for the same connection.
pub(super) trait WaitingWork: Send + Sync {
    fn limits(&self) -> Limits;
    fn changed(&self) -> &Notify;
    fn is_empty(&self) -> bool;
    /// Fails all the waiting work without running it.
    fn refuse(&self, refusal: &Error);
}

/// How work on an [`Exclusive`](super::Exclusive) reaches its caller before it ends.
pub struct Outlet<T> {
    channel: Arc<Channel<T>>,
    behind: Arc<dyn WaitingWork>,
}

impl<T> Outlet<T> {
    pub(super) fn new(channel: Arc<Channel<T>>, behind: Arc<dyn WaitingWork>) -> Self {
        Self { channel, behind }
    }

    /// Sends one item of a stream, which takes about `bytes` of memory, and waits while the reader is behind. If other
    /// work is waiting, it buffers instead, up to [`Limits::stream_buffer`].
    pub async fn send(&self, item: T, bytes: usize) {
        self.channel.push(item, bytes.saturating_add(size_of::<T>()));
        loop {
            let (read, arrived) = (self.channel.read().notified(), self.behind.changed().notified());
            let (unread, limit) = (self.channel.unread(), self.behind.limits().stream_buffer);
            let is_in_the_way = !self.behind.is_empty();
            if may_read_ahead(unread, limit, is_in_the_way || self.channel.is_awaited()) {
                return;
            }
            if is_in_the_way {
                self.behind.refuse(&buffer_is_full(limit));
            }
            select(pin!(read), pin!(arrived)).await;
        }
    }

    /// Sends a value through which the caller has the connection to itself, and waits for `returned`.
    /// Other work waits for [`Limits::lend_timeout`].
    ///
    /// If others are waiting and the caller is not being polled, the value is dropped. The caller then
    /// sees only the work's result, and can ask again.
    pub async fn lend(&self, value: T, returned: impl Future) {
        let limit = self.behind.limits().lend_timeout;
        self.channel.lend(value);
        let make_way = async {
            loop {
                let arrived = self.behind.changed().notified();
                if self.behind.is_empty() {
                    arrived.await;
                    continue;
                }
                sleep(OFFERED_FOR).await;
                self.channel.take_back();
                sleep(limit).await;
                self.behind.refuse(&Error::misuse(format!(
                    "this context's connection stayed lent out for lend_timeout ({limit:?}), so this was not \
                     sent; drop the acquired connection, or end the library's own transaction, first"
                )));
            }
        };
        unless(returned, make_way).await;
    }

    /// Whether the caller has dropped the replies.
    pub fn is_closed(&self) -> bool {
        !self.channel.has_reader()
    }

    /// Waits until the caller has dropped the replies.
    pub async fn closed(&self) {
        loop {
            let read = self.channel.read().notified();
            if self.is_closed() {
                return;
            }
            read.await;
        }
    }

    /// Whether the caller has taken any reply.
    pub fn was_read(&self) -> bool {
        self.channel.was_read()
    }

    pub(super) fn finish(self, result: Result<T, Error>) {
        self.channel.end(|| result);
    }
}

impl<T> Drop for Outlet<T> {
    fn drop(&mut self) {
        self.channel.end(|| Err(closed()));
    }
}

impl<T> fmt::Debug for Outlet<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Outlet").finish_non_exhaustive()
    }
}
