//! Ending a wait for a lock that the waiter's own caller holds on another connection.
//!
//! The server cannot see that as a deadlock, as it does not know that the holder waits for the waiter. So while such a
//! wait is possible, a watchdog checks the statements that take long.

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
    /// Whether the pool has set a `lock_timeout` in the transaction.
    has_timeout: bool,
    /// Whether the application has set its own `lock_timeout`, which takes precedence.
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
    /// Outside a transaction the watchdog works for one caller. This stops it when another caller sends something.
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
            // Behind a pooler the backend is unknown, so the watchdog cannot ask about it, and a timeout is used
            // instead.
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

    /// Sets the pool's `lock_timeout` again, as rolling back to a savepoint may have undone it.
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
