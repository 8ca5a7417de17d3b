//! Work that the pool cannot see: a connection that is lent to sqlx's own API, and stored routines.

use scopepool::adapter::{Access, Control, Dialect, Effects, Outlet, Residue};
use scopepool::manager::Failure;
use scopepool::{Error, ErrorKind};
use sqlx::pool::PoolConnection;

use super::Session;
use super::commands::{MARK, RELEASE_MARK, postgres};
use crate::Backend;
use crate::backend::Verdict;
use crate::errors::misuse;

impl<DB: Backend> Session<DB> {
    /// Sends the connection itself, and ends with `None` when it is back.
    pub async fn lend(
        &mut self,
        outlet: &Outlet<Option<PoolConnection<DB>>>,
    ) -> Result<Option<PoolConnection<DB>>, Error> {
        self.check_usable()?;
        if !self.has_true_cache() {
            self.empty_cache().await?;
        }
        if !self.has_wanted_settings() {
            let mut effects = Effects::default();
            effects.control = Control::Unknown;
            self.cover(effects).await?;
        }
        let is_marked = self.mark().await?;
        if is_marked {
            // So that the borrower's `begin` opens a savepoint.
            self.have_sqlx_count().await?;
        }
        let depth = self.depth();
        let lend = self
            .link
            .lend(async |connection, released| outlet.lend(Some(connection), released.notified()).await);
        if let Err(error) = lend.await {
            self.own_error(error);
        } else if self.depth() != depth {
            self.heed(
                misuse("a transaction of sqlx's was leaked on this connection"),
                Verdict::Lost(Failure::Session),
            );
        }
        if outlet.was_read() {
            let mut effects = Effects::default();
            effects.access = Access::Calls;
            effects.residue = if self.tuning.reset_after_lending { Residue::Possible } else { Residue::None };
            self.note(effects);
        }
        if is_marked {
            self.check_mark().await?
        } else {
            self.follow_the_server().await?
        }
        Ok(None)
    }

    /// Marks the open transaction, to know it again. False if there is none.
    pub(super) async fn mark(&mut self) -> Result<bool, Error> {
        if self.transaction.is_none() {
            return Ok(false);
        }
        self.command(MARK).await.inspect_err(|error| self.suspect(error))?;
        Ok(true)
    }

    /// Finds out whether the transaction that was marked is still open.
    pub(super) async fn check_mark(&mut self) -> Result<(), Error> {
        let Err(error) = self.command(RELEASE_MARK).await else { return Ok(()) };
        let is_lost = self.check_link().is_err();
        if error.sqlstate() == Some(postgres::IS_ABORTED) {
            self.suspect(
                &error.causing(ErrorKind::Database, "a statement failed on a connection that was lent"),
            );
        } else if !is_lost && self.transaction.as_ref().is_some_and(|open| !open.is_managed) {
            // A local transaction is the application's to end.
            self.follow_the_server().await?;
        } else if !is_lost || DB::DIALECT == Dialect::MySql {
            // Only MySQL commits without being told to, so elsewhere a lost connection has rolled back.
            let what = "the transaction ended on a lent connection or in a stored routine, so its work may or \
                may not have committed";
            self.end_unasked(error.causing(ErrorKind::InDoubt, what));
        }
        Ok(())
    }
}
