//! A connection while it is checked out of the pool.

use std::any::Any;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::time::Instant;

use super::Shared;
use super::any_checkout::{AnyCheckout, Step, destroyed_by};
use crate::manager::{Begin, Condition, Failure, Outcome, Properties, Savepoint, Writes};
use crate::pool::connection::entry::PoolEntry;
use crate::pool::connection::owner::{Claim, PoolId};
use crate::pool::metrics::Stopwatch;
use crate::pool::settings::{Check, IDLE_SCOPE, Settings};
use crate::rules::codes::{Meaning, is_transaction_timeout};
use crate::rules::outcome;
use crate::runtime::{CallSite, Mutex, guarded, shielded};
use crate::sql::hidden::Hidden;
use crate::sql::{Access, Effects};
use crate::{Credentials, Error, ErrorKind, Manager};

/// A connection that is in use. Its holder and each operation on it share it through an `Arc`, so it returns to the
/// pool when the last of them is done, and never during an operation.
pub(crate) struct Checkout<M: Manager> {
    pub pool: Arc<Shared<M>>,
    entry: Arc<PoolEntry<M::Connection>>,
    stopwatch: Stopwatch,
    taken_at: Instant,
    /// It is to be destroyed on return.
    is_broken: AtomicBool,
    /// An operation was dropped before its end, and has not been stopped since.
    abandoned: AtomicBool,
    /// It was destroyed in place of a rollback, which has ended its transaction.
    is_ended_by_force: AtomicBool,
    /// Whether an error has shown that the server or the network has closed the connection.
    cut_off: AtomicBool,
    /// SQL has set a tenant on its session.
    pub has_tenant_by_hand: AtomicBool,
    /// Its managed transaction has run something that may write.
    may_have_written: AtomicBool,
    /// Where its latest local transaction may have begun, and a token of the handle that began it.
    begun: Mutex<Option<(CallSite, Weak<()>)>>,
}

/// A guard for an operation on a connection. While one exists the connection is not an orphan.
pub(crate) struct Use<M: Manager> {
    checkout: Arc<Checkout<M>>,
    /// Dropping it now would leave the operation running with nobody to wait for it.
    pub is_in_flight: bool,
    /// Whether the time of its end is recorded, which a scope needs to tell how long it has been idle.
    pub is_timed: bool,
}

impl<M: Manager> Checkout<M> {
    pub(in crate::pool) fn new(
        pool: Arc<Shared<M>>,
        entry: Arc<PoolEntry<M::Connection>>,
        stopwatch: Stopwatch,
        taken_at: Instant,
    ) -> Self {
        Self {
            pool,
            entry,
            stopwatch,
            taken_at,
            is_broken: false.into(),
            abandoned: false.into(),
            is_ended_by_force: false.into(),
            cut_off: false.into(),
            has_tenant_by_hand: false.into(),
            may_have_written: false.into(),
            begun: Mutex::default(),
        }
    }

    pub fn manager(&self) -> &M {
        &self.pool.resource.manager
    }

    pub fn connection(&self) -> &M::Connection {
        &self.entry.connection
    }

    pub fn start_use(self: Arc<Self>) -> Result<Use<M>, Error> {
        {
            let mut usage = self.entry.usage.lock();
            if let Some(reason) = &usage.revoked {
                return Err(reason.clone());
            }
            usage.active += 1;
        }
        Ok(Use { is_in_flight: false, is_timed: self.pool.settings.orphan_timeout.is_some(), checkout: self })
    }

    pub fn active_uses(&self) -> usize {
        self.entry.usage.lock().active
    }

    pub fn was_reclaimed(&self) -> bool {
        self.entry.usage.lock().reclaimed
    }

    /// Records the effects of a statement in its managed transaction.
    #[inline]
    pub fn note_effects(&self, effects: &Effects) {
        if effects.access == Access::Writes || effects.hidden >= Hidden::InTriggers {
            self.may_have_written.store(true, Relaxed);
        }
    }

