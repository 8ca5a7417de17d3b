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
    let dirty =
        async || pool.get().await?.run(async |id| fake.touch(*id, |record| record.dirty = Some(1))).await;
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
        scope(async { dirty().await.and(transaction(id_from(&pool)).await) }).await,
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
