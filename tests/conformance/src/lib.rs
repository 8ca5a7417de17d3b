//! A database with a table, a connection that watches it from outside, and pools on it.

mod alias;
mod failure;
mod library;
mod node;
mod relay;
mod subjects;

use std::cell::Cell;
use std::sync::Arc;
use std::time::Duration;

pub use alias::Alias;
pub use failure::{Failure, assert_fails};
use futures_util::future::LocalBoxFuture;
use harness::{Bouncer, Database, MySqlServer, PoolMode, Scratch};
pub use library::{Library, Requires, Setup};
pub use node::Node;
pub use relay::{Mishap, Trap};
use sqlx::{AnyConnection, AssertSqlSafe, Connection};
pub use subjects::{CoreHandle, CorePool, LoanUse, Subject, SubjectHandle};
use tokio::time::{sleep, timeout};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Engine {
    Postgres,
    MySql,
    Sqlite,
}

/// How a bench's pools reach PostgreSQL.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Route {
    Direct,
    /// Through PgBouncer in this mode, with no option set.
    Pooler(PoolMode),
    /// Through PgBouncer in session mode, with `transaction_pooler(false)`.
    TrustedPooler,
}

impl Route {
    fn bouncer(self) -> Option<u16> {
        match self {
            Self::Direct => None,
            Self::Pooler(mode) => Some(Bouncer::shared(mode)),
            Self::TrustedPooler => Some(Bouncer::shared(PoolMode::Session)),
        }
    }
}

enum Place {
    Postgres(Box<Database>),
    MySql(String),
    Sqlite(Scratch),
}

pub struct Bench {
    pub library: Library,
    pub engine: Engine,
    pub route: Route,
    place: Place,
}

thread_local! {
    static SECONDS_LEFT: Cell<u32> = const { Cell::new(0) };
}

/// Restarts the timeout of [`finishes`], for a long test that is making progress.
pub fn has_progressed() {
    SECONDS_LEFT.set(25);
}

/// Turns a hang into a failure, after 25 s, which is shorter than the pool's own wait.
///
/// The seconds are counted one by one, so that the time in which `work` blocks to start a server counts only once.
pub async fn finishes<F: Future>(work: F) -> F::Output {
    let mut work = Box::pin(work);
    has_progressed();
    while SECONDS_LEFT.replace(SECONDS_LEFT.get().saturating_sub(1)) > 0 {
        if let Ok(output) = timeout(Duration::from_secs(1), &mut work).await {
            return output;
        }
    }
    panic!("it hangs")
}

/// What a test of a promise returns: nothing, or a result that must be `Ok`.
pub trait Verdict {
    fn check(self);
}

impl Verdict for () {
    fn check(self) {}
}

impl Verdict for Result<(), Failure> {
    fn check(self) {
        self.unwrap();
    }
}

/// Tests one promise on a new bench. It is not generic, as it is called from over a thousand places.
pub fn test(
    (library, engine, route): (Library, Engine, Route),
    promise: fn(&Bench) -> LocalBoxFuture<'_, ()>,
) {
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build().unwrap();
    runtime.block_on(async {
        let bench = Bench { route, ..Bench::new(library, engine).await };
        finishes(promise(&bench)).await;
    });
}

pub async fn eventually(mut is_so: impl AsyncFnMut() -> bool) {
    while !is_so().await {
        sleep(Duration::from_millis(10)).await;
    }
}

/// Runs SQL on a connection of its own, and returns the first column.
pub async fn outside(url: &str, sql: &str) -> Vec<i64> {
    sqlx::any::install_default_drivers();
    let mut connection = AnyConnection::connect(url).await.unwrap();
    let rows = sqlx::raw_sql(AssertSqlSafe(sql)).fetch_all(&mut connection).await.unwrap();
    connection.close().await.unwrap();
    rows.iter().map(|row| sqlx::Row::get(row, 0)).collect()
}

impl Bench {
    pub async fn new(library: Library, engine: Engine) -> Self {
        sqlx::any::install_default_drivers();
        let place = match engine {
            Engine::Postgres => Place::Postgres(Database::new().await.into()),
            Engine::Sqlite => Place::Sqlite(Scratch::new()),
            Engine::MySql => {
                let name = format!("test_{:x}", fastrand::u64(..));
                let mut admin = AnyConnection::connect(&MySqlServer::url(MySqlServer::shared().port(), ""))
                    .await
                    .unwrap();
                sqlx::raw_sql(AssertSqlSafe(format!("CREATE DATABASE {name}")))
                    .execute(&mut admin)
                    .await
                    .unwrap();
                Place::MySql(name)
            }
        };
        let bench = Self { library, engine, route: Route::Direct, place };
        bench.outside("CREATE TABLE t (id bigint PRIMARY KEY, n bigint NOT NULL DEFAULT 0)").await;
        bench
    }

    pub fn url(&self) -> String {
        match &self.place {
            Place::Postgres(database) => database.url(),
            Place::MySql(name) => MySqlServer::url(MySqlServer::shared().port(), name),
            Place::Sqlite(folder) => format!("sqlite://{}/file?mode=rwc", folder.path().display()),
        }
    }

