//! Single statements from many tasks on a few connections.

use futures_util::StreamExt;
use futures_util::future::{join_all, try_join_all};
use scopepool::ErrorKind::{Misuse, WaitTimeout};
use scopepool::{Error, Pool, scope, transaction};
use tokio::time::{Instant, sleep};

use crate::support::fake::{Fake, fill, id_from, settle};
use crate::support::{Bench, PATIENCE, assert_fails, assert_whole, insert, ms, on_purpose, pid_of, secs};

#[tokio::test]
async fn each_caller_gets_its_own_result_whatever_the_others_do() -> Result<(), Error> {
    let bench = Bench::new().await;
    let pool = bench.builder(1).pipeline_stall(PATIENCE).build()?.pipelined();
    let divide =
        async |n: i32| pool.query_one_scalar::<i32, _>("SELECT 1000 / ($1::int % 10)", &[&n]).await.ok();
    divide(1).await;
    bench.relay.delay_replies(ms(2));
    let cancelled = async {
        futures_util::FutureExt::now_or_never(pool.query("SELECT generate_series(1, 50000)", &[])).is_none()
    };
    let work =
        async { tokio::join!(join_all((0..15).map(divide)), cancelled, join_all((15..30).map(divide))) };
    let ((before, _, after), round_trips, _) = bench.relay.record(work).await;
    assert_eq!([before, after].concat(), (0..30).map(|n| 1000i32.checked_div(n % 10)).collect::<Vec<_>>());
    assert!(round_trips < 10, "{round_trips} round trips");
    assert_whole(&pool).await;
    Ok(())
}

#[tokio::test]
async fn it_refuses_what_would_leave_a_connection_unclean_but_shares_as_usual_in_a_context()
-> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(2).await;
    let pool = pool.pipelined();
    let db = pool.get().await?;
    for sql in ["BEGIN", "SET search_path = a", "LISTEN a", "SELECT pg_advisory_lock(1)", "DO 'BEGIN END'"] {
        assert_fails(db.batch_execute(sql).await, Misuse, "pipelined");
    }
    assert_fails(db.begin().await, Misuse, "pipelined");
    assert_fails(db.raw_client().await, Misuse, "pipelined");
    scope(db.batch_execute("SET search_path = a")).await?;
    transaction(async { insert(&pool, 1).await.and(on_purpose()) }).await.unwrap_err();
    assert_eq!(bench.ids().await, [0; 0]);
    Ok(())
}

#[tokio::test]
async fn an_unread_stream_has_a_connection_to_itself() -> Result<(), Error> {
    let (_bench, pool) = Bench::with_pool(2).await;
    let pool = pool.pipelined();
    let rows = pool.query_raw("SELECT generate_series(1, 200000)", [0; 0]).await?;
    assert_eq!(try_join_all((0..20).map(|_| pid_of(&pool))).await?.len(), 20);
    assert_eq!(rows.count().await, 200_000);
    Ok(())
}

#[tokio::test]
async fn an_operation_that_the_pool_cannot_read_has_a_connection_to_itself() -> Result<(), Error> {
    let bench = Bench::new().await;
    let pool = bench.builder(1).pipeline_stall(PATIENCE).build()?.pipelined();
    let db = pool.get().await?;
    tokio::try_join!(db.run(async |connection| connection.batch_execute("BEGIN").await), insert(&pool, 1))?;
    assert_eq!(bench.ids().await, [1]);
    Ok(())
}

async fn take(pool: &Pool<Fake>, millis: u64) -> usize {
    pool.get().await.unwrap().run(async |id| Ok((sleep(ms(millis)).await, *id).1)).await.unwrap()
}

#[tokio::test(start_paused = true)]
async fn depth_is_bounded_and_connections_go_back_when_idle() {
    let pool = Fake::default().builder(2).pipeline_depth(4).build().unwrap().pipelined();
    fill(&pool, 2).await;
    let start = Instant::now();
    join_all((0..24).map(|_| take(&pool, 10))).await;
    assert_eq!((start.elapsed(), pool.status().size, pool.status().in_use), (ms(30), 2, 0));
}

#[tokio::test(start_paused = true)]
async fn a_connection_with_a_slow_statement_gets_no_new_work() {
    let pool = Fake::default().builder(2).pipeline_connections(1).build().unwrap().pipelined();
    let after = async |delay| (sleep(ms(delay)).await, take(&pool, 0).await).1;
    assert_eq!(tokio::join!(take(&pool, 1000), after(5), after(100)), (0, 0, 1));
}

#[tokio::test(start_paused = true)]
async fn a_waiting_transaction_gets_a_connection_from_under_endless_pipelined_work() {
    let pool = Fake::default().builder(1).wait_timeout(secs(1)).build().unwrap();
    let pipelined = pool.pipelined();
    let endless = async |millis| loop {
        take(&pipelined, millis).await;
    };
    tokio::select! {
        _ = join_all([3, 5, 7].map(endless)) => unreachable!(),
        served = async { (settle().await, transaction(id_from(&pool)).await).1 } => assert_eq!(served.unwrap(), 0),
    }
    let _held = pool.get().await.unwrap();
    let start = Instant::now();
    for result in join_all((0..5).map(|_| id_from(&pipelined))).await {
        assert_fails(result, WaitTimeout, "1 of 1 in use");
    }
    assert_eq!(start.elapsed(), secs(1));
}
