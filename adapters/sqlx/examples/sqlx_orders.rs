//! Orders placed by functions that each take only the pool. One order is too large, and leaves nothing.
//!
//! It uses the server at `DATABASE_URL`, or starts a throwaway one.

use scopepool::transaction;
use scopepool_sqlx::PgPool;

async fn record_order(pool: &PgPool, count: i32) -> sqlx::Result<i32> {
    sqlx::query_scalar("INSERT INTO orders (count) VALUES ($1) RETURNING id")
        .bind(count)
        .fetch_one(pool)
        .await
}

async fn take_from_stock(pool: &PgPool, count: i32) -> sqlx::Result<()> {
    sqlx::query("UPDATE stock SET count = count - $1").bind(count).execute(pool).await.map(drop)
}

async fn place_order(pool: &PgPool, count: i32) -> sqlx::Result<i32> {
    transaction(async {
        let id = record_order(pool, count).await?;
        take_from_stock(pool, count).await?;
        Ok(id)
    })
    .await
}

#[tokio::main]
async fn main() -> sqlx::Result<()> {
    let database = harness::Database::new().await;
    let pool = PgPool::connect(&database.url()).await?;
    let schema = "CREATE TABLE stock (count int CHECK (count >= 0)); INSERT INTO stock VALUES (10);
        CREATE TABLE orders (id serial, count int)";
    sqlx::raw_sql(schema).execute(&pool).await?;

    for count in [4, 7, 6] {
        match place_order(&pool, count).await {
            Ok(id) => println!("order {id} is for {count}"),
            Err(sqlx::Error::Database(report)) if report.is_check_violation() => {
                println!("{count} is too many")
            }
            Err(error) => return Err(error),
        }
    }
    let ordered: Vec<i32> =
        sqlx::query_scalar("SELECT count FROM orders ORDER BY id").fetch_all(&pool).await?;
    assert_eq!(ordered, [4, 6]);
    pool.close().await;
    Ok(())
}
