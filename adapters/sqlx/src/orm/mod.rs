//! SeaORM's traits, on the pool and on the transactions that it begins.

mod pool;
mod transaction;

use std::fmt::{Debug, Display};
use std::pin::Pin;

use async_trait::async_trait;
use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryFutureExt, TryStreamExt, stream};
use scopepool::OpenTransaction;
use sea_orm::{
    AccessMode, ConnAcquireErr, ConnectionTrait, DbBackend, DbErr, ExecResult, IsolationLevel, QueryResult,
    RuntimeErr, Statement, StreamTrait, TransactionError, TransactionOptions, TransactionTrait, Values,
};
use sqlx::{AssertSqlSafe, Executor, SqlSafeStr};

use crate::backend::Query;
use crate::lent::SharedSavepoint;
use crate::{Backend, Pool};
pub use pool::OrmPool;
use transaction::Ended;
pub use transaction::OrmTransaction;

/// Where a statement runs.
enum Place<'a, DB: Backend> {
    /// On the pool, in this transaction or else in the current context.
    Pool(&'a Pool<DB>, Option<&'a OpenTransaction>),
    Loan(&'a SharedSavepoint<DB>),
}

impl<DB: Backend> Clone for Place<'_, DB> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<DB: Backend> Copy for Place<'_, DB> {}

impl<'a, DB: Backend> Place<'a, DB> {
    fn of_pool(pool: &'a Pool<DB>) -> Self {
        Self::Pool(pool, None)
    }

    async fn enter<T>(self, work: impl Future<Output = Result<T, DbErr>>) -> Result<T, DbErr> {
        match self {
            Self::Pool(_, Some(open)) => open.run(work).await,
            _ => work.await,
        }
    }

    async fn execute(self, query: Query<DB>) -> Result<ExecResult, DbErr> {
        let done = match self {
            Self::Pool(pool, _) => Executor::execute(pool, query),
            Self::Loan(savepoint) => Box::pin(savepoint.run(|executor| executor.execute(query))),
        };
        self.enter(done.map_ok(DB::outcome).map_err(failure(DbErr::Exec))).await
    }

    async fn first_row(self, query: Query<DB>) -> Result<Option<QueryResult>, DbErr> {
        let row = match self {
            Self::Pool(pool, _) => pool.fetch_optional(query),
            Self::Loan(savepoint) => Box::pin(savepoint.run(|executor| executor.fetch_optional(query))),
        };
        Ok(self.enter(row.map_err(failure(DbErr::Query))).await?.map(DB::row))
    }

    async fn all_rows(self, query: Query<DB>) -> Result<Vec<QueryResult>, DbErr> {
        let rows = match self {
            Self::Pool(pool, _) => pool.fetch_all(query),
            Self::Loan(savepoint) => Box::pin(savepoint.run(|executor| executor.fetch_all(query))),
        };
        Ok(self.enter(rows.map_err(failure(DbErr::Query))).await?.into_iter().map(DB::row).collect())
    }

    async fn stream(self, query: Query<DB>) -> Result<BoxStream<'a, Result<QueryResult, DbErr>>, DbErr> {
        let rows = match self {
            Self::Pool(pool, _) => pool.fetch(query),
            Self::Loan(savepoint) => savepoint.stream(query),
        };
        let mut rows = rows.map_ok(DB::row).map_err(failure(DbErr::Query)).fuse();
        // A stream finds its context when it is first polled.
        self.enter(async move { Ok(stream::iter(rows.next().await).chain(rows).boxed()) }).await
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

fn options(isolation_level: Option<IsolationLevel>, access_mode: Option<AccessMode>) -> TransactionOptions {
    TransactionOptions { isolation_level, access_mode, ..Default::default() }
}

macro_rules! orm_traits {
    ($type:ty, $place:expr) => {
        #[async_trait]
        impl<DB: Backend> ConnectionTrait for $type {
            fn get_database_backend(&self) -> DbBackend {
                DB::BACKEND
            }

            async fn execute_raw(&self, statement: Statement) -> Result<ExecResult, DbErr> {
                $place(self).execute(query(statement)).await
            }

            async fn execute_unprepared(&self, sql: &str) -> Result<ExecResult, DbErr> {
                $place(self).execute(Query::new(AssertSqlSafe(sql).into_sql_str(), None)).await
            }

            async fn query_one_raw(&self, statement: Statement) -> Result<Option<QueryResult>, DbErr> {
                $place(self).first_row(query(statement)).await
            }

            async fn query_all_raw(&self, statement: Statement) -> Result<Vec<QueryResult>, DbErr> {
                $place(self).all_rows(query(statement)).await
            }
        }

        impl<DB: Backend> StreamTrait for $type {
            type Stream<'a> = BoxStream<'a, Result<QueryResult, DbErr>>;

            fn get_database_backend(&self) -> DbBackend {
                DB::BACKEND
            }

            fn stream_raw(&self, statement: Statement) -> BoxFuture<'_, Result<Self::Stream<'_>, DbErr>> {
                Box::pin($place(self).stream(query(statement)))
            }
        }

        // These signatures are what `async_trait` would generate. They are written out because its methods lose their
        // call site.
        impl<DB: Backend> TransactionTrait for $type {
            type Transaction = OrmTransaction<DB>;

            #[track_caller]
            fn begin<'a, 'f>(&'a self) -> Body<'f, OrmTransaction<DB>, DbErr>
            where
                'a: 'f,
                Self: 'f,
            {
                self.begin_with_config(None, None)
            }

            #[track_caller]
            fn begin_with_config<'a, 'f>(
                &'a self,
                level: Option<IsolationLevel>,
                mode: Option<AccessMode>,
            ) -> Body<'f, OrmTransaction<DB>, DbErr>
            where
                'a: 'f,
                Self: 'f,
            {
                self.begin_with_options(options(level, mode))
            }

            #[track_caller]
            fn begin_with_options<'a, 'f>(
                &'a self,
                options: TransactionOptions,
            ) -> Body<'f, OrmTransaction<DB>, DbErr>
            where
                'a: 'f,
                Self: 'f,
            {
                OrmTransaction::begin_in($place(self), options, Ended::ByHand)
            }

            #[track_caller]
            fn transaction<'a, 'f, F, T, E>(&'a self, body: F) -> Body<'f, T, TransactionError<E>>
            where
                F: for<'c> FnOnce(&'c OrmTransaction<DB>) -> Body<'c, T, E> + Send + 'f,
                T: Send + 'f,
                E: Display + Debug + Send + 'f,
                'a: 'f,
                Self: 'f,
            {
                self.transaction_with_config(body, None, None)
            }

            #[track_caller]
            fn transaction_with_config<'a, 'f, F, T, E>(
                &'a self,
                body: F,
                level: Option<IsolationLevel>,
                mode: Option<AccessMode>,
            ) -> Body<'f, T, TransactionError<E>>
            where
                F: for<'c> FnOnce(&'c OrmTransaction<DB>) -> Body<'c, T, E> + Send + 'f,
                T: Send + 'f,
                E: Display + Debug + Send + 'f,
                'a: 'f,
                Self: 'f,
            {
                let begin = OrmTransaction::begin_in($place(self), options(level, mode), Ended::ByItsBody);
                Box::pin(OrmTransaction::run(begin, body))
            }
        }
    };
}

type Body<'c, T, E> = Pin<Box<dyn Future<Output = Result<T, E>> + Send + 'c>>;

orm_traits!(Pool<DB>, Place::of_pool);
orm_traits!(OrmPool<DB>, Place::of_pool);
orm_traits!(OrmTransaction<DB>, OrmTransaction::place);
