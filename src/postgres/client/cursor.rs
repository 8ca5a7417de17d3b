//! Reading a large result in batches.

use std::panic::Location;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use tokio_postgres::Row;
use tokio_postgres::types::ToSql;

use super::ToStatement;
use super::caller::Caller;
use crate::manager::ScopeSettings;
use crate::postgres::session::{Call, Query};
use crate::postgres::wire::{Keep, Params};
use crate::{Error, Handle, Postgres};

/// A query that is read in batches, inside a transaction. Unlike a row stream it keeps its unread
/// rows on the server, whatever else runs on the connection. Dropped early, it stays open until the transaction ends.
///
/// ```no_run
/// # async fn example(db: scopepool::PgHandle) -> Result<(), scopepool::Error> {
/// scopepool::transaction(async {
///     let mut cursor = db.cursor("SELECT id FROM orders", &[], 1000).await?;
///     while let Some(rows) = cursor.next_batch().await? {
///         let ids: Vec<i64> = rows.iter().map(|row| row.get(0)).collect();
///         db.execute("INSERT INTO exported SELECT unnest($1::int8[])", &[&ids]).await?;
///     }
///     Ok(())
/// })
/// .await
/// # }
/// ```
#[derive(Debug)]
pub struct Cursor<'a> {
    caller: Caller<'a>,
    /// `None` once it is exhausted and closed.
    name: Option<String>,
    batch_size: u32,
    /// The settings of the scopes that opened it. The server runs the query lazily, so each fetch needs them.
    settings: ScopeSettings,
}

impl Handle<Postgres> {
    /// Opens a cursor over a query, to be fetched `batch_size` rows at a time.
    ///
    /// ```no_run
    /// # async fn example(handle: scopepool::PgHandle) -> Result<(), scopepool::Error> {
    /// let first = async { handle.cursor("SELECT * FROM orders", &[], 1000).await?.next_batch().await };
    /// let rows = scopepool::transaction(first).await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As [`query`](Self::query), and [`Misuse`](crate::ErrorKind::Misuse) for a `batch_size` of 0. It needs a transaction.
    #[track_caller]
    pub fn cursor<'h, T: ToStatement + ?Sized>(
        &'h self,
        query: &T,
        params: &[&(dyn ToSql + Sync)],
        batch_size: u32,
    ) -> impl Future<Output = Result<Cursor<'h>, Error>> {
        Cursor::open(self.called_from(Some(Location::caller())), query.query(), params, batch_size)
    }
}

impl<'h> Cursor<'h> {
    async fn open(
        caller: Caller<'h>,
        query: Query<'_>,
        params: Params<'_>,
        batch_size: u32,
    ) -> Result<Self, Error> {
        // Never reused, so that a cursor taken into another transaction fails and reads nobody's rows.
        static NEXT: AtomicU64 = AtomicU64::new(0);
        if i32::try_from(batch_size).map_or(true, |size| size == 0) {
            return Err(Error::misuse(format!(
                "a cursor's batch_size is {batch_size}; give 1 to {}",
                i32::MAX
            )));
        }
        let name = format!("scopepool_cursor_{}", NEXT.fetch_add(1, Relaxed));
        let declare = format!("DECLARE {name} NO SCROLL CURSOR FOR {}", query.sql);
        caller.count(&mut Call::new(Query { sql: &declare, ..query }, params, Keep::Outcome)).await?;
        Ok(Cursor { caller, name: Some(name), batch_size, settings: ScopeSettings::current() })
    }

    /// The next rows, or `None` at the end. A batch is never empty.
    ///
    /// It runs under the [settings](crate::Scope::setting) of the scope that opened the cursor.
    ///
    /// ```no_run
    /// # async fn example(mut cursor: scopepool::postgres::Cursor<'_>) -> Result<(), scopepool::Error> {
    /// while let Some(rows) = cursor.next_batch().await? {
    ///     println!("{} more", rows.len());
    /// }
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As [`query`](crate::Handle::query).
    pub async fn next_batch(&mut self) -> Result<Option<Vec<Row>>, Error> {
        let Some(name) = &self.name else { return Ok(None) };
        let fetch = format!("FETCH {} FROM {name}", self.batch_size);
        // A typed call is parsed and run in one round trip, so the statement need not be cached.
        let mut call = Call::typed(Query::new(&fetch), &[], Keep::All);
        call.settings = self.settings.clone();
        let rows = self.caller.all(&mut call).await?;
        if rows.len() < self.batch_size as usize {
            self.caller.batch_execute(&format!("CLOSE {name}")).await?;
            self.name = None;
        }
        Ok(Some(rows).filter(|rows| !rows.is_empty()))
    }
}
