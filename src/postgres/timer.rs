//! The client's side of `statement_timeout`.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::time::{Instant, Sleep, sleep};

use crate::{Error, ErrorKind};

/// Limits how long a statement waits for the server. The time between two waits does not count.
///
/// The state is boxed, because most statements have no timeout.
#[derive(Default)]
pub(crate) struct Timer(Option<Box<Waits>>);

struct Waits {
    limit: Duration,
    /// How long the earlier waits took. It is `None` if each wait has the whole limit to itself.
    spent: Option<Duration>,
    /// When the current wait began, and its deadline.
    current: Option<(Instant, Pin<Box<Sleep>>)>,
}

impl Timer {
    /// Makes a timer whose waits all share `limit`.
    pub fn new(limit: Option<Duration>) -> Self {
        Self(limit.map(|limit| Box::new(Waits { limit, spent: Some(Duration::ZERO), current: None })))
    }

    /// Gives each later wait the whole limit, as a stream needs.
    pub fn limit_each_wait(&mut self) {
        self.0.iter_mut().for_each(|waits| waits.spent = None);
    }

    /// Makes the later waits share the limit again.
    #[cfg(feature = "adapter")]
    pub fn add_up_waits(&mut self) {
        self.0.iter_mut().for_each(|waits| _ = waits.spent.get_or_insert_default());
    }

    /// Passes on the result of a poll, or fails if that is still pending at the limit.
    #[inline]
    pub fn check<T>(&mut self, poll: Poll<T>, cx: &mut Context<'_>) -> Poll<Result<T, Error>> {
        let timeout = self.0.as_mut().and_then(|waits| waits.update(poll.is_ready(), cx));
        timeout.map_or(poll.map(Ok), |timeout| Poll::Ready(Err(timeout)))
    }

    /// Runs one step of the statement.
    pub async fn run<T>(&mut self, step: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        let mut step = pin!(step);
        poll_fn(|cx| self.check(step.as_mut().poll(cx), cx)).await?
    }
}

impl Waits {
    /// Starts or ends a wait, and returns the error if the time is up.
    fn update(&mut self, is_ready: bool, cx: &mut Context<'_>) -> Option<Error> {
        if is_ready {
            let (since, _) = self.current.take()?;
            *self.spent.as_mut()? += since.elapsed();
            return None;
        }
        let left = self.limit.saturating_sub(self.spent.unwrap_or_default());
        let (_, deadline) = self.current.get_or_insert_with(|| (Instant::now(), Box::pin(sleep(left))));
        deadline.as_mut().poll(cx).is_ready().then(|| {
            let message = format!(
                "no reply within {:?} (statement_timeout); the statement is being cancelled, but may have run",
                self.limit
            );
            Error::plain(ErrorKind::Timeout, message)
        })
    }
}
