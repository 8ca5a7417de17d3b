//! The native manager as a subject.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt, TryFutureExt, TryStreamExt};
use scopepool::pool::Status;
use scopepool::{Propagation, Transaction};

use super::{Numbers, Pending, Subject};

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
