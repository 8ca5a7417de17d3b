//! scopepool beside other crates. `docs/recipes.md` quotes these files.

mod data_loader;
mod migrations;
mod own_pool;
mod services;
mod sqlx_test;

/// A database with these tables, and a pool of the sqlx adapter's on it.
async fn database_with(schema: &'static str) -> (harness::Database, scopepool_sqlx::PgPool) {
    let database = harness::Database::new().await;
    let pool = scopepool_sqlx::PgPool::connect(&database.url()).await.unwrap();
    sqlx::raw_sql(schema).execute(&pool).await.unwrap();
    (database, pool)
}

#[test]
fn the_manual_quotes_only_code_that_is_tested_here() {
    let squeezed = |text: &str| text.split_whitespace().collect::<String>();
    let tested = [include_str!("data_loader.rs"), include_str!("migrations.rs"), include_str!("own_pool.rs")];
    let tested = squeezed(&tested.concat());
    let quotes = Vec::from_iter(include_str!("../../../docs/recipes.md").split("```rust,ignore").skip(1));
    assert!(!quotes.is_empty());
    for quote in quotes.iter().filter_map(|rest| rest.split("```").next()) {
        assert!(tested.contains(&squeezed(quote)), "{quote}");
    }
}
