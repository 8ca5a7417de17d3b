//! Keeping sqlx's cached statements true to the settings that the pool itself applies.
//!
//! The server reads the role, the search path and the time zone when it parses a text. sqlx caches by the
//! text alone, so its cache is emptied whenever those differ from the last statement's.

use scopepool::Error;
use scopepool::adapter::postgres::affects_parsing;

use super::Session;
use crate::Backend;

impl<DB: Backend> Session<DB> {
    /// The settings of the next statement that affect parsing: its transaction's, and then its scopes'.
    fn parsing_settings(&self) -> impl Iterator<Item = &(String, String)> {
        let begun = self.transaction.iter().flat_map(|open| {
            open.settings.iter().chain(open.savepoints.iter().flat_map(|level| &level.settings))
        });
        begun.chain(self.wanted.pairs()).filter(|(name, _)| affects_parsing(name.as_bytes()))
    }

    pub(super) fn has_true_cache(&self) -> bool {
        self.parsing_settings().eq(&self.cached_under)
    }

    pub(super) async fn empty_cache(&mut self) -> Result<(), Error> {
        let clear = async { sqlx::Connection::clear_cached_statements(self.link.connection()?).await };
        clear.await.map_err(|error| self.own_error(error))?;
        self.cached_under = self.parsing_settings().cloned().collect();
        Ok(())
    }
}
