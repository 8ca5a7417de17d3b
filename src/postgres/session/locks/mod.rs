//! Ending a wait for a lock that the waiter's own caller holds on another connection.
//!
//! The server cannot see that as a deadlock, as it does not know that the holder waits for the waiter.
//! So while such a wait is possible, a watchdog looks after the statements that take long.

mod watchdog;

use std::sync::Arc;

use super::{Session, SessionInner};
use crate::context::Frame;
use crate::context::current::callers::Callers;
use crate::postgres::errors::code_in;
use crate::postgres::wire::Request;
use crate::rules::codes::Code;
use crate::rules::postgres::{self, Reach};
use crate::runtime::spawn;
use crate::{Error, ErrorKind};

const GAVE_UP: &str = "gave up waiting for a lock (own_lock_timeout): another branch of this transaction, or \
    a transaction that it suspends, may hold it, which the server cannot see as a deadlock";

#[derive(Default)]
pub(super) struct Watch {
    /// The contexts whose locks could block this session. It is empty if there is nothing to watch.
    callers: Callers,
    has_task: bool,
    /// The transaction has a `lock_timeout` of the pool's.
    has_timeout: bool,
    /// The application has set one itself, which takes precedence.
    has_own_timeout: bool,
}

impl Watch {
    pub fn end_transaction(&mut self) {
        *self = Self { has_task: self.has_task, ..Self::default() };
    }

    pub fn note_own_timeout(&mut self) {
        (self.has_own_timeout, self.has_timeout) = (true, false);
    }

    /// Adds an explanation to an error that the pool's own `lock_timeout` has caused.
    pub fn explain(&self, error: Error) -> Error {
        let is_timeout = code_in(&error).is_some_and(Code::is_lock_timeout);
        if self.has_timeout && is_timeout { error.causing(ErrorKind::Database, GAVE_UP) } else { error }
    }
}

impl SessionInner {
    /// Outside a transaction the watch is for one caller, and ends when another sends something.
    pub(super) fn review_lock_watch(&mut self) {
        if !self.locks.callers.is_empty() && self.managed.is_none() {
            let is_needed = Frame::with_current(|frame| frame.is_some_and(|frame| frame.suspends_work()));
            self.locks.callers = if is_needed { Callers::current() } else { Callers::default() };
        }
    }
}

impl Session {
    pub fn limit_lock_waits(self: &Arc<Self>) {
        let mut state = self.state.lock();
        if self.is_behind_pooler() {
            // Nobody can tell which backend to ask about, so here a timeout has to do.
            let is_free = !state.locks.has_own_timeout && !self.link.backend().has_lock_timeout;
            if state.managed.is_some() && is_free && !std::mem::replace(&mut state.locks.has_timeout, true) {
                self.set_lock_timeout();
            }
            return;
        }
        state.locks.callers = Callers::current();
        if !std::mem::replace(&mut state.locks.has_task, true) {
            drop(state);
            spawn(watchdog::run(Arc::downgrade(self), self.wire().clone()));
        }
    }

    /// Rolling back to a savepoint may have taken the pool's `lock_timeout` with it.
    pub(super) fn restore_lock_timeout(&self) {
        if self.state.lock().locks.has_timeout {
            self.set_lock_timeout();
        }
    }

    fn set_lock_timeout(&self) {
        let sql =
            self.tuning().own_lock_timeout.map(|limit| postgres::limit_lock_waits(limit, Reach::Transaction));
        if let Some(Ok(request)) = sql.map(|sql| Request::command(&sql)) {
            self.wire().defer(request);
        }
    }
}
