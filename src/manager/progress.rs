//! A server's position in the log that its replicas follow, such as PostgreSQL's LSN.

use std::time::Duration;

/// A server's position in its log. A position is any number that
/// grows with the log, and means the same on the primary and on its replicas.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum Progress {
    /// The server takes writes.
    Primary {
        /// A replica that has replayed this far shows every commit that has been acknowledged.
        written: u64,
        /// How much of the log replicas can fetch. Lag is measured against this.
        flushed: u64,
    },
    /// The server follows a primary.
    Replica {
        /// Its queries see the log up to here.
        replayed: u64,
        /// The age of the last commit that it has replayed. This is used as the lag of a replica that has been behind
        /// ever since the pool began to watch it.
        age: Duration,
    },
}

/// The role that the pool expects a server to have.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Role {
    /// The server of the pool that the replicas were added to.
    Primary,
    /// The server of one of the replicas' pools.
    Replica,
}

/// A server's answer to [`Manager::standing`](super::Manager::standing). Most managers make it from a [`Progress`], by `into`.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Standing {
    /// The server's position in its log.
    pub progress: Progress,
    /// Identifies the log that the positions refer to. It changes at a failover, and is 0 if unknown.
    pub timeline: u64,
    /// Whether a primary's flushed position may be in the middle of a record, which no replica can replay yet.
    pub may_split_a_record: bool,
}

impl From<Progress> for Standing {
    fn from(progress: Progress) -> Self {
        Self { progress, timeline: 0, may_split_a_record: false }
    }
}
