//! Beginning and ending a transaction, and knowing whether the server still has it.
//!
//! sqlx does not show the server's status, and takes a `COMMIT` that was turned into a rollback for a
//! success. So the server is asked, after whatever could have changed the answer.

use scopepool::adapter::{Dialect, Residue};
use scopepool::manager::{Begin, Failure, ScopeSettings, Writes};
use scopepool::{Error, ErrorKind};
use sqlx_core::transaction::TransactionManager;

use super::commands::{self, mysql, postgres, sqlite};
use super::savepoints::Level;
use super::{Session, Text};
use crate::Backend;
use crate::backend::Verdict;
use crate::errors::{Reading, misuse};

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
}

impl<DB: Backend> Session<DB> {
    pub(super) fn set_transaction(&mut self, transaction: Option<Transaction>) -> Option<Transaction> {
        self.shared.status().is_in_transaction = transaction.is_some();
        std::mem::replace(&mut self.transaction, transaction)
    }

    /// How many transactions and savepoints sqlx has counted. Its own `begin` goes by that.
    pub(super) fn depth(&mut self) -> usize {
        self.link
            .connection()
            .map_or(0, |connection| DB::TransactionManager::get_transaction_depth(connection))
    }

    /// Sends `sql`, and has sqlx count the transaction that is open afterwards.
    async fn begin_with(&mut self, sql: impl Into<Text>) -> Result<(), Error> {
        let sql = Some(sql.into().0);
        let begin = async { DB::TransactionManager::begin(self.link.connection()?, sql).await };
        begin.await.map_err(|error| self.own_error(error))
    }

    /// Tells sqlx of the open transaction, if the application began that by SQL.
    pub(super) async fn have_sqlx_count(&mut self) -> Result<(), Error> {
        if self.depth() == 0 { self.begin_with("SELECT 1").await } else { Ok(()) }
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
            self.begin_with(commands::begin(DB::DIALECT, &begin)).await?;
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
            && (open.suspect.is_none() || error.sqlstate() != Some(postgres::IS_ABORTED))
        {
            open.suspect = Some(error.clone());
        }
    }

    pub(super) fn end_unasked(&mut self, why: Error) {
        if let Some(open) = &mut self.transaction {
            open.ended.get_or_insert(why);
        }
    }

    /// Asks the server whether a transaction is open.
    pub(super) async fn is_in_transaction(&mut self) -> Result<bool, Error> {
        match DB::DIALECT {
            Dialect::Postgres => match self.ask(postgres::IS_IN_TRANSACTION, &[]).await {
                Err(error) if error.sqlstate() == Some(postgres::IS_ABORTED) => Ok(true),
                answer => Ok(answer?.concat() == ["t"]),
            },
            Dialect::MySql => self.accepts(mysql::IS_IN_TRANSACTION).await,
            _ => Ok(!self.accepts(sqlite::IS_OUTSIDE_TRANSACTION).await?),
        }
    }

    /// Catches up with a local transaction that the application may have begun or ended by SQL.
    pub(super) async fn follow_the_server(&mut self) -> Result<(), Error> {
        let is_open = self.is_in_transaction().await.inspect_err(|error| {
            self.heed(error.clone(), Verdict::Lost(Failure::Session));
        })?;
        match (is_open, &self.transaction) {
            (true, None) => drop(self.set_transaction(Some(Transaction::default()))),
            (false, Some(_)) => self.roll_back().await?,
            _ => {}
        }
        Ok(())
    }

    pub async fn commit(&mut self) -> Result<(), Error> {
        if let Err(cause) = self.verify().await {
            self.roll_back().await?;
            return Err(rolled_back(cause));
        }
        self.have_sqlx_count().await.map_err(rolled_back)?;
        let commit = async { DB::TransactionManager::commit(self.link.connection()?).await };
        let Err(error) = commit.await else {
            // It has committed, so a failure from here on costs only the connection.
            let _lost_if_it_fails = self.leave_transaction().await;
            return Ok(());
        };
        let verdict = Reading::of::<DB>(&error).verdict;
        let error = self.own_error(error);
        let _lost_if_it_fails = self.roll_back().await;
        Err(if matches!(verdict, Verdict::Refused | Verdict::Conflict) { rolled_back(error) } else { error })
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
            self.heed(error, Verdict::Lost(Failure::Session));
        }
        let _lost_if_it_fails = self.check_undone().await;
        let ended = self.transaction.as_mut().and_then(|open| open.ended.take());
        let _lost_if_it_fails = self.leave_transaction().await;
        ended.filter(|why| why.kind() == ErrorKind::InDoubt).map_or(Ok(()), Err)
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
                self.transaction
                    .iter_mut()
                    .for_each(|open| open.ended = Some(Error::new(ErrorKind::InDoubt, what)));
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
        restored.map_err(|error| self.heed(error, Verdict::Lost(Failure::Session)))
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

fn rolled_back(cause: Error) -> Error {
    if cause.kind() == ErrorKind::RolledBack {
        cause
    } else {
        cause.causing(ErrorKind::RolledBack, "rolled back")
    }
}
