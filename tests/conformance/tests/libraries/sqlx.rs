//! sqlx's own API on our pool, and what is peculiar to each database.

use std::panic::AssertUnwindSafe;
use std::time::Duration;

use futures_util::{FutureExt, TryStreamExt};
use harness::Relay;
use scopepool::testing::sandbox;
use scopepool::{Credentials, ErrorKind, Propagation, Transaction, scope, transaction};
use scopepool_sqlx::{MySqlPool, PgPool, Pool, SqlitePool, Sqlx, pool_error};
use sqlx::postgres::PgDatabaseError;
use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{
    AssertSqlSafe, Executor, FromRow, QueryBuilder, SqlSafeStr, Statement, query, query_scalar, raw_sql,
};

use conformance::{Bench, Engine, Library, eventually, finishes};

pub async fn open<DB: scopepool_sqlx::Backend>(
    engine: Engine,
    tune: fn(Sqlx<DB>) -> Sqlx<DB>,
) -> (Bench, Pool<DB>) {
    let bench = Bench::new(Library::Sqlx, engine).await;
    let pool = scopepool::Pool::builder(tune(Sqlx::new(bench.url().parse().unwrap())))
        .require_context(false)
        .max_size(1)
        .build();
    (bench, pool.unwrap().into())
}

pub async fn postgres() -> (Bench, PgPool) {
    open(Engine::Postgres, |manager| manager).await
}

pub async fn mysql() -> (Bench, MySqlPool) {
    open(Engine::MySql, |manager| manager).await
}

pub async fn sqlite() -> (Bench, SqlitePool) {
    open(Engine::Sqlite, |manager| manager).await
}

pub fn kind(error: &sqlx::Error) -> Option<ErrorKind> {
    pool_error(error).map(scopepool::Error::kind)
}

#[derive(Debug, FromRow, PartialEq)]
struct Entry {
    id: i64,
    n: i64,
}

#[tokio::test]
async fn every_way_to_query_joins_the_transaction() {
    let (bench, pool) = postgres().await;
    let body = async {
        let mut builder = QueryBuilder::new("INSERT INTO t (id) ");
        builder.push_values([1i64, 2], |mut row, id| _ = row.push_bind(id));
        assert_eq!(builder.build().execute(&pool).await?.rows_affected(), 2);
        let mut handle = pool.get().await?;
        assert_eq!(
            raw_sql("UPDATE t SET n = 5; DELETE FROM t WHERE id = 2").execute(&handle).await?.rows_affected(),
            3
        );
        let entries: Vec<Entry> = sqlx::query_as("SELECT * FROM t").fetch(&mut handle).try_collect().await?;
        assert_eq!(entries, [Entry { id: 1, n: 5 }]);
        let prepared = pool.prepare("SELECT n FROM t WHERE id = $1".into_sql_str()).await?;
        assert_eq!(prepared.query_scalar::<i64>().bind(1i64).fetch_one(&pool).await?, 5);
        assert_eq!(pool.describe("SELECT n FROM t".into_sql_str()).await?.nullable(0), Some(false));
        let checked = sqlx::query!("SELECT pg_current_xact_id_if_assigned() IS NOT NULL AS wrote")
            .fetch_one(&pool)
            .await?;
        assert_eq!(checked.wrote, Some(true));
        query("SELECT FROM t WHERE id = 2").fetch_one(&pool).await
    };
    assert!(matches!(transaction(body).await, Err(sqlx::Error::RowNotFound)));
    assert_eq!(bench.committed().await, [0; 0]);
}

#[tokio::test]
async fn the_servers_errors_stay_sqlxs_own() {
    let (bench, pool) = postgres().await;
    let twice = query("INSERT INTO t (id) VALUES (1), (1)").execute(&pool).await.unwrap_err();
    assert_eq!(
        twice.into_database_error().unwrap().downcast::<PgDatabaseError>().constraint(),
        Some("t_pkey")
    );

    bench.outside("CREATE TABLE late (id int CONSTRAINT once UNIQUE DEFERRABLE INITIALLY DEFERRED)").await;
    let at_commit = transaction(query("INSERT INTO late VALUES (1), (1)").execute(&pool)).await.unwrap_err();
    let report = at_commit.as_database_error().unwrap();
    assert!(report.is_unique_violation());
    assert_eq!((report.code().as_deref(), report.constraint()), (Some("23505"), Some("once")));
    assert_eq!(kind(&at_commit), Some(ErrorKind::RolledBack));
}

