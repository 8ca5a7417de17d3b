//! Lending the connection by `acquire` and `begin`, and by sqlx's `Acquire`, on which the pool sees nothing.

use std::time::Duration;

use futures_util::future::join_all;
use scopepool::testing::sandbox;
use scopepool::{ErrorKind, Scope, scope, transaction};
use sqlx::{Acquire, Executor, query_scalar};
use tokio::sync::Barrier;

use super::sqlx::{kind, mysql, open, postgres};
use conformance::{Bench, Engine, Library, finishes};

macro_rules! migrates {
    ($pool:expr) => {
        for _ in 0..2 {
            sqlx::migrate!().run(&$pool).await.unwrap();
        }
        assert_eq!(query_scalar::<_, i64>("SELECT count(*) FROM users").fetch_one(&$pool).await.unwrap(), 1);
    };
}

#[tokio::test]
async fn migrations_run_on_each_database() {
    let (_bench, pool) = postgres().await;
    let undone = transaction(async {
        sqlx::migrate!().run(&pool).await?;
        Err::<(), _>(sqlx::Error::RowNotFound)
    });
    assert!(matches!(undone.await, Err(sqlx::Error::RowNotFound)));
    sandbox(async {
        migrates!(pool);
    })
    .await;
    pool.execute("SELECT FROM users").await.unwrap_err();
    migrates!(pool);
    let (_bench, pool) = mysql().await;
    migrates!(pool);
    let pool = scopepool_sqlx::SqlitePool::connect("sqlite::memory:").await.unwrap();
    migrates!(pool);
}

async fn library_function(db: impl Acquire<'_, Database = sqlx::Postgres>, id: i64) -> sqlx::Result<()> {
    let mut open = db.begin().await?;
    sqlx::query("INSERT INTO t (id) VALUES ($1)").bind(id).execute(&mut *open).await?;
    open.commit().await
}

#[tokio::test]
async fn concurrent_borrowers_take_turns_and_a_parked_one_loses_its_own() {
    let (bench, pool) = postgres().await;
    let body = async {
        let handle = pool.get().await?;
        tokio::try_join!(
            library_function(&pool, 1),
            library_function(&handle, 2),
            pool.execute("UPDATE t SET n = 1")
        )?;
        let mut parked = Box::pin(library_function(&pool, 3));
        // With this in front of it, the borrower cannot have the connection in its first poll.
        let mut slow = pool.execute("SELECT pg_sleep(0.05)");
        assert!(futures_util::poll!(&mut slow).is_pending() && futures_util::poll!(&mut parked).is_pending());
        slow.await?;
        pool.execute("UPDATE t SET n = 2").await?;
        parked.await
    };
    finishes(transaction(body)).await.unwrap();
    assert_eq!(bench.committed().await, [1, 2, 3]);
}

#[tokio::test]
async fn work_behind_a_connection_that_is_kept_fails_and_says_why() {
    let (bench, pool) =
        open::<sqlx::Postgres>(Engine::Postgres, |it| it.lend_timeout(Duration::from_millis(50))).await;
    let body = async {
        let mut kept = pool.acquire().await?;
        kept.execute("INSERT INTO t (id) VALUES (1)").await?;
        assert!(pool.execute("SELECT").await.unwrap_err().to_string().contains("lend_timeout"));
        sqlx::Result::Ok(kept)
    };
    assert_eq!(kind(&finishes(transaction(body)).await.unwrap_err()), Some(ErrorKind::RolledBack));
    finishes(pool.execute("INSERT INTO t (id) VALUES (1)")).await.unwrap();
    assert_eq!(bench.committed().await, [1]);
}

#[tokio::test]
async fn what_a_borrower_does_to_the_transaction_is_found_out() {
    let (bench, pool) = postgres().await;
    for (sql, expected) in [("SELECT 1 / 0", ErrorKind::RolledBack), ("COMMIT; BEGIN", ErrorKind::InDoubt)] {
        let body = async {
            pool.execute("INSERT INTO t (id) VALUES (1)").await?;
            let _swallowed = Acquire::acquire(&pool).await?.execute(sql).await;
            sqlx::Result::Ok(())
        };
        assert_eq!(kind(&transaction(body).await.unwrap_err()), Some(expected));
    }
    assert_eq!(bench.committed().await, [1]);

    let (_bench, pool) = mysql().await;
    let ddl = transaction(async { pool.acquire().await?.execute("CREATE TABLE u (id int)").await });
    assert_eq!(kind(&ddl.await.unwrap_err()), Some(ErrorKind::Misuse));
    let ddl = transaction(async { Acquire::acquire(&pool).await?.execute("CREATE TABLE u (id int)").await });
    assert_eq!(kind(&ddl.await.unwrap_err()), Some(ErrorKind::InDoubt));
}

