//! Row streams, alone and with other work on their connection.

use futures_util::{StreamExt, TryStreamExt};
use scopepool::ErrorKind::{Database, Misuse};
use scopepool::Propagation::Nested;
use scopepool::postgres::{RowStream, SimpleQueryMessage};
use scopepool::{Error, PgPool, transaction};

use crate::support::{Bench, assert_fails, eventually, finishes, insert, on_purpose, with};

/// `count` rows of about a kilobyte, numbered from 1.
async fn kilobytes(pool: &PgPool, count: i32) -> Result<RowStream, Error> {
    pool.query_raw("SELECT generate_series(1, $1::int), repeat('x', 1000)", [count]).await
}

#[tokio::test]
async fn further_streams_savepoints_and_the_lent_client_work_while_a_stream_is_open() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    finishes(transaction(async {
        let first = kilobytes(&pool, 2000).await?;
        let copied = pool.copy_out("COPY (SELECT generate_series(1, 50000)) TO STDOUT").await?;
        let simple = pool.simple_query_raw("SELECT generate_series(1, 50000) AS n; SELECT 7 AS n").await?;
        with(Nested).run(async { insert(&pool, 1).await.and(on_purpose()) }).await.unwrap_err();
        with(Nested).run(insert(&pool, 2)).await?;
        pool.get().await?.raw_client().await?.batch_execute("INSERT INTO t VALUES (3)").await?;
        let number = |sum: u64, message| async move {
            Ok(match message {
                SimpleQueryMessage::Row(row) => sum + row.get("n").unwrap().parse::<u64>().unwrap(),
                SimpleQueryMessage::RowDescription(_) => sum + (1 << 40),
                _ => sum,
            })
        };
        assert_eq!(simple.try_fold(0, number).await?, 50_000 * 50_001 / 2 + 7 + (2 << 40));
        assert_eq!(copied.try_collect::<Vec<_>>().await?.len(), 50_000);
        assert_eq!(
            first.map_ok(|row| row.get::<_, i32>(0)).try_collect::<Vec<i32>>().await?,
            (1..=2000).collect::<Vec<_>>()
        );
        Ok::<_, Error>(())
    }))
    .await?;
    assert_eq!(bench.ids().await, [2, 3]);
    Ok(())
}

#[tokio::test]
async fn by_default_the_buffer_holds_64_mebibytes() -> Result<(), Error> {
    let bench = Bench::new().await;
    let db = crate::support::pool_at(&bench.database.url(), 1).get().await?;
    let mebibytes = "SELECT generate_series(1, $1::int), repeat('x', 1 << 20)";
    let fits = db.query_raw(mebibytes, [63]).await?;
    db.batch_execute("").await?;
    assert_eq!(fits.count().await, 63);
    let _does_not = db.query_raw(mebibytes, [70]).await?;
    assert_fails(db.batch_execute("").await, Misuse, "67108864 bytes");
    Ok(())
}

#[tokio::test]
async fn a_streams_own_error_arrives_after_its_rows() -> Result<(), Error> {
    let (_bench, pool) = Bench::with_pool(1).await;
    let db = pool.get().await?;
    for failing in [3, 50_000] {
        let mut rows = db.query_raw("SELECT 1 / ($1::int - generate_series(1, 100000))", [failing]).await?;
        db.batch_execute("SELECT 1").await?;
        assert_eq!(
            (&mut rows).take(failing as usize - 1).try_collect::<Vec<_>>().await?.len(),
            failing as usize - 1
        );
        assert_fails(rows.try_next().await, Database, "division by zero");
        assert!(rows.next().await.is_none());
    }
    Ok(())
}

#[tokio::test]
async fn a_stream_alone_holds_the_server_back() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    bench.sql("CREATE SEQUENCE made").await;
    let mut rows = pool
        .query_raw("SELECT generate_series(1, 1000000), nextval('made'), repeat('x', 10000)", [0; 0])
        .await?;
    rows.try_next().await?;
    let (mut last, mut unchanged) = (0, 0);
    eventually(async || {
        let made: i64 = bench.outside.query_one_scalar("SELECT last_value FROM made", &[]).await.unwrap();
        unchanged = if std::mem::replace(&mut last, made) == made { unchanged + 1 } else { 0 };
        unchanged > 20 && bench.sessions("wait_event = 'ClientWrite'").await == 1
    })
    .await;
    assert!(last < 5000, "{last} rows were made, more than the sockets hold");
    Ok(())
}

/// In a process of its own, so that the peak of its memory is this test's.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn two_gigabytes_pass_through_a_stream_in_flat_memory() -> Result<(), Error> {
    let Ok(url) = std::env::var("STREAM_FROM") else {
        let database = harness::Database::new().await;
        let mut alone = crate::support::rerun("streams::two_gigabytes_pass_through_a_stream_in_flat_memory");
        harness::run(alone.env("STREAM_FROM", database.url()));
        return Ok(());
    };
    let (pool, before) = (PgPool::connect(&url).await?, crate::support::peak_memory());
    let rows =
        pool.query_raw("SELECT generate_series(1, 1 << 15), repeat('x', 1 << 16)::bytea", [0; 0]).await?;
    let size = rows.try_fold(0, async |size, row| Ok(size + row.get::<_, &[u8]>(1).len())).await?;
    let growth = crate::support::peak_memory() - before;
    assert!(size == 1 << 31 && growth < 16 << 20, "{size} bytes took {growth} of memory");
    Ok(())
}
