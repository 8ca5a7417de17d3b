//! What the result of a transaction means, and its options and hooks.

use std::task::Poll;

use futures_util::StreamExt;
use harness::{Direction, Fault};
use scopepool::ErrorKind::{ConnectionLost, InDoubt, Misuse, RolledBack};
use scopepool::{Error, Isolation, Propagation, Transaction, transaction};

use crate::support::{Bench, INSERT, assert_fails, assert_whole, eventually, insert, ms, with};

#[tokio::test]
async fn a_constraint_that_fails_at_commit_is_a_rollback() {
    let (bench, pool) = Bench::with_pool(1).await;
    bench.sql("CREATE TABLE late (id int UNIQUE DEFERRABLE INITIALLY DEFERRED)").await;
    let error = assert_fails(
        transaction(pool.batch_execute("INSERT INTO late VALUES (1), (1)")).await,
        RolledBack,
        "duplicate key",
    );
    assert_eq!(error.sqlstate(), Some("23505"));
}

#[tokio::test]
async fn a_link_cut_around_commit_is_in_doubt_and_never_retried() {
    for (direction, committed) in [(Direction::ToServer, vec![]), (Direction::ToClient, vec![1])] {
        let (bench, pool) = Bench::with_pool(1).await;
        bench
            .relay
            .once(Fault::Cut, move |message| message.direction == direction && message.contains("COMMIT"));
        assert_fails(Transaction::new().retry(3, || insert(&pool, 1)).await, InDoubt, "may or may not");
        assert_eq!(bench.ids().await, committed);
        bench
            .relay
            .once(Fault::Cut, move |message| message.direction == direction && message.contains("COMMIT"));
        assert_fails(pool.batch_execute("BEGIN; COMMIT").await, InDoubt, "may or may not");
        assert_whole(&pool).await;
    }
}

#[tokio::test]
async fn dropped_at_each_await_it_is_all_or_nothing() {
    let (bench, pool) = Bench::with_pool(1).await;
    bench.relay.delay_replies(ms(1));
    let mut outcomes = Vec::new();
    for polls in 1.. {
        // Each round starts cold, so that connecting and the prepares are among the awaits.
        pool.clear();
        let mut work = Box::pin(transaction(async {
            insert(&pool, polls * 2).await?;
            with(Propagation::Nested).run(insert(&pool, polls * 2 + 1)).await
        }));
        let mut left = polls;
        let finished = std::future::poll_fn(|cx| {
            left -= 1;
            let poll = work.as_mut().poll(cx).map(|result| result.map(|()| true).unwrap());
            if left == 0 && poll.is_pending() { Poll::Ready(false) } else { poll }
        });
        let finished = finished.await;
        drop(work);
        assert_whole(&pool).await;
        outcomes.push(bench.ids().await.iter().filter(|id| *id / 2 == polls).count());
        assert_eq!(bench.sessions("state LIKE 'idle in%'").await, 0);
        if finished {
            break;
        }
    }
    assert!(
        outcomes.starts_with(&[0, 0, 0]) && outcomes.ends_with(&[2]) && !outcomes.contains(&1),
        "{outcomes:?}"
    );
}

#[tokio::test]
async fn transaction_control_is_refused_before_it_is_sent() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    transaction(async {
        let db = pool.get().await?;
        db.execute(INSERT, &[&1]).await?;
        let refused = async {
            for sql in [
                "BEGIN",
                "/* c */ commit",
                "SELECT 1; ROLLBACK",
                "END",
                "PREPARE TRANSACTION 'x'",
                "COMMIT AND CHAIN",
            ] {
                assert_fails(db.batch_execute(sql).await, Misuse, "refused inside a managed transaction");
                assert_fails(db.execute(sql, &[]).await, Misuse, "refused inside a managed transaction");
            }
            for result in [db.begin().await, db.commit().await, db.rollback().await] {
                assert_fails(result, Misuse, "inside a managed transaction");
            }
        };
        assert_eq!(bench.relay.record(refused).await.1, 0);
        Ok::<_, Error>(())
    })
    .await?;
    assert_eq!(bench.ids().await, [1]);
    Ok(())
}

#[tokio::test]
async fn a_dropped_statement_rolls_back_its_transaction_and_a_dropped_stream_does_not() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    let dropped = transaction(async {
        insert(&pool, 1).await?;
        assert!(futures_util::FutureExt::now_or_never(insert(&pool, 2)).is_none());
        Ok::<_, Error>(())
    });
    assert_fails(dropped.await, RolledBack, "dropped before its reply");
    let half_read = async |sql: &str| pool.query_raw(sql, [0; 0]).await?.next().await.unwrap().map(drop);
    transaction(async { insert(&pool, 3).await.and(half_read("SELECT generate_series(1, 100000)").await) })
        .await?;
    let fails_unread = half_read("SELECT 1 / (100000 - n) FROM generate_series(1, 100000) n");
    assert_fails(
        transaction(async { insert(&pool, 4).await.and(fails_unread.await) }).await,
        RolledBack,
        "division by zero",
    );
    assert_fails(
        transaction(pool.query_raw("INSERT INTO t VALUES (5) RETURNING id", [0; 0])).await,
        RolledBack,
        "row stream",
    );
    assert_whole(&pool).await;
    assert_eq!(bench.ids().await, [3]);
    Ok(())
}

#[tokio::test]
async fn a_transaction_never_moves_to_a_new_connection() {
    let (bench, pool) = Bench::with_pool(2).await;
    let result = transaction(async {
        insert(&pool, 1).await?;
        bench.relay.break_links(Fault::Cut, |_| true);
        assert_fails(insert(&pool, 2).await, ConnectionLost, "lost");
        insert(&pool, 3).await.unwrap_err();
        Ok::<_, Error>(())
    });
    assert_fails(result.await, RolledBack, "lost");
    assert_eq!((bench.ids().await, bench.relay.accepted()), (vec![], 1));
}

#[tokio::test]
async fn settings_take_no_snapshot() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(2).await;
    let options = Transaction::new().isolation(Isolation::RepeatableRead).setting("app.tenant", "1");
    let options = options.setting("search_path", "public, \"$user\"");
    bench.sql("BEGIN; INSERT INTO t VALUES (1)").await;
    let count = || pool.query_one_scalar::<i64, _>("SELECT count(*) FROM t", &[]);
    // With a second branch, so that the watch over its lock waits is on too.
    let counts = options.run(async {
        pool.read_only().batch_execute("").await?;
        pool.batch_execute("LOCK TABLE t").await.and(count().await)
    });
    let commit = async {
        let waiting = "SELECT bool_or(NOT granted) FROM pg_locks WHERE relation = 't'::regclass";
        eventually(async || bench.outside.query_one_scalar(waiting, &[]).await.unwrap()).await;
        bench.sql("COMMIT").await;
    };
    assert_eq!(tokio::join!(counts, commit).0?, 1);

    bench.sql("BEGIN ISOLATION LEVEL REPEATABLE READ").await;
    let snapshot: String = bench.outside.query_one_scalar("SELECT pg_export_snapshot()", &[]).await?;
    insert(&pool, 2).await?;
    let import = format!("SET TRANSACTION SNAPSHOT '{snapshot}'");
    assert_eq!(options.run(async { pool.batch_execute(&import).await.and(count().await) }).await?, 1);
    Ok(())
}
