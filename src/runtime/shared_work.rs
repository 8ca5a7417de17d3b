//! Work that several futures need done once, and that makes progress whichever of them is polled.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;

use futures_util::future::BoxFuture;

use super::Mutex;
use super::wait_queue::{Mode, WaitQueue};

/// The futures take turns in order of arrival. The work in progress is kept here and not in the future that started it,
/// so that the next future can continue it if that one is not being polled.
pub(crate) struct SharedWork<T> {
    wait_queue: Arc<WaitQueue>,
    /// The work in progress, with the address of the [`Worker`] that polled it last.
    work: Mutex<Option<(usize, BoxFuture<'static, T>)>>,
}

/// Cancels the work when the future that is driving it is dropped.
struct Worker<'a, T>(&'a SharedWork<T>);

impl<T> Worker<'_, T> {
    fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }
}

impl<T> Drop for Worker<'_, T> {
    fn drop(&mut self) {
        let _dropped_outside_the_lock = self.0.work.lock().take_if(|(last, _)| *last == self.address());
    }
}

impl<T> Default for SharedWork<T> {
    fn default() -> Self {
        Self { wait_queue: Arc::default(), work: Mutex::default() }
    }
}

impl<T> SharedWork<T> {
    /// Waits for its turn, and returns what `done` finds, or else the output of the work in progress. If there is no
    /// such work, `start` creates it. `done` is called at every poll, and a value from it cancels the work.
    pub async fn run(
        &self,
        mut done: impl FnMut() -> Option<T>,
        start: impl Fn() -> BoxFuture<'static, T>,
    ) -> T {
        let mut place = self.wait_queue.join(Mode::Exclusive);
        // This is declared after the place and so dropped before it, which cancels the work before the next waiter is
        // woken.
        let worker = Worker(self);
        let turn = poll_fn(|cx| {
            let begun = self.work.lock().take();
            if let Some(output) = done() {
                return Poll::Ready(output);
            }
            let mut work = begun.map_or_else(&start, |(_, work)| work);
            let poll = work.as_mut().poll(cx);
            if poll.is_pending() {
                *self.work.lock() = Some((worker.address(), work));
            }
            poll
        });
        place.hold(None, turn).await.expect("it waits without a limit")
    }

    /// Whether any future is waiting for it.
    pub fn is_wanted(&self) -> bool {
        !self.wait_queue.is_empty()
    }

    /// Wakes the waiters, so that they check `done` again.
    pub fn look_again(&self) {
        self.wait_queue.wake_all();
    }
}
