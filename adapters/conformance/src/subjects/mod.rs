//! The few things that the suite asks of a library, written for each.

mod diesel;
mod native;
mod sea_orm;
mod sqlx;

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use futures_util::{FutureExt, TryStreamExt};
use scopepool::Postgres;
use scopepool::pool::Status;

use self::sea_orm::Orm;
use crate::{Engine, Failure};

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
        let briefly = |manager: scopepool_sqlx::Sqlx<::sqlx::Postgres>| {
            manager.own_lock_timeout(Duration::from_secs(2))
        };
        match (self, engine) {
            (Self::Native, _) => {
                Arc::new(routed!(scopepool::PgPool, |url| scopepool::Pool::builder(postgres(url))))
            }
            (Self::Diesel, _) => {
                Arc::new(routed!(scopepool_diesel::PgPool, |url| scopepool_diesel::PgPool::builder(
                    postgres(url)
                )))
            }
            (_, Engine::Postgres) => on_sqlx!(::sqlx::Postgres, briefly),
            (_, Engine::MySql) => on_sqlx!(::sqlx::MySql, std::convert::identity),
            (_, Engine::Sqlite) => on_sqlx!(::sqlx::Sqlite, std::convert::identity),
        }
    }
}
