//! When a statement whose caller is gone is cancelled, and when its connection is closed instead.

use std::future::poll_fn;
use std::pin::Pin;
use std::time::Duration;

use tokio::time::Instant;

use crate::runtime::within;

/// How a manager times its cancel requests.
#[derive(Clone, Copy, Debug)]
pub struct Schedule {
    /// How long the statement gets to end by itself, which is cheaper than the new connection that a cancel needs.
    pub grace: Duration,
    /// The time between two cancels. One that arrives between two statements is lost, so it is repeated.
    pub interval: Duration,
    /// How long the statement may go on after the first cancel.
    pub timeout: Duration,
    /// The same, while its rows still arrive. The server may have sent megabytes of them before the cancel.
    pub timeout_with_rows: Duration,
}

impl Schedule {
    /// Calls `cancel` until `statement` ends, and returns its output. `None` means that it has not ended in time.
    pub async fn cancel_until_done<T, E, F: Future<Output = Result<(), E>>>(
        self,
        mut statement: Pin<&mut impl Future<Output = T>>,
        cancel: impl Fn() -> F,
    ) -> Result<Option<T>, E> {
        if let Some(output) = within(self.grace, &mut statement).await {
            return Ok(Some(output));
        }
        let started = Instant::now();
        loop {
            // The cancel runs to its end even if the statement ends first, so that it cannot hit the next one.
            cancel().await?;
            let mut polls = 0;
            let counted = poll_fn(|cx| {
                polls += 1;
                statement.as_mut().poll(cx)
            });
            let output = within(self.interval, counted).await;
            // A statement on an unresponsive connection is polled only at the start and at the end of the interval.
            let timeout = if polls > 2 { self.timeout_with_rows } else { self.timeout };
            if output.is_some() || started.elapsed() >= timeout {
                return Ok(output);
            }
        }
    }
}
