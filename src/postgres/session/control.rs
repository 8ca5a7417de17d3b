//! Begins and ends transactions. A command whose reply is not needed at once is deferred, and is sent in front of the
//! next request.

use super::Session;
use crate::Error;
use crate::manager::sql_log::Receipt;
use crate::manager::{Begin, ScopeSettings};
use crate::postgres::wire::{Origin, Part, Queue, Request, ToStop, TransactionStatus};
use crate::rules::outcome::{Ending, Evidence, judge};
use crate::rules::refusals::local_transaction_is_open;
use crate::rules::{postgres, settings};
use crate::sql::Effects;

/// What is known of a transaction that a context manages.
pub(super) struct ManagedTransaction {
    pub read_only: bool,
    pub has_settings: bool,
    /// Whether the connection goes back to the pool after this transaction.
    pub is_last: bool,
}

impl Session {
    pub async fn begin(&self, begin: &Begin) -> Result<(), Error> {
        self.unpin().await?;
        if begin.local {
            self.state.lock().record.forget_transaction();
            let request =
                Request::query(&postgres::begin(&settings::local_under(&ScopeSettings::current())))?;
            return Box::pin(self.in_time(self.request(request.by(Origin::Begin)))).await.map(drop);
        }
        if self.wire().inspect(Queue::has_replies_due) {
            // Until those replies are in, the status could be that of an earlier transaction.
            Box::pin(self.in_time(self.sync())).await?;
        }
        if self.wire().status() != TransactionStatus::Idle {
            return Err(local_transaction_is_open());
        }
        let commands = Request::all(postgres::set_locally(&begin.settings))?;
        self.wire().defer(Request::command(&postgres::begin(begin))?.by(Origin::Begin));
        for command in commands {
            self.wire().defer(command);
        }
        {
            let (mut state, read_only) = (self.state.lock(), begin.properties.read_only);
            state.managed = Some(ManagedTransaction {
                read_only,
                has_settings: !begin.settings.is_empty(),
                is_last: false,
            });
            state.record.forget_transaction();
            state.environment.begin(&begin.settings, || self.wire().reported());
            state.note(&settings::effects_of(&begin.settings));
        }
        Ok(())
    }

    /// Whether the open transaction can commit; `None` while replies are due.
    pub(super) fn verdict(&self) -> Option<Result<(), Error>> {
        self.wire().inspect(|queue| {
            let lost = queue.transaction().breakage().cloned().or(queue.fault());
            (!queue.has_replies_due()).then(|| lost.map_or_else(|| queue.transaction().verify(), Err))
        })
    }

    /// Sends the queued writes, and fails with the cause if the open transaction cannot commit.
    pub async fn verify(&self) -> Result<(), Error> {
        self.after_arrivals().await;
        let sent = match self.wire().inspect(Queue::has_writes) {
            true => self.send_writes().await,
            false => Ok(()),
        };
        self.verify_sent().await.and(sent)
    }

    /// Fails with the cause if what has been sent keeps the open transaction from committing.
    async fn verify_sent(&self) -> Result<(), Error> {
        self.after_arrivals().await;
        loop {
            match self.verdict() {
                Some(verdict) => return verdict.and_then(|()| self.end_guard(&mut self.state.lock())),
                None => self.send_writes().await?,
            }
        }
    }

    /// Whether the transaction has run nothing, and has nothing to run.
    pub(super) fn is_empty(&self) -> bool {
        self.wire().inspect(|queue| queue.transaction().is_beginning() && !queue.has_writes())
    }

    fn leave_transaction(&self) {
        self.wire().leave_transaction();
        self.invalidate_after_failed_writes();
        let mut state = self.state.lock();
        (state.managed, state.savepoints) = Default::default();
        state.record.forget_transaction();
        state.locks.end_transaction();
        let has_state = state.has_session_state();
        state.record.review_access(|| !has_state);
        if state.keeps_transcript {
            drop(state);
            self.swap_transcript(false);
        }
    }

    /// Sends a request that may undo changes of settings.
    pub(super) async fn undoing(&self, request: Request) -> Part {
        self.after_arrivals().await;
        self.state.lock().environment.undo();
        self.carrying_writes(request).await
    }

