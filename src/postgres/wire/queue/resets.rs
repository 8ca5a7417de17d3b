//! When the quick reset goes out, and what its replies mean.
//!
//! A reset is *due* once a statement has been sent that may leave hidden state. It then goes out in one of three ways:
//!
//! - As the *epilogue* of a borrower's last request, in front of that request's Sync. It follows the commit, because
//!   deferred triggers run there. A statement outside a transaction would commit only at the Sync, so its epilogue
//!   starts with `BEGIN; COMMIT`, which draws the statement into a transaction block and commits it. After an error the
//!   server skips the epilogue.
//! - As a request of its own, which nobody waits for, and behind which nothing is sent until it has succeeded.
//! - As the prelude of a pipelined statement, while the reset of the one before it has not been seen to succeed.
//!
//! Behind a pooler each transaction is a borrower of its backend, so each has a reset at its end.

use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;

use super::Queue;
use crate::postgres::wire::message::{self, SYNC};
use crate::postgres::wire::request::{Origin, Request, Shape};
use crate::postgres::wire::reset::{Reset, Step};
use crate::postgres::wire::slot::{Epilogue, Interest, RequestState};
use crate::postgres::wire::transaction::TransactionStatus;
use crate::rules::catalog::{Catalog, Hidden};
use crate::sql::script::Leaves;
use crate::{Error, ErrorKind};

#[derive(Default)]
pub(super) struct Resets {
    /// `None` on a connection that is not pooled, and until the session has been set up.
    catalog: Option<Arc<Catalog>>,
    is_behind_pooler: bool,
    /// `None` if only the after-connect hook can put the session back as it was.
    reset: Option<Reset>,
    /// Reapplies the properties that a view has asked for, which the reset would otherwise remove.
    configure: Option<Step>,
    is_due: bool,
    /// How many of the sent requests have an epilogue.
    epilogues: usize,
    /// How many of the sent requests are resets.
    pub alone: usize,
    /// How long a reset that is a request of its own may take. It is known once the connection has been returned.
    limit: Option<Duration>,
    /// A lent client has changed the schema.
    has_lent_ddl: bool,
    /// The reason why the connection was closed, if that was a reset's failure.
    pub failure: Option<Error>,
}

/// How the reset follows a request.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Follows {
    AsEpilogue,
    AsRequest,
}

impl Resets {
    fn steps(&self) -> impl Iterator<Item = &Step> {
        let is_thorough = self.catalog.as_ref().is_some_and(|catalog| catalog.has_unusual_state());
        let own =
            self.reset.iter().flat_map(move |it| it.usual.iter().chain(is_thorough.then_some(&it.unusual)));
        own.chain(&self.configure)
    }

    fn reset(&self) -> &Reset {
        self.reset.as_ref().expect("nothing is planned without one")
    }
}

/// Appends the messages of `steps`, and returns how many commands those are.
fn put<'a>(out: &mut BytesMut, steps: impl IntoIterator<Item = &'a Step>) -> usize {
    steps.into_iter().inspect(|step| out.extend_from_slice(&step.messages)).count()
}

/// What the session may ask of the queue.
impl Queue {
    pub fn is_reset_due(&self) -> bool {
        self.resets.is_due
    }

    pub fn reset(&self) -> Option<&Reset> {
        self.resets.reset.as_ref()
    }

    pub fn watch_hidden_state(&mut self, catalog: Arc<Catalog>, is_behind_pooler: bool) {
        (self.resets.catalog, self.resets.is_behind_pooler) = (Some(catalog), is_behind_pooler);
    }

    pub fn set_reset(&mut self, reset: Option<Reset>) {
        let replaced = std::mem::replace(&mut self.resets.reset, reset);
        replaced.into_iter().flat_map(Reset::close).for_each(|close| _ = self.defer(close));
    }

    pub fn set_properties_after_reset(&mut self, configure: Option<Step>) {
        self.resets.configure = configure;
    }

