//! SeaORM's traits, on the pool and on the transactions that it begins.

use std::fmt::{self, Debug, Display};
use std::pin::Pin;

use async_trait::async_trait;
use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt, stream};
use scopepool::{Context, Isolation, OpenTransaction, Propagation, Transaction};
use sea_orm::{
    AccessMode, ConnAcquireErr, ConnectionTrait, DbBackend, DbErr, ExecResult, IsolationLevel, QueryResult,
    RuntimeErr, Statement, StreamTrait, TransactionError, TransactionOptions, TransactionSession,
    TransactionTrait, Values,
};
use sqlx::{AssertSqlSafe, Executor, SqlSafeStr};

use crate::backend::Query;
use crate::target::Target;
use crate::{Backend, Connection, Pool};

/// What SeaORM's `begin` gives on a [`Pool`]: a transaction, or a savepoint in the current one.
/// Dropping it rolls back.
pub struct OrmTransaction<DB: Backend> {
    pool: Pool<DB>,
    open: OpenTransaction,
}

impl<DB: Backend> Debug for OrmTransaction<DB> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("OrmTransaction").finish_non_exhaustive()
    }
}

/// The pool, and a transaction: they differ only in the context that their work runs in.
trait InContext<DB: Backend>: Sync {
    fn pool(&self) -> &Pool<DB>;

    fn enter<T: Send>(
        &self,
        work: impl Future<Output = Result<T, DbErr>> + Send,
    ) -> impl Future<Output = Result<T, DbErr>> + Send;
}

impl<DB: Backend> InContext<DB> for Pool<DB> {
    fn pool(&self) -> &Self {
        self
    }

    async fn enter<T: Send>(&self, work: impl Future<Output = Result<T, DbErr>> + Send) -> Result<T, DbErr> {
        work.await
    }
}

impl<DB: Backend> InContext<DB> for OrmTransaction<DB> {
    fn pool(&self) -> &Pool<DB> {
        &self.pool
    }

    async fn enter<T: Send>(&self, work: impl Future<Output = Result<T, DbErr>> + Send) -> Result<T, DbErr> {
        self.open.run(work).await
    }
}

fn query<DB: Backend>(statement: Statement) -> Query<DB> {
    let arguments = DB::arguments(statement.values.unwrap_or(Values(Vec::new())));
    Query::new(AssertSqlSafe(statement.sql).into_sql_str(), Some(arguments))
}

fn failure(variant: fn(RuntimeErr) -> DbErr) -> impl Fn(sqlx::Error) -> DbErr {
    move |error| match error {
        sqlx::Error::PoolTimedOut => DbErr::ConnectionAcquire(ConnAcquireErr::Timeout),
        sqlx::Error::PoolClosed => DbErr::ConnectionAcquire(ConnAcquireErr::ConnectionClosed),
        error => variant(RuntimeErr::SqlxError(error.into())),
    }
}

fn nested(options: TransactionOptions) -> Transaction {
    let transaction = Transaction::new().propagation(Propagation::Nested);
    let transaction = transaction.read_only(options.access_mode == Some(AccessMode::ReadOnly));
    let transaction = transaction.read_write(options.access_mode == Some(AccessMode::ReadWrite));
    options.isolation_level.into_iter().fold(transaction, |transaction, level| {
        transaction.isolation(match level {
            IsolationLevel::ReadUncommitted => Isolation::ReadUncommitted,
            IsolationLevel::ReadCommitted => Isolation::ReadCommitted,
            IsolationLevel::RepeatableRead => Isolation::RepeatableRead,
            IsolationLevel::Serializable => Isolation::Serializable,
        })
    })
}

impl<DB: Backend> OrmTransaction<DB> {
    async fn begin_on(pool: &Pool<DB>, options: TransactionOptions) -> Result<Self, DbErr> {
        // A `Nested` body has the mode of its transaction, whereas SeaORM's savepoints can have their own.
        let is_read_only_savepoint =
            options.access_mode == Some(AccessMode::ReadOnly) && Context::current().in_transaction();
        let open = nested(options).begin().await?;
        if is_read_only_savepoint && DB::HAS_ACCESS_MODES {
            let submit = |connection: &Connection<DB>| {
                connection.submit(|session, _| Box::pin(session.make_savepoint_read_only()))
            };
            open.run(Target::Pool(pool.clone()).finish(Default::default(), submit))
                .await
                .map_err(failure(DbErr::Exec))?;
        }
        Ok(Self { pool: pool.clone(), open })
    }
}

