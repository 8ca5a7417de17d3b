//! The bank's routes, and the layers that give each request its tenant and its transaction.

use axum::Router;
use axum::body::Body;
use axum::extract::{Path, Query, Request, State};
use axum::http::{HeaderValue, StatusCode};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use scopepool::tower::{ScopeLayer, TransactionLayer};
use scopepool::{Error, ErrorKind, Scope};

use super::bank::Bank;

const TOKEN: &str = "x-write-token";

pub fn router(bank: Bank) -> Router {
    let transfers = post(transfer).layer(TransactionLayer::new());
    Router::new()
        .route("/transfers", transfers.route_layer(from_fn_with_state(bank.clone(), add_token)))
        .route("/accounts/{id}", get(account))
        .route("/books", get(books))
        .route("/export", get(export))
        .route("/status", get(status))
        .layer(ScopeLayer::new().options_from(scope_of))
        .with_state(bank)
}

/// A real service takes the tenant from what it has authenticated. Without one, a request sees no row.
fn scope_of(request: &Request) -> Scope {
    let header = |name| request.headers().get(name)?.to_str().ok();
    Scope::new()
        .setting("role", "teller")
        .setting("app.tenant", header("x-tenant").unwrap_or_default())
        .read_after(header(TOKEN).and_then(|token| token.parse().ok()))
}

/// This middleware is outside the transaction's layer, so the transfer has committed before the token is taken.
async fn add_token(State(bank): State<Bank>, request: Request, next: Next) -> Response {
    let mut response = next.run(request).await;
    if let Ok(Some(token)) = bank.pool.write_token().await {
        response
            .headers_mut()
            .insert(TOKEN, HeaderValue::try_from(token.to_string()).expect("it is hexadecimal"));
    }
    response
}

#[derive(serde::Deserialize)]
struct Order {
    from: i32,
    to: i32,
    cents: u32,
}

async fn transfer(State(bank): State<Bank>, Query(order): Query<Order>) -> Result<StatusCode, Failure> {
    bank.transfer(order.from, order.to, order.cents.into()).await?;
    Ok(StatusCode::CREATED)
}

async fn account(State(bank): State<Bank>, Path(id): Path<i32>) -> Result<String, Failure> {
    let account = bank.account(id).await?;
    Ok(format!("{} has {} cents in account {id}\n", account.tenant, account.cents))
}

async fn books(State(bank): State<Bank>) -> Result<String, Failure> {
    let [total, transfers, audited, receipts] = bank.books().await?;
    Ok(format!(
        "total {total} cents, {transfers} transfers, {audited} attempts audited, {receipts} receipts sent\n"
    ))
}

/// The body is polled after this has returned, and the layer gives it the request's tenant.
async fn export(State(bank): State<Bank>) -> Body {
    Body::from_stream(bank.export())
}

async fn status(State(bank): State<Bank>) -> String {
    let status = bank.pool.status();
    let holders: String = bank.pool.holders().iter().map(|holder| format!("  {holder}\n")).collect();
    format!(
        "{} of {} in use, {} free, {} waiting\n{holders}",
        status.in_use, status.max_size, status.free, status.waiting
    )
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
            _ if self.0.is_no_row() => (StatusCode::NOT_FOUND, "no such account\n"),
            (_, Some("23514")) => (StatusCode::CONFLICT, "not enough money\n"),
            _ => (StatusCode::INTERNAL_SERVER_ERROR, "internal error\n"),
        };
        if reply.0.is_server_error() {
            eprintln!("{}", self.0);
        }
        reply.into_response()
    }
}
