//! A connection's stay outside the pool.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use tokio::time::Instant;

use super::Shared;
use crate::manager::{Condition, Failure, Properties};
use crate::pool::connection::managed::Managed;
use crate::pool::connection::owner::{Claim, Site};
use crate::pool::metrics::Stopwatch;
use crate::runtime::guarded;
use crate::{Credentials, Error, ErrorKind, Manager};

/// A connection that is in use. Its holder and each operation on it keep it in an `Arc`, so it
/// returns to the pool when the last of them is done, and never under one.
pub(crate) struct Checkout<M: Manager> {
    pub pool: Arc<Shared<M>>,
    managed: Arc<Managed<M::Connection>>,
    stopwatch: Stopwatch,
    /// It is to be destroyed on return.
    condemned: AtomicBool,
    /// An operation was dropped before its end, and has not been stopped since.
    abandoned: AtomicBool,
}

/// An operation on a connection. While one exists the connection is not an orphan.
pub(crate) struct Use<M: Manager> {
    checkout: Arc<Checkout<M>>,
    /// Dropping it now would leave the operation running with nobody to wait for it.
    pub is_in_flight: bool,
}

impl<M: Manager> Checkout<M> {
    pub(in crate::pool) fn new(
        pool: Arc<Shared<M>>,
        managed: Arc<Managed<M::Connection>>,
        stopwatch: Stopwatch,
    ) -> Self {
        Self { pool, managed, stopwatch, condemned: false.into(), abandoned: false.into() }
    }

    pub fn manager(&self) -> &M {
        &self.pool.resource.manager
    }

    pub fn connection(&self) -> &M::Connection {
        &self.managed.connection
    }

    pub fn credentials(&self) -> &Option<Credentials> {
        &self.managed.credentials
    }

    pub fn start_use(self: Arc<Self>) -> Result<Use<M>, Error> {
        {
            let mut usage = self.managed.usage.lock();
            if let Some(reason) = &usage.revoked {
                return Err(reason.clone());
            }
            usage.active += 1;
        }
        Ok(Use { checkout: self, is_in_flight: false })
    }

    pub fn active_uses(&self) -> usize {
        self.managed.usage.lock().active
    }

    pub fn revocation(&self) -> Option<Error> {
        self.managed.usage.lock().revoked.clone()
    }

    pub fn was_reclaimed(&self) -> bool {
        self.managed.usage.lock().reclaimed
    }

    pub fn condition(&self) -> Condition {
        match self.pool.resource.condition(self.connection()) {
            Condition::Clean if self.abandoned.load(Relaxed) => Condition::Busy,
            condition => condition,
        }
    }

    /// Whether it is known to be broken, or has failed so that it will not be used again.
    pub fn is_spent(&self) -> bool {
        self.condemned.load(Relaxed) || self.pool.resource.fault(self.connection()).is_some()
    }

    /// Whether it is clean, sound and not stale: fit to be given more work without a return.
    pub fn is_fit(&self) -> bool {
        !self.is_spent() && self.condition() == Condition::Clean && {
            let mut state = self.pool.state.lock();
            state.holder(&self.managed).is_some() && !state.is_stale(&self.managed, Instant::now())
        }
    }

    pub fn condemn(&self) {
        self.condemned.store(true, Relaxed);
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
                self.condemn();
                return Err(
                    error.causing(ErrorKind::ConnectionLost, "an abandoned operation cost the connection")
                );
            }
            self.abandoned.store(false, Relaxed);
        }
        Ok(())
    }

    pub fn has_properties(&self, wanted: Properties) -> bool {
        self.managed.usage.lock().properties == Some(wanted)
    }

    /// Callers ask [`has_properties`](Self::has_properties) first, to keep this off the hot path.
    pub async fn configure(&self, wanted: Properties) -> Result<(), Error> {
        let before = self.managed.usage.lock().properties.take();
        let result = self.manager().configure(self.connection(), wanted).await;
        self.managed.usage.lock().properties = if result.is_ok() { Some(wanted) } else { before };
        result
    }

    /// Lets the manager judge an operation's error, and purges as far as it reaches.
    pub fn report(&self, error: &Error) {
        let failure = self.pool.resource.classify(self.connection(), error);
        if failure != Failure::Ordinary || self.pool.settings.destroy_after_error {
            self.condemn();
        }
        if failure == Failure::Fatal {
            self.pool.update(|state, actions| {
                // The pool closed a revoked connection itself, so its errors bring no news.
                if state.holder(&self.managed).is_some() {
                    state.fatal_error(&self.managed, actions);
                    state.dispatch(None, Instant::now(), actions);
                }
            });
        }
    }

    /// Changes the claim that the connection is under, and with `site` the call that it is put down to.
    pub fn set_claim(&self, claim: Option<Claim>, site: Option<Site>) {
        self.pool.update(|state, actions| {
            if let Some(holder) = state.holder(&self.managed) {
                holder.claim = claim;
                holder.site = site.unwrap_or(holder.site);
                state.break_deadlock(Instant::now(), actions);
            }
        });
    }

    /// Destroys the connection now, whoever still refers to it. Later uses fail with `reason`.
    pub fn revoke(&self, reason: Error) {
        self.condemn();
        self.pool.update(|state, actions| {
            state.revoke(&self.managed, reason, actions);
            state.dispatch(None, Instant::now(), actions);
        });
    }
}

impl<M: Manager> Drop for Checkout<M> {
    fn drop(&mut self) {
        let pool = &self.pool;
        pool.metrics.returned(&self.stopwatch);
        if let Some(fault) = pool.resource.fault(self.connection()) {
            if !self.condemned.load(Relaxed) {
                self.report(&fault);
            }
            self.condemn();
        }
        if self.condemned.load(Relaxed) {
            self.revoke(Error::plain(ErrorKind::Stale, "the connection was destroyed"));
        } else if self.condition() == Condition::Clean
            && !pool.settings.always_reset
            && pool.resource.on_return.is_none()
        {
            pool.put_back(&self.managed);
        } else if pool.update(|state, actions| state.start_cleaning(&self.managed, Instant::now(), actions)) {
            pool.spawn_cleaning(self.managed.clone(), self.is_abandoned());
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
        let now = self.pool.settings.orphan_timeout.map(|_| Instant::now());
        let mut usage = self.managed.usage.lock();
        usage.active -= 1;
        usage.last_used = now;
    }
}
