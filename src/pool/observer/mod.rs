//! Reports the application's statements: the span, the slow-statement warning, the histogram and the hook.
//!
//! Names follow OpenTelemetry's conventions for database clients. All SQL here is masked.

#[cfg(feature = "metrics")]
mod durations;
mod report;

use std::sync::Arc;
use std::time::Duration;

use tracing::Span;
use tracing::field::Empty;

use super::Settings;
use super::metrics::Metrics;
use crate::runtime::{CallSite, shielded};
use crate::sql::{Dialect, Sql};
pub use report::StatementReport;

pub(super) type StatementHook = Arc<dyn Fn(&StatementReport<'_>) + Send + Sync>;

pub(crate) struct Observer {
    pool: String,
    slow: Option<Duration>,
    hook: Option<StatementHook>,
    #[cfg(feature = "metrics")]
    durations: durations::Durations,
}

impl Observer {
    pub(super) fn new(settings: &Settings, hook: Option<StatementHook>, _metrics: &Metrics) -> Arc<Self> {
        Arc::new(Self {
            pool: settings.name.clone(),
            slow: settings.slow_statement,
            hook,
            #[cfg(feature = "metrics")]
            durations: durations::Durations::new(_metrics.label()),
        })
    }

    /// Opens a statement's span. If a subscriber wants it, [`describe`](Self::describe) must follow.
    #[inline]
    pub fn span() -> Span {
        tracing::debug_span!(
            "scopepool.statement",
            db.system.name = Empty,
            db.operation.name = Empty,
            db.query.summary = Empty,
            db.query.text = Empty,
            db.response.status_code = Empty,
            error.type = Empty,
            rows = Empty,
            code.file.path = Empty,
            code.line.number = Empty,
            otel.name = Empty,
            otel.kind = Empty,
            otel.status_code = Empty,
        )
    }

    #[cold]
    pub fn describe(span: &Span, sql: &str, dialect: Dialect, call_site: Option<CallSite>) {
        let sql = Sql::of(sql, dialect);
        span.record("db.system.name", report::system(dialect))
            .record("db.operation.name", sql.effects().verb)
            .record("db.query.summary", sql.summary())
            .record("db.query.text", sql.masked())
            .record("code.file.path", call_site.map(|call_site| call_site.file()))
            .record("code.line.number", call_site.map(|call_site| call_site.line()))
            .record("otel.name", sql.summary())
            .record("otel.kind", "client");
    }

    /// Whether [`report`](Self::report) has anything to do for a statement that has no span.
    #[inline]
    pub fn wants(&self, duration: Duration) -> bool {
        cfg!(feature = "metrics") || self.hook.is_some() || self.is_slow(duration)
    }

    fn is_slow(&self, duration: Duration) -> bool {
        self.slow.is_some_and(|limit| duration >= limit)
    }

    /// Reports a statement that has ended. No lock may be held, as this calls the application's code.
    pub fn report(&self, statement: &StatementReport<'_>, span: &Span) {
        let sqlstate = statement.error.and_then(|error| error.sqlstate());
        if !span.is_disabled() {
            span.record("rows", statement.rows)
                .record("db.response.status_code", sqlstate)
                .record("error.type", statement.error_type())
                .record("otel.status_code", statement.error.map(|_| "error"));
        }
        if self.is_slow(statement.duration) {
            tracing::warn!(
                target: "scopepool::slow_statement",
                pool = self.pool,
                duration = ?statement.duration,
                db.query.text = statement.sql(),
                call_site = statement.call_site.map(tracing::field::display),
                rows = statement.rows,
                error.type = statement.error_type(),
                "slow statement"
            );
        }
        #[cfg(feature = "metrics")]
        self.durations.record(statement);
        // The statement's result stands, so a panic must not reach its caller or its connection's task.
        if self.hook.as_ref().is_some_and(|hook| shielded(|| hook(statement)).is_none()) {
            tracing::error!(pool = self.pool, "the on_statement hook panicked");
        }
    }
}
