//! The session's own settings: its properties, and its limit on waits for locks.

use scopepool::adapter::SessionState;
use scopepool::internal::rules::postgres::{Reach, limit_lock_waits, set_lock_timeout};
use scopepool::internal::rules::refusals::check_configuring;
use scopepool::manager::Properties;
use scopepool::{Error, ErrorKind};

use super::Session;
use crate::Backend;

impl<DB: Backend> Session<DB> {
    pub async fn configure(&mut self, properties: Properties) -> Result<(), Error> {
        check_configuring(self.tuning.transaction_pooler, self.transaction.is_some())?;
        self.record.configured = properties;
        self.configure_session(properties).await
    }

    pub(super) async fn configure_session(&mut self, properties: Properties) -> Result<(), Error> {
        let defaults = match self.default_properties.clone() {
            Some(defaults) => defaults,
            None => {
                let defaults = DB::restore_properties(&self.ask(DB::DEFAULT_PROPERTIES, &[]).await?);
                self.default_properties.insert(defaults).clone()
            }
        };
        self.command(defaults + &DB::configure(properties).unwrap_or_default()).await
    }

    pub async fn limit_lock_waits(&mut self) -> Result<(), Error> {
        let Some(limit) = self.tuning.own_lock_timeout.filter(|_| DB::HAS_SETTINGS) else { return Ok(()) };
        let reach = match self
            .transaction
            .as_mut()
            .map(|open| std::mem::replace(&mut open.limits_lock_waits, true))
        {
            Some(true) => return Ok(()),
            Some(false) => Reach::Transaction,
            None if self.tuning.transaction_pooler => return Ok(()),
            None => {
                self.leaves(SessionState::Certain);
                Reach::Session
            }
        };
        // The application's own timeout takes precedence. `SHOW` reads it, because a query would take the transaction's
        // snapshot.
        let before = self.ask(format!("SHOW lock_timeout; {}", limit_lock_waits(limit, reach)), &[]).await?;
        match &*before.concat().concat() {
            "0" => self.own_lock_limit = Some(reach),
            own => self.command(set_lock_timeout(own, reach)).await?,
        }
        Ok(())
    }

    /// Adds the name of `own_lock_timeout` to the error of a lock wait that it has ended.
    pub(super) fn explain_lock_timeout(&self, error: Error) -> Error {
        let limit = self.tuning.own_lock_timeout.filter(|_| self.own_lock_limit.is_some());
        match (limit, error.sqlstate()) {
            (Some(limit), Some(code @ "55P03")) if error.to_string().contains("timeout") => {
                let message = format!(
                    "{error}: the statement waited for own_lock_timeout ({limit:?}), and the lock may be held by another \
                     connection of its own transaction, or by a transaction that it suspends"
                );
                Error::new(ErrorKind::Database, message).with_sqlstate(code)
            }
            _ => error,
        }
    }
}
