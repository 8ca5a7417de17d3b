//! SeaORM as a subject.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt, TryFutureExt, TryStreamExt};
use scopepool::pool::Status;
use sea_orm::{ConnectionTrait, Statement, StreamTrait, TransactionSession, TransactionTrait};

use super::sqlx::must_go_as_text;
use super::{Numbers, Pending, Subject};

pub(super) struct Orm<DB: scopepool_sqlx::Backend>(pub scopepool_sqlx::Pool<DB>);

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
