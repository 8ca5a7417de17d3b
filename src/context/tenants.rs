//! Tracks the tenant settings that a context's own SQL has made. Each exists on one connection, so work on any other
//! connection would run without it.

use std::sync::Weak;

use crate::Error;
use crate::manager::Condition;
use crate::pool::{AnyCheckout, PoolId};
use crate::rules::tenants::set_by_hand;
use crate::runtime::Mutex;
use crate::sql::assignments::TenantSet;

#[derive(Clone)]
struct Tenant {
    pool: PoolId,
    connection: Weak<dyn AnyCheckout>,
    set: TenantSet,
}

/// The tenant settings that one context's SQL has made. They are kept after it has ended, for its hooks and for work
/// that outlives it.
#[derive(Default)]
pub(crate) struct TenantsByHand(Mutex<Vec<Tenant>>);

impl TenantsByHand {
    pub fn add(&self, pool: PoolId, connection: Weak<dyn AnyCheckout>, set: TenantSet) {
        let mut tenants = self.0.lock();
        // A long scope may use one connection after another, each for a local transaction.
        tenants.retain(|known| known.set == TenantSet::ForTheSession || known.connection.strong_count() > 0);
        if !tenants.iter().any(|known| known.set == set && known.connection.ptr_eq(&connection)) {
            tenants.push(Tenant { pool, connection, set });
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.lock().is_empty()
    }

    /// Refuses work on `pool` if the connection `used` lacks one of these settings.
    pub(super) fn check(
        &self,
        owner: SetIn,
        pool: PoolId,
        used: Option<&dyn AnyCheckout>,
    ) -> Result<(), Error> {
        let tenants = self.0.lock().clone();
        let is_missed = tenants.iter().any(|tenant| tenant.pool == pool && tenant.is_missed(owner, used));
        if is_missed { Err(set_by_hand()) } else { Ok(()) }
    }
}

/// The kind of context in which SQL has set a tenant.
#[derive(Clone, Copy)]
pub(super) enum SetIn {
    Scope,
    OpenTransaction,
    EndedTransaction,
}

impl Tenant {
    /// Whether work would miss this setting on the connection `used`. `owner` is the context that has set it.
    fn is_missed(&self, owner: SetIn, used: Option<&dyn AnyCheckout>) -> bool {
        let is_elsewhere = used.is_none_or(|used| !std::ptr::addr_eq(used, self.connection.as_ptr()));
        match (self.set, owner) {
            (TenantSet::ForTheSession, _) | (_, SetIn::OpenTransaction) => is_elsewhere,
            (TenantSet::ForTheTransaction, SetIn::Scope) => {
                is_elsewhere
                    && self.connection.upgrade().is_some_and(|it| it.condition() == Condition::InTransaction)
            }
            (TenantSet::ForTheTransaction, SetIn::EndedTransaction) => true,
        }
    }
}
