//! The integration tests, as one binary with a module per topic.
//!
//! Tests marked `ignore` need PgBouncer, wrk, OpenSSL or a server built with TLS: run them with
//! `cargo test -- --include-ignored`.

mod support;

mod capacity;
mod life_cycle;
mod model;
mod resources;

mod cache;
mod cleanliness;
mod deadlocks;
mod framing;
mod handles;
mod health;
mod interleaving;
mod lock_waits;
mod nesting;
mod overload;
mod parked;
mod pipelining;
mod propagation;
mod queued;
mod resets;
mod round_trips;
mod scope_settings;
mod statements;
mod streams;
mod tasks;
mod transactions;

mod connection_strings;
mod driver_errors;
mod faults;
mod lexer;
mod pgbouncer;
mod sign_on;
mod slips;
#[cfg(feature = "tls")]
mod tls;

mod crashes;
mod replicas;
mod two_phase;
mod typed;
mod wrapped;

#[cfg(feature = "tower")]
mod bank;
#[cfg(feature = "testing")]
mod sandbox;
#[cfg(feature = "serde")]
mod settings_files;
mod telemetry;
#[cfg(feature = "tower")]
mod web;
