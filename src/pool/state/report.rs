//! What the state says about itself: counts, holders, and the reasons in its errors.

use std::fmt::{self, Write};

use tokio::time::Instant;

use super::State;
use crate::pool::status::{Holder, Status};
use crate::runtime::Task;
use crate::{Error, ErrorKind};

impl<C> State<C> {
    pub fn status(&self) -> Status {
        let ((size, dialling, closing), free) = (self.semaphore.counts(), self.free.len());
        Status {
            size,
            free,
            in_use: size - free,
            waiting: self.queue.len(),
            dialling,
            closing,
            max_size: self.semaphore.limit(),
        }
    }

    /// Lists the holders, longest held first.
    pub fn holders(&self, now: Instant) -> Vec<Holder> {
        let mut holders: Vec<_> = self
            .semaphore
            .in_use()
            .map(|(_, holder)| Holder {
                call_site: holder.call_site,
                held: now.saturating_duration_since(holder.since),
                noun: holder
                    .claim
                    .as_ref()
                    .map_or("handle", |claim| if claim.is_scope { "scope" } else { "transaction" }),
            })
            .collect();
        holders.sort_by_key(|holder| std::cmp::Reverse(holder.held));
        holders
    }

    /// The end of a message: the oldest holder from each of up to three call sites.
    pub fn oldest_holders(&self, now: Instant) -> String {
        let mut named = Vec::new();
        let mut text = String::new();
        for holder in self.holders(now) {
            if named.len() < 3 && !named.contains(&holder.call_site) {
                let _ = write!(text, "; {}{holder}", if named.is_empty() { "longest " } else { "" });
                named.push(holder.call_site);
            }
        }
        text
    }

    pub fn timed_out(&self, waiter: Task, now: Instant) -> Error {
        let limit = self.settings.wait.limit().unwrap_or_default();
        let awaited = if self.status().dialling > 0 { "for one to open" } else { "for one to come back" };
        self.no_connection(format_args!("no connection after {limit:?} of waiting {awaited}"), waiter, now)
    }

    pub fn exhausted(&self, waiter: Task, now: Instant) -> Error {
        let why = match self.settings.max_waiters {
            Some(most) => format!("the queue is at max_waiters ({most})"),
            None => "the pool is set to fail at once".into(),
        };
        self.no_connection(format_args!("no connection, and {why}"), waiter, now)
    }

    fn no_connection(&self, what: fmt::Arguments<'_>, waiter: Task, now: Instant) -> Error {
        let Status { in_use, max_size, waiting, dialling, closing, .. } = self.status();
        let mut message = format!("{what}: {in_use} of {max_size} in use, {waiting} waiting");
        for (count, doing) in [(dialling, "opening"), (closing, "closing")] {
            if count > 0 {
                let _ = write!(message, ", {count} {doing}");
            }
        }
        if self.held_back_until().is_some() {
            message += "; new contexts are held back after a deadlock, so that the holders can finish";
        }
        message += &self.oldest_holders(now);
        // The waiting task holds a connection itself. That is no certain deadlock, as it may have passed the handle
        // on.
        if let Some((_, own)) = self.semaphore.in_use().find(|(_, holder)| holder.task == waiter) {
            let _ = write!(
                message,
                "; the waiter's own task is a holder: it took a connection at {}",
                own.call_site
            );
        }
        match &self.connect_failure {
            Some((failure, _)) => {
                failure.causing(ErrorKind::WaitTimeout, format!("{message}; last connect failure"))
            }
            None => Error::plain(ErrorKind::WaitTimeout, message),
        }
    }
}
