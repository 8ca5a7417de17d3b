//! sqlx's `Executor` and `Acquire`, on the pool, on a handle and on a hook's connection.

use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryFutureExt, TryStreamExt};
use scopepool::Error;
use scopepool::adapter::{Access, Effects, Replies};
use sqlx::pool::PoolConnection;
use sqlx::{Acquire, Describe, Execute, Executor, SqlStr, Transaction};

use crate::backend::{Pending, Query, Step};
use crate::effects::effects_of;
use crate::errors::Original;
use crate::{Backend, Connection, Handle, Pool};

/// Something that has a connection to give work to. A future keeps a clone of a pool, as with sqlx's own,
/// and a reference to anything else.
trait Target<DB: Backend>: Send + Sync {
    fn start<T: Send>(
        &self,
        effects: Effects,
        submit: impl FnOnce(&Connection<DB>) -> Replies<T> + Send,
    ) -> impl Future<Output = Result<Replies<T>, Error>> + Send;

    fn finish<T: Send>(
        &self,
        effects: Effects,
        submit: impl FnOnce(&Connection<DB>) -> Replies<T> + Send,
    ) -> impl Future<Output = sqlx::Result<T>> + Send {
        self.start(effects, submit).and_then(Replies::first).map_err(Original::take_from)
    }
}

impl<DB: Backend> Target<DB> for Pool<DB> {
    async fn start<T: Send>(
        &self,
        effects: Effects,
        submit: impl FnOnce(&Connection<DB>) -> Replies<T> + Send,
    ) -> Result<Replies<T>, Error> {
        self.get().await?.as_ref().operate(effects, submit).await
    }
}

impl<DB: Backend> Target<DB> for &Handle<DB> {
    async fn start<T: Send>(
        &self,
        effects: Effects,
        submit: impl FnOnce(&Connection<DB>) -> Replies<T> + Send,
    ) -> Result<Replies<T>, Error> {
        self.as_ref().operate(effects, submit).await
    }
}

impl<DB: Backend> Target<DB> for &Connection<DB> {
    async fn start<T: Send>(
        &self,
        _: Effects,
        submit: impl FnOnce(&Connection<DB>) -> Replies<T> + Send,
    ) -> Result<Replies<T>, Error> {
        Ok(submit(self))
    }
}

fn read<DB: Backend>(query: sqlx::Result<Query<DB>>) -> sqlx::Result<(Query<DB>, Effects)> {
    let query = query?;
    let effects = effects_of(query.text(), DB::DIALECT);
    Ok((query, effects))
}

async fn gather<DB: Backend, T: Default + Send + 'static>(
    target: impl Target<DB>,
    query: sqlx::Result<Query<DB>>,
    add: fn(&mut T, Step<DB>),
) -> sqlx::Result<T> {
    let call = read(query)?;
    let finish = target.finish(call.1, move |connection| {
        connection.statement(call.1, move |session, outlet| Box::pin(session.gather(call, outlet, add)))
    });
    finish.await
}

async fn first_row<DB: Backend>(
    target: impl Target<DB>,
    query: sqlx::Result<Query<DB>>,
) -> sqlx::Result<Option<DB::Row>> {
    let call = read(query)?;
    let finish = target.finish(call.1, |connection| {
        connection.statement(call.1, |session, outlet| Box::pin(session.first_row(call, outlet)))
    });
    finish.await
}

async fn stream<DB: Backend>(
    target: impl Target<DB>,
    query: sqlx::Result<Query<DB>>,
) -> sqlx::Result<BoxStream<'static, sqlx::Result<Step<DB>>>> {
    let call = read(query)?;
    let start = target.start(call.1, |connection| {
        connection.statement(call.1, |session, outlet| Box::pin(session.stream(call, outlet)))
    });
    let steps = start.await?.try_filter_map(|step| std::future::ready(Ok(step)));
    Ok(steps.map_err(Original::take_from).boxed())
}

async fn lend<DB: Backend>(target: impl Target<DB>) -> sqlx::Result<PoolConnection<DB>> {
    let mut anything = Effects::default();
    anything.access = Access::Calls;
    // The loan is withdrawn if this future is parked while others wait, and then it asks again.
    loop {
        let lend = |connection: &Connection<DB>| {
            connection.operate(|session, outlet| Box::pin(session.lend(outlet)))
        };
        if let Some(connection) = target.finish(anything, lend).await? {
            return Ok(connection);
        }
    }
}

