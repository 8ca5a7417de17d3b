//! What the result of a transaction means, and its options and hooks.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::task::Poll;

use futures_util::StreamExt;
use harness::{Direction, Fault};
use scopepool::ErrorKind::{ConnectionLost, Database, InDoubt, Misuse, RolledBack, Timeout};
use scopepool::{Context, Error, Isolation, Propagation, Transaction, transaction};

use crate::support::{
    Bench, INSERT, assert_fails, assert_whole, eventually, insert, ms, on_purpose, pid_of, show, with,
};

const CONFLICT: &str = "DO $$ BEGIN RAISE serialization_failure; END $$";

#[tokio::test]
async fn ok_commits_and_an_error_or_a_panic_rolls_back() {
    let (bench, pool) = Bench::with_pool(1).await;
    transaction(insert(&pool, 1)).await.unwrap();
    let own_error: Result<(), Box<dyn std::error::Error>> =
        transaction(async { Ok(insert(&pool, 2).await.map(|()| "x".parse::<u8>())?.map(drop)?) }).await;
    assert!(own_error.unwrap_err().is::<std::num::ParseIntError>());
    let panics = pool.clone();
    let panics =
        transaction(
            async move { insert(&panics, 3).await.map(|()| std::panic::resume_unwind(Box::new(()))) },
        );
    assert!(tokio::spawn(panics).await.is_err());
    insert(&pool, 4).await.unwrap();
    assert_eq!((bench.ids().await, bench.relay.accepted()), (vec![1, 4], 1));
}

#[tokio::test]
async fn swallowed_error_does_not_commit() {
    let (bench, pool) = Bench::with_pool(1).await;
    for (sql, words) in [
        ("SELECT 1/0", "division by zero"),
        ("SELEC", "syntax error"),
        ("SELECT 1/(2-n) FROM generate_series(1, 3) n", "division"),
    ] {
        let result = transaction(async {
            insert(&pool, 1).await?;
            pool.query(sql, &[]).await.unwrap_err();
            pool.query("the first cause is kept", &[]).await.unwrap_err();
            Ok::<_, Error>(())
        });
        assert!(assert_fails(result.await, RolledBack, words).as_db_error().is_some());
    }
    assert_eq!((bench.ids().await, bench.relay.accepted()), (vec![], 1));
}

#[tokio::test]
async fn an_error_that_left_the_transaction_sound_does_not_doom_it() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    transaction(async {
        pool.execute(INSERT, &[&"not a number"]).await.unwrap_err();
        pool.query_one("SELECT WHERE false", &[]).await.unwrap_err();
        pool.batch_execute("SAVEPOINT mine; SELECT 1/0").await.unwrap_err();
        pool.batch_execute("ROLLBACK TO mine").await?;
        insert(&pool, 1).await
    })
    .await?;
    assert_eq!(bench.ids().await, [1]);
    Ok(())
}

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
        // Each round starts cold, so that the dial and the prepares are among the awaits.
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
async fn a_commit_that_was_sent_runs_to_its_end_with_its_hooks() {
    let (bench, pool) = Bench::with_pool(1).await;
    bench
        .sql(
            "CREATE FUNCTION wait() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM \
             pg_advisory_xact_lock(1); RETURN NULL; END';
             CREATE CONSTRAINT TRIGGER wait AFTER INSERT ON t INITIALLY DEFERRED FOR EACH ROW EXECUTE \
             FUNCTION wait();
             SELECT pg_advisory_lock(1)",
        )
        .await;
    let (committed, has_committed) = tokio::sync::oneshot::channel();
    let work = transaction(async {
        Context::current().after_commit(async { committed.send(()).unwrap() })?;
        insert(&pool, 1).await
    });
    tokio::select! {
        _ = work => unreachable!(),
        () = eventually(async || bench.sessions("wait_event = 'advisory'").await == 1) => {}
    }
    bench.sql("SELECT pg_advisory_unlock(1)").await;
    has_committed.await.unwrap();
    assert_eq!(bench.ids().await, [1]);
}

