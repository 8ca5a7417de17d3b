//! A connection that was lent is kept, unless the loan has left something on it that no reset removes.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use conformance::{Bench, Engine, Library, finishes};
use scopepool::{Isolation, Transaction, scope, transaction};
use scopepool_sqlx::{Backend, Pool, Sqlx};
use sqlx::{Acquire, Executor, Row};

/// A pool of one whose hook runs `set_up`, and a count of that hook's runs.
fn counted<DB: Backend>(bench: &Bench, set_up: &'static str) -> (Pool<DB>, impl Fn() -> usize + use<DB>) {
    let runs = Arc::new(AtomicUsize::new(0));
    let counter = runs.clone();
    let builder = scopepool::Pool::builder(Sqlx::<DB>::new(bench.url().parse().unwrap())).max_size(1);
    let builder = builder.after_connect(move |connection| {
        counter.fetch_add(1, Relaxed);
        async move { (&*connection).execute(set_up).await.map(drop).map_err(scopepool::Error::other) }
    });
    (builder.build().unwrap().into(), move || runs.load(Relaxed))
}

/// `$states` has pairs of SQL: one that leaves session state, and one that shows it, by its rows or by failing.
macro_rules! keeps_only_what_is_clean {
    ($database:ty, $bench:expr, $set_up:expr, $states:expr) => {
        let (pool, dials) = counted::<$database>($bench, $set_up);
        let write = async || {
            let mut open = Acquire::begin(&pool).await?;
            open.execute("UPDATE t SET n = n + 1").await?;
            open.commit().await
        };
        for _ in 0..4 {
            write().await.unwrap();
            drop(pool.begin().await.unwrap());
            scope(write()).await.unwrap();
            transaction(write()).await.unwrap();
            Transaction::new().isolation(Isolation::Serializable).run(write()).await.unwrap();
            pool.read_only().acquire().await.unwrap().execute("SELECT * FROM t").await.unwrap();
            pool.acquire().await.unwrap().execute("BEGIN; INSERT INTO t (id) VALUES (1)").await.unwrap();
        }
        pool.execute("INSERT INTO t (id) VALUES (2)").await.unwrap();
        assert_eq!(($bench.committed().await, dials()), (vec![2], 1));

        for (leave, show) in $states {
            let look = async || {
                let rows = pool.fetch_all(show).await.ok()?;
                Some(rows.iter().map(|row| row.get_unchecked::<Option<String>, _>(0)).collect::<Vec<_>>())
            };
            let clean = look().await;
            let lend =
                async || Acquire::acquire(&pool).await.unwrap().execute(leave).await.map(drop).expect(leave);
            scope(async {
                lend().await;
                assert_ne!(look().await, clean, "its own scope has lost: {leave}");
            })
            .await;
            assert_eq!(look().await, clean, "{leave}");
            lend().await;
            assert_eq!(look().await, clean, "{leave}");
            pool.acquire().await.unwrap().execute(leave).await.expect(leave);
            assert_eq!(look().await, clean, "seen: {leave}");
        }
    };
}

