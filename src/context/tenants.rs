//! Tenant settings that SQL has made in a context. Each is on one connection, so work on any other would run without it.

use std::sync::Weak;

use super::connections::Connections;
use super::current::frame::Frame;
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

/// Those of one context. They are remembered after it has ended, for its hooks and for work that outlives it.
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
}

impl Tenant {
    /// Whether work that belongs to the context of `owner` would miss it on the connection `used`.
    fn is_missed(&self, owner: &Connections, used: Option<&dyn AnyCheckout>) -> bool {
        let is_elsewhere = used.is_none_or(|used| !std::ptr::addr_eq(used, self.connection.as_ptr()));
        match self.set {
            TenantSet::ForTheSession => is_elsewhere,
            TenantSet::ForTheTransaction if owner.is_scope() => {
                is_elsewhere
                    && self.connection.upgrade().is_some_and(|it| it.condition() == Condition::InTransaction)
            }
            TenantSet::ForTheTransaction => is_elsewhere || owner.has_ended(),
        }
    }
}

impl Frame {
    /// Refuses work on `pool` if SQL has set a tenant around it that the connection `used` lacks. `None` stands for a
    /// connection that is yet to be taken from the pool.
    pub(crate) fn check_tenant_by_hand(
        &self,
        pool: PoolId,
        used: Option<&dyn AnyCheckout>,
    ) -> Result<(), Error> {
        for owner in self.chain().flat_map(|frame| std::iter::once(&frame.connections).chain(&frame.hook_of))
        {
            let tenants = owner.tenants.0.lock().clone();
            if tenants.iter().any(|tenant| tenant.pool == pool && tenant.is_missed(owner, used)) {
                return Err(set_by_hand());
            }
        }
        Ok(())
    }
}
