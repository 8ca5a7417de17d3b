//! sqlx's `Executor` and `Acquire`, on the pool, on a handle and on a hook's connection.

use std::panic::Location;

use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryFutureExt};
use sqlx::pool::PoolConnection;
use sqlx::{Acquire, Describe, Execute, Executor, SqlStr, Transaction};

use crate::backend::{Pending, Query, Step};
use crate::target::Target;
use crate::{Backend, Connection, Handle, Pool};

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
                $target(self).stream(Query::take(query)).boxed()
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

macro_rules! acquire {
    ($type:ty, $target:expr) => {
        impl<'c, DB: Backend> Acquire<'c> for $type {
            type Database = DB;
            type Connection = PoolConnection<DB>;

            #[track_caller]
            fn acquire(self) -> Pending<'c, PoolConnection<DB>> {
                Box::pin($target(self).acquire(Location::caller()))
            }

            #[track_caller]
            fn begin(self) -> Pending<'c, Transaction<'c, DB>> {
                Box::pin(
                    $target(self)
                        .begin(Location::caller(), None)
                        .map_ok(|open| -> Transaction<'c, DB> { open }),
                )
            }
        }
    };
}

executor!(&Pool<DB>, |pool: &Pool<DB>| Target::Pool(pool.clone()));
executor!(&'c Handle<DB>, Target::Handle);
executor!(&'c mut Handle<DB>, Target::Handle);
executor!(&'c Connection<DB>, Target::Connection);
acquire!(&Pool<DB>, |pool: &Pool<DB>| Target::Pool(pool.clone()));
acquire!(&'c Handle<DB>, Target::Handle);
acquire!(&'c mut Handle<DB>, Target::Handle);
