//! Checks a statement against its context's rules, and records its effects there.

use std::sync::Arc;

use super::lease::Source;
use super::{Handle, Lease, note_tenant};
use crate::Manager;
use crate::context::Frame;
use crate::manager::{Condition, Properties};
use crate::pool::AnyCheckout;
use crate::rules::unfinished::Retention;
use crate::runtime::CallSite;
use crate::sql::script::Leaves;
use crate::sql::{Control, Effects};

impl<M: Manager> Handle<M> {
    /// Fills in what a new lease needs to know of its context.
    #[inline]
    pub(super) fn describe_lease(&self, lease: &mut Lease<M>, properties: Properties, frame: Option<&Frame>) {
        lease.retention = self.retention(lease, frame);
        lease.possible_write = self.possible_write(properties, frame);
    }

    /// How long the work that has `lease` keeps its connection.
    #[inline]
    fn retention(&self, lease: &Lease<M>, frame: Option<&Frame>) -> Retention {
        let checkout = lease.checkout();
        match lease.source() {
            Source::Handle | Source::ShortHold(_) if self.is_for_one_call => Retention::OneCall,
            Source::ShortHold(_) if checkout.condition() != Condition::InTransaction => {
                Retention::OneStatement
            }
            Source::Scope(_) if frame.is_some_and(|scope| !scope.reports_rollback) => {
                checkout.orphaned_transaction().map_or(Retention::Lasting, Retention::InOrphanedTransaction)
            }
            _ => Retention::Lasting,
        }
    }

    /// Records the effects of a statement that is being sent.
    #[inline]
    pub(crate) fn note_statement(&self, lease: &mut Lease<M>, effects: &Effects) {
        if let Some(set) = effects.sets_tenant {
            note_tenant(lease.checkout(), set, Frame::current().as_deref(), lease.sharing());
        }
        if lease.is_in_transaction() && !lease.is_read_only {
            lease.checkout().note_effects(effects);
        }
        if effects.control == Control::None || lease.is_in_transaction() {
            return;
        }
        // The connection's condition may already show a BEGIN that has just been sent.
        if effects.script.leaves() == Leaves::Open || lease.checkout().condition() != Condition::InTransaction
        {
            self.note_begin(lease, self.call_site);
        }
        lease.must_end_its_transaction =
            Some(effects.control).filter(|_| lease.retention == Retention::OneCall);
    }

    /// Records that this handle may be beginning a local transaction, at `call_site`.
    pub(super) fn note_begin(&self, lease: &Lease<M>, call_site: CallSite) {
        lease.checkout().note_begin(call_site, Arc::downgrade(&self.token()));
    }

    /// Returns a token that shows others whether the handle is still alive.
    pub(crate) fn token(&self) -> Arc<()> {
        self.binding.lock().token.get_or_insert_default().clone()
    }
}
