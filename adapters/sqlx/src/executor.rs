//! sqlx's `Executor` and `Acquire`, on the pool, on a handle, on a hook's connection and on what is lent.

use std::panic::Location;

use futures_util::TryFutureExt;
use futures_util::stream::BoxStream;
use sqlx::{Acquire, Describe, Execute, Executor, SqlStr};

use crate::backend::{Pending, Query, Step};
use crate::borrow::Plain;
use crate::session::Form;
use crate::target::Target;
use crate::{
    Backend, Connection, ConnectionExecutor, Handle, Pool, PoolConnection, Transaction, TransactionExecutor,
};

macro_rules! executor {
    ($type:ty, $target:expr) => {
        impl<'c, DB: Backend> Executor<'c> for $type {
            type Database = DB;

            fn execute<'e, 'q: 'e, E: 'q + Execute<'q, DB>>(self, query: E) -> Pending<'e, DB::QueryResult>
            where
                'c: 'e,
            {
                let add = |all: &mut DB::QueryResult, step: Step<DB>| all.extend(step.left());
                Box::pin($target(self).gather(Query::take(query), add))
            }

            fn fetch_all<'e, 'q: 'e, E: 'q + Execute<'q, DB>>(self, query: E) -> Pending<'e, Vec<DB::Row>>
            where
                'c: 'e,
            {
                let add = |all: &mut Vec<DB::Row>, step: Step<DB>| all.extend(step.right());
                Box::pin($target(self).gather(Query::take(query), add))
            }

            fn fetch_optional<'e, 'q: 'e, E: 'q + Execute<'q, DB>>(
                self,
                query: E,
            ) -> Pending<'e, Option<DB::Row>>
            where
                'c: 'e,
            {
                Box::pin($target(self).first_row(Query::take(query)))
            }

            fn fetch_many<'e, 'q: 'e, E: 'q + Execute<'q, DB>>(
                self,
                query: E,
            ) -> BoxStream<'e, sqlx::Result<Step<DB>>>
            where
                'c: 'e,
            {
                $target(self).stream(Query::take(query))
            }

            fn prepare_with<'e>(self, sql: SqlStr, types: &'e [DB::TypeInfo]) -> Pending<'e, DB::Statement>
            where
                'c: 'e,
            {
                Box::pin($target(self).prepare(sql, types.to_vec()))
            }

            fn describe<'e>(self, sql: SqlStr) -> Pending<'e, Describe<DB>>
            where
                'c: 'e,
            {
                Box::pin($target(self).describe(sql))
            }
        }
    };
}

/// The trait demands sqlx's own types, so these loans are unseen.
macro_rules! acquire {
    ($type:ty, $target:expr) => {
        impl<'c, DB: Backend> Acquire<'c> for $type {
            type Database = DB;
            type Connection = sqlx::pool::PoolConnection<DB>;

            #[track_caller]
            fn acquire(self) -> Pending<'c, Self::Connection> {
                Box::pin($target(self).borrow_unseen(Location::caller(), Form::Connection, Plain))
            }

            #[track_caller]
            fn begin(self) -> Pending<'c, sqlx::Transaction<'c, DB>> {
                let begin = $target(self).borrow_unseen(Location::caller(), Form::Transaction(None), Plain);
                Box::pin(
                    begin
                        .map_ok(|open: sqlx::Transaction<'static, DB>| -> sqlx::Transaction<'c, DB> { open }),
                )
            }
        }
    };
}

macro_rules! acquire_lent {
    ($($type:ty),*) => {$(
        impl<'c, DB: Backend> Acquire<'c> for &'c mut $type {
            type Database = DB;
            type Connection = &'c mut DB::Connection;

            fn acquire(self) -> Pending<'c, Self::Connection> {
                Box::pin(std::future::ready(Ok(AsMut::<DB::Connection>::as_mut(self))))
            }

            fn begin(self) -> Pending<'c, sqlx::Transaction<'c, DB>> {
                sqlx::Transaction::begin(AsMut::<DB::Connection>::as_mut(self), None)
            }
        }
    )*};
}

executor!(&Pool<DB>, |pool: &Pool<DB>| Target::Pool(pool.clone()));
executor!(&'c Handle<DB>, Target::Handle);
executor!(&'c mut Handle<DB>, Target::Handle);
executor!(&'c Connection<DB>, Target::Connection);
executor!(&'c mut ConnectionExecutor<DB>, |executor: &'c mut ConnectionExecutor<DB>| &mut executor.0);
executor!(&'c mut TransactionExecutor<DB>, |executor: &'c mut TransactionExecutor<DB>| &mut executor.0);
acquire_lent!(PoolConnection<DB>, ConnectionExecutor<DB>, Transaction<'_, DB>, TransactionExecutor<DB>);
acquire!(&Pool<DB>, |pool: &Pool<DB>| Target::Pool(pool.clone()));
acquire!(&'c Handle<DB>, Target::Handle);
acquire!(&'c mut Handle<DB>, Target::Handle);
