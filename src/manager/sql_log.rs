//! What a manager offers so that the pool can keep its decision log in the manager's own database.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;

use super::decision::Decision;
use super::dialect::Dialect;
use crate::Error;

/// The operations that the decision log needs from a driver. The log's SQL is in `rules::decisions`.
pub trait SqlLog<C>: Sync {
    /// The SQL dialect of the log's database.
    fn dialect(&self) -> Dialect;

    /// Runs the pool's own statements, and returns the first value of each row.
    fn ask<'a>(&'a self, connection: &'a C, sql: String) -> BoxFuture<'a, Result<Vec<String>, Error>>;

    /// Runs a statement that sets session state. As with one of the application's, the connection is then reset on
    /// return, and behind a transaction pooler the statement is refused.
    fn set<'a>(&'a self, connection: &'a C, sql: String) -> BoxFuture<'a, Result<(), Error>>;

    /// Writes a decision inside the open transaction, after undoing any scope's settings.
    fn record<'a>(
        &'a self,
        connection: &'a C,
        decision: Decision<'_>,
        participants: &[String],
    ) -> BoxFuture<'a, Result<(), Error>>;

    /// Commits as [`Manager::commit`](super::Manager::commit) does, with the receipt as part of the transaction.
    fn commit<'a>(&'a self, connection: &'a C, receipt: Arc<Receipt>) -> BoxFuture<'a, Result<(), Error>>;

    /// Ends the open transaction with `sql`, which prepares it.
    fn prepare<'a>(&'a self, connection: &'a C, sql: String) -> BoxFuture<'a, Result<(), Error>>;
}

/// A row that is written inside a transaction, and so exists exactly if that has committed.
#[derive(Debug)]
pub struct Receipt {
    pub(crate) coordinator: Arc<str>,
    pub(crate) transaction: String,
    /// See [`Participant::home`](super::Participant::home).
    pub(crate) home: Arc<str>,
    /// Whether the connection has logged in as a different user from the coordinator's.
    pub(crate) is_other_user: bool,
    pub(crate) state: Mutex<ReceiptState>,
}

/// What a manager has done with a receipt.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub enum ReceiptState {
    /// The receipt has not been sent, or is not known to cover all of the transaction's work.
    #[default]
    Unsent,
    /// The transaction cannot have had any effect, and commits without a receipt.
    Needless,
    /// The transaction is read-only, so it commits without a receipt. It may still have sent a notification.
    Impossible,
    /// The transaction's SQL has only read. The receipt is written only if the server shows that it wrote all the same.
    InCase,
    /// The receipt is sent with the commit.
    Sent,
}

impl Receipt {
    pub(crate) fn state(&self) -> ReceiptState {
        *self.state.lock()
    }

    pub(crate) fn set_state(&self, state: ReceiptState) {
        *self.state.lock() = state;
    }

    /// Records that some of the transaction's work may have been kept whatever became of its commit.
    pub fn void(&self) {
        self.set_state(ReceiptState::Unsent);
    }
}
