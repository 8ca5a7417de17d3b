//! Transfers, awaited and queued, from 200 tasks on a pool of 8. Meanwhile statements are cancelled from outside,
//! backends are ended, links are cut and silenced, futures are paused and dropped, and the server restarts. Then it
//! checks every report against the database.
//!
//! `cargo run --release -p conformance --example soak -- SECONDS SEED LIBRARY`, with `native` or `sqlx`
//!
//! With `settled` as a last argument, commits are settled and transfers are retried. No transfer may then fail or be in doubt, so
//! the faults are only those that lose connections.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::task::Poll;
use std::time::Duration;

use conformance::{Engine, Failure, Library, Subject};
use fastrand::Rng;
use futures_util::TryStreamExt;
use harness::{Fault, Relay, Server};
use scopepool::postgres::driver;
use scopepool::{Coordinator, ErrorKind, Propagation, Transaction};
use tokio::time::{Instant, sleep, timeout};

const ACCOUNTS: i64 = 1000;
const TASKS: u64 = 200;
const POOL_SIZE: usize = 8;
/// Longer than the wait for a connection, a transaction's timeout and its clean-up together.
const HANG: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
enum Report {
    Committed,
    Failed,
    CancelledBeforeCommit,
    CancelledWhileCommitting,
    InDoubt,
}

static ATTEMPTS: AtomicU64 = AtomicU64::new(0);

/// Each transfer's report, by its id.
type Reports = Arc<Mutex<Vec<Report>>>;

/// The one parameter holds the transfer's id and both its accounts.
const RECORD: &str = "INSERT INTO transfers VALUES ($1::int8 / 1000000, $1 / 1000 % 1000, $1 % 1000, -1)";

async fn transfer(db: &dyn Subject, id: i64, is_settled: bool, rng: &mut Rng) -> Report {
    const SERIES: &str = "SELECT generate_series(1, 200::int8) AS n";
    // In order, so that no two transfers deadlock.
    let mut accounts = [rng.i64(0..ACCOUNTS), rng.i64(0..ACCOUNTS)];
    accounts.sort();
    let writes = [
        ("UPDATE accounts SET cents = cents - 1 WHERE id = $1", accounts[0]),
        ("UPDATE accounts SET cents = cents + 1 WHERE id = $1", accounts[1]),
        (RECORD, (id * ACCOUNTS + accounts[0]) * ACCOUNTS + accounts[1]),
    ];
    let (body_ended, parks, nests) = (AtomicBool::new(false), rng.u8(..10) == 0, rng.u8(..4) == 0);
    // Of the three writes, a third of the transfers queue none, a third all, and the rest some.
    let queued = [0, 0b111, rng.u8(..8)][rng.usize(..3)];
    let write = |number: usize| match (queued >> number & 1, writes[number]) {
        (0, (sql, value)) => db.execute_with(sql, value),
        (_, (sql, value)) => db.queue(sql, value),
    };
    let (options, retries) = if is_settled {
        (Transaction::new(), 100)
    } else {
        (Transaction::new().timeout(Duration::from_secs(2)), 0)
    };
    let work = options.retry(retries, || async {
        ATTEMPTS.fetch_add(1, Relaxed);
        body_ended.store(false, Relaxed);
        // One in ten runs beside a query that is not polled again after its first poll, and an open stream.
        let mut beside = None;
        if parks {
            let (mut query, mut stream) = (db.numbers(SERIES), db.stream(SERIES));
            let early = poll_fn(|cx| Poll::Ready(query.as_mut().poll(cx))).await;
            stream.try_next().await?;
            beside = Some((query, early, stream));
        }
        write(0).await?;
        write(1).await?;
        if let Some((query, early, stream)) = beside {
            let rows = if let Poll::Ready(rows) = early { rows } else { query.await };
            assert_eq!((rows?.len(), stream.try_collect::<Vec<_>>().await?.len()), (200, 199));
        }
        // One in four makes its last write in a savepoint, and ignores the error of the next savepoint.
        if nests {
            let nested = Transaction::new().propagation(Propagation::Nested);
            nested.run(write(2)).await?;
            let _ignored = nested.run(db.first("SELECT 1::int8")).await;
        } else {
            write(2).await?;
        }
        body_ended.store(true, Relaxed);
        Ok::<_, Failure>(())
    });
    // One in twenty is dropped at a random await, from the queue to the commit.
    let (mut work, mut polls) = (Box::pin(work), if rng.u8(..20) == 0 { rng.u32(1..8) } else { u32::MAX });
    let cancellable = poll_fn(|cx| {
        polls -= 1;
        let poll = work.as_mut().poll(cx).map(Some);
        if poll.is_pending() && polls == 0 { None.into() } else { poll }
    });
    match timeout(HANG, cancellable).await.expect("no transfer hangs") {
        Some(Ok(())) => Report::Committed,
        Some(Err(error)) if error.kind == Some(ErrorKind::InDoubt) => Report::InDoubt,
        Some(Err(error)) => {
            assert!(!is_settled, "transfer {id} failed: {error:?}");
            Report::Failed
        }
        None if body_ended.load(Relaxed) => Report::CancelledWhileCommitting,
        None => Report::CancelledBeforeCommit,
    }
}

