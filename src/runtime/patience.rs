//! A limit on each of a series of waits, for code that polls by hand.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::time::{Instant, Sleep, sleep};

/// Times the waits of one reader. The time between two waits does not count.
pub(crate) struct Patience {
    limit: Duration,
    /// How long the earlier waits took, if all of them are to share the limit.
    spent: Option<Duration>,
    /// The wait that is going on, and when it began.
    wait: Option<(Instant, Pin<Box<Sleep>>)>,
}

impl Patience {
    pub fn new(limit: Duration) -> Self {
        Self { limit, spent: None, wait: None }
    }

    /// Makes the waits from now on share the limit.
    pub fn add_up(&mut self) {
        self.spent.get_or_insert_default();
    }

    /// Passes on the result of a poll. If that is still pending at the limit, it gives the limit in its place.
    pub fn watch<T>(&mut self, poll: Poll<T>, cx: &mut Context<'_>) -> Poll<Result<T, Duration>> {
        if let Poll::Ready(output) = poll {
            if let (Some((since, _)), Some(spent)) = (self.wait.take(), &mut self.spent) {
                *spent += since.elapsed();
            }
            return Poll::Ready(Ok(output));
        }
        let left = self.limit.saturating_sub(self.spent.unwrap_or_default());
        let (_, timer) = self.wait.get_or_insert_with(|| (Instant::now(), Box::pin(sleep(left))));
        timer.as_mut().poll(cx).map(|()| Err(self.limit))
    }
}
