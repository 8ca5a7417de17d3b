//! Pages and streams of rows through sqlx and Diesel, on the library's usual pool and on ours.

use std::cell::LazyCell;

use diesel::{ExpressionMethods, QueryDsl};
use diesel_async::pooled_connection::{AsyncDieselConnectionManager, deadpool};
use diesel_async::{AsyncConnectionCore, AsyncPgConnection, RunQueryDsl};
use futures_util::TryStreamExt;
use harness::Server;
use tokio::runtime::Runtime;

use crate::contenders::{self, SIZE};
use crate::postgres::url;
use crate::rate::{Duel, FEW_TASKS};
use crate::shapes::{LONG_RESULT, ROWS};
use crate::table::Ratios;

const PAGE: i32 = 1000;

type Item = (i32, String, i64);

diesel::table! {
    items {
        id -> Integer,
        name -> Text,
        price -> BigInt,
    }
}

async fn page<P>(pool: P)
where
    for<'p> &'p P: sqlx::PgExecutor<'p>,
{
    let rows: Vec<Item> = sqlx::query_as(ROWS).bind(PAGE).fetch_all(&pool).await.unwrap();
    assert_eq!(rows.len(), PAGE as usize);
}

async fn stream<P>(pool: P)
where
    for<'p> &'p P: sqlx::PgExecutor<'p>,
{
    let rows = sqlx::query_as::<_, Item>(ROWS).bind(LONG_RESULT).fetch(&pool);
    assert_eq!(rows.try_fold(0, async |count, _| Ok(count + 1)).await.unwrap(), LONG_RESULT);
}

async fn load(connection: &mut impl AsyncConnectionCore<Backend = diesel::pg::Pg>) {
    let rows: Vec<Item> = items::table.filter(items::id.le(PAGE)).load(connection).await.unwrap();
    assert_eq!(rows.len(), PAGE as usize);
}

/// Each row's name, and our rate as a multiple of its peer's.
pub fn run(runtime: &Runtime, server: &LazyCell<Server>) -> Ratios {
    let _inside = runtime.enter();
    let mut duel = Duel::new(runtime, "adapters");
    let pools = || {
        let url = url(server.port());
        (runtime.block_on(contenders::sqlx(&url, false)), contenders::sqlx_on_scopepool(&url))
    };
    duel.row(("sqlx, page of 1,000 rows", "sqlx", FEW_TASKS), pools, page, page);
    duel.row(("sqlx, stream of 50,000 rows", "sqlx", FEW_TASKS), pools, stream, stream);
    duel.row(
        ("Diesel, page of 1,000 rows", "diesel-async", FEW_TASKS),
        || {
            let url = url(server.port());
            let manager = AsyncDieselConnectionManager::<AsyncPgConnection>::new(&url);
            let ours = scopepool_diesel::PgPool::builder(scopepool::Postgres::from_url(&url).unwrap());
            (
                deadpool::Pool::builder(manager).max_size(SIZE).build().unwrap(),
                scopepool_diesel::PgPool::from(ours.max_size(SIZE).build().unwrap()),
            )
        },
        |pool| async move { load(&mut *pool.get().await.unwrap()).await },
        |pool| async move { load(&mut pool.get().await.unwrap()).await },
    );
    duel.into_ratios()
}
