//! A small bank behind axum: repository functions that take no transaction, an audit record that
//! outlives a rollback, an after-commit hook, 503 under overload, and a graceful shutdown.
//!
//! `cargo run --example web --features tower`

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use axum::Router;
use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use scopepool::tower::{ScopeLayer, TransactionLayer};
use scopepool::{Context, Error, ErrorKind, PgPool, Pool, Postgres, Propagation, Transaction};
use tokio::net::TcpListener;

const SCHEMA: &str = "
    CREATE TABLE accounts (id int PRIMARY KEY, cents int8 NOT NULL CHECK (cents >= 0));
    INSERT INTO accounts SELECT generate_series(1, 100), 1000000;
    CREATE TABLE transfers (payer int, payee int, cents int8);
    CREATE TABLE audit (at timestamptz DEFAULT now(), what text)";

#[derive(Clone)]
pub struct Bank {
    pub pool: PgPool,
    receipts: Arc<AtomicU64>,
}

// The repository. Nothing here takes a connection or a transaction.
impl Bank {
    pub async fn open(url: &str) -> Result<Self, Error> {
        let pool = Pool::builder(Postgres::from_url(url)?)
            .max_size(8)
            .wait_timeout(Duration::from_secs(2))
            .build()?;
        pool.batch_execute(SCHEMA).await?;
        Ok(Self { pool, receipts: Arc::default() })
    }

    async fn balance(&self, id: i32) -> Result<i64, Error> {
        self.pool.query_one_scalar("SELECT cents FROM accounts WHERE id = $1", &[&id]).await
    }

    async fn adjust(&self, id: i32, cents: i64) -> Result<(), Error> {
        self.pool
            .query_one("UPDATE accounts SET cents = cents + $2 WHERE id = $1 RETURNING id", &[&id, &cents])
            .await?;
        Ok(())
    }

    /// Commits by itself, so the record stays when the request rolls back.
    async fn audit(&self, what: String) -> Result<u64, Error> {
        let independent = Transaction::new().propagation(Propagation::RequiresNew);
        independent.run(self.pool.execute("INSERT INTO audit (what) VALUES ($1)", &[&what])).await
    }
}

struct Failure(Error);

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self(error)
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let reply = match (self.0.kind(), self.0.sqlstate()) {
            (ErrorKind::WaitTimeout | ErrorKind::Deadlock | ErrorKind::Closed, _) => {
                (StatusCode::SERVICE_UNAVAILABLE, "busy\n")
            }
            (ErrorKind::RowCount, _) => (StatusCode::NOT_FOUND, "no such account\n"),
            (_, Some("23514")) => (StatusCode::CONFLICT, "not enough money\n"),
            _ => (StatusCode::INTERNAL_SERVER_ERROR, "internal error\n"),
        };
        if reply.0.is_server_error() {
            eprintln!("{}", self.0);
        }
        reply.into_response()
    }
}

#[derive(serde::Deserialize)]
struct Order {
    from: i32,
    to: i32,
    cents: u32,
}

async fn transfer(
    State(bank): State<Bank>,
    Query(Order { from, to, cents }): Query<Order>,
) -> Result<StatusCode, Failure> {
    // First, while this request holds no connection: afterwards the audit would need a second one.
    bank.audit(format!("{cents} cents from {from} to {to}")).await?;
    let cents = i64::from(cents);
    let mut changes = [(from, -cents), (to, cents)];
    changes.sort(); // rows are locked in one order, so two transfers cannot wait for each other
    for (id, cents) in changes {
        bank.adjust(id, cents).await?;
    }
    bank.pool.execute("INSERT INTO transfers VALUES ($1, $2, $3)", &[&from, &to, &cents]).await?;
    Context::current().after_commit(async move {
        bank.receipts.fetch_add(1, Relaxed); // stands for sending an e-mail
    })?;
    Ok(StatusCode::CREATED)
}

async fn account(State(bank): State<Bank>, Path(id): Path<i32>) -> Result<String, Failure> {
    Ok(format!("{}\n", bank.balance(id).await?))
}

async fn books(State(bank): State<Bank>) -> Result<String, Failure> {
    let sql = "SELECT sum(cents)::int8, (SELECT count(*) FROM transfers), (SELECT count(*) FROM audit) \
        FROM accounts";
    let row = bank.pool.query_one(sql, &[]).await?;
    let ([total, transfers, audited], receipts) =
        ([0, 1, 2].map(|column| row.get::<_, i64>(column)), bank.receipts.load(Relaxed));
    Ok(format!(
        "total {total} cents, {transfers} transfers, {audited} attempts audited, {receipts} receipts sent\n"
    ))
}

async fn status(State(bank): State<Bank>) -> String {
    let status = bank.pool.status();
    let holders: String = bank.pool.holders().iter().map(|holder| format!("  {holder}\n")).collect();
    format!(
        "{} of {} in use, {} free, {} waiting\n{holders}",
        status.in_use, status.max_size, status.free, status.waiting
    )
}

/// Serves until `stop`, lets the requests in flight finish, and closes the pool.
pub async fn serve(
    bank: Bank,
    listener: TcpListener,
    stop: impl Future<Output = ()> + Send + 'static,
) -> std::io::Result<()> {
    let app = Router::new()
        .route("/transfers", post(transfer).layer(TransactionLayer::new()))
        .route("/accounts/{id}", get(account))
        .route("/books", get(books))
        .route("/status", get(status))
        .layer(ScopeLayer::new())
        .with_state(bank.clone());
    axum::serve(listener, app).with_graceful_shutdown(stop).await?;
    bank.pool.drain(Duration::from_secs(10)).await;
    Ok(())
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    harness::leave_ctrl_c_to_the_caller();
    let database = harness::Database::new().await;
    let bank = Bank::open(&database.url()).await?;
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let base = format!("http://{}", listener.local_addr()?);
    println!("Listening. Try these, and stop with Ctrl-C:\n");
    println!("  curl -i -X POST '{base}/transfers?from=1&to=2&cents=250'");
    println!("  curl -i -X POST '{base}/transfers?from=1&to=2&cents=99999999'");
    for path in ["accounts/2", "books", "status"] {
        println!("  curl {base}/{path}");
    }
    serve(bank, listener, async { tokio::signal::ctrl_c().await.expect("a handler for Ctrl-C") }).await?;
    println!("\nThe pool is closed.");
    Ok(())
}
