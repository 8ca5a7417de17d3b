//! Work that the pool cannot see: a connection that is lent to sqlx's own API, and stored routines.

use std::time::Duration;

use scopepool::adapter::{Access, Control, Effects, Outlet, Residue};
use scopepool::rules::outcome::escaped;
use scopepool::rules::savepoints::SavepointName;
use scopepool::{Error, ErrorKind};
use sqlx::pool::PoolConnection;
use tokio::time::timeout;

use super::Session;
use crate::Backend;
use crate::errors::misuse;

/// No caller waits for the check after a loan, so no caller's deadline covers it.
const CHECK_TIMEOUT: Duration = Duration::from_secs(5);

/// Whether sqlx, as well as the pool, is told that a transaction is open.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Counting {
    ByThePool,
    /// sqlx counts the transaction too, so that a borrower's `begin` opens a savepoint.
    BySqlxToo,
}

impl<DB: Backend> Session<DB> {
    /// Sends the connection itself to the caller, and ends with `None` when it is back.
    pub async fn lend(
        &mut self,
        outlet: &Outlet<Option<PoolConnection<DB>>>,
    ) -> Result<Option<PoolConnection<DB>>, Error> {
        self.check_usable()?;
        if !self.has_true_cache() {
            self.empty_cache().await?;
        }
        let mut anything = Effects::default();
        anything.control = Control::Unknown;
        self.cover(anything, false).await?;
        let mark = self.mark(Counting::BySqlxToo).await?;
        let depth = self.depth();
        self.switches.lose_track();
        let lend = self
            .link
            .lend(async |connection, released| outlet.lend(Some(connection), released.notified()).await);
        if let Err(error) = lend.await {
            self.own_error(error);
        } else if self.depth() != depth {
            self.give_up(misuse("a transaction of sqlx's was leaked on this connection"));
        }
        if outlet.was_read() {
            let mut effects = Effects::default();
            effects.access = Access::Calls;
            effects.residue = if self.tuning.reset_after_lending { Residue::Possible } else { Residue::None };
            self.note(effects);
            self.property_set_by_sql |= self.tuning.reset_after_lending;
        }
        let check = async {
            match mark {
                Some(mark) => self.check_mark(mark).await,
                None => self.follow_the_server().await,
            }
        };
        if let Ok(checked) = timeout(CHECK_TIMEOUT, check).await {
            return checked.map(|()| None);
        }
        let silence =
            format!("a connection that was lent did not answer within {CHECK_TIMEOUT:?} of its return");
        self.give_up(Error::new(ErrorKind::ConnectionLost, silence.clone()));
        self.mark_is_lost(&silence);
        Ok(None)
    }

    /// Sets a savepoint by which the open transaction can be known again. `None` if no transaction is open.
    pub(super) async fn mark(&mut self, counting: Counting) -> Result<Option<SavepointName>, Error> {
        let Some(mark) = self.transaction.as_mut().map(|open| open.names.fresh()) else { return Ok(None) };
        if counting == Counting::ByThePool || self.depth() > 0 {
            return self.command(mark.open()).await.map(|()| Some(mark));
        }
        // When its `begin` fails, sqlx rolls the whole transaction back with the next command. So an aborted
        // transaction is refused first, and any other failure costs the connection.
        self.verify().await?;
        self.begin_counted(mark.open()).await.map(|()| Some(mark)).map_err(|error| self.give_up(error))
    }

    /// Finds out whether the transaction that was marked is still open.
    pub(super) async fn check_mark(&mut self, mark: SavepointName) -> Result<(), Error> {
        let Err(error) = self.command(mark.release()).await else { return Ok(()) };
        if DB::ERRORS_ABORT && self.is_aborted_above(mark).await {
            let cause =
                error.causing(ErrorKind::Database, "a statement failed on a connection that was lent");
            self.transaction.iter_mut().for_each(|open| open.suspect = Some(cause.clone()));
            return Ok(());
        }
        if self.check_link().is_ok() && self.transaction.as_ref().is_some_and(|open| !open.is_managed) {
            // A local transaction is the application's to end.
            self.follow_the_server().await?;
        } else {
            self.mark_is_lost(&error.to_string());
        }
        Ok(())
    }

    /// Notes that the mark could not be found, because of `cause`.
    fn mark_is_lost(&mut self, cause: &str) {
        // A lost connection has rolled back, unless the server may have committed without being told to.
        if self.check_link().is_ok() || DB::COMMITS_UNASKED {
            self.end_unasked(escaped(&format!(
                "it may have ended on a lent connection or in a stored routine ({cause})"
            )));
        }
    }

    /// Whether the transaction that an error has aborted is the one that was marked, and not a later one.
    async fn is_aborted_above(&mut self, mark: SavepointName) -> bool {
        // Only a rollback can find the mark now. That revives the transaction, so a second release aborts it again.
        let probe = format!("{}; {1}; {1}", mark.undo(), mark.release());
        self.exchange(probe.into(), &[]).await.0 > 0
    }
}
