//! The web example: by hand, and as a process under load.

use std::net::SocketAddr;
use std::process::{Child, Command, Stdio};

use harness::{Server, Signal, free_port, terminate};
use scopepool::scope;

use crate::support::{eventually, rerun};
use harness::http::{call, exchange, listen};

#[path = "../../examples/web/main.rs"]
#[expect(dead_code, reason = "its `main`")]
mod example;

use example::bank::{Bank, SIZE};

async fn servers() -> (Server, Server) {
    let primary = Server::start(&[]);
    Bank::open(&primary.url(), &[]).unwrap().create_tables().await.unwrap();
    let replica = primary.standby();
    (primary, replica)
}

#[tokio::test]
async fn it_keeps_tenants_apart_audits_reads_after_a_token_and_sheds_load() {
    let ((primary, replica), (address, listener)) = (servers().await, listen().await);
    let bank = Bank::open(&primary.url(), &[replica.url()]).unwrap();
    tokio::spawn(axum::serve(listener, example::http::router(bank.clone())).into_future());
    let by =
        async |tenant: &str, request: &str| call(address, &format!("{request}\nx-tenant: {tenant}")).await;

    replica.pause(true);
    let (status, head, _) = exchange(address, "POST /transfers?from=1&to=2&cents=250\nx-tenant: acme").await;
    let token = head.lines().find(|line| line.starts_with("x-write-token")).unwrap();
    assert_eq!(
        (status, &*by("acme", "GET /accounts/2").await.1),
        (201, "acme has 1000000 cents in account 2")
    );
    assert_eq!(
        by("acme", &format!("GET /accounts/2\n{token}")).await.1,
        "acme has 1000250 cents in account 2"
    );
    assert_eq!(
        by("globex", &format!("GET /accounts/2\n{token}")).await.1,
        "globex has 1000000 cents in account 2"
    );
    replica.pause(false);

    assert_eq!(by("acme", "POST /transfers?from=1&to=2&cents=99999999").await.0, 409);
    assert_eq!(by("acme", "POST /transfers?from=1&to=4242&cents=1").await.0, 404);
    assert_eq!(
        [call(address, "GET /accounts/2").await.0, by("' OR true --", "GET /accounts/2").await.0],
        [404; 2]
    );
    let books = "total 100000000 cents, 1 transfers, 3 attempts audited, 1 receipts sent";
    eventually(async || by("acme", "GET /books").await.1 == books).await;
    assert!(by("globex", "GET /books").await.1.contains("0 transfers, 0 attempts"));

    // The example waits only briefly for a connection, which a busy machine can take longer to open.
    let mut held = Vec::new();
    eventually(async || {
        held.extend(scope(bank.pool.get_unshareable()).await);
        held.len() == SIZE
    })
    .await;
    assert_eq!(by("acme", "POST /transfers?from=1&to=2&cents=1").await.0, 503);
    assert!(call(address, "GET /status").await.1.contains("8 of 8 in use"));
}

async fn two_tenants_export_at_once(url: &str) {
    let (bank, (address, listener)) = (Bank::open(url, &[]).unwrap(), listen().await);
    bank.create_tables().await.unwrap();
    tokio::spawn(axum::serve(listener, example::http::router(bank)).into_future());
    let export = async |tenant: &str| {
        let (status, body) = call(address, &format!("GET /export\nx-tenant: {tenant}")).await;
        let expected = (1..=100).map(|id| format!("{tenant},{id},1000000"));
        // The lines without a comma are the lengths of the body's chunks.
        assert!(status == 200 && body.lines().filter(|line| line.contains(',')).eq(expected), "{body}");
    };
    futures_util::future::join_all(["acme", "globex"].repeat(8).into_iter().map(export)).await;
}

#[tokio::test]
async fn a_streamed_export_has_only_its_tenants_rows() {
    two_tenants_export_at_once(&Server::start(&[]).url()).await;
}

#[tokio::test]
#[ignore = "needs PgBouncer"]
async fn so_it_has_behind_pgbouncer() {
    two_tenants_export_at_once(&harness::Bouncer::start("").await.url()).await;
}

/// Ends its process if the test fails first.
struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).unwrap();
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs wrk"]
async fn under_load_a_killed_replica_and_a_sigterm_lose_only_reads_in_flight() {
    if let Ok(given) = std::env::var("BANK") {
        let [address, primary, replica] = given.split(' ').collect::<Vec<_>>()[..] else { panic!("{given}") };
        let listener = tokio::net::TcpListener::bind(address).await.unwrap();
        return example::serve(Bank::open(primary, &[replica.into()]).unwrap(), listener).await.unwrap();
    }
    let ((primary, replica), address) = (servers().await, SocketAddr::from(([127, 0, 0, 1], free_port())));
    let mut service = rerun("bank::under_load_a_killed_replica_and_a_sigterm_lose_only_reads_in_flight");
    service.env("BANK", format!("{address} {} {}", primary.url(), replica.url())).stdout(Stdio::null());
    let mut service = Running(service.spawn().unwrap());
    eventually(async || tokio::net::TcpStream::connect(address).await.is_ok()).await;
    let mut wrk = Command::new("wrk");
    wrk.args([
        "-t1",
        "-c32",
        "-d300s",
        "--timeout",
        "60s",
        "-s",
        "benches/bank.lua",
        &format!("http://{address}"),
    ]);
    let mut wrk = Running(wrk.stdout(Stdio::piped()).spawn().expect("wrk is installed"));

    let count = |table: &str| primary.sql(&format!("SELECT count(*) FROM {table}")).parse::<usize>().unwrap();
    let more_transfers = async || {
        let so_far = count("transfers");
        eventually(async || count("transfers") > so_far + 300).await
    };
    let serves_reads = async || {
        replica.sql("SELECT count(*) > 0 FROM pg_stat_activity WHERE query LIKE 'SELECT tenant%'") == "t"
    };
    eventually(serves_reads).await;
    more_transfers().await;
    replica.crash();
    more_transfers().await;
    replica.boot();
    eventually(serves_reads).await;
    more_transfers().await;
    assert!(terminate(&mut service.0, Signal::Terminate).success());
    terminate(&mut wrk.0, Signal::Interrupt);

    let report = std::io::read_to_string(wrk.0.stdout.take().unwrap()).unwrap();
    let [transfers, reads, foreign, failed] = ["transfers: ", "reads: ", "foreign: ", "failed: "]
        .map(|name| report.lines().find_map(|line| line.strip_prefix(name)?.parse::<usize>().ok()).unwrap());
    println!("{report}");
    // A transfer is audited first, so each that the service began was also committed, answered and followed up.
    assert_eq!(["audit", "transfers", "receipts"].map(count), [transfers; 3]);
    assert!(reads > 300 && foreign == 0 && failed <= SIZE, "{report}");
    assert_eq!(primary.sql("SELECT DISTINCT sum(cents) FROM accounts GROUP BY tenant"), "100000000");
}
