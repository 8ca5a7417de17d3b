//! The ways in which code that was written for sqlx's pool uses `begin` and `acquire`. Only its imports are ours.

use conformance::finishes;
use scopepool_sqlx::{PgPool, PgTransaction, PoolConnection, Transaction};
use sqlx::postgres::PgAdvisoryLock;
use sqlx::{Acquire, Connection, PgConnection, PgExecutor, Postgres, query, query_scalar};

use super::sqlx::postgres;

const NEXT: &str = "INSERT INTO t (id) SELECT count(*) + 1 FROM t";

async fn takes_an_executor(db: impl PgExecutor<'_>) -> sqlx::Result<()> {
    query(NEXT).execute(db).await.map(drop)
}

async fn takes_our_transaction(open: &mut Transaction<'_, Postgres>) -> sqlx::Result<()> {
    takes_an_executor(&mut **open).await
}

async fn takes_sqlxs_transaction(open: &mut sqlx::Transaction<'_, Postgres>) -> sqlx::Result<()> {
    takes_an_executor(&mut **open).await
}

async fn takes_a_connection(connection: &mut PgConnection) -> sqlx::Result<()> {
    takes_an_executor(connection).await
}

async fn takes_what_it_can_acquire(db: impl Acquire<'_, Database = Postgres>) -> sqlx::Result<()> {
    let mut open = db.begin().await?;
    takes_an_executor(&mut *open).await?;
    open.commit().await
}

/// The lifetime is shorter than the transaction's own.
async fn begins(pool: &PgPool) -> sqlx::Result<PgTransaction<'_>> {
    pool.begin().await
}

struct UnitOfWork {
    open: Transaction<'static, Postgres>,
}

#[tokio::test]
async fn a_transaction_goes_wherever_sqlxs_does() -> sqlx::Result<()> {
    let (bench, pool) = postgres().await;
    let mut open = begins(&pool).await?;
    query("SET TRANSACTION ISOLATION LEVEL SERIALIZABLE").execute(&mut *open).await?;
    takes_an_executor(&mut *open).await?;
    takes_our_transaction(&mut open).await?;
    takes_sqlxs_transaction(&mut open).await?;
    takes_a_connection(&mut open).await?;
    #[expect(clippy::explicit_auto_deref, reason = "much code is written so")]
    takes_a_connection(&mut *open).await?;
    takes_an_executor(open.as_mut()).await?;
    takes_what_it_can_acquire(&mut open).await?;
    takes_what_it_can_acquire(&mut *open).await?;
    let mut inner = open.begin().await?;
    takes_our_transaction(&mut inner).await?;
    takes_sqlxs_transaction(&mut inner).await?;
    inner.commit().await?;
    let mut copy = open.copy_in_raw("COPY t (id) FROM STDIN").await?;
    copy.send(&b"11\n"[..]).await?;
    copy.finish().await?;
    sqlx::migrate!().run(&mut open).await?;
    assert!(open.is_in_transaction() && bench.committed().await.is_empty());
    open.commit().await?;

    let mut work = UnitOfWork { open: pool.begin().await? };
    let task =
        tokio::spawn(
            async move { takes_our_transaction(&mut work.open).await.and(work.open.commit().await) },
        );
    finishes(task).await.unwrap()?;
    assert_eq!(bench.committed().await, Vec::from_iter(1..=12));
    Ok(())
}

#[tokio::test]
async fn a_connection_goes_wherever_sqlxs_does() -> sqlx::Result<()> {
    let (bench, pool) = postgres().await;
    let mut connection: PoolConnection<Postgres> = pool.acquire().await?;
    takes_an_executor(&mut *connection).await?;
    takes_a_connection(&mut connection).await?;
    takes_what_it_can_acquire(&mut connection).await?;
    connection.transaction(|open| Box::pin(takes_sqlxs_transaction(open))).await?;
    connection.ping().await?;
    sqlx::migrate!().run(&mut connection).await?;
    let lock = PgAdvisoryLock::new("nightly");
    let mut connection = lock.acquire(connection).await?.release_now().await?;

    let backend = || query_scalar::<_, i32>("SELECT pg_backend_pid()");
    let first = backend().fetch_one(&mut *connection).await?;
    connection.close_on_drop();
    drop(connection);
    let mut connection = finishes(pool.acquire()).await?;
    let second = backend().fetch_one(&mut *connection).await?;
    connection.close().await?;
    let mut own: PgConnection = finishes(pool.acquire()).await?.leak();
    assert!(first != second && second != backend().fetch_one(&mut own).await?);
    assert_eq!(bench.committed().await, [1, 2, 3, 4]);
    Ok(())
}
