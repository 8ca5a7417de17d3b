//! A future that is alive but not polled holds up nothing else on its connection.

use futures_util::{StreamExt, TryStreamExt, stream};
use scopepool::Propagation::Nested;
use scopepool::{Context, Error, PgPool, Pool, scope, transaction};

use crate::support::{Bench, INSERT, finishes, insert, ms, on_purpose, park_after, with};

/// It needs a prepare and type look-ups, and its result does not fit any buffer.
const LARGE: &str = "SELECT 'ok'::mood, repeat('x', 500) FROM generate_series(1, $1::int)";
const ROWS: i32 = 4000;

async fn bench() -> Bench {
    let bench = Bench::new().await;
    bench.sql("CREATE TYPE mood AS ENUM ('ok')").await;
    bench
}

/// Parks a large query on a cold pool, and has `other` finish meanwhile. False if the query ended first.
async fn beside_a_parked_query(
    pool: &PgPool,
    wakes: u32,
    other: impl Future<Output = Result<(), Error>>,
) -> Result<bool, Error> {
    let mut query = Box::pin(pool.query(LARGE, &[&ROWS]));
    let ended = park_after(wakes, &mut query).await;
    let was_parked = ended.is_none();
    finishes(other).await?;
    let rows = if let Some(rows) = ended { rows } else { finishes(query).await };
    assert_eq!(rows?.len(), ROWS as usize);
    Ok(was_parked)
}

/// Runs `round` on a new pool of one for each await, until the parked future has none left.
async fn at_every_await(
    bench: &Bench,
    pooler: bool,
    round: impl AsyncFn(&PgPool, u32) -> Result<bool, Error>,
) {
    for wakes in 0..12 {
        let pool = Pool::builder(bench.postgres().transaction_pooler(pooler)).max_size(1).build().unwrap();
        let was_parked = round(&pool, wakes).await.unwrap();
        assert_eq!(bench.ids().await, [1], "after {wakes} wakes");
        bench.sql("TRUNCATE t").await;
        if !was_parked {
            return assert!(wakes > 1);
        }
    }
}

#[tokio::test]
async fn in_a_scope_and_in_a_transaction() {
    let bench = bench().await;
    for pooler in [false, true] {
        at_every_await(&bench, pooler, async |pool, wakes| {
            scope(beside_a_parked_query(pool, wakes, insert(pool, 1))).await
        })
        .await;
        at_every_await(&bench, pooler, async |pool, wakes| {
            transaction(beside_a_parked_query(pool, wakes, insert(pool, 1))).await
        })
        .await;
    }
}

#[tokio::test]
async fn on_a_pipelined_connection() {
    at_every_await(&bench().await, false, async |pool, wakes| {
        let pool = pool.pipelined();
        // Past `pipeline_stall`, and more than `pipeline_depth` in a row.
        let others = async {
            tokio::time::sleep(ms(30)).await;
            for _ in 0..40 {
                pool.query("SELECT 1", &[]).await?;
            }
            insert(&pool, 1).await
        };
        beside_a_parked_query(&pool, wakes, others).await
    })
    .await;
}

#[tokio::test]
async fn on_a_handle_that_borrows_for_each_statement() {
    at_every_await(&bench().await, false, async |pool, wakes| {
        let db = scope(pool.get()).await?;
        pool.clear();
        let mut query = Box::pin(db.query(LARGE, &[&ROWS]));
        let was_parked = park_after(wakes, &mut query).await.is_none();
        finishes(db.execute(INSERT, &[&1])).await.map(|_| was_parked)
    })
    .await;
}

#[cfg(feature = "testing")]
#[tokio::test]
async fn in_the_sandbox() -> Result<(), Error> {
    let bench = bench().await;
    for wakes in 0..6 {
        let pool = bench.pool(1);
        scopepool::testing::sandbox(async {
            beside_a_parked_query(&pool, wakes, insert(&pool, 1)).await?;
            transaction(beside_a_parked_query(&pool, wakes, with(Nested).run(insert(&pool, 2)))).await
        })
        .await?;
    }
    Ok(())
}

