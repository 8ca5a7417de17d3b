//! scopepool beside other crates. `docs/recipes.md` quotes these files.

mod actix;
mod data_loader;
mod endpoints;
mod grpc;
mod migrations;
mod own_pool;
mod running_server;
mod services;
mod sqlx_test;
mod transactional;

/// A database with these tables, and a pool of the sqlx adapter's on it.
async fn database_with(schema: &'static str) -> (harness::Database, scopepool_sqlx::PgPool) {
    let database = harness::Database::new().await;
    let manager = scopepool_sqlx::Sqlx::from_url(&database.url()).unwrap();
    let pool = scopepool_sqlx::PgPool::from(
        scopepool::Pool::builder(manager).require_context(false).build().unwrap(),
    );
    sqlx::raw_sql(schema).execute(&pool).await.unwrap();
    (database, pool)
}

/// A database with these tables, and a connection that watches it from outside.
async fn watched_database(schema: &str) -> (harness::Database, scopepool::postgres::driver::Client) {
    let database = harness::Database::new().await;
    let outside = harness::connect(&database.url()).await;
    outside.batch_execute(schema).await.unwrap();
    (database, outside)
}

#[test]
fn the_manual_quotes_only_code_that_is_tested_here() {
    let squeezed = |text: &str| text.split_whitespace().collect::<String>();
    let tested = [
        include_str!("data_loader.rs"),
        include_str!("migrations.rs"),
        include_str!("own_pool.rs"),
        include_str!("running_server.rs"),
        include_str!("endpoints.rs"),
        include_str!("../examples/actix.rs"),
    ];
    let tested = squeezed(&tested.concat());
    let pages = [
        include_str!("../../../docs/recipes.md"),
        include_str!("../../../docs/web.md"),
        include_str!("../../../docs/observing.md"),
    ];
    let quotes = Vec::from_iter(pages.iter().flat_map(|page| page.split("```rust,ignore").skip(1)));
    assert!(!quotes.is_empty());
    for quote in quotes.iter().filter_map(|rest| rest.split("```").next()) {
        assert!(tested.contains(&squeezed(quote)), "{quote}");
    }
}
