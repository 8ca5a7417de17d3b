//! The pool's background work: dialling, checking, cleaning and destroying.
//!
//! Each task owns its slot through a guard that is made before the task is spawned, so the slot is
//! settled even if the task never runs.

use std::pin::pin;
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::time::Instant;
use tracing::Instrument;

use super::Shared;
use super::managed::Managed;
use crate::manager::Failure;
use crate::runtime::{Mutex, backoff, guarded, unless, within};
use crate::{Credentials, Error, ErrorKind, Manager};

/// How long a waiter counts on a connection that is being cleaned before another is opened for it.
const CLEANING_GRACE: Duration = Duration::from_millis(50);
const FIRST_BACKOFF: Duration = Duration::from_millis(25);
const LONGEST_BACKOFF: Duration = Duration::from_secs(1);

pub(super) fn no_runtime() -> Error {
    Error::plain(
        ErrorKind::Closed,
        "the Tokio runtime that the pool was using has shut down, or there is none",
    )
}

enum Duty<C> {
    Dial,
    /// Destroy it unless it is admitted.
    Service(Arc<Managed<C>>),
    Vacate,
    Done,
}

/// A slot in the hands of a task. It holds the pool weakly, so that no task keeps it alive.
struct SlotGuard<M: Manager> {
    pool: Weak<Shared<M>>,
    slot: usize,
    duty: Duty<M::Connection>,
}

impl<M: Manager> Drop for SlotGuard<M> {
    fn drop(&mut self) {
        let duty = std::mem::replace(&mut self.duty, Duty::Done);
        let Some(pool) = self.pool.upgrade() else { return };
        let now = Instant::now();
        pool.update(|state, actions| match duty {
            Duty::Dial => {
                state.dial_failed(self.slot, no_runtime(), actions);
                state.vacate(self.slot, now, actions);
            }
            Duty::Service(managed) => {
                state.destroy(managed, actions);
                state.dispatch(None, now, actions);
            }
            Duty::Vacate => state.vacate(self.slot, now, actions),
            Duty::Done => {}
        });
    }
}

impl<M: Manager> SlotGuard<M> {
    fn owes(&mut self, duty: Duty<M::Connection>) {
        self.duty = duty;
    }

    /// Ends a check or a cleaning.
    fn conclude(mut self, managed: Arc<Managed<M::Connection>>, checked: bool, result: Result<(), Error>) {
        let Some(pool) = self.pool.upgrade() else { return };
        let Err(error) = result else {
            self.owes(Duty::Done);
            return pool.update(|state, actions| state.admit(managed, checked, Instant::now(), actions));
        };
        tracing::debug!(pool = pool.settings.name, %error, "destroying a connection");
        let fatal = match pool.resource.classify(&managed.connection, &error) {
            Failure::Fatal => true,
            Failure::Session => false,
            Failure::Ordinary => checked,
        };
        if fatal {
            pool.update(|state, actions| state.fatal_error(&managed, actions));
        }
    }
}

impl<M: Manager> Shared<M> {
    fn guard(self: &Arc<Self>, slot: usize, duty: Duty<M::Connection>) -> SlotGuard<M> {
        SlotGuard { pool: Arc::downgrade(self), slot, duty }
    }

    pub(super) fn spawn_dial(
        self: &Arc<Self>,
        slot: usize,
        credentials: Option<Credentials>,
        generation: u64,
    ) {
        let mut guard = self.guard(slot, Duty::Dial);
        let (resource, settings, closing) = (self.resource.clone(), self.settings.clone(), self.closing());
        let span = tracing::debug_span!(parent: None, "scopepool.dial", pool = settings.name);
        let dial = async move {
            let mut closing = pin!(closing);
            let started = Instant::now();
            let open = guarded("connecting", settings.dial_timeout, resource.open(credentials.clone()));
            let result = unless(closing.as_mut(), open).await;
            guard.owes(Duty::Vacate);
            let (Some(result), Some(pool)) = (result, guard.pool.upgrade()) else { return };
            let now = Instant::now();
            match result {
                Ok(connection) => {
                    guard.owes(Duty::Done);
                    pool.metrics.dialled(started, now);
                    let age = settings.age_timeout.map(|age| age - (age / 10).mul_f64(fastrand::f64()));
                    let expires = age.and_then(|age| now.checked_add(age));
                    let usage = Mutex::default();
                    let managed =
                        Arc::new(Managed { connection, slot, credentials, generation, expires, usage });
                    pool.update(|state, actions| state.dialled(managed, now, actions));
                }
                Err(error) => {
                    tracing::warn!(pool = settings.name, %error, "could not open a connection");
                    let error = match error.kind() {
                        ErrorKind::Timeout => error.causing(ErrorKind::Connect, "dial_timeout"),
                        _ => error,
                    };
                    let rejected = matches!(error.kind(), ErrorKind::Rejected | ErrorKind::Config);
                    let failures = pool.update(|state, actions| state.dial_failed(slot, error, actions));
                    drop(pool);
                    // Keeping the slot through the pause is what holds the next dial back. A
                    // rejection has no waiters left, and must not delay other users.
                    if !rejected {
                        within(backoff(FIRST_BACKOFF, LONGEST_BACKOFF, failures), closing).await;
                    }
                }
            }
        };
        self.spawn(dial.instrument(span));
    }

    pub(super) fn spawn_check(self: &Arc<Self>, managed: Arc<Managed<M::Connection>>) {
        let guard = self.guard(managed.slot, Duty::Service(managed.clone()));
        let (resource, limit) = (self.resource.clone(), self.settings.check_timeout);
        self.spawn(async move {
            let check = async { resource.manager.check(&managed.connection).await };
            let result = guarded("the check", limit, check).await;
            guard.conclude(managed, true, result);
        });
    }

    pub(super) fn spawn_cleaning(self: &Arc<Self>, managed: Arc<Managed<M::Connection>>, abandoned: bool) {
        let guard = self.guard(managed.slot, Duty::Service(managed.clone()));
        let (resource, settings) = (self.resource.clone(), self.settings.clone());
        self.spawn(async move {
            let result = {
                let clean = resource.clean(&managed, abandoned, settings.always_reset);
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
            guard.conclude(managed, false, result);
        });
    }

    pub(super) fn spawn_destruction(self: &Arc<Self>, managed: Arc<Managed<M::Connection>>) {
        let guard = self.guard(managed.slot, Duty::Vacate);
        let (resource, limit) = (self.resource.clone(), self.settings.cleanup_timeout);
        self.spawn(async move {
            let _vacated_last = guard;
            let disconnect = async move {
                resource.manager.disconnect(&managed.connection).await;
                Ok(())
            };
            if let Err(error) = guarded("disconnecting", limit, disconnect).await {
                tracing::warn!(%error, "dropping a connection that did not close");
            }
        });
    }
}
