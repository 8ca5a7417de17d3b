//! Queued writes. Each is a deferred request of a managed transaction, so it goes out in front of the
//! next request that somebody waits for, and that one fails in its place.

use tokio::time::Instant;

use super::{Queue, ReplyKey, unsent};
use crate::Error;
use crate::handle::Watch;
use crate::postgres::wire::request::Request;
use crate::postgres::wire::slot::Interest;
use crate::postgres::wire::transaction::TransactionStatus;
use crate::postgres::wire::write::{Cancel, Write};
use crate::rules::codes::Staleness;

/// The most bytes of writes that may be unanswered without their caller waiting.
const MOST_QUEUED: usize = 256 * 1024;

impl Queue {
    /// Accepts a write. It returns a key only if the caller must wait for it after all, either to bound the memory or
    /// because it is sure to fail.
    pub(in crate::postgres::wire) fn write(
        &mut self,
        request: Request,
        write: Write,
        watch: impl FnOnce() -> Option<Watch<'static>>,
    ) -> Result<Option<ReplyKey>, Error> {
        let size = request.messages.len();
        let can_defer = self.transaction.is_managed()
            && self.transaction.status() != TransactionStatus::Aborted
            && self.write_bytes + size <= MOST_QUEUED;
        let index = if can_defer {
            self.check_accepting()?;
            let index = self.push(request, Interest::Deferred);
            self.slots[index].watch = watch();
            self.slots[index].watch.iter_mut().for_each(Watch::wait_to_be_sent);
            index
        } else {
            self.submit(request)?.0
        };
        self.slots[index].write = Some(write);
        self.write_bytes += size;
        Ok((!can_defer).then_some(ReplyKey(index)))
    }

    /// Starts the clocks of the writes in the next batch. Their context is charged once for its round trip.
    pub(super) fn time_writes(&mut self) {
        let is_deferred = |index: &&usize| self.slots[**index].interest == Interest::Deferred;
        let count = self.waiting.iter().take_while(is_deferred).count();
        let carrier = self.waiting.get(count).map(|index| &self.slots[*index].request);
        let (now, mut is_charged) =
            (Instant::now(), carrier.is_some_and(|request| request.effects().is_some()));
        for index in self.waiting.range(..count) {
            if let Some(watch) = &mut self.slots[*index].watch {
                watch.sent(now, std::mem::replace(&mut is_charged, true));
            }
        }
    }

    /// Whether any write is unanswered, sent or not.
    pub fn has_writes(&self) -> bool {
        self.write_bytes > 0
    }

    /// Calls `change` with each unanswered write and its number.
    fn each_write(&mut self, mut change: impl FnMut(u64, &mut Write)) {
        for index in self.sent.iter().chain(&self.waiting).take_while(|_| self.write_bytes > 0) {
            let slot = &mut self.slots[*index];
            slot.write.iter_mut().for_each(|write| change(slot.number, write));
        }
    }

    /// Protects the writes so far from cancels, because a savepoint is opening behind them.
    pub(super) fn shield_writes(&mut self) {
        self.each_write(|_, write| write.cancel = Cancel::Never);
    }

    /// Lets a cancel hit the writes after request `number`, because their level is being rolled back.
    pub(super) fn expose_writes_after(&mut self, number: u64) {
        self.each_write(|own, write| {
            if own > number && write.cancel == Cancel::Never {
                write.cancel = Cancel::WithItsBatch;
            }
        });
        self.follow_up.wakes_task |= self.has_writes() && self.unwanted > 0;
    }

    /// Drops the unawaited work in the savepoint that request `number` opens, before that savepoint is rolled back.
    pub(in crate::postgres::wire) fn discard_after(&mut self, number: u64) {
        self.refuse(
            |slot| slot.interest == Interest::Deferred && slot.in_transaction && slot.number > number,
            &unsent(),
        );
        self.expose_writes_after(number);
        // The rest of the savepoint's streams would only delay the rollback.
        self.abandon(|slot| slot.interest == Interest::Optional && slot.number > number, &unsent());
    }

    /// When the next write runs out of time, by its own deadline or by `limit`.
    pub fn next_write_deadline(&self, limit: Option<Instant>) -> Option<Instant> {
        let live = self.sent.iter().chain(&self.waiting).map(|index| &self.slots[*index]);
        let writes = live.filter_map(|slot| slot.write.as_ref()).filter(|write| write.cancel != Cancel::Now);
        writes.flat_map(|write| write.deadline.into_iter().chain(limit)).min()
    }

    /// Marks for cancelling the writes whose time is up at `now`.
    pub(in crate::postgres::wire) fn time_out_writes(&mut self, now: Instant, limit: Option<Instant>) {
        self.each_write(|_, write| {
            if write.deadline.into_iter().chain(limit).any(|end| end <= now) {
                write.cancel = Cancel::Now;
            }
        });
        self.follow_up.wakes_task = true;
    }

    /// Whether the first of the application's statements in flight is a write that has run out of time.
    pub(super) fn runs_an_overdue_write(&self) -> bool {
        let mut sent = self.sent.iter().map(|index| &self.slots[*index]);
        let first = || sent.find(|slot| slot.write.is_some() || slot.interest != Interest::Deferred);
        self.has_writes().then(first).flatten().is_some_and(|slot| slot.is_cancelled(Cancel::Now))
    }

    /// Returns what the failures of queued writes have shown about the statement cache, since the last call.
    pub(in crate::postgres::wire) fn take_staleness(&mut self) -> Option<Staleness> {
        self.staleness.take()
    }
}
