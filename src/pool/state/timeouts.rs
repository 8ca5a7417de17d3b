//! Everything that happens because time passes: wait timeouts, sweeping, orphans and leak warnings.
//!
//! One task keeps the one timer. Waiters share a timeout, so the oldest expires first,
//! and a waiting request costs no timer of its own.

use std::time::Duration;

use tokio::time::Instant;

use super::{Action, Actions, State, Sweeper, no_runtime};
use crate::pool::connection::owner::HolderRecord;
use crate::pool::settings::Reuse;
use crate::{Error, ErrorKind};

fn overdue(since: Instant, limit: Option<Duration>, now: Instant) -> bool {
    limit.is_some_and(|limit| now.saturating_duration_since(since) >= limit)
}

impl<C> State<C> {
    /// Makes sure that the sweeper is running, and wakes in time for a request queued `now`.
    pub fn ensure_sweeper(&mut self, now: Instant, actions: &mut Actions<C>) {
        match self.sweeper {
            Sweeper::Absent => {
                self.sweeper = Sweeper::Awake;
                actions.push(Action::StartSweeper);
            }
            _ => {
                let due = self.wait_deadline(now).into_iter().chain(self.next_ask(now)).min();
                due.into_iter().for_each(|due| self.wake_sweeper_by(due, actions));
            }
        }
    }

    pub fn wake_sweeper_by(&mut self, due: Instant, actions: &mut Actions<C>) {
        if matches!(self.sweeper, Sweeper::SleepingUntil(wake) if due < wake) {
            self.sweeper = Sweeper::Awake;
            actions.push(Action::WakeSweeper);
        }
    }

    /// Moves to another runtime. The connections and the sweeper belong to the old one, which may end at any time.
    pub fn change_runtime(&mut self, now: Instant, actions: &mut Actions<C>) {
        self.sweeper = Sweeper::Absent;
        self.purge(actions);
        self.ensure_sweeper(now, actions);
    }

    pub fn has_sweeper(&self) -> bool {
        !matches!(self.sweeper, Sweeper::Absent)
    }

    /// Handles the end of the sweeper's task, after which nothing would time the waiters out. The next request
    /// starts another sweeper.
    pub fn lose_sweeper(&mut self, actions: &mut Actions<C>) {
        self.sweeper = Sweeper::Absent;
        self.fail_waiters(|_| true, &no_runtime(), actions);
    }

    fn wait_deadline(&self, since: Instant) -> Option<Instant> {
        since.checked_add(self.settings.wait.limit()?)
    }

    /// Does what is due, and returns when to be called again. `None` once the pool is closed and empty.
    pub fn tick(&mut self, now: Instant, actions: &mut Actions<C>) -> Option<Instant> {
        if self.closed && self.semaphore.slots().len() == 0 {
            return None;
        }
        // One message serves all the waiters whose tasks hold nothing.
        let mut common = None;
        while let Some((place, head)) = self.queue.oldest()
            && overdue(head.since, self.settings.wait.limit(), now)
        {
            let task = head.task;
            let error = match self.semaphore.in_use().any(|(_, holder)| holder.task == task) {
                true => self.timed_out(task, now),
                false => common.get_or_insert_with(|| self.timed_out(task, now)).clone(),
            };
            actions.extend(
                self.queue.remove(place.ticket).map(|waiter| Action::Reply(waiter.reply, Err(error))),
            );
        }
        let sweep = match self.next_sweep {
            Some(due) if due > now => due,
            _ => {
                self.sweep(now, actions);
                now + self.settings.sweep_interval()
            }
        };
        self.next_sweep = Some(sweep);
        self.review_hold_back(now);
        self.dispatch(None, now, actions);
        self.top_up(actions);
        let head = self.queue.oldest().and_then(|(_, head)| self.wait_deadline(head.since));
        let wake = [head, self.next_ask(now), self.held_back_until()]
            .into_iter()
            .flatten()
            .fold(sweep, Instant::min);
        self.sweeper = Sweeper::SleepingUntil(wake);
        Some(wake)
    }

    fn sweep(&mut self, now: Instant, actions: &mut Actions<C>) {
        // Connections past their age go first, so that only connections which will stay count toward `min_size`.
        while let Some(place) = self.free.find(Reuse::LongestUnused, |entry, _| self.is_stale(entry, now))
            && let Some(aged) = self.free.remove(place)
        {
            self.destroy(aged, actions);
        }
        while self.size() > self.settings.min_size
            && self.free.get(0).is_some_and(|(_, since)| overdue(*since, self.settings.unused_timeout, now))
            && let Some(unused) = self.free.remove(0)
        {
            self.destroy(unused, actions);
        }
        self.warn_of_leaks(now, actions);
        self.reclaim_orphans(now, actions);
    }

    fn warn_of_leaks(&mut self, now: Instant, actions: &mut Actions<C>) {
        let is_due =
            |holder: &HolderRecord| !holder.warned && overdue(holder.since, self.settings.leak_warning, now);
        let leaked =
            self.semaphore.in_use().filter(|(_, holder)| is_due(holder)).map(|(entry, _)| entry.clone());
        for entry in leaked.collect::<Vec<_>>() {
            if let Some(holder) = self.holder(&entry) {
                holder.warned = true;
                let (held, call_site) = (now - holder.since, holder.call_site);
                actions.push(Action::Warn(format!(
                    "possible leak: a connection held {held:.1?}, taken at {call_site}"
                )));
            }
        }
    }

    fn reclaim_orphans(&mut self, now: Instant, actions: &mut Actions<C>) {
        let Some(limit) = self.settings.orphan_timeout else { return };
        let mut orphans = Vec::new();
        for (entry, holder) in self.semaphore.in_use() {
            // The orphan is found and marked under one lock, so that no operation starts in between.
            let mut usage = entry.usage.lock();
            let last_used = usage.last_used.map_or(holder.since, |used| used.max(holder.since));
            if usage.active == 0 && overdue(last_used, Some(limit), now) {
                let message = format!(
                    "the connection taken at {} went unused for {limit:?} (orphan_timeout), so the pool took \
                     it back and rolled back its open work; its handles are stale",
                    holder.call_site
                );
                usage.revoked = Some(Error::plain(ErrorKind::Stale, message.clone()));
                usage.reclaimed = true;
                actions.push(Action::Warn(message));
                orphans.push(entry.clone());
            }
        }
        orphans.into_iter().for_each(|entry| self.destroy(entry, actions));
    }

    fn top_up(&mut self, actions: &mut Actions<C>) {
        while self.settings.keep_min_size
            && !self.closed
            && self.size() + self.semaphore.counts().1 < self.settings.min_size
            && self.semaphore.available() > 0
            && self.semaphore.counts().1 < self.settings.max_dials
        {
            self.connect(None, actions);
        }
    }
}
