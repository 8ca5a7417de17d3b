//! Lends the driver's own client to a migration tool.
//!
//! `cargo run -p recipes --example migrate`

use refinery::{Migration, Runner};
use scopepool::PgPool;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let database = harness::Database::new().await;
    let pool = PgPool::connect(&database.url()).await?;
    let migrations = [
        Migration::unapplied("V1__accounts", "CREATE TABLE accounts (id int PRIMARY KEY)")?,
        Migration::unapplied("V2__balances", "ALTER TABLE accounts ADD cents int8 NOT NULL DEFAULT 0")?,
    ];

    // Outside any transaction, because the tool runs its own.
    let mut client = pool.get().await?.raw_client().await?;
    let report = Runner::new(&migrations).run_async(&mut *client).await?;
    drop(client);

    for migration in report.applied_migrations() {
        println!("applied {migration}");
    }
    let added = pool.execute("INSERT INTO accounts (id, cents) VALUES (1, 100)", &[]).await?;
    println!("{added} account added through the pool");
    Ok(())
}
