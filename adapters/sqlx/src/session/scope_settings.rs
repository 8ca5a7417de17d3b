//! Running a statement under the settings of its scopes.
//!
//! sqlx sends one statement at a time, so they cost a round trip of their own. To pay that once, they are
//! *pinned* to the session, until other work comes or the connection returns. Behind a pooler nothing may
//! be pinned, and a statement gets a transaction to itself.

use scopepool::Error;
use scopepool::adapter::postgres::{SWITCH_SETTINGS, settings_array};
use scopepool::adapter::{Control, Dialect, Effects, Residue};
use scopepool::manager::{Begin, ScopeSettings};
use scopepool::rules::codes::follows_an_abort;

use super::Session;
use super::commands;
use crate::Backend;
use crate::errors::misuse;

/// What is to be done after the statement.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Cover {
    Nothing,
    EndItsTransaction,
}

impl<DB: Backend> Session<DB> {
    /// Whether the wanted settings are known to be in force.
    pub(super) fn has_wanted_settings(&self) -> bool {
        self.pinned.as_ref() == Some(&self.wanted)
            && self.transaction.as_ref().is_none_or(|open| !open.has_switched)
    }

    /// Brings the wanted settings into force, for work with these effects.
    pub(super) async fn cover(&mut self, effects: Effects) -> Result<Cover, Error> {
        commands::check_settings(DB::DIALECT, self.wanted.pairs())?;
        if self.wanted.pairs().iter().any(|(name, _)| name.eq_ignore_ascii_case("seed")) {
            self.leaves(Residue::Permanent);
        }
        let wanted = self.wanted.clone();
        if self.transaction.is_some() {
            return self.switch(&wanted).await.map(|()| Cover::Nothing);
        }
        if !self.tuning.transaction_pooler {
            return self.pin(wanted).await.map(|()| Cover::Nothing);
        }
        if effects.control != Control::None {
            return Err(misuse(
                "behind a transaction pooler, `Scope::setting` cannot cover `acquire`, `begin` or a BEGIN in SQL; \
                 use `scopepool::transaction`",
            ));
        }
        self.begin(Begin::default()).await?;
        if let Err(error) = self.switch(&wanted).await {
            return self.roll_back().await.and(Err(error));
        }
        Ok(Cover::EndItsTransaction)
    }

    /// Changes them for the rest of the open transaction. As a savepoint can undo that, each later
    /// statement does so again.
    async fn switch(&mut self, settings: &ScopeSettings) -> Result<(), Error> {
        self.transaction.iter_mut().for_each(|open| open.has_switched = true);
        match self.ask(SWITCH_SETTINGS, &[&settings_array(settings), "true"]).await {
            // The statement fails in the same way, unless it is the rollback that ends that.
            Err(error) if follows_an_abort(&error) => Ok(()),
            result => result.map(drop),
        }
    }

    /// Ends the reach of a scope inside the open transaction, if there has been one.
    pub(super) async fn switch_back(&mut self) -> Result<(), Error> {
        match &self.transaction {
            Some(open) if open.has_switched => self.switch(&ScopeSettings::default()).await,
            _ => Ok(()),
        }
    }

    /// Gives the session these settings and no other scope's, unless a transaction is open.
    pub async fn pin(&mut self, settings: ScopeSettings) -> Result<(), Error> {
        let can_pin = DB::DIALECT == Dialect::Postgres && !self.tuning.transaction_pooler;
        if can_pin && self.transaction.is_none() && self.pinned.as_ref() != Some(&settings) {
            self.set_pinned(None);
            self.ask(SWITCH_SETTINGS, &[&settings_array(&settings), "false"]).await?;
            self.set_pinned(Some(settings));
        }
        Ok(())
    }

    /// Work that leaves session state may have undone them.
    pub(super) fn doubt_pin(&mut self) {
        self.pinned.take_if(|pinned| !pinned.is_empty());
    }

    pub(super) fn set_pinned(&mut self, pinned: Option<ScopeSettings>) {
        self.shared.status().has_pinned = pinned.as_ref().is_none_or(|pinned| !pinned.is_empty());
        self.pinned = pinned;
    }
}
