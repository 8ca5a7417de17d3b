//! The report on a statement that has ended.

use std::fmt;
use std::panic::Location;
use std::time::Duration;

use crate::Error;
use crate::runtime::CallSite;
use crate::sql::{Dialect, Sql};

/// One of the application's statements, as [`on_statement`](crate::pool::Builder::on_statement) sees it.
pub struct StatementReport<'a> {
    pub(crate) sql: &'a Sql,
    pub(crate) call_site: Option<CallSite>,
    pub(crate) duration: Duration,
    pub(crate) rows: u64,
    pub(crate) error: Option<&'a Error>,
}

impl StatementReport<'_> {
    /// The SQL, with `?` for each literal and each setting's value, and without comments. It is cut short after 4 KiB.
    ///
    /// ```no_run
    /// # fn example(statement: &scopepool::pool::StatementReport<'_>) {
    /// assert_eq!(statement.sql(), "SELECT name FROM items WHERE id = $1 LIMIT ?");
    /// # }
    /// ```
    pub fn sql(&self) -> &str {
        self.sql.masked()
    }

    /// Its verbs and tables.
    ///
    /// ```no_run
    /// # fn example(statement: &scopepool::pool::StatementReport<'_>) {
    /// assert_eq!(statement.summary(), "SELECT items");
    /// # }
    /// ```
    pub fn summary(&self) -> &str {
        self.sql.summary()
    }

    /// The time from when it got its connection to its end. For a stream that is only the time spent waiting for rows,
    /// and for a queued write it is the round trip of its batch.
    ///
    /// ```no_run
    /// # fn example(statement: &scopepool::pool::StatementReport<'_>) {
    /// println!("{:?}", statement.duration());
    /// # }
    /// ```
    pub fn duration(&self) -> Duration {
        self.duration
    }

    /// How many rows it returned, or else how many it changed. A stream that was dropped counts those that were read.
    ///
    /// ```no_run
    /// # fn example(statement: &scopepool::pool::StatementReport<'_>) {
    /// let is_large = statement.rows() > 10_000;
    /// # }
    /// ```
    pub fn rows(&self) -> u64 {
        self.rows
    }

    /// Why it failed, or that it was dropped before its reply. Unlike the SQL, a server's message can quote a value.
    ///
    /// ```no_run
    /// # fn example(statement: &scopepool::pool::StatementReport<'_>) {
    /// let sqlstate = statement.error().and_then(|error| error.sqlstate());
    /// # }
    /// ```
    pub fn error(&self) -> Option<&Error> {
        self.error
    }

    /// The line that sent it. sqlx, SeaORM and Diesel call the pool from their own code, so there it is the line that got the
    /// connection or began the transaction, if there is one.
    ///
    /// ```no_run
    /// # fn example(statement: &scopepool::pool::StatementReport<'_>) {
    /// let file = statement.call_site().map(|site| site.file());
    /// # }
    /// ```
    pub fn call_site(&self) -> Option<&'static Location<'static>> {
        self.call_site
    }

    /// OpenTelemetry's `error.type`: the server's code, or else the error's kind.
    pub(super) fn error_type(&self) -> Option<String> {
        self.error.map(|error| error.sqlstate().map_or_else(|| format!("{:?}", error.kind()), String::from))
    }
}

/// OpenTelemetry's `db.system.name`.
pub(super) fn system(dialect: Dialect) -> &'static str {
    match dialect {
        Dialect::Postgres => "postgresql",
        Dialect::MySql => "mysql",
        Dialect::Sqlite => "sqlite",
    }
}

impl fmt::Debug for StatementReport<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StatementReport")
            .field("sql", &self.sql())
            .field("duration", &self.duration)
            .field("rows", &self.rows)
            .field("error", &self.error_type())
            .finish_non_exhaustive()
    }
}
