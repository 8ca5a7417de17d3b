//! One transaction over two servers: a commit, a crash in the middle of a commit, and the recovery.
//!
//! `cargo run --example two_databases`

use harness::{Fault, Relay, Server};
use scopepool::{Coordinator, Error, PgPool, transaction};

struct Bank {
    eu: PgPool,
    us: PgPool,
    _coordinator: Coordinator,
}

impl Bank {
    /// Starting the coordinator also finishes whatever an earlier process left.
    async fn start(eu: &str, us: &str) -> Result<Self, Error> {
        let (eu, us) = (PgPool::connect(eu).await?, PgPool::connect(us).await?);
        let coordinator = Coordinator::builder("bank").pool("eu", &eu).pool("us", &us).start().await?;
        Ok(Self { eu, us, _coordinator: coordinator })
    }

    async fn wire(&self, cents: i64) -> Result<(), Error> {
        transaction(async {
            self.eu.execute("UPDATE account SET cents = cents - $1", &[&cents]).await?;
            self.us.execute("UPDATE account SET cents = cents + $1", &[&cents]).await?;
            Ok(())
        })
        .await
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    if let [_, eu, us] = &std::env::args().collect::<Vec<_>>()[..] {
        return Ok(Bank::start(eu, us).await?.wire(250).await?); // the process that will be killed
    }
    let (eu, us) = (Server::start(&[]), Server::start(&[]));
    for server in [&eu, &us] {
        server.sql("CREATE TABLE account AS SELECT 1000::int8 AS cents");
    }
    let report = |when: &str| {
        let [in_eu, in_us] = [&eu, &us].map(|server| server.sql("SELECT cents FROM account"));
        println!(
            "{when}: eu {in_eu}, us {in_us}, prepared [{}]",
            us.sql("SELECT gid FROM pg_prepared_xacts")
        );
        (in_eu, in_us)
    };
    report("at the start");

    Bank::start(&eu.url(), &us.url()).await?.wire(100).await?;
    report("after wiring 100");

    // Another process wires 250, and is killed after eu has committed and before us hears of it.
    let relay = Relay::to(("127.0.0.1".into(), us.port())).await;
    let (reached, mut last_step) = tokio::sync::mpsc::unbounded_channel();
    relay.intercept(move |message| {
        (message.asks("COMMIT PREPARED") && reached.send(()).is_ok()).then_some(Fault::Silence)
    });
    let through_relay = format!("{}?port={}&sslmode=disable", us.url(), relay.port());
    let mut doomed =
        tokio::process::Command::new(std::env::current_exe()?).args([eu.url(), through_relay]).spawn()?;
    tokio::select! {
        _ = last_step.recv() => doomed.kill().await?,
        ended = doomed.wait() => return Err(format!("the process ended too early: {}", ended?).into()),
    }
    report("after a crash while wiring 250");

    let _restarted = Bank::start(&eu.url(), &us.url()).await?;
    assert_eq!(report("after the recovery"), ("650".into(), "1350".into()));
    Ok(())
}