async fn make_trouble(
    server: &Arc<Server>,
    relay: &Relay,
    round: u32,
    may_silence: bool,
    rng: &mut Rng,
) -> &'static str {
    let server = server.clone();
    let (name, job): (_, fn(&Server)) = match round % 20 {
        9 => ("restarts", |server| (server.stop(), server.boot()).1),
        19 => ("crashes", |server| (server.crash(), server.boot()).1),
        n if n % 4 == 0 => ("backends ended", |server| {
            let others =
                "FROM pg_stat_activity WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()";
            server.sql(&format!(
                "SELECT pg_terminate_backend(pid) FROM (SELECT pid {others} ORDER BY \
                    random() LIMIT 1) AS one"
            ));
        }),
        n => {
            let (name, fault) = if n % 8 == 1 && may_silence {
                ("links silenced", Fault::Silence)
            } else {
                ("links cut", Fault::Cut)
            };
            let (target, mut seen) = (rng.usize(..relay.open_links().max(1)), 0..);
            relay.break_links(fault, |_| seen.next() == Some(target));
            return name;
        }
    };
    tokio::task::spawn_blocking(move || job(&server)).await.expect("the server obeys");
    name
}

/// Cancels the statement of one backend after another, every few milliseconds, and counts the signals.
async fn keep_cancelling(url: String, count: Arc<AtomicU64>) {
    const CANCEL: &str = "SELECT pg_cancel_backend(pid) FROM (SELECT pid FROM pg_stat_activity \
        WHERE backend_type = 'client backend' AND application_name = 'soak' ORDER BY random() LIMIT 1) AS one";
    loop {
        // The server can be down.
        if let Ok((client, connection)) = driver::connect(&url, driver::NoTls).await {
            tokio::spawn(connection);
            while let Ok(signalled) = client.execute(CANCEL, &[]).await {
                count.fetch_add(signalled, Relaxed);
                sleep(Duration::from_millis(2)).await;
            }
        }
        sleep(Duration::from_millis(20)).await;
    }
}

fn resident_kib() -> String {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    status
        .lines()
        .find_map(|line| line.strip_prefix("VmRSS:"))
        .map_or("unknown".into(), |size| size.trim().into())
}

