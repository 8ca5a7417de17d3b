//! Recording what a request has cost the database.

use std::sync::OnceLock;

use tracing::Span;
use tracing::field::Empty;

use crate::Context;

/// Records a context's usage when it is dropped, so that a request which is cancelled has its figures too.
pub(super) struct UsageRecorder {
    /// The layer's own span, and the one around it, which gets the fields if it has declared them.
    spans: [Span; 2],
    context: OnceLock<Context>,
}

impl UsageRecorder {
    pub fn new() -> Self {
        let own = tracing::debug_span!(
            "scopepool.request",
            db.statements = Empty,
            db.time = Empty,
            db.wait = Empty
        );
        Self { spans: [own, Span::current()], context: OnceLock::new() }
    }

    /// The span in which the request is to run.
    pub fn span(&self) -> Span {
        self.spans[0].clone()
    }

    /// Starts recording the usage of the current context.
    pub fn attach(&self) {
        self.context.get_or_init(Context::current);
    }
}

impl Drop for UsageRecorder {
    fn drop(&mut self) {
        let usage = self.context.get().map(Context::usage).unwrap_or_default();
        for span in &self.spans {
            span.record("db.statements", usage.statements)
                .record("db.time", usage.time.as_secs_f64())
                .record("db.wait", usage.wait.as_secs_f64());
        }
    }
}
