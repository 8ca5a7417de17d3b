//! The one layer that knows the protocol: its framing, and the order of requests and replies.
//!
//! Once a [`Wire`] has accepted a request, the connection's own task sends it and stores its reply, whether or not
//! anybody is polling for that. So no caller can block another.
//!
//! | file | its job |
//! |---|---|
//! | `message`, `request`, `reset` | Framing, and encoding what is asked. |
//! | `queue`, `slot`, `inbox`, `transaction`, `write` | The order of requests and what their replies said. No I/O. |
//! | `reply` | A caller's side of one request. |
//! | `socket` | The task that moves the bytes. |
//! | `offline`, `decode`, `columns`, `rows`, `fit`, `bridge` | The driver, which makes rows and errors of the bytes, and is lent out. |

mod bridge;
mod columns;
pub(crate) mod decode;
mod fit;
#[cfg(fuzzing)]
#[path = "../../../fuzz/wire.rs"]
pub(super) mod fuzzing;
mod inbox;
mod message;
mod offline;
mod queue;
mod reply;
mod reported;
mod request;
mod reset;
mod rows;
mod slot;
mod socket;
mod transaction;
mod write;

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::task::Poll;

use futures_util::task::AtomicWaker;
use tokio::time::Instant;

pub(crate) use bridge::{Bridge, Naming};
pub(crate) use columns::Columns;
pub(crate) use inbox::{Part, Summary};
pub(crate) use queue::{Queue, ToStop};
pub(crate) use reply::Reply;
pub(crate) use request::{Keep, Origin, Params, Request, StatementSource, check_parameter_count};
pub(crate) use reset::{Reset, Step};
pub(crate) use rows::Rows;
pub(crate) use socket::{Io, Peer, Socket};
pub(crate) use transaction::TransactionStatus;
pub(crate) use write::Write;

use queue::{FollowUp, Written};

use crate::Error;
use crate::handle::Watch;
use crate::rules::codes::Staleness;
use crate::runtime::Mutex;

/// A connection's queue, shared by its callers and its task.
pub(crate) struct Wire {
    queue: Mutex<Queue>,
    /// Wakes the task.
    waker: AtomicWaker,
    /// Set by a request that others may soon follow, until the task next looks at the queue.
    expects_more: AtomicBool,
    /// A copy of [`Queue::reported`], which every statement reads.
    reported: AtomicU64,
}

/// Holds back a connection's requests while a cancel request is on its way.
pub(crate) struct Cancelling<'a>(&'a Wire);

impl Drop for Cancelling<'_> {
    fn drop(&mut self) {
        self.0.update(Queue::cancel_landed);
    }
}

impl Wire {
    /// Changes the queue under the lock, and then runs the follow-up work with the lock released.
    pub fn update<T>(&self, change: impl FnOnce(&mut Queue) -> T) -> T {
        let mut queue = self.queue.lock();
        let output = change(&mut queue);
        if queue.has_follow_up() {
            let follow_up = queue.take_follow_up();
            drop(queue);
            self.perform(follow_up);
        }
        output
    }

    fn perform(&self, follow_up: FollowUp) {
        if !follow_up.written.is_empty() {
            self.report_writes(follow_up.written);
        }
        if !follow_up.ended.is_empty() {
            follow_up.ended.into_iter().for_each(|(on_end, result)| on_end(result));
        }
        follow_up.wakers.into_iter().for_each(std::task::Waker::wake);
        if follow_up.expects_more {
            self.expects_more.store(true, Relaxed);
        }
        if follow_up.wakes_task {
            self.waker.wake();
        }
    }

    fn report_writes(&self, mut written: Written) {
        for (mut watch, result) in written.drain(..) {
            match result {
                Ok(rows) => watch.succeed(rows),
                Err(error) => _ = watch.fail(error),
            }
        }
        self.queue.lock().reuse(written);
    }

    /// Queues a request behind all that have been accepted so far.
    pub fn submit(self: &Arc<Self>, request: Request) -> Result<Reply, Error> {
        Ok(Reply::new(self.clone(), Some(self.update(|queue| queue.submit(request))?)))
    }

    /// Queues a write. Its reply is empty and ready at once, unless the caller must wait after all. `watch` is called
    /// only if the caller need not wait.
    pub fn write(
        self: &Arc<Self>,
        request: Request,
        write: Write,
        watch: impl FnOnce() -> Option<Watch<'static>>,
    ) -> Result<Reply, Error> {
        Ok(Reply::new(self.clone(), self.update(|queue| queue.write(request, write, watch))?))
    }