async fn check(
    pool: &dyn Subject,
    url: &str,
    reports: &[Report],
    is_settled: bool,
) -> Result<(), Box<dyn std::error::Error>> {
    // A last cancel, or a link that was broken while it was idle, can still fail an attempt.
    let is_whole = async || pool.execute_on_each(POOL_SIZE, "SELECT 1").await.is_ok();
    timeout(HANG, conformance::eventually(is_whole)).await.expect("the pool is whole");

    let (outside, mut present) = (harness::connect(url).await, vec![false; reports.len()]);
    let mut rows = std::pin::pin!(outside.query_raw("SELECT id FROM transfers", [0; 0]).await?);
    while let Some(row) = rows.try_next().await? {
        let id = row.get::<_, i32>(0);
        assert!(!std::mem::replace(&mut present[id as usize], true), "transfer {id} was made twice");
    }
    let mut counts = BTreeMap::<_, (usize, usize)>::new();
    for (report, is_there) in reports.iter().zip(present) {
        let (reported, there) = counts.entry(*report).or_default();
        (*reported, *there) = (*reported + 1, *there + usize::from(is_there));
    }
    for (report, (reported, there)) in &counts {
        println!("{report:?}: {reported} reported, {there} in the database");
        match report {
            Report::Committed => assert_eq!(there, reported),
            Report::Failed | Report::CancelledBeforeCommit => assert_eq!(*there, 0),
            Report::InDoubt => assert!(!is_settled),
            Report::CancelledWhileCommitting => {}
        }
    }
    let repeats = ATTEMPTS.load(Relaxed) - reports.len() as u64;
    println!("{repeats} attempts were repeated");
    assert!(
        counts.contains_key(&Report::Committed) && (counts.contains_key(&Report::Failed) || repeats > 0),
        "the run was too short to show anything"
    );
    let books = "SELECT sum(cents)::int8, count(*) FILTER (WHERE cents <> coalesce(moved, 0)) FROM \
        accounts LEFT JOIN (
        SELECT id, sum(cents) AS moved FROM (SELECT first AS id, cents FROM transfers UNION ALL SELECT \
        second, -cents FROM transfers) AS m
        GROUP BY id) AS moves USING (id)";
    let books = outside.query_one(books, &[]).await?;
    assert_eq!((books.get::<_, i64>(0), books.get::<_, i64>(1)), (0, 0));
    println!("the total is unchanged, every balance matches its transfers, and the pool is whole");
    Ok(())
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let argument =
        |index, default| std::env::args().nth(index).map_or(Ok(default), |text| text.parse::<u64>());
    let (seconds, seed) = (argument(1, 15)?, argument(2, 1)?);
    let library = match std::env::args().nth(3).as_deref() {
        None | Some("native") => Library::Native,
        Some("sqlx") => Library::Sqlx,
        Some(other) => return Err(format!("the library is {other:?}; give native or sqlx").into()),
    };
    let is_settled = match std::env::args().nth(4).as_deref() {
        None => false,
        Some("settled") => true,
        Some(other) => return Err(format!("the last argument is {other:?}; give settled, or none").into()),
    };
    // A server that logs durations can act on a cancel after a command has finished.
    let server =
        Arc::new(Server::start(&["max_wal_size = 64MB", "fsync = on", "log_min_duration_statement = 0"]));
    server.sql(&format!(
        "CREATE TABLE accounts (id, cents) AS SELECT generate_series(0, {ACCOUNTS}::int8 - 1), 0::int8"
    ));
    server.sql(
        "ALTER TABLE accounts ADD PRIMARY KEY (id); CREATE TABLE transfers (id int, \
        first int, second int, cents int8)",
    );
    let relay = Relay::to(("127.0.0.1".into(), server.port())).await;
    let url = format!("{}?port={}&sslmode=disable&application_name=soak", server.url(), relay.port());
    let pool = library.open(Engine::Postgres, &[&url], POOL_SIZE);
    let coordinator = match is_settled {
        true => {
            Some(pool.core().join(Coordinator::builder("soak"), "main").settle_commits(true).start().await?)
        }
        false => None,
    };
    let cancels = Arc::<AtomicU64>::default();
    let canceller = (!is_settled).then(|| tokio::spawn(keep_cancelling(server.url(), cancels.clone())));

    // Written to in advance, so that the memory figures show the pool and not this list.
    let mut reports = vec![Report::InDoubt; seconds as usize * 10_000];
    std::hint::black_box(&mut reports).clear();
    let (reports, start) = (Reports::new(Mutex::new(reports)), Instant::now());
    let end = start + Duration::from_secs(seconds);
    let mut tasks = tokio::task::JoinSet::new();
    for task in 0..TASKS {
        let (pool, reports, mut rng) = (pool.clone(), reports.clone(), Rng::with_seed(seed * TASKS + task));
        tasks.spawn(async move {
            while Instant::now() < end {
                let id = reports
                    .lock()
                    .map(|mut reports| (reports.len(), reports.push(Report::InDoubt)).0)
                    .unwrap();
                let report = transfer(&*pool, id as i64, is_settled, &mut rng).await;
                reports.lock().unwrap()[id] = report;
            }
        });
    }

    let (mut rng, mut troubles, mut after_a_minute) = (Rng::with_seed(seed), BTreeMap::<_, u32>::new(), None);
    // The last trouble is over before the check begins, which must meet none.
    for round in (0..).take_while(|_| Instant::now() + Duration::from_secs(2) < end) {
        sleep(Duration::from_millis(rng.u64(100..900))).await;
        *troubles.entry(make_trouble(&server, &relay, round, !is_settled, &mut rng).await).or_default() += 1;
        if start.elapsed() >= Duration::from_secs(60) {
            after_a_minute.get_or_insert_with(resident_kib);
        }
    }
    tasks.join_all().await;
    canceller.iter().for_each(tokio::task::JoinHandle::abort);
    println!("{library:?}, {seconds} s with seed {seed}: {} cancels, {troubles:?}", cancels.load(Relaxed));
    println!(
        "memory after the first minute: {}; at the end: {}",
        after_a_minute.as_deref().unwrap_or("-"),
        resident_kib()
    );
    let reports = std::mem::take(&mut *reports.lock().unwrap());
    if let Some(coordinator) = coordinator {
        timeout(HANG, conformance::eventually(async || coordinator.recover().await.is_ok())).await?;
        let rows = server.sql("SELECT count(*) FILTER (WHERE participants = '{}'), count(*) FILTER (WHERE participants <> '{}') FROM scopepool.decisions");
        println!("receipts and fences that are left: {rows}");
    }
    check(&*pool, &server.url(), &reports, is_settled).await
}