    pub fn note_begin(&self, call_site: CallSite, handle: Weak<()>) {
        *self.begun.lock() = Some((call_site, handle));
    }

    /// Where its local transaction began, if one is open whose handle is gone.
    pub fn orphaned_transaction(&self) -> Option<CallSite> {
        let (call_site, _) = self.begun.lock().clone().filter(|(_, handle)| handle.strong_count() == 0)?;
        (self.condition() == Condition::InTransaction).then_some(call_site)
    }

    pub fn mark_broken(&self) {
        self.is_broken.store(true, Relaxed);
    }

    pub fn abandon(&self) {
        self.abandoned.store(true, Relaxed);
    }

    pub fn is_abandoned(&self) -> bool {
        self.abandoned.load(Relaxed)
    }

    /// Stops abandoned work, if there is any. A connection on which that fails is lost.
    pub async fn interrupt(&self) -> Result<(), Error> {
        if self.is_abandoned() {
            let stop = async { self.manager().interrupt(self.connection()).await };
            if let Err(error) =
                guarded("stopping abandoned work", self.pool.settings.cleanup_timeout, stop).await
            {
                self.report(&error);
                self.mark_broken();
                return Err(error.causing(
                    ErrorKind::ConnectionLost,
                    "the connection was closed, as an earlier operation was dropped and could not be stopped",
                ));
            }
            self.abandoned.store(false, Relaxed);
        }
        Ok(())
    }

    /// Whether its scope has left it unused for so long that a free connection would be checked. A connection with
    /// session state is never due, as it could not be replaced.
    #[inline]
    pub fn is_due_for_a_check(&self) -> bool {
        let idle = match self.pool.settings.check {
            Check::AfterIdle(idle) => idle.max(IDLE_SCOPE),
            Check::Always => IDLE_SCOPE,
            Check::Never => return false,
        };
        self.idle_since().is_some_and(|since| since.elapsed() > idle)
            && !self.is_abandoned()
            && matches!(self.condition(), Condition::Clean | Condition::Busy)
    }

    /// Checks the connection. If that fails it is marked as broken, and its scope takes another.
    pub async fn passes_check(self: &Arc<Self>) -> bool {
        // A revoked connection is not replaced. The operation then fails with the reason.
        self.revocation().is_some() || self.check().await.is_ok()
    }

    /// Has the manager check the connection, and marks it as broken if that fails.
    pub async fn check(self: &Arc<Self>) -> Result<(), Error> {
        let mut using = self.clone().start_use()?;
        using.is_in_flight = true;
        let result =
            guarded("the check", self.pool.settings.check_timeout, self.manager().check(self.connection()))
                .await;
        using.is_in_flight = false;
        self.touch();
        result.inspect_err(|error| self.report(error)).inspect_err(|_| self.mark_broken())
    }

    pub fn has_properties(&self, wanted: Properties) -> bool {
        self.entry.usage.lock().properties == Some(wanted)
    }

    /// Applies these properties to the connection, unless it already has them.
    pub async fn configure(&self, wanted: Properties) -> Result<(), Error> {
        if self.has_properties(wanted) {
            return Ok(());
        }
        let before = self.entry.usage.lock().properties.take();
        let result = Box::pin(self.manager().configure(self.connection(), wanted)).await;
        self.entry.usage.lock().properties = match &result {
            Ok(()) => Some(wanted),
            Err(refusal) if refusal.kind() == ErrorKind::Misuse => before,
            // The change may have taken effect before the error.
            Err(_) => None,
        };
        result
    }

    /// Has the manager classify an operation's error, and purges the connections that the error affects.
    pub fn report(&self, error: &Error) {
        let failure = self.pool.resource.classify(self.connection(), error);
        if failure != Failure::Ordinary || self.pool.settings.destroy_after_error {
            self.mark_broken();
        }
        if failure != Failure::Ordinary && Meaning::of(error).is_some() && self.revocation().is_none() {
            self.cut_off.store(true, Relaxed);
        }
        if failure == Failure::Fatal {
            self.pool.update(|state, actions| {
                // The pool itself closed a revoked connection, so the errors of one say nothing about the server.
                if state.holder(&self.entry).is_some() {
                    state.fatal_error(&self.entry, actions);
                    state.dispatch(None, Instant::now(), actions);
                }
            });
        }
    }