#[tokio::test]
async fn the_pools_errors_are_sqlxs_own_variants_where_it_has_one() {
    let bench = Bench::new(Library::Sqlx, Engine::Postgres).await;
    let builder =
        PgPool::builder(bench.url().parse().unwrap()).max_size(1).wait_timeout(Duration::from_secs(2));
    let pool = PgPool::from(builder.build().unwrap());
    let held = pool.get().await.unwrap();
    assert!(matches!(pool.execute("SELECT").await, Err(sqlx::Error::PoolTimedOut)));
    drop(held);
    pool.close().await;
    assert!(matches!(pool.execute("SELECT").await, Err(sqlx::Error::PoolClosed)));
}

#[tokio::test]
async fn a_failed_connect_names_its_cause_and_no_secret() {
    let (_bench, pool) = postgres().await;
    let wrong = pool.with_credentials(Credentials::new("postgres", "not-the-secret"));
    let error = finishes(wrong.execute("SELECT")).await.unwrap_err();
    assert_eq!(error.as_database_error().unwrap().code().as_deref(), Some("28P01"));
    let shown = format!("{error} {error:?} {wrong:?} {:?}", pool.manager());
    assert!(!shown.contains("not-the-secret") && !shown.contains(harness::PASSWORD), "{shown}");

    let nowhere = format!("postgres://postgres@127.0.0.1:{}/postgres", harness::free_port());
    assert!(finishes(PgPool::connect(&nowhere)).await.unwrap_err().to_string().contains("refused"));
    let lazy =
        PgPool::builder(nowhere.parse().unwrap()).wait_timeout(Duration::from_secs(3)).build().unwrap();
    assert!(lazy.get().await.unwrap_err().to_string().contains("refused"));
}

#[tokio::test]
async fn a_warm_query_takes_one_round_trip_and_a_transaction_two_more() {
    let bench = Bench::new(Library::Sqlx, Engine::Postgres).await;
    let relay = Relay::to(bench.address()).await;
    let builder = PgPool::builder(bench.url_through(relay.port()).parse().unwrap());
    let pool = PgPool::from(builder.check(scopepool::pool::Check::Never).build().unwrap());
    let (read, update) = (|| query("TABLE t").execute(&pool), || query("UPDATE t SET n = 1").execute(&pool));
    transaction(async { read().await.and(update().await) }).await.unwrap();
    assert_eq!(relay.record(read()).await.1, 1);
    // The read would wait for a reset that had not travelled with the commit.
    let both = async { (transaction(async { update().await.and(update().await) }).await, read().await) };
    assert_eq!(relay.record(both).await.1, 4 + 1);
}

#[tokio::test]
async fn what_the_hook_sets_up_outlives_a_reset() {
    let bench = Bench::new(Library::Sqlx, Engine::Postgres).await;
    let builder =
        PgPool::builder(bench.url().parse().unwrap()).max_size(1).after_connect(async |connection| {
            (&*connection).execute("SET lock_timeout = 1234").await.map(drop).map_err(scopepool::Error::other)
        });
    let pool = PgPool::from(builder.build().unwrap());
    scopepool::scope(pool.execute("SET lock_timeout = 1; PREPARE mine AS SELECT")).await.unwrap();
    assert_eq!(query_scalar::<_, String>("SHOW lock_timeout").fetch_one(&pool).await.unwrap(), "1234ms");
    scopepool::scope(pool.execute("PREPARE mine AS SELECT")).await.unwrap();
}

#[tokio::test]
async fn work_behind_too_large_a_stream_fails_at_once_and_the_stream_goes_on() {
    let (bench, pool) =
        open::<sqlx::Postgres>(Engine::Postgres, |manager| manager.stream_buffer(100_000)).await;
    let body = async {
        let mut rows = query(AssertSqlSafe(bench.series(50_000))).fetch(&pool);
        rows.try_next().await?;
        let error = pool.execute("SELECT").await.unwrap_err();
        assert!(error.to_string().contains("stream_buffer (100000 bytes)"), "{error}");
        rows.try_fold(1, async |count, _| Ok(count + 1)).await
    };
    assert_eq!(finishes(transaction(body)).await.unwrap(), 50_000);
}

