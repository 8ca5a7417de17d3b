//! How a transaction relates to the one around it.

use conformance::{Bench, Failure, Setup, assert_fails, eventually};
use futures_util::future::join_all;
use scopepool::ErrorKind::{Database, Misuse, RolledBack, Timeout, WaitTimeout};
use scopepool::Propagation::{Mandatory, Nested, Never, NotSupported, Required, RequiresNew, Supports};
use scopepool::{Context, Transaction, transaction};
use tokio::sync::oneshot;

use super::{ms, on_purpose, with};

pub async fn each_propagation_does_what_its_name_says(bench: &Bench) {
    let pool = bench.pool(2);
    // Whether a write survives: alone with a body that fails, and inside a transaction that fails.
    for (propagation, alone, inside) in [
        (Required, Some(false), Some(false)),
        (RequiresNew, Some(false), Some(true)),
        (Nested, Some(false), Some(false)),
        (Mandatory, None, Some(false)),
        (Supports, Some(true), Some(false)),
        (NotSupported, Some(true), Some(true)),
        (Never, Some(true), None),
    ] {
        bench.outside("DELETE FROM t").await;
        let first = with(propagation).run(async { pool.insert(1).await.and(on_purpose()) }).await;
        let second = transaction(async {
            pool.insert(0).await?;
            with(propagation).run(pool.insert(2)).await.and(on_purpose())
        });
        let (second, ids) = (second.await, bench.committed().await);
        let fate = |result: Result<(), Failure>, id| {
            (result.unwrap_err().kind != Some(Misuse)).then(|| ids.contains(&id))
        };
        assert_eq!(
            (fate(first, 1), fate(second, 2), ids.contains(&0)),
            (alone, inside, false),
            "{propagation:?}"
        );
    }
}

pub async fn a_handle_of_a_suspended_transaction_works_in_the_current_one(bench: &Bench) {
    let pool = bench.pool(2);
    let work = transaction(async {
        let db = pool.get().await?;
        db.execute_text("INSERT INTO t (id) VALUES (1)").await?;
        with(RequiresNew).run(db.execute_text("INSERT INTO t (id) VALUES (2)")).await?;
        db.execute_text("INSERT INTO t (id) VALUES (3)").await.and(on_purpose())
    });
    work.await.unwrap_err();
    assert_eq!(bench.committed().await, [2]);
}

pub async fn a_joined_body_that_fails_or_is_cancelled_rolls_back_the_whole(bench: &Bench) {
    let pool = bench.pool(1);
    for (way, words) in [(0, "joined"), (1, "joined"), (2, "timed out")] {
        let result = transaction(async {
            pool.insert(1).await?;
            let never = std::future::pending::<Result<(), Failure>>();
            match way {
                0 => drop(transaction(async { on_purpose() }).await),
                1 => drop(tokio::time::timeout(ms(1), transaction(never)).await),
                _ => drop(assert_fails(Transaction::new().timeout(ms(1)).run(never).await, Timeout, "1ms")),
            }
            Ok::<_, Failure>(())
        });
        assert_fails(result.await, RolledBack, words);
    }
    assert_eq!(bench.committed().await, [0; 0]);
}

pub async fn a_nested_body_is_undone_however_it_fails(bench: &Bench) -> Result<(), Failure> {
    let pool = bench.pool(1);
    let nested = with(Nested);
    transaction(async {
        nested.run(async { pool.insert(10).await.and(on_purpose()) }).await.unwrap_err();
        pool.insert(1).await?;
        assert_fails(nested.run(pool.insert(1)).await, Database, "duplicate key");
        let swallows = async { pool.execute_text("INSERT INTO t (id) VALUES (11); SELECT 1/0").await.unwrap_err(); Ok::<_, Failure>(()) };
        assert_fails(nested.run(swallows).await, RolledBack, "division by zero");
        let joins = async { transaction(async { pool.insert(12).await.and(on_purpose()) }).await.unwrap_err(); Ok::<_, Failure>(()) };
        assert_fails(nested.run(joins).await, RolledBack, "joined");
        tokio::select! {
            _ = nested.run(pool.execute_text("INSERT INTO t (id) VALUES (13); SELECT pg_sleep(600)")) => unreachable!(),
            () = bench.until_slow_queries(1) => {}
        }
        let twice = async { nested.run(pool.insert(14)).await.and(on_purpose()) };
        nested.run(async { nested.run(twice).await.or(pool.insert(2).await) }).await
    })
    .await?;
    assert_eq!(bench.committed().await, [1, 2]);
    Ok(())
}

pub async fn a_savepoint_cannot_rescue_a_transaction_that_was_aborted_before_it(bench: &Bench) {
    let pool = bench.pool(1);
    let result = transaction(async {
        pool.execute_text("SELECT 1/0").await.unwrap_err();
        with(Nested).run(pool.insert(1)).await.or(Ok::<_, Failure>(()))
    });
    assert_fails(result.await, RolledBack, "division by zero");
}

pub async fn statements_from_outside_a_savepoint_wait_their_turn(bench: &Bench) -> Result<(), Failure> {
    let pool = bench.pool(1);
    let (pool, (opened, is_open)) = (&pool, oneshot::channel());
    transaction(async {
        let failing = with(Nested).run(async {
            pool.insert(100).await?;
            opened.send(()).unwrap();
            pool.insert(101).await.and(on_purpose())
        });
        let outside = async { (is_open.await, pool.insert(1).await).1 };
        let sibling = |id| {
            with(Nested).run(async move {
                pool.insert(id).await.and(if id % 2 == 0 { Ok(()) } else { on_purpose() })
            })
        };
        tokio::join!(failing, outside, join_all((2..8).map(sibling))).1
    })
    .await?;
    assert_eq!(bench.committed().await, [1, 2, 4, 6]);
    Ok(())
}

pub async fn a_statement_that_its_savepoint_awaits_says_why_it_gives_up(
    bench: &Bench,
) -> Result<(), Failure> {
    let pool = bench.pool_with(Setup { wait_timeout: Some(ms(50)), ..Setup::of(1) });
    eventually(async || pool.get().await.is_ok()).await;
    transaction(async {
        // sqlx's error for a timeout has no room for a reason.
        let (outer, words) =
            (Context::current(), if pool.native().is_some() { "Nested" } else { "timed out" });
        assert_fails(with(Nested).run(outer.attach(pool.insert(1))).await, WaitTimeout, words);
        Ok(())
    })
    .await
}