#[tokio::test]
async fn a_borrower_leaves_nothing_behind() {
    let (bench, pool) = postgres().await;
    pool.acquire()
        .await
        .unwrap()
        .execute("SET lock_timeout = 1; COMMIT; BEGIN; INSERT INTO t (id) VALUES (1)")
        .await
        .unwrap();
    assert_eq!(query_scalar::<_, String>("SHOW lock_timeout").fetch_one(&pool).await.unwrap(), "0");
    bench.abandon(async { pool.acquire().await.unwrap().execute(bench.slow()).await }).await;
    finishes(library_function(&pool, 2)).await.unwrap();
    let in_a_local_transaction = async {
        let handle = pool.get().await?;
        handle.execute("BEGIN").await.and(library_function(&pool, 3).await)
    };
    scope(in_a_local_transaction).await.unwrap();
    pool.execute("SELECT").await.unwrap();
    assert_eq!(bench.committed().await, [2]);
}

#[tokio::test]
async fn a_wait_for_a_loan_names_its_line() {
    let (_bench, pool) = open::<sqlx::Postgres>(Engine::Postgres, |it| it.lend_timeout(Duration::ZERO)).await;
    let body = async {
        let (_held, line) = (pool.begin().await.unwrap(), line!());
        let error = pool.execute("SELECT").await.unwrap_err().to_string();
        assert!(error.contains(&format!("sqlx_lending.rs:{line}:")), "{error}");
    };
    finishes(scope(body)).await;
}

#[tokio::test]
async fn a_scope_queries_while_it_holds_an_advisory_lock() {
    let bench = Bench::new(Library::Sqlx, Engine::Postgres).await;
    let pool = scopepool_sqlx::PgPool::connect(&bench.url()).await.unwrap();
    let body = async {
        let lock = sqlx::postgres::PgAdvisoryLock::new("nightly");
        let held = lock.acquire(pool.acquire().await?).await?;
        pool.execute("INSERT INTO t (id) VALUES (1)").await?;
        held.release_now().await
    };
    finishes(scope(body)).await.unwrap();
    assert_eq!(bench.committed().await, [1]);
}

#[tokio::test]
async fn a_scope_around_one_statement_of_a_loan_gives_it_its_settings() {
    async fn tenant(db: impl Executor<'_, Database = sqlx::Postgres>) -> sqlx::Result<String> {
        query_scalar("SELECT coalesce(current_setting('app.tenant', true), '')").fetch_one(db).await
    }
    let (_bench, pool) = postgres().await;
    let of = |name| Scope::new().setting("app.tenant", name);
    let both_loans = async || -> sqlx::Result<_> {
        let mut open = pool.begin().await?;
        assert_eq!(of("a").run(tenant(&mut *open)).await?, "a");
        assert_eq!(tenant(open.as_mut()).await?, "");
        assert_eq!(of("b").run(tenant(&mut *open)).await?, "b");
        open.commit().await?;
        let mut connection = pool.acquire().await?;
        assert_eq!(of("c").run(tenant(&mut *connection)).await?, "c");
        assert_eq!(tenant(connection.as_mut()).await?, "");
        Ok(connection)
    };
    transaction(async { both_loans().await.map(drop) }).await.unwrap();
    // The borrower may have begun a transaction unseen, whose rollback would bring back a setting that was removed.
    let mut unseen = both_loans().await.unwrap();
    assert_eq!(kind(&of("d").run(tenant(&mut *unseen)).await.unwrap_err()), Some(ErrorKind::Misuse));
    drop(unseen);
    let mut own = of("e").run(pool.begin()).await.unwrap();
    assert_eq!(of("f").run(tenant(&mut *own)).await.unwrap(), "f");
    assert_eq!(tenant(&mut *own).await.unwrap(), "e");
}

