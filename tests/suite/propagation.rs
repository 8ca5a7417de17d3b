//! How a transaction relates to the one around it.

use futures_util::future::join_all;
use scopepool::ErrorKind::{Database, Misuse, RolledBack, Timeout, WaitTimeout};
use scopepool::Propagation::{Mandatory, Nested, Never, NotSupported, Required, RequiresNew, Supports};
use scopepool::{Context, Error, Isolation, Pool, Transaction, transaction};
use tokio::sync::oneshot;

use crate::support::{Bench, assert_fails, insert, ms, on_purpose, with};

#[tokio::test]
async fn each_propagation_does_what_its_name_says() {
    let (bench, pool) = Bench::with_pool(2).await;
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
        bench.sql("TRUNCATE t").await;
        let first = with(propagation).run(async { insert(&pool, 1).await.and(on_purpose()) }).await;
        let second = transaction(async {
            insert(&pool, 0).await?;
            with(propagation).run(insert(&pool, 2)).await.and(on_purpose())
        });
        let (second, ids) = (second.await, bench.ids().await);
        let fate =
            |result: Result<(), Error>, id| (result.unwrap_err().kind() != Misuse).then(|| ids.contains(&id));
        assert_eq!(
            (fate(first, 1), fate(second, 2), ids.contains(&0)),
            (alone, inside, false),
            "{propagation:?}"
        );
    }
}

#[tokio::test]
async fn a_handle_of_a_suspended_transaction_works_in_the_current_one() {
    let (bench, pool) = Bench::with_pool(2).await;
    let work = transaction(async {
        let db = pool.get().await?;
        db.batch_execute("INSERT INTO t VALUES (1)").await?;
        with(RequiresNew).run(db.batch_execute("INSERT INTO t VALUES (2)")).await?;
        db.batch_execute("INSERT INTO t VALUES (3)").await.and(on_purpose())
    });
    work.await.unwrap_err();
    assert_eq!(bench.ids().await, [2]);
}

#[tokio::test]
async fn a_joined_body_that_fails_or_is_cancelled_dooms_the_whole() {
    let (bench, pool) = Bench::with_pool(1).await;
    for (way, words) in [(0, "joined"), (1, "joined"), (2, "timed out")] {
        let result = transaction(async {
            insert(&pool, 1).await?;
            let never = std::future::pending::<Result<(), Error>>();
            match way {
                0 => drop(transaction(async { on_purpose() }).await),
                1 => drop(tokio::time::timeout(ms(1), transaction(never)).await),
                _ => drop(assert_fails(Transaction::new().timeout(ms(1)).run(never).await, Timeout, "1ms")),
            }
            Ok::<_, Error>(())
        });
        assert_fails(result.await, RolledBack, words);
    }
    assert_eq!(bench.ids().await, [0; 0]);
}

#[tokio::test]
async fn a_nested_body_undoes_only_itself() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    let nested = with(Nested);
    transaction(async {
        nested.run(async { insert(&pool, 10).await.and(on_purpose()) }).await.unwrap_err();
        insert(&pool, 1).await?;
        assert_fails(nested.run(insert(&pool, 1)).await, Database, "duplicate key");
        let swallows = async { pool.batch_execute("INSERT INTO t VALUES (11); SELECT 1/0").await.unwrap_err(); Ok::<_, Error>(()) };
        assert_fails(nested.run(swallows).await, RolledBack, "division by zero");
        let joins = async { transaction(async { insert(&pool, 12).await.and(on_purpose()) }).await.unwrap_err(); Ok::<_, Error>(()) };
        assert_fails(nested.run(joins).await, RolledBack, "joined");
        tokio::select! {
            _ = nested.run(pool.batch_execute("INSERT INTO t VALUES (13); SELECT pg_sleep(600)")) => unreachable!(),
            () = bench.until_sleeping(1) => {}
        }
        let twice = async { nested.run(insert(&pool, 14)).await.and(on_purpose()) };
        nested.run(async { nested.run(twice).await.or(insert(&pool, 2).await) }).await
    })
    .await?;
    assert_eq!(bench.ids().await, [1, 2]);
    Ok(())
}

