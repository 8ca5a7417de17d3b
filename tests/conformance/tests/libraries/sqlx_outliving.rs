//! A loan that is still held when its transaction or its pool ends.

use std::time::Duration;

use conformance::{Bench, Engine, Library, finishes};
use harness::{Bouncer, PoolMode};
use scopepool::ErrorKind::{InDoubt, RolledBack};
use scopepool::transaction;
use scopepool_sqlx::{Backend, PgPool, Pool};
use sqlx::{Acquire, Executor, query_scalar};

use super::sqlx::{kind, mysql, postgres, sqlite};
use super::sqlx_commits::{insert, unseen};

/// Keeps a loan of each kind past its transaction, and then tries to commit on it.
async fn cannot_commit<DB: Backend>((bench, pool): (Bench, Pool<DB>))
where
    for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
{
    // SQLite has no server that could take the lock from the borrower.
    let locks_are_free = async || {
        if bench.engine != Engine::Sqlite {
            bench.outside("INSERT INTO t (id) VALUES (1); DELETE FROM t").await;
        }
    };
    for fails in [false, true] {
        let mut kept = None;
        let body = async {
            kept.insert(pool.begin().await?).execute(insert(1)).await?;
            if fails { Err(sqlx::Error::RowNotFound) } else { Ok(()) }
        };
        let error = transaction(body).await.unwrap_err();
        assert!(fails || kind(&error) == Some(RolledBack) && error.to_string().contains(file!()), "{error}");
        locks_are_free().await;
        let mut kept = kept.unwrap();
        kept.execute(insert(2)).await.map(drop).unwrap_err();
        let _it_fails_or_has_nothing_to_commit = unseen::<DB>(&mut kept).execute("COMMIT").await;
        unseen::<DB>(&mut kept).execute(insert(3)).await.map(drop).unwrap_err();
        assert_eq!(kind(&kept.commit().await.unwrap_err()), Some(RolledBack));
    }
    let mut kept = None;
    let body = async { kept.insert(Acquire::acquire(&pool).await?).execute(insert(1)).await.map(drop) };
    assert_eq!(kind(&transaction(body).await.unwrap_err()), Some(InDoubt));
    locks_are_free().await;
    kept.take().unwrap().execute("COMMIT").await.map(drop).unwrap_err();
    pool.execute(insert(4)).await.unwrap();
    assert_eq!(bench.committed().await, [4]);
}

#[tokio::test]
async fn it_is_cut_off_and_cannot_commit() {
    let (postgres, mysql, sqlite) = (postgres().await, mysql().await, sqlite().await);
    finishes(async { tokio::join!(cannot_commit(postgres), cannot_commit(mysql), cannot_commit(sqlite)) })
        .await;
}

#[tokio::test]
#[ignore = "needs PgBouncer"]
async fn it_is_cut_off_behind_a_pooler_too() {
    let bench = Bench::new(Library::Sqlx, Engine::Postgres).await;
    let pool = PgPool::connect(&bench.url_through(Bouncer::shared(PoolMode::Transaction))).await.unwrap();
    finishes(cannot_commit((bench, pool))).await;
}

#[tokio::test]
async fn a_detached_connection_takes_no_transaction_along() {
    let (bench, pool) = postgres().await;
    let body = async {
        pool.execute(insert(1)).await?;
        let _it_fails_or_has_nothing_to_commit = pool.acquire().await?.detach().execute("COMMIT").await;
        sqlx::Result::Ok(())
    };
    assert_eq!(kind(&finishes(transaction(body)).await.unwrap_err()), Some(RolledBack));
    pool.begin().await.unwrap().commit().await.unwrap();
    let mut own = pool.acquire().await.unwrap().detach();
    finishes(pool.close()).await;
    own.execute(insert(2)).await.unwrap();
    assert_eq!(bench.committed().await, [2]);
}

#[tokio::test]
async fn a_forced_close_ends_its_session() {
    let (bench, pool) = postgres().await;
    let mut kept = pool.begin().await.unwrap();
    kept.execute(insert(1)).await.unwrap();
    finishes(pool.close_within(Duration::ZERO)).await;
    finishes(bench.outside("INSERT INTO t (id, n) VALUES (1, 7)")).await;
    assert_eq!(kind(&kept.commit().await.unwrap_err()), Some(RolledBack));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_read_waits_for_an_acquired_connection_that_has_written() {
    let bench = Bench::new(Library::Sqlx, Engine::Postgres).await;
    let pool = PgPool::connect(&bench.url()).await.unwrap();
    let count = || query_scalar::<_, i64>("SELECT count(*) FROM t").fetch_one(&pool);
    tokio::try_join!(count(), count()).unwrap();
    let body = async {
        let mut held = pool.acquire().await?;
        held.execute(insert(1)).await?;
        // A write on a plain connection is part of the transaction at once, so a read must wait for it.
        let late = async move {
            tokio::time::sleep(Duration::from_millis(100)).await;
            drop(held);
        };
        tokio::join!(count(), late).0
    };
    assert_eq!(finishes(transaction(body)).await.unwrap(), 1);
}
