//! The test sandbox: the same results as in production, and nothing left.

use futures_util::future::try_join_all;
use scopepool::ErrorKind::{Database, RolledBack};
use scopepool::Propagation::{Nested, NotSupported, RequiresNew};
use scopepool::testing::sandbox;
use scopepool::{Context, Error, PgPool, Transaction, scope, transaction};

use crate::support::{Bench, assert_fails, insert, on_purpose, show, with};

/// Code under test, which returns what it ends up seeing.
async fn application(pool: &PgPool) -> Result<Vec<i32>, Error> {
    let spawned = |id| {
        let pool = pool.clone();
        tokio::spawn(Context::current().attach(async move { insert(&pool, id).await }))
    };
    assert!(!Context::current().in_transaction());
    insert(pool, 1).await?;
    assert_fails(insert(pool, 1).await, Database, "duplicate key");
    scope(transaction(async { insert(pool, 2).await.and(spawned(3).await.unwrap()) })).await?;
    spawned(4).await.unwrap()?;
    let fails_with_an_audit_trail = transaction(async {
        let later = pool.clone();
        Context::current().after_commit(async { unreachable!() })?;
        Context::current().after_rollback(async move { insert(&later, 5).await.unwrap() })?;
        insert(pool, 100).await.and(spawned(101).await.unwrap())?;
        with(Nested)
            .run(async { with(RequiresNew).run(insert(pool, 6)).await.and(on_purpose()) })
            .await
            .unwrap_err();
        with(RequiresNew).run(async { insert(pool, 102).await.and(on_purpose()) }).await.unwrap_err();
        with(NotSupported).run(insert(pool, 7)).await?;
        pool.batch_execute("SELECT 1/0").await.unwrap_err();
        with(RequiresNew).run(pool.batch_execute("INSERT INTO t VALUES (8)")).await?;
        insert(pool, 103).await.unwrap_err();
        Ok::<_, Error>(())
    });
    assert_fails(fails_with_an_audit_trail.await, RolledBack, "division by zero");
    assert_fails(
        transaction(pool.batch_execute("INSERT INTO late VALUES (1), (1)")).await,
        RolledBack,
        "duplicate key",
    );
    assert_fails(
        pool.batch_execute("INSERT INTO late VALUES (1), (1)").await.map_err(|e| Error::new(Database, e)),
        Database,
        "duplicate key",
    );
    assert_fails(Transaction::new().read_only(true).run(insert(pool, 104)).await, Database, "read-only");
    let tenant = Transaction::new()
        .setting("app.tenant", "7")
        .run(async { Ok::<_, Error>(show(pool, "app.tenant").await) })
        .await?;
    assert_eq!([tenant, show(pool, "app.tenant").await], ["7", ""]);
    transaction(async {
        let later = pool.unshareable();
        Context::current().after_commit(async move { insert(&later, 9).await.unwrap() })
    })
    .await?;
    try_join_all((10..14).map(|id| transaction(insert(pool, id)))).await?;
    pool.query_scalar("SELECT id FROM t ORDER BY id", &[]).await
}

#[tokio::test]
async fn code_commits_and_rolls_back_as_in_production_and_nothing_is_left() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(4).await;
    bench.sql("CREATE TABLE late (id int UNIQUE DEFERRABLE INITIALLY DEFERRED)").await;
    let rehearsed = sandbox(application(&pool)).await?;
    assert_eq!((bench.ids().await, pool.status().in_use), (vec![], 0));
    assert_eq!(rehearsed, (1..14).collect::<Vec<_>>());
    assert_eq!(application(&pool).await?, rehearsed);
    Ok(())
}

#[tokio::test]
async fn sandboxes_run_in_parallel_on_one_database_and_a_panic_leaves_nothing() {
    let (bench, pool) = Bench::with_pool(4).await;
    let all_have_written = std::sync::Arc::new(tokio::sync::Barrier::new(4));
    let test = |id| {
        let (pool, all_have_written) = (pool.clone(), all_have_written.clone());
        tokio::spawn(sandbox(async move {
            transaction(insert(&pool, id)).await.unwrap();
            all_have_written.wait().await;
            assert_eq!(pool.query_scalar::<i32, _>("SELECT id FROM t", &[]).await.unwrap(), [id]);
            if id == 0 {
                std::panic::resume_unwind(Box::new("on purpose"));
            }
        }))
    };
    let passed =
        futures_util::future::join_all((0..4).map(test)).await.iter().map(Result::is_ok).collect::<Vec<_>>();
    crate::support::assert_whole(&pool).await;
    assert_eq!((passed, bench.ids().await), (vec![false, true, true, true], vec![]));
}

#[tokio::test]
#[should_panic(expected = "the sandbox could not imitate production")]
async fn an_imitation_that_breaks_down_fails_the_test() {
    let (_bench, pool) = Bench::with_pool(1).await;
    let leans_on_the_outer = with(RequiresNew).run(pool.batch_execute("INSERT INTO uncommitted VALUES (1)"));
    let work = async {
        pool.batch_execute("CREATE TABLE uncommitted (id int)")
            .await
            .and(leans_on_the_outer.await)
            .and(on_purpose())
    };
    sandbox(transaction(work)).await.unwrap_err();
}

#[tokio::test]
async fn queued_writes_fail_as_in_production() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    sandbox(crate::queued::failures_reach_the_right_level(&pool)).await?;
    assert_eq!(bench.ids().await, [0; 0]);
    Ok(())
}