/// Makes the rest of the current savepoint read-only.
#[cfg(feature = "sea-orm")]
pub(crate) async fn make_savepoint_read_only<DB: Backend>(pool: &Pool<DB>) -> sqlx::Result<()> {
    let submit = |connection: &Connection<DB>| {
        connection.submit(|session, _| Box::pin(session.make_savepoint_read_only()))
    };
    pool.finish(Effects::default(), submit).await
}

macro_rules! executor {
    ($type:ty, $keep:expr) => {
        impl<'c, DB: Backend> Executor<'c> for $type {
            type Database = DB;

            fn execute<'e, 'q: 'e, E: 'q + Execute<'q, DB>>(self, query: E) -> Pending<'e, DB::QueryResult>
            where
                'c: 'e,
            {
                let add = |all: &mut DB::QueryResult, step: Step<DB>| all.extend(step.left());
                Box::pin(gather($keep(self), Query::take(query), add))
            }

            fn fetch_all<'e, 'q: 'e, E: 'q + Execute<'q, DB>>(self, query: E) -> Pending<'e, Vec<DB::Row>>
            where
                'c: 'e,
            {
                let add = |all: &mut Vec<DB::Row>, step: Step<DB>| all.extend(step.right());
                Box::pin(gather($keep(self), Query::take(query), add))
            }

            fn fetch_optional<'e, 'q: 'e, E: 'q + Execute<'q, DB>>(
                self,
                query: E,
            ) -> Pending<'e, Option<DB::Row>>
            where
                'c: 'e,
            {
                Box::pin(first_row($keep(self), Query::take(query)))
            }

            fn fetch_many<'e, 'q: 'e, E: 'q + Execute<'q, DB>>(
                self,
                query: E,
            ) -> BoxStream<'e, sqlx::Result<Step<DB>>>
            where
                'c: 'e,
            {
                stream($keep(self), Query::take(query)).try_flatten_stream().boxed()
            }

            fn prepare_with<'e>(self, sql: SqlStr, types: &'e [DB::TypeInfo]) -> Pending<'e, DB::Statement>
            where
                'c: 'e,
            {
                Box::pin(prepare($keep(self), sql, types.to_vec()))
            }

            fn describe<'e>(self, sql: SqlStr) -> Pending<'e, Describe<DB>>
            where
                'c: 'e,
            {
                Box::pin(describe($keep(self), sql))
            }
        }
    };
}

async fn prepare<DB: Backend>(
    target: impl Target<DB>,
    sql: SqlStr,
    types: Vec<DB::TypeInfo>,
) -> sqlx::Result<DB::Statement> {
    let finish = target.finish(Effects::default(), |connection| {
        connection.statement(Effects::default(), |session, outlet| {
            Box::pin(session.run_whole(Default::default(), outlet, |connection| {
                Box::pin(async move { DB::prepare(connection, sql, &types).await })
            }))
        })
    });
    finish.await
}

async fn describe<DB: Backend>(target: impl Target<DB>, sql: SqlStr) -> sqlx::Result<Describe<DB>> {
    let finish = target.finish(Effects::default(), |connection| {
        connection.operate(|session, outlet| {
            Box::pin(
                session.run_whole(Default::default(), outlet, |connection| DB::describe(connection, sql)),
            )
        })
    });
    finish.await
}

macro_rules! acquire {
    ($type:ty, $keep:expr) => {
        impl<'c, DB: Backend> Acquire<'c> for $type {
            type Database = DB;
            type Connection = PoolConnection<DB>;

            fn acquire(self) -> Pending<'c, PoolConnection<DB>> {
                Box::pin(lend($keep(self)))
            }

            fn begin(self) -> Pending<'c, Transaction<'c, DB>> {
                Box::pin(lend($keep(self)).and_then(|connection| Transaction::begin(connection, None)))
            }
        }
    };
}

executor!(&Pool<DB>, Pool::clone);
executor!(&'c Handle<DB>, std::convert::identity);
executor!(&'c mut Handle<DB>, |handle: &'c mut Handle<DB>| &*handle);
executor!(&'c Connection<DB>, std::convert::identity);
acquire!(&Pool<DB>, Pool::clone);
acquire!(&'c Handle<DB>, std::convert::identity);
acquire!(&'c mut Handle<DB>, |handle: &'c mut Handle<DB>| &*handle);
