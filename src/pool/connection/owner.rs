//! Who holds a connection, and who cannot go on without one.

use std::sync::{Arc, Weak};
use std::time::Duration;

use smallvec::SmallVec;
use tokio::time::Instant;

use crate::runtime::{CallSite, Task};

/// Something that keeps connections until it ends. To the pool, a context is no more than this.
pub(crate) trait Owner: Send + Sync {
    /// Gives up one clean connection of the pool, if it has one that it has not used for `idle`.
    fn give_up_idle(&self, _pool: PoolId, _idle: Duration) -> bool {
        false
    }

    /// The pools to which this owner's work has made requests that are still waiting.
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

/// What sets a request apart from a plain one.
#[derive(Clone, Default)]
pub(crate) struct AcquireOptions {
    /// The claim that the connection will be under.
    pub claim: Option<Claim>,
    /// The owners that cannot end before this request is served, innermost first.
    pub holds_up: SmallVec<[OwnerId; 2]>,
    /// How many connections those owners hold, of any pool. A request with none is a *newcomer*.
    pub holding: usize,
    /// Whether to fail with the first failed dial, even one that may pass.
    pub one_attempt: bool,
    /// The request is part of work that the pool's door has admitted, so the door is not asked again.
    pub was_let_in: bool,
    /// It takes a free connection even if that is due for a check.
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
    /// A context has taken it as a newcomer, and may ask for more.
    pub is_first: bool,
    pub warned: bool,
}

/// A pool, whatever its resource.
pub(crate) trait AnyPool: Send + Sync {
    /// The claims on the pool's connections. `None` if any connection can still come back.
    fn claims(&self) -> Option<Vec<Claim>>;
    /// For each of these owners that any waiter holds up, the youngest such waiter.
    fn waiters(&self, owners: &[OwnerId]) -> Vec<Waiting>;
    /// Holds newcomers back, as the pool is in a cycle with others. False if none of its holders is one.
    fn hold_back(self: Arc<Self>) -> bool;
    fn fail_with_deadlock(self: Arc<Self>, ticket: u64, pools: usize);
}

/// A request that holds up an owner.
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
