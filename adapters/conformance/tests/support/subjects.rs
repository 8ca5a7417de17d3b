//! The few things that the suite asks of a library, written for each.

use std::sync::Arc;
use std::time::Duration;

use diesel::sql_types::BigInt;
use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use futures_util::{FutureExt, StreamExt, TryFutureExt, TryStreamExt};
use scopepool::pool::Status;
use scopepool::{ErrorKind, Postgres, Propagation, Transaction};
use scopepool_sqlx::pool_error;
use sea_orm::{
    ConnectionTrait, DbErr, RuntimeErr, Statement, StreamTrait, TransactionSession, TransactionTrait,
};
use sqlx::{AssertSqlSafe, Row};

use super::Engine;

/// Any library's error. It has a kind if it is the pool's own.
#[derive(Debug)]
pub struct Failure {
    pub kind: Option<ErrorKind>,
    pub message: String,
}

impl Failure {
    pub fn own() -> Self {
        Self { kind: None, message: "the body's own".into() }
    }
}

impl From<scopepool::Error> for Failure {
    fn from(error: scopepool::Error) -> Self {
        Self { kind: Some(error.kind()), message: error.to_string() }
    }
}

fn kind_of(error: &sqlx::Error) -> Option<ErrorKind> {
    match error {
        sqlx::Error::PoolClosed => Some(ErrorKind::Closed),
        _ => pool_error(error).map(scopepool::Error::kind),
    }
}

impl From<sqlx::Error> for Failure {
    fn from(error: sqlx::Error) -> Self {
        Self { kind: kind_of(&error), message: error.to_string() }
    }
}

impl From<DbErr> for Failure {
    fn from(error: DbErr) -> Self {
        let kind = match &error {
            DbErr::Exec(RuntimeErr::SqlxError(error)) | DbErr::Query(RuntimeErr::SqlxError(error)) => {
                kind_of(error)
            }
            DbErr::ConnectionAcquire(sea_orm::ConnAcquireErr::ConnectionClosed) => Some(ErrorKind::Closed),
            _ => None,
        };
        Self { kind, message: error.to_string() }
    }
}

impl From<diesel::result::Error> for Failure {
    fn from(error: diesel::result::Error) -> Self {
        let kind = match &error {
            diesel::result::Error::QueryBuilderError(error) => error.downcast_ref(),
            _ => None,
        };
        Self { kind: kind.map(scopepool::Error::kind), message: error.to_string() }
    }
}

type Pending<'a, T = ()> = BoxFuture<'a, Result<T, Failure>>;
type Numbers<'a> = BoxStream<'a, Result<i64, Failure>>;

pub trait Subject: Send + Sync {
    fn execute(&self, sql: &str) -> Pending<'_>;
    /// The column `n`, or the only one.
    fn stream(&self, sql: &str) -> Numbers<'_>;
    /// Runs `sql` in a transaction that the library itself begins, and commits or rolls back.
    fn own_transaction(&self, sql: &str, commits: bool) -> Pending<'_>;
    fn read_only(&self) -> Arc<dyn Subject>;
    fn status(&self) -> Status;
    fn drain(&self, patience: Duration) -> BoxFuture<'static, ()>;

    fn insert(&self, id: i64) -> Pending<'_> {
        self.execute(&format!("INSERT INTO t (id) VALUES ({id})"))
    }

    fn numbers(&self, sql: &str) -> Pending<'_, Vec<i64>> {
        self.stream(sql).try_collect().boxed()
    }

    fn ids(&self) -> Pending<'_, Vec<i64>> {
        self.numbers("SELECT id AS n FROM t ORDER BY id")
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Library {
    Native,
    Diesel,
    Sqlx,
    SeaOrm,
}

impl Library {
    /// The first URL is the primary's, and any others are its replicas'.
    pub fn open(self, engine: Engine, urls: &[&str], size: usize) -> Arc<dyn Subject> {
        self.open_with(engine, urls, size, false)
    }

