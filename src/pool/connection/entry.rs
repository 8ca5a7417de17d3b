//! The pool's record of one connection.

use std::sync::Arc;

use tokio::time::Instant;

use crate::manager::Properties;
use crate::runtime::Mutex;
use crate::{Credentials, Error};

/// One pooled connection, with the pool's bookkeeping for it.
pub(crate) struct PoolEntry<C> {
    pub connection: Arc<C>,
    pub slot: usize,
    /// The request's own credentials; `None` for the pool's.
    pub credentials: Option<Credentials>,
    /// The pool's generation when this connection began to open. A purge starts a new generation, which makes the
    /// connection stale.
    pub generation: u64,
    pub expires: Option<Instant>,
    /// This lock may be taken inside the pool's lock, but never the other way round.
    pub usage: Mutex<Usage>,
}

pub(crate) struct Usage {
    /// Operations in flight, open streams and guards. A connection with any is not an orphan.
    pub active: usize,
    /// Kept only for a scope's operations, and when the pool has an orphan timeout.
    pub last_used: Option<Instant>,
    /// Why the connection was taken from its holder. A revoked connection is always destroyed.
    pub revoked: Option<Error>,
    /// It was revoked as an orphan.
    pub reclaimed: bool,
    /// What the manager last configured; `None` while a change is unconfirmed.
    pub properties: Option<Properties>,
}

impl Default for Usage {
    fn default() -> Self {
        Self {
            active: 0,
            last_used: None,
            revoked: None,
            reclaimed: false,
            properties: Some(Properties::default()),
        }
    }
}
