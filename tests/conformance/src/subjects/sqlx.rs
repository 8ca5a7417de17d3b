//! sqlx as a subject.

use std::any::Any;
use std::sync::Arc;

use futures_util::future::{BoxFuture, try_join_all};
use futures_util::{FutureExt, StreamExt, TryFutureExt, TryStreamExt};
use sqlx::{AssertSqlSafe, Row};

use super::{CoreHandle, LoanUse, Numbers, Pending, Subject, SubjectHandle};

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

            fn execute_with(&self, sql: &'static str, value: i64) -> Pending<'_> {
                sqlx::query(sql).bind(value).execute(self).map_ok(drop).err_into().boxed()
            }

            fn execute_text(&self, sql: &str) -> Pending<'_> {
                sqlx::raw_sql(AssertSqlSafe(sql.to_owned())).execute(self).map_ok(drop).err_into().boxed()
            }

            fn execute_lent(&self, sql: &str) -> Pending<'_> {
                let text = sqlx::raw_sql(AssertSqlSafe(sql.to_owned()));
                Box::pin(async move { Ok(text.execute(self.acquire().await?.as_mut()).await.map(drop)?) })
            }

            fn execute_on_each(&self, count: usize, sql: &str) -> Pending<'_> {
                let sql = sql.to_owned();
                Box::pin(async move {
                    for handle in try_join_all((0..count).map(|_| self.get())).await? {
                        sqlx::raw_sql(AssertSqlSafe(sql.clone())).execute(&handle).await?;
                    }
                    Ok(())
                })
            }

            fn copy_in(&self, sql: &'static str, data: String) -> Pending<'_> {
                let pool = (self as &dyn Any).downcast_ref::<scopepool_sqlx::PgPool>();
                Box::pin(async move {
                    let mut connection = pool.expect("only PostgreSQL has COPY").acquire().await?;
                    let mut copy = connection.copy_in_raw(sql).await?;
                    copy.send(data.as_bytes()).await?;
                    Ok(copy.finish().await.map(drop)?)
                })
            }

            fn first(&self, sql: &str) -> Pending<'_, i64> {
                sqlx::query_scalar(AssertSqlSafe(sql.to_owned())).fetch_one(self).err_into().boxed()
            }

            fn text(&self, sql: &str) -> Pending<'_, String> {
                sqlx::query_scalar(AssertSqlSafe(sql.to_owned())).fetch_one(self).err_into().boxed()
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

            fn own_transaction_around<'a>(&'a self, sql: &str, meanwhile: BoxFuture<'a, ()>) -> Pending<'a> {
                let query = sqlx::query(AssertSqlSafe(sql.to_owned()));
                Box::pin(async move {
                    let mut open = self.begin().await?;
                    query.execute(&mut *open).await?;
                    meanwhile.await;
                    Ok(open.commit().await?)
                })
            }

            fn begin_own(&self, sql: &str, how: LoanUse) -> Pending<'_, Pending<'static>> {
                async fn run(open: &mut scopepool_sqlx::Transaction<'_, $database>, sql: &str, how: LoanUse) -> sqlx::Result<()> {
                    let query = sqlx::query(AssertSqlSafe(sql.to_owned()));
                    if how.is_unseen { query.execute(open.as_mut()).await } else { query.execute(&mut **open).await }.map(drop)
                }
                let sql = sql.to_owned();
                Box::pin(async move {
                    let mut open = self.begin().await?;
                    if how.is_nested {
                        let mut inner = open.begin().await?;
                        run(&mut inner, &sql, how).await?;
                        inner.commit().await?;
                        run(&mut open.begin().await?, "SELECT 1", how).await?;
                    } else {
                        run(&mut open, &sql, how).await?;
                    }
                    if how.ignores_an_error {
                        let _ignored = run(&mut open, "SELECT * FROM missing", how).await;
                    }
                    Ok(open.commit().err_into().boxed())
                })
            }

            fn own_transaction_texts(&self, scope: scopepool::Scope, sql: &'static str) -> Pending<'_, [String; 2]> {
                Box::pin(async move {
                    let mut open = self.begin().await?;
                    let inside = scope.run(sqlx::query_scalar(sql).fetch_one(&mut *open).boxed()).await?;
                    Ok([inside, sqlx::query_scalar(sql).fetch_one(&mut *open).await?])
                })
            }

            pool_methods!(self => *self, std::convert::identity);
        }

        impl SubjectHandle for scopepool_sqlx::Handle<$database> {
            fn execute_text(&self, sql: &str) -> Pending<'_> {
                sqlx::raw_sql(AssertSqlSafe(sql.to_owned())).execute(self).map_ok(drop).err_into().boxed()
            }

            fn text(&self, sql: &str) -> Pending<'_, String> {
                sqlx::query_scalar(AssertSqlSafe(sql.to_owned())).fetch_one(self).err_into().boxed()
            }

            fn core(&self) -> &dyn CoreHandle {
                self.as_ref()
            }
        }
    )*};
}

sqlx_subject!(sqlx::Postgres, sqlx::MySql, sqlx::Sqlite);
