//! A transaction that nobody ends takes no write with it.

use std::convert::Infallible;
use std::sync::Arc;

use conformance::{Bench, Engine, Failure, Subject, assert_fails};
use http::{Response, StatusCode};
use scopepool::ErrorKind::{InDoubt, Misuse, RolledBack};
use scopepool::tower::ScopeLayer;
use scopepool::{Propagation, Scope, scope, transaction};
use tower::{Layer, ServiceExt, service_fn};

use super::{on_purpose, with};

const WAYS_TO_BEGIN: [Option<&str>; 2] = [None, Some("BEGIN")];

/// Begins a local transaction, by this SQL or by the method, and leaves by `?` before its commit.
async fn careless_helper(pool: &dyn Subject, begin: Option<&str>) -> Result<(), Failure> {
    let db = pool.get().await?;
    match begin {
        Some(sql) => db.execute_text(sql).await?,
        None => db.core().begin().await?,
    }
    on_purpose()?;
    db.core().commit().await
}

/// Diesel runs nothing on its pool, but that derefs to the native one.
fn with_pool_calls(pool: &dyn Subject) -> &dyn Subject {
    pool.native().map_or(pool, |native| native)
}

pub async fn one_call_on_the_pool_cannot_begin_or_end_a_transaction(bench: &Bench) -> Result<(), Failure> {
    let pool = bench.pool(1);
    let db = with_pool_calls(&*pool);
    for sql in ["BEGIN", "begin; INSERT INTO t (id) VALUES (1)", "COMMIT", "ROLLBACK", "BEGIN; COMMIT; BEGIN"]
    {
        assert_fails(db.execute_text(sql).await, Misuse, "`transaction`");
        assert_fails(scope(db.unshareable().execute_text(sql)).await, Misuse, "`transaction`");
    }
    db.execute_text("BEGIN; INSERT INTO t (id) VALUES (2); COMMIT").await?;
    assert_eq!(bench.committed().await, [2]);
    Ok(())
}

pub async fn state_that_would_be_undone_at_once_is_refused(bench: &Bench) -> Result<(), Failure> {
    let (refused, allowed): (&[_], &[_]) = match bench.engine {
        Engine::Postgres => (
            &[
                "SET ROLE NONE",
                "SET LOCAL work_mem = '8MB'",
                "LISTEN news",
                "SELECT pg_advisory_lock(1)",
                "SELECT 1; select pg_try_advisory_lock(1);",
                "SELECT set_config('app.tenant', 'a', false)",
                "CREATE TEMP TABLE mine (id int)",
            ],
            &[
                "SET work_mem = '8MB'; SELECT 1",
                "SELECT set_config('a.b', 'c', true), id FROM t",
                "RESET ALL",
            ],
        ),
        Engine::MySql => (
            &[
                "SET @a = 1",
                "SET autocommit = 0",
                "SELECT get_lock('a', 0)",
                "LOCK TABLES t READ",
                "USE mysql",
            ],
            &[
                "SET @a = 1; SELECT @a",
                "CREATE PROCEDURE p() BEGIN SET @a = 1; BEGIN SET @a = 2; END; END",
                "SET GLOBAL max_error_count = DEFAULT",
            ],
        ),
        Engine::Sqlite => (
            &[
                "PRAGMA foreign_keys = off",
                "ATTACH ':memory:' AS other",
                "CREATE TEMP TABLE mine (id)",
                "SAVEPOINT a",
            ],
            &["PRAGMA user_version = 7", "PRAGMA journal_mode = wal", "PRAGMA table_info(t)"],
        ),
    };
    let pool = bench.pool(1);
    let db = with_pool_calls(&*pool);
    for sql in refused {
        assert_fails(db.execute_text(sql).await, Misuse, "scope");
    }
    // A handle that has outlived its context borrows a connection for each statement.
    assert_fails(scope(pool.get()).await?.execute_text(refused[0]).await, Misuse, "scope");
    for sql in allowed {
        db.execute_text(sql).await?;
    }
    Ok(())
}

pub async fn a_scope_that_can_fail_reports_the_writes_that_it_rolls_back(
    bench: &Bench,
) -> Result<(), Failure> {
    let pool = bench.pool(1);
    for begin in WAYS_TO_BEGIN {
        let handler = async || careless_helper(&*pool, begin).await.or(pool.insert(1).await);
        // The line is that of the `begin`, or of the `get` whose handle sent the SQL.
        assert_fails(Scope::new().run(handler()).await, RolledBack, "/subjects/");
        assert_fails(with(Propagation::Supports).run(handler()).await, RolledBack, "never committed");

        let reader = async { careless_helper(&*pool, begin).await.or(pool.ids().await.map(drop)) };
        Scope::new().run(reader).await?;
        let failed = Scope::new().run(async { handler().await.and(on_purpose()) }).await;
        assert_eq!(failed.unwrap_err().kind, None, "the body's own error stands");
    }
    let text = pool.execute_text("BEGIN; INSERT INTO t (id) VALUES (1)");
    assert_fails(Scope::new().run(text).await, RolledBack, "never committed");
    Scope::new().run(pool.execute_text("BEGIN; INSERT INTO t (id) VALUES (2); COMMIT; BEGIN")).await?;
    assert_eq!(bench.committed().await, [2]);
    Ok(())
}