    /// Runs a call to the manager under a deadline. If the call may have stopped halfway, the connection is
    /// destroyed.
    pub async fn step<T, F: Future<Output = Result<T, Error>>>(
        self: &Arc<Self>,
        what: &'static str,
        limit: Duration,
        call: impl FnOnce() -> F,
    ) -> Result<T, Error> {
        let _using = self.clone().start_use().map_err(Error::rolled_back)?;
        let own = self
            .pool
            .resource
            .reply_timeout
            .map(|own| own.saturating_add(self.pool.settings.cleanup_timeout));
        guarded(what, own.map_or(limit, |own| own.min(limit)), pin!(async { call().await }))
            .await
            .inspect_err(|error| {
                self.report(error);
                if matches!(error.kind(), ErrorKind::Timeout | ErrorKind::Other | ErrorKind::InDoubt) {
                    self.revoke(destroyed_by(error));
                }
            })
    }
}

impl<M: Manager> AnyCheckout for Checkout<M> {
    fn pool_id(&self) -> PoolId {
        self.pool.id()
    }

    fn settings(&self) -> &Settings {
        &self.pool.settings
    }

    fn credentials(&self) -> &Option<Credentials> {
        &self.entry.credentials
    }

    fn condition(&self) -> Condition {
        match self.pool.resource.condition(self.connection()) {
            Condition::Clean | Condition::ResetDue if self.is_abandoned() => Condition::Busy,
            Condition::ResetDue => Condition::Clean,
            Condition::InTransaction if self.is_ended_by_force.load(Relaxed) => Condition::Dirty,
            condition => condition,
        }
    }

    fn begun_at(&self) -> Option<CallSite> {
        self.begun.lock().as_ref().map(|(call_site, _)| *call_site)
    }

    fn may_have_written(&self) -> bool {
        self.may_have_written.load(Relaxed)
    }

    fn is_unusable(&self) -> bool {
        self.is_broken.load(Relaxed) || self.pool.resource.fault(self.connection()).is_some()
    }

    fn is_lost(&self) -> bool {
        self.revocation().is_some() || self.pool.resource.fault(self.connection()).is_some()
    }

    fn was_cut_off(&self) -> bool {
        let has_timed_out =
            self.pool.resource.fault(self.connection()).is_some_and(|it| is_transaction_timeout(&it));
        !has_timed_out && (self.cut_off.load(Relaxed) || self.revocation().is_none() && self.is_lost())
    }

    fn has_escaped_work(&self) -> bool {
        self.pool.resource.fault(self.connection()).is_some_and(|fault| fault.kind() == ErrorKind::InDoubt)
    }

    fn is_reusable(&self) -> bool {
        !self.is_unusable() && self.condition() == Condition::Clean && {
            let mut state = self.pool.state.lock();
            state.holder(&self.entry).is_some() && !state.is_stale(&self.entry, Instant::now())
        }
    }

    fn is_wanted(&self) -> bool {
        self.pool.is_wanted()
    }

    fn is_active(&self) -> bool {
        self.active_uses() > 0
    }

    fn touch(&self) {
        self.entry.usage.lock().last_used = Some(Instant::now());
    }

    fn idle_since(&self) -> Option<Instant> {
        let usage = self.entry.usage.lock();
        (usage.active == 0).then(|| usage.last_used.map_or(self.taken_at, |used| used.max(self.taken_at)))
    }

    fn revocation(&self) -> Option<Error> {
        self.entry.usage.lock().revoked.clone()
    }

    fn set_claim(&self, claim: Option<Claim>, call_site: Option<CallSite>) {
        self.pool.update(|state, actions| {
            if let Some(holder) = state.holder(&self.entry) {
                (holder.claim, holder.call_site) = (claim.clone(), call_site.unwrap_or(holder.call_site));
                if state.note_claim(claim.as_ref(), Instant::now()) {
                    state.ensure_sweeper(Instant::now(), actions);
                }
                state.break_deadlock(Instant::now(), actions);
            }
        });
    }

