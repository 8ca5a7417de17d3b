//! Settling commits on servers that are set up sparsely, that crash, and that fail over.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use conformance::{
    Alias, Bench, Engine, Failure, Library, Node, Setup, Subject, assert_fails, eventually, outside,
};
use futures_util::FutureExt;
use harness::{MySqlServer, Relay, Server};
use scopepool::ErrorKind::{Config, InDoubt};
use scopepool::manager::Outcome;
use scopepool::{Error, Transaction, transaction};
use tokio::task::{JoinSet, block_in_place};

use super::{coordinator, settling};

pub async fn a_receipt_takes_no_round_trip_of_its_own(bench: &Bench) -> Result<(), Failure> {
    let relay = Relay::to(bench.address()).await;
    let db = bench.library.open(bench.engine, &[&bench.url_through(relay.port())], 1);
    let round_trips = async || {
        let mut counts = Vec::new();
        for options in [Transaction::new(), Transaction::new().setting("role", "none")] {
            for text in ["UPDATE t SET n = 1", "SELECT 1"] {
                let run = async || {
                    options.run(db.execute(text)).await.unwrap();
                    // A reset in the background counts too.
                    eventually(async || db.status().in_use == 0).await;
                };
                run().await;
                counts.push(relay.record(run()).await.1);
            }
        }
        counts
    };
    let mut expected = round_trips().await;
    if matches!(bench.library, Library::Sqlx | Library::SeaOrm) {
        // sqlx has counted a transaction that has settings, and it takes one more round trip to lower its count.
        expected[2..].iter_mut().for_each(|count| *count += 1);
    }
    let _coordinator = settling(&*db).await;
    assert_eq!(round_trips().await, expected);
    Ok(())
}

pub async fn one_pool_needs_only_its_rights_and_the_start_names_those(bench: &Bench) -> Result<(), Failure> {
    let node = if bench.engine == Engine::Postgres {
        let server = Server::start(&["max_prepared_transactions = 0"]);
        server.sql(
            "CREATE TABLE t (id int8); CREATE USER short PASSWORD 'p'; CREATE USER enough PASSWORD 'p';
             GRANT ALL ON t TO enough; ALTER DEFAULT PRIVILEGES GRANT USAGE ON SCHEMAS TO short, enough;
             ALTER DEFAULT PRIVILEGES GRANT SELECT, INSERT ON TABLES TO short, enough;
             ALTER DEFAULT PRIVILEGES GRANT DELETE ON TABLES TO enough",
        );
        Node::Postgres(server)
    } else {
        let users = "CREATE DATABASE shop;\nCREATE TABLE shop.t (id bigint);
            CREATE USER short@'127.0.0.1', enough@'127.0.0.1';
            GRANT SELECT, INSERT ON shop.* TO short@'127.0.0.1', enough@'127.0.0.1';
            GRANT DELETE ON shop.* TO enough@'127.0.0.1';";
        Node::MySql(MySqlServer::start(&[], users))
    };
    let open = |user: &str| {
        let (scheme, password) =
            if bench.engine == Engine::Postgres { ("postgres", ":p") } else { ("mysql", "") };
        let url = format!("{scheme}://{user}{password}@{}", node.url().split_once('@').unwrap().1);
        bench.library.open(bench.engine, &[&url], 1)
    };
    let start =
        |db: &dyn Subject, creates| coordinator(&[db]).settle_commits(true).create_tables(creates).start();
    let (short, db) = (open("short"), open("enough"));
    assert_fails(start(&*db, false).await, Config, "is missing; run");
    assert!(start(&*db, true).await.unwrap_err().to_string().contains("grant CREATE"));
    drop(settling(&*bench.library.open(bench.engine, &[&node.url()], 1)).await);
    assert_fails(start(&*short, false).await, Config, "GRANT SELECT, INSERT, DELETE ON scopepool");
    let coordinator = start(&*db, false).await?;
    transaction(db.insert(1)).await?;
    coordinator.recover().await?;
    assert_eq!(db.ids().await?, [1]);
    Ok(())
}

/// Makes every commit on `primary` wait for a new standby.
fn synchronous_standby(primary: &Server) -> Server {
    let standby = primary.standby();
    primary.sql("ALTER SYSTEM SET synchronous_standby_names = '*'");
    primary.sql("SELECT pg_reload_conf()");
    while primary.sql("SELECT count(*) FROM pg_stat_replication WHERE sync_state = 'sync'") != "1" {}
    standby
}

/// Adds rows to `log`, each with a new number, until it is told to stop. Every request must succeed.
#[derive(Default)]
struct Load {
    next: AtomicI64,
    attempts: AtomicI64,
    stops: AtomicBool,
}

impl Load {
    async fn run(self: Arc<Self>, db: Arc<dyn Subject>) {
        while !self.stops.load(Relaxed) {
            let id = self.next.fetch_add(1, Relaxed);
            let body =
                || (self.attempts.fetch_add(1, Relaxed), db.queue("INSERT INTO log VALUES ($1)", id)).1;
            Transaction::new().retry(50, body).await.unwrap();
        }
    }

    async fn goes_on(&self) {
        conformance::has_progressed();
        let before = self.next.load(Relaxed);
        eventually(async || self.next.load(Relaxed) > before + 200).await;
    }
}

