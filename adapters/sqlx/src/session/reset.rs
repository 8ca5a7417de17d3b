//! Making a returned connection clean: by a reset, or by finding that its loans have left nothing on it.

use std::sync::atomic::Ordering::Relaxed;

use scopepool::Error;
use scopepool::adapter::Residue;
use scopepool::rules::codes::{follows_an_abort, is_worth_another_dial, no_longer_the_primary};
use scopepool::rules::settings::Pinned;

use super::Session;
use crate::Backend;

impl<DB: Backend> Session<DB> {
    /// Reads the state of a new session, or compares that of one which has been lent with it.
    pub async fn inspect(&mut self) -> Result<(), Error> {
        if self.shared.status().residue != Residue::None || !self.tuning.reset_after_lending {
            return Ok(());
        }
        if !self.shared.status().was_lent {
            self.clean_state = self.call(|connection| DB::session_state(connection, false)).await?;
        } else if let Some(mut expected) = self.clean_state.clone() {
            expected.is_read_only = expected.is_read_only.map(|on| on || self.record.configured.read_only);
            let found = self.call(|connection| DB::session_state(connection, true)).await?;
            // The server's `read_only` is part of the state, so the comparison below finds a change of it.
            self.check_primary(false)?;
            self.shared.status().was_lent = found != Some(expected);
        }
        Ok(())
    }

    pub async fn reset(&mut self) -> Result<(), Error> {
        self.roll_back().await?;
        let residue = self.shared.status().residue;
        let reset = self.link.reset.clone().filter(|_| residue != Residue::Permanent);
        let reset = reset
            .ok_or_else(|| Error::other("the connection may have session state that no reset removes"))?;
        // What was parsed after a SET could mean something else to the next borrower.
        if residue == Residue::Certain {
            self.empty_cache().await?;
        }
        // Behind a pooler this would reach some other backend than the one that has the state.
        if !self.tuning.transaction_pooler {
            // A borrower may have left a transaction open. A plain ROLLBACK would put a warning in the server's log if not.
            let was_lent = self.shared.status().was_lent;
            let end = if was_lent { "BEGIN; ROLLBACK; " } else { "" };
            let rows = match self.ask(format!("{end}{reset}"), &[]).await {
                Err(error) if follows_an_abort(&error) => self.ask(format!("ROLLBACK; {reset}"), &[]).await,
                rows => rows,
            };
            let mut answers = rows?.concat();
            let is_read_only = answers.pop().is_some_and(|setting| setting == "on");
            if was_lent {
                self.check_primary(is_read_only)?;
            }
            let rest = answers.concat();
            if !rest.is_empty() {
                self.command(rest).await?;
            }
        }
        self.set_pinned(Pinned::Nothing);
        self.log_commands.forget();
        self.record.note_reset();
        self.default_properties = None;
        let mut status = self.shared.status();
        (status.residue, status.was_lent) = (Residue::None, false);
        Ok(())
    }

    /// Fails if the connection should be dialled again to reach the primary. The pool cannot wait for a refused write to
    /// show that, because the errors of a loan go to the borrower alone.
    fn check_primary(&self, has_turned_read_only: bool) -> Result<(), Error> {
        let must_dial = match self.link.was_writable {
            true => has_turned_read_only,
            false => {
                is_worth_another_dial(self.pool_could_write.load(Relaxed), self.link.dialled_at.elapsed())
            }
        };
        if must_dial { Err(no_longer_the_primary()) } else { Ok(()) }
    }
}
