//! PostgreSQL's `COPY`, on the pool.

use std::panic::Location;

use futures_util::stream::BoxStream;
use scopepool::adapter::{Dialect, Effects};
use sqlx::Postgres;
use sqlx::pool::PoolConnection;
use sqlx::postgres::{PgCopyIn, PgPoolCopyExt};
use sqlx_core::bytes::Bytes;

use crate::PgPool;
use crate::borrow::Wrap;
use crate::session::Form;
use crate::target::Target;

type Sink = PgCopyIn<PoolConnection<Postgres>>;
type Chunks = BoxStream<'static, sqlx::Result<Bytes>>;

/// Only a sqlx pool can start a `COPY` that owns its connection, so the connection first goes back to its home pool.
#[derive(Clone)]
struct Statement(String);

impl Wrap<Postgres, Sink> for Statement {
    async fn wrap(self, connection: PoolConnection<Postgres>, home: sqlx::PgPool) -> sqlx::Result<Sink> {
        drop(connection);
        home.copy_in_raw(&self.0).await
    }
}

impl Wrap<Postgres, Chunks> for Statement {
    async fn wrap(self, connection: PoolConnection<Postgres>, home: sqlx::PgPool) -> sqlx::Result<Chunks> {
        drop(connection);
        home.copy_out_raw(&self.0).await
    }
}

/// Each `COPY` is a loan, like [`acquire`](crate::Pool::acquire), until its sink or its stream ends.
impl PgPoolCopyExt for PgPool {
    #[track_caller]
    fn copy_in_raw<'a>(&'a self, statement: &'a str) -> impl Future<Output = sqlx::Result<Sink>> + Send + 'a {
        Target::Pool(self.clone()).borrow_unseen(
            Location::caller(),
            form_of(statement),
            Statement(statement.into()),
        )
    }

    #[track_caller]
    fn copy_out_raw<'a>(
        &'a self,
        statement: &'a str,
    ) -> impl Future<Output = sqlx::Result<Chunks>> + Send + 'a {
        Target::Pool(self.clone()).borrow_unseen(
            Location::caller(),
            form_of(statement),
            Statement(statement.into()),
        )
    }
}

fn form_of(statement: &str) -> Form {
    Form::Copy(Effects::of(statement, Dialect::Postgres))
}
