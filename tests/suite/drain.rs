//! Shutting down: what has begun finishes, and nothing else starts.

use futures_util::FutureExt;
use scopepool::ErrorKind::{Closed, RolledBack};
use scopepool::{Context, Error, scope, transaction};
use tokio::sync::oneshot;

use crate::support::{Bench, PATIENCE, assert_fails, eventually, finishes, insert, ms};

#[tokio::test]
async fn requests_that_are_waiting_are_served_and_later_ones_are_refused() {
    let (bench, pool) = Bench::with_pool(1).await;
    let held = pool.get().await.unwrap();
    let (mut plain, mut managed) = (Box::pin(insert(&pool, 1)), Box::pin(transaction(insert(&pool, 2))));
    assert!(plain.as_mut().now_or_never().is_none() && managed.as_mut().now_or_never().is_none());
    let mut drain = Box::pin(pool.drain(2 * PATIENCE));
    assert!(drain.as_mut().now_or_never().is_none() && pool.is_closed());

    assert_fails(insert(&pool, 3).await, Closed, "drain");
    assert_fails(insert(&pool.pipelined(), 3).await, Closed, "drain");
    assert_fails(transaction(insert(&pool, 3)).await, Closed, "drain");
    held.execute("INSERT INTO t VALUES (4)", &[]).await.unwrap();
    drop(held);
    let (plain, managed, ()) = finishes(async { tokio::join!(plain, managed, drain) }).await;
    plain.and(managed).unwrap();
    assert_eq!((bench.ids().await, pool.status().size), (vec![1, 2, 4], 0));
}

#[tokio::test]
async fn a_running_scope_finishes_with_its_transactions_tasks_and_hooks() {
    let (bench, pool) = Bench::with_pool(2).await;
    let ((go_on, resumed), own) = (oneshot::channel(), pool.clone());
    let request = tokio::spawn(scope(async move {
        transaction(insert(&own, 1)).await?;
        resumed.await.unwrap();
        let (hook, task) = (own.clone(), own.clone());
        transaction(async {
            Context::current().after_commit(async move { insert(&hook, 3).await.unwrap() })?;
            insert(&own, 2).await
        })
        .await?;
        // It outlives the scope.
        let late = async move {
            tokio::time::sleep(ms(50)).await;
            insert(&task, 4).await
        };
        Ok::<_, Error>(tokio::spawn(Context::current().attach(late)))
    }));
    eventually(async || bench.ids().await == [1] && pool.status().in_use == 0).await;
    let mut drain = Box::pin(pool.drain(2 * PATIENCE));
    assert!(drain.as_mut().now_or_never().is_none());
    go_on.send(()).unwrap();
    finishes(drain).await;
    request.await.unwrap().unwrap().await.unwrap().unwrap();
    assert_eq!(bench.ids().await, [1, 2, 3, 4]);
}

#[tokio::test]
async fn the_hook_of_an_outermost_transaction_runs_even_if_a_handle_brought_the_connection() {
    let (bench, pool) = Bench::with_pool(2).await;
    let (db, hook) = (pool.get().await.unwrap(), pool.clone());
    let mut drain = Box::pin(pool.drain(2 * PATIENCE));
    let body = async {
        db.execute("INSERT INTO t VALUES (1)", &[]).await?;
        assert!(drain.as_mut().now_or_never().is_none());
        Context::current().after_commit(async move { insert(&hook, 2).await.unwrap() })
    };
    transaction(body).await.unwrap();
    drop(db);
    finishes(drain).await;
    assert_eq!(bench.ids().await, [1, 2]);
}

#[tokio::test]
async fn at_its_deadline_it_forces_even_if_nobody_waits_for_it() {
    let (bench, pool) = Bench::with_pool(1).await;
    let body = async {
        insert(&pool, 1).await?;
        assert!(pool.drain(ms(20)).now_or_never().is_none());
        eventually(async || pool.status().size == 0).await;
        Ok::<_, Error>(())
    };
    assert_fails(transaction(body).await, RolledBack, "by force");
    assert_eq!(bench.ids().await, [0; 0]);
}
