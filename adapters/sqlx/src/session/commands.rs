//! The pool's own SQL, for each database.

use scopepool::adapter::Dialect;
use scopepool::manager::{Begin, Properties};
use scopepool::{Error, Isolation};

use crate::errors::misuse;

/// PostgreSQL's alone.
pub mod postgres {
    /// Outside a transaction block, each message begins a transaction of its own.
    pub const IS_IN_TRANSACTION: &str = "SELECT pg_catalog.now() <> pg_catalog.statement_timestamp()";
    pub const SET_LOCALLY: &str = "SELECT pg_catalog.set_config($1, $2, true)";
    pub const SETTING: &str = "SELECT coalesce(pg_catalog.current_setting($1, true), '')";
    /// A `lock_timeout` of the application's takes precedence.
    pub const LIMIT_LOCK_WAITS: &str = "SELECT pg_catalog.set_config('lock_timeout', $1, $2::bool) \
        WHERE pg_catalog.current_setting('lock_timeout') = '0'";
    /// A write to a foreign table takes no transaction id, and shows only in its lock.
    pub const HAS_WRITTEN: &str = "SELECT pg_catalog.pg_current_xact_id_if_assigned() IS NOT NULL OR EXISTS \
        (SELECT FROM pg_catalog.pg_foreign_table JOIN pg_catalog.pg_locks ON relation = ftrelid \
         WHERE pid = pg_catalog.pg_backend_pid() AND mode <> 'AccessShareLock')";
    pub const CHECK_CONSTRAINTS: &str = "SAVEPOINT scopepool_check; SET CONSTRAINTS ALL IMMEDIATE; \
        ROLLBACK TO scopepool_check; RELEASE scopepool_check";
    /// `DISCARD ALL` would also empty sqlx's cache. Its rows are SQL that finishes it.
    pub const RESET: &str = "RESET statement_timeout; CLOSE ALL; SET SESSION AUTHORIZATION DEFAULT; RESET ROLE; \
        RESET ALL; UNLISTEN *; DISCARD TEMP; DISCARD SEQUENCES; SELECT pg_catalog.pg_advisory_unlock_all(); \
        SELECT pg_catalog.format('DEALLOCATE %I;', name) FROM pg_catalog.pg_prepared_statements WHERE from_sql";
}

/// SQLite's alone.
pub mod sqlite {
    /// It fails inside a transaction.
    pub const IS_OUTSIDE_TRANSACTION: &str = "BEGIN; ROLLBACK";
    pub const READ_ONLY: &str = "PRAGMA query_only = 1";
    /// How many rows break a foreign key, if those are enforced.
    pub const BROKEN_KEYS: &str =
        "SELECT CAST(count(*) AS text) FROM pragma_foreign_keys, pragma_foreign_key_check WHERE foreign_keys";
}

/// MySQL's alone.
pub mod mysql {
    /// It fails outside a transaction, where a savepoint ends with its own statement.
    pub const IS_IN_TRANSACTION: &str = "SAVEPOINT scopepool_probe; RELEASE SAVEPOINT scopepool_probe";
    pub const WARNINGS: &str = "SHOW WARNINGS";
    pub const NOT_ALL_UNDONE: &str = "1196";
}

/// The clauses that PostgreSQL and MySQL both take after `TRANSACTION`.
fn characteristics(properties: Properties) -> Option<String> {
    let isolation = properties.isolation.map(|isolation| match isolation {
        Isolation::ReadUncommitted => "ISOLATION LEVEL READ UNCOMMITTED",
        Isolation::ReadCommitted => "ISOLATION LEVEL READ COMMITTED",
        Isolation::RepeatableRead => "ISOLATION LEVEL REPEATABLE READ",
        _ => "ISOLATION LEVEL SERIALIZABLE",
    });
    let clauses: Vec<_> = isolation.into_iter().chain(properties.read_only.then_some("READ ONLY")).collect();
    (!clauses.is_empty()).then(|| clauses.join(", "))
}

pub fn check_settings(dialect: Dialect, settings: &[(String, String)]) -> Result<(), Error> {
    if dialect == Dialect::Postgres || settings.is_empty() {
        return Ok(());
    }
    Err(misuse(
        "`Transaction::setting` and `Scope::setting` need PostgreSQL: MySQL and SQLite have no setting that ends \
         with a transaction",
    ))
}

pub fn begin(dialect: Dialect, begin: &Begin) -> String {
    match (dialect, characteristics(begin.properties())) {
        (Dialect::Postgres, clauses) => {
            format!(
                "BEGIN {}{}",
                clauses.unwrap_or_default(),
                if begin.deferrable() { " DEFERRABLE" } else { "" }
            )
        }
        (Dialect::MySql, Some(clauses)) => format!("SET TRANSACTION {clauses}; BEGIN"),
        // It waits for the one writer here. At a later write it could only fail, as it might have read by then.
        (Dialect::Sqlite, _) if !begin.properties().read_only => "BEGIN IMMEDIATE".into(),
        _ => "BEGIN".into(),
    }
}

/// Gives the session these properties, from its defaults. SQLite is always serializable.
pub fn configure(dialect: Dialect, properties: Properties) -> Option<String> {
    match dialect {
        Dialect::Postgres => {
            Some(format!("SET SESSION CHARACTERISTICS AS TRANSACTION {}", characteristics(properties)?))
        }
        Dialect::MySql => Some(format!("SET SESSION TRANSACTION {}", characteristics(properties)?)),
        _ => properties.read_only.then(|| sqlite::READ_ONLY.into()),
    }
}

/// Lists, by name and value, the session's variables that [`configure`] changes.
pub fn list_properties(dialect: Dialect) -> &'static str {
    match dialect {
        Dialect::Postgres => {
            "SELECT name, setting FROM pg_catalog.pg_settings \
             WHERE name IN ('default_transaction_isolation', 'default_transaction_read_only')"
        }
        // Which pair exists depends on the server and its version.
        Dialect::MySql => {
            "SHOW SESSION VARIABLES WHERE variable_name IN \
             ('transaction_isolation', 'transaction_read_only', 'tx_isolation', 'tx_read_only')"
        }
        _ => "SELECT 'query_only', CAST(query_only AS text) FROM pragma_query_only",
    }
}

/// Puts back one of those. Both are the server's own words.
pub fn restore_property(dialect: Dialect, name: &str, value: &str) -> String {
    format!("{} {name} = '{value}';", if dialect == Dialect::Sqlite { "PRAGMA" } else { "SET SESSION" })
}
