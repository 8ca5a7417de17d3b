//! The task that moves a connection's bytes between its queue and its socket.

use std::future::{Future, poll_fn};
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use futures_util::future::BoxFuture;
use futures_util::task::AtomicWaker;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::{Sleep, sleep};
use tokio_postgres::AsyncMessage;

use super::message::{Message, TERMINATE};
use super::{Queue, Wire, decode};
use crate::rules::cancel::Schedule;
use crate::runtime::{Mutex, within};
use crate::{Error, ErrorKind};

const CANCELS: Schedule = Schedule {
    grace: Duration::from_millis(10),
    interval: Duration::from_millis(100),
    timeout: CANCEL_TIMEOUT,
    timeout_with_rows: CANCEL_TIMEOUT,
};
/// If cancelling has not stopped the work after this long, the connection is taken for dead.
const CANCEL_TIMEOUT: Duration = Duration::from_secs(2);
/// How long the Terminate message may take to go out.
const TERMINATE_TIMEOUT: Duration = Duration::from_millis(100);
/// The buffer space for a normal read, and for a read after one that has filled the buffer.
const READ_SIZE: usize = 16 * 1024;
const LONG_READ_SIZE: usize = 64 * 1024;
/// The capacity past which an empty buffer is freed.
const LARGE_BUFFER: usize = 1 << 20;

pub(crate) trait Io: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

/// What the task needs besides its socket.
pub(crate) trait Peer: Send + Sync + 'static {
    /// Sends a cancel request, and returns once it can no longer hit a later statement.
    fn cancel(&self, key: &[u8]) -> impl Future<Output = Result<(), Error>> + Send;

    /// Takes a notice or a notification. The connection waits for this.
    fn on_message(&self, async_message: AsyncMessage) -> impl Future<Output = ()> + Send;
}

pub(crate) struct Socket {
    stream: Box<dyn Io>,
    wire: Arc<Wire>,
    read: BytesMut,
    to_write: BytesMut,
    may_read: bool,
    is_flushed: bool,
    has_yielded: bool,
    /// The task of cancelling abandoned work, while there is any.
    stopping: Option<BoxFuture<'static, ()>>,
    /// Runs while the server is working on a reset that no caller waits for.
    reset_timer: Option<Pin<Box<Sleep>>>,
}

/// What interrupts the moving of bytes.
enum Event {
    AsyncMessages(Vec<Bytes>),
    /// Nothing is left to wait for, and the connection is to be closed for this reason.
    Spent(Error),
    Closed,
}

impl Socket {
    /// Takes over an authenticated stream. `greeting` is all that has been read from it.
    pub fn new(stream: Box<dyn Io>, mut greeting: BytesMut, stream_buffer: usize) -> (Arc<Wire>, Self) {
        let mut queue = Queue::new(stream_buffer);
        queue.expect_greeting();
        queue.receive(&mut greeting);
        let reported = queue.reported().into();
        let wire = Arc::new(Wire {
            queue: Mutex::new(queue),
            waker: AtomicWaker::new(),
            expects_more: false.into(),
            reported,
        });
        let (read, to_write) = (greeting, BytesMut::new());
        (
            wire.clone(),
            Self {
                stream,
                wire,
                read,
                to_write,
                may_read: true,
                is_flushed: true,
                has_yielded: false,
                stopping: None,
                reset_timer: None,
            },
        )
    }

    /// Runs until the connection is over.
    pub async fn run(mut self, peer: Arc<impl Peer>) {
        loop {
            match poll_fn(|cx| self.poll(cx, &peer)).await {
                Ok(Event::AsyncMessages(async_messages)) => {
                    for async_message in async_messages {
                        match decode::async_message(&async_message) {
                            Ok(async_message) => peer.on_message(async_message).await,
                            Err(error) => self.wire.sever(error),
                        }
                    }
                }
                Ok(Event::Spent(reason)) => {
                    self.wire.sever(reason);
                    let goodbye = async {
                        self.stream.write_all(TERMINATE).await?;
                        self.stream.shutdown().await
                    };
                    return drop(within(TERMINATE_TIMEOUT, goodbye).await);
                }
                Ok(Event::Closed) => {
                    if let Some(error) = self.wire.update(Queue::take_reset_failure) {
                        tracing::warn!(error = %error.redacted(), "destroying a connection");
                    }
                    return;
                }
                Err(error) => {
                    let reason =
                        Error::other(error).causing(ErrorKind::ConnectionLost, "the connection was lost");
                    return self.wire.update(|queue| queue.close(reason, false));
                }
            }
        }
    }

