//! The test sandbox: the same results as in production, and nothing left.

use std::sync::Arc;

use conformance::{Bench, Failure, Subject, assert_fails, eventually};
use futures_util::future::try_join_all;
use scopepool::ErrorKind::{Database, RolledBack};
use scopepool::Propagation::{Nested, NotSupported, RequiresNew};
use scopepool::testing::sandbox;
use scopepool::{Context, Transaction, scope, transaction};

use super::{on_purpose, with};

/// Code under test, which returns what it ends up seeing.
async fn application(pool: &Arc<dyn Subject>, keeps_inner_commits: bool) -> Result<Vec<i64>, Failure> {
    let spawned = |id| {
        let pool = pool.clone();
        tokio::spawn(Context::current().attach(async move { pool.insert(id).await }))
    };
    assert!(!Context::current().in_transaction());
    pool.insert(1).await?;
    assert_fails(pool.insert(1).await, Database, "duplicate key");
    scope(transaction(async { pool.insert(2).await.and(spawned(3).await.unwrap()) })).await?;
    spawned(4).await.unwrap()?;
    let fails_with_an_audit_trail = transaction(async {
        let later = pool.clone();
        Context::current().after_commit(async { unreachable!() })?;
        Context::current().after_rollback(async move { later.insert(5).await.unwrap() })?;
        pool.insert(100).await.and(spawned(101).await.unwrap())?;
        let independent = async |propagation, id| match keeps_inner_commits {
            true => with(propagation).run(pool.insert(id)).await,
            false => with(propagation).run(pool.ids()).await.map(drop),
        };
        with(Nested).run(async { independent(RequiresNew, 6).await.and(on_purpose()) }).await.unwrap_err();
        with(RequiresNew).run(async { pool.insert(102).await.and(on_purpose()) }).await.unwrap_err();
        independent(NotSupported, 7).await?;
        pool.execute_text("SELECT 1/0").await.unwrap_err();
        if keeps_inner_commits {
            independent(RequiresNew, 8).await?;
        }
        pool.insert(103).await.unwrap_err();
        Ok::<_, Failure>(())
    });
    assert_fails(fails_with_an_audit_trail.await, RolledBack, "division by zero");
    assert_fails(
        transaction(pool.execute_text("INSERT INTO late VALUES (1), (1)")).await,
        RolledBack,
        "duplicate key",
    );
    assert!(
        pool.execute_text("INSERT INTO late VALUES (1), (1)")
            .await
            .unwrap_err()
            .message
            .contains("duplicate key")
    );
    assert_fails(Transaction::new().read_only(true).run(pool.insert(104)).await, Database, "read-only");
    let tenant = Transaction::new().setting("app.tenant", "7").run(pool.setting("app.tenant")).await?;
    assert_eq!([tenant, pool.setting("app.tenant").await?], ["7", ""]);
    transaction(async {
        let later = pool.unshareable();
        Context::current().after_commit(async move { later.insert(9).await.unwrap() })
    })
    .await?;
    try_join_all((10..14).map(|id| transaction(pool.insert(id)))).await?;
    pool.ids().await
}

pub async fn code_commits_and_rolls_back_as_in_production_and_nothing_is_left(
    bench: &Bench,
) -> Result<(), Failure> {
    let pool = bench.pool(4);
    bench.outside("CREATE TABLE late (id int UNIQUE DEFERRABLE INITIALLY DEFERRED)").await;
    // Through sqlx, the sandbox cannot keep a commit that was made inside a transaction which rolls back.
    let keeps = pool.native().is_some();
    let rehearsed = sandbox(application(&pool, keeps)).await?;
    assert_eq!((bench.committed().await, pool.status().in_use), (vec![], 0));
    assert_eq!(rehearsed, (1..14).filter(|id| keeps || !(6..=8).contains(id)).collect::<Vec<_>>());
    assert_eq!(application(&pool, keeps).await?, rehearsed);
    Ok(())
}

pub async fn sandboxes_run_in_parallel_on_one_database_and_a_panic_leaves_nothing(bench: &Bench) {
    let pool = bench.pool(4);
    let all_have_written = std::sync::Arc::new(tokio::sync::Barrier::new(4));
    let test = |id| {
        let (pool, all_have_written) = (pool.clone(), all_have_written.clone());
        tokio::spawn(sandbox(async move {
            transaction(pool.insert(id)).await.unwrap();
            all_have_written.wait().await;
            assert_eq!(pool.ids().await.unwrap(), [id]);
            if id == 0 {
                std::panic::resume_unwind(Box::new("on purpose"));
            }
        }))
    };
    let passed =
        futures_util::future::join_all((0..4).map(test)).await.iter().map(Result::is_ok).collect::<Vec<_>>();
    eventually(async || pool.status().in_use == 0).await;
    assert_eq!((passed, bench.committed().await), (vec![false, true, true, true], vec![]));
}
