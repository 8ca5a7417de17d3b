//! Ending a transaction at the pool's request, and above all committing or preparing it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use scopepool::Error;
use scopepool::adapter::{Effects, SessionState};
use scopepool::internal::Receipt;
use scopepool::internal::rules::catalog::Hidden;
use scopepool::internal::rules::codes::lacks_the_statement;
use scopepool::internal::rules::outcome::{Ending, Evidence, judge};
use scopepool::internal::rules::postgres::{Command, literal};
use scopepool::internal::rules::receipts::is_waived;
use scopepool::manager::{ScopeSettings, Writes};
use sqlx_core::transaction::TransactionManager;

use super::{Connection, Session};
use crate::Backend;

/// How a transaction's work is to be made durable.
pub(crate) enum Conclusion {
    Commit,
    CommitWith(Arc<Receipt>),
    /// Run this statement, and commit if it succeeds.
    CommitAfter(String),
    /// Run this `PREPARE TRANSACTION`.
    Prepare(String),
}

impl<DB: Backend> Connection<DB> {
    pub(crate) async fn conclude(&self, how: Conclusion) -> Result<(), Error> {
        self.recall_loan().await?;
        let had_its_turn = Arc::new(AtomicBool::new(false));
        let noted = had_its_turn.clone();
        let conclusion = self.operate(move |session, _| {
            noted.store(true, Relaxed);
            Box::pin(async {
                let is_last = session.shared.status().is_last;
                let result = session.conclude(how).await;
                session.follow_autocommit(is_last).await;
                result
            })
        });
        match conclusion.first().await {
            Err(error) if !had_its_turn.load(Relaxed) => judge(Ending::Transaction, Evidence::NotRun(error)),
            result => result,
        }
    }

    pub(crate) async fn roll_back(&self) -> Result<(), Error> {
        self.recall_loan().await?;
        let rollback = self.undo(|session| {
            Box::pin(async {
                let is_last = session.shared.status().is_last;
                let result = session.roll_back().await;
                session.follow_autocommit(is_last).await;
                result
            })
        });
        rollback.first().await
    }
}

impl<DB: Backend> Session<DB> {
    /// Checks that the transaction can commit, and applies the settings that its deferred triggers need: a managed
    /// transaction's own settings, or for a local transaction, those of the commit's caller.
    async fn ready_to_commit(&mut self) -> Result<(), Error> {
        self.end_guard().await?;
        self.verify().await?;
        if self.transaction.as_ref().is_some_and(|open| open.is_managed) {
            self.wanted = ScopeSettings::default();
        }
        self.cover(Effects::default(), false).await?;
        self.verify().await
    }

    pub(super) async fn conclude(&mut self, how: Conclusion) -> Result<(), Error> {
        let started = self
            .time_commit()
            .filter(|_| self.transaction.as_ref().is_some_and(|open| open.may_have_written));
        // sqlx does not show whether a reply's tag is COMMIT or ROLLBACK, so COMMIT is sent only if the transaction is
        // known not to be aborted.
        let evidence = match (self.ready_to_commit().await, &how) {
            (Err(cause), _) => Evidence::NotRun(cause),
            (Ok(()), Conclusion::Commit) => self.send_commit().await,
            (Ok(()), Conclusion::CommitAfter(check)) => self.send_ending(format!("{check}; COMMIT"), 1).await,
            (Ok(()), Conclusion::Prepare(sql)) => self.send_ending(sql.clone(), 0).await,
            (Ok(()), Conclusion::CommitWith(receipt)) => Box::pin(self.send_with(receipt)).await,
        };
        if matches!(evidence, Evidence::Confirmed(_)) {
            let _a_failure_costs_only_the_connection = self.leave_transaction().await;
        } else if let Err(doubt) = self.roll_back().await {
            if let Conclusion::CommitWith(receipt) = how {
                receipt.void();
            }
            return Err(doubt);
        }
        let evidence = match evidence {
            Evidence::Unconfirmed(error) => Evidence::Unconfirmed(self.in_hindsight(error)),
            Evidence::Hidden(error) => Evidence::Hidden(self.in_hindsight(error)),
            evidence => evidence,
        };
        judge(Ending::Transaction, evidence)?;
        self.confirm_standby(started).await
    }

    async fn send_commit(&mut self) -> Evidence {
        if self.depth() == 0
            || self.reset_after_ending().is_some()
            || DB::CONFIRMS_STATEMENTS && self.link.is_wrapped()
        {
            return self.send_ending("COMMIT".into(), 0).await;
        }
        match self.call(|connection| Box::pin(DB::TransactionManager::commit(connection))).await {
            Ok(()) => Evidence::Confirmed(None),
            Err(error) => Evidence::Hidden(error),
        }
    }