#[tokio::test]
async fn mysql_keeps_a_lent_connection_unless_it_has_session_state() {
    let bench = Bench::new(Library::Sqlx, Engine::MySql).await;
    bench
        .outside("CREATE TABLE u (id int); CREATE PROCEDURE set_precision() SET SESSION div_precision_increment = 9")
        .await;
    bench.outside("CREATE FUNCTION assigns() RETURNS int NO SQL RETURN @inside := 1").await;
    let states = [
        ("SET time_zone = '+05:00'", "SELECT @@time_zone"),
        ("SET NAMES latin1", "SELECT @@character_set_client"),
        ("SET autocommit = 0", "SELECT @@autocommit"),
        ("SET SESSION TRANSACTION READ ONLY", "UPDATE u SET id = 1"),
        ("SET @own = 1", "SELECT @own"),
        ("SELECT @hooks := 2", "SELECT @hooks"),
        ("SELECT 1 INTO @own", "SELECT @own"),
        ("SELECT assigns()", "SELECT @inside"),
        ("CALL set_precision()", "SELECT @@div_precision_increment"),
        ("CREATE TEMPORARY TABLE scratch (id int)", "SELECT * FROM scratch"),
        ("USE information_schema", "SELECT database()"),
        ("SELECT get_lock(database(), 0)", "SELECT is_used_lock(database()) <=> connection_id()"),
        ("LOCK TABLES t READ", "SELECT * FROM u"),
        ("PREPARE own FROM 'SELECT 1'", "EXECUTE own"),
        ("HANDLER u OPEN", "HANDLER u READ FIRST"),
    ];
    finishes(async {
        keeps_only_what_is_clean!(
            sqlx::MySql,
            &bench,
            "SET @hooks = 1, sql_mode = 'STRICT_ALL_TABLES'",
            states
        );
    })
    .await;
}

#[tokio::test]
async fn sqlite_keeps_a_lent_connection_unless_it_has_session_state() {
    let bench = Bench::new(Library::Sqlx, Engine::Sqlite).await;
    let states = [
        ("PRAGMA foreign_keys = 0", "PRAGMA foreign_keys"),
        ("PRAGMA query_only = 1", "PRAGMA query_only"),
        ("PRAGMA busy_timeout = 1", "PRAGMA busy_timeout"),
        ("PRAGMA cache_size = 7", "PRAGMA cache_size"),
        ("PRAGMA synchronous = 0", "PRAGMA synchronous"),
        ("PRAGMA journal_mode = memory", "PRAGMA journal_mode"),
        ("PRAGMA locking_mode = exclusive", "PRAGMA locking_mode"),
        ("PRAGMA ignore_check_constraints = 1", "PRAGMA ignore_check_constraints"),
        ("PRAGMA wal_autocheckpoint = 0", "PRAGMA wal_autocheckpoint"),
        ("PRAGMA case_sensitive_like = 1", "SELECT 'a' LIKE 'A'"),
        ("CREATE TEMP TABLE scratch (id)", "SELECT * FROM scratch"),
        (
            "CREATE TEMP TRIGGER own AFTER INSERT ON t BEGIN SELECT 1; END",
            "SELECT name FROM sqlite_temp_master",
        ),
        ("ATTACH ':memory:' AS other", "SELECT name FROM other.sqlite_master"),
    ];
    finishes(async {
        keeps_only_what_is_clean!(sqlx::Sqlite, &bench, "PRAGMA recursive_triggers = 1", states);
    })
    .await;
}

#[tokio::test]
async fn postgres_takes_three_round_trips_for_an_unseen_loan_with_one_query_and_one_for_a_seen_one() {
    let bench = Bench::new(Library::Sqlx, Engine::Postgres).await;
    let relay = harness::Relay::to(bench.address()).await;
    let options = bench.url_through(relay.port()).parse().unwrap();
    let pool: scopepool_sqlx::PgPool = Pool::builder(options).max_size(1).build().unwrap().into();
    let lend = async |sql: &'static str| {
        let result = Acquire::acquire(&pool).await.unwrap().execute(sql).await;
        conformance::eventually(async || pool.status().free == 1).await;
        result
    };
    finishes(async {
        lend("PREPARE own AS SELECT; BEGIN; INSERT INTO t (id) VALUES (1)").await.unwrap();
        lend("BEGIN; SELECT 1 / 0").await.unwrap_err();
        assert_eq!(relay.record(lend("SELECT")).await.1, 3);
        lend("EXECUTE own").await.unwrap_err();
        let seen = async {
            pool.acquire().await.unwrap().execute("SELECT").await.unwrap();
            conformance::eventually(async || pool.status().free == 1).await;
        };
        assert_eq!(relay.record(seen).await.1, 1);
    })
    .await;
    assert!(bench.committed().await.is_empty());
}
