//! Admission control for newcomers: late enough that the holders can finish, and soon enough that nobody starves.
//!
//! After a deadlock, the next newcomer would take the freed connection and deadlock again. So for as long as holders
//! keep asking for more connections, fewer newcomers may hold one at once than did in that deadlock.

use std::time::Duration;

use tokio::time::Instant;

use super::queue::Waiter;
use super::{Actions, State};

/// How often holders may be served in a row while a newcomer waits.
const MOST_OVERTAKES: u32 = 8;
/// The higher limit that applies while any newcomer may cause another deadlock.
const MOST_OVERTAKES_AT_RISK: u32 = 32;
/// The bounds on the period after which a limit is reviewed.
const PERIOD: (Duration, Duration) = (Duration::from_millis(400), Duration::from_secs(10));
/// The bounds for a limit of zero, under which newcomers may be waiting at an idle pool.
const PERIOD_OF_ZERO: (Duration, Duration) = (Duration::from_millis(5), Duration::from_secs(1));

/// A limit on the contexts that hold their first connection of this pool.
#[derive(Clone, Copy)]
pub(super) struct HoldBack {
    most: usize,
    period: Duration,
    until: Instant,
    /// Some context has needed several connections in this period, so another period follows.
    is_needed: bool,
}

impl<C> State<C> {
    fn firsts(&self) -> usize {
        self.semaphore.in_use().filter(|(_, holder)| holder.is_first).count()
    }

    /// Limits the newcomers that hold a connection to fewer than there are now, and to `most`. Returns false if none
    /// holds one.
    pub fn hold_back(&mut self, most: usize, fewest: usize, now: Instant, actions: &mut Actions<C>) -> bool {
        let Some(fewer) = self.firsts().checked_sub(1) else { return false };
        // A holder may take this long to ask for more.
        let longest_held =
            self.semaphore.in_use().map(|(_, holder)| now.saturating_duration_since(holder.since)).max();
        let most = self.hold_back.map_or(most, |earlier| earlier.most.min(most)).min(fewer).max(fewest);
        let (shortest, longest) = if most == 0 { PERIOD_OF_ZERO } else { PERIOD };
        let period = (4 * longest_held.unwrap_or_default()).clamp(shortest, longest);
        self.hold_back = Some(HoldBack { most, period, until: now + period, is_needed: most > 0 });
        self.wake_sweeper_by(now + period, actions);
        true
    }

    /// When the limit is next reviewed, if there is one.
    pub fn held_back_until(&self) -> Option<Instant> {
        self.hold_back.map(|limit| limit.until)
    }

    /// Records that a holder has asked for another connection, which extends the limit.
    pub fn renew_hold_back(&mut self) {
        if let Some(limit) = &mut self.hold_back {
            limit.is_needed = true;
        }
    }

    /// Ends the limit after a whole period in which no context has needed several connections.
    pub fn review_hold_back(&mut self, now: Instant) {
        let Some(limit) = self.hold_back.filter(|limit| limit.until <= now) else { return };
        let has_seconds =
            self.semaphore.in_use().any(|(_, holder)| holder.claim.is_some() && !holder.is_first);
        let next = HoldBack { until: now + limit.period, is_needed: has_seconds && limit.most > 0, ..limit };
        self.hold_back = (limit.is_needed || next.is_needed).then_some(next);
    }

    /// How many more newcomers' contexts may get a connection now.
    pub fn room_for_firsts(&self) -> usize {
        self.hold_back.map_or(usize::MAX, |limit| limit.most.saturating_sub(self.firsts()))
    }

    /// Records who has been served, and moves the first newcomer up if it has been overtaken often enough.
    pub fn count_overtakes(&mut self, served: &Waiter<C>) {
        let Some((place, newcomer)) = (served.holding() > 0).then(|| self.queue.first_newcomer()).flatten()
        else {
            self.overtakes = 0;
            return;
        };
        self.overtakes = self.overtakes.saturating_add(1);
        let is_due = match self.hold_back.filter(|_| newcomer.is_first()) {
            None => self.overtakes >= MOST_OVERTAKES,
            Some(HoldBack { most: 0, .. }) => self.overtakes >= MOST_OVERTAKES_AT_RISK,
            Some(_) => self.overtakes >= MOST_OVERTAKES && self.room_for_firsts() > 0,
        };
        if is_due {
            self.queue.move_up(place);
            self.overtakes = 0;
        }
    }
}
