//! Refusing an operation that would run without its tenant.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::{Handle, Lease};
use crate::context::Frame;
use crate::pool::{Checkout, Sharing};
use crate::rules::tenants::set_by_hand;
use crate::sql::assignments::TenantSet;
use crate::{Error, Manager};

impl<M: Manager> Handle<M> {
    /// Refuses work that lacks the context or the settings which its pool demands.
    #[inline]
    pub(super) fn check_requirements(&self, frame: Option<&Frame>) -> Result<(), Error> {
        let mut requirements = self.pool.shared.settings.requirements();
        // A resource without transactions gets no settings, so it has no tenant to lose.
        if !self.pool.shared.resource.has_transactions {
            requirements.context.get_or_insert(false);
        }
        requirements.check(frame.map(Frame::settings), self.call_site)
    }

    /// Refuses an operation whose connection lacks a tenant that SQL has set, in its context or through this handle.
    #[inline]
    pub(super) fn check_tenant_by_hand(&self, lease: &Lease<M>, frame: Option<&Frame>) -> Result<(), Error> {
        if !self.pool.shared.has_tenants_by_hand.load(Relaxed) {
            return Ok(());
        }
        let own = self.binding.lock().own.clone();
        if own.is_some_and(|own| own.has_tenant_by_hand.load(Relaxed) && !Arc::ptr_eq(&own, lease.checkout()))
        {
            return Err(set_by_hand());
        }
        frame.map_or(Ok(()), |frame| {
            frame.check_tenant_by_hand(self.pool.shared.id(), Some(&**lease.checkout()))
        })
    }
}

/// Records that a statement in `frame` sets a tenant on this connection.
pub(crate) fn note_tenant<M: Manager>(
    checkout: &Arc<Checkout<M>>,
    set: TenantSet,
    frame: Option<&Frame>,
    sharing: Sharing,
) {
    checkout.pool.has_tenants_by_hand.store(true, Relaxed);
    checkout.has_tenant_by_hand.fetch_or(set == TenantSet::ForTheSession, Relaxed);
    // An unshareable handle's settings are not meant for the rest of the context.
    if let Some(frame) = frame.filter(|_| sharing == Sharing::Shareable) {
        frame.connections.tenants.add(checkout.pool.id(), Arc::downgrade(checkout) as _, set);
    }
}
