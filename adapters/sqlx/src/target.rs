//! Runs queries on the connection of a pool, a handle or a hook.

use std::io;
use std::task::{Poll, ready};

use futures_util::stream::{BoxStream, iter, poll_fn};
use futures_util::{StreamExt, TryFutureExt, TryStreamExt};
use scopepool::adapter::{Effects, Replies};
use scopepool::internal::rules::loans::{Beside, needs};
use scopepool::internal::rules::queries::writes_alone;
use scopepool::internal::{ContextExt, HandleExt, PoolExt, Sql, Watch, WriterPass};
use scopepool::{Context, Error, ErrorKind};

use sqlx::{Describe, SqlStr};

use crate::backend::{Query, Step};
use crate::errors::Original;
use crate::loan::{AfterWait, Detour};
use crate::watched::{self, Counted};
use crate::{Backend, Connection, Handle, Pool, Sqlx};

/// A pool, a handle or a hook's connection. A future keeps a clone of a pool, as with sqlx's own pool, and a reference
/// to the others.
pub(crate) enum Target<'a, DB: Backend> {
    Pool(Pool<DB>),
    Handle(&'a Handle<DB>),
    Connection(&'a Connection<DB>),
}

pub(crate) type CoreHandle<DB> = scopepool::Handle<Sqlx<DB>>;

impl<'a, DB: Backend> Target<'a, DB> {
    /// Converts the pool's error to the one that the caller sees.
    pub fn error(&self, error: Error) -> sqlx::Error {
        let explains = match self {
            Self::Pool(pool) => pool.explains_timeouts(),
            Self::Handle(handle) => handle.explains_timeouts,
            Self::Connection(_) => false,
        };
        if explains && error.kind() == ErrorKind::WaitTimeout {
            return io::Error::new(io::ErrorKind::TimedOut, error).into();
        }
        Original::take_from(error)
    }

    /// Waits at the writers' gate, on a database that has one writer. A transaction instead waits when it gets its
    /// connection, and a handle already has a connection.
    pub async fn wait_to_write(&self) -> Result<Option<WriterPass>, Error> {
        match self {
            Self::Pool(pool) if !Context::current().is_managed() => pool.wait_to_write().await,
            _ => Ok(None),
        }
    }

    /// Runs work that has one reply, and reads nothing but the schema.
    pub async fn finish<T>(&self, submit: impl FnOnce(&Connection<DB>) -> Replies<T>) -> sqlx::Result<T> {
        let run = async {
            let mut borrowed = None;
            let handle = match self {
                Self::Pool(pool) => Handle::as_ref(borrowed.insert(pool.get().await?)),
                Self::Handle(handle) => handle.as_ref(),
                Self::Connection(connection) => return submit(connection).first().await,
            };
            match make_way(handle, Some(Beside::Reads)).await? {
                Some(detour) => {
                    detour
                        .run(detour.handle.operate(Effects::default(), submit).and_then(Replies::first))
                        .await
                }
                None => {
                    let replies = handle.operate(Effects::default(), submit).await?;
                    drop(borrowed);
                    replies.first().await
                }
            }
        };
        run.await.map_err(|error| self.error(error))
    }

    /// Runs a query up to its first reply, and returns that reply and a stream of the rest. `watch` is set once the
    /// query has its connection.
    async fn query<T>(
        &self,
        (mut query, sql): (Query<DB>, &Sql),
        watch: &mut Option<Watch<'static>>,
        submit: impl Fn(&Connection<DB>, (Query<DB>, Effects)) -> Replies<T>,
    ) -> Result<(T, Replies<T>), Error> {
        let (effects, mut borrowed) = (sql.effects(), None);
        if DB::WRITERS_WAIT.is_some() && writes_alone(&effects) {
            query.set_pass(Box::pin(self.wait_to_write()).await?);
        }
        let handle = match self {
            Self::Pool(pool) => &*borrowed.insert(scopepool::Pool::get(pool).await?.for_one_call()),
            Self::Handle(handle) => handle.as_ref(),
            Self::Connection(connection) => {
                connection.note_hook(query.text(), &effects);
                query.set_read_only(Context::current().is_read_only());
                *watch = Watch::in_run(sql);
                return split(submit(connection, (query, effects))).await;
            }
        };
        let mut submit = |connection: &_, query| {
            watch.get_or_insert_with(|| handle.watch(sql));
            submit(connection, (query, effects))
        };
        query.set_read_only(handle.is_read_only());
        if let Some(detour) = make_way(handle, needs(&effects)).await? {
            let replies = detour.handle.operate(effects, |connection| submit(connection, query));
            return Box::pin(detour.run(replies.and_then(split))).await;
        }
        if !handle.may_use_replicas() {
            let replies = handle.operate(effects, |connection| submit(connection, query)).await?;
            // The connection then goes back as soon as the work ends, even if this future is not being polled.
            drop(borrowed);
            return split(replies).await;
        }
        let spare = query.duplicate();
        let result =
            Box::pin(handle.operate(effects, |connection| submit(connection, query)).and_then(split)).await;
        let Some(primary) = result.as_ref().err().and_then(|error| handle.fallback(error, || effects)) else {
            return result;
        };
        Box::pin(primary.operate(effects, |connection| submit(connection, spare)).and_then(split)).await
    }

    /// Runs a query that has one reply.
    async fn whole<T>(
        self,
        query: sqlx::Result<Query<DB>>,
        submit: impl Fn(&Connection<DB>, (Query<DB>, Effects)) -> Replies<Counted<T>>,
    ) -> sqlx::Result<T> {
        let (query, mut watch) = (query?, None);
        let sql = Sql::of(query.text(), DB::DIALECT);
        let result = self.query((query, &sql), &mut watch, submit).await.map(|(reply, _)| reply);
        watched::end(watch.as_mut(), &sql.effects(), result).map_err(|error| self.error(error))
    }

    /// Folds the whole reply into one value.
    pub fn gather<T: Default + Send + 'static>(
        self,
        query: sqlx::Result<Query<DB>>,
        add: fn(&mut T, Step<DB>),
    ) -> impl Future<Output = sqlx::Result<T>> + Send {
        self.whole(query, move |connection, call| {
            connection.operate(move |session, outlet| Box::pin(session.gather(call, Some(outlet), add)))
        })
    }

    pub fn first_row(
        self,
        query: sqlx::Result<Query<DB>>,
    ) -> impl Future<Output = sqlx::Result<Option<DB::Row>>> + Send {
        self.whole(query, |connection, call| {
            connection.operate(|session, outlet| Box::pin(session.first_row(call, Some(outlet))))
        })
    }

    pub fn stream(self, query: sqlx::Result<Query<DB>>) -> BoxStream<'a, sqlx::Result<Step<DB>>> {
        let batches = async move {
            let (query, mut watch) = (query?, None);
            let sql = Sql::of(query.text(), DB::DIALECT);
            let run = self.query((query, &sql), &mut watch, |connection, call| {
                connection.operate(|session, outlet| Box::pin(session.stream(call, outlet)))
            });
            match run.await {
                Ok((first, rest)) => {
                    let batches = watched::stream::<DB, _>(
                        watch,
                        sql.effects(),
                        iter([Ok(first)]).chain(rest),
                        Vec::as_slice,
                    );
                    Ok(batches.map_err(Original::take_from))
                }
                Err(error) => Err(self.error(watched::fail(watch.as_mut(), error))),
            }
        };
        // Rows that are ready are yielded directly. `try_flatten` would poll all the layers above for each row.
        let (mut batches, mut batch) = (Box::pin(batches.try_flatten_stream()), Vec::new().into_iter());
        poll_fn(move |cx| {
            loop {
                if let Some(step) = batch.next() {
                    return Poll::Ready(Some(Ok(step)));
                }
                match ready!(batches.poll_next_unpin(cx)?) {
                    Some(steps) => batch = steps.into_iter(),
                    None => return Poll::Ready(None),
                }
            }
        })
        .boxed()
    }

    pub async fn prepare(self, sql: SqlStr, types: Vec<DB::TypeInfo>) -> sqlx::Result<DB::Statement> {
        let finish = self.finish(|connection| {
            connection.operate(|session, outlet| Box::pin(session.prepare(sql, types, Some(outlet))))
        });
        finish.await
    }

    pub async fn describe(self, sql: SqlStr) -> sqlx::Result<Describe<DB>> {
        let finish = self.finish(|connection| {
            connection.operate(|session, outlet| Box::pin(session.describe_sql(sql, Some(outlet))))
        });
        finish.await
    }
}

/// Waits for the loans that block work on `handle`, or gets a second connection for the work.
pub(crate) async fn make_way<DB: Backend>(
    handle: &CoreHandle<DB>,
    needs: Option<Beside>,
) -> Result<Option<Box<Detour<Sqlx<DB>>>>, Error> {
    while let Some(loan) = handle.peek(|connection| connection.loans.in_the_way()).flatten() {
        match Box::pin(loan.wait(handle, needs)).await? {
            AfterWait::Free => {}
            AfterWait::Queue => break,
            AfterWait::Around(detour) => return Ok(Some(detour)),
        }
    }
    Ok(None)
}

async fn split<T>(mut replies: Replies<T>) -> Result<(T, Replies<T>), Error> {
    Ok((replies.next().await.expect("all work ends with a result")?, replies))
}
