//! The session's record of its open transaction, and how it begins one and rolls it back.

use std::pin::pin;

use scopepool::adapter::SessionState;
use scopepool::internal::rules::outcome::{Ending, escaped, judge};
use scopepool::internal::rules::postgres::{Reach, set_locally};
use scopepool::internal::rules::refusals::local_transaction_is_open;
use scopepool::internal::rules::savepoints::{SavepointName, SavepointNames};
use scopepool::internal::rules::settings::{Within, local_under};
use scopepool::manager::{Begin, ScopeSettings};
use scopepool::{Error, ErrorKind, Isolation};
use sqlx_core::transaction::TransactionManager;

use super::Session;
use super::own_sql::{OwnSql, Rows};
use super::read_only::Guard;
use super::writers::{Turn, Writer};
use crate::Backend;
use crate::errors::misuse;

/// What is known of the open transaction.
#[derive(Default)]
pub(super) struct SessionTransaction {
    /// A context ends it, and not the application.
    pub is_managed: bool,
    pub lasts: Lasts,
    /// The value that marks a borrower's own transaction on PostgreSQL.
    pub id: String,
    /// The error that has aborted the transaction. On databases where errors abort nothing, the pool treats it as
    /// aborted all the same. A later rollback to a savepoint may have made it usable again.
    pub suspect: Option<Error>,
    /// Whether any statement has succeeded since that error.
    pub may_have_revived: bool,
    /// Why the transaction is over though its owner has not ended it. The kind is `RolledBack` or `InDoubt`.
    pub ended: Option<Error>,
    pub may_have_written: bool,
    /// Whether it may have written, locked rows or changed a setting by SQL. A second connection would not see any of
    /// those.
    pub did_more_than_read: bool,
    /// The count of [`Driver::COMMIT_WATCH`](crate::backend::Driver::COMMIT_WATCH), once that has started.
    pub commits: Option<Rows>,
    pub isolation: Option<Isolation>,
    /// Its place as the writer, on a database that has one writer at a time.
    pub turn: Option<Turn>,
    pub made_temporary: bool,
    pub is_read_only: bool,
    pub guard: Option<Guard>,
    pub limits_lock_waits: bool,

    pub settings: Vec<(String, String)>,
    /// Outermost first.
    pub savepoints: Vec<OpenSavepoint>,
    pub names: SavepointNames,
}

/// How long a transaction stays open.
#[derive(Clone, Copy, Default, Eq, PartialEq)]
pub(super) enum Lasts {
    #[default]
    UntilItIsEnded,
    /// The work that has opened the transaction also ends it. The pool sees only a busy connection meanwhile. Otherwise
    /// a scope that ends would take this for a local transaction, and roll it back.
    ForOneStatement,
    /// Like `ForOneStatement`, where the work is a loan by `begin`.
    WhileLent,
}

#[derive(Default)]
pub(super) struct OpenSavepoint {
    pub name: SavepointName,
    /// Set if the test sandbox has opened it in place of a transaction.
    pub stand_in: Option<StandIn>,
    pub has_written: bool,
    /// In the sandbox: a transaction that suspended it has written and committed, which no rollback should undo.
    pub holds_a_commit: bool,
}

pub(super) struct StandIn {
    pub is_read_only: bool,
    pub settings: Vec<(String, String)>,
    /// The values that the stand-in's settings had before it opened.
    pub replaced: Vec<(String, String)>,
    /// How many rows broke a deferred constraint when it opened.
    pub violations: u64,
}

impl SessionTransaction {
    pub fn within(&self) -> Within {
        if self.is_managed { Within::Managed } else { Within::Local }
    }

    /// Whether the innermost of the sandbox's transactions is read-only.
    pub fn is_in_read_only_stand_in(&self) -> bool {
        let innermost = self.savepoints.iter().rev().find_map(|savepoint| savepoint.stand_in.as_ref());
        innermost.is_some_and(|stand_in| stand_in.is_read_only)
    }
}

impl OpenSavepoint {
    pub fn stand_in_settings(&self) -> &[(String, String)] {
        self.stand_in.as_ref().map_or(&[], |stand_in| &stand_in.settings)
    }
}

impl<DB: Backend> Session<DB> {
    pub(super) fn set_transaction(
        &mut self,
        transaction: Option<SessionTransaction>,
    ) -> Option<SessionTransaction> {
        let mut status = self.shared.status();
        status.is_in_transaction =
            transaction.as_ref().is_some_and(|open| open.lasts == Lasts::UntilItIsEnded);
        (status.doubt, status.is_last) = (None, false);
        if transaction.is_none() {
            self.record.forget_transaction();
            self.own_lock_limit.take_if(|reach| matches!(reach, Reach::Transaction));
            self.lending.iter_mut().for_each(|lending| (lending.depth, lending.live) = (0, 0));
        }
        std::mem::replace(&mut self.transaction, transaction)
    }

    /// sqlx's transaction depth. sqlx is told of our transactions only where that is needed, as its own `commit` hides
    /// the server's reply.
    pub(super) fn depth(&mut self) -> usize {
        self.link
            .connection()
            .map_or(0, |connection| DB::TransactionManager::get_transaction_depth(connection))
    }

    pub(super) fn open_transaction(&mut self) -> Result<&mut SessionTransaction, Error> {
        self.transaction.as_mut().ok_or_else(|| misuse("a savepoint needs a transaction"))
    }

    pub(super) fn is_read_only(&self) -> bool {
        self.transaction.as_ref().is_some_and(|open| open.is_read_only || open.guard.is_some())
    }

