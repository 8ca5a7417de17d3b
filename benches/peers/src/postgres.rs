//! Requests a second against a real server: 32 tasks, a pool of 8, pgbench's tables at scale 10.

use std::cell::LazyCell;
use std::iter::repeat_n;

use harness::{Server, program, run as run_command};
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;
use scopepool::coordinator::Builder;
use scopepool::{Coordinator, PgPool, transaction};
use tokio::runtime::Runtime;
use tokio::task::JoinSet;

use crate::chart::Panel;
use crate::contenders::{self, Bb8, Deadpool, Library, Scopepool, Style};
use crate::rate::{TASKS, TURNS, rate, warmed};
use crate::shapes;
use crate::table::{Contender, Ratios, compare, is_wanted};
use crate::work::{ACCOUNT, SQL, Work, any_account};

fn contender<'a>(
    runtime: &'a Runtime,
    name: &'static str,
    library: impl Library,
    (work, tasks, turns): (Work, usize, u32),
) -> Contender<'a> {
    let request = move || {
        let library = library.clone();
        async move {
            match work.transaction() {
                Some(steps) => library.transact(&steps).await,
                None if work == Work::LoneWrite => library.write(any_account()).await,
                None => _ = library.read(any_account()).await,
            }
        }
    };
    warmed(runtime, name, (tasks, turns), request)
}

pub fn server() -> Server {
    let server = Server::create();
    server.configure(&[
        "shared_buffers = 512MB",
        "max_wal_size = 8GB",
        "checkpoint_timeout = 1h",
        "autovacuum = off",
    ]);
    shapes::offer_tls(&server);
    server.boot();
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
    shapes::add_tables(&server);
    server
}

pub fn url(port: u16) -> String {
    format!("postgres://postgres:{}@127.0.0.1:{port}/postgres?sslmode=disable", harness::PASSWORD)
}

/// `with_all` adds the peers that are slower than tuned deadpool, or no faster.
fn beside_the_peers(runtime: &Runtime, title: &str, port: u16, work: Work, with_all: bool) -> Ratios {
    let url = &url(port);
    let ours = |queues| {
        let pool = contenders::scopepool(url);
        Scopepool { pool: if work == Work::PipelinedRead { pool.pipelined() } else { pool }, queues }
    };
    let row = (work, TASKS, if title.ends_with("far") { 1 } else { TURNS });
    let mut all = vec![
        contender(runtime, "deadpool, tuned", Deadpool::new(url, Style::Tuned), row),
        contender(runtime, "scopepool", ours(false), row),
    ];
    if work.transaction().is_some() {
        all.extend([
            contender(runtime, "scopepool, queued", ours(true), row),
            contender(
                runtime,
                "deadpool, pipelined by hand",
                Deadpool::new(url, Style::PipelinedByHand),
                row,
            ),
        ]);
    }
    if with_all {
        all.extend([
            contender(runtime, "deadpool", Deadpool::new(url, Style::AsItsReadme), row),
            contender(runtime, "bb8", runtime.block_on(Bb8::new(url)), row),
            contender(runtime, "bb8, tuned", runtime.block_on(contenders::tuned_bb8(url)), row),
            contender(runtime, "sqlx", runtime.block_on(contenders::sqlx(url, false)), row),
            contender(runtime, "sqlx, tuned", runtime.block_on(contenders::sqlx(url, true)), row),
            contender(runtime, "sqlx on scopepool", contenders::sqlx_on_scopepool(url), row),
        ]);
    }
    let _inside = runtime.enter();
    compare(title, "requests a second", row.2, all)
}

/// The time that this process spends outside the kernel for each TPC-B transaction.
fn client_time(runtime: &Runtime, title: &str, port: u16) {
    fn timed<'a>(runtime: &'a Runtime, name: &'static str, library: impl Library) -> Contender<'a> {
        const EACH: usize = 20;
        let user_time = || getrusage(UsageWho::RUSAGE_SELF).unwrap().user_time().num_microseconds();
        let run = move || {
            let task = |library: _| async move {
                for _ in 0..EACH {
                    Library::transact(&library, &Work::TpcB.transaction().unwrap()).await;
                }
            };
            let before = user_time();
            runtime.block_on(async {
                repeat_n(library.clone(), TASKS).map(task).collect::<JoinSet<_>>().join_all().await
            });
            (user_time() - before) as f64 / (TASKS * EACH) as f64
        };
        run();
        (name, Box::new(run))
    }
    let url = &url(port);
    let both = vec![
        timed(runtime, "deadpool, tuned", Deadpool::new(url, Style::Tuned)),
        timed(runtime, "scopepool", Scopepool { pool: contenders::scopepool(url), queues: false }),
    ];
    compare(title, "µs a transaction", TURNS, both);
}

