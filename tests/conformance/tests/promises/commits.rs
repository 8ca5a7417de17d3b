//! `Ok` means committed, and anything else says what happened.

use std::ops::Range;
use std::panic::AssertUnwindSafe;
use std::time::Duration;

use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use scopepool::ErrorKind::{InDoubt, Misuse, RolledBack};
use scopepool::{Propagation, Scope, Transaction, transaction};
use tokio::sync::Barrier;

use conformance::{Bench, Engine, Failure, Mishap, Setup, Subject, eventually};

pub async fn functions_compose_into_one_transaction(bench: &Bench) {
    let db = bench.pool(4);
    let body = async {
        db.insert(1).await?;
        tokio::try_join!(db.insert(2), db.insert(3))?;
        assert_eq!((db.ids().await?, bench.committed().await), (vec![1, 2, 3], vec![]));
        Ok::<_, Failure>(())
    };
    transaction(body).await.unwrap();
    assert_eq!(bench.committed().await, [1, 2, 3]);
    assert_eq!((db.status().size, db.status().in_use), (1, 0));
}

pub async fn an_error_a_panic_or_a_cancellation_rolls_back(bench: &Bench) {
    let db = bench.pool(1);
    transaction(async { db.insert(1).await.and(Err::<(), _>(Failure::own())) }).await.unwrap_err();
    let panics = transaction(async { db.insert(2).await.map(|()| panic!("on purpose")) });
    AssertUnwindSafe(panics).catch_unwind().await.unwrap_err();
    bench.abandon(transaction(async { db.insert(3).await.and(db.execute(bench.slow()).await) })).await;
    db.insert(4).await.unwrap();
    assert_eq!(bench.committed().await, [4]);
}

/// PostgreSQL aborts the transaction. The others undo only the statement.
pub async fn a_swallowed_error_never_gives_a_false_ok(bench: &Bench) {
    let db = bench.pool(1);
    let result = transaction(async {
        db.insert(1).await?;
        db.insert(1).await.unwrap_err();
        let _swallowed = db.insert(2).await;
        Ok::<_, Failure>(())
    });
    match (bench.engine, result.await, &bench.committed().await[..]) {
        (Engine::Postgres, Err(error), []) => {
            assert!(error.kind == Some(RolledBack) && error.message.contains("duplicate key"), "{error:?}")
        }
        (Engine::MySql | Engine::Sqlite, Ok(()), [1, 2]) => {}
        other => panic!("{other:?}"),
    }
}

pub async fn a_refused_commit_is_a_rollback(bench: &Bench) {
    bench.outside("CREATE TABLE child (id bigint REFERENCES t DEFERRABLE INITIALLY DEFERRED)").await;
    let db = bench.pool(1);
    let error =
        transaction(async { db.insert(1).await.and(db.execute("INSERT INTO child VALUES (9)").await) });
    let error = error.await.unwrap_err();
    assert!(
        error.kind == Some(RolledBack) && error.message.to_lowercase().contains("foreign key"),
        "{error:?}"
    );
    db.numbers("INSERT INTO child VALUES (9) RETURNING id AS n").await.unwrap_err();
    transaction(db.insert(2)).await.unwrap();
    assert_eq!(bench.committed().await, [2]);
}

pub async fn a_dropped_statement_rolls_back_its_transaction(bench: &Bench) {
    let db = bench.pool(1);
    let result = transaction(async {
        db.insert(1).await?;
        bench.abandon(db.execute(bench.slow())).await;
        Ok::<_, Failure>(())
    });
    assert_eq!(result.await.unwrap_err().kind, Some(RolledBack));
    assert_eq!(db.ids().await.unwrap(), [0; 0]);
}

pub async fn transaction_control_is_refused_in_a_managed_transaction(bench: &Bench) {
    let db = bench.pool(1);
    let body = async {
        db.insert(1).await?;
        for sql in ["COMMIT", "/* */ rollback", "BEGIN"] {
            assert_eq!(db.execute(sql).await.unwrap_err().kind, Some(Misuse), "{sql}");
        }
        match (bench.engine, db.execute("CREATE TABLE u (id int)").await) {
            (Engine::MySql, Err(error)) => assert!(error.message.contains("MySQL commits"), "{error:?}"),
            (Engine::Postgres | Engine::Sqlite, Ok(())) => {}
            other => panic!("{other:?}"),
        }
        Err::<(), _>(Failure::own())
    };
    assert_eq!(transaction(body).await.unwrap_err().kind, None);
    assert_eq!(bench.committed().await, [0; 0]);
}

