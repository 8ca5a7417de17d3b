//! Ending a wait for a lock that the waiter's own caller holds on another connection.
//!
//! A watchdog asks the server whether a long statement is waiting for a lock, and cancels it.

use std::sync::{Arc, Weak};
use std::time::Duration;

use super::{Session, State};
use crate::Error;
use crate::context::Frame;
use crate::postgres::wire::{Queue, Wire};
use crate::runtime::{spawn, unless, within};

const GAVE_UP: &str = "gave up waiting for a lock (own_lock_timeout): another branch of this transaction, or \
    a transaction that it suspends, may hold it, which the server cannot see as a deadlock";

#[derive(Default)]
pub(super) struct Watch {
    is_wanted: bool,
    has_task: bool,
}

impl Watch {
    pub fn stop(&mut self) {
        self.is_wanted = false;
    }
}

impl State {
    /// Outside a transaction the watch is for one caller, and ends when another sends something.
    pub(super) fn review_lock_watch(&mut self) {
        if self.locks.is_wanted && self.managed.is_none() {
            self.locks.is_wanted =
                Frame::with_current(|frame| frame.is_some_and(|frame| frame.suspends_work()));
        }
    }
}

impl Session {
    pub fn limit_lock_waits(self: &Arc<Self>) {
        let Some(limit) = self.tuning().own_lock_timeout else { return };
        let watch_state = Watch { is_wanted: true, has_task: true };
        if !std::mem::replace(&mut self.state.lock().locks, watch_state).has_task {
            spawn(watch(Arc::downgrade(self), self.wire().clone(), limit));
        }
    }

    fn is_still_watched(&self) -> bool {
        let locks = &mut self.state.lock().locks;
        locks.has_task = locks.is_wanted;
        locks.is_wanted
    }

    async fn is_waiting_for_a_lock(&self) -> Result<bool, Error> {
        let Some(backend) = self.link.backend() else { return Ok(false) };
        let blocked = format!("SELECT pg_catalog.cardinality(pg_catalog.pg_blocking_pids({backend})) > 0");
        Ok(self.link.route().clone().open().await?.wire.texts(&blocked).await? == ["t"])
    }
}

async fn watch(session: Weak<Session>, wire: Arc<Wire>, limit: Duration) {
    const LOOKS: u32 = 8;
    let watch = async {
        let (mut running, mut looks) = (None, 0);
        loop {
            tokio::time::sleep(limit / LOOKS).await;
            let Some(session) = session.upgrade().filter(|session| session.is_still_watched()) else {
                return;
            };
            let before = std::mem::replace(&mut running, wire.inspect(Queue::running));
            looks = if before == running { looks + 1 } else { 0 };
            if let Some(number) = running.filter(|_| looks > 0 && looks % LOOKS == 0)
                && let Some(Ok(true)) = within(limit, session.is_waiting_for_a_lock()).await
            {
                session.link.cancel(number, GAVE_UP, limit).await;
            }
        }
    };
    unless(wire.closed(), watch).await;
}
