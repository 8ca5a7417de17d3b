//! The program of `.ci/beside-release`.

use std::time::Duration;

use harness::{Fault, Relay, Server};

const TRANSFERS: i32 = 300;

/// Runs one copy of a service. Returns its coordinator, and each id with whether it is known to have committed.
macro_rules! copy {
    ($library:ident, $urls:expr, $first:expr, $tune:expr) => {
        async {
            use $library::{Coordinator, ErrorKind, PgPool, transaction};
            let (eu, us) =
                (PgPool::connect(&$urls[0]).await.unwrap(), PgPool::connect(&$urls[1]).await.unwrap());
            let builder = Coordinator::builder("bank").pool("eu", &eu).pool("us", &us);
            let coordinator =
                $tune(builder.recovery_interval(Duration::from_millis(20))).start().await.unwrap();
            let mut reports = Vec::new();
            for id in $first..$first + TRANSFERS {
                let write = async |pool: &PgPool| pool.execute("INSERT INTO moves VALUES ($1)", &[&id]).await;
                let result = transaction(async { write(&eu).await.and(write(&us).await) }).await;
                let is_in_doubt = result.as_ref().is_err_and(|error| error.kind() == ErrorKind::InDoubt);
                reports.push((id, (!is_in_doubt).then_some(result.is_ok())));
            }
            (coordinator, reports)
        }
    };
}

#[tokio::main]
async fn main() {
    let servers = [Server::start(&[]), Server::start(&[])];
    let (mut relays, mut urls) = (Vec::new(), Vec::new());
    for server in &servers {
        server.sql("CREATE TABLE moves (id int PRIMARY KEY)");
        let relay = Relay::to(("127.0.0.1".into(), server.port())).await;
        // Every seventh request or reply of a commit is lost, but none of the start's.
        let (mut seen, mut has_begun) = (0, false);
        relay.intercept(move |message| {
            has_begun |= message.asks("INSERT INTO moves");
            let is_reply = message.direction == harness::Direction::ToClient
                && message.tag == b'C'
                && message.body.starts_with(b"COMMIT");
            let is_due = has_begun && (is_reply || message.asks("COMMIT"));
            seen += u32::from(is_due);
            (is_due && seen % 7 == 0).then_some(Fault::Cut)
        });
        urls.push(format!("{}?port={}&sslmode=disable", server.url(), relay.port()));
        relays.push(relay);
    }
    let settling = |builder: scopepool::coordinator::Builder| builder.settle_commits(true);
    #[cfg(feature = "receipts")]
    let as_released = |builder: released::coordinator::Builder| builder.settle_commits(true);
    #[cfg(not(feature = "receipts"))]
    let as_released = std::convert::identity;
    let ((old, by_old), (new, by_new)) =
        tokio::join!(copy!(released, urls, 0, as_released), copy!(scopepool, urls, TRANSFERS, settling));
    relays.iter().for_each(|relay| relay.intercept(|_| None));
    harness::eventually(async || {
        old.recover().await.is_ok() && new.unfinished().await.is_ok_and(|left| left.is_empty())
    })
    .await;

    let [eu, us] = servers.each_ref().map(|server| server.sql("SELECT id FROM moves ORDER BY id"));
    assert_eq!(eu, us, "a transaction was split");
    for (id, has_committed) in by_old.iter().chain(&by_new) {
        let is_stored = eu.lines().any(|line| line == id.to_string());
        assert!(has_committed.is_none_or(|it| it == is_stored), "the result of {id} was false");
    }
    let doubts =
        [&by_old, &by_new].map(|reports| reports.iter().filter(|(_, known)| known.is_none()).count());
    assert!((doubts[0] == 0) == cfg!(feature = "receipts") && doubts[1] == 0, "{doubts:?} were in doubt");
    println!(
        "{} transfers are whole. The release left {} in doubt, and this code none.",
        eu.lines().count(),
        doubts[0]
    );
}
