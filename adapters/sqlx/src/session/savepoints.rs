//! Savepoints: of `Nested` bodies, and those that stand for transactions in the test sandbox.

use scopepool::adapter::Dialect;
use scopepool::manager::{Begin, Outcome, Savepoint};
use scopepool::rules::outcome::{Ending, judge};
use scopepool::rules::savepoints::SavepointName;
use scopepool::{Error, ErrorKind};

use super::Session;
use super::commands::{self, postgres, sqlite};
use super::transaction::Transaction;
use crate::Backend;
use crate::errors::misuse;

#[derive(Default)]
pub(super) struct Level {
    name: SavepointName,
    stands_in: bool,
    /// Those of the transaction that it stands for.
    pub settings: Vec<(String, String)>,
    is_read_only: bool,
    /// On SQLite, how many rows broke a foreign key when it opened.
    broken_keys: u64,
    /// The settings that it has changed, with their values from before.
    restore: Vec<(String, String)>,
    pub may_have_written: bool,
    /// A transaction that suspended it has written and committed, which in production no rollback undoes.
    holds_a_commit: bool,
}

impl<DB: Backend> Session<DB> {
    fn open_transaction(&mut self) -> Result<&mut Transaction, Error> {
        self.transaction.as_mut().ok_or_else(|| misuse("a savepoint needs a transaction"))
    }

    fn levels(&mut self) -> Result<&mut Vec<Level>, Error> {
        Ok(&mut self.open_transaction()?.savepoints)
    }

    pub async fn savepoint(&mut self, savepoint: Savepoint) -> Result<(), Error> {
        self.verify().await?;
        let name = self.open_transaction()?.names.fresh();
        self.command(name.open()).await?;
        let levels = self.levels()?;
        levels.truncate(savepoint.depth() - 1);
        levels.push(Level { name, stands_in: savepoint.stands_for().is_some(), ..Level::default() });
        match savepoint.stands_for() {
            Some(begin) => self.imitate(begin).await,
            None => Ok(()),
        }
    }

    async fn imitate(&mut self, begin: &Begin) -> Result<(), Error> {
        commands::check_settings(DB::DIALECT, begin.settings())?;
        self.switch_back().await?;
        let broken_keys = self.broken_keys().await?;
        if let Some(top) = self.levels()?.last_mut() {
            (top.settings, top.is_read_only) = (begin.settings().to_vec(), begin.properties().read_only);
            top.broken_keys = broken_keys;
        }
        for (name, _) in begin.settings() {
            let before = self.ask(postgres::SETTING, &[name]).await?.concat().concat();
            self.levels()?
                .last_mut()
                .into_iter()
                .for_each(|top| top.restore.push((name.clone(), before.clone())));
        }
        self.set_locally(begin.settings()).await?;
        if DB::DIALECT == Dialect::Postgres && begin.properties().read_only {
            // The server itself puts this back when the savepoint is released.
            self.command("SET LOCAL transaction_read_only = on").await?;
        }
        Ok(())
    }

    /// Only PostgreSQL can make a savepoint read-only, so elsewhere writes are refused by their text.
    pub(super) fn imitates_read_only(&self) -> bool {
        let mut levels = self.transaction.iter().flat_map(|open| &open.savepoints);
        DB::DIALECT != Dialect::Postgres
            && levels.rfind(|level| level.stands_in).is_some_and(|level| level.is_read_only)
    }

    /// Foreign keys are all that SQLite can defer, and it cannot be told to check them early.
    async fn broken_keys(&mut self) -> Result<u64, Error> {
        if DB::DIALECT != Dialect::Sqlite {
            return Ok(0);
        }
        self.ask(sqlite::BROKEN_KEYS, &[]).await?.concat().concat().parse().map_err(Error::other)
    }

    pub async fn verify_savepoint(&mut self, savepoint: Savepoint) -> Result<(), Error> {
        self.verify().await?;
        // The server cannot tell whose deferred constraints are whose, so only the outermost checks them.
        // One that is read-only has none, and could not lock the rows to check those of earlier ones.
        let is_a_commit = savepoint.depth() == 1
            && self.levels()?.first().is_some_and(|level| level.stands_in && !level.is_read_only);
        if is_a_commit && DB::DIALECT == Dialect::Postgres {
            self.command(postgres::CHECK_CONSTRAINTS).await?;
        }
        if is_a_commit && self.broken_keys().await? > self.levels()?[0].broken_keys {
            return Err(Error::new(ErrorKind::Database, "FOREIGN KEY constraint failed"));
        }
        Ok(())
    }

    async fn end_savepoint(&mut self, sql: String) -> Result<(), Error> {
        judge(Ending::Savepoint, self.end_with(sql).await)
    }

    pub async fn close_savepoint(&mut self, savepoint: Savepoint, outcome: Outcome) -> Result<(), Error> {
        self.check_usable()?;
        let (depth, levels) = (savepoint.depth(), self.levels()?);
        let closing = levels.split_off(levels.len().min(depth - 1));
        // An open that failed early has left nothing to close.
        let Some(level) = closing.first() else { return Ok(()) };
        let wrote = closing.iter().any(|level| level.may_have_written);
        let holds_a_commit = closing.iter().any(|level| level.holds_a_commit);
        let (undo, release) = (level.name.undo(), level.name.release());
        if outcome == Outcome::Commit {
            if let Some(below) = levels.last_mut() {
                below.may_have_written |= wrote;
                below.holds_a_commit |= holds_a_commit || level.stands_in && wrote;
            }
            if level.stands_in {
                self.switch_back().await?;
            }
            self.set_locally(&level.restore).await?;
            return self.end_savepoint(release).await;
        }
        if holds_a_commit {
            return Err(misuse(
                "with sqlx, the sandbox cannot keep what RequiresNew or NotSupported wrote when the \
                 transaction around it rolls back; test this without the sandbox",
            ));
        }
        if DB::DIALECT == Dialect::MySql {
            // On Oracle's, the release clears the warnings.
            self.end_savepoint(undo).await?;
            self.check_undone().await?;
            self.end_savepoint(release).await?;
        } else {
            self.end_savepoint(format!("{undo}; {release}")).await?;
        }
        self.check_usable()?;
        let limited_lock_waits = self.transaction.as_mut().is_some_and(|open| {
            open.suspect = None;
            std::mem::take(&mut open.limits_lock_waits)
        });
        if limited_lock_waits { self.limit_lock_waits().await } else { Ok(()) }
    }
}
