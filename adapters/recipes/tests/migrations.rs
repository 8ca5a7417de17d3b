//! SeaORM's and Diesel's migrations.

use diesel_async::AsyncMigrationHarness;
use diesel_migrations::{EmbeddedMigrations, MigrationHarness, embed_migrations};
use sea_orm_migration::prelude::*;

type Failure = Box<dyn std::error::Error + Send + Sync>;

const MIGRATIONS: EmbeddedMigrations = embed_migrations!("tests/diesel_migrations");

async fn migrate_with_diesel(pool: &scopepool_diesel::PgPool) -> Result<usize, Failure> {
    let mut harness = AsyncMigrationHarness::new(pool.get().await?);
    Ok(harness.run_pending_migrations(MIGRATIONS)?.len())
}

async fn migrate_with_sea_orm(url: &str) -> Result<(), DbErr> {
    let own = sea_orm::Database::connect(url).await?;
    Migrator::up(&own, None).await?;
    own.close().await
}

struct Migrator;

impl MigratorTrait for Migrator {
    fn migrations() -> Vec<Box<dyn MigrationTrait>> {
        vec![Box::new(CreateUsers)]
    }
}

#[derive(DeriveMigrationName)]
struct CreateUsers;

#[async_trait::async_trait]
impl MigrationTrait for CreateUsers {
    async fn up(&self, manager: &SchemaManager) -> Result<(), DbErr> {
        manager.create_table(Table::create().table("users").col(ColumnDef::new("id").integer()).take()).await
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn diesels_migrations_run_once_on_our_handle_and_can_be_reverted() {
    let database = harness::Database::new().await;
    let pool = scopepool_diesel::PgPool::connect(&database.url()).await.unwrap();
    assert_eq!(migrate_with_diesel(&pool).await.unwrap(), 1);
    assert_eq!(migrate_with_diesel(&pool).await.unwrap(), 0);
    assert_eq!(pool.execute("INSERT INTO users VALUES (1)", &[]).await.unwrap(), 1);
    AsyncMigrationHarness::new(pool.get().await.unwrap()).revert_last_migration(MIGRATIONS).unwrap();
    assert_eq!(pool.execute("TABLE users", &[]).await.unwrap_err().sqlstate(), Some("42P01"));
}

#[tokio::test]
async fn sea_orms_migrations_run_once_on_a_connection_of_its_own() {
    let (database, pool) = crate::database_with("").await;
    for _ in 0..2 {
        migrate_with_sea_orm(&database.url()).await.unwrap();
    }
    assert_eq!(pool.execute_unprepared("INSERT INTO users VALUES (1)").await.unwrap().rows_affected(), 1);
}
