//! Running the pool's own SQL, and reporting what was seen of it.

use futures_util::TryStreamExt;
use scopepool::Error;
use scopepool::adapter::{Access, Effects};
use scopepool::internal::rules::codes::Meaning;
use scopepool::internal::rules::outcome::Evidence;
use scopepool::internal::rules::postgres::Command;
use scopepool::manager::{Role, Standing};
use sqlx::{AssertSqlSafe, Either, Row, SqlSafeStr, SqlStr};

use super::Session;
use super::writers::Writer;
use crate::Backend;
use crate::backend::{Pending, Query};
use crate::errors::{OwnCommandError, convert};

/// Each row, with its values as text.
pub(super) type Rows = Vec<Vec<String>>;

impl<DB: Backend> Session<DB> {
    /// Converts the error of one of the pool's own commands.
    pub(super) fn own_error(&mut self, error: sqlx::Error) -> Error {
        self.note_error(convert::<DB, _>(error, OwnCommandError))
    }

    /// Runs the pool's own SQL. Returns how many of its statements the server has finished, and the result.
    pub(super) async fn exchange(
        &mut self,
        sql: OwnSql,
        parameters: &[&str],
    ) -> (usize, Result<Rows, Error>) {
        if let Err(lost) = self.check_link() {
            return (0, Err(lost));
        }
        if let Some(clean) = &mut self.clean_state {
            clean.changes += DB::changes_by(sql.0.as_str());
        }
        let (mut finished, mut rows) = (0, Vec::new());
        let run = async {
            let mut arguments = None;
            for text in parameters {
                DB::bind_text(arguments.get_or_insert_default(), text)?;
            }
            let mut query = Query::new(sql.0, arguments);
            if self.tuning.transaction_pooler {
                query.forget();
            }
            let mut steps = DB::fetch_many(self.link.connection()?, query);
            while let Some(step) = steps.try_next().await? {
                match step {
                    Either::Left(_) => finished += 1,
                    Either::Right(row) => rows
                        .push((0..row.len()).map(|column| DB::text(&row, column)).collect::<Result<_, _>>()?),
                }
            }
            // After a COPY that a borrower dropped, sqlx can take an earlier reply for this one's.
            if finished == 0 {
                return Err(sqlx::Error::Protocol(
                    "the connection's replies no longer match its requests".into(),
                ));
            }
            Ok(())
        };
        let result = run.await.map_err(|error| self.own_error(error));
        (finished, result.map(|()| rows))
    }

    pub(super) async fn ask(&mut self, sql: impl Into<OwnSql>, parameters: &[&str]) -> Result<Rows, Error> {
        self.exchange(sql.into(), parameters).await.1
    }

    pub(super) async fn command(&mut self, sql: impl Into<OwnSql>) -> Result<(), Error> {
        self.ask(sql, &[]).await.map(drop)
    }

    pub(super) async fn run_command(&mut self, command: Command) -> Result<(), Error> {
        let parameters: Vec<_> = command.parameters.iter().map(String::as_str).collect();
        self.ask(command.sql.into_owned(), &parameters).await.map(drop)
    }

    /// Runs one of the driver's own methods on the connection.
    pub(super) async fn call<T>(
        &mut self,
        method: impl for<'c> FnOnce(&'c mut DB::Connection) -> Pending<'c, T>,
    ) -> Result<T, Error> {
        self.check_link()?;
        let result = async { method(self.link.connection()?).await }.await;
        result.map_err(|error| self.own_error(error))
    }

    /// Whether the server takes `sql` or refuses it. It fails if the reply shows neither, as after a cancel.
    pub(super) async fn accepts(&mut self, sql: &'static str) -> Result<bool, Error> {
        match self.command(sql).await {
            Err(error) if Meaning::of(&error).is_some_and(Meaning::is_refusal) => Ok(false),
            result => result.map(|()| true),
        }
    }

    /// Sends `sql`, which ends a transaction or a savepoint, and returns the evidence of its outcome.
    pub(super) async fn end_with(&mut self, sql: impl Into<OwnSql>) -> Evidence {
        self.end_after(0, sql).await
    }

    /// Like `end_with`, for a query that has `leading` statements in front of the one that ends the transaction.
    pub(super) async fn end_after(&mut self, leading: usize, sql: impl Into<OwnSql>) -> Evidence {
        if let Err(lost) = self.check_link() {
            return Evidence::NotRun(lost);
        }
        match self.exchange(sql.into(), &[]).await {
            (finished, Err(error)) if finished <= leading => {
                if DB::CONFIRMS_STATEMENTS {
                    Evidence::Unconfirmed(error)
                } else {
                    Evidence::Hidden(error)
                }
            }
            (_, result) => Evidence::Confirmed(result.err()),
        }
    }

    /// Runs the coordinator's SQL, and returns the first value of each row. Outside a transaction, a write first waits
    /// in the writers' queue.
    pub async fn ask_log(&mut self, sql: String, unwanted: impl Future) -> Result<Vec<String>, Error> {
        let _turn = match self.transaction {
            None if Effects::of(&sql, DB::DIALECT).access == Access::Reads => None,
            None => self.turn_to_write(Writer::Coordinator, unwanted).await?,
            Some(_) => self.verify().await.map(|()| None)?,
        };
        Ok(self.ask(sql, &[]).await?.into_iter().filter_map(|row| row.into_iter().next()).collect())
    }

    /// Runs SQL of the pool's own that leaves session state, under the rules for the application's.
    pub async fn set_state(&mut self, sql: String) -> Result<(), Error> {
        let effects = Effects::of(&sql, DB::DIALECT);
        self.admit(effects)?;
        self.note(effects);
        self.command(sql).await
    }

    pub async fn ping(&mut self) -> Result<(), Error> {
        self.call(|connection| Box::pin(sqlx::Connection::ping(connection))).await
    }

    pub async fn standing(&mut self, role: Role) -> Result<Standing, Error> {
        self.call(|connection| DB::standing(connection, role)).await?
    }
}

/// SQL that the pool has written. Any text of the application's in it has been quoted.
pub(super) struct OwnSql(pub SqlStr);

impl From<&'static str> for OwnSql {
    fn from(sql: &'static str) -> Self {
        Self(sql.into_sql_str())
    }
}

impl From<String> for OwnSql {
    fn from(sql: String) -> Self {
        Self(AssertSqlSafe(sql).into_sql_str())
    }
}
