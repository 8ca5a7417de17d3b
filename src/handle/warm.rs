//! Finding a handle's connection without waiting, when an earlier operation has left it ready.
//!
//! Nothing here fails or changes a connection. If anything is unusual, `resolve` takes over, and has the rules and the
//! errors for that case.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Handle;
use super::binding::Binding;
use super::lease::{Lease, Occupancy, Source};
use crate::context::{Frame, Level, Turn};
use crate::manager::Properties;
use crate::pool::{Checkout, Sharing, typed};
use crate::{Error, Manager};

impl<M: Manager> Handle<M> {
    /// Resolves the handle for one operation.
    pub(crate) async fn lease(&self, occupancy: Occupancy) -> Result<Lease<M>, Error> {
        match self.try_lease() {
            Some(lease) => Ok(lease),
            None => Box::pin(self.wait_for_lease(occupancy)).await,
        }
    }

    /// Resolves the handle for one operation, if its connection is ready for that.
    #[inline]
    pub(crate) fn try_lease(&self) -> Option<Lease<M>> {
        let pool = &self.pool.shared;
        let needs_review = self.pool.replica_pools.is_some()
            || pool.resource.one_active_handle
            || pool.has_tenants_by_hand.load(Relaxed)
            || self.pool.sandbox().is_some();
        Frame::with_current(|frame| {
            let frame = frame.map(|frame| &**frame);
            if needs_review || frame.is_some_and(|frame| frame.sandbox().is_some()) {
                return None;
            }
            self.check_requirements(frame).ok()?;
            let frame = frame.filter(|_| pool.resource.has_transactions);
            let mut binding = self.binding.lock();
            binding.check(&self.pool, frame).ok()?;
            let properties = self.served_by(binding.properties, frame);
            let mut lease = match (frame, frame.and_then(Frame::transaction)) {
                (Some(frame), Some(level)) => {
                    self.try_in_transaction(&mut binding, frame, level, properties)?
                }
                (Some(scope), None) => self.try_in_scope(&binding, scope, properties)?,
                (None, _) => {
                    let own = binding
                        .own
                        .as_ref()
                        .filter(|own| binding.enlisted.is_none() && is_ready(own, properties))?;
                    Lease::new(own.clone(), Source::Handle, Sharing::Unshareable).ok()?
                }
            };
            self.describe_lease(&mut lease, properties, frame);
            lease.is_read_only =
                binding.properties.read_only || frame.is_some_and(|frame| frame.is_read_only);
            Some(lease)
        })
    }

    /// The connection must be a branch that has reached this level, with no savepoint open above.
    fn try_in_transaction(
        &self,
        binding: &mut Binding<M>,
        frame: &Frame,
        level: &Level,
        properties: Properties,
    ) -> Option<Lease<M>> {
        let has_other_connection = match &binding.enlisted {
            Some(enlisted) => !enlisted.same_transaction(level),
            None => binding.own.is_some(),
        };
        if has_other_connection || binding.local_transaction().is_some() {
            return None;
        }
        let (checkout, sharing) = match self.is_shareable() {
            true => (typed(frame.connections.find(&self.key(properties, frame))?), Sharing::Shareable),
            false => (binding.own.clone()?, Sharing::Unshareable),
        };
        if checkout.is_abandoned() {
            return None;
        }
        let turn = Turn::try_take(level, &*checkout, self.timeout())?;
        if !self.is_for_one_call {
            binding.transaction.get_or_insert_with(|| level.clone());
        }
        Lease::new(checkout, Source::Transaction(turn, None), sharing).ok()
    }

    fn try_in_scope(&self, binding: &Binding<M>, scope: &Frame, properties: Properties) -> Option<Lease<M>> {
        if !self.is_shareable()
            || binding.own.is_some()
            || binding.enlisted.is_some()
            || binding.short_hold.is_some()
        {
            return None;
        }
        let checkout = typed(scope.connections.find(&self.key(properties, scope))?);
        if !is_ready(&checkout, scope.effective(properties))
            || checkout.is_due_for_a_check()
            || scope.suspends_work()
        {
            return None;
        }
        Lease::new(checkout, Source::Scope(scope.connections.clone()), Sharing::Shareable).ok()
    }
}

/// Whether a connection outside any managed transaction can take an operation as it is.
fn is_ready<M: Manager>(checkout: &Arc<Checkout<M>>, properties: Properties) -> bool {
    !checkout.is_abandoned() && checkout.has_properties(properties)
}
