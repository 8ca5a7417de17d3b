//! The application's statements: what is refused, and how the rest gets into the queue.

use std::sync::Arc;

use super::environment::change_by;
use super::pending::SendMode;
use super::scope_settings::Need;
use super::typed::needs_no_prepare;
use super::{Borrower, Call, Form, Pending, Prepared, Session, SessionInner};
use crate::manager::Outcome;
use crate::pool::Sharing;
use crate::postgres::wire::{Keep, Origin, Queue, Request, StatementSource, check_parameter_count};
use crate::rules::catalog::Hidden;
use crate::rules::poolers::check_behind_pooler;
use crate::rules::refusals::check_context;
use crate::rules::unfinished::check_retention;
use crate::sql::Effects;
use crate::{Error, ErrorKind};

/// Why a statement is not in the queue yet.
pub(crate) enum Obstacle {
    Unprepared,
    /// It is a `COMMIT`, which the server would turn into a silent rollback if the transaction is
    /// aborted. That cannot be told while replies are due.
    RepliesDue,
    /// Another request must come first.
    Needs(Need),
    CannotCommit(Error),
    Refused(Error),
}

/// A statement that has passed the rules.
struct Admitted {
    effects: Effects,
    mode: SendMode,
    may_be_outdated: bool,
    /// Whether the request must carry its SQL. The sandbox may replay it after its prepared statement is gone.
    needs_sql: bool,
}

impl Obstacle {
    fn of(need: Need, sharing: Sharing) -> Self {
        if matches!(need, Need::Pin(_)) && sharing == Sharing::Pipelined {
            return Self::Refused(Error::misuse(
                "this work has outlived its scope, so its pipelined connection is shared, and `Scope::setting` cannot \
                 cover a statement that may commit or cannot run in a transaction; give it a `scope` of its own",
            ));
        }
        Self::Needs(need)
    }
}

impl From<Error> for Obstacle {
    fn from(error: Error) -> Self {
        Self::Refused(error)
    }
}

impl Session {
    /// Queues a statement, behind those that arrived before it.
    pub async fn submit(self: &Arc<Self>, call: &mut Call<'_>, borrower: Borrower) -> Result<Pending, Error> {
        let mut timer = self.timer();
        let pending = timer.run(self.in_order(self.submit_when_ready(call, borrower))).await?;
        Ok(Pending { timer, ..pending })
    }

    /// Like `submit`, but returns `None` where that would wait.
    pub fn submit_at_once(
        self: &Arc<Self>,
        call: &mut Call<'_>,
        borrower: Borrower,
    ) -> Option<Result<Pending, Error>> {
        match self.arrivals.is_unused().then(|| self.try_submit(call, borrower, None))? {
            Ok(pending) => Some(Ok(pending)),
            Err(Obstacle::Refused(error)) => Some(Err(error)),
            Err(_) => None,
        }
    }

    async fn submit_when_ready(
        self: &Arc<Self>,
        call: &mut Call<'_>,
        borrower: Borrower,
    ) -> Result<Pending, Error> {
        let mut fresh = None;
        loop {
            match self.try_submit(call, borrower, fresh.as_ref()) {
                Ok(pending) => return Ok(pending),
                Err(Obstacle::Refused(error)) => return Err(error),
                Err(Obstacle::Unprepared) => {
                    fresh = Some(self.prepare(call.query, call.effects(), &call.settings).await?)
                }
                Err(Obstacle::Needs(need)) => self.meet(need).await?,
                Err(Obstacle::RepliesDue) => {
                    self.wire().submit(Request::sync())?.whole().await.map_err(Error::rolled_back)?;
                }
                Err(Obstacle::CannotCommit(cause)) => {
                    self.state.lock().environment.undo();
                    if let Ok(rollback) = self.wire().submit(self.rollback_request()?) {
                        let _the_cause_says_more = rollback.whole().await;
                    }
                    self.transaction_ended();
                    self.wire().forget_if_closed();
                    return Err(cause.rolled_back());
                }
            }
        }
    }

