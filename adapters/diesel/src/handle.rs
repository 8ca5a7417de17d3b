//! Implements diesel-async's connection traits for a handle.

use std::fmt;

use diesel::associations::Identifiable;
use diesel::connection::{
    CacheSize, Instrumentation, InstrumentationEvent, StrQueryHelper, get_default_instrumentation,
};
use diesel::pg::Pg;
use diesel::query_builder::{
    AsChangeset, AsQuery, IntoUpdateTarget, QueryFragment, QueryId, UpdateStatement,
};
use diesel::{ConnectionError, ConnectionResult, QueryResult, dsl};
use diesel_async::methods::LoadQuery;
use diesel_async::{
    AsyncConnection, AsyncConnectionCore, RunQueryDsl, SimpleAsyncConnection, UpdateAndFetchResults,
};
use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt};
use parking_lot::Mutex;
use scopepool::Error;
use scopepool::internal::postgres::called_by_library;

use crate::PgPool;
use crate::query::Query;
use crate::read_ahead::read_ahead;
use crate::row::Row;
use crate::transactions::Transactions;

/// A [`scopepool::Handle`] that is an [`AsyncConnection`]. Each query finds the current context's connection.
///
/// Through `&mut &handle`, several queries can run at once, and are pipelined.
pub struct PgHandle {
    handle: scopepool::PgHandle,
    pub(crate) transactions: Transactions,
    instrumentation: Mutex<Option<Box<dyn Instrumentation>>>,
}

type Rows = BoxStream<'static, QueryResult<Row>>;

impl PgHandle {
    pub(crate) fn report(&self, event: InstrumentationEvent<'_>) {
        self.instrumentation.lock().on_connection_event(event);
    }

    fn write(&self, query: impl QueryFragment<Pg>) -> QueryResult<Query> {
        self.report(InstrumentationEvent::start_query(&diesel::debug_query(&query)));
        Query::write(&query)
    }

    async fn run<T>(&self, sql: &str, work: impl Future<Output = Result<T, Error>>) -> QueryResult<T> {
        let result = self.transactions.enter(work).await.map_err(Into::into);
        self.report(InstrumentationEvent::finish_query(&StrQueryHelper::new(sql), result.as_ref().err()));
        result
    }

    async fn batch(&self, sql: &str) -> QueryResult<()> {
        self.report(InstrumentationEvent::start_query(&StrQueryHelper::new(sql)));
        self.run(sql, called_by_library(&self.handle).batch_execute(sql)).await
    }

    async fn count(&self, query: QueryResult<Query>) -> QueryResult<usize> {
        let Query { sql, parameters } = query?;
        let (handle, text) = (&self.handle, &*sql);
        let execute = parameters.pass_to(handle, |parameters| async move {
            let borrowed: Vec<_> = parameters.iter().map(|(bytes, of)| (bytes as _, of.clone())).collect();
            called_by_library(handle).execute_typed(text, &borrowed).await
        });
        Ok(usize::try_from(self.run(&sql, execute).await?).unwrap_or(usize::MAX))
    }

    async fn rows(&self, query: QueryResult<Query>) -> QueryResult<Rows> {
        let Query { sql, parameters } = query?;
        let (handle, text) = (&self.handle, &*sql);
        let load = parameters.pass_to(handle, |parameters| async move {
            let rows = called_by_library(handle).query_typed_raw(text, parameters).await?;
            Ok(read_ahead(rows, text).await?.map_ok(Row).err_into().boxed())
        });
        self.run(&sql, load).await
    }
}

impl From<scopepool::PgHandle> for PgHandle {
    fn from(handle: scopepool::PgHandle) -> Self {
        Self {
            handle,
            transactions: Transactions::default(),
            instrumentation: get_default_instrumentation().into(),
        }
    }
}

/// Gives the native handle, for what Diesel lacks, such as `COPY` and `queue`. It is not `Deref`, because the two
/// types have methods of the same names.
impl AsRef<scopepool::PgHandle> for PgHandle {
    fn as_ref(&self) -> &scopepool::PgHandle {
        &self.handle
    }
}

impl fmt::Debug for PgHandle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.handle.fmt(f)
    }
}

macro_rules! connection {
    ([$($generics:tt)*] $type:ty, $lifetime:lifetime) => {
        impl<$($generics)*> SimpleAsyncConnection for $type {
            async fn batch_execute(&mut self, sql: &str) -> QueryResult<()> {
                self.batch(sql).await
            }
        }

        impl<$($generics)*> AsyncConnectionCore for $type {
            type ExecuteFuture<'conn, 'query> = BoxFuture<$lifetime, QueryResult<usize>>;
            type LoadFuture<'conn, 'query> = BoxFuture<$lifetime, QueryResult<Rows>>;
            type Stream<'conn, 'query> = Rows;
            type Row<'conn, 'query> = Row;
            type Backend = Pg;

            fn load<'conn, 'query, T>(&'conn mut self, source: T) -> Self::LoadFuture<'conn, 'query>
            where
                T: AsQuery + 'query,
                T::Query: QueryFragment<Pg> + QueryId + 'query,
            {
                Box::pin(self.rows(self.write(source.as_query())))
            }

            fn execute_returning_count<'conn, 'query, T>(&'conn mut self, source: T) -> Self::ExecuteFuture<'conn, 'query>
            where
                T: QueryFragment<Pg> + QueryId + 'query,
            {
                Box::pin(self.count(self.write(source)))
            }
        }
    };
}

connection!([] PgHandle, 'conn);
connection!(['h] &'h PgHandle, 'h);

impl AsyncConnection for PgHandle {
    type TransactionManager = Transactions;

    /// A handle of a new pool with the default settings.
    async fn establish(connection_string: &str) -> ConnectionResult<Self> {
        let get = async { PgPool::connect(connection_string).await?.get().await };
        get.await.map_err(|error| ConnectionError::BadConnection(error.to_string()))
    }

    /// On a pool of one, outside any context, this is a test sandbox for all the pool's later work, as that all runs on this
    /// connection. Otherwise it is a transaction that ends with the handle.
    async fn begin_test_transaction(&mut self) -> QueryResult<()> {
        Transactions::begin_test(self).await
    }

    fn transaction_state(&mut self) -> &mut Transactions {
        &mut self.transactions
    }

    fn instrumentation(&mut self) -> &mut dyn Instrumentation {
        self.instrumentation.get_mut()
    }

    fn set_instrumentation(&mut self, instrumentation: impl Instrumentation) {
        self.instrumentation = Mutex::new(Some(Box::new(instrumentation)));
    }

    /// Does nothing: the cache belongs to the pool's connections, and is sized by
    /// [`Postgres::statement_cache`](scopepool::Postgres::statement_cache).
    fn set_prepared_statement_cache_size(&mut self, _: CacheSize) {}
}

/// For `save_changes`.
impl<'q, Changes, Output> UpdateAndFetchResults<Changes, Output> for PgHandle
where
    Output: Send + 'static,
    Changes: Copy + Send + Identifiable + IntoUpdateTarget + AsChangeset<Target = Changes::Table>,
    UpdateStatement<Changes::Table, Changes::WhereClause, Changes::Changeset>: AsQuery,
    dsl::Update<Changes, Changes>: LoadQuery<'q, Self, Output> + Send + 'q,
{
    fn update_and_fetch<'conn, 'changes>(
        &'conn mut self,
        changes: Changes,
    ) -> BoxFuture<'changes, QueryResult<Output>>
    where
        Changes: 'changes,
        'conn: 'changes,
        Self: 'changes,
    {
        Box::pin(async move { diesel::update(changes).set(changes).get_result(self).await })
    }
}
