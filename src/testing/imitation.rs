//! Making savepoints act as transactions.

use std::sync::Arc;

use futures_util::future::BoxFuture;

use crate::Error;
use crate::manager::{Begin, Outcome, Savepoint};
use crate::pool::AnyCheckout;

pub(super) type Done<'a> = BoxFuture<'a, Result<(), Error>>;

/// How one kind of resource makes savepoints act as transactions.
pub(super) trait Imitation: Send + Sync {
    /// Opens a savepoint. `stands_for` is set unless the savepoint is a `Nested` body's.
    fn open(&self, savepoint: Savepoint, stands_for: Option<Begin>) -> Done<'_>;
    fn verify(&self, savepoint: Savepoint) -> Done<'_>;
    /// Closes the savepoint, and any above it.
    fn close(&self, savepoint: Savepoint, outcome: Outcome) -> Done<'_>;

    /// Fails if a statement in the top savepoint would fail in production.
    fn check(&self) -> Result<(), Error> {
        Ok(())
    }
}

/// Plain savepoints, for any resource.
impl Imitation for Arc<dyn AnyCheckout> {
    fn open(&self, savepoint: Savepoint, stands_for: Option<Begin>) -> Done<'_> {
        self.clone().savepoint(Savepoint { stands_for: stands_for.map(Arc::new), ..savepoint })
    }

    fn verify(&self, savepoint: Savepoint) -> Done<'_> {
        self.clone().verify_savepoint(savepoint)
    }

    fn close(&self, savepoint: Savepoint, outcome: Outcome) -> Done<'_> {
        self.clone().close_savepoint(savepoint, outcome)
    }
}
