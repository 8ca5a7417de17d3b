//! Implements two-phase commit for sqlx's connections.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use scopepool::Error;
use scopepool::adapter::Dialect;
use scopepool::internal::rules::decisions::Table;
use scopepool::internal::{Receipt, SqlLog};
use scopepool::manager::{Decision, TwoPhase};

use crate::session::Conclusion;
use crate::{Backend, Connection, Sqlx};

/// PostgreSQL can be any branch of a two-phase commit. MySQL and SQLite can only be its decider.
impl<DB: Backend> TwoPhase for Sqlx<DB> {
    scopepool::two_phase_through_sql_log!();
}

impl<DB: Backend> SqlLog<Connection<DB>> for Sqlx<DB> {
    fn dialect(&self) -> Dialect {
        DB::DIALECT
    }

    fn ask<'a>(
        &'a self,
        connection: &'a Connection<DB>,
        sql: String,
    ) -> BoxFuture<'a, Result<Vec<String>, Error>> {
        Box::pin(connection.submit(|session, outlet| Box::pin(session.ask_log(sql, outlet.closed()))).first())
    }

    fn set<'a>(&'a self, connection: &'a Connection<DB>, sql: String) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(connection.submit(|session, _| Box::pin(session.set_state(sql))).first())
    }

    fn record<'a>(
        &'a self,
        connection: &'a Connection<DB>,
        decision: Decision<'_>,
        participants: &[String],
    ) -> BoxFuture<'a, Result<(), Error>> {
        let commands = Table(DB::DIALECT).record(decision, participants);
        Box::pin(connection.submit(|session, _| Box::pin(session.record_decision(commands))).first())
    }

    fn commit<'a>(
        &'a self,
        connection: &'a Connection<DB>,
        receipt: Arc<Receipt>,
    ) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(connection.conclude(Conclusion::CommitWith(receipt)))
    }

    fn prepare<'a>(
        &'a self,
        connection: &'a Connection<DB>,
        sql: String,
    ) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(connection.conclude(Conclusion::Prepare(sql)))
    }
}
