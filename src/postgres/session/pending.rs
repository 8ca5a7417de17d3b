//! A statement that is in the queue: its reply, what an error in it means, and its deadline.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::time::Instant;
use tokio_postgres::Row;
use tracing::{Instrument, Span};

use super::{Call, Prepared, Session};
use crate::handle::Access;
use crate::postgres::errors::is_outdated;
use crate::postgres::sql::{Class, Residue};
use crate::postgres::wire::{Part, Reply};
use crate::runtime::{deadline, until};
use crate::{Error, ErrorKind};

/// Dropping it before the last part of its reply abandons the statement.
pub(crate) struct Pending {
    pub reply: Reply,
    session: Arc<Session>,
    class: Class,
    /// `None` for a simple query.
    statement: Option<Arc<Prepared>>,
    is_cached: bool,
}

impl Pending {
    pub(super) fn new(
        session: Arc<Session>,
        reply: Reply,
        class: Class,
        statement: Option<Arc<Prepared>>,
        is_cached: bool,
    ) -> Self {
        Self { reply, session, class, statement, is_cached }
    }

    pub fn session(&self) -> &Arc<Session> {
        &self.session
    }

    pub fn statement(&self) -> Option<&Arc<Prepared>> {
        self.statement.as_ref()
    }

    /// The statement's first keyword, which is all of it that may go into a trace.
    pub fn verb(&self) -> Option<&'static str> {
        self.class.verb
    }

    pub fn poll_part(&mut self, cx: &mut Context<'_>) -> Poll<Part> {
        self.reply.poll_part(cx).map(|mut part| {
            if let Some(Err(error)) = &mut part.end {
                *error = self.explain(error.clone(), part.summary.skipped);
            }
            part
        })
    }

    /// A `COMMIT` whose reply is lost is in doubt, whoever sent it.
    fn explain(&self, error: Error, was_skipped: bool) -> Error {
        // A pooler goes on waiting for the reply to a simple query that the server has skipped.
        if was_skipped && self.statement.is_none() && self.session.tuning().transaction_pooler {
            self.session.state.lock().residue = Residue::Permanent;
        }
        self.session.end_if_lost(self.class);
        let was_sent = matches!(error.kind(), ErrorKind::ConnectionLost | ErrorKind::Database);
        if self.class.commits && was_sent && !self.session.is_refusal(&error) {
            error.in_doubt()
        } else {
            error
        }
    }

    /// Looks at the first part of the reply, and drops a cached statement that a schema change may
    /// have outdated. True if it did not run, and can be sent again.
    pub fn may_run_again(&self, text: &str, first: &Part) -> bool {
        let Some(Err(error)) = first.end.as_ref().filter(|_| self.is_cached && !first.summary.bound) else {
            return false;
        };
        let mut state = self.session.state.lock();
        let outdated = error.as_db_error().is_some_and(is_outdated);
        if outdated {
            state.cache.outdate_all();
        } else if error.sqlstate().is_some_and(|code| code.starts_with("42")) {
            state.cache.remove(text);
        }
        if outdated && error.sqlstate() == Some("26000") {
            // The statements of the lent client are gone too, and it would not notice.
            state.residue = Residue::Permanent;
        }
        outdated && first.summary.left_idle && error.kind() == ErrorKind::Database
    }
}

/// A statement's span and its `statement_timeout`.
pub(crate) struct Timer {
    span: Span,
    limit: Option<(Duration, Instant)>,
}

impl Session {
    /// Runs a statement that has no handle to its end. Returns the rows that the call keeps, and how many it changed.
    pub async fn complete(
        self: &Arc<Self>,
        call: &Call<'_>,
        access: Access,
    ) -> Result<(Vec<Row>, u64), Error> {
        let mut may_retry = true;
        let (pending, whole) = loop {
            let mut pending = self.submit(call, access).await?;
            let mut whole = poll_fn(|cx| pending.poll_part(cx)).await;
            while whole.end.is_none() {
                whole.append(poll_fn(|cx| pending.poll_part(cx)).await);
            }
            if !(pending.may_run_again(call.query.text, &whole) && std::mem::take(&mut may_retry)) {
                break (pending, whole);
            }
        };
        whole.end.transpose()?;
        let mut rows = Vec::new();
        if let Some(statement) = pending.statement() {
            let columns = match statement.columns().others_in(&whole.data) {
                Some(columns) => self.describe_columns(columns).await?,
                None => statement.columns().clone(),
            };
            columns.read(&whole.data, |row| rows.push(row))?;
        }
        Ok((rows, whole.summary.affected))
    }

    pub fn timer(&self) -> Timer {
        let span = tracing::debug_span!(
            "scopepool.statement",
            db.system.name = "postgresql",
            db.operation.name = tracing::field::Empty
        );
        let limit = self.tuning().statement_timeout;
        Timer { span, limit: limit.and_then(|limit| Some((limit, deadline(Some(limit))?))) }
    }
}

impl Timer {
    pub fn name(&self, verb: Option<&str>) {
        if !self.span.is_disabled() {
            self.span.record("db.operation.name", verb);
        }
    }

    /// Runs one step of the statement.
    pub async fn run<T>(&self, step: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        if self.limit.is_none() && self.span.is_disabled() {
            return step.await;
        }
        let (limit, end) = self.limit.unzip();
        Box::pin(until(end, step.instrument(self.span.clone()))).await.unwrap_or_else(|| {
            let message = format!(
                "no reply within {:?} (statement_timeout); the statement is being cancelled, but may have run",
                limit.unwrap_or_default()
            );
            Err(Error::plain(ErrorKind::Timeout, message))
        })
    }
}
