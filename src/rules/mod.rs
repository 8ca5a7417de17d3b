//! The rules that every manager shares. They decide and never talk to a server: a manager reports what it saw, and acts
//! on the answer.

#![allow(missing_docs, reason = "these items are public only through the hidden module `internal`")]
#![cfg_attr(
    not(all(feature = "adapter", feature = "postgres")),
    allow(dead_code, unused_imports, reason = "each feature needs only a part")
)]

pub mod cancel;
pub mod catalog;
pub mod codes;
#[cfg(any(feature = "adapter", feature = "postgres"))]
pub mod conninfo;
pub mod decisions;
pub mod loans;
pub mod outcome;
pub mod poolers;
pub mod postgres;
pub mod queries;
pub mod read_only;
pub mod receipts;
pub mod record;
pub mod refusals;
pub mod savepoints;
pub mod settings;
pub mod streams;
pub(crate) mod tenants;
pub mod transaction_effects;
pub mod transactions;
pub(crate) mod unfinished;

/// Whether the test sandbox is built. Applications turn on `testing` on this crate alone, so an adapter has no feature of
/// its own by which to leave out its part of the sandbox.
pub const HAS_SANDBOX: bool = cfg!(feature = "testing");
