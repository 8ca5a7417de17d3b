//! One small shop, written in each library's usual style, with transactions passed by hand. The same files are compiled
//! for the library's own pool and for ours, and the same tests run on each, with and without a layer.

#![expect(clippy::duplicate_mod, reason = "compiling one file for two pools is the point")]

mod checks;
mod refusal;

use axum::Router;
use diesel_async::pooled_connection::AsyncDieselConnectionManager;
use scopepool::tower::{ScopeLayer, TransactionLayer};

/// Runs each of [`checks`] on the router that `$start` makes from a URL.
macro_rules! checked {
    ($name:ident, $start:expr) => {
        mod $name {
            use super::*;
            checked!(@each $start; an_order_takes_its_stock, an_order_that_fails_leaves_nothing,
                a_basket_skips_what_is_sold_out, buyers_who_race_get_only_what_there_is);
        }
    };
    (@each $start:expr; $($check:ident),*) => {$(
        #[tokio::test]
        async fn $check() {
            let database = harness::Database::new().await;
            harness::connect(&database.url()).await.batch_execute(checks::SCHEMA).await.unwrap();
            checks::$check(checks::Client($start(&database.url()).await)).await;
        }
    )*};
}

macro_rules! on_each_pool {
    ($shop:ident, |$url:ident| $their_pool:expr, $our_pool:expr) => {
        async fn on_theirs($url: &str) -> Router {
            theirs::$shop::router($their_pool)
        }

        async fn on_ours($url: &str) -> Router {
            ours::$shop::router($our_pool)
        }

        checked!(on_its_own_pool, on_theirs);
        checked!(after_the_swap, on_ours);
        checked!(under_a_scope, async |url| on_ours(url).await.layer(ScopeLayer::new()));
        checked!(under_a_transaction, async |url| on_ours(url).await.layer(TransactionLayer::new()));
    };
}

#[path = "."]
mod sqlx {
    use super::*;

    #[path = "."]
    mod theirs {
        use ::sqlx::PgPool;
        pub mod sqlx_shop;
    }

    #[path = "."]
    mod ours {
        use scopepool_sqlx::PgPool;
        pub mod sqlx_shop;
    }

    on_each_pool!(
        sqlx_shop,
        |url| ::sqlx::PgPool::connect(url).await.unwrap(),
        scopepool_sqlx::PgPool::connect(url).await.unwrap()
    );
}

#[path = "."]
mod sea_orm {
    use super::*;

    #[path = "."]
    mod theirs {
        use ::sea_orm::{DatabaseConnection, DatabaseTransaction};
        pub mod sea_orm_shop;
    }

    #[path = "."]
    mod ours {
        type DatabaseConnection = scopepool_sqlx::OrmPool<::sqlx::Postgres>;
        type DatabaseTransaction = scopepool_sqlx::OrmTransaction<::sqlx::Postgres>;
        pub mod sea_orm_shop;
    }

    on_each_pool!(
        sea_orm_shop,
        |url| ::sea_orm::Database::connect(url).await.unwrap(),
        scopepool_sqlx::OrmPool::connect(url).await.unwrap()
    );
}

#[path = "."]
mod diesel {
    use super::*;

    #[path = "."]
    mod theirs {
        use diesel_async::AsyncPgConnection;
        pub type Pool = diesel_async::pooled_connection::deadpool::Pool<AsyncPgConnection>;
        pub mod diesel_shop;
    }

    #[path = "."]
    mod ours {
        use scopepool_diesel::{PgHandle as AsyncPgConnection, PgPool as Pool};
        pub mod diesel_shop;
    }

    on_each_pool!(
        diesel_shop,
        |url| theirs::Pool::builder(AsyncDieselConnectionManager::new(url)).max_size(10).build().unwrap(),
        scopepool_diesel::PgPool::connect(url).await.unwrap()
    );
}
