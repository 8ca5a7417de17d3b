//! A queued write: a statement of the application's that its caller does not wait for.

use tokio::time::Instant;

use crate::postgres::errors::code_in;
use crate::rules::codes::{CANCELLED, Staleness};
use crate::runtime::CallSite;
use crate::{Error, ErrorKind};

/// What is needed to report a queued write's failure after its caller has moved on.
#[derive(Clone, Copy)]
pub(crate) struct Write {
    call_site: CallSite,
    /// When the transaction or savepoint that it belongs to runs out of time.
    pub(super) deadline: Option<Instant>,
    /// Set if it runs a cached statement, to whether that statement has user-defined types.
    cached: Option<bool>,
    pub(super) cancel: Cancel,
}

/// When a cancel request may hit a write that has been sent.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Cancel {
    /// Once the awaited statement of its batch is abandoned, which makes their level rollback-only anyway.
    WithItsBatch,
    /// A savepoint has opened behind the write, and abandoning that savepoint must not harm the write's own level.
    Never,
    /// It has run out of time.
    Now,
}

impl Write {
    pub fn new(call_site: CallSite, deadline: Option<Instant>) -> Self {
        Self { call_site, deadline, cached: None, cancel: Cancel::WithItsBatch }
    }

    /// Records that the write runs a cached statement, which a schema change may have invalidated.
    pub fn cached(self, has_user_types: bool) -> Self {
        Self { cached: Some(has_user_types), ..self }
    }

    /// Returns the write's error as its transaction is to report it, and whether the statement cache may be stale.
    pub(super) fn explain(
        &self,
        error: Error,
        was_bound: bool,
        verb: Option<&str>,
    ) -> (Error, Option<Staleness>) {
        let call_site = self.call_site;
        if self.cancel == Cancel::Now && error.sqlstate() == Some(CANCELLED) {
            let timeout =
                error.causing(ErrorKind::Timeout, format_args!("the write queued at {call_site} timed out"));
            return (timeout.rolled_back(), None);
        }
        let staleness = self
            .cached
            .and_then(|has_user_types| code_in(&error)?.staleness(was_bound, verb, has_user_types));
        let error = error.causing(error.kind(), format_args!("the write queued at {call_site} failed"));
        (staleness.into_iter().fold(error, |error, staleness| staleness.mark(error)), staleness)
    }
}
