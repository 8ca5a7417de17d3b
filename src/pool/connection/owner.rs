//! Who holds a connection, and who is blocked until a request gets one.

use std::sync::{Arc, Weak};
use std::time::Duration;

use smallvec::SmallVec;
use tokio::time::Instant;

use crate::runtime::{CallSite, Task};

/// Something that keeps connections until it ends. This is all that the pool knows of a context.
pub(crate) trait Owner: Send + Sync {
    /// Releases one clean connection of the pool, if the owner has one that it has not used for `idle`.
    fn give_up_idle(&self, _pool: PoolId, _idle: Duration) -> bool {
        false
    }

    /// The pools to which this owner's work has made requests that are still waiting.
    fn asking(&self) -> Vec<Weak<dyn AnyPool>> {
        Vec::new()
    }
}

/// An owner's address. Whatever stores an id also keeps the owner's allocation, so the address is not reused.
pub(crate) type OwnerId = usize;

/// A pool's address. As with [`OwnerId`], whatever stores one keeps the allocation.
pub(crate) type PoolId = usize;

/// An owner's claim on a connection.
#[derive(Clone)]
pub(crate) struct Claim {
    pub owner: Weak<dyn Owner>,
    /// Whether the owner is a scope and not a transaction, so that the list of holders can say which.
    pub is_scope: bool,
    /// Whether the owner would give the connection up to a request made inside it.
    pub lendable: bool,
}

impl Claim {
    pub fn owner_id(&self) -> OwnerId {
        self.owner.as_ptr().cast::<()>().addr()
    }
}

/// The options of a request for a connection.
#[derive(Clone, Default)]
pub(crate) struct AcquireOptions {
    /// The claim that the connection will be under.
    pub claim: Option<Claim>,
    /// The owners that cannot end before this request is served, innermost first.
    pub holds_up: SmallVec<[OwnerId; 2]>,
    /// How many connections those owners hold, of any pool. A request with none is a *newcomer*.
    pub holding: usize,
    /// Whether to fail at the first failure to connect, even a temporary one.
    pub one_attempt: bool,
    /// Whether the pool's drain gate has already admitted the work that this request is part of.
    pub was_let_in: bool,
    /// Whether to take a free connection even if it is due for a check.
    pub skips_check: bool,
}

impl AcquireOptions {
    /// Whether the request is for the first connection of a context.
    pub fn is_first(&self) -> bool {
        self.claim.is_some() && self.holding == 0
    }
}

/// Who holds a connection that is in use.
pub(crate) struct HolderRecord {
    pub call_site: CallSite,
    /// The task that asked for it.
    pub task: Task,
    pub since: Instant,
    pub claim: Option<Claim>,
    /// Whether a context has taken the connection as a newcomer, and so may ask for more.
    pub is_first: bool,
    pub warned: bool,
}

/// A pool, whatever its resource.
pub(crate) trait AnyPool: Send + Sync {
    /// The claims on the pool's connections. `None` if any connection can still come back.
    fn claims(&self) -> Option<Vec<Claim>>;
    /// For each of these owners that a waiter blocks, returns the youngest such waiter.
    fn waiters(&self, owners: &[OwnerId]) -> Vec<Waiting>;
    /// Holds newcomers back, because the pool is in a deadlock cycle with others. Returns false if none of its holders
    /// was a newcomer.
    fn hold_back(self: Arc<Self>) -> bool;
    fn fail_with_deadlock(self: Arc<Self>, ticket: u64, pools: usize);
}

/// A waiting request that blocks an owner.
#[derive(Clone, Eq, Hash, PartialEq)]
pub(crate) struct Waiting {
    pub since: Instant,
    pub pool: PoolId,
    pub ticket: u64,
    pub holds_up: OwnerId,
}

pub(crate) fn id_of(pool: &Weak<dyn AnyPool>) -> PoolId {
    pool.as_ptr().cast::<()>().addr()
}