fn two_phase(runtime: &Runtime, title: &str, servers: [&Server; 2]) {
    let pools = servers.map(|server| contenders::scopepool(&server.url()));
    let _coordinator = runtime
        .block_on(Coordinator::builder("bench").pool("a", &pools[0]).pool("b", &pools[1]).start())
        .unwrap();
    let write = async |pool: &PgPool| pool.execute(SQL[ACCOUNT], &[&any_account(), &1]).await;
    let both = |as_one: bool| {
        let pools = pools.clone();
        move || {
            let [a, b] = pools.clone();
            async move {
                let result = match as_one {
                    true => transaction(async { write(&a).await.and(write(&b).await) }).await,
                    false => transaction(write(&a)).await.and(transaction(write(&b)).await),
                };
                result.unwrap()
            }
        }
    };
    let contenders: Vec<Contender> = vec![
        ("two plain commits", Box::new(|| rate(runtime, (TASKS, TURNS), both(false)))),
        ("one two-phase commit", Box::new(|| rate(runtime, (TASKS, TURNS), both(true)))),
    ];
    compare(title, "pairs of writes a second", TURNS, contenders);
}

/// What `settle_commits` costs. The coordinator deletes receipts while it is measured.
fn settled<L: Library>(runtime: &Runtime, title: &str, open: impl Fn(Builder) -> (L, Builder)) {
    if is_wanted(title) {
        let _inside = runtime.enter();
        let [(plain, _), (settled, builder)] = [(); 2].map(|()| open(Coordinator::builder("bench")));
        let _coordinator = runtime.block_on(builder.settle_commits(true).start()).unwrap();
        let row = (Work::TwoWrites, TASKS, TURNS);
        let both = vec![contender(runtime, "plain", plain, row), contender(runtime, "settled", settled, row)];
        compare(title, "requests a second", TURNS, both);
    }
}

/// Returns the rows on loopback, and those far away.
pub fn run(runtime: &Runtime, first: &LazyCell<Server>) -> [Panel; 2] {
    let panels = [("loopback", "On loopback"), ("far", "Over a 1 ms relay")].map(|(distance, heading)| {
        let row = |work: Work| {
            let title = format!("postgres: {}, {distance}", work.name());
            is_wanted(&title).then(|| {
                first.sql("TRUNCATE pgbench_history");
                let port = if distance == "far" { crate::far::start(first.port()) } else { first.port() };
                let with_all = matches!(work, Work::PointRead | Work::TwoWrites);
                (work.name(), beside_the_peers(runtime, &title, port, work, with_all))
            })
        };
        (heading, Work::ALL.into_iter().filter_map(row).collect::<Vec<_>>())
    });
    let title = "postgres: the client's CPU time for TPC-B";
    if is_wanted(title) {
        client_time(runtime, title, first.port());
    }
    for (title, queues) in
        [("postgres: settled commits, awaited", false), ("postgres: settled commits, queued", true)]
    {
        settled(runtime, title, |coordinator| {
            let pool = contenders::scopepool(&url(first.port()));
            (Scopepool { pool: pool.clone(), queues }, coordinator.pool("main", &pool))
        });
    }
    settled(runtime, "postgres: settled commits, through sqlx", |coordinator| {
        let pool = contenders::sqlx_on_scopepool(&url(first.port()));
        (pool.clone(), coordinator.pool("main", &pool))
    });
    let title = "postgres: a write on each of two servers";
    if is_wanted(title) {
        two_phase(runtime, title, [first, &server()]);
    }
    let title = "postgres: two writes, fsync on";
    if is_wanted(title) {
        first.sql("ALTER SYSTEM SET fsync = on");
        first.sql("SELECT pg_reload_conf(), pg_sleep(1)");
        assert_eq!(first.sql("SHOW fsync").trim(), "on");
        first.sql("CHECKPOINT");
        beside_the_peers(runtime, title, first.port(), Work::TwoWrites, false);
    }
    panels
}
