//! What the topics share.

pub mod fake;
pub mod logs;
pub mod oracle;

use std::fmt::Debug;
use std::process::Command;
use std::task::Poll;
use std::time::Duration;

use harness::{Database, Relay};
pub use harness::{PATIENCE, eventually};
use scopepool::pool::Builder;
use scopepool::postgres::driver::Client;
use scopepool::{Error, ErrorKind, Manager, PgPool, Pool, Postgres, Propagation, Transaction};

pub const INSERT: &str = "INSERT INTO t VALUES ($1)";
/// For a server of one's own; on the shared one, use [`Bench::until_sleeping`].
pub const SLEEPING: &str = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'";

pub fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// A database with a table `t (id int)`, a connection to watch it from outside, and a relay to it.
pub struct Bench {
    pub outside: Client,
    pub relay: Relay,
    pub database: Database,
}

impl Bench {
    pub async fn new() -> Self {
        logs::install();
        let database = Database::new().await;
        let outside = harness::connect(&database.url()).await;
        outside.batch_execute("CREATE TABLE t (id int PRIMARY KEY)").await.unwrap();
        Self { outside, relay: Relay::to(database.address()).await, database }
    }

    pub async fn with_pool(size: usize) -> (Self, PgPool) {
        let bench = Self::new().await;
        let pool = bench.pool(size);
        (bench, pool)
    }

    /// The URL through the relay.
    pub fn url(&self) -> String {
        self.database.url_through(self.relay.port())
    }

    pub fn postgres(&self) -> Postgres {
        Postgres::from_url(&self.url()).unwrap()
    }

    pub fn builder(&self, size: usize) -> Builder<Postgres> {
        Pool::builder(self.postgres()).require_context(false).max_size(size)
    }

    pub fn pool(&self, size: usize) -> PgPool {
        self.builder(size).build().unwrap()
    }

    pub async fn sql(&self, sql: &str) {
        self.outside.batch_execute(sql).await.unwrap();
    }

    /// The committed rows of `t`.
    pub async fn ids(&self) -> Vec<i32> {
        self.outside.query_scalar("SELECT id FROM t ORDER BY id", &[]).await.unwrap()
    }

    /// How many other sessions of this database meet a condition on `pg_stat_activity`.
    pub async fn sessions(&self, condition: &str) -> i64 {
        let sql = format!(
            "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() \
             AND backend_type = 'client backend' AND pid <> pg_backend_pid() AND {condition}"
        );
        self.outside.query_one_scalar(&sql, &[]).await.unwrap()
    }

    pub async fn until_sleeping(&self, count: i64) {
        eventually(async || self.sessions("wait_event = 'PgSleep'").await == count).await;
    }
}

pub fn pool_at(url: &str, size: usize) -> PgPool {
    logs::install();
    Pool::builder(Postgres::from_url(url).unwrap()).require_context(false).max_size(size).build().unwrap()
}

pub async fn insert(pool: &PgPool, id: i32) -> Result<(), Error> {
    pool.get().await?.execute(INSERT, &[&id]).await.map(drop)
}

pub async fn pid_of(pool: &PgPool) -> Result<i32, Error> {
    pool.query_one_scalar("SELECT pg_backend_pid()", &[]).await
}

pub async fn show(pool: &PgPool, setting: &str) -> String {
    pool.query_one_scalar("SELECT coalesce(current_setting($1, true), '')", &[&setting]).await.unwrap()
}

pub fn with(propagation: Propagation) -> Transaction {
    Transaction::new().propagation(propagation)
}

pub fn on_purpose() -> Result<(), Error> {
    Err(Error::other("on purpose"))
}

/// Asserts the kind of an error, and words of its message.
#[track_caller]
pub fn assert_fails<T: Debug>(result: Result<T, Error>, kind: ErrorKind, words: &str) -> Error {
    let error = result.expect_err("it should have failed");
    assert!(
        error.kind() == kind && error.to_string().contains(words),
        "expected {kind:?} with {words:?}, got {error:?}"
    );
    error
}

/// Fails the test if `work` hangs.
#[track_caller]
pub fn finishes<F: Future>(work: F) -> impl Future<Output = F::Output> {
    let caller = std::panic::Location::caller();
    async move { tokio::time::timeout(PATIENCE / 3, work).await.unwrap_or_else(|_| panic!("{caller} hung")) }
}

/// Drives `work` until it has been woken `wakes` times, and then stops polling it. With 0 it is polled
/// once. Returns its output if it finished first.
pub async fn park_after<F: Future + Unpin>(wakes: u32, work: &mut F) -> Option<F::Output> {
    let mut left = wakes + 1;
    std::future::poll_fn(|cx| {
        left -= 1;
        match std::pin::Pin::new(&mut *work).poll(cx) {
            Poll::Pending if left == 0 => Poll::Ready(None),
            poll => poll.map(Some),
        }
    })
    .await
}

/// Proves that no slot is lost: all of them can be held at once.
pub async fn assert_whole<M: Manager>(pool: &Pool<M>) {
    let size = pool.status().max_size;
    let all = futures_util::future::try_join_all((0..size).map(|_| pool.get_unshareable()));
    let held = tokio::time::timeout(PATIENCE, all).await.expect("the full capacity comes back").unwrap();
    assert_eq!((held.len(), pool.status().in_use), (size, size));
}

/// This binary again, to run one test in a process of its own.
pub fn rerun(test: &str) -> Command {
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args([test, "--exact", "--nocapture", "--include-ignored"]);
    command
}

/// The most bytes that this process has had resident.
#[cfg(target_os = "linux")]
pub fn peak_memory() -> usize {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    line.trim().trim_end_matches(" kB").parse::<usize>().unwrap() * 1024
}
