//! Two-phase commit for the managers whose log is the pool's own table. `rules::decisions` has the SQL.

#![expect(missing_docs, reason = "`TwoPhase` documents these methods")]

use std::time::Duration;

use super::id::{made_at, new_transaction};
use crate::manager::sql_log::SqlLog;
use crate::manager::{Decision, Outcome, Participant};
use crate::rules::catalog::Catalog;
use crate::rules::codes::{Meaning, NotFinished, explain_prepare, met_a_lock};
use crate::rules::decisions::{FENCE, IDENTITY, PUBLICATIONS, Survey, Table};
use crate::rules::postgres::{identifier, literal};
use crate::rules::receipts::{ANSWERED_FOR, KEPT_FOR};
use crate::sql::Dialect;
use crate::{Error, ErrorKind};

/// The log, as one connection reaches it. Its methods are those of [`TwoPhase`](crate::manager::TwoPhase).
#[expect(missing_debug_implementations, reason = "no user can name it")]
pub struct Log<'a, C> {
    pub manager: &'a dyn SqlLog<C>,
    pub connection: &'a C,
}

impl<C: Sync> Log<'_, C> {
    fn table(&self) -> Table {
        Table(self.manager.dialect())
    }

    async fn ask(&self, sql: impl Into<String>) -> Result<Vec<String>, Error> {
        self.manager.ask(self.connection, sql.into()).await
    }

    /// Runs a query that begins a transaction and ends it. If the query fails halfway, the transaction is rolled back.
    async fn transact(&self, sql: String) -> Result<Vec<String>, Error> {
        let error = match self.ask(sql).await {
            Err(error) if error.kind() != ErrorKind::ConnectionLost => error,
            result => return result,
        };
        match self.ask("ROLLBACK").await {
            // The pool destroys a connection after an error of this kind.
            Err(failure) if !Meaning::of(&failure).is_some_and(Meaning::is_refusal) => Err(Error::plain(
                ErrorKind::Other,
                format!("{error}; and then the rollback failed: {failure}"),
            )),
            _ => Err(error),
        }
    }

    async fn survey(&self) -> Result<Survey, Error> {
        self.ask(self.table().survey()).await.map(Survey::read)
    }

    pub async fn create_log(&self) -> Result<(), Error> {
        let table = self.table();
        if self.survey().await?.has_table() {
            return Ok(());
        }
        match self.ask(table.create()).await {
            Err(error) if !self.survey().await?.has_table() => Err(error.causing(
                error.kind(),
                format_args!(
                    "{} could not be created; grant CREATE on the database, or run {} as its owner",
                    table.name(),
                    table.how_to_create()
                ),
            )),
            _ => Ok(()),
        }
    }

    /// Fails if logical replication would send the table's rows to subscribers, which stop if they lack the table.
    pub(super) async fn check_unpublished(&self) -> Result<(), Error> {
        if self.table().0 != Dialect::Postgres {
            return Ok(());
        }
        let names = self.ask(PUBLICATIONS).await?;
        if names.is_empty() {
            return Ok(());
        }
        Err(Error::config(format!(
            "the publications {names:?} are FOR ALL TABLES, so a subscriber that lacks scopepool.decisions would stop at \
             the first commit; run Postgres::DECISION_TABLE_SQL on each subscriber, and then give the coordinator \
             `subscribers_have_table(true)`"
        )))
    }

    /// Reads the identity from the table, on a database where a write would have to wait for other writers.
    pub(super) async fn stored_identity(&self) -> Result<Option<String>, Error> {
        self.committed_row(IDENTITY).await
    }

    /// Reads the `participants` of a committed row, on SQLite. Its writers may be waiting for a branch, so recovery
    /// reads before it writes.
    async fn committed_row(&self, key: Decision<'_>) -> Result<Option<String>, Error> {
        if self.table().0 != Dialect::Sqlite {
            return Ok(None);
        }
        Ok(self.ask(self.table().select(key)).await?.pop())
    }

    /// Checks that the database can take part. With `must_prepare`, it is an error if PostgreSQL has prepared
    /// transactions turned off.
    pub async fn participant(&self, must_prepare: bool) -> Result<Participant, Error> {
        let (table, survey) = (self.table(), self.survey().await?);
        let lacks = survey.lacks(table, must_prepare);
        if !lacks.is_empty() {
            return Err(Error::config(lacks.join("; and ")));
        }
        let explain = |error: Error| match Meaning::of(&error) {
            Some(Meaning::Refused) => error.causing(ErrorKind::Config, table.missing_rights(&survey.home)),
            _ => error,
        };
        let identity = match &survey.identity {
            Some(identity) => identity.clone(),
            None => self.transact(table.identity(&new_transaction())).await.map_err(explain)?.concat(),
        };
        let can_prepare = table.0 == Dialect::Postgres;
        // A database that never prepares has no branch that another user could fail to finish.
        Ok(Participant {
            identity,
            finishes_any: survey.is_superuser || !can_prepare,
            can_prepare,
            home: survey.home.into(),
        })
    }

    pub async fn record(&self, decision: Decision<'_>, participants: &[String]) -> Result<(), Error> {
        self.manager.record(self.connection, decision, participants).await.map_err(|error| {
            let table = self.table().name();
            error.causing(error.kind(), format_args!("the decision could not be written to {table}"))
        })
    }

    pub async fn prepare(&self, branch: &str) -> Result<(), Error> {
        if self.table().0 != Dialect::Postgres {
            return Err(Error::misuse("only PostgreSQL's transactions can be prepared"));
        }
        let prepare = format!("PREPARE TRANSACTION {}", literal(branch));
        self.manager.prepare(self.connection, prepare).await.map_err(explain_prepare)
    }

    pub async fn finish(&self, branch: &str, outcome: Outcome) -> Result<(), Error> {
        if self.table().0 != Dialect::Postgres {
            return Ok(());
        }
        let verb = if outcome == Outcome::Commit { "COMMIT" } else { "ROLLBACK" };
        let finish = format!("{verb} PREPARED {}", literal(branch));
        loop {
            let mut result = self.ask(&finish).await.map(drop);
            if result.as_ref().err().and_then(NotFinished::of) == Some(NotFinished::NotOwner) {
                result = self.finish_as_owner(branch, &finish).await;
            }
            match result.as_ref().err().and_then(NotFinished::of) {
                Some(NotFinished::Gone) => return Ok(()),
                Some(NotFinished::Busy) => tokio::time::sleep(Duration::from_millis(2)).await,
                _ => return result,
            }
        }
    }

    /// Runs `finish` as the role that prepared `branch`. After a `SET ROLE`, that is not the pool's own role.
    async fn finish_as_owner(&self, branch: &str, finish: &str) -> Result<(), Error> {
        let owner = format!("SELECT owner FROM pg_catalog.pg_prepared_xacts WHERE gid = {}", literal(branch));
        let Some(owner) = self.ask(owner).await?.pop() else { return Ok(()) };
        self.manager.set(self.connection, format!("SET ROLE {}", identifier(&owner)?)).await?;
        let finished = self.ask(finish).await;
        self.ask("RESET ROLE").await.and(finished).map(drop)
    }

    pub async fn prepared(&self) -> Result<Vec<String>, Error> {
        if self.table().0 != Dialect::Postgres {
            return Ok(Vec::new());
        }
        self.ask("SELECT gid FROM pg_catalog.pg_prepared_xacts WHERE database = pg_catalog.current_database() ORDER BY prepared").await
    }

    pub async fn probe(&self, decision: Decision<'_>) -> Result<Option<Outcome>, Error> {
        if let Some(participants) = self.committed_row(decision).await? {
            return outcome_in(Some(&participants)).map(Some);
        }
        let mut probed = self.transact(self.table().probe(decision)).await;
        // Another process can finish the branches and prune their decision between the probe's insert and its read. That
        // happens only once to a decision, so a second probe has an answer.
        if probed.as_ref().is_ok_and(Vec::is_empty) {
            probed = self.transact(self.table().probe(decision)).await;
        }
        match probed {
            Ok(rows) => outcome_in(rows.first()).map(Some),
            Err(error) if met_a_lock(&error) => Ok(None),
            Err(error) => Err(error),
        }
    }

    pub async fn decisions(
        &self,
        coordinator: &str,
        known: &[String],
        limit: usize,
    ) -> Result<Vec<String>, Error> {
        let rows = self.transact(self.table().decisions(coordinator, known, limit)).await?;
        let is_known = |name: &str| name.is_empty() || known.iter().any(|known| known == name);
        let rows = rows.iter().filter_map(|row| row.rsplit_once(' '));
        Ok(rows
            .filter(|(_, names)| names.split(['{', ',', '}']).all(is_known))
            .map(|(id, _)| id.into())
            .collect())
    }

    pub async fn forget(&self, coordinator: &str, transactions: &[String]) -> Result<(), Error> {
        if transactions.is_empty() {
            return Ok(());
        }
        match self.transact(self.table().forget(coordinator, transactions)).await {
            // Another copy is deleting the same rows, or a later pass will.
            Err(error) if met_a_lock(&error) => Ok(()),
            result => result.map(drop),
        }
    }
}

