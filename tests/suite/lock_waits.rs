//! Waits for locks that the waiter's own caller could hold.

use futures_util::SinkExt;
use harness::Server;
use scopepool::ErrorKind::Database;
use scopepool::Propagation::{NotSupported, RequiresNew};
use scopepool::{Error, PgPool, Pool, scope, transaction};
use tokio::sync::Barrier;
use tokio::time::sleep;

use crate::support::{Bench, assert_fails, eventually, finishes, insert, ms, pool_at, secs, with};

/// With no timeout to fall back on, and no slot to spare.
fn without_timeout(bench: &Bench) -> PgPool {
    Pool::builder(bench.postgres().own_lock_timeout(None)).max_size(2).build().unwrap()
}

async fn until_blocked(bench: &Bench) {
    let watcher = harness::connect(&bench.database.url()).await;
    let blocked = "SELECT count(*) > 0 FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'";
    eventually(async || watcher.query_one_scalar(blocked, &[]).await.unwrap()).await;
}

#[tokio::test]
async fn a_lock_of_the_callers_own_is_named_for_certain() -> Result<(), Error> {
    let bench = Bench::new().await;
    let pool = without_timeout(&bench);
    let suspended = "deadlock: the statement waits for a lock that is held by a transaction that it suspends";
    finishes(transaction(async {
        insert(&pool, 1).await?;
        for (propagation, code) in [(RequiresNew, "55P03"), (NotSupported, "57014")] {
            let error = assert_fails(with(propagation).run(insert(&pool, 1)).await, Database, suspended);
            assert_eq!(error.sqlstate(), Some(code));
        }
        Ok::<_, Error>(())
    }))
    .await?;
    let local = scope(async {
        pool.batch_execute("BEGIN; INSERT INTO t VALUES (2)").await?;
        transaction(insert(&pool, 2)).await
    });
    assert_fails(finishes(local).await, Database, suspended);
    let branches = transaction(async { insert(&pool, 3).await.and(insert(&pool.unshareable(), 3).await) });
    assert_fails(
        finishes(branches).await,
        Database,
        "deadlock: the statement waits for a lock that another branch",
    );
    Ok(())
}

#[tokio::test]
async fn a_lock_of_an_unrelated_client_is_waited_for() -> Result<(), Error> {
    let bench = Bench::new().await;
    let pool = Pool::builder(bench.postgres().own_lock_timeout(ms(100))).build()?;
    bench.sql("BEGIN; INSERT INTO t VALUES (2)").await;
    let work =
        transaction(async { insert(&pool, 1).await.and(with(RequiresNew).run(insert(&pool, 2)).await) });
    let holder = async {
        until_blocked(&bench).await;
        sleep(secs(2)).await;
        bench.sql("ROLLBACK").await;
    };
    tokio::join!(work, holder).0?;
    assert_eq!(bench.ids().await, [1, 2]);
    Ok(())
}

#[tokio::test]
async fn a_cycle_through_the_callers_of_two_pools_is_seen() {
    let (bench, both_hold_one) = (Bench::new().await, Barrier::new(2));
    let work = async |own, other| {
        let pool = without_timeout(&bench);
        transaction(async {
            insert(&pool, own).await?;
            both_hold_one.wait().await;
            with(RequiresNew).run(insert(&pool, other)).await
        })
        .await
    };
    let (first, second) = finishes(async { tokio::join!(work(1, 2), work(2, 1)) }).await;
    assert!(
        [first, second]
            .iter()
            .any(|result| result.as_ref().is_err_and(|e| e.to_string().contains("deadlock: ")))
    );
}

#[tokio::test]
async fn where_a_cycle_could_run_through_another_server_the_timeout_stays() -> Result<(), Error> {
    let (bench, server) = (Bench::new().await, Server::start(&[]));
    let (pool, far) =
        (Pool::builder(bench.postgres().own_lock_timeout(ms(100))).build()?, pool_at(&server.url(), 1));
    bench.sql("BEGIN; INSERT INTO t VALUES (1)").await;
    let work = transaction(async {
        far.batch_execute("SELECT 1").await?;
        pool.batch_execute("SELECT pg_sleep(1)").await?;
        insert(&pool, 1).await
    });
    assert_fails(finishes(work).await, Database, "own_lock_timeout");
    Ok(())
}

/// Keepalive's three probes take 2 s here, which is when the system would give up on unread data too.
#[tokio::test]
async fn a_large_copy_outlasts_a_lock_on_its_first_row() -> Result<(), Error> {
    let bench = Bench::new().await;
    bench.sql("CREATE TABLE wide (id int PRIMARY KEY, text text)").await;
    let keepalive = "&keepalives_idle=1&keepalives_interval=1&keepalives_count=1";
    for more in ["", "&tcp_user_timeout=0"] {
        let pool = pool_at(&format!("{}{keepalive}{more}", bench.database.url()), 1);
        bench.sql("TRUNCATE wide").await;
        bench.sql("BEGIN; INSERT INTO wide VALUES (0)").await;
        let copy = async {
            let mut sink = pool.copy_in("COPY wide FROM STDIN").await?;
            for id in 0..400 {
                sink.send(bytes::Bytes::from(format!("{id}\t{}\n", "x".repeat(100_000)))).await?;
            }
            sink.finish().await
        };
        let holder = async {
            until_blocked(&bench).await;
            sleep(secs(4)).await;
            bench.sql("ROLLBACK").await;
        };
        assert_eq!(tokio::join!(copy, holder).0?, 400);
    }
    Ok(())
}
