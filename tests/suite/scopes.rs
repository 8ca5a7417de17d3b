//! Scopes, their local transactions, and the lending of their connections.

use futures_util::future::try_join_all;
use scopepool::ErrorKind::{ConnectionLost, Misuse, RolledBack};
use scopepool::{Context, Error, Scope, scope, transaction};
use tokio::sync::oneshot;

use crate::support::{Bench, assert_fails, assert_whole, eventually, insert, logs, on_purpose, pid_of, show};

#[tokio::test]
async fn statements_commit_one_by_one_unless_a_local_transaction_is_open() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(2).await;
    scope(async {
        insert(&pool, 1).await?;
        assert_eq!(bench.ids().await, [1]);
        pool.get().await?.begin().await?;
        insert(&pool, 2).await?;
        assert_eq!(bench.ids().await, [1]);
        pool.batch_execute("COMMIT").await?;
        pool.batch_execute("BEGIN").await?;
        insert(&pool, 3).await?;
        pool.get().await?.rollback().await?;
        assert_fails(pool.get().await?.commit().await, Misuse, "no local transaction");
        Ok::<_, Error>(())
    })
    .await?;
    assert_eq!(bench.ids().await, [1, 2]);
    Ok(())
}

#[tokio::test]
async fn the_commit_of_an_aborted_local_transaction_says_that_it_rolled_back() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    let db = pool.get().await?;
    for way in 0..3 {
        db.batch_execute("BEGIN; INSERT INTO t VALUES (1); SELECT 1/0").await.unwrap_err();
        let result = match way {
            0 => db.commit().await,
            1 => db.batch_execute("COMMIT").await,
            _ => db.execute("END", &[]).await.map(drop),
        };
        assert_fails(result, RolledBack, "division by zero");
    }
    db.begin().await?;
    tokio::select! {
        _ = db.batch_execute("INSERT INTO t VALUES (2); SELECT pg_sleep(600)") => unreachable!(),
        () = bench.until_sleeping(1) => {}
    }
    assert_fails(db.commit().await, RolledBack, "dropped before its reply");
    db.batch_execute("BEGIN; INSERT INTO t VALUES (3); COMMIT").await?;
    assert_eq!(bench.ids().await, [3]);
    Ok(())
}

#[tokio::test]
async fn a_scope_rolls_back_what_is_unfinished_however_it_ends() {
    logs::capture();
    let (bench, pool) = Bench::with_pool(1).await;
    for ending in ["return", "panic", "cancel"] {
        let (pool, (written, was_written)) = (pool.clone(), oneshot::channel());
        let task = tokio::spawn(scope(async move {
            pool.batch_execute("BEGIN; INSERT INTO t VALUES (1)").await.unwrap();
            written.send(()).unwrap();
            match ending {
                "panic" => std::panic::resume_unwind(Box::new("on purpose")),
                "cancel" => std::future::pending().await,
                _ => {}
            }
        }));
        was_written.await.unwrap();
        if ending == "cancel" {
            task.abort();
        }
        assert_eq!(task.await.is_ok(), ending == "return");
    }
    insert(&pool, 2).await.unwrap();
    assert_eq!((bench.ids().await, bench.relay.accepted()), (vec![2], 1));
    assert_eq!(logs::text().matches("open; rolling it back").count(), 3);
}

#[tokio::test]
async fn a_scope_can_commit_what_is_unfinished_and_reports_a_failure() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    bench.sql("CREATE TABLE late (id int UNIQUE DEFERRABLE INITIALLY DEFERRED)").await;
    let committing = Scope::new().commit_unfinished(true);
    committing.run(pool.batch_execute("BEGIN; INSERT INTO t VALUES (1)")).await?;
    committing
        .run(async { pool.batch_execute("BEGIN; INSERT INTO t VALUES (2)").await.and(on_purpose()) })
        .await
        .unwrap_err();
    assert_fails(
        committing.run(pool.batch_execute("BEGIN; INSERT INTO late VALUES (1), (1)")).await,
        RolledBack,
        "23505",
    );
    Scope::new().run(pool.batch_execute("BEGIN; INSERT INTO t VALUES (3)")).await?;
    assert_eq!(bench.ids().await, [1]);
    Ok(())
}

#[tokio::test]
async fn an_inner_context_suspends_its_scope_and_never_sees_its_state() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(2).await;
    scope(async {
        pool.batch_execute("SET app.who = 'outer'; BEGIN; INSERT INTO t VALUES (1)").await?;
        assert_eq!(scope(show(&pool, "app.who")).await, "");
        transaction(insert(&pool, 2)).await?;
        assert_eq!((pool.status().in_use, bench.ids().await), (1, vec![2]));
        assert_eq!(show(&pool, "app.who").await, "outer");
        pool.batch_execute("COMMIT").await
    })
    .await?;
    assert_eq!(bench.ids().await, [1, 2]);
    Ok(())
}

#[tokio::test]
async fn a_scope_inside_a_transaction_changes_nothing() {
    let (bench, pool) = Bench::with_pool(1).await;
    transaction(async { scope(insert(&pool, 1)).await.and(on_purpose()) }).await.unwrap_err();
    assert_eq!(bench.ids().await, [0; 0]);
}

