//! The shop, as a user of diesel-async writes it.

use axum::Router;
use axum::extract::{Path, State};
use axum::routing::{get, post};
use diesel::prelude::*;
use diesel_async::{AsyncConnection, RunQueryDsl};

use super::{AsyncPgConnection, Pool};
use crate::services::refusal::Refusal;

diesel::table! {
    items {
        id -> Integer,
        price -> Integer,
        stock -> Integer,
    }
}

diesel::table! {
    orders {
        id -> Integer,
        item -> Integer,
        total -> Integer,
    }
}

pub fn router(pool: Pool) -> Router {
    Router::new()
        .route("/orders/{item}/{count}", post(order))
        .route("/baskets/{first}/{second}", post(basket))
        .route("/report", get(report))
        .with_state(pool)
}

async fn price_of(pool: &Pool, item: i32) -> Result<i32, Refusal> {
    Ok(items::table.find(item).select(items::price).first(&mut pool.get().await?).await?)
}

async fn sell(conn: &mut AsyncPgConnection, item: i32, count: i32, total: i32) -> Result<(), Refusal> {
    diesel::insert_into(orders::table)
        .values((orders::item.eq(item), orders::total.eq(total)))
        .execute(conn)
        .await?;
    let take = diesel::update(items::table.find(item).filter(items::stock.ge(count)));
    if take.set(items::stock.eq(items::stock - count)).execute(conn).await? == 1 {
        Ok(())
    } else {
        Err(Refusal::SoldOut)
    }
}

async fn order(State(pool): State<Pool>, Path((item, count)): Path<(i32, i32)>) -> Result<String, Refusal> {
    let mut conn = pool.get().await?;
    conn.transaction(async |conn| {
        let total = price_of(&pool, item).await? * count;
        sell(conn, item, count, total).await?;
        Ok(total.to_string())
    })
    .await
}

async fn basket(State(pool): State<Pool>, Path(items): Path<(i32, i32)>) -> Result<String, Refusal> {
    let mut conn = pool.get().await?;
    conn.transaction(async |conn| {
        let mut sold = Vec::new();
        for item in [items.0, items.1] {
            let price = price_of(&pool, item).await?;
            if conn.transaction(async |conn| sell(conn, item, 1, price).await).await.is_ok() {
                sold.push(item);
            }
        }
        Ok(format!("{sold:?}"))
    })
    .await
}

async fn report(State(pool): State<Pool>) -> Result<String, Refusal> {
    let mut conn = pool.get().await?;
    let stock: i32 = items::table.find(1).select(items::stock).first(&mut conn).await?;
    let orders: i64 = orders::table.count().get_result(&mut conn).await?;
    Ok(format!("{stock} in stock, {orders} ordered"))
}
