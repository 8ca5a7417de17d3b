//! What the next borrower sees, on a pool of one.

use futures_util::{SinkExt, StreamExt};
use scopepool::ErrorKind::Database;
use scopepool::{Error, Transaction, transaction};

use crate::support::{Bench, assert_fails, assert_whole, insert, pid_of};

#[tokio::test]
async fn an_endless_stream_or_an_unfinished_copy_leaves_the_next_borrower_fine() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    let backend = pid_of(&pool).await?;
    pool.query_raw("SELECT generate_series(1, 1e15::int8)", [0; 0]).await?.next().await.unwrap()?;
    pool.copy_out("COPY (SELECT generate_series(1, 1e15::int8)) TO STDOUT").await?.next().await.unwrap()?;
    pool.copy_in("COPY t FROM STDIN").await?.send(&b"1\n2\n"[..]).await?;
    insert(&pool, 3).await?;
    assert_eq!((bench.ids().await, pid_of(&pool).await?), (vec![3], backend));
    Ok(())
}

#[tokio::test]
async fn a_schema_change_just_works_outside_a_transaction_and_fails_once_inside() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(2).await;
    insert(&pool, 1).await?;
    assert_whole(&pool).await;
    let columns = async || Ok::<_, Error>(pool.query_one("SELECT * FROM t", &[]).await?.len());
    let warm_both = async || tokio::try_join!(transaction(columns()), transaction(columns()));
    assert_eq!(warm_both().await?, (1, 1));
    bench.sql("ALTER TABLE t ADD a int").await;
    assert_eq!(columns().await?, 2);
    warm_both().await?;
    bench.sql("ALTER TABLE t ADD b int").await;
    assert!(assert_fails(transaction(columns()).await, Database, "cached plan").is_retryable());
    assert_eq!(warm_both().await?, (3, 3));
    bench.sql("ALTER TABLE t ADD c int").await;
    assert_eq!(Transaction::new().retry(1, columns).await?, 4);
    insert(&pool, 2).await?;
    bench.sql("ALTER TABLE t ALTER id TYPE int8").await;
    assert_eq!(pool.execute(crate::support::INSERT, &[&3i64]).await?, 1, "a parameter's type changed too");
    Ok(())
}

#[tokio::test]
async fn cached_statements_and_type_look_ups_survive_discard_and_deallocate() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    for (n, sql) in ["DISCARD ALL", "DEALLOCATE ALL", "DO $$ BEGIN EXECUTE 'DEALLOCATE ALL'; END $$"]
        .into_iter()
        .enumerate()
    {
        bench.sql(&format!("CREATE TYPE mood{n} AS ENUM ('ok')")).await;
        let db = pool.get().await?;
        db.query(&format!("SELECT 'ok'::mood{n}"), &[]).await?;
        db.query("SELECT 1", &[]).await?;
        db.batch_execute(sql).await?;
        db.query("SELECT 1", &[]).await?;
        drop(db);
        transaction(pool.query("SELECT 1", &[])).await?;
    }
    Ok(())
}
