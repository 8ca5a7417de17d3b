//! The savepoints of `Nested` bodies.

use scopepool::Error;
use scopepool::internal::rules::HAS_SANDBOX;
use scopepool::internal::rules::outcome::{Ending, judge};
use scopepool::manager::{Outcome, Savepoint};

use super::Session;
use super::transaction::OpenSavepoint;
use crate::Backend;

impl<DB: Backend> Session<DB> {
    pub async fn savepoint(&mut self, savepoint: Savepoint) -> Result<(), Error> {
        self.end_guard().await?;
        self.verify().await?;
        let name = self.open_transaction()?.names.fresh();
        self.command(name.open()).await?;
        let open = &mut self.open_transaction()?.savepoints;
        open.truncate(savepoint.depth() - 1);
        open.push(OpenSavepoint { name, ..OpenSavepoint::default() });
        if HAS_SANDBOX && let Some(begin) = savepoint.stands_for() {
            self.stand_in(begin).await?;
        }
        Ok(())
    }

    pub async fn verify_savepoint(&mut self, savepoint: Savepoint) -> Result<(), Error> {
        self.end_guard().await?;
        self.verify().await?;
        if HAS_SANDBOX && savepoint.depth() == 1 { self.check_deferred_constraints().await } else { Ok(()) }
    }

    pub async fn close_savepoint(&mut self, savepoint: Savepoint, outcome: Outcome) -> Result<(), Error> {
        self.check_usable()?;
        self.end_guard().await?;
        let open = &mut self.open_transaction()?.savepoints;
        let closing = open.split_off(open.len().min(savepoint.depth() - 1));
        // A savepoint that failed to open has left nothing to close.
        let Some(name) = closing.first().map(|savepoint| savepoint.name) else { return Ok(()) };
        if HAS_SANDBOX {
            self.close_stand_ins(&closing, outcome).await?;
        }
        if outcome == Outcome::Commit {
            return self.end_savepoint(name.release()).await;
        }
        self.record.switches.lose_track();
        if DB::CAN_LEAVE_WRITES {
            // The rollback is checked before the release, which could clear its warnings.
            self.end_savepoint(name.undo()).await?;
            self.check_undone().await?;
            self.end_savepoint(name.release()).await?;
        } else {
            self.end_savepoint(format!("{}; {}", name.undo(), name.release())).await?;
        }
        self.check_usable()?;
        let open = self.open_transaction()?;
        open.suspect = None;
        // The rollback may have undone the lock timeout.
        if std::mem::take(&mut open.limits_lock_waits) { self.limit_lock_waits().await } else { Ok(()) }
    }

    async fn end_savepoint(&mut self, sql: String) -> Result<(), Error> {
        judge(Ending::Savepoint, self.end_with(sql).await)
    }
}
