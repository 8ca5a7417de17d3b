//! Beginning and ending a transaction, and knowing whether the server still has it.
//!
//! sqlx does not show the server's status, and takes a `COMMIT` that was turned into a rollback for a
//! success. So the server is asked, after whatever could have changed the answer.

use scopepool::adapter::{Dialect, Residue};
use scopepool::manager::{Begin, ScopeSettings, Writes};
use scopepool::rules::codes::follows_an_abort;
use scopepool::rules::outcome::{Ending, Evidence, escaped, judge};
use scopepool::rules::savepoints::SavepointNames;
use scopepool::{Error, ErrorKind};
use sqlx_core::transaction::TransactionManager;

use super::Session;
use super::commands::{self, mysql, postgres, sqlite};
use super::savepoints::Level;
use crate::Backend;
use crate::errors::misuse;

#[derive(Default)]
pub(super) struct Transaction {
    /// A context ends it, and not the application.
    pub is_managed: bool,
    /// On PostgreSQL: the error that has aborted it, unless a rollback to a savepoint has followed.
    pub suspect: Option<Error>,
    /// Why it is over, though its owner has not ended it: of kind `RolledBack` or `InDoubt`.
    pub ended: Option<Error>,
    pub may_have_written: bool,
    pub is_read_only: bool,
    pub limits_lock_waits: bool,
    /// A scope's settings have been applied inside it.
    pub has_switched: bool,
    pub settings: Vec<(String, String)>,
    pub savepoints: Vec<Level>,
    pub names: SavepointNames,
}

/// Whether the server has a transaction open.
pub(super) enum ServerStatus {
    Idle,
    Open,
    /// It has one that can only be rolled back, as this error says.
    Aborted(Error),
}

impl<DB: Backend> Session<DB> {
    pub(super) fn set_transaction(&mut self, transaction: Option<Transaction>) -> Option<Transaction> {
        let mut status = self.shared.status();
        (status.is_in_transaction, status.doubt) = (transaction.is_some(), None);
        std::mem::replace(&mut self.transaction, transaction)
    }

    /// How many transactions and savepoints sqlx has counted. It is told of ours only when the connection is
    /// lent, as its own `commit` hides the server's reply.
    pub(super) fn depth(&mut self) -> usize {
        self.link
            .connection()
            .map_or(0, |connection| DB::TransactionManager::get_transaction_depth(connection))
    }

    pub async fn begin(&mut self, begin: Begin) -> Result<(), Error> {
        self.check_link()?;
        commands::check_settings(DB::DIALECT, begin.settings())?;
        if self.transaction.is_some() {
            return Err(misuse("a local transaction is open on this connection"));
        }
        self.pin(if begin.is_local() { self.wanted.clone() } else { ScopeSettings::default() }).await?;
        let (is_managed, is_read_only) = (!begin.is_local(), begin.properties().read_only);
        let settings = begin.settings().to_vec();
        self.set_transaction(Some(Transaction {
            is_managed,
            is_read_only,
            settings,
            ..Transaction::default()
        }));
        let result = async {
            if DB::DIALECT == Dialect::Sqlite && is_read_only {
                self.configure_session(begin.properties()).await?;
            }
            self.command(commands::begin(DB::DIALECT, &begin)).await?;
            self.set_locally(begin.settings()).await
        };
        let Err(error) = result.await else { return Ok(()) };
        self.roll_back().await?;
        if DB::DIALECT == Dialect::Sqlite && error.is_retryable() {
            let what = "SQLite has one writer, and another transaction stayed open for busy_timeout; if that is \
                one that this suspends, or another branch of this one, make one of them read-only";
            return Err(error.causing(ErrorKind::Database, what));
        }
        Err(error)
    }

    pub(super) async fn set_locally(&mut self, settings: &[(String, String)]) -> Result<(), Error> {
        for (name, value) in settings {
            if name.eq_ignore_ascii_case("seed") {
                self.leaves(Residue::Permanent);
            }
            self.ask(postgres::SET_LOCALLY, &[name, value]).await?;
        }
        Ok(())
    }

    /// Fails if the connection is lost, or the server has ended the transaction.
    pub(super) fn check_usable(&self) -> Result<(), Error> {
        let ended = self.transaction.as_ref().and_then(|open| open.ended.clone());
        ended.map_or_else(|| self.check_link(), Err)
    }

    /// Fails with the cause if the open transaction cannot commit.
    pub(super) async fn verify(&mut self) -> Result<(), Error> {
        self.check_usable()?;
        let Some(cause) = self.transaction.as_mut().and_then(|open| open.suspect.take()) else {
            return Ok(());
        };
        if self.accepts("SELECT 1").await? {
            return Ok(());
        }
        self.suspect(&cause);
        Err(cause.causing(ErrorKind::RolledBack, "rolled back"))
    }

