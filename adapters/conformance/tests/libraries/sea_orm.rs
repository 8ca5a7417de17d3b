//! SeaORM's entities on our pool.

use futures_util::TryStreamExt;
use scopepool::transaction;
use sea_orm::entity::prelude::*;
use sea_orm::{IsolationLevel, Set, SqlErr, TransactionError, TransactionTrait};

use super::sqlx::open;
use conformance::{Bench, Engine};

#[derive(Clone, Debug, DeriveEntityModel, PartialEq)]
#[sea_orm(table_name = "t")]
pub struct Model {
    #[sea_orm(primary_key, auto_increment = false)]
    id: i64,
    n: i64,
}

#[derive(Clone, Copy, Debug, DeriveRelation, EnumIter)]
pub enum Relation {}

impl ActiveModelBehavior for ActiveModel {}

async fn add(db: &impl ConnectionTrait, id: i64) -> Result<Model, DbErr> {
    ActiveModel { id: Set(id), n: Set(id) }.insert(db).await
}

async fn entities_work<DB: scopepool_sqlx::Backend>((bench, pool): (Bench, scopepool_sqlx::Pool<DB>)) {
    let body = async {
        assert_eq!(add(&pool, 1).await?, Model { id: 1, n: 1 });
        let ambient = pool.clone();
        let undone = pool.transaction(|open| {
            Box::pin(async move {
                add(open, 2).await?;
                add(&ambient, 3).await?;
                add(open, 1).await
            })
        });
        let Err(TransactionError::Transaction(error)) = undone.await else { panic!("the key is taken") };
        assert!(matches!(error.sql_err(), Some(SqlErr::UniqueConstraintViolation(_))), "{error}");
        pool.transaction(|open| Box::pin(add(open, 4))).await.unwrap();
        assert_eq!(Entity::find().count(&pool).await?, 2);
        Entity::find().stream(&pool).await?.try_collect::<Vec<_>>().await
    };
    assert_eq!(transaction(body).await.unwrap().len(), 2);

    let dropped = pool.begin_with_config(Some(IsolationLevel::Serializable), None).await.unwrap();
    add(&dropped, 5).await.unwrap();
    assert_eq!(
        Entity::find().stream(&dropped).await.unwrap().try_collect::<Vec<_>>().await.unwrap().len(),
        3
    );
    drop(dropped);
    assert_eq!(Entity::find_by_id(5).one(&pool).await.unwrap(), None);
    assert_eq!(bench.committed().await, [1, 4]);
}

#[tokio::test]
async fn entities_and_transactions_work_on_each_database() {
    entities_work(open::<sqlx::Postgres>(Engine::Postgres, |manager| manager).await).await;
    entities_work(open::<sqlx::MySql>(Engine::MySql, |manager| manager).await).await;
    entities_work(open::<sqlx::Sqlite>(Engine::Sqlite, |manager| manager).await).await;
}
