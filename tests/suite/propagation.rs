//! How a transaction relates to the one around it.

use std::time::Duration;

use futures_util::TryFutureExt;
use scopepool::ErrorKind::{Database, Misuse, WaitTimeout};
use scopepool::Propagation::{Nested, NotSupported, Required, RequiresNew};
use scopepool::{Error, Isolation, Pool, Transaction, transaction};
use tokio::time::{sleep, timeout};

use crate::support::{Bench, assert_fails, insert, ms, with};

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

#[tokio::test(start_paused = true)]
async fn a_savepoint_gives_up_on_one_that_was_begun_by_hand_and_lies_unused() -> Result<(), Error> {
    let pause = async |seconds| {
        sleep(Duration::from_secs(seconds)).await;
        Ok::<_, Error>(())
    };
    let body = async {
        let (held, line) = (with(Nested).begin().await?, format!("{}:{}", file!(), line!()));
        assert_fails(with(Nested).run(pause(0)).await, WaitTimeout, &line);
        // One that is at work is waited for, however long it takes.
        let work = async move { held.run(pause(100)).await.and(held.commit().await) };
        tokio::try_join!(work, with(Nested).run(pause(100)), with(Nested).begin().map_ok(drop)).map(drop)
    };
    timeout(Duration::from_secs(600), transaction(body)).await.expect("it hangs")
}
