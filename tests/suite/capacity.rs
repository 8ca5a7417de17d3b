//! Growing, waiting and connecting, on the fake resource and a paused clock.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::future::join_all;
use scopepool::ErrorKind::{Closed, Config, Connect, Rejected, WaitTimeout};
use scopepool::pool::{Reuse, Wait};
use scopepool::{Credentials, Error, Pool, scope, transaction};
use tokio::time::{Instant, sleep, timeout};

use crate::support::fake::{Fake, Mishap, fill, id, id_from, settle};
use crate::support::{assert_fails, assert_whole, ms, secs};

#[tokio::test(start_paused = true)]
async fn the_pool_starts_empty_and_serial_use_keeps_one_connection() {
    let fake = Fake::default();
    let pool = Pool::builder(fake.clone()).build().unwrap();
    assert_eq!((pool.status().size, pool.status().max_size), (0, 10));
    fake.suffer("reset", Mishap::Take(ms(5)));
    for _ in 0..20 {
        let id = id_from(&pool).await.unwrap();
        let db = pool.get().await.unwrap();
        fake.touch(id, |record| record.dirty = Some(1)).unwrap();
        drop(db);
    }
    assert_eq!(fake.calls("connect").len(), 1);
}

#[tokio::test(start_paused = true)]
async fn the_pool_never_grows_past_max_size() {
    let fake = Fake::default();
    let pool = fake.pool(3);
    let hold = async || {
        let _db = pool.get().await.unwrap();
        sleep(ms(10)).await;
    };
    join_all((0..50).map(|_| hold())).await;
    let status = pool.status();
    assert_eq!((fake.open().len(), status.size, status.free, status.in_use, status.waiting), (3, 3, 3, 0, 0));
}

#[tokio::test(start_paused = true)]
async fn free_connections_are_taken_in_the_chosen_order() {
    for (order, expected) in [(Reuse::Newest, [2, 2]), (Reuse::LongestUnused, [0, 1])] {
        let pool = Fake::default().builder(3).reuse(order).build().unwrap();
        fill(&pool, 3).await;
        assert_eq!([id_from(&pool).await.unwrap(), id_from(&pool).await.unwrap()], expected);
    }
}

#[tokio::test(start_paused = true)]
async fn no_newcomer_overtakes_a_waiter() {
    let pool = Fake::default().pool(1);
    let held = pool.get().await.unwrap();
    let served = Arc::new(Mutex::new(Vec::new()));
    for n in 0..5 {
        let (pool, served) = (pool.clone(), served.clone());
        tokio::spawn(async move { pool.get().await.map(|_db| served.lock().unwrap().push(n)) });
        settle().await;
    }
    drop(held);
    pool.get().await.unwrap();
    assert_eq!(*served.lock().unwrap(), [0, 1, 2, 3, 4]);
}

#[tokio::test(start_paused = true)]
async fn each_way_of_waiting_gives_up_when_it_says() {
    let retry = Wait::Retry { times: 3, interval: secs(2) };
    for (wait, after) in
        [(None, 30), (Some(Wait::FailAtOnce), 0), (Some(Wait::Timeout(Duration::ZERO)), 0), (Some(retry), 6)]
    {
        let fake = Fake::default();
        fake.suffer("connect", Mishap::Take(ms(20)));
        let pool =
            wait.into_iter().fold(fake.builder(1), |builder, wait| builder.wait(wait)).build().unwrap();
        let _held = pool.get().await.unwrap();
        let start = Instant::now();
        assert_fails(pool.get().await, WaitTimeout, "1 of 1 in use");
        assert_eq!(start.elapsed(), secs(after));
    }
    for wait in [Wait::Forever, Wait::Timeout(Duration::MAX)] {
        let pool = Fake::default().builder(1).wait(wait).age_timeout(Duration::MAX).build().unwrap();
        let _held = pool.get().await.unwrap();
        assert!(timeout(secs(86_400), pool.get()).await.is_err());
    }
}

#[tokio::test(start_paused = true)]
async fn a_capped_queue_refuses_the_request_after_its_last() {
    let pool = Fake::default().builder(2).max_waiters(1).build().unwrap();
    let hold = async || {
        let _db = pool.get().await?;
        sleep(ms(10)).await;
        Ok::<_, Error>(())
    };
    let mut results = join_all((0..4).map(|_| hold())).await;
    assert_fails(results.pop().unwrap(), WaitTimeout, "max_waiters (1)");
    assert!(results.iter().all(Result::is_ok));
}

