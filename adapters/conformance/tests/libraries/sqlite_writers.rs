//! SQLite's one writer, whose turn the pool hands on.

use std::sync::Mutex;
use std::time::Duration;

use conformance::{Bench, Engine, Library, finishes};
use futures_util::future::try_join_all;
use scopepool::{Propagation, Transaction, transaction};
use scopepool_sqlx::SqlitePool;
use sqlx::Executor;
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode};

async fn in_wal_mode(busy_timeout: Duration) -> (Bench, SqlitePool) {
    let bench = Bench::new(Library::Sqlx, Engine::Sqlite).await;
    let options: SqliteConnectOptions = bench.url().parse().unwrap();
    let options = options
        .journal_mode(SqliteJournalMode::Wal)
        .busy_timeout(busy_timeout)
        .synchronous(sqlx::sqlite::SqliteSynchronous::Off);
    let pool: SqlitePool = SqlitePool::builder(options).max_size(13).min_size(13).build().unwrap().into();
    pool.execute("INSERT INTO t (id) VALUES (1)").await.unwrap();
    pool.warm_up().await.unwrap();
    (bench, pool)
}

#[tokio::test]
async fn writers_take_turns_while_readers_go_on() {
    const ROUNDS: usize = 10;
    let ((bench, pool), order) = (in_wal_mode(Duration::from_secs(5)).await, Mutex::new(Vec::new()));
    let write = async |writer: usize| -> sqlx::Result<()> {
        pool.execute("UPDATE t SET n = n + 1").await?;
        order.lock().unwrap().push(writer);
        Ok(())
    };
    let hold = async |writer: usize| -> sqlx::Result<()> {
        write(writer).await?;
        tokio::time::sleep(Duration::from_millis(10)).await;
        let beside = Transaction::new().propagation(Propagation::RequiresNew).read_only(true);
        beside.run(pool.execute("SELECT * FROM t")).await.map(drop)
    };
    let writer = async |writer: usize| -> sqlx::Result<()> {
        for _ in 0..ROUNDS {
            if writer == 0 { write(writer).await? } else { transaction(hold(writer)).await? }
        }
        Ok(())
    };
    finishes(try_join_all((0..12).map(writer))).await.unwrap();
    assert_eq!(bench.outside("SELECT n FROM t").await, [12 * ROUNDS as i64]);
    // SQLite by itself lets a writer begin again at once, so that it has all its turns before most have any.
    let order = order.into_inner().unwrap();
    assert!((0..12).all(|writer| order[..order.len() / 2].contains(&writer)), "{order:?}");
}

#[tokio::test]
async fn a_wait_that_ends_names_the_writer() {
    let (_bench, pool) = in_wal_mode(Duration::from_millis(50)).await;
    let write = || pool.execute("UPDATE t SET n = n + 1");
    let (open, line) = (Transaction::new().begin().await.unwrap(), line!());
    open.run(write()).await.unwrap();
    for error in [finishes(write()).await.unwrap_err(), finishes(transaction(write())).await.unwrap_err()] {
        assert!(error.to_string().contains(&format!("sqlite_writers.rs:{line}:")), "{error}");
        assert_eq!(error.as_database_error().unwrap().code().unwrap(), "5");
    }
    open.commit().await.unwrap();
    write().await.unwrap();

    let (_own, line) = (pool.begin_with("BEGIN IMMEDIATE").await.unwrap(), line!());
    let error = finishes(write()).await.unwrap_err();
    assert!(error.to_string().contains(&format!("sqlite_writers.rs:{line}:")), "{error}");
}