    pub fn open_with(
        self,
        engine: Engine,
        urls: &[&str],
        size: usize,
        require_context: bool,
    ) -> Arc<dyn Subject> {
        macro_rules! routed {
            ($type:ty, $builder:expr) => {{
                let builder = |url| $builder(url).max_size(size).require_context(require_context);
                let mut pools = urls.iter().map(|url| <$type>::from(builder(*url).build().unwrap()));
                pools.next().unwrap().with_replicas(pools)
            }};
        }
        macro_rules! on_sqlx {
            ($database:ty, $manager:expr) => {{
                let manager =
                    |url: &str| $manager(scopepool_sqlx::Sqlx::<$database>::new(url.parse().unwrap()));
                let pool =
                    routed!(scopepool_sqlx::Pool<$database>, |url| scopepool::Pool::builder(manager(url)));
                if self == Self::Sqlx { Arc::new(pool) } else { Arc::new(Orm(pool)) }
            }};
        }
        let postgres = |url: &str| Postgres::from_url(url).unwrap();
        let briefly =
            |manager: scopepool_sqlx::Sqlx<sqlx::Postgres>| manager.own_lock_timeout(Duration::from_secs(2));
        match (self, engine) {
            (Self::Native, _) => {
                Arc::new(routed!(scopepool::PgPool, |url| scopepool::Pool::builder(postgres(url))))
            }
            (Self::Diesel, _) => {
                Arc::new(routed!(scopepool_diesel::PgPool, |url| scopepool_diesel::PgPool::builder(
                    postgres(url)
                )))
            }
            (_, Engine::Postgres) => on_sqlx!(sqlx::Postgres, briefly),
            (_, Engine::MySql) => on_sqlx!(sqlx::MySql, std::convert::identity),
            (_, Engine::Sqlite) => on_sqlx!(sqlx::Sqlite, std::convert::identity),
        }
    }
}

impl Subject for scopepool::PgPool {
    fn execute(&self, sql: &str) -> Pending<'_> {
        let sql = sql.to_owned();
        Box::pin(async move { Ok(self.execute(&sql, &[]).await.map(drop)?) })
    }

    fn stream(&self, sql: &str) -> Numbers<'_> {
        let sql = sql.to_owned();
        let rows = async move { self.query_raw(&sql, [0; 0]).await };
        rows.try_flatten_stream().map_ok(|row| row.get(0)).err_into().boxed()
    }

    fn own_transaction(&self, sql: &str, commits: bool) -> Pending<'_> {
        let statement = Subject::execute(self, sql);
        Box::pin(async move {
            let open = Transaction::new().propagation(Propagation::Nested).begin().await?;
            open.run(statement).await?;
            Ok(if commits { open.commit().await } else { open.rollback().await }?)
        })
    }

    fn read_only(&self) -> Arc<dyn Subject> {
        Arc::new(self.read_only())
    }

    fn status(&self) -> Status {
        self.status()
    }

    fn drain(&self, patience: Duration) -> BoxFuture<'static, ()> {
        self.drain(patience).boxed()
    }
}

#[derive(diesel::QueryableByName)]
struct Number {
    #[diesel(sql_type = BigInt)]
    n: i64,
}

impl Subject for scopepool_diesel::PgPool {
    fn execute(&self, sql: &str) -> Pending<'_> {
        let query = diesel::sql_query(sql);
        Box::pin(async move {
            Ok(diesel_async::RunQueryDsl::execute(query, &mut self.get().await?).await.map(drop)?)
        })
    }

    fn stream(&self, sql: &str) -> Numbers<'_> {
        let query = diesel::sql_query(sql);
        let rows = async move {
            diesel_async::RunQueryDsl::load_stream(query, &mut self.get().await?).await.map(StreamExt::boxed)
        };
        rows.try_flatten_stream().map_ok(|row: Number| row.n).err_into().boxed()
    }

    fn own_transaction(&self, sql: &str, commits: bool) -> Pending<'_> {
        use diesel::result::Error::RollbackTransaction;
        let query = diesel::sql_query(sql);
        Box::pin(async move {
            let mut handle = self.get().await?;
            let result = diesel_async::AsyncConnection::transaction(&mut handle, async |handle| {
                diesel_async::RunQueryDsl::execute(query, handle).await?;
                if commits { Ok(()) } else { Err(RollbackTransaction) }
            });
            result
                .await
                .or_else(|error| if error == RollbackTransaction { Ok(()) } else { Err(error.into()) })
        })
    }

    fn read_only(&self) -> Arc<dyn Subject> {
        Arc::new(self.read_only())
    }

    fn status(&self) -> Status {
        (**self).status()
    }

    fn drain(&self, patience: Duration) -> BoxFuture<'static, ()> {
        (**self).drain(patience).boxed()
    }
}

