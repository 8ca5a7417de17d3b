//! `acquire` and `begin`, which hand sqlx's own connection to code that the pool cannot see into.

use std::time::Duration;

use scopepool::testing::sandbox;
use scopepool::{ErrorKind, scope, transaction};
use sqlx::{Acquire, Executor, query_scalar};

use super::sqlx::{kind, mysql, open, postgres};
use conformance::{Engine, finishes};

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
        assert!(futures_util::poll!(&mut parked).is_pending());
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
            let _swallowed = pool.acquire().await?.execute(sql).await;
            sqlx::Result::Ok(())
        };
        assert_eq!(kind(&transaction(body).await.unwrap_err()), Some(expected));
    }
    let body = async {
        pool.execute("INSERT INTO t (id) VALUES (2)").await?;
        drop(pool.acquire().await?.detach());
        sqlx::Result::Ok(())
    };
    assert_eq!(kind(&transaction(body).await.unwrap_err()), Some(ErrorKind::RolledBack));
    assert_eq!(bench.committed().await, [1]);

    let (_bench, pool) = mysql().await;
    let ddl = transaction(async { pool.acquire().await?.execute("CREATE TABLE u (id int)").await });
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
    scope(async { pool.execute("BEGIN").await.and(library_function(&pool, 3).await) }).await.unwrap();
    pool.execute("SELECT").await.unwrap();
    assert_eq!(bench.committed().await, [2]);
}

#[tokio::test]
async fn mysql_keeps_a_lent_connection_only_when_told_to() {
    async fn is_kept(pool: scopepool_sqlx::MySqlPool) -> bool {
        let id = || query_scalar::<_, i64>("SELECT CAST(connection_id() AS signed)").fetch_one(&pool);
        let before = id().await.unwrap();
        pool.begin().await.unwrap().commit().await.unwrap();
        id().await.unwrap() == before
    }
    assert!(!is_kept(mysql().await.1).await);
    assert!(is_kept(open(Engine::MySql, |manager| manager.reset_after_lending(false)).await.1).await);
}

#[tokio::test]
async fn a_borrowers_slow_statement_is_not_taken_for_an_abandoned_one() {
    let (_bench, pool) = postgres().await;
    for _ in 0..5 {
        pool.acquire().await.unwrap().execute("SELECT pg_sleep(0.3)").await.unwrap();
    }
}
