//! What the result of a transaction means, and its options and hooks.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use conformance::{Bench, Failure, assert_fails, eventually};
use futures_util::TryStreamExt;
use scopepool::ErrorKind::{Database, Misuse, RolledBack, Timeout};
use scopepool::Propagation::Nested;
use scopepool::{Context, Error, Isolation, Transaction, transaction};

use super::{ms, on_purpose, with};

const CONFLICT: &str = "DO $$ BEGIN RAISE serialization_failure; END $$";

pub async fn swallowed_error_does_not_commit(bench: &Bench) {
    let pool = bench.pool(1);
    for (sql, words) in [
        ("SELECT 1/0", "division by zero"),
        ("SELEC", "syntax error"),
        ("SELECT 1/(2-n) FROM generate_series(1, 3) n", "division"),
    ] {
        let result = transaction(async {
            pool.insert(1).await?;
            pool.execute(sql).await.unwrap_err();
            pool.execute("the first cause is kept").await.unwrap_err();
            Ok::<_, Failure>(())
        });
        assert_fails(result.await, RolledBack, words);
    }
    assert_eq!((bench.committed().await, pool.status().size), (vec![], 1));
}

pub async fn an_error_that_left_the_transaction_sound_lets_it_commit(bench: &Bench) -> Result<(), Failure> {
    let pool = bench.pool(1);
    transaction(async {
        pool.execute_text("SAVEPOINT mine; SELECT nothing FROM t").await.unwrap_err();
        pool.execute_text("ROLLBACK TO mine").await?;
        pool.insert(1).await
    })
    .await?;
    assert_eq!(bench.committed().await, [1]);
    Ok(())
}

pub async fn a_commit_that_was_sent_runs_to_its_end_with_its_hooks(bench: &Bench) {
    const WAITING: &str = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'advisory'";
    let pool = bench.pool(1);
    bench
        .outside(
            "CREATE FUNCTION wait() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM \
             pg_advisory_xact_lock(1); RETURN NULL; END';
             CREATE CONSTRAINT TRIGGER wait AFTER INSERT ON t INITIALLY DEFERRED FOR EACH ROW EXECUTE \
             FUNCTION wait()",
        )
        .await;
    let holder = harness::connect(&bench.url()).await;
    holder.batch_execute("SELECT pg_advisory_lock(1)").await.unwrap();
    let (committed, has_committed) = tokio::sync::oneshot::channel();
    let work = transaction(async {
        Context::current().after_commit(async { committed.send(()).unwrap() })?;
        pool.insert(1).await
    });
    tokio::select! {
        _ = work => unreachable!(),
        () = eventually(async || bench.outside(WAITING).await == [1]) => {}
    }
    drop(holder);
    has_committed.await.unwrap();
    assert_eq!(bench.committed().await, [1]);
}

pub async fn options_reach_the_server_and_end_with_the_transaction(bench: &Bench) -> Result<(), Failure> {
    let pool = bench.pool(1);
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
            values.push(pool.setting(name).await?);
        }
        Ok::<_, Failure>(values)
    };
    let before = all().await?;
    let inside = options.setting("app.tenant", hostile).setting("search_path", "a, b").run(all()).await?;
    assert_eq!(inside, ["serializable", "on", "on", hostile, "a, b"]);
    assert_eq!(all().await?, before);
    assert_fails(Transaction::new().setting("no such'", "1").run(pool.insert(1)).await, Database, "no such'");
    Ok(())
}

pub async fn a_timeout_cancels_the_statement_and_destroys_the_connection(bench: &Bench) {
    let pool = bench.pool(1);
    let before = pool.text(bench.session()).await.unwrap();
    let slow = async { pool.insert(1).await.and(pool.execute(bench.slow()).await) };
    assert_fails(Transaction::new().timeout(ms(300)).run(slow).await, Timeout, "300ms");
    assert_ne!(pool.text(bench.session()).await.unwrap(), before);
    bench.until_slow_queries(0).await;
    assert_eq!(bench.committed().await, [0; 0]);
}

pub async fn only_the_outermost_transaction_retries_and_only_on_conflicts(bench: &Bench) {
    let pool = bench.pool(1);
    let attempts = AtomicU32::new(0);
    let conflict_until = async |last: u32| {
        let attempt = attempts.fetch_add(1, SeqCst) + 1;
        pool.insert(attempt.into()).await?;
        if attempt < last { pool.execute_text(CONFLICT).await } else { Ok(()) }
    };
    let retrying = Transaction::new();
    retrying.retry(5, || retrying.retry(5, || conflict_until(3))).await.unwrap();
    assert_eq!((attempts.swap(10, SeqCst), bench.committed().await), (3, vec![3]));
    assert_fails(retrying.retry(2, || conflict_until(99)).await, Database, "serialization");
    assert_eq!(attempts.swap(2, SeqCst), 13);
    assert_fails(retrying.retry(2, || conflict_until(0)).await, Database, "duplicate key");
    assert_eq!(attempts.swap(20, SeqCst), 3);
    transaction(retrying.retry(5, || conflict_until(99))).await.unwrap_err();
    assert_eq!(attempts.load(SeqCst), 21);
}

pub async fn real_serialization_failures_are_retried_until_all_commit(bench: &Bench) {
    let pool = bench.pool(4);
    let next = || pool.execute("INSERT INTO t (id) SELECT coalesce(max(id), 0) + 1 FROM t");
    let serializable = Transaction::new().isolation(Isolation::Serializable);
    futures_util::future::try_join_all((0..12).map(|_| serializable.retry(50, next))).await.unwrap();
    assert_eq!(bench.committed().await, (1..=12).collect::<Vec<_>>());
}