    pub fn address(&self) -> (String, u16) {
        match &self.place {
            Place::Postgres(database) => database.address(),
            _ => ("127.0.0.1".into(), MySqlServer::shared().port()),
        }
    }

    pub fn url_through(&self, port: u16) -> String {
        match &self.place {
            Place::Postgres(database) => database.url_through(port),
            Place::MySql(name) => MySqlServer::url(port, name),
            Place::Sqlite(_) => panic!("a file has no link"),
        }
    }

    pub fn pool(&self, size: usize) -> Arc<dyn Subject> {
        self.pool_with(Setup::of(size))
    }

    pub fn pool_with(&self, setup: Setup) -> Arc<dyn Subject> {
        self.open(self.route.bouncer().map_or_else(|| self.url(), |port| self.url_through(port)), setup)
    }

    /// A pool whose connections pass through a [`Trap`].
    pub async fn trapped_pool(&self, setup: Setup) -> (Arc<dyn Subject>, Trap) {
        let server = self.route.bouncer().map_or_else(|| self.address(), |port| ("127.0.0.1".into(), port));
        let trap = Trap::before(server).await;
        (self.open(self.url_through(trap.port), setup), trap)
    }

    /// Whether its pools follow the rules for a pooler in transaction mode.
    pub fn is_behind_pooler(&self) -> bool {
        matches!(self.route, Route::Pooler(_))
    }

    fn open(&self, url: String, mut setup: Setup) -> Arc<dyn Subject> {
        if self.route == Route::TrustedPooler {
            setup.transaction_pooler = Some(false);
        }
        self.library.open_with(self.engine, &[&url], setup)
    }

    /// A query for the server's id of its session, as text.
    pub fn session(&self) -> &'static str {
        match self.engine {
            Engine::Postgres => "SELECT pg_backend_pid()::text AS n",
            Engine::MySql => "SELECT CAST(connection_id() AS char) AS n",
            Engine::Sqlite => panic!("a file has no sessions"),
        }
    }

    /// Another database of the same kind.
    pub async fn another(&self) -> Self {
        Self { route: self.route, ..Self::new(self.library, self.engine).await }
    }

    pub async fn outside(&self, sql: &str) -> Vec<i64> {
        outside(&self.url(), sql).await
    }

    pub async fn committed(&self) -> Vec<i64> {
        self.outside("SELECT id FROM t ORDER BY id").await
    }

    /// A query that takes minutes and returns nothing meanwhile.
    pub fn slow(&self) -> &'static str {
        match self.engine {
            Engine::Postgres => "SELECT count(*) FROM pg_sleep(600)",
            Engine::MySql => "SELECT count(*) FROM (SELECT 1 AS n UNION SELECT 2) AS s WHERE sleep(600) = n",
            Engine::Sqlite => {
                "WITH RECURSIVE s(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM s) SELECT count(*) FROM s"
            }
        }
    }

    /// How many of those the server is running. SQLite cannot be asked.
    pub async fn slow_queries(&self) -> Option<i64> {
        let sql = match self.engine {
            Engine::Postgres => {
                "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'PgSleep'"
            }
            Engine::MySql => {
                "SELECT count(*) FROM information_schema.processlist WHERE db = database() AND state = 'User sleep'"
            }
            Engine::Sqlite => return None,
        };
        Some(self.outside(sql).await[0])
    }

    /// Waits until the server is running this many. On SQLite, it only gives one time to start.
    pub async fn until_slow_queries(&self, count: i64) {
        if self.engine == Engine::Sqlite {
            return sleep(Duration::from_millis(100)).await;
        }
        eventually(async || self.slow_queries().await == Some(count)).await;
    }

    /// Polls `work` until its slow query is running, and drops it.
    pub async fn abandon(&self, work: impl Future) {
        let is_running = async {
            sleep(Duration::from_millis(100)).await;
            eventually(async || self.slow_queries().await != Some(0)).await
        };
        tokio::select! {
            _ = work => panic!("the slow query ended"),
            () = is_running => {}
        }
    }

    /// The numbers from 1 to `count`, in a column `n`.
    pub fn series(&self, count: u64) -> String {
        match self.engine {
            Engine::Postgres => format!("SELECT generate_series(1, {count}::int8) AS n"),
            Engine::MySql if MySqlServer::is_oracles() => format!(
                "WITH RECURSIVE s(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM s WHERE i < 1000) \
                 SELECT /*+ NO_BNL() */ CAST(row_number() OVER () AS signed) AS n FROM s a, s b, s c, s d LIMIT {count}"
            ),
            Engine::MySql => format!("SELECT CAST(seq AS signed) AS n FROM seq_1_to_{count}"),
            Engine::Sqlite => {
                format!(
                    "WITH RECURSIVE s(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM s WHERE n < {count}) SELECT n FROM s"
                )
            }
        }
    }
}
