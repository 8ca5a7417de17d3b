//! What [`test`](crate::test) expands to. Nothing here is stable.

use std::time::Duration;

use sqlx::pool::PoolOptions;

use crate::backend::Options;
use crate::{Backend, Pool};

/// How long tasks that a test has left running may keep their connections. sqlx cannot drop the database before that.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);

#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a pool of scopepool_sqlx's",
    note = "for sqlx's own pool, use `#[sqlx::test]`"
)]
pub trait TestPool: From<Pool<Self::Database>> {
    type Database: Backend;
    type Options;
}

impl<DB: Backend> TestPool for Pool<DB> {
    type Database = DB;
    type Options = Options<DB>;
}

#[cfg(feature = "sea-orm")]
impl<DB: Backend> TestPool for crate::OrmPool<DB> {
    type Database = DB;
    type Options = Options<DB>;
}

/// Runs `test` on a pool of the size that sqlx would give it.
pub async fn run<P: TestPool, T>(
    size: PoolOptions<P::Database>,
    options: Options<P::Database>,
    test: impl AsyncFnOnce(P) -> T,
) -> T {
    let pool = Pool::builder(options).max_size(size.get_max_connections() as usize).build();
    let pool = Pool::from(pool.expect("sqlx gives a test at least one connection"));
    let output = test(pool.clone().into()).await;
    pool.close_within(CLOSE_TIMEOUT).await;
    output
}
