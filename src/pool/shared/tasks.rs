//! The pool's background work: opening, checking, cleaning and destroying connections.
//!
//! Each task owns its slot through a guard that is made before the task is spawned, so the slot is released even if the
//! task never runs.

use std::pin::pin;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::time::Instant;
use tracing::Instrument;

use super::Shared;
use super::home::Home;
use crate::manager::Failure;
use crate::pool::connection::entry::PoolEntry;
use crate::runtime::{Mutex, backoff, guarded, unless, within};
use crate::{Credentials, Error, ErrorKind, Manager};

/// How long a waiter counts on a connection that is being cleaned before another is opened for it.
const CLEANING_GRACE: Duration = Duration::from_millis(50);
const FIRST_BACKOFF: Duration = Duration::from_millis(25);
const LONGEST_BACKOFF: Duration = Duration::from_secs(1);

/// A slot that a task owns. It holds the pool weakly, so that no task keeps the pool alive.
struct SlotGuard<M: Manager> {
    pool: Weak<Shared<M>>,
    slot: usize,
    /// Where the task runs.
    home: Home,
}

impl<M: Manager> Drop for SlotGuard<M> {
    fn drop(&mut self) {
        if let Some(pool) = self.pool.upgrade() {
            pool.update(|state, actions| {
                state.give_up(self.slot, !pool.is_at(&self.home.waker), Instant::now(), actions)
            });
        }
    }
}

impl<M: Manager> SlotGuard<M> {
    /// The task has delivered a connection, so dropping the guard need not free the slot.
    fn disarm(&mut self) {
        self.pool = Weak::new();
    }

    /// Returns the connection to the pool after a check or a cleaning, or destroys it if that failed.
    fn conclude(mut self, entry: Arc<PoolEntry<M::Connection>>, checked: bool, result: Result<(), Error>) {
        let Some(pool) = self.pool.upgrade() else { return };
        let Err(error) = result else {
            self.disarm();
            return pool.update(|state, actions| state.admit(entry, checked, Instant::now(), actions));
        };
        tracing::debug!(pool = pool.settings.name, error = %error.redacted(), "destroying a connection");
        let fatal = match pool.resource.classify(&entry.connection, &error) {
            Failure::Fatal => true,
            Failure::Session => false,
            Failure::Ordinary => checked,
        };
        if fatal {
            pool.update(|state, actions| state.fatal_error(&entry, actions));
        }
    }
}

impl<M: Manager> Shared<M> {
    fn guard(self: &Arc<Self>, slot: usize) -> SlotGuard<M> {
        SlotGuard { pool: Arc::downgrade(self), slot, home: self.home() }
    }

    pub(in crate::pool) fn spawn_connect(
        self: &Arc<Self>,
        slot: usize,
        credentials: Option<Credentials>,
        generation: u64,
    ) {
        let mut guard = self.guard(slot);
        let home = guard.home.clone();
        let (resource, settings, closing) = (self.resource.clone(), self.settings.clone(), self.closing());
        let span = tracing::debug_span!(parent: None, "scopepool.dial", pool = settings.name);
        let connect = async move {
            let mut closing = pin!(closing);
            let started = Instant::now();
            let open = guarded("connecting", settings.dial_timeout, resource.open(credentials.clone()));
            let result = unless(closing.as_mut(), open).await;
            let (Some(result), Some(pool)) = (result, guard.pool.upgrade()) else { return };
            let now = Instant::now();
            match result {
                Ok(connection) => {
                    guard.disarm();
                    pool.metrics.connected(started, now);
                    pool.connections_opened.fetch_add(1, SeqCst);
                    let age = settings.age_timeout.map(|age| age - (age / 10).mul_f64(fastrand::f64()));
                    let expires = age.and_then(|age| now.checked_add(age));
                    let usage = Mutex::default();
                    let entry =
                        Arc::new(PoolEntry { connection, slot, credentials, generation, expires, usage });
                    pool.update(|state, actions| state.connected(entry, now, actions));
                }
                Err(error) => {
                    tracing::warn!(pool = settings.name, error = %error.redacted(), "could not open a connection");
                    let error = match error.kind() {
                        ErrorKind::Timeout => error.causing(ErrorKind::Connect, "dial_timeout"),
                        _ => error,
                    };
                    let rejected = matches!(error.kind(), ErrorKind::Rejected | ErrorKind::Config);
                    let failures = pool.update(|state, actions| state.connect_failed(slot, error, actions));
                    drop(pool);
                    // A rejected login has already failed its waiters, and a backoff would only delay requests with
                    // other credentials.
                    if !rejected {
                        within(backoff(FIRST_BACKOFF, LONGEST_BACKOFF, failures), closing).await;
                    }
                }
            }
        };
        home.spawn(connect.instrument(span));
    }

    pub(in crate::pool) fn spawn_check(self: &Arc<Self>, entry: Arc<PoolEntry<M::Connection>>) {
        let guard = self.guard(entry.slot);
        let home = guard.home.clone();
        let (resource, limit) = (self.resource.clone(), self.settings.check_timeout);
        home.spawn(async move {
            let check = async { resource.manager.check(&entry.connection).await };
            let result = guarded("the check", limit, check).await;
            guard.conclude(entry, true, result);
        });
    }

    pub(in crate::pool) fn spawn_cleaning(
        self: &Arc<Self>,
        entry: Arc<PoolEntry<M::Connection>>,
        abandoned: bool,
    ) {
        let guard = self.guard(entry.slot);
        let home = guard.home.clone();
        let (resource, settings) = (self.resource.clone(), self.settings.clone());
        home.spawn(async move {
            let result = {
                let clean = resource.clean(&entry, abandoned, &settings);
                let mut clean = pin!(guarded("the clean-up", settings.cleanup_timeout, clean));
                match within(CLEANING_GRACE, clean.as_mut()).await {
                    Some(result) => result,
                    None => {
                        if let Some(pool) = guard.pool.upgrade() {
                            pool.update(|state, actions| {
                                state.stop_expecting(guard.slot);
                                state.dispatch(None, Instant::now(), actions);
                            });
                        }
                        clean.await
                    }
                }
            };
            guard.conclude(entry, false, result);
        });
    }

    pub(in crate::pool) fn spawn_destruction(self: &Arc<Self>, entry: Arc<PoolEntry<M::Connection>>) {
        let guard = self.guard(entry.slot);
        let home = guard.home.clone();
        let (resource, limit) = (self.resource.clone(), self.settings.cleanup_timeout);
        home.spawn(async move {
            let _vacated_last = guard;
            let disconnect = async move {
                resource.manager.disconnect(&entry.connection).await;
                Ok(())
            };
            if let Err(error) = guarded("disconnecting", limit, disconnect).await {
                tracing::warn!(%error, "dropping a connection that did not close");
            }
        });
    }
}
