//! The promises. Each test takes a bench, and `groups.rs` says on which benches it runs.

#[macro_use]
mod groups;

pub mod cleanliness;
pub mod commits;
pub mod connections;
pub mod contexts;
pub mod deadlines;
pub mod dialects;
pub mod drain;
pub mod error_codes;
pub mod failover;
pub mod handles;
pub mod loans;
pub mod outcomes;
pub mod poolers;
pub mod propagation;
pub mod read_only;
pub mod replicas;
pub mod resets;
pub mod runtimes;
pub mod sandbox;
pub mod scope_settings;
pub mod scopes;
pub mod servers;
pub mod services;
pub mod settling;
pub mod settling_servers;
pub mod streams;
pub mod tasks;
pub mod telemetry;
pub mod tenant_exits;
pub mod tenants;
pub mod transactions;
pub mod two_phase;
pub mod unfinished;

use std::time::Duration;

use conformance::{Bench, Engine, Failure, Subject};
use scopepool::{Coordinator, Propagation, Scope, Transaction};

fn with(propagation: Propagation) -> Transaction {
    Transaction::new().propagation(propagation)
}

fn tenant(name: &str) -> Scope {
    Scope::new().setting("app.tenant", name)
}

/// A coordinator named `shop` for these pools, which are named `a` and `b`. It recovers only when it is told to.
fn coordinator(pools: &[&dyn Subject]) -> scopepool::coordinator::Builder {
    let builder = Coordinator::builder("shop").recovery_interval(Duration::from_secs(3600));
    pools.iter().zip(["a", "b"]).fold(builder, |builder, (pool, name)| pool.core().join(builder, name))
}

async fn settling(pool: &dyn Subject) -> Coordinator {
    coordinator(&[pool]).settle_commits(true).start().await.unwrap()
}

/// The name of the bench's decision table, and that of its column `transaction`.
fn log_of(bench: &Bench) -> (&'static str, &'static str) {
    match bench.engine {
        Engine::Postgres => ("scopepool.decisions", "transaction"),
        Engine::MySql | Engine::Sqlite => ("scopepool_decisions", "`transaction`"),
    }
}

/// How many rows of this version the decision table has.
async fn logged(bench: &Bench, version: u8) -> i64 {
    bench.outside(&format!("SELECT count(*) FROM {} WHERE version = {version}", log_of(bench).0)).await[0]
}

/// Stores a row in the decision table, as another release might have.
async fn log(bench: &Bench, transaction: &str, version: u8, participants: &str) {
    let (table, id) = log_of(bench);
    let columns = format!("coordinator, {id}, version, participants");
    bench
        .outside(&format!(
            "INSERT INTO {table} ({columns}) VALUES ('shop', '{transaction}', {version}, '{participants}')"
        ))
        .await;
}

/// The `name@identity` of one of a coordinator's participants.
fn address(coordinator: &Coordinator, name: &str) -> String {
    let shown = format!("{coordinator:?}");
    shown.split('"').find(|part| part.starts_with(&format!("{name}@"))).unwrap().into()
}

fn on_purpose() -> Result<(), Failure> {
    Err(Failure::own())
}

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}
