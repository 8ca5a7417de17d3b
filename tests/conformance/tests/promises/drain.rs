//! Shutting down: what has begun finishes, and nothing else starts.

use std::sync::OnceLock;
use std::time::Duration;

use conformance::{Bench, Failure, Mishap, Setup, Subject, assert_fails, eventually};
use futures_util::FutureExt;
use scopepool::ErrorKind::{Closed, RolledBack};
use scopepool::{Context, Transaction, scope, transaction};
use tokio::sync::oneshot;

use super::{ms, settling};

/// A timeout that is longer than any test may take.
const PATIENCE: Duration = Duration::from_secs(120);

pub async fn requests_that_are_waiting_are_served_and_later_ones_are_refused(bench: &Bench) {
    let pool = bench.pool(1);
    let held = pool.get().await.unwrap();
    let (mut plain, mut managed) = (Box::pin(pool.insert(1)), Box::pin(transaction(pool.insert(2))));
    assert!(plain.as_mut().now_or_never().is_none() && managed.as_mut().now_or_never().is_none());
    let mut drain = pool.drain(PATIENCE);
    assert!((&mut drain).now_or_never().is_none() && pool.core().is_closed());

    assert_fails(pool.insert(3).await, Closed, "closed");
    if let Some(native) = pool.native() {
        assert_fails(Subject::insert(&native.pipelined(), 3).await, Closed, "drain");
    }
    assert_fails(transaction(pool.insert(3)).await, Closed, "closed");
    held.insert(4).await.unwrap();
    drop(held);
    let (plain, managed, ()) = tokio::join!(plain, managed, drain);
    plain.and(managed).unwrap();
    assert_eq!((bench.committed().await, pool.status().size), (vec![1, 2, 4], 0));
}

pub async fn a_running_scope_finishes_with_its_transactions_tasks_and_hooks(bench: &Bench) {
    let pool = bench.pool(2);
    let ((go_on, resumed), own) = (oneshot::channel(), pool.clone());
    let request = tokio::spawn(scope(async move {
        transaction(own.insert(1)).await?;
        resumed.await.unwrap();
        let (hook, task) = (own.clone(), own.clone());
        transaction(async {
            Context::current().after_commit(async move { hook.insert(3).await.unwrap() })?;
            own.insert(2).await
        })
        .await?;
        // It outlives the scope.
        let late = async move {
            tokio::time::sleep(ms(50)).await;
            task.insert(4).await
        };
        Ok::<_, Failure>(tokio::spawn(Context::current().attach(late)))
    }));
    eventually(async || bench.committed().await == [1] && pool.status().in_use == 0).await;
    let mut drain = pool.drain(PATIENCE);
    assert!((&mut drain).now_or_never().is_none());
    go_on.send(()).unwrap();
    drain.await;
    request.await.unwrap().unwrap().await.unwrap().unwrap();
    assert_eq!(bench.committed().await, [1, 2, 3, 4]);
}

pub async fn the_hook_of_an_outermost_transaction_runs_even_if_a_handle_brought_the_connection(
    bench: &Bench,
) {
    let pool = bench.pool(2);
    let (db, hook) = (pool.get().await.unwrap(), pool.clone());
    let mut drain = pool.drain(PATIENCE);
    let body = async {
        db.insert(1).await?;
        assert!((&mut drain).now_or_never().is_none());
        Ok::<_, Failure>(Context::current().after_commit(async move { hook.insert(2).await.unwrap() })?)
    };
    transaction(body).await.unwrap();
    drop(db);
    drain.await;
    assert_eq!(bench.committed().await, [1, 2]);
}

pub async fn at_its_deadline_it_forces_even_if_nobody_waits_for_it(bench: &Bench) {
    let pool = bench.pool(1);
    let body = async {
        pool.insert(1).await?;
        assert!(pool.drain(ms(20)).now_or_never().is_none());
        eventually(async || pool.status().size == 0).await;
        Ok::<_, Failure>(())
    };
    assert_fails(transaction(body).await, RolledBack, "by force");
    assert_eq!(bench.committed().await, [0; 0]);
}

pub async fn a_retry_that_has_begun_makes_its_further_attempts(bench: &Bench) -> Result<(), Failure> {
    let (pool, drain) = (bench.pool(1), OnceLock::new());
    let body = || async {
        pool.insert(1).await?;
        if drain.get().is_none() {
            drain.get_or_init(|| tokio::spawn(pool.drain(PATIENCE)));
            eventually(async || pool.core().is_closed()).await;
            Context::current()
                .before_commit(async { Err(scopepool::Error::other("a conflict").retryable()) })?;
        }
        Ok::<_, Failure>(())
    };
    Transaction::new().retry(1, body).await?;
    drain.into_inner().unwrap().await.unwrap();
    assert_eq!(bench.committed().await, [1]);
    Ok(())
}

pub async fn a_commit_is_settled_though_its_pool_is_closing(bench: &Bench) -> Result<(), Failure> {
    let (pool, trap) = bench.trapped_pool(Setup::of(1)).await;
    let _coordinator = settling(&*pool).await;
    let body = async {
        pool.insert(1).await?;
        let closing = tokio::spawn(pool.core().close());
        eventually(async || pool.core().is_closed()).await;
        trap.set("COMMIT", Mishap::LostReply);
        Ok::<_, Failure>(closing)
    };
    transaction(body).await?.await.unwrap();
    assert_eq!((trap.has_sprung(), bench.committed().await), (true, vec![1]));
    Ok(())
}
