//! A pool that cannot drain says so at once; one that is busy does not.

use futures_util::future::try_join_all;
use scopepool::ErrorKind::{Connect, Deadlock};
use scopepool::pool::Wait;
use scopepool::{Context, Error, Propagation, scope, transaction};
use tokio::sync::Barrier;
use tokio::time::{Instant, sleep};

use crate::support::fake::{Fake, Mishap, id, id_from};
use crate::support::{Bench, assert_fails, insert, pid_of, secs, with};

#[tokio::test]
async fn of_two_transactions_that_each_need_a_second_connection_one_fails_and_one_commits() {
    let bench = Bench::new().await;
    let (pool, both_hold_one) = (bench.builder(2).wait(Wait::Forever).build().unwrap(), Barrier::new(2));
    let work = async |id| {
        insert(&pool, id).await?;
        both_hold_one.wait().await;
        with(Propagation::RequiresNew).run(insert(&pool, id + 10)).await.map(|()| id)
    };
    let ((Ok(winner), failed) | (failed, Ok(winner))) =
        tokio::join!(transaction(work(1)), transaction(work(2)))
    else {
        panic!("neither committed")
    };
    let message = assert_fails(failed, Deadlock, "Raise max_size").to_string();
    assert!(message.contains("by a transaction, taken at tests/suite/support/mod.rs"), "{message}");
    assert_eq!(bench.ids().await, [winner, winner + 10]);
}

