//! What a manager offers so that the pool can keep its decision log in the manager's own database.
//!
//! This is public only for this project's own adapters. Anything in it can change in any release.

use futures_util::future::BoxFuture;

use super::dialect::Dialect;
use crate::Error;

/// The few things that the log needs of a driver. Its SQL is in `rules::decisions`.
pub trait SqlLog<C>: Sync {
    /// Whose SQL the log is written in.
    fn dialect(&self) -> Dialect;

    /// Runs statements of the pool's own, and gives the first value of each row.
    fn ask<'a>(&'a self, connection: &'a C, sql: String) -> BoxFuture<'a, Result<Vec<String>, Error>>;

    /// Runs a statement that sets session state. As with one of the application's, the connection is then reset on
    /// return, and behind a transaction pooler the statement is refused.
    fn set<'a>(&'a self, connection: &'a C, sql: String) -> BoxFuture<'a, Result<(), Error>>;

    /// Ends the open transaction with `sql`, which prepares it.
    fn prepare<'a>(&'a self, connection: &'a C, sql: String) -> BoxFuture<'a, Result<(), Error>>;
}
