use std::sync::Arc;

use scopepool::adapter::Dialect;
use scopepool::manager::Failure;
use scopepool::{Credentials, Error};
use sqlx::error::DatabaseError;
use sqlx::postgres::{PgConnectOptions, PgDatabaseError, PgRow, PgSeverity};
use sqlx::{ConnectOptions, Connection, PgConnection, Postgres, Row};

use super::{Backend, Driver, Pending, Stop, Verdict};

impl Backend for Postgres {}

impl Driver for Postgres {
    const DIALECT: Dialect = Dialect::Postgres;

    executor_methods!();

    fn size(row: &PgRow) -> usize {
        let length = |column| Some(row.try_get_raw(column).ok()?.as_bytes().ok()?.len());
        (0..row.len()).map(|column| 24 + length(column).unwrap_or(0)).sum()
    }

    fn judge(error: &dyn DatabaseError) -> Verdict {
        let Some(error) = error.as_error().downcast_ref::<PgDatabaseError>() else { return Verdict::Unclear };
        let is_fatal = matches!(error.severity(), PgSeverity::Fatal | PgSeverity::Panic);
        match error.code() {
            // One session's own timeouts, and a conflict with recovery on a standby.
            "57P05" | "25P03" | "25P04" | "40001" if is_fatal => Verdict::Lost(Failure::Session),
            _ if is_fatal => Verdict::Lost(Failure::Fatal),
            "40001" | "40P01" => Verdict::Conflict,
            // A schema change has outdated a cached statement, which sqlx has now forgotten.
            "0A000" if error.routine() == Some("RevalidateCachedQuery") => Verdict::Conflict,
            // A proxy has lost its server.
            code if code.starts_with("08") => Verdict::Unclear,
            _ => Verdict::Refused,
        }
    }

    fn sign_on(options: PgConnectOptions, credentials: &Credentials) -> Result<PgConnectOptions, Error> {
        Ok(options.username(credentials.user()).password(credentials.password()))
    }

    fn stopper(connection: &mut PgConnection, options: PgConnectOptions) -> Pending<'_, Arc<dyn Stop>> {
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
