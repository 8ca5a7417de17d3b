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
use scopepool::pool::Status;

pub(crate) use self::sea_orm::Orm;
use crate::Failure;

type Pending<'a, T = ()> = BoxFuture<'a, Result<T, Failure>>;
type Numbers<'a> = BoxStream<'a, Result<i64, Failure>>;

pub trait Subject: Send + Sync {
    fn execute(&self, sql: &str) -> Pending<'_>;
    /// Runs a statement that has one parameter.
    fn execute_with(&self, sql: &'static str, value: i64) -> Pending<'_>;
    /// Runs a text unprepared. It may have several statements.
    fn execute_text(&self, sql: &str) -> Pending<'_>;
    /// Runs `sql` on the driver's own connection, which the pool lends.
    fn execute_lent(&self, sql: &str) -> Pending<'_>;
    /// Runs `sql` once on each of `count` connections, outside any context.
    fn execute_on_each(&self, count: usize, sql: &str) -> Pending<'_>;
    /// Runs a `COPY … FROM STDIN`, on PostgreSQL.
    fn copy_in(&self, sql: &'static str, data: String) -> Pending<'_>;
    /// The library's way to get one row: its column `n`, or the only one.
    fn first(&self, sql: &str) -> Pending<'_, i64>;
    /// The column `n`, or the only one.
    fn stream(&self, sql: &str) -> Numbers<'_>;
    /// Runs `sql` in a transaction that the library itself begins, and commits or rolls back.
    fn own_transaction(&self, sql: &str, commits: bool) -> Pending<'_>;
    /// Begins a local transaction by the handle's method. It outlives the call only in a scope.
    fn begin_local(&self) -> Pending<'_>;
    fn commit_local(&self) -> Pending<'_>;
    fn read_only(&self) -> Arc<dyn Subject>;
    fn status(&self) -> Status;
    fn drain(&self, patience: Duration) -> BoxFuture<'static, ()>;

    /// The pool of the native manager that is behind it, if there is one.
    fn native(&self) -> Option<&scopepool::PgPool> {
        None
    }

    /// A queued write where the library has those, and otherwise an awaited one.
    fn queue(&self, sql: &'static str, value: i64) -> Pending<'_> {
        match self.native() {
            Some(pool) => Box::pin(async move { Ok(pool.queue(sql, &[&value]).await?) }),
            None => self.execute_with(sql, value),
        }
    }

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