    pub fn set_reset_due(&mut self, is_due: bool) {
        self.resets.is_due = is_due;
    }

    pub fn limit_resets(&mut self, limit: Duration) {
        self.resets.limit = Some(limit);
        self.follow_up.wakes_task |= self.resets.alone > 0;
    }

    pub fn take_lent_ddl(&mut self) -> bool {
        std::mem::take(&mut self.resets.has_lent_ddl)
    }

    /// Whether the session is between transactions with no reply due, so that the pool can send any command.
    pub fn is_between_borrowers(&self) -> bool {
        let is_open = self.closed.is_none() && self.closing.is_none();
        is_open && self.cancels == 0 && !self.has_replies_due() && !self.transaction.is_open()
    }

    /// Sends the reset by itself, if it is due and there is one. The session must be between borrowers.
    pub fn reset_now(&mut self) {
        if self.resets.is_due && self.resets.reset.is_some() {
            self.send_reset("");
        }
    }
}

impl Queue {
    /// Records the hidden state that request `index` may leave, as it is about to be sent, and adds what must go in
    /// front of it. `begins` says that a `BEGIN` precedes it in its batch. Returns how a reset is to follow it, if one
    /// is.
    pub(super) fn plan_reset(&mut self, index: usize, begins: bool) -> Option<Follows> {
        let is_idle = !begins && self.transaction.status() == TransactionStatus::Idle;
        let (resets, slot) = (&mut self.resets, &mut self.slots[index]);
        let (effects, request) = (slot.request.effects().unwrap_or_default(), &mut slot.request);
        let is_lone = request.is_last && request.origin != Origin::End;
        if is_lone && (resets.is_due || resets.epilogues > 0) && resets.reset.is_some() {
            // The reset commits by itself, or the statement's failure would undo it.
            let (mut prelude, reset) = (BytesMut::new(), resets.reset());
            let commands = put(&mut prelude, resets.steps().chain([&reset.begin, &reset.commit]));
            request.prepend(prelude, commands);
        }
        resets.has_lent_ddl |= request.is_lent() && effects.changes_schema;
        resets.is_due |= resets.catalog.as_ref()?.hidden_in(&effects) != Hidden::None;

        let is_alone = is_idle && !slot.in_transaction && effects.script.leaves() == Leaves::AsItWas;
        let ends = request.origin == Origin::End
            || !slot.in_transaction && effects.script.leaves() == Leaves::Closed;
        let is_last = request.is_last || resets.is_behind_pooler;
        if !(resets.is_due && is_last && (ends || is_alone && !effects.script.is_empty())) {
            return None;
        }
        let reset = resets.reset.as_ref()?;
        // A pooler would take its backend back if the statement failed, unless a transaction block is left open.
        let needs_block = resets.is_behind_pooler && !ends;
        if request.shape == Shape::Query || needs_block && effects.runs_alone {
            return Some(Follows::AsRequest);
        }
        if needs_block {
            request.prepend(reset.begin.messages.clone(), 1);
        }
        let until_commit = if ends { 0 } else { 2 - usize::from(needs_block) };
        slot.epilogue = Some(Epilogue { until_commit, is_in_own_block: needs_block, ..Epilogue::default() });
        (resets.is_due, resets.epilogues) = (false, resets.epilogues + 1);
        Some(Follows::AsEpilogue)
    }

    /// Whether the resets require that nothing is sent behind request `index` until it has been answered.
    pub(super) fn needs_fence_for_resets(&self, index: usize) -> bool {
        let slot = &self.slots[index];
        // Behind a pooler, `plan_reset` must know whether each request starts outside a transaction.
        self.resets.is_behind_pooler && slot.request.may_change_status()
            || slot.epilogue.is_some_and(|epilogue| epilogue.is_in_own_block)
    }

