//! The test sandbox: one transaction that is always rolled back, with savepoints standing in for
//! the transactions inside it.

use std::future::Future;
use std::sync::Arc;

use super::ending::OpenLevel;
use super::frame::{Frame, Place, within};
use super::ledger::Doom;
use super::unit::Unit;
use crate::manager::Outcome;

/// Runs a test so that nothing that it does in any pool is left afterwards.
///
/// The code inside commits and rolls back as it would in production, and sees its own commits.
/// Other tests see nothing, so tests can run in parallel on one database. The
/// [module's page](crate::testing) lists what it cannot imitate.
///
/// # Panics
///
/// If the imitation broke down, so that the test's result cannot be trusted.
pub async fn sandbox<F: Future>(test: F) -> F::Output {
    let root = OpenLevel::new(Place::Sandbox, Unit::root(Arc::default(), true), Frame::current());
    let output = within(Some(root.frame.clone()), Box::pin(test)).await;
    let broken = match root.unit().ledger.books.lock().levels.first().and_then(|level| level.doom.clone()) {
        Some(Doom::Halted(cause)) => Some(cause),
        _ => None,
    };
    if let Some(error) = root.end(Outcome::Rollback, None).await.err().or(broken) {
        panic!("the sandbox could not imitate production: {error}");
    }
    output
}
