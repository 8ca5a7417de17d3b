//! Holds a query's first row back until the query's writes have committed.
//!
//! Diesel's `get_result` and `first` take one row of a stream and drop the rest. But the server sends the rows
//! before it commits, so an error can still follow, and dropping the stream can cancel the statement. To a
//! connection those calls look the same as `load_stream`, which must not read a huge result into memory.

use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use scopepool::adapter::{Access, Dialect};
use scopepool::internal::Sql;
use scopepool::internal::postgres::add_up_waits;
use scopepool::postgres::{Row, RowStream};
use scopepool::{Context, Error};

/// How many bytes are read ahead, after the first row, of a query that calls a function which could write.
const AFTER_A_CALL: usize = 1 << 20;

/// Reads ahead as far as the SQL's effects require. An error that arrives by then is returned in place of the rows.
pub(crate) async fn read_ahead(
    mut rows: RowStream,
    sql: &str,
) -> Result<impl Stream<Item = Result<Row, Error>> + use<>, Error> {
    // For the same reason, the `statement_timeout` is for all the rows, as it is for a native `query`.
    add_up_waits(&mut rows);
    let mut budget = match Sql::of(sql, Dialect::Postgres).effects().access {
        Access::Writes => Some(usize::MAX),
        // In a transaction the rest is read in any case, and an error keeps the transaction from committing.
        _ if Context::current().in_transaction() => None,
        Access::Calls => Some(AFTER_A_CALL),
        // A view can hide a call, so a result of one row is still read to its end.
        _ => Some(0),
    };
    let mut ahead = Vec::new();
    while let Some(left) = budget
        && let Some(row) = rows.try_next().await?
    {
        budget = left.checked_sub(if ahead.is_empty() { 0 } else { size_of::<Row>() + row.raw_size_bytes() });
        ahead.push(Ok(row));
    }
    Ok(stream::iter(ahead).chain(rows))
}
