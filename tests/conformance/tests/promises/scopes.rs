//! Scopes, their local transactions, and the lending of their connections.

use conformance::{Bench, Failure, Setup, assert_fails, eventually};
use futures_util::future::try_join_all;
use scopepool::ErrorKind::{ConnectionLost, Misuse, RolledBack};
use scopepool::{Context, Scope, scope, transaction};
use tokio::sync::oneshot;

use super::on_purpose;

pub async fn statements_commit_one_by_one_unless_a_local_transaction_is_open(
    bench: &Bench,
) -> Result<(), Failure> {
    let pool = bench.pool(2);
    Scope::new()
        .run(async {
            pool.insert(1).await?;
            assert_eq!(bench.committed().await, [1]);
            pool.get().await?.core().begin().await?;
            pool.insert(2).await?;
            assert_eq!(bench.committed().await, [1]);
            pool.execute_text("COMMIT").await?;
            pool.execute_text("BEGIN").await?;
            pool.insert(3).await?;
            pool.get().await?.core().rollback().await?;
            assert_fails(pool.get().await?.core().commit().await, Misuse, "no local transaction");
            Ok::<_, Failure>(())
        })
        .await?;
    assert_eq!(bench.committed().await, [1, 2]);
    Ok(())
}

pub async fn the_commit_of_an_aborted_local_transaction_says_that_it_rolled_back(
    bench: &Bench,
) -> Result<(), Failure> {
    let pool = bench.pool(1);
    let db = pool.get().await?;
    for way in 0..3 {
        db.execute_text("BEGIN; INSERT INTO t (id) VALUES (1); SELECT 1/0").await.unwrap_err();
        let result = match way {
            0 => db.core().commit().await,
            1 => db.execute_text("COMMIT").await,
            _ => db.execute_text("END").await,
        };
        assert_fails(result, RolledBack, "division by zero");
    }
    db.core().begin().await?;
    tokio::select! {
        _ = db.execute_text("INSERT INTO t (id) VALUES (2); SELECT pg_sleep(600)") => unreachable!(),
        () = bench.until_slow_queries(1) => {}
    }
    assert_fails(db.core().commit().await, RolledBack, "dropped before its reply");
    db.execute_text("BEGIN; INSERT INTO t (id) VALUES (3); COMMIT").await?;
    assert_eq!(bench.committed().await, [3]);
    Ok(())
}

