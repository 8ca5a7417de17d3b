//! Transactions that a manager begins with the commit before them, and who may have one.

use scopepool::pool::Check;
use scopepool::{Credentials, Error, ErrorKind, Isolation, Pool, Transaction, scope, transaction};
use tokio::task::JoinHandle;
use tokio::time::sleep;

use crate::support::fake::{Fake, Mishap, id, id_from, settle};
use crate::support::{assert_whole, logs, ms};

/// Each commit takes 10 ms.
fn fake() -> Fake {
    let mut fake = Fake::default();
    fake.begins_ahead = true;
    fake.suffer("commit", Mishap::Take(ms(10)));
    fake
}

/// Writes `value`, and keeps the connection for 10 ms.
async fn write(fake: &Fake, pool: &Pool<Fake>, value: u64) -> Result<(), Error> {
    fake.touch(id_from(pool).await?, |record| {
        assert!(record.transaction.is_some() && record.pending.is_empty(), "{record:?}");
        record.pending.push(value);
    })?;
    sleep(ms(10)).await;
    Ok(())
}

/// Returns 1 ms later, when it has its connection or its place in the queue.
async fn start(fake: &Fake, pool: &Pool<Fake>, value: u64) -> JoinHandle<Result<(), Error>> {
    let (fake, pool) = (fake.clone(), pool.clone());
    let task = tokio::spawn(async move { transaction(write(&fake, &pool, value)).await });
    settle().await;
    task
}

/// How many transactions were begun by themselves, begun ahead, and rolled back.
fn counts(fake: &Fake) -> [usize; 3] {
    ["begin", "begin ahead", "rollback"].map(|method| fake.calls(method).len())
}

async fn assert_nothing_is_left(fake: &Fake, pool: &Pool<Fake>) {
    sleep(ms(100)).await;
    assert!(fake.world().connections.iter().all(|record| record.closed || record.transaction.is_none()));
    assert_whole(pool).await;
}

#[tokio::test(start_paused = true)]
async fn it_takes_a_waiting_transaction_for_each_connection() {
    for (size, transactions, ahead) in [(1, 1, 0), (1, 5, 4), (3, 5, 0), (3, 6, 3)] {
        let fake = fake();
        let (pool, mut tasks) = (fake.pool(size), Vec::new());
        for value in 0..transactions {
            tasks.push(start(&fake, &pool, value as u64).await);
        }
        for task in tasks {
            task.await.unwrap().unwrap();
        }
        assert_eq!(fake.world().committed, Vec::from_iter(0..transactions as u64));
        assert_eq!(counts(&fake), [transactions - ahead, ahead, 0], "{transactions} on {size}");
        assert_nothing_is_left(&fake, &pool).await;
    }
}

#[tokio::test(start_paused = true)]
async fn none_is_begun_for_a_waiter_that_wants_anything_else() {
    let fake = fake();
    let pool = fake.pool(1);
    let with = |options: Transaction, pool: Pool<Fake>| options.run(async move { id_from(&pool).await });
    let waiters: [futures_util::future::BoxFuture<_>; _] = [
        Box::pin(id_from(&pool)),
        Box::pin(scope(id_from(&pool))),
        Box::pin(with(Transaction::new().isolation(Isolation::Serializable), pool.clone())),
        Box::pin(with(Transaction::new().read_only(true), pool.clone())),
        Box::pin(with(Transaction::new().deferrable(true), pool.clone())),
        Box::pin(with(Transaction::new().setting("token", "7"), pool.clone())),
        Box::pin(with(Transaction::new(), pool.read_only())),
        Box::pin(with(Transaction::new(), pool.unshareable())),
        Box::pin(with(Transaction::new(), pool.with_credentials(Credentials::new("other", "")))),
    ];
    for (number, waiter) in waiters.into_iter().enumerate() {
        let holder = start(&fake, &pool, 0).await;
        waiter.await.unwrap();
        holder.await.unwrap().unwrap();
        assert_eq!(counts(&fake)[1..], [0, 0], "waiter {number}");
    }
}

