//! The application's statements: what is refused, running them, and what they leave behind.

use std::pin::pin;

use futures_util::{Stream, StreamExt, TryFutureExt, TryStreamExt};
use scopepool::adapter::{Access, Control, Dialect, Effects, Outlet, Residue};
use scopepool::manager::Outcome;
use scopepool::rules::savepoints::SavepointName;
use scopepool::rules::texts::{Autocommit, Progress, judge_text};
use scopepool::{Error, ErrorKind};

use super::Session;
use super::lend::Counting;
use super::scope_settings::Cover;
use super::transaction::ServerStatus;
use crate::Backend;
use crate::backend::{Pending, Query, Step};
use crate::errors::{Original, convert, misuse};

/// What has come of a statement so far. It outlives an error, after which a text may have committed all the same.
pub struct Partial<T> {
    pub value: Option<T>,
    /// How many statements of the text the server has finished.
    finished: usize,
}

/// One statement of the application's, as far as the rules need to know it.
#[derive(Clone, Copy, Default)]
pub struct Statement {
    effects: Effects,
    is_prepared: bool,
}

impl Statement {
    fn of<DB: Backend>(query: &Query<DB>, effects: Effects) -> Self {
        Self { effects, is_prepared: query.is_prepared() }
    }
}

fn steps<'c, DB: Backend>(
    connection: &'c mut DB::Connection,
    query: Query<DB>,
    finished: &'c mut usize,
) -> impl Stream<Item = sqlx::Result<Step<DB>>> + 'c {
    let steps = DB::fetch_many(connection, query).inspect_ok(|step| *finished += usize::from(step.is_left()));
    // While a server sends faster than sqlx reads, sqlx never yields, and nothing could stop the statement.
    steps.enumerate().then(|(count, step)| async move {
        if count % 1024 == 1023 {
            tokio::task::yield_now().await;
        }
        step
    })
}

