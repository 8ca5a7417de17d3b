//! The refusals that keep work from running without its tenant.
//!
//! `tokio::spawn` cannot carry a context, so a task that has lost its tenant looks like any work that never had one. The only
//! defence is a pool that refuses such work, or whose application has said that it need not.

use std::panic::Location;

use crate::Error;
use crate::manager::ScopeSettings;
use crate::sql::assignments::is_tenant_setting;

/// What a pool demands of the context that work comes from.
#[derive(Clone, Copy)]
pub struct Requirements<'a> {
    /// The value of `require_context`, if it has been given.
    pub context: Option<bool>,
    pub settings: &'a [String],
}

impl Requirements<'_> {
    /// Refuses work on the handle from `call_site`. `settings` are those of its context, if it has one.
    #[inline]
    pub fn check(self, settings: Option<&ScopeSettings>, call_site: &Location<'_>) -> Result<(), Error> {
        let mut names = settings.iter().flat_map(|settings| settings.pairs()).map(|(name, _)| name);
        let lacks = |wanted: &&String| !names.clone().any(|name| name.eq_ignore_ascii_case(wanted));
        let refusal = if settings.is_none() && self.context == Some(true) {
            format!(
                "this pool has require_context, and the handle from {call_site} was used outside any scope or transaction; \
                 start its task with `scopepool::spawn`, or wrap the work in `scope`"
            )
        } else if let Some(name) = self.settings.iter().find(lacks) {
            format!(
                "this pool has require_setting({name:?}), and the handle from {call_site} was used without that setting; \
                 start its task with `scopepool::spawn`, or give the work a `Scope::setting`, which may be empty for a job \
                 that serves all tenants"
            )
        } else if self.context.is_none()
            && self.settings.is_empty()
            && let Some(name) = names.find(|name| is_tenant_setting(name))
        {
            format!(
                "the work at {call_site} has the tenant setting {name:?}, which a task from `tokio::spawn` would lose, and this \
                 pool has made no choice about that; build it with require_setting({name:?}) to refuse work without the \
                 setting, require_context(true) to refuse work outside any context, or require_context(false) to allow both"
            )
        } else {
            return Ok(());
        };
        // A spawned task or a streamed body often has nobody to pass its error to.
        tracing::warn!("{refusal}");
        Err(Error::misuse(refusal))
    }
}

/// The error for work that would lack a tenant setting which SQL has made around it.
pub fn set_by_hand() -> Error {
    Error::misuse(
        "a role, a search path or a custom setting was set by SQL around this work, which needs another connection or comes \
         after that setting's end, and so would run without it; use `Scope::setting` or `Transaction::setting`, which \
         reach all inner work",
    )
}
