//! What the project's own managers offer beyond [`Manager`](super::Manager). Other managers get the defaults.

use std::time::Duration;

use futures_util::future::BoxFuture;

use super::sql_log::SqlLog;
use crate::Error;

/// Keeps the other writers waiting until it is dropped.
pub type WriterPass = tokio::sync::OwnedSemaphorePermit;

/// The manager's side of the automatic reset, of read-only work, of a single writer and of the decision log.
#[allow(unused_variables)]
pub trait Internals<C>: Sync {
    /// Learns the state to which the connection is to be reset, after the after-connect hook.
    fn record_baseline<'a>(&'a self, connection: &'a C) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(async { Ok(()) })
    }

    /// Tells the manager that the connection returns to the pool after its next commit, so that a reset can be sent
    /// with the commit.
    fn expect_return(&self, connection: &C) {}

    /// Tells the manager that the connection is returning to the pool. The manager may start a reset without waiting
    /// for it, and report the connection as clean, provided that nothing else can run unless that reset succeeds. The
    /// reset counts as failed after `limit`.
    fn release(&self, connection: &C, limit: Duration) {}

    /// Tries something cheaper than a reset. The reset is left out if the connection is then clean.
    fn clean_quickly<'a>(&'a self, connection: &'a C) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(async { Ok(()) })
    }

    /// Whether the manager can keep single operations from writing, in a transaction that may write. If not, read-only
    /// requests always get a connection of their own.
    fn can_refuse_writes(&self) -> bool {
        false
    }

    /// Whether the resource has one writer at a time, as SQLite has.
    fn has_one_writer(&self) -> bool {
        false
    }

    /// Waits until a writer is first in the queue, and so should get a connection.
    fn queue_writer(&self) -> BoxFuture<'static, Result<Option<WriterPass>, Error>> {
        Box::pin(async { Ok(None) })
    }

    /// The manager's own timeout for a reply. If there is one, the pool's calls take no longer than that timeout and a
    /// clean-up.
    fn reply_timeout(&self) -> Option<Duration> {
        None
    }

    /// Returns the manager's decision log, if that is the pool's standard table.
    fn sql_log(&self) -> Option<&dyn SqlLog<C>> {
        None
    }
}

impl<C> Internals<C> for () {}