#[tokio::test]
async fn a_statement_that_was_parsed_in_such_a_scope_is_not_reused_unseen() {
    let (_bench, pool) = postgres().await;
    let midnight = || query_scalar::<_, f64>("SELECT date_part('epoch', timestamptz '1970-01-01')");
    let mut open = pool.begin().await.unwrap();
    let in_tokyo = Scope::new().setting("TimeZone", "Asia/Tokyo").run(midnight().fetch_one(&mut *open));
    assert_eq!(in_tokyo.await.unwrap(), -9.0 * 3600.0);
    assert_eq!(midnight().fetch_one(open.as_mut()).await.unwrap(), 0.0);
}

/// Two transactions that lock two rows in opposite orders, each inside `pool.begin()`. Returns the sum of the rows.
async fn deadlock_on_a_loan(after_the_error: &'static str) -> (Vec<sqlx::Result<()>>, i64) {
    let bench = Bench::new(Library::Sqlx, Engine::MySql).await;
    bench.outside("INSERT INTO t (id) VALUES (1), (2), (3)").await;
    let (pool, both) = (scopepool_sqlx::MySqlPool::connect(&bench.url()).await.unwrap(), Barrier::new(2));
    let bump = |id: i64| sqlx::query("UPDATE t SET n = n + 1 WHERE id = ?").bind(id);
    let attempt = async |first, is_first_attempt| {
        let mut open = Acquire::begin(&pool).await?;
        bump(first).execute(&mut *open).await?;
        if is_first_attempt {
            both.wait().await;
        }
        if let Err(deadlock) = bump(3 - first).execute(&mut *open).await {
            open.execute(after_the_error).await?;
            return Err(deadlock);
        }
        open.commit().await
    };
    let run = |first| {
        let (mut attempts, attempt) = (0.., &attempt);
        scopepool::Transaction::new().retry(1, move || attempt(first, attempts.next() == Some(0)))
    };
    let results = finishes(join_all([1, 2].map(run))).await;
    (results, bench.outside("SELECT CAST(sum(n) AS signed) FROM t").await[0])
}

#[tokio::test]
async fn a_deadlock_on_a_loan_is_retried_on_mysql_unless_something_may_have_committed() {
    let (results, sum) = deadlock_on_a_loan("UPDATE t SET n = 100 WHERE id = 3").await;
    assert!(results.iter().all(Result::is_ok) && sum == 4, "{results:?} {sum}");
    let (results, sum) = deadlock_on_a_loan("UPDATE t SET n = 100 WHERE id = 3; COMMIT").await;
    let kinds: Vec<_> = results.iter().filter_map(|result| kind(result.as_ref().err()?)).collect();
    assert_eq!((kinds, sum), (vec![ErrorKind::InDoubt], 102));
}

#[tokio::test]
async fn after_a_loan_on_mysql_an_error_on_the_pool_is_still_told_from_a_deadlock() {
    let bench = Bench::new(Library::Sqlx, Engine::MySql).await;
    bench.outside("INSERT INTO t (id) VALUES (1), (2)").await;
    let (pool, both) = (scopepool_sqlx::MySqlPool::connect(&bench.url()).await.unwrap(), Barrier::new(2));
    let bump = |id: i64| sqlx::query("UPDATE t SET n = n + 1 WHERE id = ?").bind(id).execute(&pool);
    let body = async |first| {
        pool.begin().await?.commit().await?;
        pool.execute("INSERT INTO t (id) VALUES (NULL)").await.unwrap_err();
        bump(first).await?;
        both.wait().await;
        let _swallowed = bump(3 - first).await;
        sqlx::Result::Ok(())
    };
    let results = finishes(join_all([1, 2].map(|first| transaction(body(first))))).await;
    let kinds: Vec<_> = results.iter().filter_map(|result| kind(result.as_ref().err()?)).collect();
    assert_eq!(kinds, [ErrorKind::RolledBack]);
    // On either connection, a lone statement commits by itself again.
    tokio::try_join!(bump(1), bump(2)).unwrap();
    assert_eq!(bench.outside("SELECT n FROM t").await, [2, 2]);
}

#[tokio::test]
async fn a_borrowers_slow_statement_is_not_taken_for_an_abandoned_one() {
    let (_bench, pool) = postgres().await;
    for _ in 0..5 {
        pool.acquire().await.unwrap().execute("SELECT pg_sleep(0.3)").await.unwrap();
    }
}
