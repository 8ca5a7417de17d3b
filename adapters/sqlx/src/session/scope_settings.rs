//! Running a statement under the settings of its scopes, as `scopepool::internal::rules::settings` says.
//!
//! sqlx sends one statement at a time, so each change of the settings costs a round trip of its own.

use scopepool::Error;
use scopepool::adapter::Effects;
use scopepool::internal::rules::codes::follows_an_abort;
use scopepool::internal::rules::postgres::{Command, Reach, switch};
use scopepool::internal::rules::refusals::check_no_settings;
use scopepool::internal::rules::settings::{
    self, Delivery, Pinned, Situation, Step, Within, begin_under, step_for,
};
use scopepool::manager::ScopeSettings;

use super::Session;
use super::transaction::Lasts;
use crate::Backend;

/// What must be undone or committed after a statement that ran under a scope's settings.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Cover {
    Nothing,
    EndItsTransaction,
}

impl<DB: Backend> Session<DB> {
    /// Whether the wanted settings are already in force, as is usual.
    pub(super) fn has_wanted_settings(&self) -> bool {
        self.record.pinned.is(&self.wanted) && !self.record.switches.any()
    }

    /// Refuses settings on a database that has none, and otherwise records the session state that they will leave.
    pub(super) fn admit_settings(&mut self, pairs: &[(String, String)]) -> Result<(), Error> {
        self.note(settings::effects_of(pairs));
        if DB::HAS_SETTINGS { Ok(()) } else { check_no_settings(pairs) }
    }

    /// Applies the wanted settings, for work with these effects. `needs_one_backend` is as in [`Delivery`].
    pub(super) async fn cover(&mut self, effects: Effects, needs_one_backend: bool) -> Result<Cover, Error> {
        if self.has_wanted_settings() && !needs_one_backend {
            return Ok(Cover::Nothing);
        }
        Box::pin(self.take_steps(effects, needs_one_backend)).await
    }

    async fn take_steps(&mut self, effects: Effects, needs_one_backend: bool) -> Result<Cover, Error> {
        let wanted = self.wanted.clone();
        self.admit_settings(wanted.pairs())?;
        loop {
            let situation = Situation {
                wanted: &wanted,
                // Only sqlx's outermost `begin` keeps its SQL out of sqlx's log.
                delivery: Delivery::OneAtATime { can_hide_sql: self.depth() == 0, needs_one_backend },
                pinned: &self.record.pinned,
                within: self.transaction.as_ref().map_or(Within::NoTransaction, |open| open.within()),
                is_behind_pooler: self.tuning.transaction_pooler,
                configured: self.record.configured,
            };
            match step_for(&effects, situation, &mut self.record.switches)? {
                Step::Send(commands) => self.send_switch(commands).await?,
                Step::SendQuietly(commands) => {
                    self.verify().await?;
                    // When its `begin` fails, sqlx rolls the whole transaction back with the next command.
                    self.send_unlogged(String::new(), commands).await.map_err(|error| self.give_up(error))?
                }
                Step::Show(sql, names) => {
                    let values = self.ask(sql, &[]).await?.concat();
                    self.record.switches.learn(names, values);
                    continue;
                }
                Step::Pin(settings) => self.pin(settings).await?,
                Step::OwnTransaction => {
                    self.open(&begin_under(&wanted), Lasts::ForOneStatement, std::future::pending()).await?;
                    return Ok(Cover::EndItsTransaction);
                }
            }
            return Ok(Cover::Nothing);
        }
    }

    async fn send_switch(&mut self, commands: Vec<Command>) -> Result<(), Error> {
        for command in commands {
            match self.run_command(command).await {
                // The statement will fail in the same way, with an error that is sqlx's own.
                Err(error) if follows_an_abort(&error) => {}
                result => result?,
            }
        }
        Ok(())
    }

    /// Sends `sql` and then `commands`, in as few queries as possible. They may hold secrets, so they go through sqlx's
    /// own `begin`, which does not log its SQL.
    pub(super) async fn send_unlogged(
        &mut self,
        mut sql: String,
        commands: Vec<Command>,
    ) -> Result<(), Error> {
        let mut commands = commands.into_iter().peekable();
        while let Some(command) = commands.next_if(|command| command.parameters.is_empty()) {
            sql.extend(["; ", &command.sql]);
        }
        self.begin_counted(sql).await?;
        for command in commands {
            self.run_command(command).await?;
        }
        Ok(())
    }

    /// Restores the transaction's settings, if a scope inside the transaction has changed them.
    pub(super) async fn switch_back(&mut self) -> Result<(), Error> {
        if !self.record.switches.any() {
            return Ok(());
        }
        let command = self.record.switches.switch(&ScopeSettings::default());
        self.send_switch(vec![command]).await
    }

    /// Sets these settings on the session, in place of any other scope's, unless a transaction is open.
    pub async fn pin(&mut self, settings: ScopeSettings) -> Result<(), Error> {
        let can_pin = DB::HAS_SETTINGS && !self.tuning.transaction_pooler;
        if can_pin && self.transaction.is_none() && !self.record.pinned.is(&settings) {
            self.set_pinned(Pinned::Unsure);
            self.run_command(switch(&settings, Reach::Session)).await?;
            self.set_pinned(Pinned::to(settings));
        }
        Ok(())
    }

    pub(super) fn set_pinned(&mut self, pinned: Pinned) {
        self.shared.status().has_pinned = pinned != Pinned::Nothing;
        self.record.pinned = pinned;
    }
}
