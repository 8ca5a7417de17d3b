//! Concurrent bank transfers, written as small functions that each call `pool.get()`.
//!
//! `cargo run --example transfer` uses the server at `DATABASE_URL`, or starts a throwaway one.

use std::collections::HashSet;

use scopepool::{Error, PgPool, Pool, Postgres, transaction};
use tokio::task::JoinSet;

const ACCOUNTS: i32 = 10;
const TRANSFERS: i32 = 200;

async fn lock_accounts(pool: &PgPool, ids: [i32; 2]) -> Result<(), Error> {
    // Always in the same order, so that two transfers cannot wait for each other.
    let db = pool.get().await?;
    db.execute("SELECT FROM accounts WHERE id = ANY($1) ORDER BY id FOR UPDATE", &[&&ids[..]]).await?;
    Ok(())
}

async fn adjust(pool: &PgPool, id: i32, cents: i64) -> Result<(), Error> {
    let db = pool.get().await?;
    db.execute("UPDATE accounts SET cents = cents + $2 WHERE id = $1", &[&id, &cents]).await?;
    Ok(())
}

/// Returns the id of the server process that did the work.
async fn transfer(pool: &PgPool, from: i32, to: i32, cents: i64) -> Result<i32, Error> {
    transaction(async {
        lock_accounts(pool, [from, to]).await?;
        adjust(pool, to, cents).await?;
        adjust(pool, from, -cents).await?; // if this overdraws, the credit above is undone too
        pool.query_one_scalar("SELECT pg_backend_pid()", &[]).await
    })
    .await
}

async fn total(pool: &PgPool) -> Result<i64, Error> {
    pool.query_one_scalar("SELECT sum(cents)::int8 FROM accounts", &[]).await
}

#[tokio::main]
async fn main() -> Result<(), Error> {
    let database = harness::Database::new().await;
    let pool = Pool::builder(Postgres::from_url(&database.url())?).max_size(4).build()?;
    pool.batch_execute("CREATE TABLE accounts (id int PRIMARY KEY, cents int8 CHECK (cents >= 0))").await?;
    pool.execute("INSERT INTO accounts SELECT generate_series(0, $1 - 1), 10000", &[&ACCOUNTS]).await?;
    let before = total(&pool).await?;

    let mut transfers = JoinSet::new();
    for n in 0..TRANSFERS {
        let cents = if n % 7 == 0 { 1_000_000 } else { 100 }; // every seventh is more than anyone has
        let pool = pool.clone();
        transfers.spawn(async move { transfer(&pool, n % ACCOUNTS, (n * 3 + 1) % ACCOUNTS, cents).await });
    }
    let (commits, rollbacks): (Vec<_>, Vec<_>) =
        transfers.join_all().await.into_iter().partition(Result::is_ok);

    println!("{} transfers committed", commits.len());
    println!("{} rolled back", rollbacks.len());
    if let Some(Err(error)) = rollbacks.first() {
        println!("  such as: {error}");
    }
    let connections: HashSet<_> = commits.into_iter().flatten().collect();
    println!("{} connections used, of at most {}", connections.len(), pool.status().max_size);
    let after = total(&pool).await?;
    println!("total before: {before} cents; after: {after} cents");
    assert_eq!(before, after);
    pool.close().await;
    Ok(())
}
