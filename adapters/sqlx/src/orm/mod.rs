//! SeaORM's traits, on the pool and on the transactions that it begins.

mod pool;

use std::fmt::{self, Debug, Display};
use std::panic::Location;
use std::pin::Pin;

use async_trait::async_trait;
use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryFutureExt, TryStreamExt, stream};
use scopepool::adapter::{Effects, Replies};
use scopepool::internal::{ContextExt, PoolExt, read_write};
use scopepool::{Context, Isolation, OpenTransaction, Propagation, Transaction};
use sea_orm::{
    AccessMode, ConnAcquireErr, ConnectionTrait, DbBackend, DbErr, ExecResult, IsolationLevel, QueryResult,
    RuntimeErr, Statement, StreamTrait, TransactionError, TransactionOptions, TransactionSession,
    TransactionTrait, Values,
};
use sqlx::{AssertSqlSafe, Executor, SqlSafeStr};

use crate::backend::Query;
use crate::loan::{Kind, LoanGuard};
use crate::target::{Target, make_way};
use crate::{Backend, Connection, Pool};
pub use pool::OrmPool;

/// What SeaORM's `begin` gives on a [`Pool`]: a transaction, or a savepoint in the current one.
/// Dropping it rolls back.
pub struct OrmTransaction<DB: Backend> {
    pool: Pool<DB>,
    open: OpenTransaction,
    /// Set if `begin` opened this inside another transaction, whose other work then has to wait.
    loan: Option<LoanGuard>,
}

impl<DB: Backend> Debug for OrmTransaction<DB> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("OrmTransaction").finish_non_exhaustive()
    }
}

/// Implemented by the pool and by a transaction, which differ only in the context that their work runs in.
trait InContext<DB: Backend>: Sync {
    fn pool(&self) -> &Pool<DB>;

    fn enter<T: Send>(
        &self,
        work: impl Future<Output = Result<T, DbErr>> + Send,
    ) -> impl Future<Output = Result<T, DbErr>> + Send {
        work
    }
}

impl<DB: Backend> InContext<DB> for Pool<DB> {
    fn pool(&self) -> &Self {
        self
    }
}

impl<DB: Backend> InContext<DB> for OrmPool<DB> {
    fn pool(&self) -> &Pool<DB> {
        self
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

fn own_failure<DB: Backend>(pool: &Pool<DB>, error: scopepool::Error) -> DbErr {
    failure(DbErr::Exec)(Target::Pool(pool.clone()).error(error))
}

fn nested(options: TransactionOptions) -> Transaction {
    let transaction = Transaction::new().propagation(Propagation::Nested);
    let transaction = transaction.read_only(options.access_mode == Some(AccessMode::ReadOnly));
    let transaction = read_write(transaction, options.access_mode == Some(AccessMode::ReadWrite));
    options.isolation_level.into_iter().fold(transaction, |transaction, level| {
        transaction.isolation(match level {
            IsolationLevel::ReadUncommitted => Isolation::ReadUncommitted,
            IsolationLevel::ReadCommitted => Isolation::ReadCommitted,
            IsolationLevel::RepeatableRead => Isolation::RepeatableRead,
            IsolationLevel::Serializable => Isolation::Serializable,
        })
    })
}

/// Who ends a transaction.
#[derive(Clone, Copy, Eq, PartialEq)]
enum Ended {
    ByHand,
    ByItsBody,
}

impl<DB: Backend> OrmTransaction<DB> {
    #[track_caller]
    fn begin_in<'a>(
        outer: &'a impl InContext<DB>,
        options: TransactionOptions,
        ended: Ended,
    ) -> Body<'a, Self, DbErr> {
        let (call_site, pool) = (Location::caller(), outer.pool());
        let begin = nested(options).begin();
        Box::pin(outer.enter(async move {
            let is_loan = ended == Ended::ByHand && Context::current().is_managed();
            if is_loan {
                // Without this, the savepoint would wait for an earlier loan's savepoint with no timeout.
                let wait = async { make_way(&pool.get_for(call_site).await?, None).await };
                wait.await.map_err(|error| own_failure(pool, error))?;
            }
            let mut this = Self { pool: pool.clone(), open: begin.await?, loan: None };
            if is_loan {
                let mut entry = None;
                let beside = this.operate(|connection| {
                    entry = Some(connection.add_loan(call_site, Kind::Savepoint));
                    connection.submit(|session, _| Box::pin(session.beside_transaction()))
                });
                let beside = beside.await?;
                this.loan = entry.inspect(|entry| {
                    entry.loan.offer(beside);
                    entry.loan.take()
                });
            }
            Ok(this)
        }))
    }

    /// Runs the pool's own work in this transaction.
    async fn operate<T>(&self, submit: impl FnOnce(&Connection<DB>) -> Replies<T>) -> Result<T, DbErr> {
        let run = async {
            self.pool.get().await?.as_ref().operate(Effects::default(), submit).and_then(Replies::first).await
        };
        self.open.run(run).await.map_err(|error| own_failure(&self.pool, error))
    }

    async fn run<F, T, E>(begin: Body<'_, Self, DbErr>, body: F) -> Result<T, TransactionError<E>>
    where
        F: for<'c> FnOnce(&'c Self) -> Body<'c, T, E> + Send,
        T: Send,
        E: Display + Debug + Send,
    {
        let open = begin.await?;
        // The body runs inside the transaction's context, so that its queries on the pool itself are part of the
        // transaction too.
        let result = open.enter(async { Ok(body(&open).await) }).await?;
        if result.is_ok() {
            open.commit().await?
        } else {
            open.rollback().await?
        }
        result.map_err(TransactionError::Transaction)
    }

    /// Commits, or in another transaction, releases the savepoint.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(db: scopepool_sqlx::OrmPool<sqlx::Postgres>) -> Result<(), sea_orm::DbErr> {
    /// let open = sea_orm::TransactionTrait::begin(&db).await?;
    /// open.commit().await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As [`scopepool::OpenTransaction::commit`], inside a `DbErr`.
    pub async fn commit(self) -> Result<(), DbErr> {
        Ok(self.open.commit().await?)
    }

    /// Rolls back, or in another transaction, back to the savepoint.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(db: scopepool_sqlx::OrmPool<sqlx::Postgres>) -> Result<(), sea_orm::DbErr> {
    /// let open = sea_orm::TransactionTrait::begin(&db).await?;
    /// open.rollback().await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As [`scopepool::OpenTransaction::rollback`], inside a `DbErr`.
    pub async fn rollback(self) -> Result<(), DbErr> {
        Ok(self.open.rollback().await?)
    }
}

fn options(isolation_level: Option<IsolationLevel>, access_mode: Option<AccessMode>) -> TransactionOptions {
    TransactionOptions { isolation_level, access_mode, ..Default::default() }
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
                OrmTransaction::begin_in(self, options, Ended::ByHand)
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
                let begin = OrmTransaction::begin_in(self, options(level, mode), Ended::ByItsBody);
                Box::pin(OrmTransaction::run(begin, body))
            }
        }
    };
}

type Body<'c, T, E> = Pin<Box<dyn Future<Output = Result<T, E>> + Send + 'c>>;

orm_traits!(Pool<DB>);
orm_traits!(OrmPool<DB>);
orm_traits!(OrmTransaction<DB>);

#[async_trait]
impl<DB: Backend> TransactionSession for OrmTransaction<DB> {
    async fn commit(self) -> Result<(), DbErr> {
        Self::commit(self).await
    }

    async fn rollback(self) -> Result<(), DbErr> {
        Self::rollback(self).await
    }
}