pub async fn the_scope_layer_never_answers_200_for_a_lost_write(bench: &Bench) {
    let pool = bench.pool(1);
    let handle = |(pool, status): (Arc<dyn Subject>, StatusCode)| async move {
        careless_helper(&*pool, None).await.unwrap_err();
        pool.insert(1).await.unwrap();
        Ok::<_, Infallible>(Response::builder().status(status).body(String::from("done")).unwrap())
    };
    let service = ScopeLayer::new().layer(service_fn(handle));
    let response = service.clone().oneshot((pool.clone(), StatusCode::OK)).await.unwrap();
    assert_eq!(response.status(), 500);
    assert_eq!(response.extensions().get::<scopepool::Error>().unwrap().kind(), RolledBack);
    let body = http_body_util::BodyExt::collect(response.into_body()).await.unwrap();
    assert_eq!(body.to_bytes(), "");
    assert_eq!(service.oneshot((pool, StatusCode::NOT_FOUND)).await.unwrap().status(), 404);
    assert_eq!(bench.committed().await, [0; 0]);
}

pub async fn a_plain_scope_lets_others_only_end_a_transaction_whose_handle_is_gone(
    bench: &Bench,
) -> Result<(), Failure> {
    let pool = bench.pool(1);
    for (id, begin) in (1..).zip(WAYS_TO_BEGIN) {
        scope(async {
            careless_helper(&*pool, begin).await.unwrap_err();
            assert_fails(pool.insert(9).await, Misuse, "`Scope::run`");
            assert_fails(pool.execute_lent("INSERT INTO t (id) VALUES (9)").await, Misuse, "`Scope::run`");
            if begin.is_some() { pool.execute_text("ROLLBACK").await } else { pool.commit_local().await }?;

            let db = pool.get().await?;
            db.core().begin().await?;
            pool.insert(id).await?;
            drop(db);
            pool.execute_text("COMMIT").await
        })
        .await?;
    }
    assert_eq!(bench.committed().await, [1, 2]);
    Ok(())
}

pub async fn a_transaction_that_a_borrower_leaves_open_takes_no_later_write(bench: &Bench) {
    let pool = bench.pool(1);
    let handler = async || pool.execute_lent("BEGIN").await.and(pool.insert(1).await);
    assert_fails(scope(handler()).await, Misuse, "`Scope::run`");
    assert_fails(Scope::new().run(handler()).await, RolledBack, "never committed");
    assert_eq!(bench.committed().await, [0; 0]);
}

pub async fn turning_autocommit_off_begins_a_transaction(bench: &Bench) -> Result<(), Failure> {
    const OFF: &str = "SET autocommit = 0";
    bench
        .outside("CREATE PROCEDURE leave_open() BEGIN START TRANSACTION; INSERT INTO t (id) VALUES (9); END")
        .await;
    bench.outside(&format!("CREATE PROCEDURE turn_off() {OFF}")).await;
    let pool = bench.pool(1);
    assert_fails(pool.execute_text("CALL leave_open()").await, InDoubt, "never committed");
    let text = pool.execute_text("SET autocommit = 0; INSERT INTO t (id) VALUES (9)");
    assert_fails(text.await, RolledBack, "never committed");
    pool.execute_text("CALL turn_off()").await?;
    for off in [OFF, "CALL turn_off()"] {
        let handler = async || pool.execute_text(off).await.and(pool.insert(9).await);
        assert_fails(scope(handler()).await, Misuse, "`Scope::run`");
        assert_fails(Scope::new().run(handler()).await, RolledBack, "never committed");
    }
    for (id, by_sql) in [(1, true), (2, false)] {
        let commit = || if by_sql { pool.execute_text("COMMIT") } else { pool.commit_local() };
        let committed =
            async |id| pool.execute_text(OFF).await.and(pool.insert(id).await).and(commit().await);
        Scope::new().run(committed(id)).await?;
        // The next transaction begins by itself.
        let goes_on = async { committed(id + 2).await.and(pool.insert(9).await) };
        assert_fails(Scope::new().run(goes_on).await, RolledBack, "never committed");
    }
    // The transaction borrows its scope's connection, and would give it back with autocommit off.
    let after_a_transaction = async {
        pool.ids().await?;
        transaction(pool.execute_text("CALL turn_off()")).await?;
        pool.insert(5).await
    };
    scope(after_a_transaction).await?;
    assert_eq!(bench.committed().await, [1, 2, 3, 4, 5]);
    Ok(())
}
