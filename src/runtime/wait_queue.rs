//! A first-come, first-served lock that a future which is not being polled cannot block.
//!
//! A future can be alive while nobody polls it: it sits in a `select!` while another arm runs, or in a
//! `buffer_unordered` while the loop's body runs. An ordinary fair lock hands itself to such a future, and everybody
//! behind it waits for ever.
//!
//! Here a waiter *calls* the place that blocks it, by waking that place's future. A future that is still being driven
//! is then polled, which answers the call. One that has not answered at the waiter's next two checks is skipped, and
//! goes to the back when it is next polled. Each check is in a poll of its own, and `join!` or `FuturesUnordered` polls
//! all that were woken in between. So among futures that are driven together, the order of arrival always holds.

use std::collections::VecDeque;
use std::future::{Future, poll_fn};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use tokio::time::{Instant, Sleep, sleep};

use super::{Mutex, deadline};

/// The time between a call and the first check, and between the two checks.
const GRACE: Duration = Duration::from_millis(1);
/// The pause between two calls doubles up to this.
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum Mode {
    /// Its turn comes when no exclusive place is ahead of it.
    Shared,
    /// Its turn comes when nobody is ahead of it.
    Exclusive,
}

#[derive(Default)]
pub(crate) struct WaitQueue(Mutex<Entries>);

#[derive(Default)]
struct Entries {
    /// In order of arrival, which is the order of their numbers.
    all: VecDeque<Entry>,
    /// The numbers of the exclusive places.
    exclusive: VecDeque<u64>,
    next: u64,
}

struct Entry {
    number: u64,
    /// Set while the place's future is suspended in [`Place::hold`]. Only then can it be skipped.
    waker: Option<Waker>,
    polls: u64,
}

impl Entries {
    fn index_of(&self, number: u64) -> Option<usize> {
        self.all.binary_search_by_key(&number, |entry| entry.number).ok()
    }

    fn push(&mut self, mode: Mode) -> u64 {
        let number = self.next;
        self.next += 1;
        self.all.push_back(Entry { number, waker: None, polls: 0 });
        self.exclusive.extend((mode == Mode::Exclusive).then_some(number));
        number
    }

    /// The first place that keeps place `number` from its turn.
    fn in_the_way(&self, number: u64, mode: Mode) -> Option<u64> {
        let first = match mode {
            Mode::Shared => self.exclusive.front().copied(),
            Mode::Exclusive => self.all.front().map(|entry| entry.number),
        };
        first.filter(|first| *first < number)
    }

    /// Removes a place, and returns the wakers of those whose turn has now come.
    fn remove(&mut self, number: u64) -> Vec<Waker> {
        let Some(index) = self.index_of(number) else { return Vec::new() };
        self.all.remove(index);
        let rank = self.exclusive.binary_search(&number).ok();
        rank.and_then(|rank| self.exclusive.remove(rank));
        let barrier = self.exclusive.front().copied().unwrap_or(u64::MAX);
        match self.all.front() {
            Some(front) if front.number == barrier && index == 0 => front.waker.iter().cloned().collect(),
            Some(_) if rank == Some(0) => (self.all.range(index..))
                .take_while(|entry| entry.number < barrier)
                .filter_map(|entry| entry.waker.clone())
                .collect(),
            _ => Vec::new(),
        }
    }
}

impl WaitQueue {
    /// Takes the last place. Follow it with [`Place::hold`], with no await between.
    pub fn join(self: &Arc<Self>, mode: Mode) -> Place {
        let mut entries = self.0.lock();
        let number = entries.push(mode);
        Place { wait_queue: self.clone(), number, mode, has_turn: entries.in_the_way(number, mode).is_none() }
    }

    /// Whether no [`Place`] refers to the queue. Unlike `is_empty` it takes no lock, and counts a place that was
    /// skipped.
    #[cfg(feature = "postgres")]
    pub fn is_unused(self: &Arc<Self>) -> bool {
        Arc::strong_count(self) == 1
    }

    pub fn is_empty(&self) -> bool {
        self.0.lock().all.is_empty()
    }

    /// Wakes every suspended future, so that each sees a change that concerns its work.
    pub fn wake_all(&self) {
        let wakers: Vec<_> = self.0.lock().all.iter().filter_map(|entry| entry.waker.clone()).collect();
        wakers.into_iter().for_each(Waker::wake);
    }
}

/// A place in a [`WaitQueue`]. Dropping it leaves the queue.
pub(crate) struct Place {
    wait_queue: Arc<WaitQueue>,
    number: u64,
    mode: Mode,
    /// It is known to have its turn and not to be suspended, so nobody can take that away.
    has_turn: bool,
}

/// One wait for a turn.
struct Wait {
    timer: Pin<Box<Sleep>>,
    pause: Duration,
    /// The place that was called, and how often it had been polled by then.
    called: Option<(u64, u64)>,
    /// Whether the place that was called has already failed to answer once.
    is_last_look: bool,
    end: Option<Instant>,
}

impl Place {
    /// Whether it need not wait.
    pub fn has_turn(&self) -> bool {
        self.has_turn
    }

    /// Runs `work`, polling it only while this place has its turn. The turn is kept afterwards.
    ///
    /// `None` if one wait for the turn took longer than `timeout`.
    pub async fn hold<F: Future>(&mut self, timeout: Option<Duration>, work: F) -> Option<F::Output> {
        let (mut work, mut wait) = (pin!(work), None);
        poll_fn(|cx| {
            if !std::task::ready!(self.poll_turn(cx, timeout, &mut wait)) {
                return Poll::Ready(None);
            }
            let poll = work.as_mut().poll(cx);
            if poll.is_pending() {
                self.suspend(cx);
            }
            poll.map(Some)
        })
        .await
    }

