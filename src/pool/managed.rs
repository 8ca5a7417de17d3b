//! The pool's record of one connection, and of who holds it.

use std::panic::Location;
use std::sync::{Arc, Weak};

use smallvec::SmallVec;
use tokio::time::Instant;

use super::AnyPool;
use crate::manager::Properties;
use crate::runtime::{Mutex, Task};
use crate::{Credentials, Error};

/// Where in the application `get` was called.
pub(crate) type Site = &'static Location<'static>;

/// A managed connection.
pub(crate) struct Managed<C> {
    pub connection: Arc<C>,
    pub slot: usize,
    /// The request's own credentials; `None` for the pool's.
    pub credentials: Option<Credentials>,
    /// The pool's generation when its dial began. A purge makes it stale by moving on.
    pub generation: u64,
    pub expires: Option<Instant>,
    /// Taken alone or inside the pool's lock, never around it.
    pub usage: Mutex<Usage>,
}

pub(crate) struct Usage {
    /// Operations in flight, open streams and guards. A connection with any is not an orphan.
    pub active: usize,
    /// Kept only when the pool has an orphan timeout.
    pub last_used: Option<Instant>,
    /// Why the connection was taken from its holder. It is destroyed, so this is for good.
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

/// Something that keeps connections until it ends. To the pool, a context is no more than this.
pub(crate) trait Owner: Send + Sync {
    /// Gives up one clean, unused connection of the pool, if it has one and may.
    fn surrender(&self, _pool: PoolId) -> bool {
        false
    }

    /// The pools that are being asked for a connection by work that it waits for.
    fn asking(&self) -> Vec<Weak<dyn AnyPool>> {
        Vec::new()
    }
}

/// An owner's address. Whatever stores one also keeps the allocation, so it is not reused.
pub(crate) type OwnerId = usize;

/// A pool's address, under the same condition.
pub(crate) type PoolId = usize;

/// An owner's claim on a connection.
#[derive(Clone)]
pub(crate) struct Pin {
    pub owner: Weak<dyn Owner>,
    /// Only for messages: whether to call the owner a scope or a transaction.
    pub is_scope: bool,
    /// Whether the owner would give the connection up to a request made inside it.
    pub lendable: bool,
}

impl Pin {
    pub fn owner_id(&self) -> OwnerId {
        self.owner.as_ptr().cast::<()>().addr()
    }
}

/// What sets a request apart from a plain one.
#[derive(Clone, Default)]
pub(crate) struct Terms {
    /// The claim that the connection will be under.
    pub pin: Option<Pin>,
    /// The owners that cannot end before this request is served, innermost first.
    pub holds_up: SmallVec<[OwnerId; 2]>,
    /// Whether to fail with the first failed dial, even one that may pass.
    pub one_dial: bool,
}

/// Who holds a connection that is in use.
pub(crate) struct Holding {
    pub site: Site,
    /// The task that asked for it.
    pub task: Task,
    pub since: Instant,
    pub pin: Option<Pin>,
    pub warned: bool,
}
