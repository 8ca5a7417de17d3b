//! The shop, as a user of SeaORM writes it.

use axum::Router;
use axum::extract::{Path, State};
use axum::routing::{get, post};
use sea_orm::entity::prelude::*;
use sea_orm::{ExprTrait, Set, TransactionTrait};

use super::{DatabaseConnection, DatabaseTransaction};
use crate::services::refusal::Refusal;

mod item {
    use sea_orm::entity::prelude::*;

    #[derive(Clone, Debug, DeriveEntityModel)]
    #[sea_orm(table_name = "items")]
    pub struct Model {
        #[sea_orm(primary_key)]
        pub id: i32,
        pub price: i32,
        pub stock: i32,
    }

    #[derive(Clone, Copy, Debug, DeriveRelation, EnumIter)]
    pub enum Relation {}

    impl ActiveModelBehavior for ActiveModel {}
}

mod order {
    use sea_orm::entity::prelude::*;

    #[derive(Clone, Debug, DeriveEntityModel)]
    #[sea_orm(table_name = "orders")]
    pub struct Model {
        #[sea_orm(primary_key)]
        pub id: i32,
        pub item: i32,
        pub total: i32,
    }

    #[derive(Clone, Copy, Debug, DeriveRelation, EnumIter)]
    pub enum Relation {}

    impl ActiveModelBehavior for ActiveModel {}
}

pub fn router(db: DatabaseConnection) -> Router {
    Router::new()
        .route("/orders/{item}/{count}", post(order))
        .route("/baskets/{first}/{second}", post(basket))
        .route("/report", get(report))
        .with_state(db)
}

async fn find_item(db: &DatabaseConnection, id: i32) -> Result<item::Model, DbErr> {
    item::Entity::find_by_id(id).one(db).await?.ok_or_else(|| DbErr::RecordNotFound(id.to_string()))
}

async fn sell(txn: &DatabaseTransaction, item: i32, count: i32, total: i32) -> Result<(), Refusal> {
    order::ActiveModel { item: Set(item), total: Set(total), ..Default::default() }.insert(txn).await?;
    let take = item::Entity::update_many()
        .col_expr(item::Column::Stock, Expr::col(item::Column::Stock).sub(count))
        .filter(item::Column::Id.eq(item))
        .filter(item::Column::Stock.gte(count));
    if take.exec(txn).await?.rows_affected == 1 { Ok(()) } else { Err(Refusal::SoldOut) }
}

async fn order(
    State(db): State<DatabaseConnection>,
    Path((item, count)): Path<(i32, i32)>,
) -> Result<String, Refusal> {
    let txn = db.begin().await?;
    let total = find_item(&db, item).await?.price * count;
    sell(&txn, item, count, total).await?;
    txn.commit().await?;
    Ok(total.to_string())
}

async fn basket(
    State(db): State<DatabaseConnection>,
    Path(items): Path<(i32, i32)>,
) -> Result<String, Refusal> {
    let (txn, mut sold) = (db.begin().await?, Vec::new());
    for item in [items.0, items.1] {
        let price = find_item(&db, item).await?.price;
        let savepoint = txn.begin().await?;
        if sell(&savepoint, item, 1, price).await.is_ok() {
            savepoint.commit().await?;
            sold.push(item);
        }
    }
    txn.commit().await?;
    Ok(format!("{sold:?}"))
}

async fn report(State(db): State<DatabaseConnection>) -> Result<String, Refusal> {
    db.ping().await?;
    let (item, orders) = tokio::try_join!(find_item(&db, 1), order::Entity::find().all(&db))?;
    Ok(format!("{} in stock, {} ordered", item.stock, orders.len()))
}
