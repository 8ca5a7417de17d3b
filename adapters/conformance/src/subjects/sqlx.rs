//! sqlx as a subject.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt, TryFutureExt, TryStreamExt};
use scopepool::pool::Status;
use sqlx::{AssertSqlSafe, Row};

use super::{Numbers, Pending, Subject};

/// Oracle's MySQL refuses to prepare it.
pub(super) fn must_go_as_text<DB: sqlx::Database>(sql: &str) -> bool {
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
