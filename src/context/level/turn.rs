//! A statement's right to run at its level of a transaction.

use std::future::{Future, poll_fn, ready};
use std::pin::pin;
use std::time::Duration;

use super::Level;
use crate::pool::AnyCheckout;
use crate::rules::refusals::statement_was_dropped;
use crate::runtime::{Mode, Place};
use crate::{Error, ErrorKind};

pub(crate) struct Turn {
    level: Level,
    /// Keeps savepoints from opening, until the connection has accepted the statement.
    place: Option<Place>,
    timeout: Option<Duration>,
    lingers: bool,
    halts: bool,
}

impl Turn {
    /// Takes the turn without waiting, if `held` is a branch that has reached `level` and no savepoint is open above.
    #[inline]
    pub fn try_take(level: &Level, held: &dyn AnyCheckout, timeout: Option<Duration>) -> Option<Self> {
        let mut state = level.transaction.state.lock();
        let has_branch = state.has_branch_on(held, level.id);
        let own = level.runnable(&mut state).ok().filter(|_| has_branch)?;
        own.running += 1;
        let place = own.wait_queue.join(Mode::Shared);
        drop(state);
        let has_turn = place.has_turn();
        let turn = Self { level: level.clone(), place: Some(place), timeout, lingers: false, halts: false };
        has_turn.then_some(turn)
    }

    /// Waits, for `timeout` at most, until no savepoint is open above `level`.
    pub async fn take(level: &Level, timeout: Option<Duration>) -> Result<Self, Error> {
        let place = {
            let mut state = level.transaction.state.lock();
            let own = level.runnable(&mut state)?;
            own.running += 1;
            own.wait_queue.join(Mode::Shared)
        };
        let must_wait = !place.has_turn();
        let mut turn =
            Self { level: level.clone(), place: Some(place), timeout, lingers: false, halts: false };
        if must_wait {
            turn.hold(ready(Ok(()))).await?;
            level.runnable(&mut level.transaction.state.lock())?;
        }
        Ok(turn)
    }

    /// Runs a step that comes before the connection accepts the statement. If the statement stops being polled during
    /// the step, a savepoint may open, and the step then continues only once that has closed.
    pub async fn hold<T>(&mut self, step: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        let Some(place) = &mut self.place else { return step.await };
        let (mut step, mut was_polled) = (pin!(step), false);
        let step = poll_fn(|cx| {
            if std::mem::replace(&mut was_polled, true) {
                self.level.check_open()?;
            }
            step.as_mut().poll(cx)
        });
        place.hold(self.timeout, step).await.unwrap_or_else(|| {
            let message = format!(
                "a statement waited {:?} for a Nested transaction to end; work that a Nested body awaits \
                 must be attached inside that body",
                self.timeout.unwrap_or_default()
            );
            Err(Error::plain(ErrorKind::WaitTimeout, message))
        })
    }

    pub fn level(&self) -> &Level {
        &self.level
    }

    /// Sets whether dropping the turn halts the level. It must do so from when the statement may have been sent until
    /// its reply has arrived.
    pub fn halt_if_dropped(&mut self, on: bool) {
        self.halts = on;
    }

    /// Records that the connection has queued the statement, so that a savepoint can queue behind it.
    #[cfg(any(feature = "adapter", feature = "postgres"))]
    pub fn accepted(&mut self) {
        self.place = None;
    }

    /// Records that the statement continues as a stream or a guard, and counts it as one from now on.
    #[cfg(any(feature = "adapter", feature = "postgres"))]
    pub fn linger(&mut self) {
        self.accepted();
        self.leave(true);
        self.lingers = true;
    }

    fn leave(&self, to_linger: bool) {
        if let Some(level) = self.level.transaction.state.lock().level(self.level.id) {
            *(if self.lingers { &mut level.open } else { &mut level.running }) -= 1;
            level.open += usize::from(to_linger);
        }
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        if self.halts {
            self.level.halt(statement_was_dropped());
        }
        self.leave(false);
    }
}
