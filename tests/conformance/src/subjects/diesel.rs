//! Diesel as a subject.

use std::sync::Arc;

use diesel::sql_types::{BigInt, Text};
use diesel_async::SimpleAsyncConnection;
use futures_util::{StreamExt, TryFutureExt, TryStreamExt};

use super::{CoreHandle, Numbers, Pending, Subject, SubjectHandle};

#[derive(diesel::QueryableByName)]
struct Number {
    #[diesel(sql_type = BigInt)]
    n: i64,
}

#[derive(diesel::QueryableByName)]
struct Words {
    #[diesel(sql_type = Text)]
    n: String,
}

impl Subject for scopepool_diesel::PgPool {
    fn execute(&self, sql: &str) -> Pending<'_> {
        let query = diesel::sql_query(sql);
        Box::pin(async move {
            Ok(diesel_async::RunQueryDsl::execute(query, &mut self.get().await?).await.map(drop)?)
        })
    }

    fn execute_with(&self, sql: &'static str, value: i64) -> Pending<'_> {
        let query = diesel::sql_query(sql).bind::<BigInt, _>(value);
        Box::pin(async move {
            Ok(diesel_async::RunQueryDsl::execute(query, &mut self.get().await?).await.map(drop)?)
        })
    }

    fn execute_text(&self, sql: &str) -> Pending<'_> {
        let sql = sql.to_owned();
        Box::pin(async move { Ok(self.get().await?.batch_execute(&sql).await?) })
    }

    fn execute_lent(&self, sql: &str) -> Pending<'_> {
        Subject::execute_lent(&**self, sql)
    }

    fn execute_on_each(&self, count: usize, sql: &str) -> Pending<'_> {
        Subject::execute_on_each(&**self, count, sql)
    }

    fn copy_in(&self, sql: &'static str, data: String) -> Pending<'_> {
        Subject::copy_in(&**self, sql, data)
    }

    fn first(&self, sql: &str) -> Pending<'_, i64> {
        let query = diesel::sql_query(sql);
        Box::pin(async move {
            let row: Number = diesel_async::RunQueryDsl::get_result(query, &mut self.get().await?).await?;
            Ok(row.n)
        })
    }

    fn text(&self, sql: &str) -> Pending<'_, String> {
        let sql = sql.to_owned();
        Box::pin(async move { self.get().await?.text(&sql).await })
    }

    fn native(&self) -> Option<&scopepool::PgPool> {
        Some(self)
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

    pool_methods!(self => *self, std::convert::identity);
}

impl SubjectHandle for scopepool_diesel::PgHandle {
    fn execute_text(&self, sql: &str) -> Pending<'_> {
        let (mut handle, sql) = (self, sql.to_owned());
        Box::pin(async move { Ok(SimpleAsyncConnection::batch_execute(&mut handle, &sql).await?) })
    }

    fn text(&self, sql: &str) -> Pending<'_, String> {
        let (mut handle, query) = (self, diesel::sql_query(sql));
        Box::pin(async move {
            let row: Words = diesel_async::RunQueryDsl::get_result(query, &mut handle).await?;
            Ok(row.n)
        })
    }

    fn core(&self) -> &dyn CoreHandle {
        self.as_ref()
    }
}
