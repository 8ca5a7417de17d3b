//! Locks, spawning and deadlines, and ways to wait that a future which is not being polled cannot block.
//!
//! The pool takes its locks from here, so that loom can stand in for them.

mod shared_work;
mod then;
mod wait_queue;

use std::future::Future;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Either, select};
use tokio::time::Instant;
use tracing::Instrument;

pub(crate) use wait_queue::{Mode, Place, WaitQueue};
// It has no poisoning, so guards can still clean up while a panic unwinds.
#[cfg(not(all(test, scopepool_loom)))]
pub(crate) use parking_lot::Mutex;
pub(crate) use shared_work::SharedWork;
pub(crate) use then::then;

use crate::{Error, ErrorKind};

/// Loom's mutex, with the interface of parking_lot's.
#[cfg(all(test, scopepool_loom))]
#[derive(Default)]
pub(crate) struct Mutex<T>(loom::sync::Mutex<T>);

#[cfg(all(test, scopepool_loom))]
impl<T> Mutex<T> {
    pub fn new(value: T) -> Self {
        Self(loom::sync::Mutex::new(value))
    }

    pub fn lock(&self) -> loom::sync::MutexGuard<'_, T> {
        self.0.lock().unwrap()
    }
}

/// Runs `task` in the background. If there is no runtime, the task is dropped, and its guards clean up.
pub(crate) fn spawn(task: impl Future<Output = ()> + Send + 'static) {
    #[cfg(all(test, scopepool_loom))]
    model_thread(move || loom::future::block_on(task));
    #[cfg(not(all(test, scopepool_loom)))]
    if let Ok(runtime) = tokio::runtime::Handle::try_current() {
        runtime.spawn(task);
    }
}

/// A thread of loom's, with room for unoptimised futures.
#[cfg(all(test, scopepool_loom))]
pub(crate) fn model_thread(work: impl FnOnce() + Send + 'static) -> loom::thread::JoinHandle<()> {
    loom::thread::Builder::new().stack_size(1 << 16).spawn(work).expect("loom has a thread to spare")
}

/// The line of the application that has made a call.
pub(crate) type CallSite = &'static std::panic::Location<'static>;

/// Identifies a task, or the future of a `block_on` by its thread.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum Task {
    Spawned(tokio::task::Id),
    BlockedOn(std::thread::ThreadId),
}

impl Task {
    #[inline]
    pub fn current() -> Self {
        tokio::task::try_id().map_or_else(|| Self::BlockedOn(std::thread::current().id()), Self::Spawned)
    }
}

/// The moment `limit` from now; none if there is no limit or it lies beyond the clock's range.
pub(crate) fn deadline(limit: Option<Duration>) -> Option<Instant> {
    limit.and_then(|limit| Instant::now().checked_add(limit))
}

// These wrappers are combinators, because an `async fn` would have room for two copies of the future.

/// The output of `future`, or `None` once `deadline` has passed.
pub(crate) fn until<F: Future>(
    deadline: Option<Instant>,
    future: F,
) -> impl Future<Output = Option<F::Output>> {
    match deadline.filter(|_| !cfg!(all(test, scopepool_loom))) {
        Some(deadline) => Either::Left(tokio::time::timeout_at(deadline, future).map(Result::ok)),
        None => Either::Right(future.map(Some)),
    }
}

/// The output of `future`, or `None` after `limit`.
pub(crate) fn within<F: Future>(limit: Duration, future: F) -> impl Future<Output = Option<F::Output>> {
    until(deadline(Some(limit)), future)
}

/// The output of `future`, or `None` if `stop` finishes first.
pub(crate) async fn unless<F: Future>(stop: impl Future, future: F) -> Option<F::Output> {
    match select(pin!(stop), pin!(future)).await {
        Either::Left(_) => None,
        Either::Right((output, _)) => Some(output),
    }
}

/// Runs a manager's or a hook's code with a timeout, and turns a panic into an error.
pub(crate) fn guarded<T>(
    what: &'static str,
    limit: Duration,
    work: impl Future<Output = Result<T, Error>>,
) -> impl Future<Output = Result<T, Error>> {
    within(limit, AssertUnwindSafe(work).catch_unwind()).map(move |ending| match ending {
        Some(Ok(result)) => result,
        Some(Err(_)) => Err(Error::plain(ErrorKind::Other, format!("{what} panicked"))),
        None => Err(Error::plain(ErrorKind::Timeout, format!("{what} did not finish within {limit:?}"))),
    })
}

/// Calls a manager's synchronous method; `None` if it panicked.
pub(crate) fn shielded<T>(call: impl FnOnce() -> T) -> Option<T> {
    catch_unwind(AssertUnwindSafe(call)).ok()
}

/// A number from the operating system, for ids that no other process may share.
pub(crate) fn random() -> u64 {
    getrandom::u64().expect("the operating system has a source of random numbers")
}

/// The pause after the `failures`-th failure in a row: doubling from `first` up to `most`, with jitter.
pub(crate) fn backoff(first: Duration, most: Duration, failures: u32) -> Duration {
    let ceiling = first.saturating_mul(1 << failures.saturating_sub(1).min(20)).min(most);
    ceiling.mul_f64(0.5 + fastrand::f64() / 2.0)
}

/// Runs `work` so that it continues even if its caller is not being polled: unless it finishes at once, it moves to a
/// task of its own. `None` if it panicked there, or the runtime is shutting down.
pub(crate) async fn unattended<T: Send + 'static>(
    work: impl Future<Output = T> + Send + 'static,
) -> Option<T> {
    let mut work = Box::pin(work);
    if let Some(output) = work.as_mut().now_or_never() {
        return Some(output);
    }
    let (sender, output) = tokio::sync::oneshot::channel();
    spawn(work.map(|output| drop(sender.send(output))).in_current_span());
    output.await.ok()
}

/// Work that runs in its caller's task, and moves to a task of its own if it is dropped unfinished.
pub(crate) struct RunToEnd<T: Send + 'static>(Option<BoxFuture<'static, T>>);

impl<T: Send + 'static> RunToEnd<T> {
    pub fn new(work: impl Future<Output = T> + Send + 'static) -> Self {
        Self(Some(Box::pin(work)))
    }
}

impl<T: Send + 'static> Future for RunToEnd<T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<T> {
        // The work is taken out while it is polled, so that it is not resumed after a panic.
        let mut work = self.0.take().expect("polled after completion");
        let poll = work.as_mut().poll(cx);
        if poll.is_pending() {
            self.0 = Some(work);
        }
        poll
    }
}

impl<T: Send + 'static> Drop for RunToEnd<T> {
    fn drop(&mut self) {
        if let Some(work) = self.0.take() {
            spawn(work.map(drop));
        }
    }
}