#[tokio::test]
async fn a_write_whose_rows_are_dropped_is_finished() {
    let (bench, pool) = postgres().await;
    let sql = "INSERT INTO t (id) SELECT generate_series(1, 200000) RETURNING id";
    query(sql).fetch(&pool).try_next().await.unwrap();
    pool.execute("SELECT").await.unwrap();
    assert_eq!(bench.outside("SELECT count(*) FROM t").await, [200_000]);
}

#[tokio::test]
async fn behind_a_pooler_no_state_is_set_and_nothing_is_cancelled_by_process_id() {
    let (bench, pool) =
        open::<sqlx::Postgres>(Engine::Postgres, |manager| manager.transaction_pooler(true)).await;
    assert!(
        scopepool::scope(pool.execute("SET lock_timeout = 1"))
            .await
            .unwrap_err()
            .to_string()
            .contains("transaction pooler")
    );
    bench.abandon(pool.execute(bench.slow())).await;
    finishes(pool.execute("SELECT")).await.unwrap();
    assert_eq!(bench.slow_queries().await, Some(1));
}

#[tokio::test]
async fn the_sandbox_refuses_to_undo_an_independent_commit() {
    let (_bench, pool) = postgres().await;
    let test = sandbox(transaction(async {
        pool.execute("INSERT INTO t (id) VALUES (1)").await?;
        Transaction::new()
            .propagation(Propagation::RequiresNew)
            .run(pool.execute("INSERT INTO t (id) VALUES (2)"))
            .await?;
        Err::<(), _>(sqlx::Error::RowNotFound)
    }));
    let panic = AssertUnwindSafe(test).catch_unwind().await.unwrap_err();
    assert!(panic.downcast_ref::<String>().unwrap().contains("RequiresNew"));
}

#[tokio::test]
async fn a_routine_that_commits_puts_its_transaction_in_doubt() {
    let (bench, pool) = mysql().await;
    bench.outside("CREATE PROCEDURE plain() INSERT INTO t (id) VALUES (1)").await;
    bench
        .outside(
            "CREATE PROCEDURE commits() BEGIN INSERT INTO t (id) VALUES (2); COMMIT; START TRANSACTION; END",
        )
        .await;
    transaction(pool.execute("CALL plain()")).await.unwrap();
    let body = async {
        pool.execute("CALL commits()").await?;
        pool.execute("INSERT INTO t (id) VALUES (3)").await
    };
    assert_eq!(kind(&transaction(body).await.unwrap_err()), Some(ErrorKind::InDoubt));
    pool.execute("INSERT INTO t (id) VALUES (4)").await.unwrap();
    assert_eq!(bench.committed().await, [1, 2, 4]);
}

#[tokio::test]
async fn nothing_commits_after_sqlite_has_rolled_back_by_itself() {
    let (bench, pool) = sqlite().await;
    let body = async {
        pool.execute("INSERT INTO t (id) VALUES (1)").await?;
        pool.execute("INSERT OR ROLLBACK INTO t (id) VALUES (1)").await.unwrap_err();
        pool.execute("INSERT INTO t (id) VALUES (2)").await.unwrap_err();
        sqlx::Result::Ok(())
    };
    assert_eq!(kind(&transaction(body).await.unwrap_err()), Some(ErrorKind::RolledBack));
    scope(async {
        pool.execute("BEGIN; INSERT INTO t (id) VALUES (1)").await.unwrap();
        pool.execute("INSERT OR ROLLBACK INTO t (id) VALUES (1)").await.unwrap_err();
        pool.execute("INSERT INTO t (id) VALUES (2); COMMIT").await.unwrap_err();
        pool.execute("ROLLBACK").await.unwrap();
    })
    .await;
    scope(pool.execute("SAVEPOINT opens_one; INSERT INTO t (id) VALUES (3)")).await.unwrap();
    transaction(pool.execute("INSERT INTO t (id) VALUES (4)")).await.unwrap();
    assert_eq!(bench.committed().await, [4]);
}

