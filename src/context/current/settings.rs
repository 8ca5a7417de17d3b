//! How the settings of scopes reach the contexts, the hooks and the statements inside them.

use std::future::Future;
use std::sync::Arc;

use super::ambient::Ambient;
use super::frame::{Frame, within};
use crate::Error;
use crate::context::tenants::SetIn;
use crate::manager::{Begin, ScopeSettings};
use crate::pool::{AnyCheckout, PoolId};

impl Frame {
    /// The settings of this context and of those around it.
    #[inline]
    pub fn settings(&self) -> &ScopeSettings {
        &self.settings.inherited
    }

    /// Returns the same context, with more settings.
    pub(in crate::context) fn with_settings(mut self: Arc<Self>, more: &ScopeSettings) -> Arc<Self> {
        if !more.is_empty() {
            let begun = self.transaction().map_or(&[][..], |level| level.begin().settings());
            let settings = Ambient {
                inherited: self.settings.inherited.under(more.pairs()),
                unapplied: self.settings.unapplied.under(more.pairs()).without(begun),
            };
            Arc::make_mut(&mut self).settings = settings;
        }
        self
    }

    /// Returns the settings of the enclosing scopes that this context does not override.
    pub(super) fn lacks(&self, around: &Self) -> ScopeSettings {
        let own = self.in_force();
        around.settings.inherited.under(own.pairs()).without(own.pairs())
    }

    /// All the settings that a statement in this context runs under.
    pub(in crate::context) fn in_force(&self) -> ScopeSettings {
        let begun = self.transaction().map_or(&[][..], |level| level.begin().settings());
        ScopeSettings::default().under(begun).under(self.settings.unapplied.pairs())
    }

    /// Gives a transaction that begins here the settings of the scopes around it. The transaction's own settings
    /// take precedence.
    pub(in crate::context) fn pass_settings_to(&self, begin: &mut Begin) {
        if !self.settings.inherited.is_empty() {
            begin.settings = self.settings.inherited.under(&begin.settings).pairs().to_vec();
        }
    }

    /// Refuses work on `pool` if SQL has set a tenant in this context or around it, and the connection `used` lacks
    /// that setting. `None` means a connection that is yet to be taken from the pool.
    pub(crate) fn check_tenant_by_hand(
        &self,
        pool: PoolId,
        used: Option<&dyn AnyCheckout>,
    ) -> Result<(), Error> {
        let mut owners =
            self.chain().flat_map(|frame| std::iter::once(&frame.connections).chain(&frame.hook_of));
        owners.try_for_each(|owner| {
            let kind = match (owner.is_scope(), owner.has_ended()) {
                (true, _) => SetIn::Scope,
                (false, false) => SetIn::OpenTransaction,
                (false, true) => SetIn::EndedTransaction,
            };
            owner.tenants.check(kind, pool, used)
        })
    }

    /// Makes a hook run under the settings that are in force here, wherever its transaction ends.
    pub(super) fn keep_settings_for<F: Future>(&self, hook: F) -> impl Future<Output = F::Output> + use<F> {
        let Ambient { inherited, unapplied } = self.settings.clone();
        let (hook, transaction) = (Box::pin(hook), self.connections.clone());
        async move {
            let frame = Frame::current().map(|mut frame| {
                let unapplied = if frame.transaction().is_some() { unapplied } else { inherited.clone() };
                let settings = Ambient { inherited, unapplied };
                let own = Arc::make_mut(&mut frame);
                (own.settings, own.hook_of) = (settings, Some(transaction));
                frame
            });
            within(frame, hook).await
        }
    }
}

impl ScopeSettings {
    /// The settings that an operation which starts now must apply, in addition to those of its transaction.
    #[inline]
    pub fn current() -> Self {
        // In the sandbox, each operation of a scope has a transaction of its own.
        let applies = |frame: &&Arc<Frame>| frame.sandbox().is_none() || frame.transaction().is_some();
        Frame::with_current(|frame| Some(frame.filter(applies)?.settings.unapplied.clone()))
            .unwrap_or_default()
    }
}
