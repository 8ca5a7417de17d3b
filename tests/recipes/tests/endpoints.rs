//! What most services need: a job queue, a streamed export, a health check, and a test that counts queries.

use std::sync::Mutex;
use std::time::Duration;

use axum::Router;
use axum::body::{Body, to_bytes};
use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::routing::get;
use futures_util::future::try_join_all;
use futures_util::{TryFutureExt, TryStreamExt};
use harness::{Fault, Relay};
use scopepool::tower::TransactionLayer;
use scopepool::{Context, Error, PgPool, Propagation, Transaction, scope, transaction};
use tokio::time::timeout;
use tower::ServiceExt;

/// Runs one job, and says whether there was one.
async fn work_off_one(
    pool: &PgPool,
    run: impl AsyncFnOnce(&str) -> Result<(), Error>,
) -> Result<bool, Error> {
    const NEXT: &str =
        "SELECT id, task FROM jobs WHERE failures < 3 ORDER BY failures, id LIMIT 1 FOR UPDATE SKIP LOCKED";
    transaction(async {
        let Some(job) = pool.query_opt(NEXT, &[]).await? else { return Ok(false) };
        let outside = Transaction::new().propagation(Propagation::NotSupported);
        let end = match outside.run(run(job.get(1))).await {
            Ok(()) => "DELETE FROM jobs WHERE id = $1",
            Err(_) => "UPDATE jobs SET failures = failures + 1 WHERE id = $1",
        };
        pool.execute(end, &[&job.get::<_, i64>(0)]).await?;
        Ok(true)
    })
    .await
}

async fn export(State(pool): State<PgPool>) -> Body {
    let copy =
        async move { pool.copy_out("COPY (SELECT * FROM orders ORDER BY id) TO STDOUT (FORMAT csv)").await };
    Body::from_stream(
        copy.try_flatten_stream().inspect_err(|error| eprintln!("the export broke off: {error}")),
    )
}

async fn health(State(pool): State<PgPool>) -> StatusCode {
    match timeout(Duration::from_secs(3), pool.ping()).await {
        Ok(Ok(())) => StatusCode::OK,
        _ => StatusCode::SERVICE_UNAVAILABLE,
    }
}

async fn assert_few_queries(pool: &PgPool, handler: impl Future<Output = Result<Vec<String>, Error>>) {
    pool.batch_execute("INSERT INTO orders (id) SELECT generate_series(1, 50)").await.unwrap();
    let (lines, usage) = scope(async { (handler.await, Context::current().usage()) }).await;
    assert_eq!(lines.unwrap().len(), 50);
    assert!(usage.statements <= 2, "it runs a query for each row");
}

async fn call(app: &Router, path: &str) -> axum::response::Response {
    app.clone().oneshot(Request::get(path).body(Body::empty()).unwrap()).await.unwrap()
}

#[tokio::test]
async fn workers_run_each_job_once_and_a_job_that_fails_stalls_nothing() {
    let (database, outside) = crate::watched_database(
        "CREATE TABLE jobs (id bigserial, task text, failures int DEFAULT 0);
         INSERT INTO jobs (task) VALUES ('SELECT 1 / 0'), ('VACUUM jobs');
         INSERT INTO jobs (task) SELECT 'SELECT ' || generate_series(1, 30)",
    )
    .await;
    let (pool, ran) = (PgPool::connect(&database.url()).await.unwrap(), Mutex::new(Vec::new()));
    let run = async |task: &str| {
        ran.lock().unwrap().push(task.to_owned());
        pool.batch_execute(task).await
    };
    let worker = async |_| {
        while work_off_one(&pool, run).await? {}
        Ok::<_, Error>(())
    };
    try_join_all((0..4).map(worker)).await.unwrap();
    assert_eq!(ran.lock().unwrap().len(), 31 + 3);
    let left = outside.query_one("SELECT task, failures FROM jobs", &[]).await.unwrap();
    assert_eq!((left.get(0), left.get(1)), ("SELECT 1 / 0", 3));
}

#[tokio::test]
async fn an_export_streams_under_a_transaction_layer_if_its_body_opens_the_stream() {
    let (database, _) =
        crate::watched_database("CREATE TABLE orders AS SELECT generate_series(1, 50000) AS id").await;
    let opened_early = async |State(pool): State<PgPool>| {
        Body::from_stream(pool.copy_out("COPY orders TO STDOUT").await.unwrap())
    };
    let app = Router::new().route("/export", get(export)).route("/early", get(opened_early));
    let app = app.layer(TransactionLayer::new()).with_state(PgPool::connect(&database.url()).await.unwrap());
    let csv = to_bytes(call(&app, "/export").await.into_body(), usize::MAX).await.unwrap();
    assert_eq!(csv, (1..=50000).map(|id| format!("{id}\n")).collect::<String>());
    let refused = call(&app, "/early").await;
    let error = refused.extensions().get::<Error>().unwrap();
    assert!(refused.status() == 500 && error.to_string().contains("inside the body"), "{error}");
}

#[tokio::test]
async fn a_health_check_fails_while_the_link_is_silent() {
    let database = harness::Database::new().await;
    let relay = Relay::to(database.address()).await;
    let pool = PgPool::connect(&database.url_through(relay.port())).await.unwrap();
    let app = Router::new().route("/health", get(health)).with_state(pool);
    assert_eq!(call(&app, "/health").await.status(), 200);
    relay.intercept(|_| Some(Fault::Silence));
    assert_eq!(call(&app, "/health").await.status(), 503);
    relay.intercept(|_| None);
    while call(&app, "/health").await.status() != 200 {}
}

async fn pool_with_orders() -> (harness::Database, PgPool) {
    let (database, _) = crate::watched_database("CREATE TABLE orders (id int)").await;
    let pool = PgPool::connect(&database.url()).await.unwrap();
    (database, pool)
}

#[tokio::test]
async fn the_count_of_queries_passes_a_handler_that_runs_one() {
    let (_database, pool) = pool_with_orders().await;
    assert_few_queries(&pool, pool.query_scalar("SELECT id::text FROM orders", &[])).await;
}

#[tokio::test]
#[should_panic = "a query for each row"]
async fn the_count_of_queries_fails_a_handler_that_runs_one_for_each_row() {
    let (_database, pool) = pool_with_orders().await;
    let line =
        async |id: i32| pool.query_one_scalar("SELECT id::text FROM orders WHERE id = $1", &[&id]).await;
    assert_few_queries(&pool, try_join_all((1..=50).map(line))).await;
}
