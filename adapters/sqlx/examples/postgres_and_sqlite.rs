//! Moves money from SQLite to PostgreSQL in one transaction: a commit, a crash in the middle of one, and the recovery.
//!
//! `cargo run -p scopepool-sqlx --features sqlite --example postgres_and_sqlite`

use harness::{Fault, Relay, Scratch, Server};
use scopepool::{Coordinator, transaction};
use scopepool_sqlx::{PgPool, SqlitePool};

struct Shop {
    till: SqlitePool,
    bank: PgPool,
    _coordinator: Coordinator,
}

impl Shop {
    /// Starting the coordinator also finishes whatever an earlier process left.
    async fn start(till: &str, bank: &str) -> sqlx::Result<Self> {
        let (till, bank) = (SqlitePool::connect(till).await?, PgPool::connect(bank).await?);
        let coordinator =
            Coordinator::builder("shop").pool("till", &till).pool("bank", &bank).start().await?;
        Ok(Self { till, bank, _coordinator: coordinator })
    }

    /// SQLite cannot be prepared, so its commit is the one that decides.
    async fn deposit(&self, cents: i64) -> sqlx::Result<()> {
        transaction(async {
            sqlx::query("UPDATE account SET cents = cents - $1").bind(cents).execute(&self.till).await?;
            sqlx::query("UPDATE account SET cents = cents + $1").bind(cents).execute(&self.bank).await?;
            Ok(())
        })
        .await
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    if let [_, till, bank] = &std::env::args().collect::<Vec<_>>()[..] {
        // This is the process that will be killed.
        return Ok(Shop::start(till, bank).await?.deposit(250).await?);
    }
    const ACCOUNT: &str = "CREATE TABLE account AS SELECT CAST(1000 AS bigint) AS cents";
    let (folder, bank) = (Scratch::new(), Server::start(&[]));
    let till = format!("sqlite://{}/till.db?mode=rwc", folder.path().display());
    let observer = SqlitePool::connect(&till).await?;
    sqlx::query(ACCOUNT).execute(&observer).await?;
    bank.sql(ACCOUNT);
    let report = async |when: &str| {
        let in_till: i64 = sqlx::query_scalar("SELECT cents FROM account").fetch_one(&observer).await?;
        let (in_bank, prepared) =
            (bank.sql("SELECT cents FROM account"), bank.sql("SELECT gid FROM pg_prepared_xacts"));
        println!("{when}: till {in_till}, bank {in_bank}, prepared [{prepared}]");
        Ok::<_, sqlx::Error>((in_till, in_bank))
    };
    report("at the start").await?;

    Shop::start(&till, &bank.url()).await?.deposit(100).await?;
    report("after depositing 100").await?;

    // Another process deposits 250, and is killed after SQLite has committed and before PostgreSQL hears of it.
    let relay = Relay::to(("127.0.0.1".into(), bank.port())).await;
    let (reached, mut last_step) = tokio::sync::mpsc::unbounded_channel();
    relay.intercept(move |message| {
        (message.asks("COMMIT PREPARED") && reached.send(()).is_ok()).then_some(Fault::Silence)
    });
    let through_relay = format!("{}?port={}&sslmode=disable", bank.url(), relay.port());
    let mut doomed =
        tokio::process::Command::new(std::env::current_exe()?).args([&till, &through_relay]).spawn()?;
    tokio::select! {
        _ = last_step.recv() => doomed.kill().await?,
        ended = doomed.wait() => return Err(format!("the process ended too early: {}", ended?).into()),
    }
    assert_eq!(report("after a crash while depositing 250").await?, (650, "1100".into()));

    let _restarted = Shop::start(&till, &bank.url()).await?;
    assert_eq!(report("after the recovery").await?, (650, "1350".into()));
    Ok(())
}
