//! Tracks the session state that functions, triggers and views may set, and provides the SQL that removes it.

use scopepool::Error;
use scopepool::adapter::{Effects, SessionState};
use scopepool::internal::rules::catalog::{Hidden, Question};
use scopepool::internal::rules::postgres::{HookState, REMOVE_UNUSUAL_STATE, quick_reset};

use super::{Connection, Session};
use crate::Backend;

impl<DB: Backend> Connection<DB> {
    /// Records a statement that a hook has run.
    pub(crate) fn note_hook(&self, sql: &str, effects: &Effects) {
        self.shared.status().hook.iter_mut().for_each(|hook| hook.note(sql, effects));
    }

    /// Tells the session whether the connection returns to the pool after its open transaction.
    pub(crate) fn expect_return(&self) {
        let mut status = self.shared.status();
        status.is_last = status.is_in_transaction;
    }

    /// Schedules a refresh of the catalog, if one is due, for when the connection is being cleaned.
    pub(crate) fn release(&self) {
        let (mut status, catalog) = (self.shared.status(), &self.shared.catalog);
        if std::mem::take(&mut status.changed_schema) {
            catalog.outdate();
        }
        if let Some(question) = catalog.due_question() {
            (status.question, status.hidden) = (Some(question), status.hidden.max(Hidden::InViews));
        }
    }
}

impl<DB: Backend> Session<DB> {
    /// Readies a new session for its after-connect hook.
    pub async fn set_up(&mut self) -> Result<(), Error> {
        self.shared.status().hook = Some(HookState::Nothing);
        if let Some((attempt, again)) = DB::WATCH_CLIENT.filter(|_| !self.tuning.transaction_pooler) {
            self.watch_client =
                self.ask(attempt, &[]).await.is_ok_and(|rows| !rows.is_empty()).then_some(again);
        }
        self.ask_catalog(self.shared.catalog.question()).await?;
        // Behind a pooler, the hook's own statements need the reset.
        if self.tuning.transaction_pooler { self.plan_reset(&HookState::Nothing).await } else { Ok(()) }
    }

    /// Records the state that the after-connect hook has set up, which each reset must restore.
    pub async fn record_baseline(&mut self) -> Result<(), Error> {
        let hook = self.shared.status().hook.take();
        self.ask_writers_limit().await?;
        match hook {
            _ if !DB::HAS_RESET => {
                self.clean_state = self.call(|connection| DB::session_state(connection, false)).await?
            }
            Some(hook) if !self.tuning.transaction_pooler => self.plan_reset(&hook).await?,
            _ => {}
        }
        Ok(())
    }

    async fn plan_reset(&mut self, hook: &HookState) -> Result<(), Error> {
        if self.quick_reset.is_none() || !matches!(hook, HookState::Nothing) {
            self.quick_reset = None;
            if let Some(query) = hook.query() {
                self.quick_reset =
                    Some(quick_reset(&self.ask(query, &[]).await?.concat().concat()).join("; "));
            }
        }
        Ok(())
    }

    /// Runs a catalog query. If the server refuses it, the catalog gets no answer, but the connection stays usable.
    pub(super) async fn ask_catalog(&mut self, question: Option<Question>) -> Result<(), Error> {
        let Some(question) = question else { return Ok(()) };
        match self.ask(question.sql, &[]).await {
            Ok(answer) => self.shared.catalog.learn(question, &answer.concat().concat()),
            Err(error) => {
                tracing::debug!(%error, "could not read the catalog, so reads are followed by a reset")
            }
        }
        self.check_link()
    }

    /// Records which hidden state work with these effects may leave.
    pub(super) fn note_hidden(&mut self, effects: &Effects) {
        self.may_have_hidden(self.shared.catalog.hidden_in(effects));
        if self.shared.catalog.outdate_after(effects) {
            self.shared.status().changed_schema = true;
        }
    }

    pub(super) fn may_have_hidden(&mut self, hidden: Hidden) {
        // Behind a pooler each transaction ends with a reset, so no later statement can rely on hidden state.
        let hidden = if self.tuning.transaction_pooler { hidden.min(Hidden::InTriggers) } else { hidden };
        if hidden != Hidden::None {
            let mut status = self.shared.status();
            status.hidden = status.hidden.max(hidden);
        }
    }

    /// Whether a routine may have changed the settings under which cached statements were parsed.
    pub(super) fn is_after_routine(&self) -> bool {
        DB::HAS_SETTINGS && self.shared.status().hidden == Hidden::InRoutines
    }

    /// The SQL of the quick reset, if there is one.
    pub(super) fn quick_reset(&mut self) -> Option<String> {
        let mut sql = self.quick_reset.clone()?;
        if self.shared.catalog.has_unusual_state() {
            self.log_commands.forget();
            sql.extend(["; ", REMOVE_UNUSUAL_STATE]);
        }
        sql.extend(self.watch_client.iter().flat_map(|watch| ["; ", watch]));
        sql.extend(DB::configure(self.record.configured).map(|configure| format!("; {configure}")));
        Some(sql)
    }

    /// Returns the reset SQL to append to a `COMMIT` or a `ROLLBACK` in the same message. That saves a round trip when
    /// the connection returns, and cleans a pooler's backend before the pooler takes it back. The reset commits by
    /// itself, whatever follows it.
    pub(super) fn reset_after_ending(&mut self) -> Option<String> {
        // If sqlx has counted the transaction, ending it this way would cost the caller another round trip. A
        // transaction in sqlx's own type pays that round trip anyway.
        let is_counted = self.depth() > 0 && !self.link.is_wrapped();
        let is_due = {
            let status = self.shared.status();
            let needs_no_more = status.is_last
                && !is_counted
                && status.session_state == SessionState::None
                && !status.was_lent;
            status.hidden != Hidden::None && (self.tuning.transaction_pooler || needs_no_more)
        };
        is_due.then(|| self.quick_reset()).flatten().map(|reset| format!("\n; BEGIN; {reset}; COMMIT"))
    }
}