macro_rules! orm_traits {
    ($type:ty) => {
        #[async_trait]
        impl<DB: Backend> ConnectionTrait for $type {
            fn get_database_backend(&self) -> DbBackend {
                DB::BACKEND
            }

            async fn execute_raw(&self, statement: Statement) -> Result<ExecResult, DbErr> {
                let done = Executor::execute(self.pool(), query::<DB>(statement));
                self.enter(async { done.await.map(DB::outcome).map_err(failure(DbErr::Exec)) }).await
            }

            async fn execute_unprepared(&self, sql: &str) -> Result<ExecResult, DbErr> {
                let done = Executor::execute(self.pool(), AssertSqlSafe(sql).into_sql_str());
                self.enter(async { done.await.map(DB::outcome).map_err(failure(DbErr::Exec)) }).await
            }

            async fn query_one_raw(&self, statement: Statement) -> Result<Option<QueryResult>, DbErr> {
                let row = self.pool().fetch_optional(query::<DB>(statement));
                self.enter(async { Ok(row.await.map_err(failure(DbErr::Query))?.map(DB::row)) }).await
            }

            async fn query_all_raw(&self, statement: Statement) -> Result<Vec<QueryResult>, DbErr> {
                let rows = self.pool().fetch_all(query::<DB>(statement));
                let rows = self.enter(async { rows.await.map_err(failure(DbErr::Query)) }).await?;
                Ok(rows.into_iter().map(DB::row).collect())
            }
        }

        impl<DB: Backend> StreamTrait for $type {
            type Stream<'a> = BoxStream<'a, Result<QueryResult, DbErr>>;

            fn get_database_backend(&self) -> DbBackend {
                DB::BACKEND
            }

            fn stream_raw(&self, statement: Statement) -> BoxFuture<'_, Result<Self::Stream<'_>, DbErr>> {
                let rows = self.pool().fetch(query::<DB>(statement));
                let mut rows = rows.map_ok(DB::row).map_err(failure(DbErr::Query)).fuse();
                // A stream finds its context when it is first polled.
                Box::pin(self.enter(async move { Ok(stream::iter(rows.next().await).chain(rows).boxed()) }))
            }
        }

        #[async_trait]
        impl<DB: Backend> TransactionTrait for $type {
            type Transaction = OrmTransaction<DB>;

            async fn begin(&self) -> Result<OrmTransaction<DB>, DbErr> {
                self.begin_with_options(TransactionOptions::default()).await
            }

            async fn begin_with_config(
                &self,
                isolation_level: Option<IsolationLevel>,
                access_mode: Option<AccessMode>,
            ) -> Result<OrmTransaction<DB>, DbErr> {
                self.begin_with_options(TransactionOptions {
                    isolation_level,
                    access_mode,
                    ..Default::default()
                })
                .await
            }

            async fn begin_with_options(
                &self,
                options: TransactionOptions,
            ) -> Result<OrmTransaction<DB>, DbErr> {
                self.enter(OrmTransaction::begin_on(self.pool(), options)).await
            }

            async fn transaction<F, T, E>(&self, body: F) -> Result<T, TransactionError<E>>
            where
                F: for<'c> FnOnce(&'c OrmTransaction<DB>) -> Body<'c, T, E> + Send,
                T: Send,
                E: Display + Debug + Send,
            {
                self.transaction_with_config(body, None, None).await
            }

            async fn transaction_with_config<F, T, E>(
                &self,
                body: F,
                isolation_level: Option<IsolationLevel>,
                access_mode: Option<AccessMode>,
            ) -> Result<T, TransactionError<E>>
            where
                F: for<'c> FnOnce(&'c OrmTransaction<DB>) -> Body<'c, T, E> + Send,
                T: Send,
                E: Display + Debug + Send,
            {
                let open = self.begin_with_config(isolation_level, access_mode).await?;
                // The body runs inside the transaction's context, so that its queries on the pool itself are part
                // of the transaction too.
                let result = open.enter(async { Ok(body(&open).await) }).await?;
                if result.is_ok() {
                    open.commit().await?
                } else {
                    open.rollback().await?
                }
                result.map_err(TransactionError::Transaction)
            }
        }
    };
}

type Body<'c, T, E> = Pin<Box<dyn Future<Output = Result<T, E>> + Send + 'c>>;

orm_traits!(Pool<DB>);
orm_traits!(OrmTransaction<DB>);

#[async_trait]
impl<DB: Backend> TransactionSession for OrmTransaction<DB> {
    async fn commit(self) -> Result<(), DbErr> {
        Ok(self.open.commit().await?)
    }

    async fn rollback(self) -> Result<(), DbErr> {
        Ok(self.open.rollback().await?)
    }
}
