//! SeaORM as a subject.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt, TryFutureExt, TryStreamExt};
use sea_orm::{ConnectionTrait, Statement, StreamTrait, TransactionTrait};

use super::sqlx::must_go_as_text;
use super::{Numbers, Pending, Subject, SubjectHandle};

pub(crate) struct Orm<DB: scopepool_sqlx::Backend>(pub scopepool_sqlx::Pool<DB>);

impl<DB: scopepool_sqlx::Backend> Orm<DB> {
    fn statement(&self, sql: &str) -> Statement {
        Statement::from_string(ConnectionTrait::get_database_backend(&self.0), sql)
    }
}

/// What SeaORM lacks is done through sqlx, on the same pool.
impl<DB: scopepool_sqlx::Backend> Subject for Orm<DB>
where
    scopepool_sqlx::Pool<DB>: Subject,
    scopepool_sqlx::Handle<DB>: SubjectHandle,
{
    fn execute(&self, sql: &str) -> Pending<'_> {
        if must_go_as_text::<DB>(sql) {
            return self.execute_text(sql);
        }
        self.0.execute_raw(self.statement(sql)).map_ok(drop).err_into().boxed()
    }

    fn execute_with(&self, sql: &'static str, value: i64) -> Pending<'_> {
        let backend = ConnectionTrait::get_database_backend(&self.0);
        let statement = Statement::from_sql_and_values(backend, sql, [value.into()]);
        self.0.execute_raw(statement).map_ok(drop).err_into().boxed()
    }

    fn execute_text(&self, sql: &str) -> Pending<'_> {
        let sql = sql.to_owned();
        Box::pin(async move { Ok(self.0.execute_unprepared(&sql).await.map(drop)?) })
    }

    fn execute_lent(&self, sql: &str) -> Pending<'_> {
        Subject::execute_lent(&self.0, sql)
    }

    fn execute_on_each(&self, count: usize, sql: &str) -> Pending<'_> {
        Subject::execute_on_each(&self.0, count, sql)
    }

    fn copy_in(&self, sql: &'static str, data: String) -> Pending<'_> {
        Subject::copy_in(&self.0, sql, data)
    }

    fn first(&self, sql: &str) -> Pending<'_, i64> {
        let row = self.0.query_one_raw(self.statement(sql));
        Box::pin(async move { Ok(row.await?.expect("the query has a row").try_get_by_index(0)?) })
    }

    fn text(&self, sql: &str) -> Pending<'_, String> {
        let row = self.0.query_one_raw(self.statement(sql));
        Box::pin(async move { Ok(row.await?.expect("the query has a row").try_get_by_index(0)?) })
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

    fn own_transaction_around<'a>(&'a self, sql: &str, meanwhile: BoxFuture<'a, ()>) -> Pending<'a> {
        let statement = self.statement(sql);
        Box::pin(async move {
            let open = TransactionTrait::begin(&self.0).await?;
            open.execute_raw(statement).await?;
            meanwhile.await;
            Ok(open.commit().await?)
        })
    }

    fn begin_own(&self, sql: &str, how: super::LoanUse) -> Pending<'_, Pending<'static>> {
        let statement = self.statement(sql);
        Box::pin(async move {
            let open = TransactionTrait::begin(&self.0).await?;
            if how.is_nested {
                let inner = open.begin().await?;
                inner.execute_raw(statement).await?;
                inner.commit().await?;
                open.begin().await?.execute_unprepared("SELECT 1").await?;
            } else {
                open.execute_raw(statement).await?;
            }
            if how.ignores_an_error {
                let _ignored = open.execute_unprepared("SELECT * FROM missing").await;
            }
            Ok(Box::pin(async { Ok(open.commit().await?) }) as _)
        })
    }

    fn own_transaction_texts(&self, scope: scopepool::Scope, sql: &'static str) -> Pending<'_, [String; 2]> {
        Box::pin(async move {
            let open = TransactionTrait::begin(&self.0).await?;
            let inside = scope.run(open.query_one_raw(self.statement(sql))).await?;
            let rows = [inside, open.query_one_raw(self.statement(sql)).await?];
            Ok(rows.map(|row| row.expect("the query has a row").try_get_by_index(0).unwrap()))
        })
    }

    pool_methods!(self => self.0, Self);
}
