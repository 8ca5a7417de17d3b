//! Sweeping, purging, checking, reclaiming and closing, on the fake resource and a paused clock.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use futures_util::FutureExt;
use scopepool::ErrorKind::{Closed, Config, Connect, ConnectionLost, Database, Rejected, RolledBack, Stale};
use scopepool::pool::{Check, Purge};
use scopepool::{Error, scope, transaction};
use tokio::time::{Instant, sleep};

use crate::support::fake::{Fake, Mishap, fail, fill, id, id_from, settle};
use crate::support::{assert_fails, assert_whole, logs, ms, on_purpose, secs};

#[tokio::test(start_paused = true)]
async fn min_size_is_a_floor_for_the_unused_timeout_and_no_fill_level() {
    let fake = Fake::default();
    let pool = fake.builder(5).min_size(2).build().unwrap();
    fill(&pool, 1).await;
    sleep(secs(60)).await;
    assert_eq!(fake.open(), [0]);
    fill(&pool, 5).await;
    sleep(secs(9 * 60)).await;
    assert_eq!(fake.open().len(), 5);
    sleep(secs(2 * 60)).await;
    assert_eq!(fake.open(), [3, 4]);
    sleep(secs(21 * 60)).await;
    assert_eq!(fake.open(), [0; 0], "age takes no notice of min_size");
}

#[tokio::test(start_paused = true)]
async fn warm_up_opens_min_size_and_reports_failure() {
    let fake = Fake::default();
    let pool = fake.builder(5).min_size(3).build().unwrap();
    fake.suffer("connect", Mishap::Fail(Connect));
    assert_fails(pool.warm_up().await, Connect, "on purpose");
    fake.heal();
    sleep(secs(2)).await;
    pool.warm_up().await.unwrap();
    pool.warm_up().await.unwrap();
    assert_eq!((pool.status().free, fake.open().len()), (3, 3));
}

#[tokio::test(start_paused = true)]
async fn keep_min_size_tops_the_pool_up() {
    let fake = Fake::default();
    let pool = fake.builder(5).min_size(2).keep_min_size(true).build().unwrap();
    pool.warm_up().await.unwrap();
    pool.clear();
    sleep(secs(2)).await;
    assert_eq!(fake.open(), [2, 3]);
}

#[tokio::test(start_paused = true)]
async fn connections_do_not_all_age_out_together() {
    let fake = Fake::default();
    let pool = fake.builder(40).unused_timeout(None).build().unwrap();
    fill(&pool, 40).await;
    sleep(secs(31 * 60)).await;
    let closed = fake.calls("disconnect");
    assert!(closed.len() == 40 && closed[39] - closed[0] >= secs(60));
}

#[tokio::test(start_paused = true)]
async fn an_aged_connection_is_destroyed_on_return_and_never_under_a_transaction() {
    let fake = Fake::default();
    let pool = fake.builder(1).age_timeout(secs(1)).build().unwrap();
    let work = async {
        let first = id_from(&pool).await?;
        sleep(secs(5)).await;
        Ok::<_, Error>((first, id_from(&pool).await?))
    };
    assert_eq!(transaction(work).await.unwrap(), (0, 0));
    assert_eq!((id_from(&pool).await.unwrap(), fake.open()), (1, vec![1]));
}

