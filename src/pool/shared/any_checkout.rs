//! A connection as a context sees it, whatever its resource: one context can hold several kinds.

use std::any::Any;
use std::future::Future;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;

use super::checkout::Checkout;
use crate::manager::{Begin, Condition, Outcome, Properties, Savepoint, Writes};
use crate::pool::connection::owner::{Claim, Site};
use crate::pool::settings::Settings;
use crate::runtime::{guarded, shielded};
use crate::{Credentials, Error, ErrorKind, Manager};

pub(crate) type Step<T = ()> = BoxFuture<'static, Result<T, Error>>;

/// The methods of [`Checkout`] that need no knowledge of its manager, and the steps of a branch.
pub(crate) trait AnyCheckout: Any + Send + Sync {
    fn settings(&self) -> &Settings;
    fn credentials(&self) -> &Option<Credentials>;
    fn condition(&self) -> Condition;
    fn is_spent(&self) -> bool;
    /// Whether it is known to be broken, or was taken from its holder.
    fn is_lost(&self) -> bool;
    fn is_fit(&self) -> bool;
    fn is_wanted(&self) -> bool;
    fn is_active(&self) -> bool;
    fn revocation(&self) -> Option<Error>;
    fn set_claim(&self, claim: Option<Claim>, site: Option<Site>);
    fn revoke(&self, reason: Error);
    fn limit_lock_waits(&self);
    fn coordinator(&self) -> Option<Arc<dyn Any + Send + Sync>>;

    fn begin(self: Arc<Self>, begin: Begin) -> Step;
    fn savepoint(self: Arc<Self>, savepoint: Savepoint) -> Step;
    /// Fails with `RolledBack` or `InDoubt`.
    fn commit(self: Arc<Self>, limit: Duration) -> Step;
    /// Whatever it returns, the transaction is over: if need be the connection is destroyed.
    fn rollback(self: Arc<Self>) -> Step;
    fn writes(self: Arc<Self>, limit: Duration) -> Step<Writes>;
    fn verify_savepoint(self: Arc<Self>, savepoint: Savepoint) -> Step;
    fn close_savepoint(self: Arc<Self>, savepoint: Savepoint, outcome: Outcome) -> Step;
}

/// The typed connection behind one that was found under its pool's key.
pub(crate) fn typed<M: Manager>(held: Arc<dyn AnyCheckout>) -> Arc<Checkout<M>> {
    let any: Arc<dyn Any + Send + Sync> = held;
    any.downcast().unwrap_or_else(|_| unreachable!("a pool's connections are all of its manager's type"))
}

/// What later uses of a connection fail with, once `cause` has cost it.
pub(crate) fn destroyed_by(cause: &Error) -> Error {
    cause.causing(ErrorKind::Stale, "the connection was destroyed")
}

pub(crate) fn same(a: &Arc<dyn AnyCheckout>, b: &Arc<dyn AnyCheckout>) -> bool {
    std::ptr::addr_eq(Arc::as_ptr(a), Arc::as_ptr(b))
}

impl<M: Manager> Checkout<M> {
    /// Runs a call of the manager's under a deadline. One that may have been left halfway costs
    /// the connection.
    pub(crate) async fn step<T, F: Future<Output = Result<T, Error>>>(
        self: &Arc<Self>,
        what: &'static str,
        limit: Duration,
        call: impl FnOnce() -> F,
    ) -> Result<T, Error> {
        let _using = self.clone().start_use().map_err(Error::rolled_back)?;
        guarded(what, limit, async { call().await }).await.inspect_err(|error| {
            self.report(error);
            if matches!(error.kind(), ErrorKind::Timeout | ErrorKind::Other | ErrorKind::InDoubt) {
                self.revoke(destroyed_by(error));
            }
        })
    }
}

impl<M: Manager> AnyCheckout for Checkout<M> {
    fn settings(&self) -> &Settings {
        &self.pool.settings
    }

    fn credentials(&self) -> &Option<Credentials> {
        self.credentials()
    }

    fn condition(&self) -> Condition {
        self.condition()
    }

    fn is_spent(&self) -> bool {
        self.is_spent()
    }

    fn is_lost(&self) -> bool {
        self.revocation().is_some() || self.pool.resource.fault(self.connection()).is_some()
    }

    fn is_fit(&self) -> bool {
        self.is_fit()
    }

    fn is_wanted(&self) -> bool {
        self.pool.is_wanted()
    }

    fn is_active(&self) -> bool {
        self.active_uses() > 0
    }

    fn revocation(&self) -> Option<Error> {
        self.revocation()
    }

    fn set_claim(&self, claim: Option<Claim>, site: Option<Site>) {
        self.set_claim(claim, site);
    }

    fn revoke(&self, reason: Error) {
        self.revoke(reason);
    }

    fn limit_lock_waits(&self) {
        shielded(|| self.manager().limit_lock_waits(self.connection()));
    }

    fn coordinator(&self) -> Option<Arc<dyn Any + Send + Sync>> {
        self.pool.coordinator.lock().as_ref()?.upgrade()
    }

    fn begin(self: Arc<Self>, begin: Begin) -> Step {
        Box::pin(async move {
            // The transaction carries its own properties; the session's must not add to them.
            if !self.has_properties(Properties::default()) {
                Box::pin(self.configure(Properties::default())).await?;
            }
            self.manager().begin(self.connection(), &begin).await
        })
    }

    fn savepoint(self: Arc<Self>, savepoint: Savepoint) -> Step {
        Box::pin(async move { self.manager().savepoint(self.connection(), &savepoint).await })
    }

    fn commit(self: Arc<Self>, limit: Duration) -> Step {
        Box::pin(async move {
            let commit = || self.manager().commit(self.connection());
            self.step("the commit", limit, commit).await.map_err(Error::in_doubt)
        })
    }

    fn rollback(self: Arc<Self>) -> Step {
        Box::pin(async move {
            let rollback = || async {
                self.interrupt().await?;
                self.manager().rollback(self.connection()).await
            };
            let result = self.step("the rollback", self.pool.settings.cleanup_timeout, rollback).await;
            result.inspect_err(|error| self.revoke(destroyed_by(error)))
        })
    }

    fn writes(self: Arc<Self>, limit: Duration) -> Step<Writes> {
        Box::pin(async move {
            self.step("asking a branch whether it wrote", limit, || self.manager().writes(self.connection()))
                .await
        })
    }

    fn verify_savepoint(self: Arc<Self>, savepoint: Savepoint) -> Step {
        Box::pin(async move {
            let verify = || self.manager().verify_savepoint(self.connection(), &savepoint);
            self.step("releasing a savepoint", self.pool.settings.commit_timeout, verify).await
        })
    }

    fn close_savepoint(self: Arc<Self>, savepoint: Savepoint, outcome: Outcome) -> Step {
        Box::pin(async move {
            let close = || async {
                self.interrupt().await?;
                self.manager().close_savepoint(self.connection(), &savepoint, outcome).await
            };
            self.step("closing a savepoint", self.pool.settings.cleanup_timeout, close).await
        })
    }
}
