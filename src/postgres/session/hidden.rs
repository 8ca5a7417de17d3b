//! Sets up the quick reset, which removes the session state that functions, triggers and views set, and starts it when
//! the connection returns.
//!
//! The wire's queue knows when a reset is due, and sends it.

use std::sync::Arc;
use std::time::Duration;

use super::Session;
use crate::Error;
use crate::postgres::wire::{Keep, Queue, Request, Reset, decode};
use crate::rules::catalog::Question;
use crate::rules::postgres::{HookState, quick_reset};
use crate::rules::settings::Pinned;
use crate::runtime::spawn;
use crate::sql::Effects;

impl Session {
    /// Readies a new session for its after-connect hook.
    pub async fn set_up(&self) -> Result<(), Error> {
        let catalog = self.catalog.clone();
        self.wire().update(|queue| queue.watch_hidden_state(catalog, self.is_behind_pooler()));
        let answer = self.catalog.question().map(|question| self.ask_catalog(question));
        // Behind a pooler, the hook's own statements need the reset.
        let planned =
            if self.is_behind_pooler() { self.plan_reset(&HookState::Nothing).await } else { Ok(()) };
        if let Some(answer) = answer {
            answer.await;
        }
        planned
    }

    /// Records a statement that a hook has run.
    pub fn note_hook(&self, sql: &str, effects: &Effects) {
        self.state.lock().hook.iter_mut().for_each(|hook| hook.note(sql, effects));
    }

    /// Makes the quick reset keep what the after-connect hook has set up.
    pub async fn record_baseline(&self) -> Result<(), Error> {
        let hook = self.state.lock().hook.take();
        match hook.filter(|_| !self.is_behind_pooler()) {
            Some(hook) => self
                .plan_reset(&hook)
                .await
                .inspect_err(|_| self.wire().update(|queue| queue.set_reset(None))),
            None => Ok(()),
        }
    }

    async fn plan_reset(&self, hook: &HookState) -> Result<(), Error> {
        let Some(query) = hook.query() else {
            self.wire().update(|queue| queue.set_reset(None));
            return Ok(());
        };
        let is_known = self.wire().inspect(|queue| queue.reset().is_some());
        if is_known && matches!(hook, HookState::Nothing) {
            return Ok(());
        }
        let statements = quick_reset(&self.wire().query_values(&query).await?.concat());
        if !self.wire().inspect(|queue| queue.reset().is_some_and(|known| known.runs(&statements))) {
            let mut reset = Reset::unprepared(&statements)?;
            if !self.is_behind_pooler() && self.tuning().statement_cache > 0 {
                self.request(reset.prepare()?).await?;
            }
            self.wire().update(|queue| queue.set_reset(Some(reset)));
        }
        Ok(())
    }

    /// Queues the catalog query at once. The returned future stores the answer in the catalog.
    fn ask_catalog(&self, question: Question) -> impl Future<Output = ()> + use<> {
        let reply =
            Request::query(question.sql).and_then(|request| self.wire().submit(request.keep(Keep::All)));
        let catalog = Arc::clone(&self.catalog);
        async move {
            let answer = async { decode::first_values(&reply?.whole().await?.0) };
            match answer.await {
                Ok(answer) => catalog.learn(question, &answer.concat()),
                Err(error) => {
                    tracing::debug!(%error, "could not read the catalog, so reads are followed by a reset")
                }
            }
        }
    }

    /// Records that the connection returns to the pool after its next commit, so that the reset can be sent with that.
    pub fn expect_return(&self) {
        self.state.lock().managed.iter_mut().for_each(|managed| managed.is_last = true);
    }

    /// Sends the quick reset if it is still due, unless the connection needs a full reset.
    pub fn release(&self, limit: Duration) {
        let mut state = self.state.lock();
        let question = self.wire().update(|queue| {
            queue.limit_resets(limit);
            if queue.take_lent_ddl() {
                self.catalog.outdate();
            }
            if state.managed.is_some() || state.has_session_state() || !queue.is_between_borrowers() {
                return None;
            }
            let question = self.catalog.due_question();
            if question.is_some() {
                queue.set_reset_due(true);
            }
            if queue.is_reset_due() && queue.reset().is_some() {
                state.record.pinned = Pinned::Nothing;
            }
            queue.reset_now();
            state.ran_routine &= queue.is_reset_due();
            question
        });
        drop(state);
        question.into_iter().for_each(|question| spawn(self.ask_catalog(question)));
    }

    /// Whether a reset may be sent behind a borrower's last statement.
    pub(super) fn has_quick_reset(&self) -> bool {
        self.wire().inspect(|queue: &Queue| queue.reset().is_some())
    }
}
