//! The session's own settings: changing its properties, and putting everything back.

use super::Session;
use crate::Error;
use crate::manager::Properties;
use crate::postgres::wire::{Step, TransactionStatus};
use crate::rules::codes::no_longer_the_primary;
use crate::rules::postgres::{self, DEFAULT_PROPERTIES, HookState};
use crate::rules::refusals::check_configuring;
use crate::sql::SessionState;

/// Counts the cache's statements, which a function or a lent client may have deallocated.
const COUNT_CACHED: &str = "SELECT pg_catalog.count(*) FROM pg_catalog.pg_prepared_statements WHERE NOT from_sql AND name LIKE 'scopepool%'";

impl Session {
    pub async fn reset(&self) -> Result<(), Error> {
        self.rollback().await?;
        if self.state.lock().session_state == SessionState::Permanent {
            return Err(Error::other("the connection has session state that no reset removes"));
        }
        // Behind a pooler this would reach some other backend than the one that has the state.
        if !self.is_behind_pooler() {
            let reset = postgres::reset(&self.link.backend().settings);
            let answers = self.wire().query_values(&format!("{reset}; {COUNT_CACHED}")).await?;
            let [deallocate @ .., count] = &answers[..] else {
                return Err(Error::other("the server did not list its prepared statements"));
            };
            if count.parse().is_ok_and(|count: usize| count < self.state.lock().cache.on_the_server()) {
                return Err(Error::other(
                    "the server has deallocated this connection's cached statements, so it is being closed",
                ));
            }
            let deallocate = deallocate.concat();
            if !deallocate.is_empty() {
                self.run(&deallocate).await?;
            }
        }
        // The borrower may have asked for read-only work itself. If it did, the reset has undone that.
        if self.wire().take_lent_refusal()
            && self.wire().query_values("SHOW transaction_read_only").await? == ["on"]
        {
            return Err(no_longer_the_primary());
        }
        let mut state = self.state.lock();
        (state.session_state, state.ran_routine, state.defaults, state.environment) = Default::default();
        state.hook = Some(HookState::Nothing);
        self.wire().update(|queue| {
            queue.set_reset_due(false);
            queue.set_properties_after_reset(None);
        });
        state.cache.log_commands.forget();
        state.record.note_reset();
        Ok(())
    }

    pub async fn configure(&self, properties: Properties) -> Result<(), Error> {
        check_configuring(self.is_behind_pooler(), self.wire().status() != TransactionStatus::Idle)?;
        let known = self.state.lock().defaults.clone();
        let defaults = match known {
            Some(defaults) => defaults,
            None => {
                let defaults = self.wire().query_values(DEFAULT_PROPERTIES).await?.concat();
                self.state.lock().defaults.get_or_insert(defaults).clone()
            }
        };
        let configure = postgres::configure(properties);
        self.run(&(defaults + configure.as_deref().unwrap_or_default())).await?;
        let configure = configure.as_deref().map(Step::new).transpose()?;
        self.wire().update(|queue| queue.set_properties_after_reset(configure));
        self.state.lock().record.configured = properties;
        Ok(())
    }
}
