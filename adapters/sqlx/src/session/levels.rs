//! The savepoints of a loan. sqlx counts them too, so that its own `begin` on the lent connection opens one more.

use scopepool::Error;
use scopepool::adapter::Effects;
use scopepool::internal::rules::codes::Meaning;
use scopepool::internal::rules::outcome::{Ending, Evidence, failure};
use scopepool::manager::Outcome;
use sqlx_core::transaction::{
    TransactionManager, commit_ansi_transaction_sql, rollback_ansi_transaction_sql,
};

use super::Session;
use super::borrowed::Lent;
use super::lend::{committed_early, unseen_failure};
use super::own_sql::OwnSql;
use crate::Backend;
use crate::errors::misuse;

impl<DB: Backend> Session<DB> {
    pub(super) async fn open_level(&mut self) -> Result<(), Error> {
        self.call(|connection| Box::pin(DB::TransactionManager::begin(connection, None))).await
    }

    /// Opens a savepoint inside the borrower's transaction, and returns its depth.
    pub async fn begin_inner(&mut self, is_read_only: bool) -> Result<usize, Error> {
        self.before_statement(&Effects::default()).await?;
        if self.lending().depth == 0 {
            return Err(misuse(
                "MySQL has committed this transaction before DDL or the like, so it can have no savepoint",
            ));
        }
        self.note_unread(true);
        self.verify_level().await?;
        if is_read_only && !self.is_read_only() {
            Box::pin(self.open_guard(&Effects::unseen())).await?;
            self.lending().guarded = Some(self.lending().depth + 1);
        }
        // sqlx answers a failure with a rollback, which could find an earlier savepoint of the same name.
        self.open_level().await.inspect_err(|error| self.end_unasked(undone(error.clone())))?;
        self.note_unread(false);
        let lending = self.lending();
        lending.depth += 1;
        lending.live = lending.depth;
        Ok(lending.depth)
    }

    pub async fn end_inner(&mut self, depth: usize, outcome: Outcome) -> Result<(), Error> {
        self.drop_inner(depth + 1);
        self.finish_statement().await;
        self.catch_up().await;
        if self.lending().depth < depth { committed_early(outcome) } else { self.end_level(outcome).await }
    }

    /// Schedules a rollback of the savepoint at `depth` before the connection's next use, unless the savepoint has
    /// ended.
    pub fn drop_inner(&mut self, depth: usize) {
        let lending = self.lending();
        lending.live = lending.live.min(depth - 1);
    }

    /// Fails with the cause if the innermost level cannot commit.
    async fn verify_level(&mut self) -> Result<(), Error> {
        self.check_rollback_only()?;
        if DB::ERRORS_ABORT && self.is_unseen() {
            self.suspect(&unseen_failure());
        }
        self.verify().await
    }

    /// Ends the innermost savepoint. One that cannot be kept is rolled back, and the transaction goes on.
    pub(super) async fn end_level(&mut self, outcome: Outcome) -> Result<(), Error> {
        let depth = self.lending().depth;
        self.lending().is_closing = true;
        self.note_unread(true);
        let is_guarded = self.lending().guarded.take_if(|guarded| *guarded == depth).is_some();
        if is_guarded {
            let _a_write_leaves_the_level_suspect = self.check_guard().await;
        }
        let objection = if outcome == Outcome::Commit { self.verify_level().await.err() } else { None };
        let closed = self.close_level(depth, outcome == Outcome::Rollback || objection.is_some()).await;
        if let Err(error) = &closed {
            self.level_is_lost(error).await;
        }
        self.forget_levels(depth - 1).await;
        if is_guarded {
            let _a_failure_costs_the_connection = Box::pin(self.end_guard()).await;
        }
        self.note_unread(false);
        let lending = self.lending();
        (lending.depth, lending.is_closing) = (lending.depth.min(depth - 1), false);
        lending.live = lending.live.min(lending.depth);
        lending.rollback_only.take_if(|rollback_only| *rollback_only >= depth);
        let doubt = self.shared.status().doubt.clone();
        doubt
            .or(self.check_usable().err())
            .or(closed.err())
            .or(objection)
            .map_or(Ok(()), |cause| Err(undone(cause)))
    }

    async fn close_level(&mut self, depth: usize, undoes: bool) -> Result<(), Error> {
        // If the transaction has already ended, only an unseen borrower can have changed its outcome since.
        if self.check_usable().is_err() && !self.is_unseen() {
            return Ok(());
        }
        if undoes {
            self.record.switches.lose_track();
            self.command(OwnSql(rollback_ansi_transaction_sql(depth))).await?;
            self.check_undone().await?;
            self.open_transaction()?.suspect = None;
        }
        if self.depth() != depth {
            Ok(())
        } else if self.link.is_wrapped() && depth == self.lending().first {
            self.link.unwrap(true).await.map_err(|error| self.own_error(error))
        } else {
            self.call(|connection| Box::pin(DB::TransactionManager::commit(connection))).await
        }
    }

    /// Releases the hidden savepoint of a connection loan. If the borrower's work has aborted the transaction, the
    /// transaction stays aborted.
    pub(super) async fn keep_level(&mut self) -> Result<(), Error> {
        let depth = self.lending().depth;
        let Err(cause) = self.end_level(Outcome::Commit).await else { return Ok(()) };
        if self.check_usable().is_ok() && self.transaction.is_some() {
            if DB::ERRORS_ABORT {
                // The rollback has made the transaction usable again. Releasing a savepoint that is gone fails, and so
                // aborts it once more.
                let _it_is_meant_to_fail = self.command(OwnSql(commit_ansi_transaction_sql(depth))).await;
            }
            self.open_transaction()?.suspect = Some(cause);
        }
        Ok(())
    }

    /// Works out what has become of the transaction, now that a loan's savepoint could not be closed.
    pub(super) async fn level_is_lost(&mut self, error: &Error) {
        let is_local = self.transaction.as_ref().is_some_and(|open| !open.is_managed && open.ended.is_none());
        let is_refused = Meaning::of(error).is_some_and(Meaning::is_refusal);
        if is_local && is_refused && self.lending().lent == Lent::InTransaction {
            // Only the application ends a local transaction.
            let _a_failure_costs_the_connection = self.follow_the_server().await;
        } else if self.is_unseen() {
            self.explain_lost_mark(error).await;
        } else {
            self.end_unasked(undone(error.clone()));
        }
    }

    /// Lowers sqlx's transaction depth to `depth`. The levels above it are gone, or are to be undone.
    pub(super) async fn forget_levels(&mut self, depth: usize) {
        let levels = self.depth().saturating_sub(depth);
        if levels > 0 {
            self.start_rollbacks(levels);
            let _a_savepoint_may_be_gone = Box::pin(self.drain(std::future::pending::<()>())).await;
        }
    }
}

fn undone(cause: Error) -> Error {
    failure(Ending::Savepoint, Evidence::Reported(cause))
}