#[tokio::test]
async fn an_inner_context_borrows_a_clean_connection_and_gives_it_back() -> Result<(), Error> {
    let bench = Bench::new().await;
    for borrows in [true, false] {
        let pool = bench.builder(3).borrow_from_scopes(borrows).build()?;
        scope(async {
            let outer = pid_of(&pool).await?;
            assert_eq!(scope(transaction(pid_of(&pool))).await? == outer, borrows);
            assert_eq!((pool.status().in_use, pid_of(&pool).await?), (1, outer));
            Ok::<_, Error>(())
        })
        .await?;
    }
    Ok(())
}

#[tokio::test]
async fn a_scope_that_runs_a_statement_while_it_lends_gets_another_connection() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(2).await;
    scope(async {
        let (lent, outer) = (pid_of(&pool).await?, Context::current());
        let inner = transaction(async {
            insert(&pool, 1).await?;
            assert_eq!(pid_of(&pool).await?, lent);
            assert_ne!(outer.attach(pid_of(&pool)).await?, lent);
            outer.attach(insert(&pool, 2)).await.and(on_purpose())
        });
        inner.await.unwrap_err();
        Ok::<_, Error>(())
    })
    .await?;
    assert_eq!(bench.ids().await, [2]);
    Ok(())
}

#[tokio::test]
async fn a_scope_and_its_inner_contexts_take_turns_on_one_connection() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    let transactions = try_join_all((10..30).map(|id| transaction(insert(&pool, id))));
    scope(async { tokio::try_join!(insert(&pool, 1), transactions, insert(&pool, 2)) }).await?;
    assert_eq!(bench.ids().await.len(), 22);
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn many_requests_that_nest_contexts_all_finish_on_a_small_pool() {
    let (bench, pool) = Bench::with_pool(4).await;
    let request = |id| {
        let pool = pool.clone();
        tokio::spawn(scope(async move {
            let db = pool.get().await?;
            db.query("SELECT 1", &[]).await?;
            scope(async {
                pid_of(&pool).await?;
                transaction(insert(&pool, id)).await
            })
            .await
        }))
    };
    try_join_all((0..64).map(request)).await.unwrap().into_iter().for_each(Result::unwrap);
    assert_eq!(bench.ids().await.len(), 64);
    assert_whole(&pool).await;
}

#[tokio::test]
async fn a_scope_releases_its_clean_connections_on_request() -> Result<(), Error> {
    let (_bench, pool) = Bench::with_pool(1).await;
    scope(async {
        let db = pool.get().await?;
        assert_eq!((Context::current().release_clean(), pool.status().in_use), (1, 0));
        db.batch_execute("SET app.who = 'me'").await?;
        assert_eq!((Context::current().release_clean(), pool.status().in_use), (0, 1));
        Ok::<_, Error>(())
    })
    .await?;
    assert_eq!(
        transaction(async { pid_of(&pool).await.map(|_| Context::current().release_clean()) }).await?,
        0
    );
    Ok(())
}

#[tokio::test]
async fn waiters_take_from_idle_scopes_only_if_the_pool_is_told_so() -> Result<(), Error> {
    let bench = Bench::new().await;
    for takes in [true, false] {
        let pool =
            bench.builder(1).take_from_idle_scopes(takes).wait(scopepool::pool::Wait::Forever).build()?;
        let (other, waiter) = (pool.clone(), std::cell::OnceCell::new());
        scope(async {
            pid_of(&pool).await?;
            let waiter = waiter.get_or_init(|| tokio::spawn(async move { pid_of(&other).await }));
            eventually(async || if takes { waiter.is_finished() } else { pool.status().waiting == 1 }).await;
            pid_of(&pool).await.map(|_| assert_eq!(waiter.is_finished(), takes))
        })
        .await?;
        waiter.into_inner().unwrap().await.unwrap()?;
    }
    Ok(())
}

#[tokio::test]
async fn a_scope_moves_on_from_a_lost_connection_only_if_nothing_was_on_it() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    let die = || pool.batch_execute("SELECT pg_terminate_backend(pg_backend_pid())");
    scope(async {
        assert_fails(die().await, ConnectionLost, "57P01");
        insert(&pool, 1).await?;
        for way in 0..4 {
            let db = pool.get().await?;
            db.begin().await?;
            die().await.unwrap_err();
            assert_fails(insert(&pool, 2).await, ConnectionLost, "57P01");
            // Once the application has ended its transaction, it has nothing left to lose.
            match way {
                0 => db.rollback().await?,
                1 => _ = assert_fails(db.batch_execute("ROLLBACK").await, ConnectionLost, "57P01"),
                2 => _ = assert_fails(db.commit().await, RolledBack, "57P01"),
                _ => _ = assert_fails(db.batch_execute("COMMIT").await, RolledBack, "57P01"),
            }
            pid_of(&pool).await?;
        }
        Ok::<_, Error>(())
    })
    .await?;
    assert_eq!(bench.ids().await, [1]);
    Ok(())
}
