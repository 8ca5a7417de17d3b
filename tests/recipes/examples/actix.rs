//! A scope and a transaction for each request in actix-web, which has no Tower layers.
//!
//! `cargo run -p recipes --example actix`

use std::net::TcpListener;
use std::time::Duration;

use actix_web::body::MessageBody;
use actix_web::dev::{Server, ServiceRequest, ServiceResponse};
use actix_web::error::ErrorInternalServerError;
use actix_web::middleware::{Next, from_fn};
use actix_web::web::{Data, Path, post, resource};
use actix_web::{App, HttpResponse, HttpServer};
use scopepool::{PgPool, Pool, Postgres, Scope, Transaction};

/// Runs the request in a scope that has its tenant.
async fn in_scope<B: MessageBody>(
    request: ServiceRequest,
    next: Next<B>,
) -> actix_web::Result<ServiceResponse<B>> {
    let tenant = request.headers().get("x-tenant").and_then(|tenant| tenant.to_str().ok());
    let scope = Scope::new().setting("app.tenant", tenant.unwrap_or_default());
    let respond = async { Ok::<_, scopepool::Error>(next.call(request).await) };
    scope.run(respond).await.map_err(failure)?
}

/// Runs the request in a transaction, which commits before a response with a status below 400 leaves.
async fn in_transaction<B: MessageBody>(
    request: ServiceRequest,
    next: Next<B>,
) -> actix_web::Result<ServiceResponse<B>> {
    let open = Transaction::new().begin().await.map_err(failure)?;
    let respond = async { Ok::<_, scopepool::Error>(next.call(request).await) };
    let response = open.run(respond).await.map_err(failure)?;
    // actix has already turned a handler's `Err` into a response, so only the status tells.
    let commits = response.as_ref().is_ok_and(|response| response.status().as_u16() < 400);
    if commits { open.commit().await } else { open.rollback().await }.map_err(failure)?;
    response
}

/// The pool's message can quote a value, so it goes to the log and not to the client.
fn failure(error: scopepool::Error) -> actix_web::Error {
    eprintln!("{error}");
    ErrorInternalServerError("internal error\n")
}

pub const SCHEMA: &str = "CREATE TABLE seats (number int UNIQUE DEFERRABLE INITIALLY DEFERRED, \
    tenant text DEFAULT current_setting('app.tenant'))";

async fn reserve(pool: Data<PgPool>, number: Path<i32>) -> actix_web::Result<HttpResponse> {
    pool.execute("INSERT INTO seats VALUES ($1)", &[&*number]).await.map_err(failure)?;
    Ok(if *number <= 100 { HttpResponse::Created() } else { HttpResponse::NotFound() }.finish())
}

pub fn pool(url: &str) -> Result<PgPool, scopepool::Error> {
    Pool::builder(Postgres::from_url(url)?).require_setting("app.tenant").build()
}

pub fn server(pool: PgPool, listener: TcpListener) -> std::io::Result<Server> {
    let app = move || {
        let seats = resource("/seats/{number}").route(post().to(reserve)).wrap(from_fn(in_transaction));
        App::new().app_data(Data::new(pool.clone())).service(seats).wrap(from_fn(in_scope))
    };
    Ok(HttpServer::new(app).workers(2).listen(listener)?.run())
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    harness::leave_ctrl_c_to_the_caller();
    let database = harness::Database::new().await;
    let pool = pool(&database.url())?;
    Scope::new().setting("app.tenant", "").run(pool.batch_execute(SCHEMA)).await?;
    let listener = TcpListener::bind("127.0.0.1:0")?;
    println!("Try this twice, and stop with Ctrl-C:\n");
    println!("  curl -i -H 'x-tenant: acme' -X POST http://{}/seats/7", listener.local_addr()?);
    server(pool.clone(), listener)?.await?;
    pool.drain(Duration::from_secs(10)).await;
    Ok(())
}
