//! The adapter's SQL and rules for PostgreSQL. Most of the SQL is in `scopepool::internal::rules::postgres`, as the
//! native manager sends the same.

use std::sync::Arc;

use scopepool::adapter::Dialect;
use scopepool::internal::rules::codes::Code;
use scopepool::internal::rules::postgres as sql;
use scopepool::manager::{Begin, Properties, Role, Standing};
use scopepool::{Credentials, Error};
use sqlx::error::DatabaseError;
use sqlx::postgres::{PgConnectOptions, PgDatabaseError, PgRow, PgSeverity};
use sqlx::{AssertSqlSafe, Connection, PgConnection, Postgres, Row};

use super::driver::{ConnectionInfo, Driver, Pending, Pooler, StatusProbe, Stop, WriteGuard};
use super::hosts::Hosts;
use super::reconnect::Reconnect;

impl Driver for Postgres {
    const DIALECT: Dialect = Dialect::Postgres;
    const ERRORS_ABORT: bool = true;
    const CONFIRMS_STATEMENTS: bool = true;
    const HAS_SETTINGS: bool = true;
    const HAS_RESET: bool = true;
    /// The setting exists from PostgreSQL 14, and not on every system.
    const WATCH_CLIENT: Option<(&'static str, &'static str)> = Some((
        "SELECT pg_catalog.set_config('client_connection_check_interval', '1s', false) \
            WHERE pg_catalog.current_setting('client_connection_check_interval', true) = '0'",
        "SET client_connection_check_interval = '1s'",
    ));

    /// Outside a transaction block, each message begins a transaction of its own.
    const STATUS_PROBE: StatusProbe =
        StatusProbe::Answers("SELECT pg_catalog.now() <> pg_catalog.statement_timestamp()");
    /// Unlike a query, this does not take the transaction's snapshot.
    const ABORT_PROBE: &'static str = "SHOW transaction_isolation";
    const DEFAULT_PROPERTIES: &'static str = sql::DEFAULT_PROPERTIES;

    const SURVEY_WRITES: Option<&'static str> = Some(sql::SURVEY_WRITES);
    const WRITE_GUARD: WriteGuard = WriteGuard::Savepoint;
    const CHECK_CONSTRAINTS: Option<&'static str> = Some(sql::CHECK_CONSTRAINTS);
    const ISOLATION: Option<&'static str> = Some("SHOW transaction_isolation");

    fn begin(begin: &Begin) -> String {
        sql::begin(begin)
    }

    fn configure(properties: Properties) -> Option<String> {
        sql::configure(properties)
    }

    fn standing(connection: &mut PgConnection, _: Role) -> Pending<'_, Result<Standing, Error>> {
        Box::pin(async move {
            let rows = sqlx::raw_sql(AssertSqlSafe(sql::standing())).fetch_all(connection).await?;
            Ok(sql::read_standing(rows.first().ok_or(sqlx::Error::RowNotFound)?.try_get(0)?))
        })
    }

    executor_methods!();

    fn size(row: &PgRow) -> usize {
        let length = |column| Some(row.try_get_raw(column).ok()?.as_bytes().ok()?.len());
        (0..row.len()).map(|column| 24 + length(column).unwrap_or(0)).sum()
    }

    fn code(error: &dyn DatabaseError) -> Option<Code<'_>> {
        let error = error.as_error().downcast_ref::<PgDatabaseError>()?;
        let is_fatal = matches!(error.severity(), PgSeverity::Fatal | PgSeverity::Panic);
        Some(Code::Postgres {
            sqlstate: error.code(),
            is_fatal,
            routine: error.routine(),
            message: error.message(),
        })
    }

    fn read_url(url: &str) -> Result<Hosts<Self>, Error> {
        super::url::postgres(url)
    }

    fn place(options: &PgConnectOptions) -> String {
        let host = options.get_socket().map_or(options.get_host().into(), |socket| socket.to_string_lossy());
        format!("{host}:{}", options.get_port())
    }

    fn afresh(options: PgConnectOptions) -> PgConnectOptions {
        let mode = options.get_ssl_mode();
        options.ssl_mode(mode)
    }

    fn with_credentials(
        options: PgConnectOptions,
        credentials: &Credentials,
    ) -> Result<PgConnectOptions, Error> {
        Ok(options.username(credentials.user()).password(credentials.password()))
    }

    fn leading_nowhere(options: PgConnectOptions) -> PgConnectOptions {
        options.socket("/\0")
    }

    fn pooler(connection: &mut PgConnection, told: Option<bool>) -> Pending<'_, Option<Pooler>> {
        // sqlx hides the cancel key, by which the native manager detects a pooler. But sqlx puts this setting in its
        // startup message. A pooler starts its backends with its own startup message, and drops the setting or applies
        // it by `SET`.
        const IS_DIRECT: &str =
            "SELECT FROM pg_catalog.pg_settings WHERE name = 'extra_float_digits' AND source = 'client'";
        Box::pin(async move {
            let is_pooled = match told {
                Some(is_pooled) => is_pooled,
                None => sqlx::raw_sql(IS_DIRECT).fetch_all(&mut *connection).await?.is_empty(),
            };
            if is_pooled { try_a_named_statement(connection).await.map(Some) } else { Ok(None) }
        })
    }

    fn without_cache(options: PgConnectOptions) -> PgConnectOptions {
        options.statement_cache_capacity(0)
    }

    fn inspect_new(connection: &mut PgConnection, reconnect: Reconnect<Self>) -> Pending<'_, ConnectionInfo> {
        // The backend's start time is read too, because the server reuses process ids. Only the login's own role
        // may see that time or signal the process, and the session may have started in another role.
        const OWN: &str = "SET LOCAL ROLE NONE; SELECT pg_catalog.pg_backend_pid(), \
            (SELECT pg_catalog.date_part('epoch', backend_start) \
                FROM pg_catalog.pg_stat_get_activity(pg_catalog.pg_backend_pid())), \
            pg_catalog.current_setting('transaction_read_only') = 'off', \
            pg_catalog.current_setting('synchronous_standby_names') <> ''";
        Box::pin(async move {
            let own = AssertSqlSafe(format!("{OWN}, {}", sql::SETTINGS_SO_FAR));
            let row =
                sqlx::raw_sql(own).fetch_all(connection).await?.pop().ok_or(sqlx::Error::RowNotFound)?;
            let process = Process { reconnect, id: row.try_get(0)?, started: row.try_get(1)? };
            Ok(ConnectionInfo {
                stop: Arc::new(process),
                is_writable: row.try_get(2)?,
                has_standby: row.try_get(3)?,
                reset: Some(sql::reset(row.try_get(4)?) + "; SHOW default_transaction_read_only"),
            })
        })
    }
}

