//! Making a returned connection clean: by a reset, or by finding that nothing has been left on it.

use std::sync::atomic::Ordering::Relaxed;

use scopepool::Error;
use scopepool::adapter::SessionState;
use scopepool::internal::rules::catalog::Hidden;
use scopepool::internal::rules::codes::{follows_an_abort, is_worth_reconnecting, no_longer_the_primary};
use scopepool::internal::rules::postgres::HookState;
use scopepool::internal::rules::settings::Pinned;

use super::Session;
use crate::Backend;

impl<DB: Backend> Session<DB> {
    /// Cleans the session without the after-connect hook, if its SQL has shown no state. It runs the quick reset, or on
    /// a database that has none, checks that the state is unchanged.
    pub async fn clean_quickly(&mut self) -> Result<(), Error> {
        let (session_state, was_lent) = {
            let status = self.shared.status();
            (status.session_state, status.was_lent)
        };
        if session_state != SessionState::None || DB::HAS_RESET && was_lent {
            return Ok(());
        }
        if !DB::HAS_RESET {
            let Some(mut expected) = self.clean_state.clone() else { return Ok(()) };
            expected.is_read_only = expected.is_read_only.map(|on| on || self.record.configured.read_only);
            // The server's `read_only` is part of the state, so this also finds a change of it.
            if self.call(|connection| DB::session_state(connection, true)).await? != Some(expected) {
                return Ok(());
            }
            if was_lent {
                self.check_primary(false)?;
            }
        } else if !self.tuning.transaction_pooler {
            let Some(reset) = self.quick_reset() else { return Ok(()) };
            self.command(reset).await?;
            self.set_pinned(Pinned::Nothing);
        }
        self.end_cleaning().await
    }

    async fn end_cleaning(&mut self) -> Result<(), Error> {
        self.free_read_buffer().await?;
        let question = {
            let mut status = self.shared.status();
            (status.session_state, status.hidden, status.was_lent) =
                (SessionState::None, Hidden::None, false);
            status.question.take()
        };
        self.ask_catalog(question).await
    }

    pub async fn reset(&mut self) -> Result<(), Error> {
        self.roll_back().await?;
        let session_state = self.shared.status().session_state;
        let reset = self.link.reset.clone().filter(|_| session_state != SessionState::Permanent);
        let reset = reset
            .ok_or_else(|| Error::other("the connection may have session state that no reset removes"))?;
        // What was parsed after a SET could mean something else to the next borrower.
        if session_state == SessionState::Certain {
            self.empty_cache().await?;
        }
        // Behind a pooler this would reach some other backend than the one that has the state.
        if !self.tuning.transaction_pooler {
            // A borrower may have left a transaction open. A plain ROLLBACK would put a warning in the server's log if not.
            let was_lent = self.shared.status().was_lent;
            let end = if was_lent { "BEGIN; ROLLBACK; " } else { "" };
            // The server must parse each cached statement again, as it may last have parsed them under settings that
            // the pool did not see.
            let reset = if was_lent || session_state == SessionState::Possible {
                format!("DISCARD PLANS; {reset}")
            } else {
                reset
            };
            let reset = self.watch_client.iter().fold(reset, |reset, watch| format!("{reset}; {watch}"));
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
        (self.default_properties, self.own_lock_limit) = (None, None);
        self.shared.status().hook = Some(HookState::Nothing);
        self.end_cleaning().await
    }

    /// Fails if the pool should reconnect to reach the primary. It cannot wait for a refused write to show that,
    /// because the errors of a loan go to the borrower alone.
    fn check_primary(&self, has_turned_read_only: bool) -> Result<(), Error> {
        let must_reconnect = match self.link.was_writable {
            true => has_turned_read_only,
            false => is_worth_reconnecting(
                self.siblings.could_write.load(Relaxed),
                self.link.connected_at.elapsed(),
            ),
        };
        if must_reconnect { Err(no_longer_the_primary()) } else { Ok(()) }
    }
}