#[tokio::test(start_paused = true)]
async fn a_timeout_names_the_counts_the_holder_and_the_last_failure() {
    let fake = Fake::default();
    let pool = fake.pool(2);
    let (_held, line) = (pool.get().await.unwrap(), line!());
    fake.suffer("connect", Mishap::Fail(Connect));
    let message = assert_fails(pool.get().await, WaitTimeout, "no connection after 30s").to_string();
    for part in [
        "1 of 2 in use, 1 waiting",
        &format!("held 30.0s by a handle, taken at {}:{line}", file!()),
        "connect failed on purpose",
    ] {
        assert!(message.contains(part), "{message}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_failure_that_waiting_cannot_cure_fails_every_waiter_at_once() {
    let fake = Fake::default();
    fake.suffer("connect", Mishap::Fail(Rejected));
    let (pool, start) = (fake.pool(2), Instant::now());
    for result in join_all((0..20).map(|_| pool.get())).await {
        assert_fails(result, Rejected, "on purpose");
    }
    assert_eq!((start.elapsed(), fake.calls("connect").len()), (Duration::ZERO, 2));
}

#[tokio::test(start_paused = true)]
async fn other_failures_are_retried_with_jittered_backoff_inside_the_wait() {
    let fake = Fake::default();
    fake.suffer("connect", Mishap::Fail(Connect));
    let pool = fake.pool(1);
    let (got, ()) = tokio::join!(pool.get(), async {
        sleep(secs(20)).await;
        fake.heal();
    });
    got.unwrap();
    let pauses: Vec<_> = fake.calls("connect").windows(2).map(|pair| pair[1] - pair[0]).collect();
    assert!(
        pauses[0] <= ms(26) && pauses[6..].iter().all(|pause| (ms(500)..=ms(1001)).contains(pause)),
        "{pauses:?}"
    );
    assert!(pauses[6..].iter().any(|pause| *pause != pauses[6]), "{pauses:?}");
}

#[tokio::test(start_paused = true)]
async fn connects_are_limited_in_number_at_once() {
    let fake = Fake::default();
    fake.suffer("connect", Mishap::Take(secs(1)));
    let (pool, start) = (fake.builder(6).max_dials(2).build().unwrap(), Instant::now());
    assert_whole(&pool).await;
    let started: Vec<_> = fake.calls("connect").iter().map(|at| (*at - start).as_secs()).collect();
    assert_eq!(started, [0, 0, 1, 1, 2, 2]);
}

#[tokio::test(start_paused = true)]
async fn a_connect_outlives_its_callers_and_serves_a_later_one() {
    let fake = Fake::default();
    fake.suffer("connect", Mishap::Take(secs(5)));
    let pool = fake.builder(3).wait_timeout(secs(2)).build().unwrap();
    assert_fails(pool.get().await, WaitTimeout, "for one to open");
    assert!(timeout(secs(1), pool.get()).await.is_err());
    sleep(secs(1)).await;
    pool.get().await.unwrap();
    assert_eq!(fake.calls("connect").len(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_waiter_takes_a_returned_connection_before_its_own_slow_connect() {
    let fake = Fake::default();
    let pool = fake.pool(2);
    let held = pool.get().await.unwrap();
    fake.suffer("connect", Mishap::Hang);
    let (got, ()) = tokio::join!(id_from(&pool), async { drop((settle().await, held)) });
    assert_eq!(got.unwrap(), 0);
}

#[tokio::test(start_paused = true)]
async fn users_never_cross_and_the_longest_unused_makes_room() {
    let fake = Fake::default();
    let pool = fake.builder(2).credentials(Credentials::new("own", "")).build().unwrap();
    let as_user = |name: &str| pool.with_credentials(Credentials::new(name, "secret"));
    for (view, expected) in [(as_user("a"), 0), (pool.clone(), 1), (as_user("a"), 0), (as_user("b"), 2)] {
        assert_eq!(id_from(&view).await.unwrap(), expected);
    }
    assert_eq!(fake.open(), [0, 2]);
    let users: Vec<_> = fake.world().connections.iter().map(|record| record.user.clone().unwrap()).collect();
    assert_eq!(users, ["a", "own", "b"]);
    let other_password = pool.with_credentials(Credentials::new("b", "wrong"));
    assert_eq!(id(&other_password.get().await.unwrap()).await.unwrap(), 3);
}

#[test]
fn absurd_settings_are_refused_by_name() {
    let builder = |size| Fake::default().builder(size);
    for (builder, name) in [
        (builder(0), "max_size"),
        (builder(usize::MAX), "max_size"),
        (builder(2).min_size(3), "min_size (3)"),
        (builder(2).keep_min_size(true), "keep_min_size"),
        (builder(2).max_dials(0), "max_dials"),
        (builder(2).check_timeout(Duration::ZERO), "check_timeout"),
        (builder(2).age_timeout(Duration::ZERO), "age_timeout"),
        (builder(2).pipeline_depth(0), "pipeline_depth"),
        (builder(2).wait(Wait::Retry { times: 0, interval: secs(1) }), "Wait::Retry"),
        (builder(2).wait(Wait::FailAtOnce).max_waiters(3), "max_waiters"),
    ] {
        assert_fails(builder.build(), Config, name);
    }
}

#[test]
fn a_pool_outlives_a_runtime_and_says_so_without_one() {
    let pool = Fake::default().builder(1).wait_timeout(secs(1)).build().unwrap();
    let outside = futures_util::FutureExt::now_or_never(pool.get()).expect("it does not wait");
    assert_fails(outside, Closed, "runtime");
    for _ in 0..2 {
        let runtime =
            tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
        let held = runtime.block_on(pool.get()).unwrap();
        assert_fails(runtime.block_on(pool.get()), WaitTimeout, "1s");
        drop((runtime, held));
    }
}

#[test]
fn futures_and_handles_are_send_and_sync() {
    fn send(_: impl Send) {}
    fn send_and_sync<T: Send + Sync>() {}
    let pool = crate::support::pool_at("postgres://localhost", 1);
    send(scope(transaction(async {
        let db = pool.get().await?;
        db.query_raw("", [1, 2]).await?.rows_affected();
        db.run(async |connection| connection.batch_execute("").await).await?;
        db.cursor("", &[&1], 1).await?.next_batch().await?;
        db.raw_client().await?.transaction().await?.commit().await?;
        db.copy_in::<_, &[u8]>("").await?.finish().await?;
        scopepool::Transaction::new().retry(1, || pool.query_typed("", &[])).await?;
        scopepool::Transaction::new().begin().await?.run(db.commit()).await
    })));
    send_and_sync::<(
        scopepool::PgHandle,
        scopepool::PgPool,
        Error,
        scopepool::Context,
        scopepool::OpenTransaction,
    )>();
    send_and_sync::<(scopepool::Coordinator, scopepool::postgres::Statement, scopepool::postgres::RawClient)>(
    );
}