#[tokio::test]
async fn options_reach_the_server_and_end_with_the_transaction() -> Result<(), Error> {
    let (_bench, pool) = Bench::with_pool(1).await;
    let hostile = "x'; DROP TABLE t; --\\";
    let options = Transaction::new().isolation(Isolation::Serializable).read_only(true).deferrable(true);
    let all = async || {
        let mut values = Vec::new();
        for name in [
            "transaction_isolation",
            "transaction_read_only",
            "transaction_deferrable",
            "app.tenant",
            "search_path",
        ] {
            values.push(show(&pool, name).await);
        }
        Ok::<_, Error>(values)
    };
    let before = all().await?;
    let inside = options.setting("app.tenant", hostile).setting("search_path", "a, b").run(all()).await?;
    assert_eq!(inside, ["serializable", "on", "on", hostile, "a, b"]);
    assert_eq!(all().await?, before);
    assert_fails(
        Transaction::new().setting("no such'", "1").run(insert(&pool, 1)).await,
        Database,
        "no such'",
    );
    Ok(())
}

#[tokio::test]
async fn a_timeout_cancels_the_statement_and_destroys_the_connection() {
    let (bench, pool) = Bench::with_pool(1).await;
    let before = pid_of(&pool).await.unwrap();
    let slow = pool.batch_execute("INSERT INTO t VALUES (1); SELECT pg_sleep(600)");
    assert_fails(Transaction::new().timeout(ms(300)).run(slow).await, Timeout, "300ms");
    assert_ne!(pid_of(&pool).await.unwrap(), before);
    bench.until_sleeping(0).await;
    assert_eq!(bench.ids().await, [0; 0]);
}

#[tokio::test]
async fn only_the_outermost_transaction_retries_and_only_on_conflicts() {
    let (bench, pool) = Bench::with_pool(1).await;
    let attempts = AtomicU32::new(0);
    let conflict_until = async |last: u32| {
        let attempt = attempts.fetch_add(1, SeqCst) + 1;
        insert(&pool, attempt as i32).await?;
        if attempt < last { pool.batch_execute(CONFLICT).await } else { Ok(()) }
    };
    let retrying = Transaction::new();
    retrying.retry(5, || retrying.retry(5, || conflict_until(3))).await.unwrap();
    assert_eq!((attempts.swap(10, SeqCst), bench.ids().await), (3, vec![3]));
    assert!(retrying.retry(2, || conflict_until(99)).await.unwrap_err().is_retryable());
    assert_eq!(attempts.swap(2, SeqCst), 13);
    assert_fails(retrying.retry(2, || conflict_until(0)).await, Database, "duplicate key");
    assert_eq!(attempts.swap(20, SeqCst), 3);
    transaction(retrying.retry(5, || conflict_until(99))).await.unwrap_err();
    assert_eq!(attempts.load(SeqCst), 21);
}

#[tokio::test]
async fn real_serialization_failures_are_retried_until_all_commit() {
    let (bench, pool) = Bench::with_pool(4).await;
    let next = || pool.execute("INSERT INTO t SELECT coalesce(max(id), 0) + 1 FROM t", &[]);
    let serializable = Transaction::new().isolation(Isolation::Serializable);
    futures_util::future::try_join_all((0..12).map(|_| serializable.retry(50, next))).await.unwrap();
    assert_eq!(bench.ids().await, (1..=12).collect::<Vec<_>>());
}

#[tokio::test]
async fn the_explicit_form_is_ended_by_hand_or_by_its_drop() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    let open = Transaction::new().begin().await?;
    open.run(insert(&pool, 1)).await?;
    open.run(async { insert(&pool, 2).await.and(on_purpose()) }).await.unwrap_err();
    assert_eq!(bench.ids().await, [0; 0]);
    tokio::spawn(open.commit()).await.unwrap()?;
    for by_hand in [true, false] {
        let open = Transaction::new().begin().await?;
        open.run(insert(&pool, 3)).await?;
        if by_hand {
            open.rollback().await?;
        }
    }
    let late = Transaction::new().timeout(ms(1)).begin().await?;
    tokio::time::sleep(ms(2)).await;
    assert_fails(late.commit().await, Timeout, "timed out");
    insert(&pool, 4).await?;
    assert_eq!(bench.ids().await, [1, 2, 4]);
    Ok(())
}