    /// Queues a statement now, if nothing blocks it. `fresh` is the statement that was just prepared for this call, on
    /// any connection.
    pub fn try_submit(
        self: &Arc<Self>,
        call: &mut Call<'_>,
        borrower: Borrower,
        fresh: Option<&Arc<Prepared>>,
    ) -> Result<Pending, Obstacle> {
        let Admitted { effects, mut mode, may_be_outdated, needs_sql } = self.admit(call, borrower, fresh)?;
        let request = match &mode {
            SendMode::Simple => Request::query(call.query.sql)?.keep(call.keep),
            SendMode::New(parsing) => {
                let name = parsing.as_ref().map_or("", |parsing| parsing.name());
                // The description is needed even where the rows are not.
                let source = StatementSource::Naming { sql: call.query.sql, name };
                Request::execute(source, call.query.types, call.params, Keep::All)?
            }
            SendMode::Prepared(statement) => {
                let name = statement.name_on(self).filter(|_| !needs_sql);
                let source = name.map_or(StatementSource::Sql(call.query.sql), StatementSource::Prepared);
                match Request::execute(source, statement.params(), call.params, call.keep) {
                    // A schema change may have given the parameter another type.
                    Err(misfit)
                        if may_be_outdated
                            && misfit.kind() == ErrorKind::Other
                            && !std::mem::replace(&mut call.was_misfit, true) =>
                    {
                        self.forget(call.query.sql, statement);
                        return Err(Obstacle::Unprepared);
                    }
                    request => request?,
                }
            }
        };
        // This encodes parameters, which is the application's code, so it comes before the lock.
        let change = change_by(call, effects);
        let mut state = self.state.lock();
        self.guard_writes(&mut state, borrower.is_read_only, &effects)?;
        let prelude = self.prelude(&mut state, &call.settings, effects)?;
        let prelude = prelude.map_err(|need| Obstacle::of(need, borrower.sharing))?;
        let request = match request {
            _ if call.form != Form::Simple || !self.is_behind_pooler() => {
                request.behind(Request::all(prelude)?)
            }
            _ if self.could_be_overtaken() => return Err(Obstacle::Needs(Need::Replies)),
            _ if prelude.is_empty() => request,
            _ => Request::query_after(&prelude, call.query.sql)?.keep(call.keep),
        };
        if let SendMode::New(Some(parsing)) = &mut mode {
            self.relabel(&mut state, parsing, &call.settings);
        }
        state.note(&effects);
        state.record.switches.note(&effects, &call.settings);
        state.describer.take_if(|_| effects.changes_schema);
        let expected = state.environment.expect(change, effects).map(Box::new);
        let is_last = borrower.is_lone && !state.has_session_state() && !effects.controls_transaction();
        // Behind a pooler each transaction ends with a reset, so no later statement can rely on hidden state.
        state.ran_routine |= effects.hidden == Hidden::InRoutines && !is_last && !self.is_behind_pooler();
        let request = request.by(Origin::Application(effects)).last(is_last);
        let reply = match (call.write, &mode) {
            (Some(write), SendMode::Prepared(statement)) => {
                let write = if may_be_outdated { write.cached(statement.has_user_types()) } else { write };
                let watch = || call.watch.take().map(|watch| watch.into_owned(Some(statement.sql())));
                self.wire().write(request, write, watch)
            }
            _ => self.wire().submit(request),
        };
        drop(state);
        let reply = reply.inspect_err(|_| self.end_if_lost(effects))?;
        Ok(Pending {
            reply,
            timer: self.timer(),
            session: self.clone(),
            effects,
            mode,
            may_be_outdated,
            expected,
        })
    }

    /// Applies the rules, and finds the prepared statement.
    fn admit(
        &self,
        call: &Call<'_>,
        borrower: Borrower,
        fresh: Option<&Arc<Prepared>>,
    ) -> Result<Admitted, Obstacle> {
        check_parameter_count(call.params.len())?;
        let mut state = self.state.lock();
        state.client.check_not_lent()?;
        let is_clean = state.managed.is_none() && !state.has_session_state();
        state.record.review_access(|| is_clean && self.wire().inspect(Queue::is_at_rest));
        let label = self.label(&mut state, &call.settings);
        let (statement, may_be_outdated) = match fresh.filter(|fresh| fresh.label() == label) {
            Some(fresh) => (Some(fresh.clone()), fresh.has_remembered_types()),
            None if call.form == Form::Simple => (None, false),
            None => (state.cache.get(call.query, label), true),
        };
        let effects = statement.as_ref().map_or_else(|| call.effects(), |statement| statement.effects());
        self.refuse(&state, effects, call, borrower.sharing)?;
        check_retention(&effects, borrower.retention)?;
        if effects.ending == Some(Outcome::Commit) {
            self.verdict().ok_or(Obstacle::RepliesDue)?.map_err(Obstacle::CannotCommit)?;
        }
        state.review_lock_watch();
        let mode = match statement {
            Some(statement) => SendMode::Prepared(statement),
            None if call.form == Form::Simple => SendMode::Simple,
            None if state.keeps_transcript => return Err(Obstacle::Unprepared),
            None if needs_no_prepare(call, effects) => {
                let is_wanted = state.cache.wants(call.query.sql, effects, label);
                SendMode::New(
                    is_wanted.then(|| self.begin_parsing(&mut state, effects, &call.settings).into()),
                )
            }
            None => return Err(Obstacle::Unprepared),
        };
        Ok(Admitted { effects, mode, may_be_outdated, needs_sql: state.keeps_transcript })
    }

    fn refuse(
        &self,
        state: &SessionInner,
        effects: Effects,
        call: &Call<'_>,
        sharing: Sharing,
    ) -> Result<(), Error> {
        check_context(&effects, state.managed.is_some(), sharing)?;
        if effects.copies != call.form.copies() {
            return Err(Error::misuse(
                "COPY FROM STDIN goes through `copy_in` and COPY TO STDOUT through `copy_out`, and nothing else does",
            ));
        }
        let is_shared = sharing == Sharing::Pipelined && call.keep != Keep::Stream;
        if is_shared && effects.hidden >= Hidden::InTriggers && !self.has_quick_reset() {
            return Err(Error::misuse(
                "what this statement may leave on a pipelined connection cannot be reset, as the after-connect hook sets \
                 up more than settings; run it on the pool itself, or keep the hook to SET",
            ));
        }
        if self.is_behind_pooler() { check_behind_pooler(&effects) } else { Ok(()) }
    }

    /// Lets the application's `COMMIT` or `ROLLBACK` end the transaction of a lost connection too.
    pub(super) fn end_if_lost(&self, effects: Effects) {
        if effects.ending == Some(Outcome::Commit)
            || effects.controls_transaction() && effects.verb == Some("ROLLBACK")
        {
            self.wire().forget_if_closed();
        }
    }
}
