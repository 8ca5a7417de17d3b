//! How far a server has come in the log that its replicas follow.

use std::time::Duration;

/// A server's position in its log. A position is any number that
/// grows with the log, and means the same on the primary and on its replicas.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum Progress {
    /// It takes writes.
    Primary {
        /// A replica that has replayed this far shows every commit that has been answered.
        written: u64,
        /// How much of that is there for replicas to fetch. Lag is measured against it.
        flushed: u64,
    },
    /// It follows a primary.
    Replica {
        /// Its queries see the log up to here.
        replayed: u64,
        /// How old the last commit is that it has replayed. It is taken for the lag of a replica that has
        /// been behind for as long as the pool has watched.
        age: Duration,
    },
}

/// What the pool takes a server for.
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
    /// How far the server has come.
    pub progress: Progress,
    /// Names the log that its positions are in, which is another after a failover. 0 if that is unknown.
    pub timeline: u64,
    /// Whether a primary's flushed position may be in the middle of a record, which no replica can replay yet.
    pub may_split_a_record: bool,
}

impl From<Progress> for Standing {
    fn from(progress: Progress) -> Self {
        Self { progress, timeline: 0, may_split_a_record: false }
    }
}