pub async fn a_commit_by_sql_is_true_too(bench: &Bench) {
    let db = bench.pool(1);
    let committed = Scope::new()
        .run(async {
            db.execute("BEGIN").await.unwrap();
            db.insert(1).await.unwrap();
            db.execute("ROLLBACK").await.unwrap();
            db.execute("BEGIN").await.unwrap();
            db.insert(2).await.unwrap();
            db.insert(2).await.unwrap_err();
            if bench.engine == Engine::Postgres {
                db.execute("BEGIN").await.unwrap_err();
            }
            db.execute("COMMIT").await
        })
        .await
        .is_ok();
    assert_eq!(committed, bench.engine != Engine::Postgres);
    db.insert(3).await.unwrap();
    assert_eq!(bench.committed().await, if bench.engine == Engine::Postgres { &[3][..] } else { &[2, 3] });
}

pub async fn a_lost_connection_rolls_back(bench: &Bench) {
    let db = bench.pool(1);
    let result = transaction(async {
        db.insert(1).await?;
        if bench.engine == Engine::Postgres {
            let id = db.numbers("SELECT pg_backend_pid()::int8 AS n").await?[0];
            bench.outside(&format!("SELECT count(*) FROM pg_terminate_backend({id}, 10000)")).await;
        } else {
            let id = db.numbers("SELECT CAST(connection_id() AS signed)").await?[0];
            bench.outside(&format!("KILL {id}")).await;
        }
        db.insert(2).await.unwrap_err();
        db.insert(3).await.unwrap_err();
        Ok::<_, Failure>(())
    });
    assert_eq!(result.await.unwrap_err().kind, Some(RolledBack));
    db.insert(4).await.unwrap();
    assert_eq!(bench.committed().await, [4]);
}

pub async fn a_lost_reply_to_the_commit_is_in_doubt(bench: &Bench) {
    let (db, trap) = bench.trapped_pool(Setup::of(1)).await;
    trap.set("COMMIT", Mishap::LostReply);
    assert_eq!(transaction(db.insert(1)).await.unwrap_err().kind, Some(InDoubt));
    assert_eq!(db.ids().await.unwrap(), [1]);
}

pub async fn nothing_commits_after_a_swallowed_deadlock(bench: &Bench) {
    bench.outside("INSERT INTO t (id) VALUES (1), (2)").await;
    let (db, barrier) = (bench.pool(2), Barrier::new(2));
    let cross = async |first: i64, second: i64| {
        db.execute(&format!("UPDATE t SET n = n + 1 WHERE id = {first}")).await?;
        barrier.wait().await;
        let _swallowed = db.execute(&format!("UPDATE t SET n = n + 1 WHERE id = {second}")).await;
        let _swallowed = db.insert(10 * first).await;
        Ok::<_, Failure>(10 * first)
    };
    let ((Ok(id), Err(error)) | (Err(error), Ok(id))) =
        tokio::join!(transaction(cross(1, 2)), transaction(cross(2, 1)))
    else {
        panic!("exactly one must lose");
    };
    assert!(error.kind == Some(RolledBack) && error.message.to_lowercase().contains("deadlock"), "{error:?}");
    assert_eq!(bench.committed().await, [1, 2, id]);
}

pub async fn two_writers_roll_back_and_say_why(bench: &Bench) {
    let other = bench.another().await;
    let (a, b) = (bench.pool(1), other.pool(1));
    let error = transaction(async { a.insert(1).await.and(b.insert(1).await) }).await.unwrap_err();
    assert!(error.kind == Some(RolledBack) && error.message.contains("two-phase"), "{error:?}");
    assert_eq!((bench.committed().await, other.committed().await), (vec![], vec![]));
}

pub async fn a_reader_commits_beside_a_writer(bench: &Bench) {
    let other = bench.another().await;
    let (a, b) = (bench.pool(1), other.pool(1));
    transaction(async { b.insert(a.numbers("SELECT count(*) + 7 AS n FROM t").await?[0]).await })
        .await
        .unwrap();
    assert_eq!(other.committed().await, [7]);
}

