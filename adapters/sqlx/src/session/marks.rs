//! Knowing a transaction again after work that the pool cannot see: a loan, or a stored routine.

use scopepool::rules::codes::Meaning;
use scopepool::rules::outcome::escaped;
use scopepool::rules::savepoints::SavepointName;
use scopepool::{Error, ErrorKind};

use super::Session;

use crate::Backend;

/// Whether sqlx, as well as the pool, is told that a transaction is open.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Counting {
    ByThePool,
    /// sqlx counts the transaction too, so that a borrower's `begin` opens a savepoint.
    BySqlxToo,
}

impl<DB: Backend> Session<DB> {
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
    /// `has_only_read` is [`Driver::HAS_ONLY_READ`](crate::backend::Driver::HAS_ONLY_READ), if that is to be asked too.
    pub(super) async fn check_mark(
        &mut self,
        mark: SavepointName,
        has_only_read: Option<&str>,
    ) -> Result<(), Error> {
        let sql =
            has_only_read.map_or_else(|| mark.release(), |query| format!("{query}; {}", mark.release()));
        let (finished, result) = self.exchange(sql.into(), &[]).await;
        let error = match result {
            Ok(rows) => {
                self.transaction
                    .iter_mut()
                    .for_each(|open| open.did_more_than_read &= rows.concat() != ["t"]);
                return Ok(());
            }
            Err(error) => error,
        };
        // A cancel can follow the reply that shows the mark to have been there.
        let was_released = finished > usize::from(has_only_read.is_some());
        if DB::ERRORS_ABORT && (was_released || self.is_aborted_above(mark).await) {
            let cause =
                error.causing(ErrorKind::Database, "a statement failed on a connection that was lent");
            self.transaction.iter_mut().for_each(|open| open.suspect = Some(cause.clone()));
            return Ok(());
        }
        if self.check_link().is_ok() && self.transaction.as_ref().is_some_and(|open| !open.is_managed) {
            // A local transaction is the application's to end.
            self.follow_the_server().await?;
        } else if Meaning::of(&error).is_some_and(Meaning::is_refusal) && self.has_committed_nothing().await {
            let why =
                "rolled back by the server: a deadlock, on a connection that was lent or in a stored routine";
            self.end_unasked(Error::new(ErrorKind::RolledBack, why).with_sqlstate("40001").retryable());
        } else {
            self.mark_is_lost(&error.to_string());
        }
        Ok(())
    }

    /// Before a managed transaction's first loan, on a database where both a deadlock and a commit remove the mark: notes
    /// what is needed to tell them apart.
    pub(super) async fn watch_commits(&mut self) -> Result<(), Error> {
        let is_due = self.transaction.as_ref().is_some_and(|open| open.is_managed && open.commits.is_none());
        let Some(watch) = DB::COMMIT_WATCH.filter(|_| is_due) else { return Ok(()) };
        self.open_transaction()?.commits = Some(Vec::new());
        self.open_transaction()?.commits =
            Some(self.ask(format!("{}; {}", watch.start, watch.count), &[]).await?);
        Ok(())
    }

    /// Whether it is known that nothing of the watched transaction can have stayed, though it has lost its mark.
    async fn has_committed_nothing(&mut self) -> bool {
        let before = self.transaction.as_ref().and_then(|open| open.commits.clone());
        let Some((before, watch)) = before.zip(DB::COMMIT_WATCH) else { return false };
        self.ask(watch.count, &[]).await.is_ok_and(|now| now == before)
            && self.call(DB::undoes_every_table).await.unwrap_or(false)
    }

    /// Notes that the mark could not be found, because of `cause`.
    pub(super) fn mark_is_lost(&mut self, cause: &str) {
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
