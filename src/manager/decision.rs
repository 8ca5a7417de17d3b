//! What a coordinator and its resources tell each other.

use std::sync::Arc;

/// How a transaction, a branch or a savepoint ends.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Outcome {
    /// Its work is kept.
    Commit,
    /// Its work is undone.
    Rollback,
}

/// What a resource tells a [`Coordinator`](crate::Coordinator) about itself.
#[derive(Clone, Debug)]
pub struct Participant {
    pub(crate) identity: String,
    pub(crate) finishes_any: bool,
    /// False for a store that can only be the decider.
    pub(crate) can_prepare: bool,
    /// Where the decision log is, for a session that has changed its role or its database. It is the role that the
    /// pool's sessions start in on PostgreSQL, and their database on MySQL.
    pub(crate) home: Arc<str>,
}

impl Participant {
    /// `identity` tells this store from any other, and stays the same for its whole life. It is 1
    /// to 48 ASCII letters, digits, `_`, `-` or `.`.
    pub fn new(identity: impl Into<String>) -> Self {
        Self { identity: identity.into(), finishes_any: false, can_prepare: true, home: Arc::default() }
    }

    /// Declares whether this connection's user can finish branches that other users prepared.
    #[must_use]
    pub fn finishes_any(mut self, can: bool) -> Self {
        self.finishes_any = can;
        self
    }
}

/// The key of one transaction in a decision log.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Decision<'a> {
    /// The coordinator's name.
    pub coordinator: &'a str,
    /// The transaction's id.
    pub transaction: &'a str,
    /// See [`Participant::home`].
    pub(crate) home: &'a str,
}
