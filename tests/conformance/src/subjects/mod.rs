//! The few things that the suite asks of a library, written for each.

/// The methods of [`Subject`] that any pool has. `$pool` reaches the library's pool from `$this`, and `$wrap` makes a
/// subject of a view of it.
macro_rules! pool_methods {
    ($this:ident => $pool:expr, $wrap:expr) => {
        fn read_only(&$this) -> Arc<dyn Subject> {
            Arc::new($wrap($pool.read_only()))
        }

        fn unshareable(&$this) -> Arc<dyn Subject> {
            Arc::new($wrap($pool.unshareable()))
        }

        fn with_isolation(&$this, isolation: scopepool::Isolation) -> Arc<dyn Subject> {
            Arc::new($wrap($pool.with_isolation(isolation)))
        }

        fn get(&$this) -> Pending<'_, Box<dyn super::SubjectHandle>> {
            Box::pin(async { Ok(Box::new($pool.get().await?) as _) })
        }

        fn core(&$this) -> &dyn super::CorePool {
            &$pool as &scopepool::Pool<_>
        }
    };
}

mod core;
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
use scopepool::{Isolation, Scope};

pub use self::core::{CoreHandle, CorePool};
pub(crate) use self::sea_orm::Orm;
use crate::Failure;

type Pending<'a, T = ()> = BoxFuture<'a, Result<T, Failure>>;
type Numbers<'a> = BoxStream<'a, Result<i64, Failure>>;

/// What a borrower does around its statement, in a transaction that the library has begun.
#[derive(Clone, Copy, Debug, Default)]
pub struct LoanUse {
    /// It runs its SQL on sqlx's own connection.
    pub is_unseen: bool,
    /// It runs the statement in a savepoint.
    pub is_nested: bool,
    /// It goes on with a statement that fails, and ignores the error.
    pub ignores_an_error: bool,
}

pub trait Subject: Send + Sync {
    fn execute(&self, sql: &str) -> Pending<'_>;
    /// Runs a statement that has one parameter.
    fn execute_with(&self, sql: &'static str, value: i64) -> Pending<'_>;
    /// Runs SQL unprepared. It may have several statements.
    fn execute_text(&self, sql: &str) -> Pending<'_>;
    /// Runs `sql` on the driver's own connection, which the pool lends.
    fn execute_lent(&self, sql: &str) -> Pending<'_>;
    /// Runs `sql` once on each of `count` connections, outside any context.
    fn execute_on_each(&self, count: usize, sql: &str) -> Pending<'_>;
    /// Runs a `COPY … FROM STDIN`, on PostgreSQL.
    fn copy_in(&self, sql: &'static str, data: String) -> Pending<'_>;
    /// The library's way to get one row: its column `n`, or the only one.
    fn first(&self, sql: &str) -> Pending<'_, i64>;
    /// The same, for a column of text.
    fn text(&self, sql: &str) -> Pending<'_, String>;

    /// The column `n`, or the only one.
    fn stream(&self, sql: &str) -> Numbers<'_>;
    /// Runs `sql` in a transaction that the library itself begins, and commits or rolls back.
    fn own_transaction(&self, sql: &str, commits: bool) -> Pending<'_>;
    /// Runs `sql` in such a transaction, awaits `meanwhile` outside it, and commits whatever that has come to.
    fn own_transaction_around<'a>(&'a self, _sql: &str, _meanwhile: BoxFuture<'a, ()>) -> Pending<'a> {
        panic!("only sqlx and SeaORM lend their connection to a transaction")
    }

    /// Runs `sql` in such a transaction, and returns the future that commits it.
    fn begin_own(&self, _sql: &str, _how: LoanUse) -> Pending<'_, Pending<'static>> {
        panic!("only sqlx and SeaORM lend their connection to a transaction")
    }

    /// Gets the text of `sql` twice in such a transaction: first with `scope` around that one statement, and then without.
    fn own_transaction_texts(&self, _scope: Scope, _sql: &'static str) -> Pending<'_, [String; 2]> {
        panic!("only sqlx and SeaORM lend their connection to a transaction")
    }

    /// Begins a local transaction by the handle's method. It outlives the call only in a scope.
    fn begin_local(&self) -> Pending<'_> {
        Box::pin(async { self.get().await?.core().begin().await })
    }

    fn commit_local(&self) -> Pending<'_> {
        Box::pin(async { self.get().await?.core().commit().await })
    }

    fn read_only(&self) -> Arc<dyn Subject>;
    fn unshareable(&self) -> Arc<dyn Subject>;
    fn with_isolation(&self, isolation: Isolation) -> Arc<dyn Subject>;
    fn get(&self) -> Pending<'_, Box<dyn SubjectHandle>>;
    fn core(&self) -> &dyn CorePool;

    fn status(&self) -> Status {
        self.core().status()
    }

    fn drain(&self, timeout: Duration) -> BoxFuture<'static, ()> {
        self.core().drain(timeout).map(drop).boxed()
    }

    /// The value of one of PostgreSQL's settings, which is empty if it has none.
    fn setting(&self, name: &str) -> Pending<'_, String> {
        self.text(&format!("SELECT coalesce(current_setting('{name}', true), '') AS n"))
    }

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

/// A handle of a [`Subject`], with the methods of the same names.
pub trait SubjectHandle: Send + Sync {
    fn execute_text(&self, sql: &str) -> Pending<'_>;
    fn text(&self, sql: &str) -> Pending<'_, String>;
    fn core(&self) -> &dyn CoreHandle;

    fn insert(&self, id: i64) -> Pending<'_> {
        self.execute_text(&format!("INSERT INTO t (id) VALUES ({id})"))
    }
}

impl std::fmt::Debug for dyn SubjectHandle {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("a handle")
    }
}
