//! Keeping sqlx's cached statements true to the settings that the pool itself applies.
//!
//! The server reads the role, the search path and the time zone when it parses a text. sqlx caches by the
//! text alone, so its cache is emptied whenever those differ from the last statement's.
//!
//! A pooler either shares one prepared statement among all the clients that send its text, or does not carry it to
//! the next transaction at all. So behind a pooler, nothing is cached while any of those settings is in force.

use scopepool::Error;
use scopepool::rules::postgres::affects_parsing;

use super::Session;
use crate::Backend;

impl<DB: Backend> Session<DB> {
    /// The settings of the next statement that matter to the cache: its transaction's, and then its scopes'.
    fn cache_settings(&self) -> impl Iterator<Item = &(String, String)> {
        let begun = self.transaction.iter().flat_map(|open| {
            open.settings.iter().chain(open.savepoints.iter().flat_map(|level| level.stand_in_settings()))
        });
        let matters = |name: &str| self.tuning.transaction_pooler || affects_parsing(name.as_bytes());
        begun.chain(self.wanted.pairs()).filter(move |(name, _)| matters(name))
    }

    pub(super) fn may_cache(&self) -> bool {
        !self.tuning.transaction_pooler || self.cache_settings().next().is_none()
    }

    pub(super) fn has_true_cache(&self) -> bool {
        self.cache_settings().eq(&self.cached_under)
    }

    pub(super) async fn empty_cache(&mut self) -> Result<(), Error> {
        self.call(|connection| Box::pin(sqlx::Connection::clear_cached_statements(connection))).await?;
        self.cached_under = self.cache_settings().cloned().collect();
        Ok(())
    }
}
