//! Requests a second against a real server: 32 tasks, a pool of 8, pgbench's tables at scale 10.

use std::time::{Duration, Instant};

use harness::{Server, program, run as run_command};
use scopepool::{Coordinator, PgPool, transaction};
use tokio::runtime::Runtime;
use tokio::task::JoinSet;

use crate::contenders::{self, Bare, Bb8, Deadpool, Library, WRITE};
use crate::table::{Contender, compare, is_wanted};

const TASKS: usize = 32;
const ACCOUNTS: i32 = 1_000_000;
const SLICE: Duration = Duration::from_millis(300);
const TITLES: [&str; 3] = ["point read", "two-write transaction", "pipelined read"];

fn rate<F: Future + Send + 'static>(
    runtime: &Runtime,
    request: impl Fn([i32; 2]) -> F + Clone + Send + 'static,
) -> f64 {
    let run = |length: Duration| {
        let start = Instant::now();
        let task = |_| {
            let request = request.clone();
            async move {
                let mut done = 0u32;
                while start.elapsed() < length {
                    // In rising order, so that no two transactions wait for each other.
                    request([fastrand::i32(1..ACCOUNTS / 2), fastrand::i32(ACCOUNTS / 2..=ACCOUNTS)]).await;
                    done += 1;
                }
                done
            }
        };
        let done = runtime.block_on(async { (0..TASKS).map(task).collect::<JoinSet<_>>().join_all().await });
        f64::from(done.iter().sum::<u32>()) / start.elapsed().as_secs_f64()
    };
    // Its connections have been idle while the others ran.
    run(SLICE / 10);
    run(SLICE)
}

fn contender<'a>(runtime: &'a Runtime, name: &'a str, library: impl Library, writes: bool) -> Contender<'a> {
    let request = move |accounts: [i32; 2]| {
        let library = library.clone();
        async move {
            if writes {
                library.write(accounts).await
            } else {
                _ = library.read(accounts[fastrand::usize(..2)]).await
            }
        }
    };
    (name, Box::new(move || rate(runtime, request.clone())))
}

fn server() -> Server {
    let server = Server::start(&[
        "shared_buffers = 512MB",
        "max_wal_size = 8GB",
        "checkpoint_timeout = 1h",
        "autovacuum = off",
    ]);
    run_command(server.scratch().command(program("pgbench")).args([
        "-i",
        "-q",
        "-s",
        "10",
        "-F",
        "90",
        &server.url(),
    ]));
    // Touches every page, so that no contender pays for reading it in or for its first write.
    server.sql("UPDATE pgbench_accounts SET abalance = 0 WHERE aid % 20 = 0");
    server.sql("SELECT count(*) FROM pgbench_accounts a JOIN generate_series(1, 1000000, 20) n ON a.aid = n");
    server
}

fn beside_the_peers(runtime: &Runtime, title: &str, url: &str) {
    let (writes, pipelined) = (title.contains(TITLES[1]), title.contains(TITLES[2]));
    let ours = contenders::scopepool(url);
    let mut all = vec![
        contender(runtime, "scopepool", if pipelined { ours.pipelined() } else { ours }, writes),
        contender(runtime, "deadpool tuned", Deadpool::<true>::new(url), writes),
        contender(runtime, "bare", runtime.block_on(Bare::new(url, pipelined)), writes),
    ];
    if !pipelined {
        all.extend([
            contender(runtime, "deadpool", Deadpool::<false>::new(url), writes),
            contender(runtime, "bb8", runtime.block_on(Bb8::new(url)), writes),
            contender(runtime, "bb8 tuned", runtime.block_on(contenders::tuned_bb8(url)), writes),
            contender(runtime, "sqlx", runtime.block_on(contenders::sqlx(url, false)), writes),
            contender(runtime, "sqlx tuned", runtime.block_on(contenders::sqlx(url, true)), writes),
        ]);
    }
    let _inside = runtime.enter();
    compare(title, "requests a second", all);
}

fn two_phase(runtime: &Runtime, title: &str, servers: [&Server; 2]) {
    let pools = servers.map(|server| contenders::scopepool(&server.url()));
    let _coordinator = runtime
        .block_on(Coordinator::builder("bench").pool("a", &pools[0]).pool("b", &pools[1]).start())
        .unwrap();
    let write = async |pool: &PgPool, account: i32| pool.execute(WRITE, &[&account, &1]).await;
    let both = |as_one: bool| {
        let pools = pools.clone();
        move |[first, second]: [i32; 2]| {
            let [a, b] = pools.clone();
            async move {
                let result = match as_one {
                    true => transaction(async { write(&a, first).await.and(write(&b, second).await) }).await,
                    false => transaction(write(&a, first)).await.and(transaction(write(&b, second)).await),
                };
                result.unwrap()
            }
        }
    };
    let contenders: Vec<Contender> = vec![
        ("one two-phase commit", Box::new(|| rate(runtime, both(true)))),
        ("two plain commits", Box::new(|| rate(runtime, both(false)))),
    ];
    compare(title, "pairs of writes a second", contenders);
}

pub fn run(runtime: &Runtime) {
    let first = std::cell::LazyCell::new(server);
    for work in TITLES {
        for is_far in [false, true] {
            let title = format!("postgres: {work}, {}", if is_far { "far" } else { "loopback" });
            if is_wanted(&title) {
                let port = if is_far { crate::far::start(first.port()) } else { first.port() };
                let url = format!(
                    "postgres://postgres:{}@127.0.0.1:{port}/postgres?sslmode=disable",
                    harness::PASSWORD
                );
                beside_the_peers(runtime, &title, &url);
            }
        }
    }
    let title = "postgres: a write on each of two servers";
    if is_wanted(title) {
        two_phase(runtime, title, [&first, &server()]);
    }
}