    fn poll(&mut self, cx: &mut Context<'_>, peer: &Arc<impl Peer>) -> Poll<io::Result<Event>> {
        // On a connection that has several callers, the task yields once before it writes, so that the requests of other
        // ready tasks join the same write. That is worth a sixth of pipelined reads. A lone request does not wait, as a
        // yield also wakes an idle worker thread, which would add a quarter to the client's time for it.
        self.has_yielded = self.wire.expects_more.swap(false, Relaxed) && !self.has_yielded;
        if self.has_yielded {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        self.wire.waker.register(cx.waker());
        let mut has_more_to_do = true;
        loop {
            let has_read = self.may_read && self.poll_read(cx)?.is_ready();
            if !has_read && !has_more_to_do {
                return Poll::Pending;
            }
            if let Some(stopping) = &mut self.stopping
                && stopping.as_mut().poll(cx).is_ready()
            {
                self.stopping = None;
            }
            let (has_more_to_write, should_cancel, event) = self.wire.update(|queue| {
                queue.receive(&mut self.read);
                self.wire.reported.store(queue.reported(), Relaxed);
                let has_more_to_write = queue.dispatch(&mut self.to_write);
                time_reset(&mut self.reset_timer, queue, cx);
                self.may_read = queue.may_read();
                (has_more_to_write, queue.should_cancel(), Event::of(queue))
            });
            if let Some(event) = event {
                return Poll::Ready(Ok(event));
            }
            has_more_to_do = self.poll_write(cx)?.is_ready() && has_more_to_write;
            if should_cancel && self.stopping.is_none() {
                self.stopping = Some(Box::pin(stop_abandoned(self.wire.clone(), peer.clone())));
                has_more_to_do = true;
            }
        }
    }

    fn poll_read(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        give_back_if_large(&mut self.read);
        let (room, missing) = (self.read.capacity() - self.read.len(), Message::missing(&self.read));
        if room < missing.clamp(READ_SIZE / 2, LARGE_BUFFER) {
            let usual = if room == 0 { LONG_READ_SIZE } else { READ_SIZE };
            // The reservation is capped, as a corrupt length could ask for a gigabyte.
            self.read.reserve(usual + missing.min(LARGE_BUFFER));
        }
        Poll::Ready(match ready!(pin!(self.stream.read_buf(&mut self.read)).poll(cx))? {
            0 => Err(io::Error::new(io::ErrorKind::UnexpectedEof, "connection closed")),
            _ => Ok(()),
        })
    }

    fn poll_write(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.to_write.is_empty() {
            match ready!(Pin::new(&mut self.stream).poll_write(cx, &self.to_write))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => self.to_write.advance(written),
            }
            give_back_if_large(&mut self.to_write);
            self.is_flushed = false;
        }
        if !self.is_flushed {
            ready!(Pin::new(&mut self.stream).poll_flush(cx))?;
            self.is_flushed = true;
        }
        Poll::Ready(Ok(()))
    }
}

/// Closes the connection if a reset takes too long. Otherwise an unresponsive connection would block each later
/// borrower in turn.
fn time_reset(timer: &mut Option<Pin<Box<Sleep>>>, queue: &mut Queue, cx: &mut Context<'_>) {
    let Some(limit) = queue.running_reset_limit() else { return *timer = None };
    if timer.get_or_insert_with(|| Box::pin(sleep(limit))).as_mut().poll(cx).is_ready() {
        queue.reset_has_failed(&Error::other(format!("no reply within {limit:?} (cleanup_timeout)")));
    }
}

/// Frees an oversized buffer, so that one huge message does not cost its memory for the rest of the connection's life.
fn give_back_if_large(buffer: &mut BytesMut) {
    if buffer.is_empty() && buffer.try_reclaim(LARGE_BUFFER) {
        *buffer = BytesMut::new();
    }
}

impl Event {
    fn of(queue: &mut Queue) -> Option<Self> {
        let async_messages = queue.take_async_messages();
        if !async_messages.is_empty() {
            Some(Self::AsyncMessages(async_messages))
        } else if queue.closure().is_some() {
            Some(Self::Closed)
        } else {
            queue.spent().map(Self::Spent)
        }
    }
}

/// However the task ends, its runtime's shutdown included, no request is left waiting.
impl Drop for Socket {
    fn drop(&mut self) {
        self.wire.sever(Error::plain(ErrorKind::ConnectionLost, "the connection is closed"));
    }
}

/// Sends cancels until the abandoned requests have ended, and closes the connection if they do not.
///
/// The task that sends requests also polls this, so nothing is sent between a failed cancel and the close.
async fn stop_abandoned(wire: Arc<Wire>, peer: Arc<impl Peer>) {
    let key = wire.inspect(|queue| queue.cancel_key().to_vec());
    let stopped = pin!(wire.when(|queue| (!queue.should_cancel()).then_some(())));
    let silence = || Error::other(format!("no answer within {CANCEL_TIMEOUT:?}"));
    let cancel = || async {
        let Some(_held_back) = wire.cancelling(None, Queue::should_cancel) else { return Ok(()) };
        within(CANCEL_TIMEOUT, peer.cancel(&key)).await.ok_or_else(silence)?
    };
    let result = CANCELS.cancel_until_done(stopped, cancel).await;
    if let Err(error) = result.and_then(|stopped| stopped.ok_or_else(silence)) {
        wire.sever(error.causing(ErrorKind::ConnectionLost, "an abandoned statement could not be stopped"));
    }
}
