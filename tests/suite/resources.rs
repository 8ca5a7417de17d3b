//! Resources other than PostgreSQL, and managers that misbehave.

use std::panic::AssertUnwindSafe;

use futures_util::FutureExt;
use scopepool::ErrorKind::{ConnectionLost, Database, InDoubt, Misuse, Other, RolledBack};
use scopepool::pool::Check;
use scopepool::{Error, Pool, Propagation, scope, transaction};
use tokio::time::{sleep, timeout};

use crate::support::fake::{Fake, Mishap, id, id_from};
use crate::support::{assert_fails, assert_whole, ms, on_purpose, secs, with};

#[tokio::test(start_paused = true)]
async fn a_resource_without_transactions_is_never_shared_or_enlisted() {
    let mut fake = Fake::default();
    fake.without_transactions = true;
    let pool = fake.pool(2);
    let work = async {
        let (first, second) = (pool.get().await?, pool.get().await?);
        assert_eq!((id(&first).await?, id(&second).await?), (0, 1));
        drop(second);
        assert_eq!(pool.status().in_use, 1);
        tokio::spawn(async move { id(&first).await }).await.unwrap()
    };
    transaction(work).await.unwrap();
    assert!(fake.calls("begin").is_empty());
}

#[tokio::test(start_paused = true)]
async fn with_one_active_handle_the_newest_works_and_then_the_earlier_again() {
    let mut fake = Fake::default();
    fake.one_active_handle = true;
    let pool = fake.pool(1);
    let work = async {
        let (earlier, newest) = (pool.get().await?, pool.get().await?);
        assert_fails(id(&earlier).await, Misuse, "one active handle");
        assert_eq!(id(&newest).await?, 0);
        drop(newest);
        id(&earlier).await
    };
    assert_eq!(transaction(work).await.unwrap(), 0);
}

/// Leads the pool through every method of its manager.
async fn tour(fake: &Fake, pool: &Pool<Fake>) {
    let quietly = async |work: std::pin::Pin<&mut dyn Future<Output = Result<(), Error>>>| {
        let _any_end_will_do = timeout(secs(120), AssertUnwindSafe(work).catch_unwind()).await;
    };
    macro_rules! attempt {
        ($work:expr) => {
            quietly(std::pin::pin!(async { $work.await.map(drop) })).await
        };
    }
    let dirty = async |id: &usize| fake.touch(*id, |record| record.dirty = Some(1));
    attempt!(async { pool.get().await?.run(dirty).await });
    attempt!(async { pool.get().await?.run(async |_| Err::<(), _>(Error::new(Database, "no"))).await });
    attempt!(async {
        timeout(ms(1), pool.get().await?.run(async |_| sleep(secs(1)).map(Ok).await)).await.unwrap_or(Ok(()))
    });
    attempt!(scope(transaction(with(Propagation::Nested).run(id_from(pool)))));
    attempt!(transaction(async { id_from(pool).await.and(on_purpose()) }));
    pool.clear();
}

#[tokio::test(start_paused = true)]
async fn a_manager_that_panics_hangs_or_fails_in_any_method_costs_no_slot() {
    let asynchronous = [
        "connect",
        "check",
        "interrupt",
        "reset",
        "disconnect",
        "begin",
        "commit",
        "rollback",
        "savepoint",
        "close_savepoint",
    ];
    let mishaps = [
        Mishap::Panic,
        Mishap::Hang,
        Mishap::Fail(Other),
        Mishap::Fail(ConnectionLost),
        Mishap::Fail(Database),
    ];
    let cases = asynchronous.iter().flat_map(|method| mishaps.map(|mishap| (*method, mishap)));
    for (method, mishap) in
        cases.chain(["fault", "condition", "classify"].map(|method| (method, Mishap::Panic)))
    {
        let fake = Fake::default();
        let pool = fake.builder(2).check(Check::Always).build().unwrap();
        fake.suffer(method, mishap);
        tour(&fake, &pool).await;
        assert!(
            !asynchronous.contains(&method) || !fake.calls(method).is_empty() || method == "disconnect",
            "{method} was not reached"
        );
        sleep(secs(60)).await;
        fake.heal();
        assert_whole(&pool).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_commit_is_in_doubt_unless_the_manager_knows_better() {
    for (mishap, kind) in [
        (Mishap::Hang, InDoubt),
        (Mishap::Panic, InDoubt),
        (Mishap::Fail(Other), InDoubt),
        (Mishap::Fail(RolledBack), RolledBack),
    ] {
        let fake = Fake::default();
        let pool = fake.pool(1);
        fake.suffer("commit", mishap);
        assert_fails(transaction(id_from(&pool)).await, kind, "commit");
    }
}