#[tokio::test]
async fn a_savepoint_opens_beside_a_parked_statement_and_never_undoes_it() {
    at_every_await(&bench().await, false, async |pool, wakes| {
        transaction(async {
            let mut parked = Box::pin(Context::current().attach(insert(pool, 1)));
            if let Some(ended) = park_after(wakes, &mut parked).await {
                return ended.map(|()| false);
            }
            let mut ended = None;
            let nested = with(Nested).run(async {
                insert(pool, 2).await?;
                ended = tokio::time::timeout(ms(20), &mut parked).await.ok();
                on_purpose()
            });
            assert_eq!(finishes(nested).await.unwrap_err().to_string(), "on purpose");
            if let Some(ended) = ended { ended } else { finishes(parked).await }.map(|()| true)
        })
        .await
    })
    .await;
}

#[tokio::test]
async fn a_savepoint_that_is_parked_while_it_is_undone_lets_the_next_statement_go() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    transaction(async {
        let (failed, has_failed) = tokio::sync::oneshot::channel();
        let mut nested = Box::pin(with(Nested).run(async {
            insert(&pool, 2).await?;
            failed.send(()).unwrap();
            on_purpose()
        }));
        tokio::select! { biased; _ = has_failed => {}, _ = &mut nested => unreachable!() }
        finishes(insert(&pool, 1)).await
    })
    .await?;
    assert_eq!(bench.ids().await, [1]);
    Ok(())
}

#[tokio::test]
async fn a_loop_over_buffered_queries_can_run_statements_in_its_body() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    let pool = &pool;
    let query = |n: i32| async move { pool.query_one_scalar::<i32, _>(&format!("SELECT {n}"), &[]).await };
    finishes(transaction(async {
        let mut numbers = stream::iter(0..60).map(query).buffer_unordered(4);
        while let Some(n) = numbers.try_next().await? {
            if n % 2 == 0 { insert(pool, n).await? } else { with(Nested).run(insert(pool, n)).await? }
        }
        Ok::<_, Error>(())
    }))
    .await?;
    assert_eq!(bench.ids().await, (0..60).collect::<Vec<_>>());
    Ok(())
}

#[tokio::test]
async fn a_select_arm_can_run_statements_beside_a_running_import() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    let mut import = Box::pin(async {
        for id in 0..100 {
            pool.execute(&format!("INSERT INTO t VALUES ({id})"), &[]).await?;
        }
        Ok::<_, Error>(())
    });
    let mut counts = Vec::new();
    finishes(transaction(async {
        loop {
            tokio::select! {
                done = &mut import => return done,
                () = tokio::time::sleep(ms(1)) => counts.push(pool.query_one_scalar::<i64, _>("SELECT count(*) FROM t", &[]).await?),
            }
        }
    }))
    .await?;
    assert!(!counts.is_empty() && counts.is_sorted(), "{counts:?}");
    assert_eq!(bench.ids().await.len(), 100);
    Ok(())
}

#[tokio::test]
async fn statements_that_are_polled_together_run_in_order_of_arrival() -> Result<(), Error> {
    let bench = Bench::new().await;
    bench.sql("CREATE TABLE arrived (seq serial, id int)").await;
    bench.relay.delay_replies(ms(5));
    let pool = bench.pool(1);
    let add = async |id: i32, text: u32| {
        pool.execute(&format!("INSERT INTO arrived (id) VALUES ($1) -- {text}"), &[&id]).await
    };
    // First while the connection is being opened, and then with warm statements behind cold ones.
    transaction(async { tokio::try_join!(add(1, 0), add(2, 1), add(3, 0), add(4, 2)) }).await?;
    transaction(async { tokio::try_join!(add(5, 3), add(6, 0), with(Nested).run(add(7, 0)), add(8, 0)) })
        .await?;
    let order = pool.query_scalar::<i32, _>("SELECT id FROM arrived ORDER BY seq", &[]).await?;
    assert_eq!(order, (1..=8).collect::<Vec<_>>());
    Ok(())
}
