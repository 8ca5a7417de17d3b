//! `queue`: a write that does not wait for its reply.

use std::panic::Location;

use tokio_postgres::types::ToSql;

use super::ToStatement;
use crate::context::Frame;
use crate::postgres::session::{Call, Query};
use crate::postgres::wire::{Keep, Params, Write};
use crate::runtime::CallSite;
use crate::{Error, Handle, Pool, Postgres};

impl Handle<Postgres> {
    /// Like `execute`, for a write whose result is not needed. Inside a [`transaction`](crate::transaction)
    /// it does not wait: the write goes out, in order, with the next awaited statement or with `COMMIT`.
    /// So a transaction of queued writes takes one round trip.
    ///
    /// ```no_run
    /// # async fn example(pool: scopepool::PgPool) -> Result<(), scopepool::Error> {
    /// scopepool::transaction(async {
    ///     pool.queue("UPDATE accounts SET cents = cents - $2 WHERE id = $1", &[&1, &100i64]).await?;
    ///     pool.queue("UPDATE accounts SET cents = cents + $2 WHERE id = $1", &[&2, &100i64]).await
    /// })
    /// .await
    /// # }
    /// ```
    ///
    /// Later statements see the write. It waits only to prepare an uncached statement, and once 256 KiB of writes are
    /// unanswered. Outside a transaction, or in a local one, it is `execute`.
    ///
    /// # Errors
    ///
    /// A wrong parameter fails here. If the server refuses the write, the transaction becomes rollback-only, or the
    /// `Nested` body that queued it does. The next awaited statement then fails in its place, or else the commit fails
    /// with [`RolledBack`](crate::ErrorKind::RolledBack). That error has the write's SQLSTATE, and names this call.
    #[track_caller]
    pub fn queue<T: ToStatement + ?Sized>(
        &self,
        statement: &T,
        params: &[&(dyn ToSql + Sync)],
    ) -> impl Future<Output = Result<(), Error>> {
        self.queue_at(Location::caller(), statement.query(), params)
    }

    async fn queue_at(&self, call_site: CallSite, query: Query<'_>, params: Params<'_>) -> Result<(), Error> {
        let mut call = Call::new(query, params, Keep::Outcome);
        call.write =
            Frame::with_current(|frame| Some(Write::new(call_site, frame?.transaction()?.deadline())));
        self.called_from(Some(call_site)).complete(&mut call, |(), _, _| Ok(())).await.map(drop)
    }
}

impl Pool<Postgres> {
    /// A [`get`](Self::get) and [`Handle::queue`]: a write that does not wait for its reply inside a transaction.
    ///
    /// ```no_run
    /// # async fn example(pool: scopepool::PgPool) -> Result<(), scopepool::Error> {
    /// pool.queue("INSERT INTO audit (what) VALUES ($1)", &[&"signed in"]).await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As [`get`](Self::get) and [`Handle::queue`].
    #[track_caller]
    pub fn queue<T: ToStatement + ?Sized>(
        &self,
        statement: &T,
        params: &[&(dyn ToSql + Sync)],
    ) -> impl Future<Output = Result<(), Error>> {
        let call_site = Location::caller();
        async move {
            self.open_for_one_call(call_site).await?.queue_at(call_site, statement.query(), params).await
        }
    }
}
