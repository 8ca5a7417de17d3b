//! The session's own settings: changing its properties, and putting everything back.

use super::Session;
use super::control::isolation_name;
use crate::Error;
use crate::manager::Properties;
use crate::postgres::sql::literal;
use crate::postgres::wire::Status;
use crate::sql::Residue;

/// `DISCARD ALL`, but for the prepared statements, which the cache and the lent client need. It ends by
/// counting the cache's, and listing those made with SQL's `PREPARE`. `RESET ALL` leaves the role, so that goes first.
const RESET: &str = "RESET statement_timeout; CLOSE ALL; SET SESSION AUTHORIZATION DEFAULT; RESET ROLE; RESET ALL; \
    UNLISTEN *; DISCARD TEMP; DISCARD SEQUENCES; SELECT pg_catalog.pg_advisory_unlock_all(); \
    SELECT pg_catalog.count(*) FROM pg_catalog.pg_prepared_statements WHERE NOT from_sql AND name LIKE 'scopepool%'; \
    SELECT pg_catalog.format('DEALLOCATE %I;', name) FROM pg_catalog.pg_prepared_statements WHERE from_sql";

/// What to set each back to: the after-connect hook's value, or else whatever the server says by then.
const DEFAULTS: &str = "SELECT CASE source WHEN 'session' THEN pg_catalog.quote_literal(setting) ELSE \
    'DEFAULT' END FROM pg_catalog.pg_settings WHERE name IN ('default_transaction_isolation', \
    'default_transaction_read_only') ORDER BY name";

impl Session {
    pub async fn reset(&self) -> Result<(), Error> {
        self.rollback().await?;
        if self.state.lock().residue == Residue::Permanent {
            return Err(Error::other("it has state that no reset removes"));
        }
        // Behind a pooler this would reach some other backend than the one that has the state.
        if !self.tuning().transaction_pooler {
            let answers = self.wire().texts(RESET).await?;
            let [_unlocked, count, deallocate @ ..] = &answers[..] else {
                return Err(Error::other("the server did not list its prepared statements"));
            };
            if count.parse().is_ok_and(|count: usize| count < self.state.lock().cache.on_the_server()) {
                return Err(Error::other("its prepared statements were dropped unseen"));
            }
            let deallocate = deallocate.concat();
            if !deallocate.is_empty() {
                self.run(&deallocate).await?;
            }
        }
        let mut state = self.state.lock();
        (state.residue, state.defaults, state.environment, state.pinned) = Default::default();
        (state.configured_read_only, state.property_set_by_sql) = (false, false);
        Ok(())
    }

    pub async fn configure(&self, properties: Properties) -> Result<(), Error> {
        if self.tuning().transaction_pooler {
            return Err(Error::misuse(
                "behind a transaction pooler, an isolation level or read-only mode needs a transaction",
            ));
        }
        if self.wire().status() != Status::Idle {
            return Err(Error::misuse(
                "the properties of a connection cannot change while a local transaction is open",
            ));
        }
        let known = self.state.lock().defaults.clone();
        let defaults = match known {
            Some(defaults) => defaults,
            None => {
                let mut shown = self.wire().texts(DEFAULTS).await?.into_iter();
                let shown = shown
                    .next()
                    .zip(shown.next())
                    .ok_or_else(|| Error::other("the server did not show its defaults"))?;
                self.state.lock().defaults.get_or_insert(shown).clone()
            }
        };
        let isolation =
            properties.isolation.map_or(defaults.0, |isolation| literal(isolation_name(isolation)));
        let read_only = if properties.read_only { "on" } else { &defaults.1 };
        self.run(&format!(
            "SET default_transaction_isolation = {isolation}; SET default_transaction_read_only = {read_only}"
        ))
        .await?;
        self.state.lock().configured_read_only = properties.read_only;
        Ok(())
    }
}
