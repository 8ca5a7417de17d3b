//! What a context has cost the database.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// What a context and those inside it have done so far, on all pools. See [`Context::usage`](crate::Context::usage).
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
#[non_exhaustive]
pub struct Usage {
    /// How many of the application's statements have begun. The pool's own, such as `BEGIN` and `COMMIT`, are not counted.
    pub statements: u64,
    /// How long the finished statements waited for the server. Concurrent statements each count in full.
    pub time: Duration,
    /// The time spent getting connections.
    pub wait: Duration,
}

/// The running totals of one context, with times in nanoseconds.
#[derive(Default)]
pub(crate) struct Totals {
    statements: AtomicU64,
    time: AtomicU64,
    wait: AtomicU64,
}

fn add(total: &AtomicU64, time: Duration) {
    total.fetch_add(time.as_nanos() as u64, Relaxed);
}

impl Totals {
    pub fn add_statement(&self) {
        self.statements.fetch_add(1, Relaxed);
    }

    pub fn add_time(&self, time: Duration) {
        add(&self.time, time);
    }

    pub fn add_wait(&self, wait: Duration) {
        add(&self.wait, wait);
    }

    pub fn read(&self) -> Usage {
        let [time, wait] = [&self.time, &self.wait].map(|total| Duration::from_nanos(total.load(Relaxed)));
        Usage { statements: self.statements.load(Relaxed), time, wait }
    }
}
