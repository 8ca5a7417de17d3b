//! Where the Syncs fall, and what the server's replies show: no statement runs outside its
//! transaction, and no refusal costs the connection.

use std::pin::pin;

use futures_util::future::join_all;
use futures_util::{FutureExt, SinkExt};
use scopepool::ErrorKind::{Database, InDoubt, Misuse, RolledBack};
use scopepool::Propagation::Nested;
use scopepool::postgres::types::{ToSql, Type};
use scopepool::{Error, PgPool, Pool, transaction};

use crate::support::{Bench, assert_fails, finishes, insert, ms, pid_of, with};

async fn copy(pool: &PgPool, sql: &str, data: &'static str) -> Result<u64, Error> {
    let mut sink = pool.copy_in(sql).await?;
    sink.send(data.as_bytes()).await?;
    sink.finish().await
}

/// Writes the row `id` by one of the ways that there are to send a statement.
async fn write(pool: &PgPool, way: i32, id: i32) -> Result<(), Error> {
    let returning = "INSERT INTO t VALUES ($1) RETURNING id";
    match way {
        0 => insert(pool, id).await,
        1 => pool.batch_execute(&format!("INSERT INTO t VALUES ({id})")).await,
        2 => copy(pool, "COPY t FROM STDIN", format!("{id}\n").leak()).await.map(drop),
        3 => pool.query_raw(returning, [id]).await.map(drop),
        4 => pool.copy_out("COPY (INSERT INTO t VALUES (4) RETURNING id) TO STDOUT").await.map(drop),
        5 => with(Nested).run(insert(pool, id)).await,
        _ => Ok(pool.get().await?.raw_client().await?.execute(returning, &[&id]).await.map(drop)?),
    }
}

#[tokio::test]
async fn nothing_runs_behind_a_begin_that_fails() -> Result<(), Error> {
    for pooler in [false, true] {
        let bench = Bench::new().await;
        let pools =
            (0..7).map(|_| Pool::builder(bench.postgres().transaction_pooler(pooler)).max_size(1).build());
        let pools = pools.collect::<Result<Vec<_>, _>>()?;
        for (way, pool) in (0..).zip(&pools) {
            transaction(async { write(pool, way, way).await.and(insert(pool, 10 + way).await) }).await?;
        }
        assert_eq!(pools[0].execute("DELETE FROM t", &[]).await?, 14);
        bench.relay.garble("BEGIN", "BEGIM");
        bench.relay.delay_replies(ms(5));
        for (way, pool) in (0..).zip(&pools) {
            let alone = transaction(write(pool, way, 1));
            assert_fails(finishes(alone).await, Database, "BEGIM");
            // One statement is in the same batch, one is sent while that batch is in flight, and one after its reply.
            let among_others = transaction(async {
                let late = async { (tokio::task::yield_now().await, insert(pool, 3).await).1 };
                let results = tokio::join!(insert(pool, 1), write(pool, way, 2), late);
                assert!(results.0.is_err() && results.1.is_err() && results.2.is_err(), "{results:?}");
                insert(pool, 4).await.unwrap_err();
                Ok::<_, Error>(())
            });
            assert_fails(finishes(among_others).await, RolledBack, "BEGIM");
            assert_eq!(bench.ids().await, [0; 0], "way {way}");
            pid_of(pool).await?;
        }
    }
    Ok(())
}

#[tokio::test]
async fn statements_that_share_a_sync_each_get_their_own_reply() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    insert(&pool, 1).await?;
    let result = transaction(async {
        let results = join_all([2, 1, 3].map(|id| insert(&pool, id))).await;
        let codes: Vec<_> =
            results.iter().map(|result| result.as_ref().err().and_then(Error::sqlstate)).collect();
        assert_eq!(codes, [None, Some("23505"), Some("25P02")]);
        Ok::<_, Error>(())
    });
    assert_fails(result.await, RolledBack, "duplicate key");

    // The first one's reply does not wait for the second, which waits for the first one's caller.
    let lock = "SELECT pg_advisory_xact_lock(1)";
    pool.execute(lock, &[]).await?;
    bench.sql("SELECT pg_advisory_lock(1)").await;
    let first = async { (insert(&pool, 4).await, bench.sql("SELECT pg_advisory_unlock(1)").await).0 };
    finishes(transaction(async { tokio::try_join!(first, pool.execute(lock, &[])) })).await.map(drop)
}

