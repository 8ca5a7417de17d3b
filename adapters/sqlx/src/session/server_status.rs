//! Knowing whether the server still has the transaction, and whether that can commit.
//!
//! sqlx does not show the server's status, and takes a `COMMIT` that was turned into a rollback for a
//! success. So the server is asked, after whatever could have changed the answer.

use scopepool::adapter::{Control, Effects};
use scopepool::internal::rules::codes::{follows_an_abort, met_a_lock};
use scopepool::internal::rules::outcome::escaped;
use scopepool::internal::rules::queries::{leaves_a_transaction, leaves_changes};
use scopepool::internal::rules::savepoints::SavepointName;
use scopepool::{Error, ErrorKind};

use super::Session;
use super::transaction::SessionTransaction;
use crate::Backend;
use crate::backend::StatusProbe;

/// The server's transaction status.
enum ServerStatus {
    Idle,
    Open,
    /// The open transaction can only be rolled back, because of this error.
    Aborted(Error),
}

impl ServerStatus {
    fn of(is_open: bool) -> Self {
        if is_open { Self::Open } else { Self::Idle }
    }
}

impl<DB: Backend> Session<DB> {
    /// Fails if the connection is lost, or the server has ended the transaction.
    pub fn check_usable(&self) -> Result<(), Error> {
        let ended = self.transaction.as_ref().and_then(|open| open.ended.clone());
        ended.map_or_else(|| self.check_link(), Err)
    }

    /// Fails with the cause if the open transaction cannot commit.
    pub(super) async fn verify(&mut self) -> Result<(), Error> {
        self.check_usable()?;
        let Some(cause) = self.transaction.as_mut().and_then(|open| open.suspect.take()) else {
            return Ok(());
        };
        if DB::ERRORS_ABORT && self.accepts(DB::ABORT_PROBE).await? {
            return Ok(());
        }
        self.suspect(&cause);
        Err(cause.causing(ErrorKind::RolledBack, "rolled back"))
    }

    pub(super) fn suspect(&mut self, error: &Error) {
        if let Some(open) = &mut self.transaction
            && open.suspect.as_ref().is_none_or(|known| {
                (open.may_have_revived || follows_an_abort(known)) && !follows_an_abort(error)
            })
        {
            (open.suspect, open.may_have_revived) = (Some(error.clone()), false);
        }
    }

    pub(super) fn end_unasked(&mut self, why: Error) {
        if let Some(open) = &mut self.transaction {
            if why.kind() == ErrorKind::InDoubt {
                self.shared.status().doubt.get_or_insert_with(|| why.clone());
            }
            open.ended.get_or_insert(why);
        }
    }

    /// Asks the server whether a transaction is open. If no answer comes, the connection is marked as broken.
    async fn ask_status(&mut self) -> Result<ServerStatus, Error> {
        let is_watched = self.transaction.as_ref().is_some_and(|open| open.commits.is_some());
        self.probe(DB::COMMIT_WATCH.filter(|_| is_watched).map_or(DB::STATUS_PROBE, |watch| watch.probe))
            .await
    }

    /// Whether the local transaction exists only because MySQL's autocommit is off, and has run nothing. The caller
    /// must then roll it back.
    pub(super) async fn is_yet_to_begin(&mut self) -> Result<bool, Error> {
        let is_local = self.transaction.as_ref().is_some_and(|open| !open.is_managed);
        let Some(watch) = DB::COMMIT_WATCH.filter(|_| is_local) else { return Ok(false) };
        Ok(matches!(self.probe(watch.probe).await?, ServerStatus::Idle))
    }

    /// Must be called after a transaction ends, unless it `is_last` on this connection. If MySQL's autocommit is off,
    /// the next transaction is already open.
    pub async fn follow_autocommit(&mut self, is_last: bool) {
        if DB::COMMIT_WATCH.is_some() && !is_last && self.may_have_state() && self.check_link().is_ok() {
            let _a_failure_costs_only_the_connection = Box::pin(self.follow_the_server()).await;
        }
    }

