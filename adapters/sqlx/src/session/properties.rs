//! The session's own settings: changing its properties, and putting everything back.

use scopepool::Error;
use scopepool::adapter::{Dialect, Residue};
use scopepool::manager::{Properties, ScopeSettings};

use super::Session;
use super::commands::{self, postgres};
use crate::Backend;
use crate::errors::misuse;

impl<DB: Backend> Session<DB> {
    pub async fn configure(&mut self, properties: Properties) -> Result<(), Error> {
        if self.tuning.transaction_pooler {
            return Err(misuse(
                "behind a transaction pooler, an isolation level or read-only mode needs a transaction",
            ));
        }
        if self.transaction.is_some() {
            return Err(misuse(
                "the properties of a connection cannot change while a local transaction is open",
            ));
        }
        self.configure_session(properties).await
    }

    pub(super) async fn configure_session(&mut self, properties: Properties) -> Result<(), Error> {
        let defaults = match self.default_properties.clone() {
            Some(defaults) => defaults,
            None => {
                let listed = self.ask(commands::list_properties(DB::DIALECT), &[]).await?;
                let restore = |row: &Vec<String>| commands::restore_property(DB::DIALECT, &row[0], &row[1]);
                self.default_properties.insert(listed.iter().map(restore).collect()).clone()
            }
        };
        self.command(defaults + &commands::configure(DB::DIALECT, properties).unwrap_or_default()).await
    }

    /// MySQL and SQLite limit every wait for a lock themselves.
    pub async fn limit_lock_waits(&mut self) -> Result<(), Error> {
        let Some(limit) = self.tuning.own_lock_timeout.filter(|_| DB::DIALECT == Dialect::Postgres) else {
            return Ok(());
        };
        let is_local = match self
            .transaction
            .as_mut()
            .map(|open| std::mem::replace(&mut open.limits_lock_waits, true))
        {
            Some(true) => return Ok(()),
            Some(false) => "true",
            None if self.tuning.transaction_pooler => return Ok(()),
            None => {
                self.leaves(Residue::Certain);
                "false"
            }
        };
        let millis = limit.as_millis().clamp(1, i32::MAX as u128).to_string();
        self.ask(postgres::LIMIT_LOCK_WAITS, &[&millis, is_local]).await.map(drop)
    }

    pub async fn reset(&mut self) -> Result<(), Error> {
        self.roll_back().await?;
        if DB::DIALECT != Dialect::Postgres || self.shared.status().residue == Residue::Permanent {
            return Err(Error::other("it may have state that no reset removes"));
        }
        // What was parsed after a SET could mean something else to the next borrower.
        if self.shared.status().residue == Residue::Certain {
            self.empty_cache().await?;
        }
        // Behind a pooler this would reach some other backend than the one that has the state.
        if !self.tuning.transaction_pooler {
            let deallocate = self.ask(postgres::RESET, &[]).await?.concat().concat();
            if !deallocate.is_empty() {
                self.command(deallocate).await?;
            }
        }
        self.set_pinned(Some(ScopeSettings::default()));
        (self.default_properties, self.shared.status().residue) = (None, Residue::None);
        Ok(())
    }
}