    /// Records that the server has left the transaction, so its settings are gone and its changes are visible to
    /// others.
    pub(super) fn transaction_ended(&self) {
        let mut state = self.state.lock();
        if state.environment.end_transaction() {
            state.cache.outdate_all();
        }
    }

    /// Ends the transaction with `sql`, a `COMMIT` or a `PREPARE TRANSACTION`. The queued writes share its batch, so if
    /// one of them fails the server skips it.
    pub async fn conclude(&self, sql: &str, receipt: Option<&Receipt>) -> Result<(), Error> {
        let (is_managed, is_last) = {
            let state = self.state.lock();
            let is_last =
                state.managed.as_ref().is_some_and(|managed| managed.is_last) && !state.has_session_state();
            (state.managed.is_some(), is_last)
        };
        // A managed transaction ends under its own settings, and a local one under those of its caller.
        let settings = if is_managed { ScopeSettings::default() } else { ScopeSettings::current() };
        if let Err(cause) = self.verify_sent().await {
            return judge(Ending::Transaction, Evidence::NotRun(cause));
        }
        if self.is_empty() {
            self.leave_transaction();
            self.transaction_ended();
            return Ok(());
        }
        // The commit runs the deferred triggers, which must not have the settings of the last statement's scope.
        let defer = |_: &mut _, prelude: Vec<_>| {
            prelude.into_iter().for_each(|command| _ = self.wire().defer(command));
            Ok(())
        };
        if let Err(cause) = self.with_prelude(&settings, Effects::default(), defer).await {
            return judge(Ending::Transaction, Evidence::NotRun(cause));
        }
        let commands = match receipt {
            Some(receipt) => match Box::pin(self.commands_for(receipt)).await {
                Ok(commands) => commands,
                Err(cause) => return judge(Ending::Transaction, Evidence::NotRun(cause)),
            },
            None => Vec::new(),
        };
        // A simple query is the shortest form, but no reset can share its Sync, and a pooler loses count if the server
        // skips one.
        let is_alone =
            commands.is_empty() && !self.wire().inspect(|queue| queue.has_deferred() || queue.is_reset_due());
        let request = if is_alone { Request::query(sql)? } else { Request::command(sql)?.behind(commands) };
        let reply = self.undoing(request.by(Origin::End).last(is_last)).await;
        if matches!(reply.end, Some(Err(_))) {
            self.state.lock().cache.log_commands.forget();
        }
        self.leave_transaction();
        self.transaction_ended();
        let evidence = match reply.summary.rolled_back {
            true => Evidence::NotRun(self.wire().inspect(|queue| queue.transaction().cause())),
            false => reply.evidence(),
        };
        // If the connection was lost after the reply, the transaction is forgotten here. After a failed commit, the
        // rollback that follows does that.
        judge(Ending::Transaction, evidence).inspect(|()| _ = self.wire().forget_if_closed())
    }

    /// Behind a pooler, the reset shares the Sync of this request.
    pub(super) fn rollback_request(&self) -> Result<Request, Error> {
        let is_reset = self.is_behind_pooler() && self.wire().inspect(Queue::is_reset_due);
        Ok(if is_reset { Request::command("ROLLBACK")? } else { Request::query("ROLLBACK")? }.by(Origin::End))
    }

    pub async fn rollback(&self) -> Result<(), Error> {
        // This comes first, as a statement that a lent client has left running could still end the transaction.
        self.wire().stop_unwanted(ToStop::All).await;
        let (doubt, is_open) = self.wire().inspect(|queue| {
            (
                queue.transaction().doubt().cloned(),
                queue.transaction().status() != TransactionStatus::Idle || queue.has_replies_due(),
            )
        });
        self.leave_transaction();
        // Changes of settings by queued writes were assumed to succeed, even if the writes never went out.
        self.state.lock().environment.undo();
        let result = if is_open { self.undoing(self.rollback_request()?).await.end } else { None };
        self.transaction_ended();
        // No commit can follow on a closed connection, so that is a rollback too.
        let is_closed = self.wire().forget_if_closed();
        doubt.map_or(if is_closed { Ok(()) } else { result.unwrap_or(Ok(())) }, Err)
    }
}
