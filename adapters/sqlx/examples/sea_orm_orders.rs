//! An import that skips bad orders: each is saved in a transaction of SeaORM's, which nests in ours.
//!
//! It uses the server at `DATABASE_URL`, or starts a throwaway one.

use scopepool_sqlx::PgPool;
use sea_orm::entity::prelude::*;
use sea_orm::{Set, TransactionTrait};

#[derive(Clone, Debug, DeriveEntityModel)]
#[sea_orm(table_name = "orders")]
pub struct Model {
    #[sea_orm(primary_key)]
    id: i32,
    count: i32,
}

#[derive(Clone, Copy, Debug, DeriveRelation, EnumIter)]
pub enum Relation {}

impl ActiveModelBehavior for ActiveModel {}

/// It knows nothing of scopepool.
async fn try_to_save(db: &impl TransactionTrait, count: i32) -> bool {
    let order = ActiveModel { count: Set(count), ..Default::default() };
    db.transaction(|open| Box::pin(order.insert(open))).await.is_ok()
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let database = harness::Database::new().await;
    let pool = PgPool::connect(&database.url()).await?;
    pool.execute_unprepared("CREATE TABLE orders (id serial PRIMARY KEY, count int CHECK (count > 0))")
        .await?;

    let saved = scopepool::transaction(async {
        for count in [4, -1, 6] {
            println!("{count}: {}", if try_to_save(&pool, count).await { "saved" } else { "skipped" });
        }
        Entity::find().count(&pool).await
    });
    assert_eq!(saved.await?, 2);
    pool.close().await;
    Ok(())
}