    fn suspend(&mut self, cx: &Context<'_>) {
        let mut entries = self.wait_queue.0.lock();
        let index = entries.index_of(self.number).expect("a place that has its turn is in the line");
        (entries.all[index].waker, self.has_turn) = (Some(cx.waker().clone()), false);
    }

    /// Answers any call. Returns how many places are ahead, unless it is this one's turn.
    fn report(&mut self, cx: &Context<'_>) -> Option<usize> {
        let mut entries = self.wait_queue.0.lock();
        let index = entries.index_of(self.number).unwrap_or_else(|| {
            self.number = entries.push(self.mode);
            entries.all.len() - 1
        });
        self.has_turn = entries.in_the_way(self.number, self.mode).is_none();
        entries.all[index].polls += 1;
        entries.all[index].waker = (!self.has_turn).then(|| cx.waker().clone());
        (!self.has_turn).then_some(index)
    }

    /// Polls for the turn. It is ready with false once `timeout` has run out.
    fn poll_turn(
        &mut self,
        cx: &mut Context<'_>,
        timeout: Option<Duration>,
        wait: &mut Option<Wait>,
    ) -> Poll<bool> {
        if !self.has_turn
            && let Some(ahead) = self.report(cx)
        {
            let wait = wait.get_or_insert_with(|| {
                // Waiters far back call less often, so that a long queue does not spend its time on calls.
                let pause = GRACE * ahead.min(1000) as u32;
                let first = timeout.map_or(pause, |timeout| timeout.min(pause));
                Wait {
                    timer: Box::pin(sleep(first)),
                    pause,
                    called: None,
                    is_last_look: false,
                    end: deadline(timeout),
                }
            });
            std::task::ready!(wait.timer.as_mut().poll(cx));
            let now = Instant::now();
            if wait.end.is_some_and(|end| end <= now) {
                return Poll::Ready(false);
            }
            let next = now + self.call(wait);
            wait.timer.as_mut().reset(wait.end.map_or(next, |end| end.min(next)));
            if wait.timer.as_mut().poll(cx).is_ready() {
                cx.waker().wake_by_ref();
            }
            return Poll::Pending;
        }
        *wait = None;
        Poll::Ready(true)
    }

    /// Calls the place that blocks this one, or skips it if it has ignored a call. Returns how long to wait before
    /// checking again.
    fn call(&self, wait: &mut Wait) -> Duration {
        let mut entries = self.wait_queue.0.lock();
        let index = entries.in_the_way(self.number, self.mode).and_then(|number| entries.index_of(number));
        let suspended = index.map(|index| &entries.all[index]).filter(|entry| entry.waker.is_some());
        let wakers = match (suspended, wait.called.take()) {
            (Some(entry), None) => {
                (wait.called, wait.is_last_look) = (Some((entry.number, entry.polls)), false);
                entry.waker.iter().cloned().collect()
            }
            (Some(entry), Some((number, polls))) if (entry.number, entry.polls) == (number, polls) => {
                if !std::mem::replace(&mut wait.is_last_look, true) {
                    wait.called = Some((number, polls));
                    return GRACE;
                }
                wait.pause = GRACE;
                entries.remove(number)
            }
            _ => {
                wait.pause = (wait.pause * 2).min(LONGEST_PAUSE);
                return wait.pause;
            }
        };
        drop(entries);
        wakers.into_iter().for_each(Waker::wake);
        GRACE
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let wakers = self.wait_queue.0.lock().remove(self.number);
        wakers.into_iter().for_each(Waker::wake);
    }
}

#[cfg(all(test, not(scopepool_loom)))]
mod tests {
    use std::future::{pending, ready};

    use futures_util::FutureExt;

    use super::*;

    const MINUTE: Duration = Duration::from_secs(60);

    #[tokio::test(start_paused = true)]
    async fn places_that_are_polled_keep_their_order_however_long_they_take() {
        let (wait_queue, order) = (Arc::<WaitQueue>::default(), Mutex::new(Vec::new()));
        let visit = async |id: u32, mode, minutes: u32| {
            let work = async { (sleep(MINUTE * minutes).await, order.lock().push(id)) };
            wait_queue.join(mode).hold(None, work).await.unwrap();
        };
        let (shared, exclusive) = (Mode::Shared, Mode::Exclusive);
        tokio::join!(visit(1, shared, 9), visit(0, shared, 1), visit(2, exclusive, 5), visit(3, shared, 0));
        assert_eq!(*order.lock(), [0, 1, 2, 3]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_parked_place_is_passed_over_and_goes_on_only_in_a_later_turn() {
        let wait_queue = Arc::<WaitQueue>::default();
        let mut first = wait_queue.join(Mode::Exclusive);
        let mut parked = pin!(first.hold(None, tokio::task::yield_now()));
        assert!(parked.as_mut().now_or_never().is_none());
        let mut second = wait_queue.join(Mode::Exclusive);
        assert_eq!(second.hold(Some(GRACE * 5), ready(2)).await, Some(2));
        assert!(tokio::time::timeout(MINUTE, parked.as_mut()).await.is_err());
        drop(second);
        assert_eq!(parked.await, Some(()));
    }

    #[tokio::test(start_paused = true)]
    async fn a_turn_that_is_kept_is_never_taken_away() {
        let (wait_queue, start) = (Arc::<WaitQueue>::default(), Instant::now());
        let _kept = wait_queue.join(Mode::Exclusive);
        assert_eq!(wait_queue.join(Mode::Shared).hold(Some(MINUTE), pending::<()>()).await, None);
        assert_eq!(start.elapsed(), MINUTE);
    }
}