#[tokio::test]
async fn a_copy_that_the_server_refuses_undoes_only_its_savepoint() -> Result<(), Error> {
    let bench = Bench::new().await;
    bench.sql("CREATE VIEW v AS SELECT DISTINCT id FROM t").await;
    for (first, pooler) in [(1, false), (3, true)] {
        let pool = Pool::builder(bench.postgres().transaction_pooler(pooler)).max_size(1).build()?;
        finishes(transaction(async {
            insert(&pool, first).await?;
            for sql in ["COPY v FROM STDIN", "COPY missing FROM STDIN", "COPY t (nope) FROM STDIN"] {
                assert_eq!(with(Nested).run(copy(&pool, sql, "9\n")).await.unwrap_err().kind(), Database);
                let lent = with(Nested).run(async {
                    let client = pool.get().await?.raw_client().await?;
                    let mut sink = pin!(client.copy_in(sql).await?);
                    sink.send(&b"9\n"[..]).await?;
                    Ok::<_, Error>(sink.finish().await?)
                });
                assert_eq!(lent.await.unwrap_err().kind(), Database);
            }
            insert(&pool, first + 1).await
        }))
        .await?;
    }
    assert_eq!((bench.ids().await, bench.relay.accepted()), (vec![1, 2, 3, 4], 2));
    Ok(())
}

#[tokio::test]
async fn a_large_copy_passes_through_the_sink_and_through_the_lent_client() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    bench.sql("CREATE TABLE lines (line text)").await;
    let line: &'static str = format!("{}\n", "x".repeat(9999)).leak();
    let lines = || futures_util::stream::iter((0..2000).map(|_| line.as_bytes()));
    let db = pool.get().await?;
    let mut sink = db.copy_in("COPY lines FROM STDIN").await?;
    finishes(sink.send_all(&mut futures_util::StreamExt::map(lines(), Ok))).await?;
    assert_eq!(sink.finish().await?, 2000);
    let client = db.raw_client().await?;
    let mut sink = pin!(client.copy_in("COPY lines FROM STDIN").await?);
    finishes(sink.send_all(&mut futures_util::StreamExt::map(lines(), Ok))).await?;
    assert_eq!(sink.finish().await?, 2000);
    assert_eq!(client.query("SELECT * FROM lines", &[]).await?.len(), 4000);
    Ok(())
}

#[tokio::test]
async fn a_lent_client_that_ends_the_transaction_and_begins_another_leaves_it_in_doubt() -> Result<(), Error>
{
    let (bench, pool) = Bench::with_pool(1).await;
    let endings = ["COMMIT; BEGIN", "COMMIT AND CHAIN", "ROLLBACK; BEGIN", "ROLLBACK AND CHAIN"];
    for (id, sql) in (1..).zip(endings) {
        for later in ["SELECT 1/0", "INSERT INTO t VALUES (9)"] {
            let result = transaction(async {
                pool.execute("INSERT INTO t VALUES ($1) ON CONFLICT DO NOTHING", &[&id]).await?;
                pool.get().await?.raw_client().await?.batch_execute(sql).await?;
                pool.batch_execute(later).await.or(Ok::<_, Error>(()))
            });
            assert_fails(result.await, InDoubt, "behind the pool's back");
        }
    }
    let own_savepoint = "SAVEPOINT a; INSERT INTO t VALUES (8); ROLLBACK TO a; INSERT INTO t VALUES (7)";
    transaction(async {
        Ok::<_, Error>(pool.get().await?.raw_client().await?.batch_execute(own_savepoint).await?)
    })
    .await?;
    assert_eq!(bench.ids().await, [1, 2, 7]);
    Ok(())
}

#[tokio::test]
async fn what_a_lent_client_leaves_unawaited_stays_in_its_place() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    let leave = async |sql: &str| {
        let client = pool.get().await?.raw_client().await?;
        assert!(client.batch_execute(sql).now_or_never().is_none());
        Ok::<_, Error>(())
    };
    transaction(leave("INSERT INTO t VALUES (1)")).await?;
    let result = transaction(async { leave("COMMIT").await.and(insert(&pool, 2).await) }).await;
    assert_fails(result, InDoubt, "behind the pool's back");
    leave("SELECT pg_sleep(600)").await?;
    finishes(insert(&pool, 3)).await?;
    assert_eq!(bench.ids().await, [1, 3]);
    Ok(())
}

#[tokio::test]
async fn too_many_parameters_are_refused_unsent() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    let sql = |count: usize| {
        let list: Vec<_> = (1..=count).map(|n| format!("${n}::int")).collect();
        format!("SELECT cardinality(ARRAY[{}])", list.join(","))
    };
    let params = vec![&1 as &(dyn ToSql + Sync); 65_536];
    let db = pool.get().await?;
    assert_eq!(db.query_one_scalar::<i32, _>(&sql(65_535), &params[1..]).await?, 65_535);
    let too_many = sql(65_536);
    let (result, round_trips, _) = bench.relay.record(db.query(&too_many, &params)).await;
    assert_fails(result, Misuse, "65536 parameters, and PostgreSQL takes at most 65535");
    assert_eq!(round_trips, 0);
    assert_fails(db.prepare(&too_many).await, Misuse, "at most 65535");
    assert_fails(db.prepare_typed("SELECT 1", &vec![Type::INT4; 65_536]).await, Misuse, "at most 65535");
    db.batch_execute("SELECT 1").await?;
    assert_eq!(bench.relay.accepted(), 1);
    Ok(())
}
