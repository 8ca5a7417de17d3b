//! Work in other tasks, and code that does not know its context.

use std::sync::Arc;

use conformance::{Bench, Failure, Subject, assert_fails, eventually};
use scopepool::ErrorKind::{Misuse, RolledBack};
use scopepool::Propagation::NotSupported;
use scopepool::{Context, Transaction, after_commit, scope, spawn, transaction};
use tokio::sync::oneshot;

use super::{on_purpose, tenant, with};

fn inserting(pool: &Arc<dyn Subject>, id: i64) -> impl Future<Output = Result<(), Failure>> + use<> {
    let pool = pool.clone();
    async move { pool.insert(id).await }
}

pub async fn a_handle_in_a_bare_task_names_attach_and_commits_nothing(bench: &Bench) -> Result<(), Failure> {
    let pool = bench.pool(4);
    let from_outside = pool.get().await?;
    transaction(async {
        from_outside.insert(1).await?;
        for db in [from_outside, pool.get().await?, pool.unshareable().get().await?] {
            assert_fails(tokio::spawn(async move { db.insert(2).await }).await.unwrap(), Misuse, "attach");
        }
        let db = pool.get().await?;
        let elsewhere = tokio::spawn(transaction(async move { db.insert(3).await }));
        assert_fails(elsewhere.await.unwrap(), Misuse, "attach");
        Ok::<_, Failure>(())
    })
    .await?;
    assert_eq!(bench.committed().await, [1]);
    Ok(())
}

pub async fn attached_work_is_part_of_the_transaction(bench: &Bench) -> Result<(), Failure> {
    let pool = bench.pool(1);
    let spawned = |id| {
        let pool = pool.clone();
        tokio::spawn(Context::current().attach(async move { pool.insert(id).await }))
    };
    transaction(async { spawned(1).await.unwrap() }).await?;
    transaction(async { spawned(2).await.unwrap().and(on_purpose()) }).await.unwrap_err();
    spawned(3).await.unwrap()?;
    let [outlives_its_scope] = scope(async { [spawned(4)] }).await;
    outlives_its_scope.await.unwrap()?;
    assert_eq!(bench.committed().await, [1, 3, 4]);
    Ok(())
}

/// Behind a pooler, sqlx's statement runs in a transaction of the pool's own, which the scope must not take for a local one.
pub async fn a_statement_that_is_running_when_its_scope_ends_goes_on(bench: &Bench) -> Result<(), Failure> {
    const BLOCKED: &str = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'";
    let (pool, blocker) = (bench.pool(2), Transaction::new().begin().await?);
    blocker.run(pool.insert(1)).await?;
    let body = async {
        let pool = pool.clone();
        let task = spawn(async move { pool.insert(1).await });
        eventually(async || bench.outside(BLOCKED).await == [1]).await;
        Ok::<_, Failure>(task)
    };
    let task = tenant("a").run(body).await?;
    blocker.rollback().await?;
    task.await.unwrap()?;
    assert_eq!(bench.committed().await, [1]);
    Ok(())
}

pub async fn unfinished_attached_work_rolls_the_transaction_back_and_then_fails_itself(bench: &Bench) {
    let pool = bench.pool(2);
    let ((go, gone), mut task) = (oneshot::channel(), None);
    let result = transaction(async {
        let pool = pool.clone();
        pool.insert(1).await?;
        task = Some(tokio::spawn(Context::current().attach(async move {
            gone.await.unwrap();
            [pool.insert(2).await, transaction(pool.insert(3)).await]
        })));
        Ok::<_, Failure>(())
    });
    assert_fails(result.await, RolledBack, "attached to it was unfinished");
    go.send(()).unwrap();
    for late in task.unwrap().await.unwrap() {
        assert_fails(late, Misuse, "has ended");
    }
    assert_eq!(bench.committed().await, [0; 0]);
}

pub async fn attached_work_that_is_aborted_or_in_mid_statement_commits_nothing(bench: &Bench) {
    for (aborts, words) in [(true, "dropped before its reply"), (false, "unfinished")] {
        let pool = bench.pool(1);
        let result = transaction(async {
            let pool = pool.clone();
            let sleep = bench.slow();
            let slow = async move { pool.insert(1).await.and(pool.execute(sleep).await) };
            let task = tokio::spawn(Context::current().attach(slow));
            bench.until_slow_queries(1).await;
            if aborts {
                task.abort();
                task.await.unwrap_err();
            }
            Ok::<_, Failure>(())
        });
        assert_fails(result.await, RolledBack, words);
        bench.until_slow_queries(0).await;
        assert_eq!(pool.ids().await.unwrap(), [0; 0]);
    }
}

pub async fn a_spawned_task_shares_the_outcome(bench: &Bench) {
    let pool = bench.pool(1);
    transaction(async { spawn(inserting(&pool, 1)).await.unwrap() }).await.unwrap();
    transaction(async { spawn(inserting(&pool, 2)).await.unwrap().and(on_purpose()) }).await.unwrap_err();
    spawn(inserting(&pool, 3)).await.unwrap().unwrap();
    assert_eq!(bench.committed().await, [1, 3]);
}

pub async fn after_commit_waits_for_a_transaction_and_for_nothing_else(bench: &Bench) {
    let pool = bench.pool(2);
    let later = |id| {
        let hook = inserting(&pool, id);
        after_commit(async { hook.await.unwrap() })
    };
    later(1).await.unwrap();
    let ended = transaction(async {
        later(2).await?;
        with(NotSupported).run(later(3)).await?;
        assert_eq!(bench.committed().await, [1, 3]);
        Ok::<_, Failure>(Context::current())
    });
    assert_fails(ended.await.unwrap().attach(later(4)).await, Misuse, "has ended");
    transaction(async {
        later(5).await?;
        on_purpose()
    })
    .await
    .unwrap_err();
    assert_eq!(bench.committed().await, [1, 2, 3]);
}