/// Oracle's MySQL refuses to prepare it.
fn must_go_as_text<DB: sqlx::Database>(sql: &str) -> bool {
    DB::NAME == "MySQL" && sql == "BEGIN"
}

macro_rules! sqlx_subject {
    ($($database:ty),*) => {$(
        impl Subject for scopepool_sqlx::Pool<$database> {
            fn execute(&self, sql: &str) -> Pending<'_> {
                let text = AssertSqlSafe(sql.to_owned());
                let result = match must_go_as_text::<$database>(sql) {
                    true => sqlx::raw_sql(text).execute(self).boxed(),
                    false => sqlx::query(text).execute(self).boxed(),
                };
                result.map_ok(drop).err_into().boxed()
            }

            fn stream(&self, sql: &str) -> Numbers<'_> {
                sqlx::query(AssertSqlSafe(sql.to_owned())).fetch(self).map_ok(|row| row.get(0)).err_into().boxed()
            }

            fn own_transaction(&self, sql: &str, commits: bool) -> Pending<'_> {
                let query = sqlx::query(AssertSqlSafe(sql.to_owned()));
                Box::pin(async move {
                    let mut open = self.begin().await?;
                    query.execute(&mut *open).await?;
                    Ok(if commits { open.commit().await } else { open.rollback().await }?)
                })
            }

            fn read_only(&self) -> Arc<dyn Subject> {
                Arc::new(self.read_only())
            }

            fn status(&self) -> Status {
                (**self).status()
            }

            fn drain(&self, patience: Duration) -> BoxFuture<'static, ()> {
                (**self).drain(patience).boxed()
            }
        }
    )*};
}

sqlx_subject!(sqlx::Postgres, sqlx::MySql, sqlx::Sqlite);

struct Orm<DB: scopepool_sqlx::Backend>(scopepool_sqlx::Pool<DB>);

impl<DB: scopepool_sqlx::Backend> Orm<DB> {
    fn statement(&self, sql: &str) -> Statement {
        Statement::from_string(ConnectionTrait::get_database_backend(&self.0), sql)
    }
}

impl<DB: scopepool_sqlx::Backend> Subject for Orm<DB> {
    fn execute(&self, sql: &str) -> Pending<'_> {
        if must_go_as_text::<DB>(sql) {
            let sql = sql.to_owned();
            return Box::pin(async move { Ok(self.0.execute_unprepared(&sql).await.map(drop)?) });
        }
        self.0.execute_raw(self.statement(sql)).map_ok(drop).err_into().boxed()
    }

    fn stream(&self, sql: &str) -> Numbers<'_> {
        let rows = self.0.stream_raw(self.statement(sql)).try_flatten_stream();
        rows.map_ok(|row| row.try_get_by_index(0).unwrap()).err_into().boxed()
    }

    fn own_transaction(&self, sql: &str, commits: bool) -> Pending<'_> {
        let statement = self.statement(sql);
        Box::pin(async move {
            let open = TransactionTrait::begin(&self.0).await?;
            open.execute_raw(statement).await?;
            Ok(if commits { open.commit().await } else { open.rollback().await }?)
        })
    }

    fn read_only(&self) -> Arc<dyn Subject> {
        Arc::new(Self(self.0.read_only()))
    }

    fn status(&self) -> Status {
        self.0.status()
    }

    fn drain(&self, patience: Duration) -> BoxFuture<'static, ()> {
        self.0.drain(patience).boxed()
    }
}