    /// Sends the epilogue of request `index`, if it has one. The request's Sync must follow.
    pub(super) fn send_epilogue(&mut self, index: usize) {
        let Some(epilogue) = &mut self.slots[index].epilogue else { return };
        let reset = self.resets.reset();
        let commit = [&reset.begin, &reset.commit].into_iter().skip(2 - epilogue.until_commit);
        epilogue.commands = put(&mut self.out, commit.chain(self.resets.steps()));
    }

    /// Sends the reset as a request of its own. Behind a pooler it is one message, which starts with the SQL `first`, so that
    /// the pooler cannot take its backend back halfway.
    pub(super) fn send_reset(&mut self, first: &str) {
        if self.resets.is_behind_pooler {
            let sql: Vec<_> = self.resets.steps().map(|step| &*step.sql).collect();
            message::put(&mut self.out, b'Q', &[first.as_bytes(), sql.join("; ").as_bytes(), b"\0"]);
        } else {
            put(&mut self.out, self.resets.steps());
            self.out.extend_from_slice(SYNC);
        }
        let index = self.push(Request::sync().by(Origin::Reset), Interest::Deferred);
        (self.slots[index].state, self.slots[index].in_transaction) =
            (RequestState::Last { synced: true, fence: true }, false);
        self.sent.extend(self.waiting.pop_back());
        (self.resets.is_due, self.resets.alone) = (false, self.resets.alone + 1);
        self.follow_up.wakes_task = true;
    }

    /// Handles the ReadyForQuery that ends request `index`, and returns the status that is to be recorded.
    pub(super) fn review_reset(&mut self, index: usize, status: TransactionStatus) -> TransactionStatus {
        let slot = &self.slots[index];
        match (slot.epilogue, &slot.inbox.error) {
            // The reset was sent behind a `COMMIT` that was never reached. It will follow the rollback.
            (_, Some(_)) if slot.request.origin == Origin::Reset && status != TransactionStatus::Idle => {
                self.resets.is_due = true
            }
            (_, Some(error)) if slot.request.origin == Origin::Reset => self.reset_has_failed(&error.clone()),
            (Some(epilogue), _) if epilogue.is_in_own_block && status != TransactionStatus::Idle => {
                self.slots[index].epilogue = None;
                self.resets.epilogues -= 1;
                self.send_reset("ROLLBACK; ");
                return TransactionStatus::Idle;
            }
            // A cancel has come between the epilogue's `BEGIN` and its `COMMIT`.
            (Some(epilogue), Some(error))
                if epilogue.until_commit > 0 && status != TransactionStatus::Idle =>
            {
                let error = error.clone();
                self.sent.pop_front();
                self.finish(index, None);
                self.reset_has_failed(&error);
            }
            _ => {}
        }
        status
    }

    /// The time limit of the request that the server is working on, if that is a reset.
    pub(in crate::postgres::wire) fn running_reset_limit(&self) -> Option<Duration> {
        let is_reset = |index: &usize| self.slots[*index].request.origin == Origin::Reset;
        self.resets.limit.filter(|_| self.sent.front().is_some_and(is_reset))
    }

    /// Closes the connection because its reset has failed. A request that has committed keeps its result.
    pub(in crate::postgres::wire) fn reset_has_failed(&mut self, error: &Error) {
        let reason =
            Error::plain(ErrorKind::ConnectionLost, format!("the connection could not be reset: {error}"));
        self.resets.failure = Some(reason.clone());
        self.close(reason, true);
    }

    /// Updates the counts of resets in flight, now that request `index` has ended.
    pub(super) fn end_reset(&mut self, index: usize) {
        let slot = &mut self.slots[index];
        self.resets.alone -= usize::from(slot.request.origin == Origin::Reset);
        if let Some(epilogue) = slot.epilogue.take() {
            self.resets.epilogues -= 1;
            self.resets.is_due |= !epilogue.is_complete();
        }
    }

    pub(in crate::postgres::wire) fn take_reset_failure(&mut self) -> Option<Error> {
        self.resets.failure.take()
    }
}
