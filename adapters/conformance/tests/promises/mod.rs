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
pub mod failover;
pub mod handles;
pub mod loans;
pub mod outcomes;
pub mod poolers;
pub mod propagation;
pub mod replicas;
pub mod sandbox;
pub mod scope_settings;
pub mod scopes;
pub mod servers;
pub mod services;
pub mod streams;
pub mod tasks;
pub mod telemetry;
pub mod tenants;
pub mod transactions;

use std::time::Duration;

use conformance::Failure;
use scopepool::{Propagation, Scope, Transaction};

fn with(propagation: Propagation) -> Transaction {
    Transaction::new().propagation(propagation)
}

fn tenant(name: &str) -> Scope {
    Scope::new().setting("app.tenant", name)
}

fn on_purpose() -> Result<(), Failure> {
    Err(Failure::own())
}

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}