#[tokio::test]
async fn code_inside_can_ask_and_can_mark_rollback_only() {
    let (bench, pool) = Bench::with_pool(1).await;
    assert!(
        !Context::current().in_transaction()
            && !scopepool::scope(async { Context::current().in_transaction() }).await
    );
    assert_fails(Context::current().set_rollback_only(), Misuse, "none is current");
    let marked = transaction(async {
        assert!(Context::current().in_transaction());
        Context::current().set_rollback_only()?;
        insert(&pool, 1).await
    });
    assert_fails(marked.await, RolledBack, "rollback-only");
    assert_eq!(bench.ids().await, [0; 0]);
}

#[tokio::test]
async fn hooks_run_once_in_their_place_and_undone_ones_do_not_count_as_committed() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    let ran = Arc::new(Mutex::new(Vec::new()));
    let register = |name: &'static str| {
        let hook = |what: &'static str| {
            let (ran, pool) = (ran.clone(), pool.clone());
            async move {
                assert!(!Context::current().in_transaction() && pool.status().in_use == 0);
                let rows: i64 = pool.query_one_scalar("SELECT count(*) FROM t", &[]).await.unwrap();
                ran.lock().unwrap().push(format!("{name} {what} {rows}"));
            }
        };
        Context::current()
            .after_commit(hook("committed"))
            .and(Context::current().after_rollback(hook("undone")))
    };
    let attempts = AtomicU32::new(0);
    let body = async || {
        if attempts.fetch_add(1, SeqCst) == 0 {
            return register("attempt").and(pool.batch_execute("SELECT 1").await).and(conflict(&pool).await);
        }
        let later = pool.clone();
        Context::current().before_commit(async move { insert(&later, 1).await })?;
        Context::current().after_commit(async { std::panic::resume_unwind(Box::new("on purpose")) })?;
        with(Propagation::Nested).run(async { register("failed").and(on_purpose()) }).await.unwrap_err();
        with(Propagation::Nested).run(async { register("kept") }).await
    };
    bench
        .sql(&format!("CREATE FUNCTION conflict() RETURNS void LANGUAGE plpgsql AS {}", &CONFLICT[3..]))
        .await;
    Transaction::new().retry(1, body).await?;
    assert_eq!(*ran.lock().unwrap(), ["attempt undone 0", "failed undone 1", "kept committed 1"]);

    let vetoed = transaction(async {
        insert(&pool, 2).await.and(Context::current().before_commit(async { on_purpose() }))
    });
    assert_fails(vetoed.await, RolledBack, "before-commit hook failed: on purpose");
    assert_eq!(bench.ids().await, [1]);
    Ok(())
}

async fn conflict(pool: &scopepool::PgPool) -> Result<(), Error> {
    pool.batch_execute("SELECT conflict()").await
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
async fn a_dropped_statement_dooms_its_transaction_and_a_dropped_stream_does_not() -> Result<(), Error> {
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

#[tokio::test]
async fn a_setting_means_what_set_config_makes_of_it() -> Result<(), Error> {
    const SEEN: &str =
        "SELECT CASE $1 WHEN 'search_path' THEN current_schemas(false)::text ELSE current_setting($1) END";
    let (bench, pool) = Bench::with_pool(1).await;
    bench.sql(r#"CREATE SCHEMA "a, ""b'"; CREATE SCHEMA "Up"; CREATE SCHEMA up"#).await;
    let long = format!("app.{}", "n".repeat(80));
    let paths =
        ["", "Up", r#" "Up" ,public"#, r#""a, ""b'",UP"#, "a b", "up,", r#""up"#, "'); DROP TABLE t; --"];
    let others = [
        ("App.Mixed", r"\'; --é"),
        (&long, "1"),
        ("a\".b", "1"),
        ("", "1"),
        ("DateStyle", "SQL, DMY"),
        ("timezone", "default"),
    ];
    for (name, value) in paths.map(|path| ("search_path", path)).into_iter().chain(others) {
        bench.sql("BEGIN").await;
        let set = bench.outside.execute("SELECT set_config($1, $2, true)", &[&name, &value]).await;
        let expected = set.and(bench.outside.query_one_scalar::<String, _>(SEEN, &[&name]).await);
        bench.sql("ROLLBACK").await;
        let ours = Transaction::new().setting(name, value).run(pool.query_one_scalar(SEEN, &[&name])).await;
        let expected = expected.map_err(|error| error.code().map(|code| code.code().to_owned()));
        assert_eq!(ours.map_err(|error| error.sqlstate().map(String::from)), expected, "{name} = {value}");
    }
    Ok(())
}
