//! The application's statements: what is refused, running them, and what they leave behind.

use std::time::Instant;

use scopepool::adapter::{Access, Control, Effects, Outlet, SessionState};
use scopepool::internal::WriterPass;
use scopepool::internal::rules::catalog::Hidden;
use scopepool::internal::rules::loans::{Beside, needs};
use scopepool::internal::rules::outcome::{Ending, Evidence, judge};
use scopepool::internal::rules::poolers::{check_behind_pooler, fits_a_transaction, is_a_plain_ending};
use scopepool::internal::rules::queries::{
    Autocommit, Seen, judge_query, leaves_changes, makes_temporary, writes_alone,
};
use scopepool::internal::rules::refusals::{check_in_memory, statement_was_dropped};
use scopepool::internal::rules::savepoints::SavepointName;
use scopepool::manager::Outcome;
use scopepool::{Error, ErrorKind};

use super::cache::prepare_with_room;
use super::scope_settings::Cover;
use super::writers::{Turn, Writer};
use super::{Conclusion, Session};
use crate::Backend;
use crate::backend::{Pending, Pooler, Query};
use crate::errors::{Original, convert};
use sqlx::SqlStr;

/// A query's progress so far. It is kept after an error, because a multi-statement query may have committed before it
/// failed.
pub struct Partial<T> {
    pub value: Option<T>,
    /// How many of the query's statements the server has finished.
    pub finished: usize,
    /// The size of the largest row that has been measured.
    pub largest_row: usize,
}

impl<T> Partial<T> {
    fn into_value(self) -> T {
        self.value.expect("work that has succeeded has left its value")
    }
}

async fn caller_leaves<T>(outlet: Option<&Outlet<T>>) {
    match outlet {
        Some(outlet) => outlet.closed().await,
        None => std::future::pending().await,
    }
}

/// One statement of the application's, as far as the rules need to know it.
#[derive(Default)]
pub struct StatementFacts {
    effects: Effects,
    is_prepared: bool,
    is_read_only: bool,
    /// See [`Delivery`](scopepool::internal::rules::settings::Delivery).
    needs_one_backend: bool,
    /// Its SQL, if it is to be prepared in a separate step that can be retried.
    prepares: Option<SqlStr>,
    _pass: Option<WriterPass>,
}

/// A closure that runs a statement on sqlx's connection, and records its progress in the [`Partial`].
pub(super) trait Work<DB: Backend, T>:
    for<'c> FnOnce(&'c mut DB::Connection, Option<&'c Outlet<T>>, &'c mut Partial<T>) -> Pending<'c, ()>
{
}

impl<DB: Backend, T, F> Work<DB, T> for F where
    F: for<'c> FnOnce(&'c mut DB::Connection, Option<&'c Outlet<T>>, &'c mut Partial<T>) -> Pending<'c, ()>
{
}

/// What was set up before a statement, and is needed after it.
#[derive(Default)]
struct Setup {
    _turn: Option<Turn>,
    /// A transaction was begun for this statement alone.
    has_own_transaction: bool,
    mark: Option<SavepointName>,
    was_in_transaction: bool,
    /// When the statement was sent, if its commit waits for a synchronous standby.
    started: Option<tokio::time::Instant>,
}

impl Setup {
    /// Whether the statement needs follow-up work even if it succeeds.
    fn needs_more(&self) -> bool {
        self.has_own_transaction || self.started.is_some()
    }
}

impl<DB: Backend> Session<DB> {
    /// Adapts a query to this connection, and returns what the rules need to know about it.
    pub(super) fn describe(&mut self, query: &mut Query<DB>, effects: Effects) -> StatementFacts {
        if !self.may_cache() {
            query.forget();
        }
        if self.is_after_routine() {
            query.bypass_cache();
        }
        if is_a_plain_ending(&effects)
            && let Some(reset) = self.reset_after_ending()
        {
            query.append(&reset);
        }
        let is_unnamed = self
            .link
            .pooler
            .is_some_and(|pooler| pooler != Pooler::CarriesStatements || !sqlx::Execute::persistent(query));
        // No transaction can keep the Parse and the Bind of such a statement on one backend, so it goes as one message.
        if is_unnamed && !fits_a_transaction(&effects) {
            query.unprepare();
        }
        let is_prepared = query.is_prepared();
        let needs_reset =
            self.tuning.transaction_pooler && self.shared.catalog.hidden_in(&effects) != Hidden::None;
        let needs_one_backend = is_prepared && is_unnamed || needs_reset;
        let is_cached = is_prepared && sqlx::Execute::persistent(query) && self.has_cache != Some(false);
        let prepares = (DB::LIMITS_STATEMENTS && is_cached).then(|| query.sql_str());
        StatementFacts {
            effects,
            is_prepared,
            is_read_only: query.is_read_only(),
            needs_one_backend,
            prepares,
            _pass: query.take_pass(),
        }
    }

