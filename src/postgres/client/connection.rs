//! A physical connection, as the pool's hooks see it.

use std::fmt;
use std::future::poll_fn;
use std::sync::Arc;

use tokio_postgres::Row;
use tokio_postgres::types::ToSql;

use crate::Error;
use crate::handle::Access;
use crate::postgres::session::{Call, Form, Query, Session};
use crate::postgres::wire::Keep;

/// A physical connection, as the pool's hooks see it. Statements on it are tracked like a handle's.
pub struct Connection(pub(crate) Arc<Session>);

impl Connection {
    /// Runs statements that are separated by semicolons.
    pub async fn batch_execute(&self, sql: &str) -> Result<(), Error> {
        self.complete(Call::without_params(Query::new(sql), Form::Simple, Keep::Outcome)).await.map(drop)
    }

    /// Runs a statement, and returns its rows.
    pub async fn query(&self, sql: &str, params: &[&(dyn ToSql + Sync)]) -> Result<Vec<Row>, Error> {
        Ok(self.complete(Call::new(Query::new(sql), params, Keep::All)).await?.0)
    }

    /// Runs a statement, and returns how many rows it changed.
    pub async fn execute(&self, sql: &str, params: &[&(dyn ToSql + Sync)]) -> Result<u64, Error> {
        Ok(self.complete(Call::new(Query::new(sql), params, Keep::Outcome)).await?.1)
    }

    /// Returns the rows that the call keeps, and how many it changed.
    async fn complete(&self, call: Call<'_>) -> Result<(Vec<Row>, u64), Error> {
        let mut may_retry = true;
        let (pending, whole) = loop {
            let mut pending = self.0.submit(&call, Access::Shared).await?;
            let mut whole = poll_fn(|cx| pending.poll_part(cx)).await;
            while whole.end.is_none() {
                whole.append(poll_fn(|cx| pending.poll_part(cx)).await);
            }
            if !(pending.may_run_again(call.query.text, &whole) && std::mem::take(&mut may_retry)) {
                break (pending, whole);
            }
        };
        whole.end.transpose()?;
        let mut rows = Vec::new();
        if let Some(statement) = pending.statement() {
            let columns = match statement.columns().others_in(&whole.data) {
                Some(columns) => self.0.describe_columns(columns).await?,
                None => statement.columns().clone(),
            };
            columns.read(&whole.data, |row| rows.push(row))?;
        }
        Ok((rows, whole.summary.affected))
    }
}

impl fmt::Debug for Connection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Connection").field("backend", &self.0.link().backend()).finish_non_exhaustive()
    }
}
