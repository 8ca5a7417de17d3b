//! What a trace may say of a statement.

use tracing::Span;

use crate::sql::{Dialect, Effects};

/// The span of one statement. [`name`] completes it.
pub fn statement_span(dialect: Dialect) -> Span {
    let system = match dialect {
        Dialect::Postgres => "postgresql",
        Dialect::MySql => "mysql",
        Dialect::Sqlite => "sqlite",
    };
    tracing::debug_span!(
        "scopepool.statement",
        db.system.name = system,
        db.operation.name = tracing::field::Empty
    )
}

/// Records the statement's first keyword, which is all of its text that cannot be a secret.
pub fn name(span: &Span, effects: &Effects) {
    span.record("db.operation.name", effects.verb);
}
