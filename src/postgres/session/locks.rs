//! Ending a wait for a lock that the waiter's own caller holds on another connection.
//!
//! A transaction gets a `lock_timeout`. A statement that is already on its way, or runs outside a
//! transaction, cannot; a watchdog asks the server whether it is waiting for a lock, and cancels it.

use std::fmt::Write;
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio_postgres::types::Type;

use super::Session;
use super::control::Prelude;
use crate::postgres::link::{Status, Wire};
use crate::runtime::{spawn, unless, within};
use crate::{Error, ErrorKind};

#[derive(Clone, Copy, Default, Eq, PartialEq)]
enum Timeout {
    #[default]
    Off,
    Due,
    Set,
}

#[derive(Default)]
pub(super) struct LockLimit {
    timeout: Timeout,
    /// The last flight that the watchdog looks after, while there is a watchdog.
    watched: Option<u64>,
    cancelled: bool,
}

impl LockLimit {
    pub fn add_to(&mut self, prelude: &mut Prelude, session: &Session) {
        if let (Timeout::Due, Some(limit)) = (self.timeout, session.tuning.own_lock_timeout)
            && session.link.wire.status() != Status::Aborted
        {
            let millis = limit.as_millis().clamp(1, i32::MAX as u128);
            let _ = write!(
                prelude.then,
                "SELECT pg_catalog.set_config('lock_timeout', '{millis}', true) \
                 WHERE pg_catalog.current_setting('lock_timeout') = '0';"
            );
            self.timeout = Timeout::Set;
        }
    }

    /// Rolling back to a savepoint may have taken the setting with it.
    pub fn undone(&mut self) {
        if self.timeout == Timeout::Set {
            self.timeout = Timeout::Due;
        }
    }

    pub fn end_transaction(&mut self) {
        self.timeout = Timeout::Off;
    }

    pub fn explain(&mut self, error: Error) -> Error {
        let is_ours = match error.sqlstate() {
            // NOWAIT has the same code, and is raised elsewhere.
            Some("55P03") => {
                self.timeout == Timeout::Set
                    && error.as_db_error().and_then(|e| e.routine()) == Some("ProcessInterrupts")
            }
            Some("57014") => std::mem::take(&mut self.cancelled),
            _ => false,
        };
        let what = "gave up waiting for a lock (own_lock_timeout): another branch of this transaction, or a \
                    transaction that it suspends, may hold it, which the server cannot see as a deadlock";
        if is_ours { error.causing(ErrorKind::Database, what) } else { error }
    }
}

impl Session {
    pub fn limit_lock_waits(self: &Arc<Self>) {
        let Some(limit) = self.tuning.own_lock_timeout else { return };
        let mut state = self.state.lock();
        let unguarded = if !state.transaction.is_managed() {
            state.started + 1
        } else if state.locks.timeout == Timeout::Off {
            state.locks.timeout = Timeout::Due;
            if state.in_flight == 0 {
                return;
            }
            state.started
        } else {
            return;
        };
        if state.locks.watched.replace(unguarded).is_none() {
            drop(state);
            let (session, wire) = (Arc::downgrade(self), self.link.wire.clone());
            spawn(watch(session, wire, limit));
        }
    }

    /// The watched flight, if it is still unanswered. Otherwise the watch is over.
    fn still_watched(&self) -> Option<u64> {
        let mut state = self.state.lock();
        let answered = if state.in_flight == 0 { u64::MAX } else { state.answered };
        state.locks.watched.take_if(|watched| *watched <= answered);
        state.locks.watched
    }

    async fn is_waiting_for_a_lock(&self) -> Result<bool, Error> {
        const BLOCKED: &str = "SELECT pg_catalog.cardinality(pg_catalog.pg_blocking_pids($1)) > 0";
        let Some(backend) = self.link.backend() else { return Ok(false) };
        let (client, _link) = self.link.route.clone().open().await?;
        Ok(client.query_typed_one(BLOCKED, &[(&backend, Type::INT4)]).await?.try_get(0)?)
    }
}

async fn watch(session: Weak<Session>, wire: Arc<Wire>, limit: Duration) {
    let watched = || session.upgrade().and_then(|session| session.state.lock().locks.watched);
    let watch = async {
        while let Some(flight) = watched() {
            tokio::time::sleep(limit).await;
            let Some(session) = session.upgrade().filter(|session| session.still_watched() == Some(flight))
            else {
                continue;
            };
            let is_blocked = matches!(within(limit, session.is_waiting_for_a_lock()).await, Some(Ok(true)));
            // With the gate held, the cancel can hit no statement that starts later.
            let _gate = within(limit / 10, session.gate.lock()).await;
            if is_blocked && session.still_watched() == Some(flight) {
                session.state.lock().locks.cancelled = true;
                within(limit, session.link.cancel()).await;
            }
        }
    };
    unless(wire.closed(), watch).await;
}
