//! Giving work to the connection of a pool, a handle or a hook.

use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryFutureExt, TryStreamExt};
use scopepool::Error;
use scopepool::adapter::{Access, Effects, Replies};
use sqlx::pool::PoolConnection;
use sqlx::{Describe, SqlStr};

use crate::backend::{Query, Step};
use crate::effects::effects_of;
use crate::errors::Original;
use crate::{Backend, Connection, Handle, Pool};

/// Something that has a connection. A future keeps a clone of a pool, as with sqlx's own, and a reference to anything
/// else.
pub(crate) enum Target<'a, DB: Backend> {
    Pool(Pool<DB>),
    Handle(&'a Handle<DB>),
    Connection(&'a Connection<DB>),
}

impl<DB: Backend> Target<'_, DB> {
    async fn start<T>(
        &self,
        effects: Effects,
        submit: impl FnOnce(&Connection<DB>) -> Replies<T>,
    ) -> Result<Replies<T>, Error> {
        match self {
            Self::Pool(pool) => pool.get().await?.as_ref().operate(effects, submit).await,
            Self::Handle(handle) => handle.as_ref().operate(effects, submit).await,
            Self::Connection(connection) => Ok(submit(connection)),
        }
    }

    /// Runs work that has one reply.
    pub async fn finish<T>(
        &self,
        effects: Effects,
        submit: impl FnOnce(&Connection<DB>) -> Replies<T>,
    ) -> sqlx::Result<T> {
        self.start(effects, submit).and_then(Replies::first).await.map_err(Original::take_from)
    }

    /// Runs a query up to its first reply, and returns that with the rest.
    async fn query<T>(
        &self,
        query: sqlx::Result<Query<DB>>,
        submit: impl Fn(&Connection<DB>, (Query<DB>, Effects)) -> Replies<T>,
    ) -> sqlx::Result<(T, Replies<T>)> {
        let query = query?;
        let effects = effects_of(query.text(), DB::DIALECT);
        let run = async {
            let (mut borrowed, submit) = (None, |connection: &_, query| submit(connection, (query, effects)));
            let handle = match self {
                Self::Pool(pool) => borrowed.insert(pool.get().await?),
                Self::Handle(handle) => *handle,
                Self::Connection(connection) => return split(submit(connection, query)).await,
            };
            let handle = handle.as_ref();
            if !handle.may_use_replicas() {
                let replies = handle.operate(effects, |connection| submit(connection, query)).await?;
                // The connection then goes back as soon as the work ends, even if this future is parked.
                drop(borrowed);
                return split(replies).await;
            }
            let spare = query.duplicate();
            let result =
                Box::pin(handle.operate(effects, |connection| submit(connection, query)).and_then(split))
                    .await;
            let Some(primary) = result.as_ref().err().and_then(|error| handle.fallback(error, || effects))
            else {
                return result;
            };
            Box::pin(primary.operate(effects, |connection| submit(connection, spare)).and_then(split)).await
        };
        run.await.map_err(Original::take_from)
    }

    /// Folds the whole reply into one value.
    pub async fn gather<T: Default + Send + 'static>(
        self,
        query: sqlx::Result<Query<DB>>,
        add: fn(&mut T, Step<DB>),
    ) -> sqlx::Result<T> {
        let run = self.query(query, |connection, call| {
            connection.statement(call.1, move |session, outlet| Box::pin(session.gather(call, outlet, add)))
        });
        Ok(run.await?.0)
    }

    pub async fn first_row(self, query: sqlx::Result<Query<DB>>) -> sqlx::Result<Option<DB::Row>> {
        let run = self.query(query, |connection, call| {
            connection.statement(call.1, |session, outlet| Box::pin(session.first_row(call, outlet)))
        });
        Ok(run.await?.0)
    }

    pub async fn stream(
        self,
        query: sqlx::Result<Query<DB>>,
    ) -> sqlx::Result<BoxStream<'static, sqlx::Result<Step<DB>>>> {
        let run = self.query(query, |connection, call| {
            connection.statement(call.1, |session, outlet| Box::pin(session.stream(call, outlet)))
        });
        let (first, rest) = run.await?;
        let steps = futures_util::stream::iter([Ok(first)])
            .chain(rest)
            .try_filter_map(|step| std::future::ready(Ok(step)));
        Ok(steps.map_err(Original::take_from).boxed())
    }

    pub async fn prepare(self, sql: SqlStr, types: Vec<DB::TypeInfo>) -> sqlx::Result<DB::Statement> {
        let finish = self.finish(Effects::default(), |connection| {
            connection.statement(Effects::default(), |session, outlet| {
                Box::pin(session.run_whole(Default::default(), outlet, |connection| {
                    Box::pin(async move { DB::prepare(connection, sql, &types).await })
                }))
            })
        });
        finish.await
    }

    pub async fn describe(self, sql: SqlStr) -> sqlx::Result<Describe<DB>> {
        let finish = self.finish(Effects::default(), |connection| {
            connection.operate(|session, outlet| {
                Box::pin(
                    session.run_whole(Default::default(), outlet, |connection| DB::describe(connection, sql)),
                )
            })
        });
        finish.await
    }

    pub async fn lend(self) -> sqlx::Result<PoolConnection<DB>> {
        let mut anything = Effects::default();
        anything.access = Access::Calls;
        // The loan is withdrawn if this future is parked while others wait, and then it asks again.
        loop {
            let lend = |connection: &Connection<DB>| {
                connection.operate(|session, outlet| Box::pin(session.lend(outlet)))
            };
            if let Some(connection) = self.finish(anything, lend).await? {
                return Ok(connection);
            }
        }
    }
}

async fn split<T>(mut replies: Replies<T>) -> Result<(T, Replies<T>), Error> {
    Ok((replies.next().await.expect("all work ends with a result")?, replies))
}
