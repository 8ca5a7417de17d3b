//! Keeps sqlx's cached statements consistent with the settings that the pool applies.
//!
//! The server reads the role, the search path and the time zone when it parses SQL. sqlx caches by the SQL alone, so
//! its cache is cleared whenever those settings differ from the last statement's.
//!
//! A pooler either shares one prepared statement among all the clients that send the same SQL, or does not carry it to
//! the next transaction at all. So behind a pooler, nothing is cached while any of those settings is in force.

use scopepool::Error;
use scopepool::internal::rules::codes::Code;
use scopepool::internal::rules::postgres::affects_parsing;
use sqlx::SqlStr;

use super::{Session, Siblings};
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

/// MySQL's error when its sessions together have `max_prepared_stmt_count` statements.
const TOO_MANY_STATEMENTS: u16 = 1461;

/// Prepares `sql`, and frees cached statements if the server has no room for it: first the connection's own, and then those
/// of the pool's other connections.
pub(super) async fn prepare_with_room<DB: Backend>(
    connection: &mut DB::Connection,
    sql: SqlStr,
    siblings: &Siblings<DB>,
) -> sqlx::Result<()> {
    let mut attempts = 0;
    loop {
        match DB::prepare(connection, sql.clone(), &[]).await {
            Err(sqlx::Error::Database(error))
                if attempts < 2 && matches!(DB::code(&*error), Some(Code::MySql(TOO_MANY_STATEMENTS, _))) => {
            }
            result => return result.map(drop),
        }
        attempts += 1;
        match attempts {
            1 => sqlx::Connection::clear_cached_statements(connection).await?,
            _ => Box::pin(siblings.free_statements()).await,
        }
    }
}
