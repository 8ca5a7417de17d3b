//! Tests that start a server, run side by side on one database, and leave nothing in it.

use std::net::SocketAddr;

use axum::Router;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::{get, post};
use futures_util::future::join_all;
use harness::http::call;
use scopepool::testing::sandbox;
use scopepool::tower::{AttachLayer, ScopeLayer, TransactionLayer};
use scopepool::{Context, PgPool};
use tokio::net::TcpListener;
use tokio::sync::Barrier;

async fn sign_up(State(pool): State<PgPool>, Path(name): Path<String>) -> StatusCode {
    match pool.execute("INSERT INTO users VALUES ($1)", &[&name]).await {
        Ok(_) if name == "root" => StatusCode::FORBIDDEN,
        Ok(_) => StatusCode::CREATED,
        Err(_) => StatusCode::INTERNAL_SERVER_ERROR,
    }
}

async fn list(State(pool): State<PgPool>) -> String {
    pool.query_scalar::<String, _>("SELECT name FROM users ORDER BY name", &[]).await.unwrap().join(" ")
}

/// The service as it runs in production.
fn app(pool: PgPool) -> Router {
    let users = Router::new().route("/users/{name}", post(sign_up).layer(TransactionLayer::new()));
    users.route("/users", get(list)).layer(ScopeLayer::new()).with_state(pool)
}

/// Starts the service on a free port, inside the caller's sandbox.
async fn serve(pool: &PgPool) -> SocketAddr {
    let app = app(pool.clone()).layer(AttachLayer::new(Context::current()));
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(async { axum::serve(listener, app).await });
    address
}

async fn signs_up(pool: &PgPool, name: &str) -> SocketAddr {
    let server = serve(pool).await;
    assert_eq!(call(server, &format!("POST /users/{name}")).await.0, 201);
    assert_eq!(call(server, "POST /users/root").await.0, 403);
    assert_eq!(call(server, "GET /users").await.1, name);
    server
}

#[tokio::test(flavor = "multi_thread")]
async fn servers_in_sandboxes_see_only_their_own_writes_and_leave_none() {
    const NAMES: [&str; 4] = ["ann", "bob", "cy", "di"];
    let (database, outside) = crate::watched_database("CREATE TABLE users (name text)").await;
    let (pool, all_have_written) =
        (PgPool::connect(&database.url()).await.unwrap(), Barrier::new(NAMES.len()));
    let test = async |name| {
        let server = signs_up(&pool, name).await;
        all_have_written.wait().await;
        // Requests that arrive together take turns, and the test sees what they have written.
        assert!(
            join_all((0..8).map(|_| call(server, "POST /users/guest")))
                .await
                .iter()
                .all(|reply| reply.0 == 201)
        );
        assert_eq!(pool.query_one_scalar::<i64, _>("SELECT count(*) FROM users", &[]).await.unwrap(), 9);
        server
    };
    let servers = join_all(NAMES.map(|name| sandbox(test(name)))).await;
    assert_eq!(call(servers[0], "POST /users/late").await.0, 500, "its sandbox has ended");
    assert!(outside.query("SELECT FROM users", &[]).await.unwrap().is_empty());
    harness::eventually(async || pool.status().in_use == 0).await;
}