/// Each transaction writes `3k`, `3k + 1` in a savepoint that may fail, and `3k + 2`.
/// Returns for each its first id, whether its inner part is to stay, and whether it was let finish.
async fn cancel_at_random(db: &dyn Subject, ids: Range<i64>) -> Vec<(i64, bool, Option<()>)> {
    let nested = Transaction::new().propagation(Propagation::Nested);
    let mut random = fastrand::Rng::with_seed(ids.start.unsigned_abs() + 1);
    let mut reports = Vec::new();
    for id in ids.step_by(3) {
        let (keeps, polls, is_own) = (random.bool(), random.usize(1..16), random.u8(..8) == 0);
        let mut work = Box::pin(transaction(async {
            db.insert(id).await?;
            if is_own {
                db.own_transaction(&format!("INSERT INTO t (id) VALUES ({})", id + 1), keeps).await?;
            } else {
                let inner = nested
                    .run(async { db.insert(id + 1).await.and(keeps.then_some(()).ok_or(Failure::own())) });
                assert_eq!(inner.await.is_ok(), keeps);
            }
            db.insert(id + 2).await
        }));
        let mut left = polls;
        let result = std::future::poll_fn(|cx| match left.checked_sub(1) {
            None => std::task::Poll::Ready(None),
            Some(fewer) => {
                left = fewer;
                work.poll_unpin(cx).map(Some)
            }
        });
        reports.push((id, keeps, result.await.map(|result| result.unwrap())));
        tokio::time::sleep(Duration::from_micros(random.u64(..500))).await;
    }
    reports
}

pub async fn cancelling_at_random_leaves_every_result_true(bench: &Bench) {
    let db = bench.pool(2);
    let mut reports = cancel_at_random(&*db, 0..300).await;
    // And in a crowd, where each connection goes straight from one transaction to the next.
    let crowd = (300..660).step_by(45).map(|first| cancel_at_random(&*db, first..first + 45));
    reports.extend(FuturesUnordered::from_iter(crowd).concat().await);
    eventually(async || db.status().in_use == 0).await;
    let committed = bench.committed().await;
    for (id, keeps, result) in &reports {
        let found = [0, 1, 2].map(|offset| committed.contains(&(id + offset)));
        assert!(found == [true, *keeps, true] || result.is_none() && found == [false; 3], "{id}: {found:?}");
    }
    assert!(
        reports.iter().any(|report| report.2.is_none()) && reports.iter().any(|report| report.2.is_some())
    );
}

pub async fn a_deadlock_that_leaves_writes_in_place_says_so(bench: &Bench) {
    bench.outside("CREATE TABLE plain (id int) ENGINE = MyISAM; INSERT INTO t (id) VALUES (1), (2)").await;
    let (db, barrier) = (bench.pool(2), Barrier::new(2));
    let cross = async |first: i64, second: i64| {
        db.execute(&format!("UPDATE t SET n = n + 1 WHERE id = {first}")).await?;
        db.execute("INSERT INTO plain VALUES (1)").await?;
        barrier.wait().await;
        db.execute(&format!("UPDATE t SET n = n + 1 WHERE id = {second}")).await
    };
    let options = Transaction::new();
    let results = tokio::join!(options.retry(1, || cross(1, 2)), options.retry(1, || cross(2, 1)));
    let error = results.0.and(results.1).unwrap_err();
    assert!(error.kind == Some(InDoubt) && error.message.contains("MyISAM"), "{error:?}");
}

pub async fn a_rollback_that_leaves_writes_in_place_says_so(bench: &Bench) {
    bench.outside("CREATE TABLE plain (id int) ENGINE = MyISAM").await;
    let db = bench.pool(1);
    let write_and_fail =
        async || db.execute("INSERT INTO plain VALUES (1)").await.and(Err::<(), _>(Failure::own()));
    let nested = async {
        db.insert(1).await?;
        scopepool::Transaction::new()
            .propagation(scopepool::Propagation::Nested)
            .run(write_and_fail())
            .await
            .unwrap_err();
        Ok::<_, Failure>(())
    };
    for result in [transaction(write_and_fail()).await, transaction(nested).await] {
        let error = result.unwrap_err();
        assert!(error.kind == Some(InDoubt) && error.message.contains("MyISAM"), "{error:?}");
    }
    assert_eq!(
        transaction(async { db.insert(2).await.and(Err::<(), _>(Failure::own())) }).await.unwrap_err().kind,
        None
    );
    assert_eq!(bench.committed().await, [0; 0]);
}
