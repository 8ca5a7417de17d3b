//! A statement that is in the queue: its reply, what an error in it means, and its deadline.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use tokio_postgres::Row;

use super::environment::Expected;
use super::prepare::Parsing;
use super::{Borrower, Call, Prepared, Session, Undescribed};
use crate::manager::Condition;
use crate::postgres::errors::code_in;
use crate::postgres::timer::Timer;
use crate::postgres::wire::{Part, Reply, Summary};
use crate::rules::codes::Staleness;
use crate::rules::queries::{Autocommit, Seen, judge_query};
use crate::sql::{Access, Effects};
use crate::{Error, ErrorKind};

/// How a statement is sent to the server.
pub(super) enum SendMode {
    Simple,
    Prepared(Arc<Prepared>),
    /// It is parsed by the request that runs it, as `typed` describes. `None` if the cache does not want it, or already
    /// has it.
    New(Option<Box<Parsing>>),
}

/// A queued statement. Dropping it before the last part of its reply abandons the statement.
pub(crate) struct Pending {
    pub reply: Reply,
    pub timer: Timer,
    pub(super) session: Arc<Session>,
    pub(super) effects: Effects,
    pub(super) mode: SendMode,
    /// Whether the statement was described before this call, so that a schema change may have invalidated it.
    pub(super) may_be_outdated: bool,
    pub(super) expected: Option<Box<Expected>>,
}

impl Pending {
    pub fn statement(&self) -> Option<&Arc<Prepared>> {
        match &self.mode {
            SendMode::Prepared(statement) => Some(statement),
            SendMode::Simple | SendMode::New(_) => None,
        }
    }

    /// Whether its columns are unknown until its reply arrives.
    pub fn is_undescribed(&self) -> bool {
        matches!(self.mode, SendMode::New(_))
    }

    /// Returns `Some` if its columns are unknown until its reply arrives.
    pub fn take_undescribed(&mut self) -> Option<Undescribed> {
        let SendMode::New(parsing) = &mut self.mode else { return None };
        Some(Undescribed { session: self.session.clone(), parsing: parsing.take() })
    }

    pub fn effects(&self) -> &Effects {
        &self.effects
    }

    pub fn only_reads(&self) -> bool {
        self.effects.access == Access::Reads
    }

    /// Whether the statement runs outside a transaction. `part` is the latest part of its reply.
    pub fn commits_alone(&self, part: &Part) -> bool {
        match part.end {
            Some(_) => part.summary.left_idle,
            None => self.session.condition() != Condition::InTransaction,
        }
    }

    /// Polls for the next part of the reply. A timeout ends the reply with an error.
    #[inline]
    pub fn poll_part(&mut self, cx: &mut Context<'_>) -> Poll<Part> {
        let poll = self.reply.poll_part(cx);
        let mut part = match ready!(self.timer.check(poll, cx)) {
            Ok(part) => part,
            Err(timeout) => return Poll::Ready(Part::unsent(self.give_up(timeout))),
        };
        if let Some((end, expected)) = part.end.as_ref().zip(self.expected.as_ref()) {
            let mut state = self.session.state.lock();
            if state.environment.confirm(expected, end.is_ok(), part.summary.left_idle) {
                state.cache.outdate_all();
            }
        }
        if let Some(Err(error)) = part.end {
            part.end = Some(self.judge(error, part.summary));
        }
        Poll::Ready(part)
    }

    pub fn part(&mut self) -> impl Future<Output = Part> {
        poll_fn(|cx| self.poll_part(cx))
    }

    /// Appends the rest of the reply to `first`.
    pub async fn read_to_end(&mut self, first: &mut Part) {
        while first.end.is_none() {
            first.append(self.part().await);
        }
    }

    /// Ready when a `COPY IN` can take more data.
    pub fn poll_copy_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        let poll = self.reply.poll_copy_ready(cx);
        self.timer.check(poll, cx).map_err(|timeout| self.give_up(timeout))
    }

    /// Decides the result of a statement whose reply has ended in `error`.
    fn judge(&self, error: Error, summary: Summary) -> Result<(), Error> {
        self.session.end_if_lost(self.effects);
        let error = self.session.state.lock().locks.explain(error);
        if summary.has_not_run(&error) {
            return Err(error);
        }
        let is_prepared = !matches!(self.mode, SendMode::Simple);
        let autocommit = Autocommit::of(summary.was_in_transaction, is_prepared, summary.was_behind);
        judge_query(&self.effects, Seen { autocommit, finished: Some(summary.finished as usize) }, error)
    }

    /// The error of a statement whose caller has stopped waiting for the reply, because of `timeout`.
    fn give_up(&mut self, timeout: Error) -> Error {
        self.reply.cancel_if_dropped();
        let nothing_seen = Seen { autocommit: Autocommit::No, finished: Some(0) };
        judge_query(&self.effects, nothing_seen, timeout.clone()).err().unwrap_or(timeout)
    }

    /// Checks the first part of the reply for an error that a stale cached statement can cause. If there is one, the
    /// statement is evicted and the error is made retryable. Returns true if nothing has run, so that the statement can
    /// be sent again at once.
    pub fn may_run_again(&self, sql: &str, first: &mut Part) -> bool {
        let (Some(Err(error)), Some(statement)) = (&mut first.end, self.statement()) else { return false };
        let staleness = code_in(error).and_then(|code| {
            code.staleness(first.summary.bound, self.effects.verb, statement.has_user_types())
        });
        let Some(staleness) = staleness.filter(|_| self.may_be_outdated && !first.summary.skipped) else {
            return false;
        };
        if staleness == Staleness::Refused {
            self.session.forget(sql, statement);
            return false;
        }
        self.session.invalidate_cache(staleness);
        *error = staleness.mark(error.clone());
        first.summary.left_idle && error.kind() == ErrorKind::Database
    }
}

impl Session {
    /// Runs a statement that has no handle to its end. Returns the rows that the call keeps, and how many it changed.
    pub async fn complete(
        self: &Arc<Self>,
        call: &mut Call<'_>,
        borrower: Borrower,
    ) -> Result<(Vec<Row>, u64), Error> {
        let mut may_retry = true;
        let (pending, whole) = loop {
            let mut pending = self.submit(call, borrower).await?;
            let mut whole = pending.part().await;
            pending.read_to_end(&mut whole).await;
            if !(pending.may_run_again(call.query.sql, &mut whole) && std::mem::take(&mut may_retry)) {
                break (pending, whole);
            }
        };
        whole.end.transpose()?;
        let mut rows = Vec::new();
        if let Some(statement) = pending.statement() {
            let columns = match statement.columns().outdated_by(&whole.data) {
                Some(columns) => self.in_time(self.describe_afresh(columns)).await?,
                None => statement.columns().clone(),
            };
            columns.read(whole.data, |row| rows.push(row))?;
        }
        Ok((rows, whole.summary.affected))
    }
}