#[tokio::test]
async fn unshareable_requests_in_one_scope_are_only_busy() -> Result<(), Error> {
    let (_bench, pool) = Bench::with_pool(2).await;
    let own = pool.unshareable();
    assert_eq!(scope(try_join_all((0..50).map(|_| pid_of(&own)))).await?.len(), 50);
    let beside_a_shared_one =
        async { pid_of(&pool).await.and(try_join_all((0..50).map(|_| pid_of(&own))).await) };
    assert_eq!(scope(beside_a_shared_one).await?.len(), 50);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn the_youngest_waiter_in_the_cycle_fails_without_any_time_passing() {
    let (pool, start) = (Fake::default().pool(2), Instant::now());
    let work = async |delay| {
        id_from(&pool).await?;
        sleep(secs(delay)).await;
        with(Propagation::NotSupported).run(id_from(&pool)).await
    };
    let bystander = async { (sleep(secs(2)).await, id_from(&pool).await).1 };
    let (older, younger, bystander) = tokio::join!(transaction(work(1)), transaction(work(3)), bystander);
    assert_fails(younger, Deadlock, "all 2 are held");
    assert!(older.is_ok() && bystander.is_ok());
    assert_eq!(start.elapsed(), secs(3));
}

#[tokio::test(start_paused = true)]
async fn every_way_of_pinning_the_last_connection_is_seen() {
    let fake = Fake::default();
    let (pool, unlent) =
        (fake.pool(1), Fake::default().builder(1).borrow_from_scopes(false).build().unwrap());
    let own = pool.unshareable();
    let attached = async || {
        let pool = pool.clone();
        tokio::spawn(
            Context::current()
                .attach(with(Propagation::RequiresNew).run(async move { id_from(&pool).await })),
        )
        .await
        .unwrap()
    };
    for result in [
        scope(async { id_from(&pool).await.and(id_from(&own).await) }).await,
        scope(async { id_from(&unlent).await.and(scope(id_from(&unlent)).await) }).await,
        transaction(async { id_from(&own).await.and(id_from(&own).await) }).await,
        transaction(async { id_from(&pool).await.and(attached().await) }).await,
    ] {
        assert_fails(result, Deadlock, "deadlock");
    }
}

#[tokio::test(start_paused = true)]
async fn an_idle_scope_is_asked_when_a_resize_leaves_a_waiter_at_the_limit() {
    let fake = Fake::default();
    let pool = fake.builder(2).take_from_idle_scopes(true).build().unwrap();
    let needs_a_second = scope(async {
        id_from(&pool).await?;
        fake.suffer("connect", Mishap::Fail(Connect));
        id_from(&pool.unshareable()).await
    });
    let shrink = async { (sleep(secs(5)).await, pool.resize(1).unwrap()) };
    assert_eq!(tokio::join!(needs_a_second, shrink).0.unwrap(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_deadlock_that_a_resize_completes_is_seen() {
    let pool = Fake::default().pool(2);
    let other = pool.get().await.unwrap();
    let stuck = transaction(async {
        id_from(&pool).await.and(with(Propagation::RequiresNew).run(id_from(&pool)).await)
    });
    let shrink = async {
        sleep(secs(5)).await;
        assert_eq!((id(&other).await.unwrap(), pool.status().waiting), (0, 1), "so far it is only busy");
        pool.resize(1).unwrap();
        drop(other);
    };
    assert_fails(tokio::join!(stuck, shrink).0, Deadlock, "all 1 are held");
}

#[tokio::test(start_paused = true)]
async fn a_cycle_through_any_number_of_pools_fails_its_youngest_waiter_at_once() {
    for count in [2, 3, 5] {
        let (pools, start): (Vec<_>, _) =
            ((0..count).map(|_| Fake::default().pool(1)).collect(), Instant::now());
        let work = async |n: usize| {
            let first = pools[n].get().await?;
            sleep(secs(1 + n as u64)).await;
            pools[(n + 1) % count].get().await.map(|second| drop((first, second)))
        };
        let mut results = futures_util::future::join_all((0..count).map(|n| transaction(work(n)))).await;
        assert_fails(results.pop().unwrap(), Deadlock, &format!("in a cycle through {count} pools"));
        assert!(results.iter().all(Result::is_ok) && start.elapsed() == secs(count as u64), "{results:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn pools_that_wait_for_each_other_are_only_busy_while_one_holder_is_at_work() {
    let (a, b) = (Fake::default().pool(2), Fake::default().pool(1));
    let both = async |first: &scopepool::Pool<Fake>, second: &scopepool::Pool<Fake>| {
        first.get().await?;
        sleep(secs(1)).await;
        second.get().await.map(drop)
    };
    let at_work = async { (a.get().await, sleep(secs(9)).await).0 };
    tokio::try_join!(transaction(at_work), transaction(both(&a, &b)), transaction(both(&b, &a))).unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn under_load_pools_that_are_used_in_one_order_never_deadlock_and_in_any_order_never_hang() {
    for is_ordered in [true, false] {
        let pools: Vec<_> =
            (0..3).map(|_| Fake::default().builder(2).wait(Wait::Forever).build().unwrap()).collect();
        let task = |seed| {
            let (mut pools, mut rng) = (pools.clone(), fastrand::Rng::with_seed(seed));
            async move {
                let mut deadlocks = 0;
                for _ in 0..200 {
                    if !is_ordered {
                        rng.shuffle(&mut pools);
                    }
                    let work = transaction(async {
                        for pool in &pools {
                            pool.get().await?;
                            tokio::task::yield_now().await;
                        }
                        Ok::<_, Error>(())
                    });
                    deadlocks +=
                        work.await.map_or_else(|error| usize::from(error.kind() == Deadlock), |()| 0);
                }
                deadlocks
            }
        };
        let tasks: tokio::task::JoinSet<_> = (0..12).map(task).collect();
        let deadlocks: usize = crate::support::finishes(tasks.join_all()).await.iter().sum();
        assert_eq!(deadlocks == 0, is_ordered, "{deadlocks}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_timeout_says_when_the_waiters_own_task_is_a_holder() {
    let pool = Fake::default().pool(1);
    let (_held, line, other) = (pool.get().await.unwrap(), line!(), pool.clone());
    let own = format!("the waiter's own task is a holder: it took a connection at {}:{line}", file!());
    let stranger = tokio::spawn(async move { other.get().await.map(drop) });
    assert_fails(pool.get().await, scopepool::ErrorKind::WaitTimeout, &own);
    assert!(!stranger.await.unwrap().unwrap_err().to_string().contains("own task"));
}