pub async fn a_crash_and_a_failover_under_load_fail_no_request_and_repeat_none(bench: &Bench) {
    let node = Node::primary(Engine::Postgres);
    let (primary, alias) = (node.postgres(), Alias::to(node.port()).await);
    primary.sql("CREATE TABLE log (id int8)");
    let standby = synchronous_standby(primary);
    let db = bench.library.open(Engine::Postgres, &[&node.url_through(alias.port)], 8);
    let _coordinator = settling(&*db).await;
    let load = Arc::<Load>::default();
    let tasks: JoinSet<_> = (0..16).map(|_| load.clone().run(db.clone())).collect();

    load.goes_on().await;
    block_in_place(|| (primary.crash(), primary.boot()));
    load.goes_on().await;
    block_in_place(|| (primary.crash(), standby.promote()));
    alias.move_to(standby.port());
    load.goes_on().await;
    load.stops.store(true, Relaxed);
    tasks.join_all().await;
    let requests = load.next.load(Relaxed);
    assert_eq!(standby.sql("SELECT count(*), count(DISTINCT id) FROM log"), format!("{requests}|{requests}"));
    assert!(load.attempts.load(Relaxed) > requests, "the faults hit nothing");
}

pub async fn a_commit_that_the_standby_lacks_is_not_yet_called_committed(
    bench: &Bench,
) -> Result<(), Failure> {
    let node = Node::primary(Engine::Postgres);
    let (primary, url) = (node.postgres(), node.url());
    let standby = synchronous_standby(primary);
    let impatient = Setup { commit_timeout: Some(Duration::from_secs(2)), ..Setup::of(1) };
    let [db, other_copy] =
        [impatient, Setup::of(1)].map(|setup| bench.library.open_with(Engine::Postgres, &[&url], setup));
    let (_own, other) = (settling(&*db).await, settling(&*other_copy).await);
    standby.stop();
    let insert = async { db.insert(1).await.map_err(|failure| Error::other(failure.message)) };
    let error = transaction(insert).await.unwrap_err();
    assert_eq!(error.kind(), InDoubt);
    eventually(async || outside(&url, "SELECT id FROM t").await == [1]).await;
    standby.boot();
    assert_eq!(other.outcome_of(error.commit_id().unwrap()).await?, Outcome::Commit);
    Ok(())
}

pub async fn a_commit_whose_wait_for_the_standby_is_cancelled_is_not_yet_ok(
    bench: &Bench,
) -> Result<(), Failure> {
    const WAITING: &str = "FROM pg_stat_activity WHERE wait_event = 'SyncRep'";
    let node = Node::primary(Engine::Postgres);
    let (standby, url) = (synchronous_standby(node.postgres()), node.url());
    let db = bench.library.open(Engine::Postgres, &[&url], 1);
    let cancel =
        format!("SELECT count(pg_cancel_backend(pid)) {WAITING} AND query_start < now() - '0.2s'::interval");
    let text = db.execute_text("BEGIN; INSERT INTO t VALUES (3); COMMIT");
    for mut commit in [Box::pin(transaction(db.insert(1))), db.insert(2), text] {
        standby.stop();
        tokio::select! {
            biased;
            () = eventually(async || outside(&url, &cancel).await == [1]) => {}
            // The reply to the commit can overtake that to the cancel.
            _ = (&mut commit).then(async |result| assert_fails(result, InDoubt, "standby")) => {
                standby.boot();
                continue;
            }
        }
        // The native manager hears the server's warning. sqlx hides it, and there the commit goes on waiting.
        let early = tokio::time::timeout(Duration::from_millis(500), &mut commit).await;
        standby.boot();
        match early {
            Ok(result) => drop(assert_fails(result, InDoubt, "standby")),
            Err(_) => commit.await?,
        }
    }
    Ok(())
}

pub async fn a_publication_of_all_tables_is_refused_before_it_halts_its_subscribers(bench: &Bench) {
    bench.outside("CREATE PUBLICATION everything FOR ALL TABLES").await;
    let db = bench.pool(1);
    let refusal = assert_fails(coordinator(&[&*db]).settle_commits(true).start().await, Config, "everything");
    assert!(refusal.message.contains("subscribers_have_table(true)"), "{refusal:?}");
    assert_eq!(bench.outside("SELECT count(*) FROM pg_namespace WHERE nspname = 'scopepool'").await, [0]);
    let _coordinator =
        coordinator(&[&*db]).settle_commits(true).subscribers_have_table(true).start().await.unwrap();
    transaction(db.insert(1)).await.unwrap();
}

pub async fn a_binary_log_of_statements_is_named_as_the_cause(bench: &Bench) {
    let server =
        MySqlServer::start(&["--log-bin=binlog", "--binlog-format=STATEMENT"], "CREATE DATABASE shop;");
    let db = bench.library.open(bench.engine, &[&MySqlServer::url(server.port(), "shop")], 1);
    let refusal =
        assert_fails(coordinator(&[&*db]).settle_commits(true).start().await, Config, "binlog_format");
    assert!(!refusal.message.contains("GRANT"), "{refusal:?}");
}
