//! How far a server has come in the log that its replicas follow.

use std::collections::HashMap;
use std::time::Duration;

use futures_util::TryStreamExt;
use scopepool::adapter::Dialect;
use scopepool::adapter::postgres::{PROGRESS, read_progress};
use scopepool::manager::Progress;
use scopepool::{Error, ErrorKind};
use sqlx::{Column, Row, SqlSafeStr};

use super::Session;
use crate::Backend;
use crate::backend::Query;
use crate::errors::misuse;

/// The row of a `SHOW … STATUS`, by column, without its nulls.
type Status = HashMap<String, String>;

impl<DB: Backend> Session<DB> {
    pub async fn progress(&mut self) -> Result<Progress, Error> {
        match DB::DIALECT {
            Dialect::Postgres => read_progress(&self.ask(PROGRESS, &[]).await?.concat().concat()),
            Dialect::MySql => self.binary_log_progress().await,
            _ => Err(misuse("`with_replicas` needs PostgreSQL or MySQL: SQLite has no replicas")),
        }
    }

    /// A replica names its place in its source's binary log, so it must follow the primary directly.
    async fn binary_log_progress(&mut self) -> Result<Progress, Error> {
        if let Some(status) = self.show("SHOW REPLICA STATUS").await? {
            let replayed = position(&status, "Relay_Source_Log_File", "Exec_Source_Log_Pos")?;
            // It is null while replication is stopped.
            let behind = status.get("Seconds_Behind_Source").and_then(|seconds| seconds.parse().ok());
            return Ok(Progress::Replica {
                replayed,
                age: behind.map_or(Duration::MAX, Duration::from_secs),
            });
        }
        let status = match self.show("SHOW MASTER STATUS").await {
            // MySQL 8.4 has only the newer words.
            Err(error) if error.kind() == ErrorKind::Database => {
                self.show("SHOW BINARY LOG STATUS").await.or(Err(error))
            }
            status => status,
        };
        let written = position(&status?.unwrap_or_default(), "File", "Position")?;
        Ok(Progress::Primary { written, flushed: written })
    }

    async fn show(&mut self, sql: &'static str) -> Result<Option<Status>, Error> {
        let read = |row: DB::Row| {
            // MariaDB's columns have the older names.
            let name = |column: &DB::Column| column.name().replace("Master", "Source");
            let text = |column: &DB::Column| Some((name(column), DB::text(&row, column.ordinal()).ok()?));
            row.columns().iter().filter_map(text).collect()
        };
        let rows = async {
            let steps = DB::fetch_many(self.link.connection()?, Query::new(sql.into_sql_str(), None));
            steps
                .try_fold(None, |first: Option<Status>, step| {
                    std::future::ready(Ok(first.or(step.right().map(read))))
                })
                .await
        };
        rows.await.map_err(|error| self.own_error(error))
    }
}

/// The number of a log file, as in `binlog.000042`, and then the offset in it.
fn position(status: &Status, file: &str, offset: &str) -> Result<u64, Error> {
    const OFFSET_BITS: u32 = 40;
    let number = |column: &str| status.get(column)?.rsplit('.').next()?.parse::<u64>().ok();
    let position = number(file).zip(number(offset)).map(|(file, offset)| (file << OFFSET_BITS) + offset);
    position.ok_or_else(|| {
        Error::other("the server names no place in a binary log; is log_bin on at the primary?")
    })
}
