//! The request layers, over real HTTP.

use std::convert::Infallible;

use axum::body::Body;
use axum::extract::{Path, Request};
use axum::http::StatusCode;
use axum::response::IntoResponse;
use axum::routing::{any, post};
use axum::{Router, extract::State};
use scopepool::tower::{Rollback, ScopeLayer, TransactionLayer};
use scopepool::{Context, PgPool, Scope, Transaction};

use crate::support::{Bench, assert_whole, insert, pid_of, show};
use harness::http::{call, listen, send};

#[tokio::test]
async fn a_request_commits_by_its_status_before_its_response_leaves() {
    let (bench, pool) = Bench::with_pool(1).await;
    let write = async |State(pool): State<PgPool>, Path((status, sql)): Path<(u16, String)>| {
        insert(&pool, status.into()).await.unwrap();
        let _swallowed = pool.batch_execute(&format!("SELECT {sql}")).await;
        StatusCode::from_u16(status).unwrap()
    };
    let streamed = async |State(pool): State<PgPool>| {
        let body = async move { insert(&pool, 1).await.map(|()| format!("{:?}", Context::current())) };
        Body::from_stream(futures_util::stream::once(body))
    };
    let app = Router::new()
        .route("/write/{status}/{sql}", post(write))
        .route("/idle", post(async || "no SQL"))
        .route("/streamed", post(streamed))
        .route_layer(TransactionLayer::new())
        .route(
            "/lenient/{status}/{sql}",
            post(write).layer(TransactionLayer::new().commit_when(|status| status.as_u16() < 500)),
        )
        .route(
            "/scoped",
            post(async |State(pool): State<PgPool>| {
                pid_of(&pool).await.map(|_| pool.holders()[0].to_string()).unwrap()
            }),
        )
        .layer(ScopeLayer::new())
        .with_state(pool.clone());
    let (address, listener) = listen().await;
    tokio::spawn(axum::serve(listener, app).into_future());

    assert_eq!((call(address, "POST /idle").await.0, bench.relay.accepted()), (200, 0));
    for (path, status) in [
        ("write/201/1", 201),
        ("write/303/1", 303),
        ("write/404/1", 404),
        ("lenient/409/1", 409),
        ("write/202/1%2F0", 500),
    ] {
        assert_eq!(call(address, &format!("POST /{path}")).await.0, status);
    }
    assert_eq!(bench.ids().await, [201, 303, 409]);
    assert!(call(address, "POST /scoped").await.1.contains("by a scope"));
    assert!(call(address, "POST /streamed").await.1.contains("Context(scope)"));

    let hangs_up = send(address, "POST /write/200/pg_sleep(600)").await;
    bench.until_sleeping(1).await;
    drop(hangs_up);
    assert_whole(&pool).await;
    assert_eq!(bench.ids().await, [1, 201, 303, 409]);
}

#[tokio::test]
async fn a_response_can_roll_back_and_the_application_can_answer_a_failed_commit() {
    let (bench, pool) = Bench::with_pool(1).await;
    let write = async |State(pool): State<PgPool>, Path((id, how)): Path<(i32, String)>| {
        insert(&pool, id).await.unwrap();
        match &*how {
            "marked" => (axum::Extension(Rollback), "errors").into_response(),
            "dry" => ([("dry-run", "1")], "would do").into_response(),
            "swallowed" => format!("{:?}", insert(&pool, id).await.is_ok()).into_response(),
            _ => (StatusCode::NOT_FOUND, "noted").into_response(),
        }
    };
    let layer = TransactionLayer::new()
        .on_failure(|error| (StatusCode::CONFLICT, format!("{:?}", error.kind())).into_response())
        .commit_when_head(|head| !head.headers.contains_key("dry-run"));
    let app = Router::new().route("/{id}/{how}", post(write)).layer(layer).with_state(pool);
    let (address, listener) = listen().await;
    tokio::spawn(axum::serve(listener, app).into_future());

    assert_eq!(call(address, "POST /1/marked").await, (200, "errors".into()));
    assert_eq!(call(address, "POST /2/dry").await, (200, "would do".into()));
    assert_eq!(call(address, "POST /3/swallowed").await, (409, "RolledBack".into()));
    assert_eq!(call(address, "POST /4/other").await, (404, "noted".into()));
    assert_eq!(bench.ids().await, [4]);
}

#[tokio::test]
async fn both_layers_take_their_options_from_the_request_in_either_order() {
    let (_bench, pool) = Bench::with_pool(1).await;
    let scopes = ScopeLayer::new().options_from(|request: &Request| {
        Scope::new().setting("app.tenant", request.uri().query().unwrap_or(""))
    });
    let transactions = TransactionLayer::new()
        .options_from(|request: &Request| Transaction::new().read_only(request.method().is_safe()));
    let tell = any(async |State(pool): State<PgPool>| {
        format!("{} {}", show(&pool, "app.tenant").await, show(&pool, "transaction_read_only").await)
    });
    let app = Router::new()
        .route("/inside", tell.clone().layer::<_, Infallible>(transactions.clone()).layer(scopes.clone()))
        .route("/outside", tell.layer::<_, Infallible>(scopes).layer(transactions));
    let (address, listener) = listen().await;
    tokio::spawn(axum::serve(listener, app.with_state(pool)).into_future());
    for path in ["inside", "outside"] {
        assert_eq!(call(address, &format!("GET /{path}?a")).await, (200, "a on".into()));
        assert_eq!(call(address, &format!("POST /{path}?b")).await, (200, "b off".into()));
    }
}

#[tokio::test]
async fn a_service_that_is_not_http_gets_a_scope_too() {
    use tower::{Layer, ServiceExt, service_fn};
    let (_bench, pool) = Bench::with_pool(1).await;
    let layer = ScopeLayer::new()
        .not_http()
        .options_from(|tenant: &&str| Scope::new().setting("app.tenant", *tenant));
    let service = layer.layer(service_fn(move |_: &'static str| {
        let pool = pool.clone();
        async move { Ok::<_, Infallible>(show(&pool, "app.tenant").await) }
    }));
    assert_eq!(service.oneshot("acme").await.unwrap(), "acme");
}