    async fn probe(&mut self, probe: StatusProbe) -> Result<ServerStatus, Error> {
        let is_open = match probe {
            StatusProbe::Answers(sql) => self.ask(sql, &[]).await.map(|rows| rows.concat() == ["t"]),
            StatusProbe::WorksInside(sql) => self.accepts(sql).await,
            StatusProbe::WorksOutside(sql) => self.accepts(sql).await.map(|is_outside| !is_outside),
        };
        match is_open {
            Ok(is_open) => Ok(ServerStatus::of(is_open)),
            Err(error) if follows_an_abort(&error) => Ok(ServerStatus::Aborted(error)),
            Err(error) => Err(self.give_up(error)),
        }
    }

    /// Updates the session's record of a local transaction that the application may have begun or ended.
    pub(super) async fn follow_the_server(&mut self) -> Result<(), Error> {
        let status = self.ask_status().await?;
        self.follow(status).await
    }

    /// Like `follow_the_server`, after a query that contains transaction control.
    async fn follow_query(&mut self, effects: Effects, has_succeeded: bool) -> Result<(), Error> {
        let said = leaves_a_transaction(&effects).filter(|_| has_succeeded);
        if let Some(is_open) = said.filter(|is_open| *is_open || DB::CONFIRMS_STATEMENTS) {
            // If the server cannot be asked, the statements after a BEGIN must not commit one by one elsewhere.
            self.follow(ServerStatus::of(is_open)).await?;
        }
        // If the SQL shows the status, the server is not asked, as that would take the transaction's snapshot.
        if said.is_some() && DB::CONFIRMS_STATEMENTS { Ok(()) } else { self.follow_the_server().await }
    }

    async fn follow(&mut self, status: ServerStatus) -> Result<(), Error> {
        let suspect = match status {
            // sqlx may have counted the transaction, and only a rollback lowers its count.
            ServerStatus::Idle if self.depth() > 0 || DB::CAN_LEAVE_WRITES => return self.roll_back().await,
            ServerStatus::Idle => return self.leave_transaction().await,
            ServerStatus::Open => None,
            ServerStatus::Aborted(error) => Some(error),
        };
        if self.transaction.is_none() {
            self.set_transaction(Some(SessionTransaction { suspect, ..SessionTransaction::default() }));
        }
        Ok(())
    }

    /// Finds out the state of the open transaction, after a statement that failed or that may control transactions.
    pub(super) async fn review(
        &mut self,
        effects: Effects,
        mark: Option<SavepointName>,
        error: Option<&Error>,
    ) -> Result<(), Error> {
        if let Some(mark) = mark {
            return self.check_mark(mark).await;
        }
        // A borrower's own transaction may end by MySQL's implicit commit, but not by a rollback that looks the same.
        let commits = effects.control == Control::Implicit && !error.is_some_and(met_a_lock);
        let may_end = commits || !self.is_lent_as_transaction();
        if effects.control != Control::None
            && self.transaction.as_ref().is_none_or(|open| may_end && !open.is_managed)
        {
            self.follow_query(effects, error.is_none()).await?;
            if let Some(open) = &mut self.transaction {
                open.may_have_written = leaves_changes(&effects, open.may_have_written, error.is_none());
            }
            // The statement may have begun the transaction that it then aborted.
            error.filter(|_| DB::ERRORS_ABORT).into_iter().for_each(|error| self.suspect(error));
        }
        let Some(error) = error.filter(|_| self.transaction.is_some() && !DB::ERRORS_ABORT) else {
            return Ok(());
        };
        if error.is_retryable() {
            // A deadlock is a rollback too, and the next statement may clear its warnings.
            self.check_undone().await?;
        }
        if matches!(self.ask_status().await?, ServerStatus::Idle) {
            // The server has ended the transaction, as MySQL does after a deadlock. Any further statement would commit
            // by itself.
            self.end_unasked(match effects.control {
                Control::Implicit => escaped(&format!("MySQL commits before DDL and the like ({error})")),
                _ => error.causing(ErrorKind::RolledBack, "rolled back by the server"),
            });
        }
        Ok(())
    }
}