pub async fn a_scope_rolls_back_what_is_unfinished_however_it_ends(bench: &Bench) {
    let pool = bench.pool(1);
    for ending in ["return", "panic", "cancel"] {
        let (pool, (written, was_written)) = (pool.clone(), oneshot::channel());
        let task = tokio::spawn(scope(async move {
            pool.execute_text("BEGIN; INSERT INTO t (id) VALUES (1)").await.unwrap();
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
    pool.insert(2).await.unwrap();
    assert_eq!((bench.committed().await, pool.status().size), (vec![2], 1));
}

pub async fn a_scope_can_commit_what_is_unfinished_and_reports_a_failure(
    bench: &Bench,
) -> Result<(), Failure> {
    let pool = bench.pool(1);
    bench.outside("CREATE TABLE late (id int UNIQUE DEFERRABLE INITIALLY DEFERRED)").await;
    let committing = Scope::new().commit_unfinished(true);
    committing.run(pool.execute_text("BEGIN; INSERT INTO t (id) VALUES (1)")).await?;
    committing
        .run(async { pool.execute_text("BEGIN; INSERT INTO t (id) VALUES (2)").await.and(on_purpose()) })
        .await
        .unwrap_err();
    assert_fails(
        committing.run(pool.execute_text("BEGIN; INSERT INTO late VALUES (1), (1)")).await,
        RolledBack,
        "duplicate key",
    );
    assert_eq!(bench.committed().await, [1]);
    Ok(())
}

pub async fn an_inner_context_leaves_its_scopes_local_transaction_alone(
    bench: &Bench,
) -> Result<(), Failure> {
    let pool = bench.pool(2);
    Scope::new()
        .run(async {
            pool.execute_text("SET application_name = 'outer'; BEGIN; INSERT INTO t (id) VALUES (1)").await?;
            assert_eq!(scope(pool.setting("application_name")).await?, "");
            transaction(pool.insert(2)).await?;
            assert_eq!((pool.status().in_use, bench.committed().await), (1, vec![2]));
            assert_eq!(pool.setting("application_name").await?, "outer");
            pool.execute_text("COMMIT").await
        })
        .await?;
    assert_eq!(bench.committed().await, [1, 2]);
    Ok(())
}

pub async fn a_scope_inside_a_transaction_changes_nothing(bench: &Bench) {
    let pool = bench.pool(1);
    transaction(async { scope(pool.insert(1)).await.and(on_purpose()) }).await.unwrap_err();
    assert_eq!(bench.committed().await, [0; 0]);
}

pub async fn an_inner_context_borrows_a_clean_connection_and_gives_it_back(
    bench: &Bench,
) -> Result<(), Failure> {
    for borrows in [true, false] {
        let pool = bench.pool_with(Setup { never_borrows_from_scopes: !borrows, ..Setup::of(3) });
        scope(async {
            let outer = pool.text(bench.session()).await?;
            assert_eq!(scope(transaction(pool.text(bench.session()))).await? == outer, borrows);
            assert_eq!((pool.status().in_use, pool.text(bench.session()).await?), (1, outer));
            Ok::<_, Failure>(())
        })
        .await?;
    }
    Ok(())
}

pub async fn a_scope_that_runs_a_statement_while_it_lends_gets_another_connection(
    bench: &Bench,
) -> Result<(), Failure> {
    let pool = bench.pool(2);
    scope(async {
        let (lent, outer) = (pool.text(bench.session()).await?, Context::current());
        let inner = transaction(async {
            pool.insert(1).await?;
            assert_eq!(pool.text(bench.session()).await?, lent);
            assert_ne!(outer.attach(pool.text(bench.session())).await?, lent);
            outer.attach(pool.insert(2)).await.and(on_purpose())
        });
        inner.await.unwrap_err();
        Ok::<_, Failure>(())
    })
    .await?;
    assert_eq!(bench.committed().await, [2]);
    Ok(())
}

pub async fn a_scope_and_its_inner_contexts_take_turns_on_one_connection(
    bench: &Bench,
) -> Result<(), Failure> {
    let pool = bench.pool(1);
    let transactions = try_join_all((10..30).map(|id| transaction(pool.insert(id))));
    scope(async { tokio::try_join!(pool.insert(1), transactions, pool.insert(2)) }).await?;
    assert_eq!(bench.committed().await.len(), 22);
    Ok(())
}

pub async fn many_requests_that_nest_contexts_all_finish_on_a_small_pool(bench: &Bench) {
    let pool = bench.pool(4);
    let request = |id| {
        let pool = pool.clone();
        tokio::spawn(scope(async move {
            let db = pool.get().await?;
            db.execute_text("SELECT 1").await?;
            scope(async {
                pool.execute("SELECT 1").await?;
                transaction(pool.insert(id)).await
            })
            .await
        }))
    };
    try_join_all((0..64).map(request)).await.unwrap().into_iter().for_each(Result::unwrap);
    assert_eq!(bench.committed().await.len(), 64);
}

pub async fn a_scope_releases_its_clean_connections_on_request(bench: &Bench) -> Result<(), Failure> {
    let pool = bench.pool(1);
    scope(async {
        let db = pool.get().await?;
        assert_eq!((Context::current().release_clean(), pool.status().in_use), (1, 0));
        db.execute_text("CREATE TEMPORARY TABLE mine (id int)").await?;
        assert_eq!((Context::current().release_clean(), pool.status().in_use), (0, 1));
        Ok::<_, Failure>(())
    })
    .await?;
    assert_eq!(transaction(async { pool.ids().await.map(|_| Context::current().release_clean()) }).await?, 0);
    Ok(())
}

pub async fn waiters_take_from_idle_scopes_only_if_the_pool_is_told_so(bench: &Bench) -> Result<(), Failure> {
    for takes in [true, false] {
        let pool = bench.pool_with(Setup { take_from_idle_scopes: takes, ..Setup::of(1) });
        let (other, waiter) = (pool.clone(), std::cell::OnceCell::new());
        scope(async {
            pool.ids().await?;
            let waiter = waiter.get_or_init(|| tokio::spawn(async move { other.ids().await }));
            eventually(async || if takes { waiter.is_finished() } else { pool.status().waiting == 1 }).await;
            pool.ids().await.map(|_| assert_eq!(waiter.is_finished(), takes))
        })
        .await?;
        waiter.into_inner().unwrap().await.unwrap()?;
    }
    Ok(())
}

pub async fn a_scope_moves_on_from_a_lost_connection_only_if_nothing_was_on_it(
    bench: &Bench,
) -> Result<(), Failure> {
    let pool = bench.pool(1);
    let die = || pool.execute_text("SELECT pg_terminate_backend(pg_backend_pid())");
    scope(async {
        assert_fails(die().await, ConnectionLost, "terminating");
        pool.insert(1).await?;
        for way in 0..4 {
            let db = pool.get().await?;
            db.core().begin().await?;
            die().await.unwrap_err();
            assert_fails(pool.insert(2).await, ConnectionLost, "terminating");
            // Once the application has ended its transaction, it has nothing left to lose.
            match way {
                0 => db.core().rollback().await?,
                1 => _ = assert_fails(db.execute_text("ROLLBACK").await, ConnectionLost, "terminating"),
                2 => _ = assert_fails(db.core().commit().await, RolledBack, "terminating"),
                _ => _ = assert_fails(db.execute_text("COMMIT").await, RolledBack, "terminating"),
            }
            pool.text(bench.session()).await?;
        }
        Ok::<_, Failure>(())
    })
    .await?;
    assert_eq!(bench.committed().await, [1]);
    Ok(())
}
