//! The statement methods of a handle, and their one-call forms on the pool.

use std::future::Future;
use std::panic::Location;

use bytes::Buf;
use tokio_postgres::types::{BorrowToSql, FromSqlOwned, ToSql, Type};
use tokio_postgres::{Row, SimpleQueryMessage};

use super::borrowed::Borrowed;
use super::caller::Caller;
use super::operation::Read;
use super::{CopyInSink, CopyOutStream, RowStream, SimpleQueryStream, Statement, ToStatement};
#[cfg(doc)]
use crate::ErrorKind;
use crate::postgres::session::{Call, Form, Query};
use crate::postgres::wire::{Keep, Part, decode};
use crate::{Error, Handle, Pool, Postgres};

/// Defines each method on the handle, and on the pool as a `get` followed by the same call. Its example follows the dashes.
macro_rules! statement_methods {
    ($(
        $(#[$doc:meta])*
        ---
        $(#[$example:meta])*
        fn $name:ident[$($generics:tt)*]($db:ident $(, $arg:ident: $type:ty)*) -> $output:ty $body:block
    )*) => {
        /// Statements, as on [`tokio_postgres::Client`]. Each is prepared once on each connection and cached, so it
        /// then takes one round trip. Concurrent statements are pipelined.
        impl Handle<Postgres> {$(
            $(#[$doc])*
            ///
            /// ```no_run
            /// # use {futures_util::{SinkExt, TryStreamExt}, scopepool::postgres::types::Type};
            /// # async fn example(db: scopepool::PgHandle) -> Result<(), scopepool::Error> {
            $(#[$example])*
            /// # Ok(()) }
            /// ```
            ///
            /// # Errors
            ///
            /// [`Database`](ErrorKind::Database) if the server refuses it, [`ConnectionLost`](ErrorKind::ConnectionLost) if the
            /// link breaks, [`Timeout`](ErrorKind::Timeout) after `statement_timeout`, [`Misuse`](ErrorKind::Misuse) if the
            /// context does not allow it, and [`Other`](ErrorKind::Other) for a value of the wrong type.
            #[track_caller]
            pub fn $name<$($generics)*>(
                &self $(, $arg: $type)*
            ) -> impl Future<Output = Result<$output, Error>> {
                self.called_from(Some(Location::caller())).$name($($arg),*)
            }
        )*}

        impl Caller<'_> {$(
            pub async fn $name<$($generics)*>(self $(, $arg: $type)*) -> Result<$output, Error> {
                let $db = self;
                $body
            }
        )*}

        /// One-call forms: each is a [`get`](Self::get) and the handle's method of the same name, so it
        /// joins the current context.
        impl Pool<Postgres> {$(
            $(#[$doc])*
            ///
            /// ```no_run
            /// # use {futures_util::{SinkExt, TryStreamExt}, scopepool::postgres::types::Type};
            /// # async fn example(db: scopepool::PgPool) -> Result<(), scopepool::Error> {
            $(#[$example])*
            /// # Ok(()) }
            /// ```
            ///
            /// # Errors
            ///
            #[doc = concat!(" As [`get`](Self::get) and [`Handle::", stringify!($name), "`].")]
            #[track_caller]
            pub fn $name<$($generics)*>(
                &self $(, $arg: $type)*
            ) -> impl Future<Output = Result<$output, Error>> {
                let call_site = Location::caller();
                async move {
                    let handle = self.open_for_one_call(call_site).await?;
                    handle.called_from(Some(call_site)).$name($($arg),*).await
                }
            }
        )*}
    };
}

statement_methods! {
    /// Runs a statement, and returns its rows.
    ---
    /// let rows = db.query("SELECT name FROM items WHERE price < $1", &[&100]).await?;
    fn query[T: ToStatement + ?Sized](db, statement: &T, params: &[&(dyn ToSql + Sync)]) -> Vec<Row> {
        db.all(&mut Call::new(statement.query(), params, Keep::All)).await
    }

    /// Runs a statement that returns exactly one row, or fails with [`ErrorKind::RowCount`].
    ---
    /// let name: String = db.query_one("SELECT name FROM items WHERE id = $1", &[&7]).await?.get(0);
    fn query_one[T: ToStatement + ?Sized](db, statement: &T, params: &[&(dyn ToSql + Sync)]) -> Row {
        db.at_most_one(&mut Call::new(statement.query(), params, Keep::All)).await?.ok_or_else(Error::no_row)
    }

    /// Runs a statement that returns at most one row, or fails with [`ErrorKind::RowCount`].
    ---
    /// let row = db.query_opt("SELECT name FROM items WHERE id = $1", &[&7]).await?;
    fn query_opt[T: ToStatement + ?Sized](db, statement: &T, params: &[&(dyn ToSql + Sync)]) -> Option<Row> {
        db.at_most_one(&mut Call::new(statement.query(), params, Keep::All)).await
    }

    /// Runs a statement, and returns how many rows it changed.
    ---
    /// let removed = db.execute("DELETE FROM carts WHERE id = $1", &[&7]).await?;
    fn execute[T: ToStatement + ?Sized](db, statement: &T, params: &[&(dyn ToSql + Sync)]) -> u64 {
        db.count(&mut Call::new(statement.query(), params, Keep::Outcome)).await
    }

    /// Like `query`, for rows of one column.
    ---
    /// let names: Vec<String> = db.query_scalar("SELECT name FROM items", &[]).await?;
    fn query_scalar[R: FromSqlOwned, T: ToStatement + ?Sized](
        db, statement: &T, params: &[&(dyn ToSql + Sync)]
    ) -> Vec<R> {
        db.query(statement, params).await?.into_iter().map(scalar).collect()
    }

    /// Like `query_one`, for a row of one column.
    ---
    /// let count: i64 = db.query_one_scalar("SELECT count(*) FROM items", &[]).await?;
    fn query_one_scalar[R: FromSqlOwned, T: ToStatement + ?Sized](
        db, statement: &T, params: &[&(dyn ToSql + Sync)]
    ) -> R {
        scalar(db.query_one(statement, params).await?)
    }

    /// Like `query_opt`, for a row of one column.
    ---
    /// let name: Option<String> = db.query_opt_scalar("SELECT name FROM items WHERE id = $1", &[&7]).await?;
    fn query_opt_scalar[R: FromSqlOwned, T: ToStatement + ?Sized](
        db, statement: &T, params: &[&(dyn ToSql + Sync)]
    ) -> Option<R> {
        db.query_opt(statement, params).await?.map(scalar).transpose()
    }

    /// Like `query`, with each parameter's type given. Even an uncached statement then takes one round trip.
    ---
    /// let rows = db.query_typed("SELECT name FROM items WHERE price < $1", &[(&100, Type::INT4)]).await?;
    fn query_typed[](db, sql: &str, params: &[(&(dyn ToSql + Sync), Type)]) -> Vec<Row> {
        let (params, types) = unzip(params);
        db.all(&mut Call::typed(Query { sql, types: &types }, &params, Keep::All)).await
    }

    /// Like `query_one`, with each parameter's type given.
    ---
    /// let row = db.query_typed_one("SELECT name FROM items WHERE id = $1", &[(&7, Type::INT4)]).await?;
    fn query_typed_one[](db, sql: &str, params: &[(&(dyn ToSql + Sync), Type)]) -> Row {
        db.query_typed_opt(sql, params).await?.ok_or_else(Error::no_row)
    }

    /// Like `query_opt`, with each parameter's type given.
    ---
    /// let row = db.query_typed_opt("SELECT name FROM items WHERE id = $1", &[(&7, Type::INT4)]).await?;
    fn query_typed_opt[](db, sql: &str, params: &[(&(dyn ToSql + Sync), Type)]) -> Option<Row> {
        let (params, types) = unzip(params);
        db.at_most_one(&mut Call::typed(Query { sql, types: &types }, &params, Keep::All)).await
    }

    /// Like `execute`, with each parameter's type given.
    ---
    /// db.execute_typed("DELETE FROM carts WHERE id = $1", &[(&7, Type::INT4)]).await?;
    fn execute_typed[](db, sql: &str, params: &[(&(dyn ToSql + Sync), Type)]) -> u64 {
        let (params, types) = unzip(params);
        db.count(&mut Call::typed(Query { sql, types: &types }, &params, Keep::Outcome)).await
    }

    /// Runs a statement, and streams its rows. Other statements can run on its connection meanwhile, as [`RowStream`]
    /// describes.
    ---
    /// let mut rows = db.query_raw("SELECT name FROM items WHERE price < $1", [100]).await?;
    /// while let Some(row) = rows.try_next().await? {
    ///     println!("{}", row.get::<_, &str>(0));
    /// }
    fn query_raw[T: ToStatement + ?Sized, P: BorrowToSql + Sync, I: IntoIterator<Item = P>](
        db, statement: &T, params: I
    ) -> RowStream {
        let params: Vec<_> = params.into_iter().map(Borrowed).collect();
        db.stream(statement.query(), &erase(&params)).await
    }

    /// Like `query_raw`, with each parameter's type given.
    ---
    /// let rows = db.query_typed_raw("SELECT name FROM items WHERE price < $1", [(100, Type::INT4)]).await?;
    fn query_typed_raw[P: BorrowToSql + Sync, I: IntoIterator<Item = (P, Type)>](
        db, sql: &str, params: I
    ) -> RowStream {
        let (params, types): (Vec<_>, Vec<_>) =
            params.into_iter().map(|(param, ty)| (Borrowed(param), ty)).unzip();
        db.stream(Query { sql, types: &types }, &erase(&params)).await
    }

    /// Like `execute`, with the parameters from an iterator.
    ---
    /// db.execute_raw("DELETE FROM carts WHERE id IN ($1, $2)", [7, 8]).await?;
    fn execute_raw[T: ToStatement + ?Sized, P: BorrowToSql + Sync, I: IntoIterator<Item = P>](
        db, statement: &T, params: I
    ) -> u64 {
        let params: Vec<_> = params.into_iter().map(Borrowed).collect();
        db.count(&mut Call::new(statement.query(), &erase(&params), Keep::Outcome)).await
    }

    /// Runs statements that are separated by semicolons, without parameters.
    ---
    /// db.batch_execute("CREATE TABLE items (name text); CREATE INDEX ON items (name)").await?;
    fn batch_execute[](db, sql: &str) -> () {
        let mut call = Call::without_params(Query::new(sql), Form::Simple, Keep::Outcome);
        db.complete(&mut call, |(), _, _| Ok(())).await.map(drop)
    }

    /// Like `batch_execute`, and returns the results as text.
    ---
    /// let results = db.simple_query("SHOW timezone; SHOW work_mem").await?;
    fn simple_query[](db, sql: &str) -> Vec<SimpleQueryMessage> {
        let read: Read<(decode::SimpleResults, Vec<_>)> =
            |(reader, results), _, data| reader.read(&data, |result| results.push(result));
        let mut call = Call::without_params(Query::new(sql), Form::Simple, Keep::All);
        Ok(db.complete(&mut call, read).await?.0.1)
    }

    /// Like `simple_query`, but streams the results as `query_raw` does.
    ---
    /// let first = db.simple_query_raw("SELECT * FROM orders").await?.try_next().await?;
    fn simple_query_raw[](db, sql: &str) -> SimpleQueryStream {
        let mut call = db.own(Call::without_params(Query::new(sql), Form::Simple, Keep::Stream));
        let started = match db.handle.may_use_replicas() {
            true => db.handle.open_stream(&mut call).await.map(|(operation, first)| (operation, Some(first))),
            false => db.handle.submit(&mut call).await.map(|operation| (operation, None)),
        };
        let (operation, first) = started.map_err(|error| call.fail(error))?;
        Ok(SimpleQueryStream::new(operation.take_watch(&mut call), operation, first))
    }

    /// Has the server check and describe a statement. Running it is no faster than running its SQL, which is cached
    /// too.
    ---
    /// let statement = db.prepare("SELECT name FROM items WHERE id = $1").await?;
    /// let row = db.query_one(&statement, &[&7]).await?;
    fn prepare[](db, sql: &str) -> Statement {
        db.prepare_typed(sql, &[]).await
    }

    /// Like `prepare`, with the types of the first parameters given.
    ---
    /// let statement = db.prepare_typed("SELECT $1", &[Type::TEXT]).await?;
    fn prepare_typed[](db, sql: &str, types: &[Type]) -> Statement {
        let query = Query { sql, types };
        Ok(Statement::new(query, &*db.handle.prepared(query).await?))
    }

    /// Starts a `COPY … FROM STDIN`. No row is kept unless the sink is [finished](CopyInSink::finish).
    /// Until then, other statements on its connection fail at once.
    ---
    /// let mut sink = db.copy_in("COPY items (name) FROM STDIN").await?;
    /// sink.send(&b"tea\ncoffee\n"[..]).await?;
    /// sink.finish().await?;
    fn copy_in[T: ToStatement + ?Sized, U: Buf + Send + 'static](db, statement: &T) -> CopyInSink<U> {
        let mut call = db.own(Call::without_params(statement.query(), Form::CopyIn, Keep::Stream));
        match db.handle.start(&mut call).await {
            Ok((operation, Part { end: Some(Err(refusal)), .. })) => Err(call.fail(operation.fail(refusal))),
            Ok((operation, ..)) => Ok(CopyInSink::new(operation.take_watch(&mut call), operation)),
            Err(error) => Err(call.fail(error)),
        }
    }

    /// Starts a `COPY … TO STDOUT`, and streams its data as `query_raw` does.
    ---
    /// let chunks: Vec<_> = db.copy_out("COPY items TO STDOUT").await?.try_collect().await?;
    fn copy_out[T: ToStatement + ?Sized](db, statement: &T) -> CopyOutStream {
        let mut call = db.own(Call::without_params(statement.query(), Form::CopyOut, Keep::Stream));
        let (operation, first) = db.handle.open_stream(&mut call).await.map_err(|error| call.fail(error))?;
        Ok(CopyOutStream::new(operation.take_watch(&mut call), operation, first))
    }
}

fn scalar<R: FromSqlOwned>(row: Row) -> Result<R, Error> {
    match row.len() {
        1 => Ok(row.try_get(0)?),
        columns => Err(Error::misuse(format!("the query returned {columns} columns where one was expected"))),
    }
}

fn unzip<'a>(params: &[(&'a (dyn ToSql + Sync), Type)]) -> (Vec<&'a (dyn ToSql + Sync)>, Vec<Type>) {
    params.iter().cloned().unzip()
}

fn erase<P: ToSql + Sync>(params: &[P]) -> Vec<&(dyn ToSql + Sync)> {
    params.iter().map(|param| param as _).collect()
}
