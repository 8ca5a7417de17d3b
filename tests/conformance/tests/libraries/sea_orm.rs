//! SeaORM's entities on our pool.

use futures_util::TryStreamExt;
use scopepool::transaction;
use sea_orm::entity::prelude::*;
use sea_orm::{AccessMode, IsolationLevel, Set, SqlErr, TransactionError, TransactionTrait};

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

#[tokio::test]
async fn an_access_mode_holds_in_a_nested_transaction_and_over_a_read_only_default() {
    let (bench, pool) = open::<sqlx::Postgres>(Engine::Postgres, |manager| manager).await;
    let body = async {
        let reading = pool.begin_with_config(None, Some(AccessMode::ReadOnly)).await?;
        add(&reading, 1).await.unwrap_err();
        reading.rollback().await?;
        add(&pool, 2).await
    };
    transaction(body).await.unwrap();

    let options: sqlx::postgres::PgConnectOptions = bench.url().parse().unwrap();
    let options = options.options([("default_transaction_read_only", "on")]);
    let pool: scopepool_sqlx::PgPool = scopepool_sqlx::PgPool::builder(options).build().unwrap().into();
    let writing = pool.begin_with_config(None, Some(AccessMode::ReadWrite)).await.unwrap();
    add(&writing, 3).await.unwrap();
    writing.commit().await.unwrap();
    assert_eq!(bench.committed().await, [2, 3]);
}