    pub(super) fn suspect(&mut self, error: &Error) {
        if let Some(open) = &mut self.transaction
            && (open.suspect.is_none() || !follows_an_abort(error))
        {
            open.suspect = Some(error.clone());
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

    /// Asks the server whether a transaction is open. Without an answer the connection is given up.
    pub(super) async fn ask_status(&mut self) -> Result<ServerStatus, Error> {
        let is_open = match DB::DIALECT {
            Dialect::Postgres => {
                self.ask(postgres::IS_IN_TRANSACTION, &[]).await.map(|rows| rows.concat() == ["t"])
            }
            Dialect::MySql => self.accepts(mysql::IS_IN_TRANSACTION).await,
            _ => self.accepts(sqlite::IS_OUTSIDE_TRANSACTION).await.map(|is_outside| !is_outside),
        };
        match is_open {
            Ok(is_open) => Ok(if is_open { ServerStatus::Open } else { ServerStatus::Idle }),
            Err(error) if follows_an_abort(&error) => Ok(ServerStatus::Aborted(error)),
            Err(error) => Err(self.give_up(error)),
        }
    }

    /// Catches up with a local transaction that the application may have begun or ended by SQL.
    pub(super) async fn follow_the_server(&mut self) -> Result<(), Error> {
        let suspect = match self.ask_status().await? {
            ServerStatus::Idle => return self.roll_back().await,
            ServerStatus::Open => None,
            ServerStatus::Aborted(error) => Some(error),
        };
        if self.transaction.is_none() {
            self.set_transaction(Some(Transaction { suspect, ..Transaction::default() }));
        }
        Ok(())
    }

    pub async fn commit(&mut self) -> Result<(), Error> {
        // sqlx does not show whether a reply says COMMIT or ROLLBACK, so only a sound transaction is committed.
        let evidence = match self.verify().await {
            Err(cause) => Evidence::NotRun(cause),
            Ok(()) if self.depth() == 0 => self.end_with("COMMIT").await,
            Ok(()) => {
                let commit = async { DB::TransactionManager::commit(self.link.connection()?).await };
                commit.await.map_or_else(
                    |error| Evidence::Hidden(self.own_error(error)),
                    |()| Evidence::Confirmed(None),
                )
            }
        };
        if matches!(evidence, Evidence::Confirmed(_)) {
            let _a_failure_costs_only_the_connection = self.leave_transaction().await;
        } else {
            self.roll_back().await?;
        }
        let evidence = match evidence {
            Evidence::Unconfirmed(error) => Evidence::Unconfirmed(self.in_hindsight(error)),
            Evidence::Hidden(error) => Evidence::Hidden(self.in_hindsight(error)),
            evidence => evidence,
        };
        judge(Ending::Transaction, evidence)
    }

    /// It fails if some of the work may have committed.
    pub async fn roll_back(&mut self) -> Result<(), Error> {
        if self.transaction.is_none() {
            return Ok(());
        }
        let result = match self.depth() {
            _ if self.check_link().is_err() => Ok(()),
            // Only SQLite objects if there is nothing to roll back.
            0 => self.accepts("ROLLBACK").await.map(drop),
            _ => {
                let rollback = async { DB::TransactionManager::rollback(self.link.connection()?).await };
                rollback.await.map_err(|error| self.own_error(error))
            }
        };
        // No commit can follow on a connection that is lost, so that is a rollback too.
        if let Err(error) = result {
            self.give_up(error);
        }
        let _lost_if_it_fails = self.check_undone().await;
        let doubt = self.shared.status().doubt.clone();
        let _lost_if_it_fails = self.leave_transaction().await;
        doubt.map_or(Ok(()), Err)
    }

    /// Follows a rollback. MySQL only warns if that has left writes in place.
    pub(super) async fn check_undone(&mut self) -> Result<(), Error> {
        if DB::DIALECT == Dialect::MySql
            && self.transaction.as_ref().is_some_and(|open| open.may_have_written)
        {
            let warnings = self.ask(mysql::WARNINGS, &[]).await?;
            if warnings.concat().iter().any(|text| text == mysql::NOT_ALL_UNDONE) {
                let what = "the rollback left writes in place, as they were to a table whose engine has no \
                    transactions, such as MyISAM; use InnoDB";
                self.end_unasked(escaped(what));
            }
        }
        Ok(())
    }

    async fn leave_transaction(&mut self) -> Result<(), Error> {
        let was_read_only = self.set_transaction(None).is_some_and(|open| open.is_read_only);
        if DB::DIALECT != Dialect::Sqlite || !was_read_only {
            return Ok(());
        }
        let restored = self.configure_session(Default::default()).await;
        restored.map_err(|error| self.give_up(error))
    }

    pub async fn writes(&mut self) -> Result<Writes, Error> {
        self.verify().await?;
        let wrote = match &self.transaction {
            _ if DB::DIALECT == Dialect::Postgres => {
                self.ask(postgres::HAS_WRITTEN, &[]).await?.concat() == ["t"]
            }
            open => open.as_ref().is_some_and(|open| open.may_have_written && !open.is_read_only),
        };
        Ok(if wrote { Writes::Some } else { Writes::None })
    }
}
