//! Checks that a transaction is still the same after work that the pool cannot see: a loan, or a stored routine. A
//! *mark* is a savepoint that exists only as long as its transaction does.

use scopepool::internal::rules::codes::Meaning;
use scopepool::internal::rules::outcome::escaped;
use scopepool::internal::rules::savepoints::SavepointName;
use scopepool::{Error, ErrorKind};

use super::Session;
use crate::Backend;

impl<DB: Backend> Session<DB> {
    /// Sets a mark in the open transaction. Returns `None` if no transaction is open.
    pub(super) async fn mark(&mut self) -> Result<Option<SavepointName>, Error> {
        let Some(mark) = self.transaction.as_mut().map(|open| open.names.fresh()) else { return Ok(None) };
        self.command(mark.open()).await.map(|()| Some(mark))
    }

    /// Finds out whether the transaction that was marked is still open.
    pub(super) async fn check_mark(&mut self, mark: SavepointName) -> Result<(), Error> {
        let (finished, Err(error)) = self.exchange(mark.release().into(), &[]).await else { return Ok(()) };
        // A cancel can arrive after the reply which shows that the mark existed.
        let was_released = finished > 0;
        if DB::ERRORS_ABORT && (was_released || self.is_aborted_above(mark).await) {
            self.suspect(&error);
            return Ok(());
        }
        if self.check_link().is_ok()
            && self.transaction.as_ref().is_some_and(|open| !open.is_managed)
            && !self.is_lent_as_transaction()
        {
            // Only the application ends a local transaction.
            return self.follow_the_server().await;
        }
        self.explain_lost_mark(&error).await;
        Ok(())
    }

    /// Ends the transaction, because the check for its mark failed with `error`. A lost connection is no evidence of a
    /// rollback here.
    pub(super) async fn explain_lost_mark(&mut self, error: &Error) {
        if Meaning::of(error).is_some_and(Meaning::is_refusal) && self.has_committed_nothing().await {
            let why =
                "rolled back by the server: a deadlock, on a connection that was lent or in a stored routine";
            self.end_unasked(Error::new(ErrorKind::RolledBack, why).with_sqlstate("40001").retryable());
        } else {
            self.end_unasked(escaped(&format!(
                "it may have ended on a lent connection or in a stored routine ({error})"
            )));
        }
    }

    /// Starts counting commits before a managed transaction's first loan. This is for databases on which both a
    /// deadlock and a commit remove the mark, and the count tells them apart.
    pub(super) async fn watch_commits(&mut self) -> Result<(), Error> {
        let is_due = self.transaction.as_ref().is_some_and(|open| open.is_managed && open.commits.is_none());
        let Some(watch) = DB::COMMIT_WATCH.filter(|_| is_due) else { return Ok(()) };
        self.open_transaction()?.commits = Some(Vec::new());
        self.open_transaction()?.commits =
            Some(self.ask(format!("{}; {}", watch.start, watch.count), &[]).await?);
        Ok(())
    }

    /// Whether none of the watched transaction's work can have committed, although its mark is gone.
    async fn has_committed_nothing(&mut self) -> bool {
        let before = self.transaction.as_ref().and_then(|open| open.commits.clone());
        let Some((before, watch)) = before.zip(DB::COMMIT_WATCH) else { return false };
        self.ask(watch.count, &[]).await.is_ok_and(|now| now == before)
            && self.call(DB::undoes_every_table).await.unwrap_or(false)
    }

    /// Whether the transaction that an error has aborted is the one that was marked, and not a later one.
    async fn is_aborted_above(&mut self, mark: SavepointName) -> bool {
        // Only a rollback to the mark can find it now. That makes the transaction usable again, so a second release
        // aborts it once more.
        let probe = format!("{}; {1}; {1}", mark.undo(), mark.release());
        self.exchange(probe.into(), &[]).await.0 > 0
    }
}