/// The methods for receipts and fences.
impl<C: Sync> Log<'_, C> {
    /// Returns the final outcome of the commit that has this receipt. `None` while its session is alive and has yet to
    /// commit. With `ends_writer`, that session is terminated first.
    pub(super) async fn settle(
        &self,
        key: Decision<'_>,
        ends_writer: bool,
    ) -> Result<Option<Outcome>, Error> {
        if let Some(sql) = self.table().end_writer(key).filter(|_| ends_writer)
            && let Err(error) = self.ask(sql).await
        {
            tracing::warn!(%error, "the session of a commit in doubt could not be ended");
        }
        let rows = match self.transact(self.table().settle(key)).await {
            Err(error) if met_a_lock(&error) => return Ok(None),
            rows => rows?,
        };
        let [participants, now] = &rows[..] else { return outcome_in(None).map(Some) };
        let age =
            now.parse::<u64>().ok().zip(made_at(key.transaction)).map(|(now, made)| now.saturating_sub(made));
        if age.is_none_or(|age| age > ANSWERED_FOR.as_secs()) {
            return Err(Error::misuse(format!(
                "by the database's clock the commit is more than {} hours old, so its receipt may have been deleted",
                ANSWERED_FOR.as_secs() / 3600
            )));
        }
        outcome_in(Some(participants)).map(Some)
    }

    /// Fails if a plain read can have a side effect that leaves no receipt. It queries the catalog afresh, as a view
    /// may be newer than the pool's cached copy.
    pub(super) async fn check_reads_are_plain(&self) -> Result<(), Error> {
        let Some(question) = Catalog::new(self.table().0).question() else { return Ok(()) };
        if Catalog::reads_run_code(&self.ask(question.sql).await?.concat()) {
            return Err(Error::misuse(
                "it has only read, and so has no receipt, but a view or a policy may have run a function with an effect",
            ));
        }
        Ok(())
    }

    /// The keys of at most `limit` receipts and fences that are no longer kept.
    pub(super) async fn expired(&self, coordinator: &str, limit: usize) -> Result<Vec<String>, Error> {
        self.transact(self.table().expired(coordinator, KEPT_FOR.as_secs(), limit)).await
    }
}