    /// Sends the receipt and the commit as one multi-statement query.
    async fn send_with(&mut self, receipt: &Receipt) -> Evidence {
        let is_read_only = self.transaction.as_ref().is_some_and(|open| open.is_read_only);
        let committing = self.record.committing(DB::DIALECT, is_read_only, self.may_have_state());
        let commands = async {
            let answer = match committing.question() {
                Some(query) => self.ask(query, &[]).await?.concat().pop(),
                None => None,
            };
            committing.commands(receipt, answer.as_deref())
        };
        let commands = match commands.await {
            Ok(commands) if commands.is_empty() => return self.send_commit().await,
            Ok(commands) => commands,
            Err(cause) => return Evidence::NotRun(cause),
        };
        let (statements, prepares) = self.statements_for(&commands);
        let evidence = self.send_ending(statements.join("; ") + "; COMMIT", statements.len()).await;
        match &evidence {
            Evidence::Hidden(error) if is_waived(receipt, DB::DIALECT, error) => {
                return self.send_commit().await;
            }
            Evidence::Unconfirmed(error) => self.note_failed_commands(error, prepares),
            _ => {}
        }
        evidence
    }

    /// Runs the commands that record a decision, as one multi-statement query.
    pub async fn record_decision(&mut self, commands: Vec<Command>) -> Result<(), Error> {
        // A scope's settings are undone first. Undoing them later would also undo the settings that make the decider's
        // commit durable.
        self.ready_to_commit().await?;
        let (statements, prepares) = self.statements_for(&commands);
        self.command(statements.join("; "))
            .await
            .inspect_err(|error| self.note_failed_commands(error, prepares))
    }

    /// If the failure leaves it unknown which of the coordinator's statements are prepared on the server, this requests
    /// a reset, which removes them all.
    fn note_failed_commands(&mut self, error: &Error, prepares: bool) {
        if prepares || lacks_the_statement(error) {
            self.leaves(SessionState::Possible);
        }
    }

    /// The statements that run `commands`, and whether any of them is a `PREPARE`.
    fn statements_for(&mut self, commands: &[Command]) -> (Vec<String>, bool) {
        // A session that has state is going to be reset, and may have had its statements deallocated.
        let may_name = !self.tuning.transaction_pooler && !self.may_have_state();
        let mut statements = Vec::new();
        for command in commands {
            let Some((name, unprepared)) = may_name.then(|| self.log_commands.name(command)).flatten() else {
                statements.push(command.as_text());
                continue;
            };
            let (types, values): (Vec<_>, Vec<_>) =
                command.parameters.iter().map(|value| ("text", literal(value))).unzip();
            let list = |items: String| if items.is_empty() { items } else { format!("({items})") };
            statements
                .extend(unprepared.map(|sql| format!("PREPARE {name}{} AS {sql}", list(types.join(", ")))));
            statements.push(format!("EXECUTE {name}{}", list(values.join(", "))));
        }
        let prepares = statements.len() > commands.len();
        (statements, prepares)
    }

    /// Sends a query whose last statement ends the transaction, after `leading` other statements.
    pub(super) async fn send_ending(&mut self, sql: String, leading: usize) -> Evidence {
        let Some(reset) = self.reset_after_ending() else { return self.send_as_it_is(sql, leading).await };
        let evidence = self.send_as_it_is(sql + &reset, leading).await;
        match &evidence {
            Evidence::Confirmed(None) => self.shared.status().hidden = Hidden::None,
            Evidence::Confirmed(Some(error)) => _ = self.give_up(error.clone()),
            _ => {}
        }
        evidence
    }

    async fn send_as_it_is(&mut self, sql: String, leading: usize) -> Evidence {
        if self.depth() == 0 {
            return self.end_after(leading, sql).await;
        }
        // sqlx lowers its transaction depth only by ending a transaction, so it is given an empty one to end.
        let evidence = self.end_after(leading, sql + "; BEGIN").await;
        if matches!(evidence, Evidence::Confirmed(_)) {
            let ended = match self.link.is_wrapped() {
                true => self.link.unwrap(false).await.map_err(|error| self.own_error(error)),
                false => self.call(|connection| Box::pin(DB::TransactionManager::rollback(connection))).await,
            };
            if let Err(error) = ended {
                self.give_up(error);
            }
        }
        evidence
    }

    pub async fn writes(&mut self) -> Result<Writes, Error> {
        self.end_guard().await?;
        self.verify().await?;
        let (wrote, is_unpreparable) = match DB::SURVEY_WRITES {
            Some(survey) => {
                let answers = self.ask(survey, &[]).await?.concat();
                let says = |column: usize| answers.get(column).is_some_and(|answer| answer == "t");
                (says(0), says(1))
            }
            None if self.is_yet_to_begin().await? => (false, true),
            None => (
                self.transaction.as_ref().is_some_and(|open| open.may_have_written && !open.is_read_only),
                true,
            ),
        };
        if let Some(release) = DB::RELEASE_READ_LOCKS.filter(|_| !wrote) {
            self.command(release).await?;
            self.open_transaction()?.turn = None;
        }
        Ok(self.record.transaction_effects.answer(wrote, is_unpreparable))
    }
}