#[tokio::test]
async fn on_sqlite_one_row_of_a_query_is_all_that_is_made_and_one_of_a_write_means_committed() {
    let (bench, pool) = sqlite().await;
    let endless = query_scalar::<_, i64>(AssertSqlSafe(bench.series(1 << 40))).fetch_one(&pool);
    assert_eq!(finishes(endless).await.unwrap(), 1);
    bench.outside("CREATE TABLE child (id bigint REFERENCES t DEFERRABLE INITIALLY DEFERRED)").await;
    let error =
        query("INSERT INTO child VALUES (9) RETURNING id").fetch_one(&pool).await.map(drop).unwrap_err();
    assert!(error.as_database_error().unwrap().is_foreign_key_violation());
}

#[tokio::test]
async fn a_database_in_memory_is_one_for_the_pool_and_outlives_its_connections() {
    let unnamed = SqliteConnectOptions::new();
    for options in ["sqlite::memory:".parse().unwrap(), unnamed.clone(), unnamed.in_memory(true)] {
        let pool = SqlitePool::connect_with(options).await.unwrap();
        let (a, b) = (pool.get().await.unwrap(), pool.get().await.unwrap());
        a.execute("CREATE TABLE t AS SELECT 7 AS n").await.unwrap();
        assert_eq!(query_scalar::<_, i64>("SELECT n FROM t").fetch_one(&b).await.unwrap(), 7);
        drop((a, b));
        pool.clear();
        eventually(async || pool.status().size == 0).await;
        assert_eq!(transaction(pool.execute("DELETE FROM t")).await.unwrap().rows_affected(), 1);
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs PgBouncer"]
async fn behind_pgbouncer_each_statement_has_its_own_tenant_and_leaves_none() -> sqlx::Result<()> {
    const TENANT: &str = "SELECT coalesce(current_setting('app.tenant', true), '')";
    let bouncer = harness::Bouncer::start("").await;
    // PgBouncer before 1.21 cannot follow a prepared statement to another backend.
    let options = bouncer.url().parse::<sqlx::postgres::PgConnectOptions>()?.extra_float_digits(None);
    let manager = scopepool_sqlx::Sqlx::new(options.statement_cache_capacity(0)).transaction_pooler(true);
    let pool: PgPool = scopepool::Pool::builder(manager).require_context(false).max_size(4).build()?.into();
    let seen = async || sqlx::query_scalar::<_, String>(TENANT).persistent(false).fetch_one(&pool).await;
    let tenant = |name: &str| scopepool::Scope::new().setting("app.tenant", name);
    let request = async |number: u32| {
        let name = number.to_string();
        let both = async { Ok::<_, sqlx::Error>([seen().await?, transaction(seen()).await?]) };
        tenant(&name).run(both).await.map(|both| assert_eq!(both, [&*name; 2]))
    };
    futures_util::future::try_join_all((0..100).map(request)).await?;
    for _each_backend in 0..6 {
        assert_eq!(sqlx::Row::get::<String, _>(&sqlx::raw_sql(TENANT).fetch_one(&pool).await?, 0), "");
    }
    // The pooler takes its backends in turn, so it would send a Parse and its Bind to different ones.
    for number in 0..6 {
        assert_eq!(query_scalar::<_, i32>("SELECT $1").bind(number).fetch_one(&pool).await?, number);
    }
    let refused = tenant("a").run(pool.begin()).await.unwrap_err();
    assert!(refused.to_string().contains("use `scopepool::transaction`"), "{refused}");
    Ok(())
}

#[tokio::test]
async fn require_context_refuses_each_way_to_query_the_pool() {
    let bench = Bench::new(Library::Sqlx, Engine::Postgres).await;
    let pool: PgPool =
        PgPool::builder(bench.url().parse().unwrap()).require_context(true).build().unwrap().into();
    let refusals = [
        query("SELECT 1").execute(&pool).await.err(),
        query_scalar::<_, i32>("SELECT 1").fetch_one(&pool).await.err(),
        query("SELECT 1").fetch(&pool).try_next().await.err(),
        pool.begin().await.err(),
    ];
    for error in refusals {
        let message = error.unwrap().to_string();
        assert!(message.contains("require_context"), "{message}");
    }
}
