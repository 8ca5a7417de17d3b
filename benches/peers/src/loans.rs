//! sqlx's `acquire` and `begin`, on sqlx's own pool with its defaults and on ours, on each database.

use harness::{MySqlServer, Scratch};
use scopepool_sqlx::Sqlx;
use sqlx::pool::PoolOptions;
use sqlx::{MySql, Postgres, Sqlite};
use tokio::runtime::Runtime;

use crate::contenders::SIZE;
use crate::rate::{TASKS, TURNS, warmed};
use crate::table::{compare, is_wanted};
use crate::{far, postgres};

const ROWS: i32 = 100_000;
const TABLE: &str = "CREATE TABLE loans (id integer PRIMARY KEY, balance integer NOT NULL); INSERT INTO loans \
    WITH RECURSIVE n (i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM n WHERE i < 999) \
    SELECT a.i * 1000 + b.i, 0 FROM n a, n b WHERE a.i < 100";

/// The same two requests, for any pool that has sqlx's methods. Their SQL runs on `$executor`.
macro_rules! contender {
    ($runtime:expr, $name:expr, $pool:expr, $crowd:expr, $writes:expr, $parameter:literal, |$lent:ident| $executor:expr) => {{
        let (pool, writes) = ($pool, $writes);
        warmed($runtime, $name, $crowd, move || {
            let pool = pool.clone();
            async move {
                if writes {
                    let mut $lent = pool.begin().await.unwrap();
                    // In rising order, so that no two transactions deadlock.
                    for id in [fastrand::i32(0..ROWS / 2), fastrand::i32(ROWS / 2..ROWS)] {
                        let write = concat!("UPDATE loans SET balance = balance + 1 WHERE id = ", $parameter);
                        sqlx::query(write).bind(id).execute($executor).await.unwrap();
                    }
                    $lent.commit().await.unwrap();
                } else {
                    let read = sqlx::query(concat!("SELECT balance FROM loans WHERE id = ", $parameter));
                    let mut $lent = pool.acquire().await.unwrap();
                    read.bind(fastrand::i32(0..ROWS)).fetch_one($executor).await.unwrap();
                }
            }
        })
    }};
}

/// Measures both requests at each of `$places`, which are distances with their URLs.
macro_rules! rows {
    ($runtime:ident, $database:ty, $name:literal, $parameter:literal, $writers:expr, $places:expr) => {
        for (number, (distance, url)) in $places.into_iter().enumerate() {
            let _inside = $runtime.enter();
            let theirs =
                || PoolOptions::<$database>::new().max_connections(SIZE as u32).connect_lazy(&url).unwrap();
            let ours = || {
                let manager = Sqlx::<$database>::new(url.parse().unwrap());
                scopepool_sqlx::Pool::from(scopepool::Pool::builder(manager).max_size(SIZE).build().unwrap())
            };
            if number == 0 {
                $runtime.block_on(sqlx::raw_sql(TABLE).execute(&theirs())).unwrap();
            }
            let turns = if distance == "far" { 1 } else { TURNS };
            for (work, writes, tasks) in
                [("acquire and read", false, TASKS), ("begin and two writes", true, $writers)]
            {
                let (title, crowd) = (format!("loans, {}: {work}, {distance}", $name), (tasks, turns));
                if is_wanted(&title) {
                    let all = vec![
                        contender!($runtime, "sqlx", theirs(), crowd, writes, $parameter, |lent| &mut *lent),
                        contender!($runtime, "scopepool", ours(), crowd, writes, $parameter, |lent| {
                            &mut *lent
                        }),
                        contender!(
                            $runtime,
                            "scopepool, unseen",
                            ours(),
                            crowd,
                            writes,
                            $parameter,
                            |lent| lent.as_mut()
                        ),
                    ];
                    compare(&title, "requests a second", turns, all);
                }
            }
        }
    };
}

fn has_wanted_row(database: &str) -> bool {
    let titles = ["acquire and read", "begin and two writes"]
        .map(|work| ["loopback", "far"].map(|distance| format!("loans, {database}: {work}, {distance}")));
    titles.iter().flatten().any(|title| is_wanted(title))
}

pub fn run(runtime: &Runtime) {
    let near_and_far =
        |port, url: fn(u16) -> String| [("loopback", url(port)), ("far", url(far::start(port)))];
    if has_wanted_row("PostgreSQL") {
        let server = harness::Server::start(&[]);
        rows!(runtime, Postgres, "PostgreSQL", "$1", TASKS, near_and_far(server.port(), postgres::url));
    }
    if has_wanted_row("MariaDB") {
        let server = MySqlServer::start(&["--innodb-log-file-size=512M"], "CREATE DATABASE bench;");
        rows!(
            runtime,
            MySql,
            "MariaDB",
            "?",
            TASKS,
            near_and_far(server.port(), |port| MySqlServer::url(port, "bench"))
        );
    }
    if has_wanted_row("SQLite") {
        let scratch = Scratch::new();
        let url = format!("sqlite://{}/bench.db?mode=rwc", scratch.path().display());
        let in_wal_mode = async {
            sqlx::raw_sql("PRAGMA journal_mode = WAL").execute(&sqlx::SqlitePool::connect(&url).await?).await
        };
        runtime.block_on(in_wal_mode).unwrap();
        rows!(runtime, Sqlite, "SQLite", "?", 1, [("loopback", url)]);
    }
}
