//! The [`Manager`] for PostgreSQL.

use std::time::Duration;

use futures_util::future::BoxFuture;

use super::session::Session;
use super::wire::{Queue, ToStop};
use super::{Connection, Postgres, link};
use crate::manager::internals::Internals;
use crate::manager::sql_log::SqlLog;
use crate::manager::{Begin, Condition, Failure, Outcome, Properties, Role, Savepoint, Standing, Writes};
use crate::rules::codes;
use crate::rules::postgres::{read_standing, standing};
use crate::{Credentials, Error, Manager};

impl Manager for Postgres {
    type Connection = Connection;

    async fn connect(&self, credentials: Option<&Credentials>) -> Result<Connection, Error> {
        let session = Session::new(link::connect(&self.target, credentials, self.tuning).await?, self);
        // A pooler's console refuses this. A session that has no quick reset gets the full one.
        let _a_loss_shows_as_a_fault = session.set_up().await;
        Ok(Connection(session))
    }

    fn validate(&self) -> Result<(), Error> {
        let limits = [
            ("statement_timeout", self.tuning.statement_timeout),
            ("own_lock_timeout", self.tuning.own_lock_timeout),
        ];
        if let Some((name, _)) = limits.iter().find(|(_, limit)| limit.is_some_and(|limit| limit.is_zero())) {
            return Err(Error::config(format!("{name} is zero; give a value above zero, or None")));
        }
        link::validate(&self.target)
    }

    async fn check(&self, connection: &Connection) -> Result<(), Error> {
        connection.0.ping().await
    }

    fn fault(&self, connection: &Connection) -> Option<Error> {
        connection.0.wire().inspect(|queue| queue.transaction().doubt().cloned().or_else(|| queue.fault()))
    }

    fn condition(&self, connection: &Connection) -> Condition {
        connection.0.condition()
    }

    fn mark_clean(&self, connection: &Connection) {
        connection.0.mark_clean();
    }

    fn classify(&self, connection: &Connection, error: &Error) -> Failure {
        let closure = connection.0.wire().inspect(|queue| {
            queue
                .closure()
                .map(|closure| if closure.is_own { Failure::Session } else { codes::loss(&closure.reason) })
        });
        closure.unwrap_or_else(|| codes::reach(error, connection.0.writable()))
    }

    async fn interrupt(&self, connection: &Connection) -> Result<(), Error> {
        let wire = connection.0.wire();
        let had_work = wire.inspect(Queue::has_unwanted);
        wire.stop_unwanted(ToStop::Harmless).await;
        wire.fault().filter(|_| had_work).map_or(Ok(()), Err)?;
        connection.0.unpin().await
    }

    async fn reset(&self, connection: &Connection) -> Result<(), Error> {
        connection.0.reset().await
    }

    async fn disconnect(&self, connection: &Connection) {
        connection.0.link().close().await;
    }

    async fn configure(&self, connection: &Connection, properties: Properties) -> Result<(), Error> {
        connection.0.in_time(connection.0.configure(properties)).await
    }

    fn has_transactions(&self) -> bool {
        true
    }

    async fn begin(&self, connection: &Connection, begin: &Begin) -> Result<(), Error> {
        connection.0.begin(begin).await
    }

    async fn commit(&self, connection: &Connection) -> Result<(), Error> {
        connection.0.conclude("COMMIT", None).await
    }

    async fn rollback(&self, connection: &Connection) -> Result<(), Error> {
        connection.0.rollback().await
    }

    async fn savepoint(&self, connection: &Connection, savepoint: &Savepoint) -> Result<(), Error> {
        connection.0.savepoint(savepoint.depth)
    }

    async fn verify_savepoint(&self, connection: &Connection, _: &Savepoint) -> Result<(), Error> {
        connection.0.verify().await
    }

    async fn close_savepoint(
        &self,
        connection: &Connection,
        savepoint: &Savepoint,
        outcome: Outcome,
    ) -> Result<(), Error> {
        connection.0.close_savepoint(savepoint.depth, outcome).await
    }

    async fn writes(&self, connection: &Connection) -> Result<Writes, Error> {
        connection.0.writes().await
    }

    fn limit_lock_waits(&self, connection: &Connection) {
        connection.0.limit_lock_waits();
    }

    async fn standing(&self, connection: &Connection, _: Role) -> Result<Standing, Error> {
        read_standing(&connection.0.wire().query_values(&standing()).await?.concat())
    }

    fn internals(&self) -> &dyn Internals<Connection> {
        self
    }
}

impl Internals<Connection> for Postgres {
    fn record_baseline<'a>(&'a self, connection: &'a Connection) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(connection.0.record_baseline())
    }

    fn expect_return(&self, connection: &Connection) {
        connection.0.expect_return();
    }

    fn release(&self, connection: &Connection, limit: Duration) {
        connection.0.release(limit);
    }

    fn can_refuse_writes(&self) -> bool {
        true
    }

    fn reply_timeout(&self) -> Option<Duration> {
        self.tuning.statement_timeout
    }

    fn sql_log(&self) -> Option<&dyn SqlLog<Connection>> {
        Some(self)
    }
}