    /// Marks for cancelling the queued writes whose deadline, or `limit`, is no later than `now`.
    pub fn time_out_writes(&self, now: Instant, limit: Option<Instant>) {
        self.update(|queue| queue.time_out_writes(now, limit));
    }

    /// Returns what the failures of queued writes have shown about the statement cache, since the last call.
    pub fn take_staleness(&self) -> Option<Staleness> {
        self.queue.lock().take_staleness()
    }

    /// Whether the server has refused a lent client's write as read-only, since the last call.
    pub fn take_lent_refusal(&self) -> bool {
        std::mem::take(&mut self.queue.lock().lent_write_was_refused)
    }

    /// Drops the unawaited work in the savepoint that request `number` opens, before that savepoint is rolled back.
    pub fn discard_after(&self, number: u64) {
        self.update(|queue| queue.discard_after(number));
    }

    /// Queues a request that goes out in front of the next one, and returns its number.
    pub fn defer(&self, request: Request) -> u64 {
        self.queue.lock().defer(request)
    }

    /// Withdraws a deferred request, and those deferred after it. Returns false if it has already been sent.
    pub fn retract(&self, number: u64) -> bool {
        self.update(|queue| queue.retract(number))
    }

    /// The first column of every row of a simple query.
    pub async fn query_values(self: &Arc<Self>, sql: &str) -> Result<Vec<String>, Error> {
        let (data, _) = self.submit(Request::query(sql)?.keep(Keep::All))?.whole().await?;
        decode::first_values(&data)
    }

    pub fn inspect<T>(&self, look: impl FnOnce(&Queue) -> T) -> T {
        look(&self.queue.lock())
    }

    /// Waits until `look` returns a value. It is called again whenever a batch ends or the connection closes.
    pub async fn when<T>(&self, look: impl Fn(&Queue) -> Option<T>) -> T {
        poll_fn(|cx| {
            let mut queue = self.queue.lock();
            look(&queue).map(Poll::Ready).unwrap_or_else(|| {
                queue.watch(cx);
                Poll::Pending
            })
        })
        .await
    }

    /// A digest of the settings that affect parsing, as far as the server reports them.
    pub fn reported(&self) -> u64 {
        self.reported.load(Relaxed)
    }

    pub fn status(&self) -> TransactionStatus {
        self.inspect(|queue| queue.transaction().status())
    }

    /// Why the connection is closed, if it is.
    pub fn fault(&self) -> Option<Error> {
        self.inspect(Queue::fault)
    }

    pub async fn closed(&self) -> Error {
        self.when(Queue::fault).await
    }

    /// Ends the pool's management of the transaction, and drops its unsent requests.
    pub fn leave_transaction(&self) {
        self.update(Queue::leave_transaction);
    }

    /// Ends the transaction of a closed connection, and says whether it is closed.
    pub fn forget_if_closed(&self) -> bool {
        self.update(Queue::forget_if_closed)
    }

    /// Starts or stops recording the application's statements, and returns those recorded so far.
    pub fn swap_transcript(&self, keeps: bool) -> Vec<Request> {
        self.update(|queue| queue.swap_transcript(keeps))
    }

    /// Stops the work that nobody waits for, unless that could hit a statement that somebody does.
    pub async fn stop_unwanted(&self, which: ToStop) {
        self.update(|queue| queue.stop_optional(which));
        self.when(|queue| (!queue.should_cancel()).then_some(())).await;
    }

    /// Announces a cancel request, unless `still` says that it is no longer wanted. The cancelled statement fails with
    /// `because` in its message.
    pub fn cancelling(
        &self,
        because: Option<&'static str>,
        still: impl FnOnce(&Queue) -> bool,
    ) -> Option<Cancelling<'_>> {
        self.update(|queue| still(queue).then(|| queue.cancel_sent(because))).map(|()| Cancelling(self))
    }

    /// Tells the task to cancel what is running, send Terminate and close the socket.
    pub fn start_closing(&self, reason: Error) {
        self.update(|queue| queue.start_closing(reason));
    }

    /// Tells the task to drop the socket at once. Every request fails with `reason`.
    pub fn sever(&self, reason: Error) {
        self.update(|queue| queue.close(reason, true));
    }
}