    /// Runs `work` as one statement. Without an outlet, it runs in its caller's own future.
    ///
    /// Usually the session is ready and the statement succeeds, and then `work` is all that this awaits.
    pub(super) async fn run<T: Send>(
        &mut self,
        mut statement: StatementFacts,
        outlet: Option<&Outlet<T>>,
        work: impl Work<DB, T>,
    ) -> Result<T, Error> {
        let effects = statement.effects;
        if outlet.is_some_and(Outlet::is_closed) {
            return Err(self.abandoned());
        }
        self.admit(effects)?;
        let mut partial = Partial { value: None, finished: 0, largest_row: 0 };
        if self.is_unseen() && self.transaction.is_none() {
            // The borrower may have begun a transaction, so nothing can be put around the statement.
            let result = async { work(self.link.connection()?, outlet, &mut partial).await }.await;
            return result
                .map(|()| partial.into_value())
                .map_err(|error| self.note_error(convert::<DB, _>(error, Original::new)));
        }
        let mut setup = if self.is_ready_for(&statement) {
            self.review_access();
            Setup::default()
        } else {
            Box::pin(self.make_ready_for(&statement, caller_leaves(outlet))).await?
        };
        self.note(effects);
        self.record.switches.note(&effects, &self.wanted);
        setup.was_in_transaction = self.transaction.is_some();
        setup.started = self.time_commit().filter(|_| effects.access != Access::Reads);
        let result = self.send_statement(&mut statement, outlet, work, &mut partial).await;
        if result.is_err() || effects.control != Control::None || setup.needs_more() || self.has_guard() {
            Box::pin(self.after_statement(&statement, setup, partial.finished, result)).await?;
        }
        Ok(partial.into_value())
    }

    /// Whether `make_ready_for` would have nothing to send.
    fn is_ready_for(&self, statement: &StatementFacts) -> bool {
        let effects = &statement.effects;
        effects.control == Control::None
            && effects.ending.is_none()
            && self.check_usable().is_ok()
            && self.has_true_cache()
            && !self.needs_turn_to_write(effects)
            && self.has_wanted_settings()
            && !statement.needs_one_backend
            && !statement.is_read_only
            && !self.has_guard()
    }

    /// Whether the statement must wait in the writers' queue. With session state, the write may be to a temporary table
    /// or an attached file, which need no turn.
    fn needs_turn_to_write(&self, effects: &Effects) -> bool {
        DB::WRITERS_WAIT.is_some() && self.transaction.is_none() && writes_alone(effects) && !self.has_state()
    }

    /// Runs all that must come before the statement.
    async fn make_ready_for(
        &mut self,
        statement: &StatementFacts,
        unwanted: impl Future,
    ) -> Result<Setup, Error> {
        let (effects, mut setup) = (statement.effects, Setup::default());
        if let Some(outcome) = effects.ending {
            Box::pin(self.before_ending(outcome)).await?;
        }
        self.check_usable()?;
        if !self.has_true_cache() {
            self.empty_cache().await?;
        }
        if self.needs_turn_to_write(&effects) {
            setup._turn = self.turn_to_write(Writer::Application(None), unwanted).await?;
        }
        self.review_access();
        setup.has_own_transaction =
            self.cover(effects, statement.needs_one_backend).await? == Cover::EndItsTransaction;
        self.guard_writes(statement.is_read_only, &effects).await?;
        if effects.control == Control::Unknown {
            setup.mark = self.mark().await?;
        }
        Ok(setup)
    }

    /// Runs the statement through sqlx, and stops it on the server if its caller drops the future.
    async fn send_statement<T: Send>(
        &mut self,
        statement: &mut StatementFacts,
        outlet: Option<&Outlet<T>>,
        work: impl Work<DB, T>,
        partial: &mut Partial<T>,
    ) -> Result<(), Error> {
        let (stopper, can_cut_short) = (self.link.stopper(), self.can_cut_short(statement.effects));
        let unwanted = async {
            caller_leaves(outlet).await;
            // A caller that has read some rows may rely on the statement finishing.
            if outlet.is_some_and(Outlet::was_read) && !can_cut_short {
                drop(self.shared.is_rolling_back.subscribe().wait_for(|on| *on).await);
            }
        };
        let mut rest = Ok(());
        let work = async {
            let connection = self.link.connection()?;
            if DB::LIMITS_STATEMENTS
                && let Some(sql) = statement.prepares.take()
            {
                prepare_with_room(connection, sql, &self.siblings).await?;
                self.has_cache = Some(sqlx::Connection::cached_statements_size(connection) > 0);
            }
            let result = work(connection, outlet, partial).await;
            // sqlx returns a server's error before the rest of that reply. If the rest stayed unread, a failure
            // in it would reach the connection's next borrower.
            if matches!(result, Err(sqlx::Error::Database(_))) {
                rest = sqlx::Connection::flush(connection).await;
            }
            result
        };
        let sent = Instant::now();
        let result = stopper.run(unwanted, work).await;
        self.review_buffers(sent.elapsed(), Some(partial.largest_row));
        if let Some(open) = &mut self.transaction {
            open.may_have_revived |= partial.finished > 0;
        }
        let result = result.map_err(|error| self.note_error(convert::<DB, _>(error, Original::new)));
        let result = result.map_err(|error| self.explain_lock_timeout(error));
        if let Err(error) = rest {
            self.own_error(error);
        }
        if outlet.is_some_and(|outlet| outlet.is_closed() && !outlet.was_read()) {
            self.abandoned();
        }
        result
    }

