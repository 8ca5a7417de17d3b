//! Implements two-phase commit for the native manager.

use std::sync::Arc;

use futures_util::future::BoxFuture;

use super::{Connection, Postgres};
use crate::Error;
use crate::manager::sql_log::{Receipt, SqlLog};
use crate::manager::{Decision, TwoPhase};
use crate::rules::decisions::Table;
use crate::sql::Dialect;

impl TwoPhase for Postgres {
    crate::two_phase_through_sql_log!();
}

impl SqlLog<Connection> for Postgres {
    fn dialect(&self) -> Dialect {
        Dialect::Postgres
    }

    fn ask<'a>(
        &'a self,
        connection: &'a Connection,
        sql: String,
    ) -> BoxFuture<'a, Result<Vec<String>, Error>> {
        Box::pin(async move { connection.0.query_values(&sql).await })
    }

    fn set<'a>(&'a self, connection: &'a Connection, sql: String) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(async move { connection.batch_execute(&sql).await })
    }

    fn record<'a>(
        &'a self,
        connection: &'a Connection,
        decision: Decision<'_>,
        participants: &[String],
    ) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(connection.0.record_decision(Table(Dialect::Postgres).record(decision, participants)))
    }

    fn commit<'a>(
        &'a self,
        connection: &'a Connection,
        receipt: Arc<Receipt>,
    ) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(async move { connection.0.conclude("COMMIT", Some(&receipt)).await })
    }

    fn prepare<'a>(&'a self, connection: &'a Connection, sql: String) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(async move { connection.0.conclude(&sql, None).await })
    }
}
