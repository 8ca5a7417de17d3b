//! Running a statement under the settings of its scopes, as `scopepool::rules::settings` says.
//!
//! sqlx sends one statement at a time, so each change of the settings costs a round trip of its own.

use scopepool::Error;
use scopepool::adapter::Effects;
use scopepool::manager::{Begin, ScopeSettings};
use scopepool::rules::codes::follows_an_abort;
use scopepool::rules::postgres::{Reach, switch};
use scopepool::rules::refusals::check_no_settings;
use scopepool::rules::settings::{self, Delivery, Pinned, Situation, Step, Within, step_for};

use super::Session;
use crate::Backend;

/// What is to be done after the statement.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Cover {
    Nothing,
    EndItsTransaction,
}

impl<DB: Backend> Session<DB> {
    /// Whether the wanted settings are known to be in force.
    pub(super) fn has_wanted_settings(&self) -> bool {
        self.pinned.is(&self.wanted) && self.transaction.as_ref().is_none_or(|open| !open.has_switched)
    }

    /// Refuses settings that the database does not have, and notes what any others will leave behind.
    pub(super) fn admit_settings(&mut self, pairs: &[(String, String)]) -> Result<(), Error> {
        self.note(settings::effects_of(pairs));
        if DB::HAS_SETTINGS { Ok(()) } else { check_no_settings(pairs) }
    }

    /// Brings the wanted settings into force, for work with these effects.
    pub(super) async fn cover(&mut self, effects: Effects) -> Result<Cover, Error> {
        let wanted = self.wanted.clone();
        self.admit_settings(wanted.pairs())?;
        let situation = Situation {
            wanted: &wanted,
            pinned: &self.pinned,
            within: self.transaction.as_ref().map_or(Within::NoTransaction, |open| open.within()),
            delivery: Delivery::OneAtATime,
            is_behind_pooler: self.tuning.transaction_pooler,
        };
        match step_for(&effects, situation)? {
            Step::Nothing => {}
            Step::Switch => self.switch(&wanted).await?,
            Step::Pin(settings) => self.pin(settings).await?,
            Step::OwnTransaction => {
                self.open(&Begin::default(), wanted.pairs(), std::future::pending()).await?;
                return Ok(Cover::EndItsTransaction);
            }
            Step::SetLocally | Step::SetForTheRequest => {
                unreachable!("those go in one request with the statement")
            }
        }
        Ok(Cover::Nothing)
    }

    async fn switch(&mut self, settings: &ScopeSettings) -> Result<(), Error> {
        self.transaction.iter_mut().for_each(|open| open.has_switched = true);
        match self.run_command(switch(settings, Reach::Transaction)).await {
            // The statement will fail in the same way, with an error that is sqlx's own.
            Err(error) if follows_an_abort(&error) => Ok(()),
            result => result,
        }
    }

    /// Takes off the settings of a scope inside the open transaction, if there has been one.
    pub(super) async fn switch_back(&mut self) -> Result<(), Error> {
        match &self.transaction {
            Some(open) if open.has_switched => self.switch(&ScopeSettings::default()).await,
            _ => Ok(()),
        }
    }

    /// Gives the session these settings and no other scope's, unless a transaction is open.
    pub async fn pin(&mut self, settings: ScopeSettings) -> Result<(), Error> {
        let can_pin = DB::HAS_SETTINGS && !self.tuning.transaction_pooler;
        if can_pin && self.transaction.is_none() && !self.pinned.is(&settings) {
            self.set_pinned(Pinned::Unsure);
            self.run_command(switch(&settings, Reach::Session)).await?;
            self.set_pinned(Pinned::to(settings));
        }
        Ok(())
    }

    pub(super) fn set_pinned(&mut self, pinned: Pinned) {
        self.shared.status().has_pinned = pinned != Pinned::Nothing;
        self.pinned = pinned;
    }
}
