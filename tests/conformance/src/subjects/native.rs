//! The native manager as a subject.

use std::sync::Arc;

use futures_util::future::try_join_all;
use futures_util::{SinkExt, StreamExt, TryFutureExt, TryStreamExt};
use scopepool::postgres::Bytes;
use scopepool::{Propagation, Transaction};

use super::{CoreHandle, Numbers, Pending, Subject, SubjectHandle};

impl Subject for scopepool::PgPool {
    fn execute(&self, sql: &str) -> Pending<'_> {
        let sql = sql.to_owned();
        Box::pin(async move { Ok(self.execute(&sql, &[]).await.map(drop)?) })
    }

    fn execute_with(&self, sql: &'static str, value: i64) -> Pending<'_> {
        Box::pin(async move { Ok(self.execute(sql, &[&value]).await.map(drop)?) })
    }

    fn execute_text(&self, sql: &str) -> Pending<'_> {
        let sql = sql.to_owned();
        Box::pin(async move { Ok(self.batch_execute(&sql).await?) })
    }

    fn execute_lent(&self, sql: &str) -> Pending<'_> {
        let sql = sql.to_owned();
        Box::pin(async move {
            let client = self.get().await?.raw_client().await?;
            Ok(client.batch_execute(&sql).await.map_err(scopepool::Error::from)?)
        })
    }

    fn execute_on_each(&self, count: usize, sql: &str) -> Pending<'_> {
        let sql = sql.to_owned();
        Box::pin(async move {
            for handle in try_join_all((0..count).map(|_| self.get())).await? {
                handle.batch_execute(&sql).await?;
            }
            Ok(())
        })
    }

    fn copy_in(&self, sql: &'static str, data: String) -> Pending<'_> {
        Box::pin(async move {
            let mut sink = self.copy_in(sql).await?;
            sink.send(Bytes::from(data)).await?;
            Ok(sink.finish().await.map(drop)?)
        })
    }

    fn first(&self, sql: &str) -> Pending<'_, i64> {
        let sql = sql.to_owned();
        Box::pin(async move { Ok(self.query_one_scalar(&sql, &[]).await?) })
    }

    fn text(&self, sql: &str) -> Pending<'_, String> {
        let sql = sql.to_owned();
        Box::pin(async move { Ok(self.query_one_scalar(&sql, &[]).await?) })
    }

    fn native(&self) -> Option<&scopepool::PgPool> {
        Some(self)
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

    pool_methods!(self => *self, std::convert::identity);
}

impl SubjectHandle for scopepool::PgHandle {
    fn execute_text(&self, sql: &str) -> Pending<'_> {
        let sql = sql.to_owned();
        Box::pin(async move { Ok(self.batch_execute(&sql).await?) })
    }

    fn text(&self, sql: &str) -> Pending<'_, String> {
        let sql = sql.to_owned();
        Box::pin(async move { Ok(self.query_one_scalar(&sql, &[]).await?) })
    }

    fn core(&self) -> &dyn CoreHandle {
        self
    }
}
