//! A connection as a context sees it, whatever its resource: one context can hold several kinds.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::time::Instant;

use crate::manager::{Begin, Condition, Outcome, Savepoint, Writes};
use crate::pool::connection::owner::{Claim, PoolId};
use crate::pool::settings::Settings;
use crate::runtime::CallSite;
use crate::{Credentials, Error, ErrorKind};

pub(crate) type Step<T = ()> = BoxFuture<'static, Result<T, Error>>;

/// The methods of a `Checkout` that need no knowledge of its manager, and the steps of a branch.
pub(crate) trait AnyCheckout: Any + Send + Sync {
    fn pool_id(&self) -> PoolId;
    fn settings(&self) -> &Settings;
    fn credentials(&self) -> &Option<Credentials>;
    fn condition(&self) -> Condition;
    /// Where its local transaction began.
    fn begun_at(&self) -> Option<CallSite> {
        None
    }
    /// Whether its managed transaction has run something that may write.
    fn may_have_written(&self) -> bool {
        false
    }
    /// Whether it is known to be broken, or has failed so that it will not be used again.
    fn is_unusable(&self) -> bool;
    /// Whether it is known to be broken, or was taken from its holder.
    fn is_lost(&self) -> bool;
    /// Whether the server or the network has closed it, or the server is no longer the primary.
    fn was_cut_off(&self) -> bool;
    /// Whether some of its transaction's work may have committed apart from the rest.
    fn has_escaped_work(&self) -> bool;
    /// Whether it is clean, unbroken and not stale, so that it can take more work without returning to the pool.
    fn is_reusable(&self) -> bool;
    fn is_wanted(&self) -> bool;
    fn is_active(&self) -> bool;
    /// Records that it has just been used.
    fn touch(&self);
    /// When its scope last used it. `None` during an operation.
    fn idle_since(&self) -> Option<Instant>;
    fn revocation(&self) -> Option<Error>;
    /// Changes the claim on the connection. A `call_site` replaces the call site that the list of holders shows.
    fn set_claim(&self, claim: Option<Claim>, call_site: Option<CallSite>);
    /// Destroys the connection now, whoever still refers to it. Later uses fail with `reason`.
    fn revoke(&self, reason: Error);
    fn limit_lock_waits(&self);
    /// Tells the manager that the connection returns to the pool after its next commit, so that a reset can be sent
    /// with that.
    fn expect_return(&self);
    fn coordinator(&self) -> Option<Arc<dyn Any + Send + Sync>>;

    fn begin(self: Arc<Self>, begin: Begin) -> Step;
    fn savepoint(self: Arc<Self>, savepoint: Savepoint) -> Step;
    /// Fails with `RolledBack` or `InDoubt`.
    fn commit(self: Arc<Self>, limit: Duration) -> Step;
    /// Rolls back. Whatever it returns, the transaction is over: if necessary the connection is destroyed.
    fn rollback(self: Arc<Self>) -> Step;
    fn writes(self: Arc<Self>, limit: Duration) -> Step<Writes>;
    fn verify_savepoint(self: Arc<Self>, savepoint: Savepoint) -> Step;
    fn close_savepoint(self: Arc<Self>, savepoint: Savepoint, outcome: Outcome) -> Step;
}

/// The error that later uses of a connection get, once it has been destroyed because of `cause`.
pub(crate) fn destroyed_by(cause: &Error) -> Error {
    cause.causing(ErrorKind::Stale, "the connection was destroyed")
}

pub(crate) fn same(a: &Arc<dyn AnyCheckout>, b: &Arc<dyn AnyCheckout>) -> bool {
    std::ptr::addr_eq(Arc::as_ptr(a), Arc::as_ptr(b))
}
