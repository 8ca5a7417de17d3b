//! Libraries that want a `sqlx::Pool` by that name.

use std::time::{Duration, SystemTime};

use scopepool::{Context, transaction};
use sqlx::postgres::{PgListener, PgNotification, PgPoolOptions};
use tokio::time::timeout;
use tower_sessions_core::SessionStore;
use tower_sessions_core::session::{Id, Record};
use tower_sessions_sqlx_store::PostgresStore;

fn pool_beside(pool: &scopepool_sqlx::PgPool) -> sqlx::PgPool {
    PgPoolOptions::new().max_connections(2).connect_lazy_with((*pool.connect_options()).clone())
}

async fn listen(pool: &scopepool_sqlx::PgPool) -> sqlx::Result<PgListener> {
    let mut listener = PgListener::connect_with(&pool_beside(pool)).await?;
    listener.listen("orders").await?;
    Ok(listener)
}

async fn announce(pool: &scopepool_sqlx::PgPool, order: &str) -> sqlx::Result<()> {
    sqlx::query("SELECT pg_notify('orders', $1)").bind(order).execute(pool).await.map(drop)
}

/// The next notification. `None` says that the connection is lost, so listen anew, and catch up on what was missed.
async fn next(listener: &mut PgListener, quiet: Duration) -> Option<PgNotification> {
    loop {
        if let Ok(heard) = timeout(quiet, listener.try_recv()).await {
            return heard.ok()?;
        }
        timeout(quiet, sqlx::query("SELECT 1").execute(&mut *listener)).await.ok()?.ok()?;
    }
}

fn save_after_commit(store: PostgresStore, session: Record) -> Result<(), scopepool::Error> {
    Context::current().after_commit(async move {
        if let Err(error) = store.save(&session).await {
            eprintln!("the session was not saved: {error}");
        }
    })
}

/// Runs `work` in a transaction that then commits, or rolls back.
async fn ending(commits: bool, work: impl Future<Output = ()>) {
    let body = async {
        work.await;
        if commits { Ok(()) } else { Err(sqlx::Error::RowNotFound) }
    };
    assert_eq!(transaction(body).await.is_ok(), commits);
}

#[tokio::test]
async fn a_listener_hears_only_of_what_has_committed() {
    let (_database, pool) = crate::database_with("").await;
    let mut listener = listen(&pool).await.unwrap();
    ending(false, async { announce(&pool, "undone").await.unwrap() }).await;
    ending(true, async { announce(&pool, "kept").await.unwrap() }).await;
    assert_eq!(listener.recv().await.unwrap().payload(), "kept");
}

#[tokio::test]
async fn a_listener_outlasts_a_quiet_time_and_notices_a_silent_link() {
    let (database, pool) = crate::database_with("").await;
    let (relay, quiet) = (harness::Relay::to(database.address()).await, Duration::from_secs(1));
    let relayed = scopepool_sqlx::PgPool::connect_lazy(&database.url_through(relay.port())).unwrap();
    let mut listener = listen(&relayed).await.unwrap();
    let later = async { (tokio::time::sleep(quiet * 3 / 2).await, announce(&pool, "late").await.unwrap()) };
    assert_eq!(tokio::join!(next(&mut listener, quiet), later).0.unwrap().payload(), "late");
    relay.break_links(harness::Fault::Silence, |_| true);
    assert!(next(&mut listener, quiet).await.is_none());
}

#[tokio::test]
async fn a_session_follows_the_transaction_only_if_a_hook_saves_it() {
    let (_database, pool) = crate::database_with("").await;
    let store = PostgresStore::new(pool_beside(&pool));
    store.migrate().await.unwrap();
    for (by_hook, commits, is_stored) in [(false, false, true), (true, false, false), (true, true, true)] {
        let expiry_date = (SystemTime::now() + Duration::from_secs(600)).into();
        let session = Record { id: Id::default(), data: Default::default(), expiry_date };
        let save = async {
            match by_hook {
                true => save_after_commit(store.clone(), session.clone()).unwrap(),
                false => store.save(&session).await.unwrap(),
            }
        };
        ending(commits, save).await;
        assert_eq!(store.load(&session.id).await.unwrap().is_some(), is_stored, "{by_hook} {commits}");
    }
}