impl<DB: Backend> Session<DB> {
    /// Reads the whole reply, as an error can follow the rows, and folds it into one value.
    pub async fn gather<T: Default + Send + 'static>(
        &mut self,
        (query, effects): (Query<DB>, Effects),
        outlet: &Outlet<T>,
        add: fn(&mut T, Step<DB>),
    ) -> Result<T, Error> {
        self.run(Statement::of(&query, effects), outlet, move |connection, _, Partial { value, finished }| {
            let all = value.insert(T::default());
            Box::pin(steps(connection, query, finished).try_for_each(move |step| {
                add(all, step);
                std::future::ready(Ok(()))
            }))
        })
        .await
    }

    pub async fn first_row(
        &mut self,
        (query, effects): (Query<DB>, Effects),
        outlet: &Outlet<Option<DB::Row>>,
    ) -> Result<Option<DB::Row>, Error> {
        // SQLite makes each row on demand, so a query can stop at its first.
        if DB::DIALECT == Dialect::Sqlite && effects.access == Access::Reads {
            let statement = Statement::of(&query, effects);
            return self
                .run_whole(statement, outlet, |connection| DB::fetch_optional(connection, query))
                .await;
        }
        self.gather((query, effects), outlet, |first, step| *first = first.take().or(step.right())).await
    }

    /// Sends each step as it comes, and then `None`.
    pub async fn stream(
        &mut self,
        (query, effects): (Query<DB>, Effects),
        outlet: &Outlet<Option<Step<DB>>>,
    ) -> Result<Option<Step<DB>>, Error> {
        self.run(Statement::of(&query, effects), outlet, |connection, outlet, Partial { value, finished }| {
            *value = Some(None);
            Box::pin(async move {
                let mut steps = pin!(steps(connection, query, finished));
                while let Some(step) = steps.try_next().await? {
                    let bytes = step.as_ref().right().map_or(0, DB::size);
                    outlet.send(Some(step), bytes).await;
                }
                Ok(())
            })
        })
        .await
    }

    /// Runs `work`, which writes nothing and has its value only at its end.
    pub async fn run_whole<T: Send + 'static>(
        &mut self,
        statement: Statement,
        outlet: &Outlet<T>,
        work: impl for<'c> FnOnce(&'c mut DB::Connection) -> Pending<'c, T>,
    ) -> Result<T, Error> {
        self.run(statement, outlet, |connection, _, partial| {
            Box::pin(work(connection).map_ok(|value| partial.value = Some(value)))
        })
        .await
    }

    /// Runs `work` as one statement.
    async fn run<T: Send>(
        &mut self,
        statement: Statement,
        outlet: &Outlet<T>,
        work: impl for<'c> FnOnce(&'c mut DB::Connection, &'c Outlet<T>, &'c mut Partial<T>) -> Pending<'c, ()>,
    ) -> Result<T, Error> {
        let effects = statement.effects;
        if outlet.is_closed() {
            return Err(self.abandoned());
        }
        self.admit(effects)?;
        if let Some(outcome) = effects.ending {
            Box::pin(self.before_ending(outcome)).await?;
        }
        self.check_usable()?;
        if !self.has_true_cache() {
            Box::pin(self.empty_cache()).await?;
        }
        let cover =
            if self.has_wanted_settings() { Cover::Nothing } else { Box::pin(self.cover(effects)).await? };
        let mark = match effects.control {
            Control::Unknown => Box::pin(self.mark(Counting::ByThePool)).await?,
            _ => None,
        };
        self.note(effects);
        let (shared, stopper, can_cut_short) =
            (self.shared.clone(), self.link.stopper(), self.can_cut_short(effects));
        let unwanted = async {
            outlet.closed().await;
            // A caller that has read some of it may count on the rest being done.
            if outlet.was_read() && !can_cut_short {
                drop(shared.is_rolling_back.subscribe().wait_for(|on| *on).await);
            }
        };
        let (mut partial, was_in_transaction) =
            (Partial { value: None, finished: 0 }, self.transaction.is_some());
        let work = async { work(self.link.connection()?, outlet, &mut partial).await };
        let result = stopper.run(pin!(unwanted), work).await;
        let result = result.map_err(|error| self.heed(convert::<DB, _>(error, Original::new)));
        if outlet.is_closed() && !outlet.was_read() {
            self.abandoned();
        }
        if (result.is_err() || effects.control != Control::None)
            && let Err(unknown) = Box::pin(self.review(effects, mark, result.as_ref().err())).await
        {
            // The statement's own result stands, and the next statement or the commit meets this error.
            self.give_up(unknown);
        }
        let result =
            result.or_else(|error| self.judge(statement, was_in_transaction, partial.finished, error));
        if cover == Cover::EndItsTransaction {
            match &result {
                Ok(()) => Box::pin(self.commit()).await?,
                Err(_) => Box::pin(self.roll_back()).await?,
            }
        }
        result.map(|()| partial.value.expect("work that has succeeded has left its value"))
    }

    /// The result of a statement that has ended in `error`, after the server had finished so many of its parts.
    fn judge(
        &mut self,
        statement: Statement,
        was_in_transaction: bool,
        finished: usize,
        error: Error,
    ) -> Result<(), Error> {
        let autocommit = match statement.is_prepared {
            _ if was_in_transaction => Autocommit::No,
            true => Autocommit::AfterReply,
            false => Autocommit::BeforeReply,
        };
        let progress = Progress { autocommit, finished: DB::CONFIRMS_STATEMENTS.then_some(finished) };
        judge_text(&statement.effects, progress, self.in_hindsight(error)).inspect_err(|error| {
            if error.kind() == ErrorKind::InDoubt && self.check_link().is_err() {
                self.end_unasked(error.clone());
            }
        })
    }

    /// The rules that the pool cannot apply, as they need to know the connection.
    fn admit(&self, effects: Effects) -> Result<(), Error> {
        if self.tuning.transaction_pooler && effects.residue >= Residue::Certain {
            return Err(misuse(
                "behind a transaction pooler session state would reach other clients, so this statement is refused",
            ));
        }
        if effects.access == Access::Writes && self.imitates_read_only() {
            return Err(misuse("this statement may write, and its transaction or its view is read-only"));
        }
        Ok(())
    }

    /// Precedes a text that ends a local transaction. The server would take a COMMIT that commits nothing.
    async fn before_ending(&mut self, outcome: Outcome) -> Result<(), Error> {
        let Err(cause) = self.verify().await else { return Ok(()) };
        self.roll_back().await?;
        if outcome == Outcome::Commit {
            return Err(cause);
        }
        // SQLite refuses a ROLLBACK with nothing to roll back.
        if DB::DIALECT == Dialect::Sqlite {
            self.command("BEGIN").await?;
        }
        Ok(())
    }

    pub(super) fn note(&mut self, effects: Effects) {
        if effects.residue != Residue::None {
            self.leaves(effects.residue);
            self.doubt_pin();
        }
        if let Some(open) = self.transaction.as_mut().filter(|_| effects.access != Access::Reads) {
            open.may_have_written = true;
            // What the sandbox refuses over should be certain.
            if let Some(top) = open.savepoints.last_mut() {
                top.may_have_written |= effects.access == Access::Writes;
            }
        }
    }

    /// Whether stopping it halfway takes nothing from its caller. On PostgreSQL that aborts a transaction.
    fn can_cut_short(&self, effects: Effects) -> bool {
        match self.transaction {
            Some(_) => effects.access == Access::Reads && DB::DIALECT != Dialect::Postgres,
            None => effects.access != Access::Writes,
        }
    }

    /// The pool dooms a transaction that a context manages. This does the same for a local one.
    fn abandoned(&mut self) -> Error {
        let error = Error::new(
            ErrorKind::RolledBack,
            "rolled back: a statement was dropped before its reply, so it may or may not have run",
        );
        if self.transaction.as_ref().is_some_and(|open| !open.is_managed) {
            self.end_unasked(error.clone());
        }
        error
    }

    /// Finds out what a statement that failed, or that can control transactions, has done to the open one.
    async fn review(
        &mut self,
        effects: Effects,
        mark: Option<SavepointName>,
        error: Option<&Error>,
    ) -> Result<(), Error> {
        if let Some(mark) = mark {
            return self.check_mark(mark).await;
        }
        if effects.control != Control::None && self.transaction.as_ref().is_none_or(|open| !open.is_managed) {
            self.follow_the_server().await?;
            // The statement may have begun the transaction that it then aborted.
            error.filter(|_| DB::ERRORS_ABORT).into_iter().for_each(|error| self.suspect(error));
        }
        let Some(error) = error.filter(|_| self.transaction.is_some() && !DB::ERRORS_ABORT) else {
            return Ok(());
        };
        if error.is_retryable() {
            // A deadlock is a rollback too, and the next statement may clear its warnings.
            self.check_undone().await?;
        }
        if matches!(self.ask_status().await?, ServerStatus::Idle) {
            // As after a deadlock on MySQL. Any further statement would commit by itself.
            self.end_unasked(error.causing(ErrorKind::RolledBack, "rolled back by the server"));
        }
        Ok(())
    }
}
