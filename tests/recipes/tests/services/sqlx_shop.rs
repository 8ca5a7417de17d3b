//! The shop, as a user of sqlx writes it.

use axum::Router;
use axum::extract::{Path, State};
use axum::routing::{get, post};
#[allow(unused_imports, reason = "only sqlx's own transaction needs the trait for `begin`")]
use sqlx::Acquire;
use sqlx::{PgConnection, Postgres, Transaction};

use super::PgPool;
use crate::services::refusal::Refusal;

pub fn router(pool: PgPool) -> Router {
    Router::new()
        .route("/orders/{item}/{count}", post(order))
        .route("/baskets/{first}/{second}", post(basket))
        .route("/report", get(report))
        .with_state(pool)
}

async fn price_of(pool: &PgPool, item: i32) -> sqlx::Result<i32> {
    sqlx::query_scalar("SELECT price FROM items WHERE id = $1").bind(item).fetch_one(pool).await
}

async fn take_stock(connection: &mut PgConnection, item: i32, count: i32) -> Result<(), Refusal> {
    let take = sqlx::query("UPDATE items SET stock = stock - $2 WHERE id = $1 AND stock >= $2");
    let taken = take.bind(item).bind(count).execute(connection).await?;
    if taken.rows_affected() == 1 { Ok(()) } else { Err(Refusal::SoldOut) }
}

async fn sell(tx: &mut Transaction<'_, Postgres>, item: i32, count: i32, total: i32) -> Result<(), Refusal> {
    sqlx::query("INSERT INTO orders (item, total) VALUES ($1, $2)")
        .bind(item)
        .bind(total)
        .execute(&mut **tx)
        .await?;
    take_stock(tx, item, count).await
}

async fn order(State(pool): State<PgPool>, Path((item, count)): Path<(i32, i32)>) -> Result<String, Refusal> {
    let mut tx = pool.begin().await?;
    let total = price_of(&pool, item).await? * count;
    sell(&mut tx, item, count, total).await?;
    tx.commit().await?;
    Ok(total.to_string())
}

async fn basket(State(pool): State<PgPool>, Path(items): Path<(i32, i32)>) -> Result<String, Refusal> {
    let (mut tx, mut sold) = (pool.begin().await?, Vec::new());
    for item in [items.0, items.1] {
        let price = price_of(&pool, item).await?;
        let mut savepoint = tx.begin().await?;
        if sell(&mut savepoint, item, 1, price).await.is_ok() {
            savepoint.commit().await?;
            sold.push(item);
        }
    }
    tx.commit().await?;
    Ok(format!("{sold:?}"))
}

async fn report(State(pool): State<PgPool>) -> Result<String, Refusal> {
    let mut connection = pool.acquire().await?;
    let (stock, orders): (i32, i64) = tokio::try_join!(
        sqlx::query_scalar("SELECT stock FROM items WHERE id = 1").fetch_one(&mut *connection),
        sqlx::query_scalar("SELECT count(*) FROM orders").fetch_one(&pool),
    )?;
    Ok(format!("{stock} in stock, {orders} ordered"))
}
