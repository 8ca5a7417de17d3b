//! The application's statements: what is refused, running them, and what they leave behind.

use std::pin::pin;

use futures_util::future::BoxFuture;
use futures_util::{Stream, StreamExt, TryStreamExt};
use scopepool::adapter::{Access, Control, Dialect, Effects, Outlet, Residue};
use scopepool::manager::Outcome;
use scopepool::{Error, ErrorKind};

use super::Session;
use super::scope_settings::Cover;
use crate::Backend;
use crate::backend::{Query, Step};
use crate::errors::{Original, Reading, misuse};

/// While a server sends faster than sqlx reads, sqlx never yields, and nothing could stop the statement.
fn steps<DB: Backend>(
    connection: &mut DB::Connection,
    query: Query<DB>,
) -> impl Stream<Item = sqlx::Result<Step<DB>>> {
    DB::fetch_many(connection, query).enumerate().then(|(count, step)| async move {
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
        self.run(effects, outlet, move |connection, _| {
            Box::pin(steps(connection, query).try_fold(T::default(), move |mut all, step| {
                add(&mut all, step);
                std::future::ready(Ok(all))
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
            return self.run(effects, outlet, |connection, _| DB::fetch_optional(connection, query)).await;
        }
        self.gather((query, effects), outlet, |first, step| *first = first.take().or(step.right())).await
    }

    /// Sends each step as it comes, and then `None`.
    pub async fn stream(
        &mut self,
        (query, effects): (Query<DB>, Effects),
        outlet: &Outlet<Option<Step<DB>>>,
    ) -> Result<Option<Step<DB>>, Error> {
        self.run(effects, outlet, |connection, outlet| {
            Box::pin(async move {
                let mut steps = pin!(steps(connection, query));
                while let Some(step) = steps.try_next().await? {
                    let bytes = step.as_ref().right().map_or(0, DB::size);
                    outlet.send(Some(step), bytes).await;
                }
                Ok(None)
            })
        })
        .await
    }

    /// Runs `work` as one statement with these effects.
    pub async fn run<T: Send>(
        &mut self,
        effects: Effects,
        outlet: &Outlet<T>,
        work: impl for<'c> FnOnce(&'c mut DB::Connection, &'c Outlet<T>) -> BoxFuture<'c, sqlx::Result<T>>,
    ) -> Result<T, Error> {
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
        let is_marked = effects.control == Control::Unknown && Box::pin(self.mark()).await?;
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
        let result = stopper.run(pin!(unwanted), async { work(self.link.connection()?, outlet).await }).await;
        let result = result.map_err(|error| {
            let reading = Reading::of::<DB>(&error);
            self.heed(reading.error(Original::new(error)), reading.verdict)
        });
        if outlet.is_closed() && !outlet.was_read() {
            self.abandoned();
        }
        if result.is_err() || effects.control != Control::None {
            // Its own result stands. Whatever this finds is for the next statement, or the commit.
            let _noted_in_the_session =
                Box::pin(self.review(effects, is_marked, result.as_ref().err())).await;
        }
        if cover == Cover::EndItsTransaction {
            match &result {
                Ok(_) => Box::pin(self.commit()).await?,
                Err(_) => Box::pin(self.roll_back()).await?,
            }
        }
        match result {
            Err(error)
                if effects.ending == Some(Outcome::Commit) && error.kind() == ErrorKind::ConnectionLost =>
            {
                Err(error.causing(ErrorKind::InDoubt, "the commit may or may not have happened"))
            }
            result => result,
        }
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
        is_marked: bool,
        error: Option<&Error>,
    ) -> Result<(), Error> {
        if is_marked {
            return self.check_mark().await;
        }
        if effects.control != Control::None && self.transaction.as_ref().is_none_or(|open| !open.is_managed) {
            self.follow_the_server().await?;
        }
        let Some(error) = error.filter(|_| self.transaction.is_some()) else { return Ok(()) };
        if DB::DIALECT == Dialect::Postgres {
            self.suspect(error);
            return Ok(());
        }
        if error.is_retryable() {
            // A deadlock is a rollback too, and the next statement may clear its warnings.
            self.check_undone().await?;
        }
        if !self.is_in_transaction().await? {
            // As after a deadlock on MySQL. Any further statement would commit by itself.
            self.end_unasked(error.causing(ErrorKind::RolledBack, "rolled back by the server"));
        }
        Ok(())
    }
}