    /// Clears the record that read-only work was asked for, once no transaction or session state can keep the session
    /// read-only.
    pub(super) fn review_access(&mut self) {
        self.record.review_access(|| {
            self.transaction.is_none() && self.shared.status().session_state == SessionState::None
        });
    }

    /// Sends `sql` as sqlx's own `begin`, which does not log it, and has sqlx count the transaction.
    pub(super) async fn begin_counted(&mut self, sql: String) -> Result<(), Error> {
        self.call(|connection| Box::pin(DB::TransactionManager::begin(connection, Some(OwnSql::from(sql).0))))
            .await
    }

    /// Begins a transaction. A `BEGIN` that is still waiting after `unwanted` has completed is stopped.
    pub async fn begin(&mut self, begin: Begin, unwanted: impl Future<Output = ()>) -> Result<(), Error> {
        self.check_link()?;
        if self.transaction.is_some() {
            return Err(local_transaction_is_open());
        }
        self.pin(if begin.is_local() { self.wanted.clone() } else { ScopeSettings::default() }).await?;
        let begin = if begin.is_local() { local_under(&self.wanted) } else { begin };
        self.open(&begin, Lasts::UntilItIsEnded, unwanted).await
    }

    /// Opens a transaction. After a failure none is open.
    pub(super) async fn open(
        &mut self,
        begin: &Begin,
        lasts: Lasts,
        unwanted: impl Future<Output = ()>,
    ) -> Result<(), Error> {
        self.record.transaction_effects = Default::default();
        self.admit_settings(begin.settings())?;
        let (is_managed, is_read_only) = (!begin.is_local(), begin.properties().read_only);
        let explain = |error: Error| match DB::CONFLICT_AT_BEGIN {
            Some(what) if error.is_retryable() => error.causing(ErrorKind::Database, what),
            _ => error,
        };
        let mut unwanted = pin!(unwanted);
        let turn = if is_read_only {
            None
        } else {
            self.turn_to_write(Writer::Application(begin.call_site()), &mut unwanted)
                .await
                .map_err(explain)?
        };
        let transaction = SessionTransaction {
            turn,
            is_managed,
            lasts,
            is_read_only,
            isolation: begin.properties().isolation,
            settings: begin.settings().into(),
            ..SessionTransaction::default()
        };
        self.set_transaction(Some(transaction));
        let stopper = self.link.stopper();
        let sent = stopper.run(unwanted, async { Ok(self.send_begin(begin).await) }).await;
        let Err(error) = sent.unwrap_or_else(|error| Err(self.own_error(error))) else { return Ok(()) };
        self.roll_back().await?;
        Err(explain(error))
    }

    async fn send_begin(&mut self, begin: &Begin) -> Result<(), Error> {
        if begin.properties().read_only && !DB::HAS_ACCESS_MODES {
            self.configure_session(begin.properties()).await?;
        }
        match begin.settings() {
            // If a borrower drops its statement, only a transaction that sqlx has counted can be rolled back without a wait.
            [] if self.lending.is_none() => self.command(DB::begin(begin)).await,
            settings => self.send_unlogged(DB::begin(begin), set_locally(settings).collect()).await,
        }
    }

    /// Rolls back the open transaction, if there is one. It fails if some of the work may have committed.
    pub async fn roll_back(&mut self) -> Result<(), Error> {
        if self.transaction.is_none() {
            return Ok(());
        }
        self.forget_levels(1).await;
        let result = match self.depth() {
            _ if self.check_link().is_err() => Ok(()),
            _ if self.reset_after_ending().is_some() => {
                judge(Ending::Transaction, Box::pin(self.send_ending("ROLLBACK".into(), 0)).await)
            }
            // The server may have rolled back already, and may object if so.
            0 => self.accepts("ROLLBACK").await.map(drop),
            _ => self.call(|connection| Box::pin(DB::TransactionManager::rollback(connection))).await,
        };
        // No commit can follow on a connection that is lost, so that is a rollback too.
        if let Err(error) = result {
            self.give_up(error);
        }
        let _the_rollback_stands = self.check_undone().await;
        let doubt = self.shared.status().doubt.clone();
        let _a_failure_costs_only_the_connection = self.leave_transaction().await;
        doubt.map_or(Ok(()), Err)
    }

    /// Checks a rollback, as some databases only warn when it has left writes in place.
    pub(super) async fn check_undone(&mut self) -> Result<(), Error> {
        let writer = self.transaction.as_ref().filter(|open| DB::CAN_LEAVE_WRITES && open.may_have_written);
        let Some(made_temporary) = writer.map(|open| open.made_temporary) else { return Ok(()) };
        if self.call(|connection| DB::left_writes(connection, made_temporary)).await? {
            self.end_unasked(escaped(
                "the rollback left writes in place, as they were to a table whose engine has no transactions, such \
                 as MyISAM; use InnoDB",
            ));
        }
        Ok(())
    }

    pub(super) async fn leave_transaction(&mut self) -> Result<(), Error> {
        let Some(ended) = self.set_transaction(None) else { return Ok(()) };
        self.review_access();
        let restored = match DB::COMMIT_WATCH {
            Some(watch) if ended.commits.is_some() => self.command(watch.stop).await,
            _ if (ended.is_read_only || ended.guard.is_some()) && !DB::HAS_ACCESS_MODES => {
                self.configure_session(Default::default()).await
            }
            _ => Ok(()),
        };
        restored.map_err(|error| self.give_up(error))
    }
}