/// Finds out how a pooler treats named statements. A pooler that supports them renames each one on the server.
async fn try_a_named_statement(connection: &mut PgConnection) -> sqlx::Result<Pooler> {
    const IS_RENAMED: &str = "SELECT FROM pg_catalog.pg_prepared_statements \
        WHERE statement = pg_catalog.current_query() AND name NOT LIKE 'sqlx%'";
    sqlx::raw_sql("BEGIN").execute(&mut *connection).await?;
    let pooler = match sqlx::query(IS_RENAMED).fetch_all(&mut *connection).await {
        Ok(_) if connection.cached_statements_size() == 0 => Pooler::SeesNoNames,
        Ok(rows) if !rows.is_empty() => Pooler::CarriesStatements,
        // The server refuses the name if another client has left it on this backend.
        Ok(_) | Err(sqlx::Error::Database(_)) => Pooler::MixesUpStatements,
        Err(error) => return Err(error),
    };
    connection.clear_cached_statements().await?;
    sqlx::raw_sql("ROLLBACK").execute(connection).await?;
    Ok(pooler)
}

/// A backend process. sqlx does not expose the cancel key, so a second connection signals the process by SQL.
struct Process {
    reconnect: Reconnect<Postgres>,
    id: i32,
    started: Option<f64>,
}

impl Stop for Process {
    fn stop(&self) -> Pending<'_, ()> {
        self.signal("pg_cancel_backend", None)
    }

    fn end_session<'a>(&'a self, tag: Option<&'a str>) -> Pending<'a, ()> {
        self.signal("pg_terminate_backend", tag)
    }
}

impl Process {
    /// Calls `function` on this backend, or on the one whose `application_name` is `tag`. It fails if there is no such
    /// backend.
    fn signal(&self, function: &str, tag: Option<&str>) -> Pending<'_, ()> {
        let condition = match tag {
            Some(tag) => format!("application_name = {}", sql::literal(tag)),
            None => format!(
                "pid = {} AND pg_catalog.abs(pg_catalog.date_part('epoch', backend_start) - {}) < 0.001",
                self.id,
                self.started.unwrap_or_default()
            ),
        };
        // It is one simple query, so that it also passes a pooler.
        let signal = format!(
            "SET LOCAL ROLE NONE; SELECT pg_catalog.{function}(pid) FROM pg_catalog.pg_stat_activity WHERE {condition}"
        );
        Box::pin(async move {
            let mut second = self.reconnect.connect().await?;
            let signalled = sqlx::raw_sql(AssertSqlSafe(signal)).fetch_all(&mut second).await?;
            second.close().await?;
            signalled.first().map(drop).ok_or(sqlx::Error::RowNotFound)
        })
    }
}
