//! Savepoints that stand in for transactions. Only the test sandbox opens those.
//!
//! Each call from outside this file is behind `HAS_SANDBOX`, so no code is generated for it in any other build.

use scopepool::internal::rules::postgres::{CURRENT_SETTING, set_config};
use scopepool::manager::{Begin, Outcome};
use scopepool::{Error, ErrorKind};

use super::Session;
use super::transaction::{OpenSavepoint, StandIn};
use crate::Backend;
use crate::errors::misuse;

impl<DB: Backend> Session<DB> {
    /// Makes the savepoint that has just opened act as the transaction that `begin` describes.
    pub(super) async fn stand_in(&mut self, begin: &Begin) -> Result<(), Error> {
        self.admit_settings(begin.settings())?;
        self.switch_back().await?;
        let (settings, violations, mut replaced) =
            (begin.settings().to_vec(), self.count_violations().await?, Vec::new());
        for (name, _) in &settings {
            replaced.push((name.clone(), self.ask(CURRENT_SETTING, &[name]).await?.concat().concat()));
        }
        let top = self.open_transaction()?.savepoints.last_mut().expect("it has just opened");
        top.stand_in =
            Some(StandIn { is_read_only: begin.properties().read_only, settings, replaced, violations });
        self.set_all(begin.settings()).await
    }

    async fn set_all(&mut self, settings: &[(String, String)]) -> Result<(), Error> {
        for (name, value) in settings {
            self.run_command(set_config(name, value)).await?;
        }
        Ok(())
    }

    async fn count_violations(&mut self) -> Result<u64, Error> {
        let Some(count) = DB::COUNT_VIOLATIONS else { return Ok(0) };
        self.ask(count, &[]).await?.concat().concat().parse().map_err(Error::other)
    }

    /// Fails as a commit would, if the outermost savepoint stands in for a transaction. The server cannot tell which
    /// transaction a deferred constraint belongs to, so inner transactions are checked only with the outermost one.
    pub(super) async fn check_deferred_constraints(&mut self) -> Result<(), Error> {
        // A read-only transaction has no deferred constraints of its own, and could not lock the rows to check
        // those of earlier ones.
        let outermost = self.open_transaction()?.savepoints.first().and_then(|it| it.stand_in.as_ref());
        let Some(before) = outermost.filter(|it| !it.is_read_only).map(|it| it.violations) else {
            return Ok(());
        };
        if let Some(check) = DB::CHECK_CONSTRAINTS {
            self.switch_back().await?;
            self.command(check).await?;
        }
        if self.count_violations().await? > before {
            return Err(Error::new(ErrorKind::Database, "FOREIGN KEY constraint failed"));
        }
        Ok(())
    }

    /// Must be called before the `closing` savepoints end. They are listed outermost first.
    pub(super) async fn close_stand_ins(
        &mut self,
        closing: &[OpenSavepoint],
        outcome: Outcome,
    ) -> Result<(), Error> {
        let (wrote, stand_in) = (closing.iter().any(|it| it.has_written), &closing[0].stand_in);
        let holds_a_commit = closing.iter().any(|it| it.holds_a_commit);
        if outcome == Outcome::Rollback {
            let refusal = "with sqlx, the sandbox cannot keep what RequiresNew or NotSupported wrote when the \
                transaction around it rolls back; test this without the sandbox";
            return if holds_a_commit { Err(misuse(refusal)) } else { Ok(()) };
        }
        if let Some(below) = self.open_transaction()?.savepoints.last_mut() {
            below.has_written |= wrote;
            below.holds_a_commit |= holds_a_commit || stand_in.is_some() && wrote;
        }
        let Some(stand_in) = stand_in else { return Ok(()) };
        self.switch_back().await?;
        self.set_all(&stand_in.replaced).await
    }
}
