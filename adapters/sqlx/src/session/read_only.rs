//! Keeping read-only work from writing, in a transaction that may write.

use scopepool::Error;
use scopepool::adapter::{Access, Effects};
use scopepool::internal::rules::catalog::Hidden;
use scopepool::internal::rules::postgres::READ_ONLY_SAVEPOINT;
use scopepool::internal::rules::read_only::{is_a_write, needs_a_guard, refusal};
use scopepool::internal::rules::savepoints::SavepointName;
use scopepool::manager::Properties;

use super::Session;
use super::own_sql::Rows;
use crate::Backend;
use crate::backend::WriteGuard;

/// A [`WriteGuard`] that is in force.
pub(super) enum Guard {
    Savepoint(SavepointName),
    Session,
    /// The counting query, and its result before the work.
    Counted(&'static str, Rows),
}

impl<DB: Backend> Session<DB> {
    /// Whether a guard is open, or the test sandbox may need one.
    pub(super) fn has_guard(&self) -> bool {
        self.transaction.as_ref().is_some_and(|open| open.guard.is_some() || open.is_in_read_only_stand_in())
    }

    /// Opens or closes the guard, as work with these effects needs.
    pub(super) async fn guard_writes(&mut self, is_read_only: bool, effects: &Effects) -> Result<(), Error> {
        let Some(open) = self.transaction.as_ref().filter(|open| open.is_managed && !open.is_read_only)
        else {
            return Ok(());
        };
        // A loan has one guard for all of its work, as the loan's savepoint is inside that.
        if self.lending.is_some() {
            let is_refused = matches!(open.guard, Some(Guard::Counted(..))) && is_a_write(effects);
            return if is_refused { Err(refusal("this statement may write")) } else { Ok(()) };
        }
        let is_wanted = (is_read_only || open.is_in_read_only_stand_in()) && needs_a_guard(effects)?;
        match (is_wanted, &open.guard) {
            (true, None) => Box::pin(self.open_guard(effects)).await,
            (false, Some(_)) => Box::pin(self.end_guard()).await,
            _ => Ok(()),
        }
    }

    pub(super) async fn open_guard(&mut self, effects: &Effects) -> Result<(), Error> {
        let guard = match DB::WRITE_GUARD {
            WriteGuard::Savepoint => {
                let name = self.open_transaction()?.names.fresh();
                self.command(format!("{}; {READ_ONLY_SAVEPOINT}", name.open())).await?;
                Guard::Savepoint(name)
            }
            WriteGuard::Session => {
                let mut read_only = Properties::default();
                read_only.read_only = true;
                self.configure_session(read_only).await.map_err(|error| self.give_up(error))?;
                Guard::Session
            }
            WriteGuard::Counted(_) if is_a_write(effects) => return Err(refusal("this statement may write")),
            WriteGuard::Counted(query) => {
                if effects.access == Access::Reads && self.shared.catalog.hidden_in(effects) == Hidden::None {
                    return Ok(());
                }
                Guard::Counted(query, self.ask(query, &[]).await?)
            }
        };
        self.open_transaction()?.guard = Some(guard);
        Ok(())
    }

    /// Must be called after each piece of guarded work. If the work has written despite the guard, its level of the
    /// transaction becomes rollback-only.
    pub(super) async fn check_guard(&mut self) -> Result<(), Error> {
        let is_counted = |guard: &mut Guard| matches!(guard, Guard::Counted(..));
        let guard = self.transaction.as_mut().and_then(|open| open.guard.take_if(is_counted));
        let Some(Guard::Counted(query, before)) = guard else { return Ok(()) };
        let error = match Box::pin(self.ask(query, &[])).await {
            Ok(after) if after == before => return Ok(()),
            Ok(_) => refusal("a routine or a borrower has written"),
            Err(unknown) => unknown,
        };
        self.suspect(&error);
        Err(error)
    }

    pub(super) async fn end_guard(&mut self) -> Result<(), Error> {
        match self.transaction.as_mut().and_then(|open| open.guard.take()) {
            Some(Guard::Savepoint(name)) => {
                // If this fails the transaction is aborted, and the rollback that must follow removes the savepoint.
                let _the_commit_meets_it = self.command(name.release()).await;
                Ok(())
            }
            Some(Guard::Session) => {
                self.configure_session(Properties::default()).await.map_err(|error| self.give_up(error))
            }
            Some(Guard::Counted(..)) | None => Ok(()),
        }
    }
}
