use std::sync::Arc;

use scopepool::adapter::Dialect;
use scopepool::rules::codes::Code;
use scopepool::{Credentials, Error};
use sqlx::error::DatabaseError;
use sqlx::postgres::{PgConnectOptions, PgDatabaseError, PgRow, PgSeverity};
use sqlx::{ConnectOptions, Connection, PgConnection, Postgres, Row};

use super::{Backend, Driver, Pending, Stop};

impl Backend for Postgres {}

impl Driver for Postgres {
    const DIALECT: Dialect = Dialect::Postgres;
    const ERRORS_ABORT: bool = true;
    const CONFIRMS_STATEMENTS: bool = true;

    executor_methods!();

    fn size(row: &PgRow) -> usize {
        let length = |column| Some(row.try_get_raw(column).ok()?.as_bytes().ok()?.len());
        (0..row.len()).map(|column| 24 + length(column).unwrap_or(0)).sum()
    }

    fn code(error: &dyn DatabaseError) -> Option<Code<'_>> {
        let error = error.as_error().downcast_ref::<PgDatabaseError>()?;
        let is_fatal = matches!(error.severity(), PgSeverity::Fatal | PgSeverity::Panic);
        Some(Code::Postgres { sqlstate: error.code(), is_fatal, routine: error.routine() })
    }

    fn sign_on(options: PgConnectOptions, credentials: &Credentials) -> Result<PgConnectOptions, Error> {
        Ok(options.username(credentials.user()).password(credentials.password()))
    }

    fn set_up(connection: &mut PgConnection, options: PgConnectOptions) -> Pending<'_, Arc<dyn Stop>> {
        // With its start, as the server gives a process id out again.
        const OWN: &str = "SELECT pg_catalog.pg_backend_pid(), (SELECT pg_catalog.date_part('epoch', \
            backend_start) FROM pg_catalog.pg_stat_get_activity(pg_catalog.pg_backend_pid()))";
        Box::pin(async move {
            let row = sqlx::raw_sql(OWN).fetch_one(connection).await?;
            Ok(Arc::new(Process { options, id: row.try_get(0)?, started: row.try_get(1)? }) as _)
        })
    }
}

/// sqlx keeps the key of a cancel request to itself, so a second connection asks the server.
struct Process {
    options: PgConnectOptions,
    id: i32,
    /// Hidden from a session whose default role is not its user.
    started: Option<f64>,
}

impl Stop for Process {
    fn stop(&self) -> Pending<'_, ()> {
        const CANCEL: &str = "SELECT pg_catalog.pg_cancel_backend(pid) FROM pg_catalog.pg_stat_get_activity($1) \
            WHERE pg_catalog.abs(pg_catalog.date_part('epoch', backend_start) - $2) < 0.001";
        Box::pin(async move {
            let mut second = self.options.connect().await?;
            sqlx::query(CANCEL).bind(self.id).bind(self.started).fetch_one(&mut second).await?;
            second.close().await
        })
    }
}
