//! `#[scopepool_sqlx::test]`.

use std::process::Command;

use scopepool::transaction;
use scopepool_sqlx::{OrmPool, PgPool, SqlitePool};
use sea_orm::{ConnectionTrait, TransactionTrait};

const COUNT: &str = "SELECT count(*) FROM users";

/// The same tests for each database. Two of them write the same key, so they fail unless each has its own database.
macro_rules! tests {
    ($pool:ty, $database:ty $(, #[$attribute:meta])?) => {
        use super::*;

        #[scopepool_sqlx::test(fixtures(path = "fixtures", scripts("users")))]
        $(#[$attribute])?
        async fn has_its_migrations_and_fixtures_and_joins_transactions(pool: $pool) -> sqlx::Result<()> {
            let undone = transaction(async {
                sqlx::query("INSERT INTO users VALUES (3)").execute(&pool).await?;
                sqlx::query("INSERT INTO users VALUES (1)").execute(&pool).await
            });
            assert!(undone.await.unwrap_err().as_database_error().unwrap().is_unique_violation());
            assert_eq!(sqlx::query_scalar::<_, i64>(COUNT).fetch_one(&pool).await?, 2);
            Ok(())
        }

        #[scopepool_sqlx::test]
        $(#[$attribute])?
        async fn takes_the_pool_for_sea_orm(db: OrmPool<$database>) {
            let open = db.begin().await.unwrap();
            open.execute_unprepared("INSERT INTO users VALUES (1)").await.unwrap();
            open.commit().await.unwrap();
            assert_eq!(sqlx::query_scalar::<_, i64>(COUNT).fetch_one(&*db).await.unwrap(), 1);
        }

        #[scopepool_sqlx::test(migrations = false)]
        $(#[$attribute])?
        async fn can_do_without_migrations(pool: $pool) {
            assert!(sqlx::query(COUNT).execute(&pool).await.unwrap_err().to_string().contains("users"));
        }

        #[scopepool_sqlx::test]
        $(#[$attribute])?
        async fn passes_sqlxs_other_forms_on(mut connection: sqlx::pool::PoolConnection<$database>) {
            assert_eq!(sqlx::query_scalar::<_, i64>(COUNT).fetch_one(&mut *connection).await.unwrap(), 0);
        }
    };
}

mod sqlite {
    tests!(SqlitePool, sqlx::Sqlite);
}

/// sqlx takes the server from `DATABASE_URL`, so these run in a process that the test below starts.
mod postgres {
    tests!(PgPool, sqlx::Postgres, #[ignore = "run by `on_postgres`"]);
}

#[test]
fn on_postgres() {
    let server = harness::Server::start(&[]);
    let mut own = Command::new(std::env::current_exe().unwrap());
    let printed =
        harness::run(own.args(["--ignored", "sqlx_test::postgres::"]).env("DATABASE_URL", server.url()));
    assert!(printed.contains(" 4 passed"), "{printed}");
    assert_eq!(server.sql("SELECT count(*) FROM pg_database WHERE datname LIKE '_sqlx_test%'").trim(), "0");
}
