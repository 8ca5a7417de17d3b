//! SQLite's one writer, whose turn the pool hands on.

use std::sync::Mutex;
use std::time::Duration;

use conformance::{Bench, Engine, Library, finishes};
use futures_util::future::try_join_all;
use scopepool::{Propagation, Transaction, scope, transaction};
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

#[tokio::test]
async fn a_queue_of_writers_leaves_the_slots_to_readers() {
    let (bench, pool) = in_wal_mode(Duration::from_secs(20)).await;
    pool.close().await;
    let pool: SqlitePool =
        SqlitePool::builder((*pool.connect_options()).clone()).max_size(2).build().unwrap().into();
    let write = || pool.execute("UPDATE t SET n = n + 1");
    let read = || pool.execute("SELECT * FROM t");
    let first = Transaction::new().begin().await.unwrap();
    first.run(write()).await.unwrap();
    let writer = async |number: usize| match number % 5 {
        0 => write().await.map(drop),
        1 => transaction(write()).await.map(drop),
        2 => scope(async { read().await.and(write().await) }).await.map(drop),
        3 => scope(async { read().await.and(transaction(write()).await) }).await.map(drop),
        _ => {
            let mut open = pool.begin_with("BEGIN IMMEDIATE").await?;
            open.execute("UPDATE t SET n = n + 1").await.and(open.commit().await)
        }
    };
    let reader = async {
        // The first writer has its turn until these are done.
        for _ in 0..20 {
            tokio::time::timeout(Duration::from_secs(10), read())
                .await
                .expect("a reader waits for writers")?;
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        Ok(first.commit().await?)
    };
    finishes(async { tokio::try_join!(try_join_all((0..60).map(writer)), reader) }).await.unwrap();
    assert_eq!(bench.outside("SELECT n FROM t").await, [61]);
}

#[tokio::test]
#[cfg(target_os = "linux")]
async fn writers_that_time_out_on_anothers_lock_leave_no_more_connections_than_max_size() {
    let (bench, pool) = in_wal_mode(Duration::from_secs(20)).await;
    pool.close().await;
    let options = (*pool.connect_options()).clone();
    let mut other = sqlx::ConnectOptions::connect(&options).await.unwrap();
    other.execute("BEGIN IMMEDIATE").await.unwrap();
    let builder = SqlitePool::builder(options.thread_name(|_| "counted-writer".into())).max_size(2);
    let pool: SqlitePool = builder.cleanup_timeout(Duration::from_millis(300)).build().unwrap().into();
    let threads = || {
        let names = std::fs::read_dir("/proc/self/task")
            .unwrap()
            .flat_map(|task| std::fs::read(task?.path().join("comm")));
        names.filter(|name| name.starts_with(b"counted-writer")).count()
    };
    for _ in 0..20 {
        let brief = Transaction::new().timeout(Duration::from_millis(100));
        finishes(brief.run(pool.execute("UPDATE t SET n = 1"))).await.unwrap_err();
        assert!(threads() <= 2, "{} threads", threads());
    }
    other.execute("COMMIT").await.unwrap();
    finishes(transaction(pool.execute("UPDATE t SET n = 2"))).await.unwrap();
    assert_eq!(bench.outside("SELECT n FROM t").await, [2]);
}