#[tokio::test]
async fn a_savepoint_cannot_rescue_a_transaction_that_was_aborted_before_it() {
    let (_bench, pool) = Bench::with_pool(1).await;
    let result = transaction(async {
        pool.batch_execute("SELECT 1/0").await.unwrap_err();
        with(Nested).run(insert(&pool, 1)).await.or(Ok::<_, Error>(()))
    });
    assert_fails(result.await, RolledBack, "division by zero");
}

#[tokio::test]
async fn statements_from_outside_a_savepoint_wait_their_turn() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    let (pool, (opened, is_open)) = (&pool, oneshot::channel());
    transaction(async {
        let failing = with(Nested).run(async {
            insert(pool, 100).await?;
            opened.send(()).unwrap();
            insert(pool, 101).await.and(on_purpose())
        });
        let outside = async { (is_open.await, insert(pool, 1).await).1 };
        let sibling = |id| {
            with(Nested).run(async move {
                insert(pool, id).await.and(if id % 2 == 0 { Ok(()) } else { on_purpose() })
            })
        };
        tokio::join!(failing, outside, join_all((2..8).map(sibling))).1
    })
    .await?;
    assert_eq!(bench.ids().await, [1, 2, 4, 6]);
    Ok(())
}

#[tokio::test]
async fn a_statement_that_its_savepoint_awaits_says_why_it_gives_up() -> Result<(), Error> {
    let bench = Bench::new().await;
    let pool = bench.builder(1).wait_timeout(ms(50)).build()?;
    crate::support::eventually(async || pool.get().await.is_ok()).await;
    transaction(async {
        let outer = Context::current();
        assert_fails(with(Nested).run(outer.attach(insert(&pool, 1))).await, WaitTimeout, "Nested");
        Ok(())
    })
    .await
}

#[tokio::test]
async fn joining_cannot_ask_for_more_than_the_running_transaction_has() -> Result<(), Error> {
    let outer = Transaction::new().isolation(Isolation::RepeatableRead).setting("app.tenant", "1");
    let nothing = || async { Ok::<_, Error>(()) };
    outer
        .run(async {
            for joining in [with(Required), with(Nested)] {
                assert_fails(
                    joining.clone().isolation(Isolation::Serializable).run(nothing()).await,
                    Misuse,
                    "stricter",
                );
                assert_fails(
                    joining.clone().setting("app.tenant", "2").run(nothing()).await,
                    Misuse,
                    "app.tenant",
                );
                joining.isolation(Isolation::ReadCommitted).setting("app.tenant", "1").run(nothing()).await?;
            }
            Ok(())
        })
        .await
}

#[tokio::test]
async fn waiting_for_a_lock_of_the_suspended_transaction_ends_in_an_error_that_says_so() -> Result<(), Error>
{
    let bench = Bench::new().await;
    let pool = Pool::builder(bench.postgres().own_lock_timeout(ms(500))).build()?;
    transaction(async {
        insert(&pool, 1).await?;
        for propagation in [RequiresNew, NotSupported] {
            assert_fails(
                with(propagation).run(insert(&pool, 1)).await,
                Database,
                "a transaction that it suspends",
            );
            with(propagation).run(pool.batch_execute("SELECT pg_sleep(0.7)")).await?;
        }
        Ok(())
    })
    .await
}

#[tokio::test(start_paused = true)]
async fn ten_times_as_many_nested_bodies_are_polled_about_ten_times_as_often() -> Result<(), Error> {
    let polls = async |bodies: usize| {
        let count = std::cell::Cell::new(0);
        let nested = |_| {
            let (mut work, count) = (
                Box::pin(with(Nested).run(async {
                    tokio::task::yield_now().await;
                    Ok::<_, Error>(())
                })),
                &count,
            );
            std::future::poll_fn(move |cx| (count.set(count.get() + 1), work.as_mut().poll(cx)).1)
        };
        transaction(futures_util::future::try_join_all((0..bodies).map(nested))).await.map(|_| count.get())
    };
    let (few, many) = (polls(500).await?, polls(5000).await?);
    assert!(many < few * 12, "{few} polls, and then {many}");
    Ok(())
}