pub async fn the_explicit_form_is_ended_by_hand_or_by_its_drop(bench: &Bench) -> Result<(), Failure> {
    let pool = bench.pool(1);
    let open = Transaction::new().begin().await?;
    open.run(pool.insert(1)).await?;
    open.run(async { pool.insert(2).await.and(on_purpose()) }).await.unwrap_err();
    assert_eq!(bench.committed().await, [0; 0]);
    tokio::spawn(open.commit()).await.unwrap()?;
    for by_hand in [true, false] {
        let open = Transaction::new().begin().await?;
        open.run(pool.insert(3)).await?;
        if by_hand {
            open.rollback().await?;
        }
    }
    let late = Transaction::new().timeout(ms(1)).begin().await?;
    tokio::time::sleep(ms(2)).await;
    assert_fails(late.commit().await, Timeout, "timed out");
    pool.insert(4).await?;
    assert_eq!(bench.committed().await, [1, 2, 4]);
    Ok(())
}

pub async fn code_inside_can_ask_and_can_mark_rollback_only(bench: &Bench) {
    let pool = bench.pool(1);
    assert!(
        !Context::current().in_transaction()
            && !scopepool::scope(async { Context::current().in_transaction() }).await
    );
    assert_fails(Context::current().set_rollback_only(), Misuse, "none is current");
    let marked = transaction(async {
        assert!(Context::current().in_transaction());
        Context::current().set_rollback_only()?;
        pool.insert(1).await
    });
    assert_fails(marked.await, RolledBack, "rollback-only");
    assert_eq!(bench.committed().await, [0; 0]);
}

pub async fn hooks_run_once_in_their_place_and_undone_ones_do_not_count_as_committed(
    bench: &Bench,
) -> Result<(), Failure> {
    let pool = bench.pool(1);
    let ran = Arc::new(Mutex::new(Vec::new()));
    let register = |name: &'static str| {
        let hook = |what: &'static str| {
            let (ran, pool) = (ran.clone(), pool.clone());
            async move {
                assert!(!Context::current().in_transaction() && pool.status().in_use == 0);
                let rows = pool.ids().await.unwrap().len();
                ran.lock().unwrap().push(format!("{name} {what} {rows}"));
            }
        };
        Context::current()
            .after_commit(hook("committed"))
            .and(Context::current().after_rollback(hook("undone")))
            .map_err(Failure::from)
    };
    let attempts = AtomicU32::new(0);
    let body = async || {
        if attempts.fetch_add(1, SeqCst) == 0 {
            register("attempt")?;
            return pool.execute("SELECT clash()").await;
        }
        let later = pool.clone();
        Context::current()
            .before_commit(async move { later.insert(1).await.map_err(|it| Error::other(it.message)) })?;
        Context::current().after_commit(async { std::panic::resume_unwind(Box::new("on purpose")) })?;
        with(Nested).run(async { register("failed").and(on_purpose()) }).await.unwrap_err();
        with(Nested).run(async { register("kept") }).await
    };
    bench
        .outside(&format!("CREATE FUNCTION clash() RETURNS void LANGUAGE plpgsql AS {}", &CONFLICT[3..]))
        .await;
    Transaction::new().retry(1, body).await?;
    assert_eq!(*ran.lock().unwrap(), ["attempt undone 0", "failed undone 1", "kept committed 1"]);

    let vetoed = transaction(async {
        pool.insert(2).await?;
        Ok::<_, Failure>(Context::current().before_commit(async { Err(Error::other("on purpose")) })?)
    });
    assert_fails(vetoed.await, RolledBack, "before-commit hook failed: on purpose");
    assert_eq!(bench.committed().await, [1]);
    Ok(())
}

pub async fn a_setting_means_what_set_config_makes_of_it(bench: &Bench) -> Result<(), Failure> {
    let pool = bench.pool(1);
    bench.outside(r#"CREATE SCHEMA "a, ""b'"; CREATE SCHEMA "Up"; CREATE SCHEMA up"#).await;
    let long = format!("app.{}", "n".repeat(80));
    let paths =
        ["", "Up", r#" "Up" ,public"#, r#""a, ""b'",UP"#, "a b", "up,", r#""up"#, "'); DROP TABLE t; --"];
    let others = [
        ("App.Mixed", r"\'; --é"),
        (&long, "1"),
        ("a\".b", "1"),
        ("", "1"),
        ("DateStyle", "ISO, DMY"),
        ("timezone", "default"),
    ];
    let outside = harness::connect(&bench.url()).await;
    for (name, value) in paths.map(|path| ("search_path", path)).into_iter().chain(others) {
        let seen = match name {
            "search_path" => "SELECT current_schemas(false)::text AS n".into(),
            _ => format!("SELECT current_setting('{name}') AS n"),
        };
        outside.batch_execute("BEGIN").await.unwrap();
        let set = outside.execute("SELECT set_config($1, $2, true)", &[&name, &value]).await;
        let expected = set.and(outside.query_one_scalar::<String, _>(&seen, &[]).await);
        outside.batch_execute("ROLLBACK").await.unwrap();
        let ours = Transaction::new().setting(name, value).run(pool.text(&seen)).await;
        match expected {
            Ok(expected) => assert_eq!(ours?, expected, "{name} = {value}"),
            Err(refusal) => _ = assert_fails(ours, Database, refusal.as_db_error().unwrap().message()),
        }
    }
    Ok(())
}

pub async fn a_stream_that_fails_unread_keeps_its_transaction_from_committing(bench: &Bench) {
    let pool = bench.pool(1);
    let body = async {
        pool.insert(1).await?;
        pool.stream("SELECT 1 / (100000 - i) AS n FROM generate_series(1, 100000::int8) i").try_next().await
    };
    assert_fails(transaction(body).await, RolledBack, "division by zero");
    assert_eq!(pool.ids().await.unwrap(), [0; 0]);
}