#[tokio::test(start_paused = true)]
async fn none_is_begun_on_a_connection_that_has_more_to_do() {
    let fake = fake();
    let builders = [
        fake.builder(1).always_reset(true),
        fake.builder(1).on_return(async |_| Ok(())),
        fake.builder(1).check(Check::Always),
    ];
    for pool in builders.map(|builder| builder.build().unwrap()) {
        for task in [start(&fake, &pool, 0).await, start(&fake, &pool, 1).await] {
            task.await.unwrap().unwrap();
        }
    }
    let pool = fake.pool(1);
    let mut waiters = Vec::new();
    let mut keeps_it = async || {
        let handle = pool.get().await.unwrap();
        waiters.push(start(&fake, &pool, 2).await);
        transaction(id(&handle)).await.unwrap();
        handle.begin().await.unwrap();
        handle.commit().await.unwrap();
    };
    keeps_it().await;
    scope(keeps_it()).await;
    for waiter in waiters {
        waiter.await.unwrap().unwrap();
    }
    assert_eq!(counts(&fake)[1..], [0, 0]);
}

#[tokio::test(start_paused = true)]
async fn one_that_was_begun_before_a_request_came_is_quietly_rolled_back() {
    logs::capture();
    let fake = fake();
    let pool = fake.pool(1);
    let (holder, heir) = (start(&fake, &pool, 0).await, start(&fake, &pool, 1).await);
    sleep(ms(10)).await;
    let newcomer = start(&fake, &pool, 2).await;
    heir.abort();
    holder.await.unwrap().and(newcomer.await.unwrap()).unwrap();
    assert_eq!((counts(&fake), fake.world().committed.clone()), ([2, 1, 1], vec![0, 2]));
    assert!(!logs::text().contains("WARN"), "{}", logs::text());
    assert_nothing_is_left(&fake, &pool).await;
}

#[tokio::test(start_paused = true)]
async fn an_heir_that_does_not_use_it_leaves_it_to_the_next_heir_and_to_nobody_else() {
    for (is_cancelled, next_is_heir) in [(false, false), (false, true), (true, false), (true, true)] {
        let fake = fake();
        let pool = fake.pool(1);
        let holder = start(&fake, &pool, 0).await;
        let mut heir = Box::pin(transaction(async { pool.get().await.map(drop) }));
        assert!(futures_util::FutureExt::now_or_never(&mut heir).is_none());
        let next = if next_is_heir {
            start(&fake, &pool, 1).await
        } else {
            let (fake, pool) = (fake.clone(), pool.clone());
            tokio::spawn(async move {
                fake.touch(id_from(&pool).await?, |record| assert_eq!(record.transaction, None))
            })
        };
        holder.await.unwrap().unwrap();
        if is_cancelled {
            drop(heir)
        } else {
            heir.await.unwrap()
        }
        next.await.unwrap().unwrap();
        assert_eq!(counts(&fake), [1, 1, usize::from(!next_is_heir)]);
        assert_nothing_is_left(&fake, &pool).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_connection_that_goes_stale_during_the_commit_is_not_passed_on() {
    let fake = fake();
    let pool = fake.pool(1);
    let (holder, heir) = (start(&fake, &pool, 0).await, start(&fake, &pool, 1).await);
    sleep(ms(10)).await;
    pool.clear();
    holder.await.unwrap().and(heir.await.unwrap()).unwrap();
    assert_eq!((counts(&fake), fake.open()), ([2, 1, 0], vec![1]));
}

#[tokio::test(start_paused = true)]
async fn after_a_failed_commit_the_waiter_begins_its_own() {
    let fake = fake();
    let pool = fake.pool(1);
    fake.suffer("commit", Mishap::Fail(ErrorKind::RolledBack));
    let (holder, waiter) = (start(&fake, &pool, 0).await, start(&fake, &pool, 1).await);
    assert_eq!(holder.await.unwrap().unwrap_err().kind(), ErrorKind::RolledBack);
    fake.heal();
    waiter.await.unwrap().unwrap();
    assert_eq!((counts(&fake), fake.world().committed.clone()), ([2, 0, 1], vec![1]));
}