/// Reads a transaction's outcome from its row's `participants`.
fn outcome_in(participants: Option<&String>) -> Result<Outcome, Error> {
    match participants.map(String::as_str) {
        Some(FENCE) => Ok(Outcome::Rollback),
        Some(_) => Ok(Outcome::Commit),
        None => Err(Error::other("a row of the decision table went missing while it was being read")),
    }
}

/// The methods of [`TwoPhase`](crate::manager::TwoPhase), for a manager that is a [`SqlLog`]. A blanket implementation
/// would conflict with those of other crates.
#[doc(hidden)]
#[macro_export]
macro_rules! two_phase_through_sql_log {
    () => {
        $crate::two_phase_through_sql_log! {
            create_log() -> ();
            participant(; true) -> $crate::manager::Participant;
            record(decision: $crate::manager::Decision<'_>, participants: &[String]) -> ();
            prepare(branch: &str) -> ();
            finish(branch: &str, outcome: $crate::manager::Outcome) -> ();
            prepared() -> Vec<String>;
            probe(decision: $crate::manager::Decision<'_>) -> Option<$crate::manager::Outcome>;
            decisions(coordinator: &str, known: &[String], limit: usize) -> Vec<String>;
            forget(coordinator: &str, transactions: &[String]) -> ();
        }
    };
    ($($name:ident($($arg:ident: $type:ty),* $(; $constant:expr)?) -> $output:ty;)+) => {$(
        async fn $name(&self, connection: &Self::Connection, $($arg: $type),*) -> Result<$output, $crate::Error> {
            $crate::internal::Log { manager: self, connection }.$name($($arg),* $($constant)?).await
        }
    )+};
}
