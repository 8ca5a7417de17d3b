//! A physical connection, as the pool's hooks see it.

use std::fmt;
use std::sync::Arc;

use tokio_postgres::Row;
use tokio_postgres::types::ToSql;

use crate::Error;
use crate::context::Frame;
use crate::handle::Watch;
use crate::pool::Sharing;
use crate::postgres::session::{Borrower, Call, Form, Query, Session};
use crate::postgres::wire::Keep;
use crate::sql::{Dialect, Sql};

/// A physical connection, as the pool's hooks see it. Statements on it are tracked like a handle's.
pub struct Connection(pub(crate) Arc<Session>);

impl Connection {
    /// Runs statements that are separated by semicolons.
    ///
    /// ```no_run
    /// # async fn example(connection: &scopepool::postgres::Connection) -> Result<(), scopepool::Error> {
    /// connection.batch_execute("SET timezone = 'UTC'; SET work_mem = '16MB'").await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// [`Database`](crate::ErrorKind::Database) if the server refuses it, and
    /// [`ConnectionLost`](crate::ErrorKind::ConnectionLost) if the link breaks.
    pub async fn batch_execute(&self, sql: &str) -> Result<(), Error> {
        self.complete(Call::without_params(Query::new(sql), Form::Simple, Keep::Outcome)).await.map(drop)
    }

    /// Runs a statement, and returns its rows.
    ///
    /// ```no_run
    /// # async fn example(connection: &scopepool::postgres::Connection) -> Result<(), scopepool::Error> {
    /// let rows = connection.query("SELECT version()", &[]).await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As [`batch_execute`](Self::batch_execute).
    pub async fn query(&self, sql: &str, params: &[&(dyn ToSql + Sync)]) -> Result<Vec<Row>, Error> {
        Ok(self.complete(Call::new(Query::new(sql), params, Keep::All)).await?.0)
    }

    /// Runs a statement, and returns how many rows it changed.
    ///
    /// ```no_run
    /// # async fn example(connection: &scopepool::postgres::Connection) -> Result<(), scopepool::Error> {
    /// connection.execute("SELECT register_session($1)", &[&"shop"]).await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As [`batch_execute`](Self::batch_execute).
    pub async fn execute(&self, sql: &str, params: &[&(dyn ToSql + Sync)]) -> Result<u64, Error> {
        Ok(self.complete(Call::new(Query::new(sql), params, Keep::Outcome)).await?.1)
    }

    async fn complete(&self, mut call: Call<'_>) -> Result<(Vec<Row>, u64), Error> {
        self.0.note_hook(call.query.sql, &call.effects());
        call.watch = Watch::in_run(&Sql::of(call.query.sql, Dialect::Postgres));
        let borrower = Borrower::direct(Sharing::Shareable, Frame::current_is_read_only());
        let result = self.0.complete(&mut call, borrower).await;
        call.end(result)
    }
}

impl fmt::Debug for Connection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Connection").field("backend", &self.0.link().backend().pid).finish_non_exhaustive()
    }
}
