//! A replica's lag: for how long the primary has had something that the replica has not replayed.
//!
//! The age of a replica's last commit would not do, as that also grows while the primary is idle.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

/// When the primary was first seen at each position, oldest first.
#[derive(Default)]
pub(super) struct Marks {
    seen: VecDeque<(Instant, u64)>,
    /// The latest position, if that may be inside a record. It counts only once the primary has gone past it.
    unsure: Option<(Instant, u64)>,
}

impl Marks {
    /// Records a flushed position. If it splits a record, no replica can reach it.
    pub fn note_flushed(&mut self, position: u64, may_split_a_record: bool, now: Instant, limit: Duration) {
        if let Some((when, passed)) =
            self.unsure.take_if(|(_, earlier)| *earlier != position || !may_split_a_record)
        {
            self.note(passed.min(position), when, limit);
        }
        if may_split_a_record {
            self.unsure.get_or_insert((now, position));
        } else {
            self.note(position, now, limit);
        }
    }

    /// Records a position, and keeps enough history to measure a lag of `limit`.
    fn note(&mut self, position: u64, now: Instant, limit: Duration) {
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

    /// Returns a replica's lag. `age` is that of its last commit, and is used where the marks do not reach back far
    /// enough.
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
        let (mut marks, start, secs) = (Marks::default(), Instant::now(), Duration::from_secs);
        for (second, position) in [(0, 10), (50, 10), (100, 20), (101, 30)] {
            marks.note(position, start + secs(second), secs(5));
        }
        let lag = |marks: &Marks, replayed| marks.lag(replayed, secs(900), start + secs(103)).as_secs();
        assert_eq!([30, 20, 10, 5].map(|replayed| lag(&marks, replayed)), [0, 2, 3, 900]);
        marks.note(7, start + secs(102), secs(5));
        assert_eq!(lag(&marks, 7), 0, "after a failover");
    }

    #[test]
    fn the_marks_stay_few_and_still_show_a_lag_past_the_limit() {
        let (mut marks, start, secs) = (Marks::default(), Instant::now(), Duration::from_secs);
        (0..1000).for_each(|second| marks.note(second, start + secs(second), secs(5)));
        assert_eq!(marks.seen.len(), 7);
        assert!(marks.lag(500, Duration::ZERO, start + secs(999)) > secs(5));
    }
}