#[tokio::test(start_paused = true)]
async fn a_fatal_error_purges_by_policy() {
    for (policy, kind, left) in [
        (Purge::EntirePool, ConnectionLost, vec![]),
        (Purge::FailingConnection, ConnectionLost, vec![0, 1]),
        (Purge::EntirePool, Stale, vec![0, 1]),
        (Purge::EntirePool, Database, vec![0, 1, 2]),
    ] {
        let fake = Fake::default();
        let pool = fake.builder(3).purge(policy).build().unwrap();
        fill(&pool, 3).await;
        let (failing, busy) = (pool.get().await.unwrap(), pool.get().await.unwrap());
        fail(&failing, kind).await;
        settle().await;
        assert_eq!(id(&busy).await.unwrap(), 1, "one in use finishes its work");
        drop((failing, busy));
        settle().await;
        assert_eq!(fake.open(), left, "{policy:?} after {kind:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_error_from_a_stale_connection_purges_nothing_else() {
    let fake = Fake::default();
    let pool = fake.pool(3);
    let stale = pool.get().await.unwrap();
    pool.clear();
    fill(&pool, 2).await;
    fail(&stale, ConnectionLost).await;
    drop(stale);
    settle().await;
    assert_eq!(fake.open(), [1, 2]);
}

#[tokio::test(start_paused = true)]
async fn any_error_destroys_the_connection_if_the_pool_is_told_so() {
    let pool = Fake::default().builder(1).destroy_after_error(true).build().unwrap();
    fail(&pool.get().await.unwrap(), Database).await;
    assert_eq!(id_from(&pool).await.unwrap(), 1);
}

#[tokio::test(start_paused = true)]
async fn connections_are_checked_when_the_setting_says() {
    for (check, expected) in [(None, [0, 1]), (Some(Check::Always), [1, 2]), (Some(Check::Never), [0, 0])] {
        let fake = Fake::default();
        let pool =
            check.into_iter().fold(fake.builder(1), |builder, when| builder.check(when)).build().unwrap();
        fill(&pool, 1).await;
        for (idle, expected) in [ms(900), ms(1100)].into_iter().zip(expected) {
            sleep(idle).await;
            assert_eq!((id_from(&pool).await.unwrap(), fake.calls("check").len()), (0, expected));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_failed_check_costs_one_deadline_and_is_not_seen() {
    let fake = Fake::default();
    let pool = fake.pool(4);
    fill(&pool, 4).await;
    fake.suffer("check", Mishap::Hang);
    sleep(secs(5)).await;
    let start = Instant::now();
    assert_eq!(id_from(&pool).await.unwrap(), 4);
    assert_eq!((start.elapsed(), fake.open()), (secs(2), vec![4]));
}

#[tokio::test(start_paused = true)]
async fn an_orphan_is_taken_back_and_its_handles_stay_stale() {
    let fake = Fake::default();
    let pool = fake.builder(1).orphan_timeout(secs(4)).build().unwrap();
    let (db, line) = (pool.get().await.unwrap(), line!());
    db.run(async |_| sleep(secs(10)).map(Ok).await).await.unwrap();
    sleep(secs(3)).await;
    assert_eq!(id(&db).await.unwrap(), 0, "it is in use, or was lately");
    assert_eq!(id_from(&pool).await.unwrap(), 1);
    assert_fails(id(&db).await, Stale, &format!("{}:{line}", file!()));
    assert_fails(scope(id(&db)).await, Stale, "orphan_timeout");
    assert_fails(transaction(id(&db)).await, Stale, "orphan_timeout");
    assert_fails(db.set_read_only(true), Stale, "orphan_timeout");
}

#[tokio::test(start_paused = true)]
async fn an_orphans_transaction_fails() {
    let fake = Fake::default();
    let pool = fake.builder(1).orphan_timeout(secs(4)).build().unwrap();
    let dawdle = async {
        id_from(&pool).await?;
        sleep(secs(10)).map(Ok::<_, Error>).await
    };
    assert_fails(transaction(dawdle).await, RolledBack, "orphan_timeout");
    assert_eq!((fake.calls("commit").len(), fake.open().len()), (0, 0));
}

#[tokio::test(start_paused = true)]
async fn a_leak_warning_names_the_holder_once_and_takes_nothing() {
    logs::capture();
    let pool = Fake::default().builder(1).leak_warning(secs(4)).build().unwrap();
    let (db, line) = (pool.get().await.unwrap(), line!());
    sleep(secs(60)).await;
    assert_eq!(logs::text().matches(&format!("taken at {}:{line}", file!())).count(), 1);
    assert_eq!(id(&db).await.unwrap(), 0);
}

#[tokio::test(start_paused = true)]
async fn close_fails_waiters_lets_contexts_finish_and_waits_for_every_socket() {
    let fake = Fake::default();
    let pool = fake.pool(1);
    fake.suffer("disconnect", Mishap::Take(secs(1)));
    let running = transaction(async {
        id_from(&pool).await?;
        sleep(secs(10)).await;
        id_from(&pool).await
    });
    let closing = async {
        settle().await;
        let (waiter, ()) = tokio::join!(pool.get(), pool.close());
        assert_fails(waiter, Closed, "closed");
        assert_eq!((fake.open().len(), fake.calls("commit").len()), (0, 1));
    };
    assert_eq!(tokio::join!(running, closing).0.unwrap(), 0);
    assert_fails(pool.get().await, Closed, "closed");
    assert_fails(pool.pipelined().get().await, Closed, "closed");
    assert!(pool.is_closed());
}

#[tokio::test(start_paused = true)]
async fn close_says_who_it_waits_for_and_can_be_forced() {
    logs::capture();
    let fake = Fake::default();
    let pool = fake.pool(2);
    let (db, line) = (pool.get().await.unwrap(), line!());
    fake.suffer("connect", Mishap::Hang);
    let start = Instant::now();
    assert_fails(tokio::join!(pool.get(), pool.close_within(secs(7))).0, Closed, "closed");
    assert_eq!((start.elapsed(), fake.open().len()), (secs(7), 0));
    assert!(logs::text().contains(&format!("{}:{line}", file!())));
    assert_fails(id(&db).await, Stale, "by force");
}

#[tokio::test(start_paused = true)]
async fn resize_works_while_running() {
    let fake = Fake::default();
    let pool = fake.pool(1);
    let first = pool.get().await.unwrap();
    let (second, resized) = tokio::join!(pool.get(), async { (settle().await, pool.resize(3)).1 });
    resized.unwrap();
    fill(&pool, 1).await;
    pool.resize(1).unwrap();
    settle().await;
    assert_eq!(fake.open(), [0, 1], "the free one goes at once, those in use stay");
    drop((first, second.unwrap()));
    assert_whole(&pool).await;
    settle().await;
    assert_eq!(fake.open(), [1]);
    assert_fails(pool.resize(0), Config, "max_size");
}

#[tokio::test(start_paused = true)]
async fn dropping_the_last_pool_and_handle_leaves_no_task() {
    let fake = Fake::default();
    let pool = fake.builder(2).min_size(2).keep_min_size(true).build().unwrap();
    let db = pool.get().await.unwrap();
    fake.suffer("connect", Mishap::Hang);
    pool.clear();
    sleep(secs(2)).await;
    let tasks = || tokio::runtime::Handle::current().metrics().num_alive_tasks();
    assert_eq!(tasks(), 2, "the sweeper and an attempt to connect");
    drop((pool, db));
    settle().await;
    assert_eq!(tasks(), 0);
}

#[tokio::test(start_paused = true)]
async fn hooks_run_on_connect_after_a_reset_and_on_return() {
    let fake = Fake::default();
    let counts = Arc::new([AtomicUsize::new(0), AtomicUsize::new(0)]);
    let hook = |which: usize| {
        let counts = counts.clone();
        move |_| {
            std::future::ready(if counts[which].fetch_add(1, SeqCst) == 2 { on_purpose() } else { Ok(()) })
        }
    };
    let pool = fake.builder(1).after_connect(hook(0)).on_return(hook(1)).build().unwrap();
    let db = pool.get().await.unwrap();
    fake.touch(0, |record| record.dirty = Some(1)).unwrap();
    drop(db);
    fill(&pool, 1).await;
    fill(&pool, 1).await;
    assert_fails(pool.get().await, Rejected, "after-connect hook failed: on purpose");
    assert_eq!((counts.each_ref().map(|count| count.load(SeqCst)), fake.open().len()), ([3, 3], 0));
    assert_whole(&pool).await;
}
