//! A replica's lag: for how long the primary has had something that the replica has not replayed.
//!
//! The age of a replica's last commit would not do, as that also grows while the primary is idle.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

/// When the primary was first seen at each position, oldest first.
#[derive(Default)]
pub(super) struct History {
    seen: VecDeque<(Instant, u64)>,
}

impl History {
    /// Keeps what is needed to tell a lag of `limit`.
    pub fn note(&mut self, position: u64, now: Instant, limit: Duration) {
        match self.seen.back() {
            Some((_, last)) if *last == position => return,
            // The position has gone back, so another server has become the primary.
            Some((_, last)) if *last > position => self.seen.clear(),
            _ => {}
        }
        self.seen.push_back((now, position));
        while self.seen.get(1).is_some_and(|(when, _)| now.duration_since(*when) > limit) {
            self.seen.pop_front();
        }
    }

    /// `age` is that of the replica's last commit, and stands in where the history does not reach back.
    pub fn lag(&self, replayed: u64, age: Duration, now: Instant) -> Duration {
        match self.seen.iter().position(|(_, position)| *position > replayed) {
            None => Duration::ZERO,
            Some(0) => now.duration_since(self.seen[0].0).max(age),
            Some(missing) => now.duration_since(self.seen[missing].0),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lag_runs_from_the_first_thing_that_is_missing() {
        let (mut history, start, secs) = (History::default(), Instant::now(), Duration::from_secs);
        for (second, position) in [(0, 10), (50, 10), (100, 20), (101, 30)] {
            history.note(position, start + secs(second), secs(5));
        }
        let lag = |history: &History, replayed| history.lag(replayed, secs(900), start + secs(103)).as_secs();
        assert_eq!([30, 20, 10, 5].map(|replayed| lag(&history, replayed)), [0, 2, 3, 900]);
        history.note(7, start + secs(102), secs(5));
        assert_eq!(lag(&history, 7), 0, "after a failover");
    }

    #[test]
    fn the_history_stays_short_and_still_shows_a_lag_past_the_limit() {
        let (mut history, start, secs) = (History::default(), Instant::now(), Duration::from_secs);
        (0..1000).for_each(|second| history.note(second, start + secs(second), secs(5)));
        assert_eq!(history.seen.len(), 7);
        assert!(history.lag(500, Duration::ZERO, start + secs(999)) > secs(5));
    }
}
