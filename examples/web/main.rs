//! A small bank with several tenants, behind axum. It has row-level security, reads from a replica, a streamed
//! export, an audit record that outlives a rollback, 503 under overload, and a drain on SIGTERM or Ctrl-C.
//!
//! `cargo run --example web --features tower` starts a primary and a replica for it.

pub mod bank;
pub mod http;

use std::time::Duration;

use bank::Bank;
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};

/// Serves until a signal comes, lets the requests in flight finish, and then the work that they have left.
pub async fn serve(bank: Bank, listener: TcpListener) -> std::io::Result<()> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let stop = async move {
        tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
    };
    axum::serve(listener, http::router(bank.clone())).with_graceful_shutdown(stop).await?;
    bank.pool.drain(Duration::from_secs(10)).await;
    Ok(())
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let primary = harness::Server::start(&[]);
    Bank::open(&primary.url(), &[])?.create_tables().await?;
    let replica = primary.standby();
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let base = format!("http://{}", listener.local_addr()?);
    println!("Listening. The tenants are acme, globex and initech. Try these, and stop with Ctrl-C:\n");
    for cents in [250, 99_999_999] {
        println!("  curl -i -H 'x-tenant: acme' -X POST '{base}/transfers?from=1&to=2&cents={cents}'");
    }
    for (tenant, path) in
        [("acme", "accounts/2"), ("globex", "accounts/2"), ("acme", "books"), ("globex", "export")]
    {
        println!("  curl -H 'x-tenant: {tenant}' {base}/{path}");
    }
    println!("  curl {base}/status");
    serve(Bank::open(&primary.url(), &[replica.url()])?, listener).await?;
    println!("\nThe pool is closed.");
    Ok(())
}