    fn revoke(&self, reason: Error) {
        self.mark_broken();
        self.pool.update(|state, actions| {
            state.revoke(&self.entry, reason, actions);
            state.dispatch(None, Instant::now(), actions);
        });
    }

    fn limit_lock_waits(&self) {
        shielded(|| self.manager().limit_lock_waits(self.connection()));
    }

    fn expect_return(&self) {
        shielded(|| self.manager().internals().expect_return(self.connection()));
    }

    fn coordinator(&self) -> Option<Arc<dyn Any + Send + Sync>> {
        self.pool.coordinator.lock().as_ref()?.upgrade()
    }

    fn begin(self: Arc<Self>, begin: Begin) -> Step {
        Box::pin(async move {
            self.may_have_written.store(false, Relaxed);
            // The transaction carries its own properties; the session's must not add to them.
            self.configure(Properties::default()).await?;
            self.manager().begin(self.connection(), &begin).await
        })
    }

    fn savepoint(self: Arc<Self>, savepoint: Savepoint) -> Step {
        Box::pin(async move { self.manager().savepoint(self.connection(), &savepoint).await })
    }

    fn commit(self: Arc<Self>, limit: Duration) -> Step {
        Box::pin(async move {
            let commit = || self.manager().commit(self.connection());
            outcome::reported(self.step("the commit", limit, commit).await)
        })
    }

    fn rollback(self: Arc<Self>) -> Step {
        Box::pin(async move {
            let rollback = || async {
                self.interrupt().await?;
                self.manager().rollback(self.connection()).await
            };
            let result = self.step("the rollback", self.pool.settings.cleanup_timeout, rollback).await;
            result.map_err(|error| {
                self.revoke(destroyed_by(&error));
                self.is_ended_by_force.store(true, Relaxed);
                // Destroying a connection rolls back only the work that has not escaped its transaction.
                let fault = self.pool.resource.fault(self.connection());
                fault.filter(|fault| fault.kind() == ErrorKind::InDoubt).unwrap_or(error)
            })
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

/// Downcasts a connection that was found under its pool's key.
pub(crate) fn typed<M: Manager>(held: Arc<dyn AnyCheckout>) -> Arc<Checkout<M>> {
    let any: Arc<dyn Any + Send + Sync> = held;
    any.downcast().unwrap_or_else(|_| unreachable!("a pool's connections are all of its manager's type"))
}

impl<M: Manager> Drop for Checkout<M> {
    fn drop(&mut self) {
        let pool = &self.pool;
        pool.metrics.returned(&self.stopwatch);
        if let Some(fault) = pool.resource.fault(self.connection()) {
            if !self.is_broken.load(Relaxed) {
                self.report(&fault);
            }
            self.mark_broken();
        }
        if self.is_broken.load(Relaxed) {
            self.revoke(Error::plain(ErrorKind::Stale, "the connection was destroyed"));
        } else if !self.is_abandoned()
            && !pool.settings.always_reset
            && pool.resource.release(self.connection(), &pool.settings)
        {
            pool.put_back(&self.entry);
        } else if pool.update(|state, actions| state.start_cleaning(&self.entry, Instant::now(), actions)) {
            pool.spawn_cleaning(self.entry.clone(), self.is_abandoned());
        }
    }
}

impl<M: Manager> std::ops::Deref for Use<M> {
    type Target = Arc<Checkout<M>>;

    fn deref(&self) -> &Self::Target {
        &self.checkout
    }
}

impl<M: Manager> Drop for Use<M> {
    fn drop(&mut self) {
        if self.is_in_flight {
            self.abandon();
        }
        let now = self.is_timed.then(Instant::now);
        let mut usage = self.entry.usage.lock();
        usage.active -= 1;
        usage.last_used = now.or(usage.last_used);
    }
}
