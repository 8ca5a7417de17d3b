//! Each library's migrations.

use diesel_async::AsyncMigrationHarness;
use diesel_migrations::{EmbeddedMigrations, MigrationHarness, embed_migrations};
use sea_orm_migration::prelude::*;

type Failure = Box<dyn std::error::Error + Send + Sync>;

const MIGRATIONS: EmbeddedMigrations = embed_migrations!("tests/diesel_migrations");

async fn migrate_with_sqlx(
    pool: &scopepool_sqlx::PgPool,
    mut migrator: sqlx::migrate::Migrator,
) -> Result<(), Failure> {
    let mut connection = pool.acquire().await?;
    connection.close_on_drop(); // which releases the lock
    while !sqlx::query_scalar::<_, bool>("SELECT pg_try_advisory_lock(7001)")
        .fetch_one(&mut *connection)
        .await?
    {
        tokio::time::sleep(std::time::Duration::from_millis(200)).await;
    }
    Ok(migrator.set_locking(false).run(&mut connection).await?)
}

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

#[tokio::test]
async fn two_copies_that_start_at_once_both_get_past_an_index_that_is_built_concurrently() {
    use sqlx::migrate::{Migration, MigrationType, Migrator};

    let database = harness::Database::new().await;
    let start = async || {
        let steps = [
            "CREATE TABLE users AS SELECT 1 AS id FROM pg_sleep(0.3)",
            "CREATE INDEX CONCURRENTLY ON users (id)",
        ];
        let migration = |(sql, version)| {
            Migration::new(version, "".into(), MigrationType::Simple, sqlx::SqlStr::from_static(sql), true)
        };
        let pool = scopepool_sqlx::PgPool::connect(&database.url()).await?;
        migrate_with_sqlx(
            &pool,
            Migrator::with_migrations(steps.into_iter().zip(1..).map(migration).collect()),
        )
        .await?;
        let valid = "SELECT indisvalid FROM pg_index WHERE indrelid = 'users'::regclass";
        Ok::<Vec<bool>, Failure>(sqlx::query_scalar(valid).fetch_all(&pool).await?)
    };
    assert_eq!(tokio::try_join!(start(), start()).unwrap(), (vec![true], vec![true]));
}