    /// Finds out what the statement has done to the transaction, ends what was set up for it, and returns its result.
    async fn after_statement(
        &mut self,
        statement: &StatementFacts,
        setup: Setup,
        finished: usize,
        result: Result<(), Error>,
    ) -> Result<(), Error> {
        if (result.is_err() || statement.effects.control != Control::None)
            && let Err(unknown) = self.review(statement.effects, setup.mark, result.as_ref().err()).await
        {
            // The statement's own result stands, and the next statement or the commit meets this error.
            self.give_up(unknown);
        }
        let result = if self.lending.is_none() { result.and(self.check_guard().await) } else { result };
        let result = result.or_else(|error| self.judge(statement, setup.was_in_transaction, finished, error));
        if result.is_ok() {
            self.confirm_standby(setup.started).await?;
        }
        match (setup.has_own_transaction, result) {
            (true, Ok(())) => Box::pin(self.conclude(Conclusion::Commit)).await,
            (true, Err(error)) => Box::pin(self.roll_back()).await.and(Err(error)),
            (false, result) => result,
        }
    }

    /// Decides the result of a query that failed with `error` after the server had `finished` this many of its
    /// statements.
    fn judge(
        &mut self,
        statement: &StatementFacts,
        was_in_transaction: bool,
        finished: usize,
        error: Error,
    ) -> Result<(), Error> {
        let autocommit = Autocommit::of(was_in_transaction, statement.is_prepared, false);
        let progress = Seen { autocommit, finished: DB::CONFIRMS_STATEMENTS.then_some(finished) };
        judge_query(&statement.effects, progress, self.in_hindsight(error)).inspect_err(|error| {
            if error.kind() == ErrorKind::InDoubt && self.check_link().is_err() {
                self.end_unasked(error.clone());
            }
        })
    }

    /// Applies the refusals that depend on the connection's state, which the pool cannot apply itself.
    pub(super) fn admit(&self, effects: Effects) -> Result<(), Error> {
        if self.tuning.transaction_pooler {
            check_behind_pooler(&effects)?;
        }
        if self.tuning.is_in_memory {
            check_in_memory(&effects)?;
        }
        Ok(())
    }

    /// Checks a local transaction before a query that ends it, because the server would silently turn the COMMIT of an
    /// aborted transaction into a rollback.
    async fn before_ending(&mut self, outcome: Outcome) -> Result<(), Error> {
        let Err(cause) = self.verify().await else { return Ok(()) };
        self.roll_back().await?;
        if outcome == Outcome::Commit {
            return judge(Ending::Transaction, Evidence::NotRun(cause));
        }
        if DB::REFUSES_IDLE_ROLLBACK {
            self.command("BEGIN").await?;
        }
        Ok(())
    }

    pub(super) fn note(&mut self, effects: Effects) {
        if effects.session_state != SessionState::None {
            self.leaves(effects.session_state);
        }
        self.record.note(&effects);
        self.note_hidden(&effects);
        if let Some(open) = &mut self.transaction {
            open.did_more_than_read |= needs(&effects) != Some(Beside::Reads);
        }
        if let Some(open) = self.transaction.as_mut().filter(|_| effects.access != Access::Reads) {
            open.may_have_written = leaves_changes(&effects, open.may_have_written, false);
            open.made_temporary |= makes_temporary(&effects);
            // The sandbox fails a test over this, so only a certain write counts.
            if let Some(top) = open.savepoints.last_mut() {
                top.has_written |= effects.access == Access::Writes;
            }
        }
    }

    /// Whether the statement can be stopped halfway without losing a write, once its caller has dropped the rows.
    pub(super) fn can_cut_short(&self, effects: Effects) -> bool {
        match self.transaction {
            Some(_) => effects.access == Access::Reads && !DB::ERRORS_ABORT,
            None => effects.access != Access::Writes,
        }
    }

    /// Returns the error of a dropped statement. It also marks a local transaction rollback-only, as a context does for
    /// a managed one.
    fn abandoned(&mut self) -> Error {
        let error = statement_was_dropped();
        if self.transaction.as_ref().is_some_and(|open| !open.is_managed) {
            self.end_unasked(error.clone());
        }
        error
    }
}
