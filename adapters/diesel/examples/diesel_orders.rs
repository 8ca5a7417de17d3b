//! Orders placed by functions that each get their own handle. One order is too large, and leaves nothing.
//!
//! It uses the server at `DATABASE_URL`, or starts a throwaway one.

use diesel::prelude::*;
use diesel::result::{DatabaseErrorKind, Error};
use diesel_async::{AsyncConnection, RunQueryDsl};
use scopepool_diesel::PgPool;

diesel::table! {
    orders {
        id -> Integer,
        size -> Integer,
    }
}

diesel::table! {
    stock {
        id -> Integer,
        left -> Integer,
    }
}

async fn take_from_stock(pool: &PgPool, size: i32) -> QueryResult<usize> {
    diesel::update(stock::table).set(stock::left.eq(stock::left - size)).execute(&mut pool.get().await?).await
}

async fn place_order(pool: &PgPool, size: i32) -> QueryResult<i32> {
    let order = diesel::insert_into(orders::table).values(orders::size.eq(size)).returning(orders::id);
    let mut db = pool.get().await?;
    db.transaction(async |db| {
        let id = order.get_result(db).await?;
        take_from_stock(pool, size).await?;
        Ok(id)
    })
    .await
}

#[tokio::main]
async fn main() -> QueryResult<()> {
    let database = harness::Database::new().await;
    let pool = PgPool::connect(&database.url()).await?;
    let schema = r#"CREATE TABLE orders (id serial, size int);
        CREATE TABLE stock (id int, "left" int CHECK ("left" >= 0)); INSERT INTO stock VALUES (1, 10)"#;
    pool.batch_execute(schema).await?;

    for size in [4, 7, 6] {
        match place_order(&pool, size).await {
            Ok(id) => println!("order {id} is for {size}"),
            Err(Error::DatabaseError(DatabaseErrorKind::CheckViolation, _)) => println!("{size} is too many"),
            Err(error) => return Err(error),
        }
    }
    let ordered = orders::table.select(orders::size).order(orders::id);
    assert_eq!(ordered.load::<i32>(&mut pool.get().await?).await?, [4, 6]);
    pool.close().await;
    Ok(())
}
