//! A pool at its limit serves nearly everyone.

use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::try_join_all;
use scopepool::ErrorKind::{Deadlock, WaitTimeout};
use scopepool::pool::Wait;
use scopepool::{Error, Pool, Propagation, Scope, scope, transaction};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use crate::support::fake::{Fake, id_from};
use crate::support::{Bench, assert_fails, assert_whole, finishes, insert, ms, secs, with};

fn pool(size: usize) -> Pool<Fake> {
    Fake::default().builder(size).wait(Wait::Forever).build().unwrap()
}

/// Runs `count` requests at once, and returns how many ended in a deadlock.
async fn burst<F: Future<Output = Result<(), Error>> + Send + 'static>(
    count: usize,
    request: impl Fn(usize) -> F,
) -> usize {
    let results = (0..count).map(request).collect::<JoinSet<_>>().join_all().await;
    results.into_iter().filter_map(Result::err).inspect(|error| assert_eq!(error.kind(), Deadlock)).count()
}

/// Holds a connection of each pool in turn, each in a transaction inside the last.
fn chain(
    pools: Vec<Pool<Fake>>,
    pause: Duration,
) -> futures_util::future::BoxFuture<'static, Result<(), Error>> {
    Box::pin(with(Propagation::RequiresNew).run(async move {
        let Some((first, rest)) = pools.split_first() else { return Ok(()) };
        id_from(first).await?;
        sleep(pause).await;
        chain(rest.into(), pause).await
    }))
}

#[tokio::test(start_paused = true)]
async fn a_burst_in_which_each_needs_more_connections_loses_only_its_first_few() {
    for (size, depth, count, pause) in
        [(4, 2, 2000, ms(5)), (2, 2, 20, ms(5)), (4, 2, 100, secs(3)), (10, 3, 200, ms(5))]
    {
        let pool = pool(size);
        let failed = burst(count, |_| chain(vec![pool.clone(); depth], pause)).await;
        assert!(failed * 20 <= count, "{failed} of {count} failed, at {depth} of {size}");
        assert_whole(&pool).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_burst_that_crosses_two_pools_in_both_orders_loses_few() {
    for sizes in [[4, 4], [1, 1], [10, 2]] {
        let pools = sizes.map(pool);
        let failed =
            burst(1000, |n| chain(vec![pools[n % 2].clone(), pools[1 - n % 2].clone()], ms(5))).await;
        assert!(failed <= 50, "{failed} failed, at {sizes:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_few_that_need_a_second_connection_cost_a_queue_nothing() {
    let (pool, start) = (pool(10), Instant::now());
    assert_eq!(burst(1000, |n| chain(vec![pool.clone(); 1 + usize::from(n % 20 == 0)], ms(10))).await, 0);
    assert!(start.elapsed() < ms(1200), "{:?}", start.elapsed());
}

#[tokio::test(start_paused = true)]
async fn a_holder_that_never_stops_asking_starves_nobody() {
    let pool = Fake::default().pool(2);
    let greedy = transaction(async {
        id_from(&pool).await?;
        let again_and_again = async |_| -> Result<(), Error> {
            loop {
                with(Propagation::RequiresNew)
                    .run(async {
                        id_from(&pool).await.map(|_| sleep(ms(10)))?.await;
                        Ok::<_, Error>(())
                    })
                    .await?;
            }
        };
        try_join_all((0..5).map(again_and_again)).await
    });
    let newcomer = async { (sleep(ms(100)).await, transaction(id_from(&pool)).await).1 };
    tokio::select! {
        ended = greedy => panic!("{ended:?}"),
        served = newcomer => assert!(served.is_ok(), "{served:?}"),
    }
}

#[tokio::test]
async fn real_transactions_that_each_need_a_second_connection_nearly_all_commit() {
    let (bench, pool) = Bench::with_pool(4).await;
    let request = |n: usize| {
        let (pool, id) = (pool.clone(), 2 * n as i32);
        transaction(async move {
            insert(&pool, id).await.and(with(Propagation::RequiresNew).run(insert(&pool, id + 1)).await)
        })
    };
    let failed = finishes(burst(200, request)).await;
    assert!(failed <= 10 && bench.ids().await.len() == 2 * (200 - failed), "{failed}");
}

#[tokio::test(start_paused = true)]
async fn a_waiter_takes_the_connection_of_a_scope_that_is_idle_and_has_no_state() {
    let fake = Fake::default();
    let pool = fake.builder(1).wait_timeout(secs(10)).build().unwrap();
    let waiter = async || {
        sleep(ms(10)).await;
        let start = Instant::now();
        id_from(&pool).await.map(|_| start.elapsed())
    };
    let idle = scope(async { (id_from(&pool).await, sleep(secs(60)).await, id_from(&pool).await).2 });
    let (resumed, waited) = tokio::join!(idle, waiter());
    assert!(resumed.is_ok() && (ms(900)..ms(1500)).contains(&waited.unwrap()));

    let busy = scope(async {
        for _ in 0..40 {
            id_from(&pool).await.unwrap();
            sleep(ms(500)).await;
        }
    });
    assert_fails(tokio::join!(busy, waiter()).1, WaitTimeout, "by a scope");
    let stateful = scope(async {
        fake.touch(id_from(&pool).await.unwrap(), |record| record.dirty = Some(1)).unwrap();
        sleep(secs(60)).await;
    });
    assert_fails(tokio::join!(stateful, waiter()).1, WaitTimeout, "by a scope");
}

#[tokio::test]
async fn a_pool_of_ten_serves_a_thousand_idle_tenants() {
    let bench = Bench::new().await;
    let pool = bench.builder(10).require_setting("app.tenant").build().unwrap();
    let served = watch::Sender::new(0);
    let socket = |n: usize| {
        let (pool, served) = (pool.clone(), served.clone());
        Scope::new().setting("app.tenant", n.to_string()).run(async move {
            for round in [1, 2] {
                let tenant: String = pool.query_one_scalar("SHOW app.tenant", &[]).await?;
                assert_eq!(tenant, n.to_string());
                served.send_modify(|count| *count += 1);
                served.subscribe().wait_for(|count| *count >= round * 1000).await.unwrap();
            }
            Ok(())
        })
    };
    assert_eq!(finishes(burst(1000, socket)).await, 0);
}

#[tokio::test]
async fn statements_that_are_dropped_unsent_leave_nothing_in_the_queue() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    let handle = pool.get().await?;
    for n in 0..1000 {
        let sql = format!("SELECT {n}");
        assert!(tokio::task::unconstrained(handle.query(&sql, &[])).now_or_never().is_none());
    }
    let (result, _, messages) = bench.relay.record(handle.batch_execute("SELECT 1")).await;
    assert!(messages.len() < 20, "{}", messages.len());
    result
}
