//! Running the pool's own SQL, and reporting what was seen of it.

use futures_util::TryStreamExt;
use scopepool::Error;
use scopepool::rules::codes::Meaning;
use scopepool::rules::outcome::Evidence;
use sqlx::{AssertSqlSafe, Either, Row, SqlSafeStr, SqlStr};

use super::Session;
use crate::Backend;
use crate::backend::Query;
use crate::errors::{Described, convert};

/// Each row, with its values as text.
pub(super) type Rows = Vec<Vec<String>>;

impl<DB: Backend> Session<DB> {
    /// The error of one of the pool's own commands.
    pub(super) fn own_error(&mut self, error: sqlx::Error) -> Error {
        self.heed(convert::<DB, _>(error, Described))
    }

    /// Runs SQL of the pool's own. Returns how many of its statements the server has finished, and the result.
    pub(super) async fn exchange(&mut self, sql: Text, parameters: &[&str]) -> (usize, Result<Rows, Error>) {
        if let Err(lost) = self.check_link() {
            return (0, Err(lost));
        }
        let (mut finished, mut rows) = (0, Vec::new());
        let run = async {
            let mut arguments = None;
            for text in parameters {
                DB::bind_text(arguments.get_or_insert_default(), text)?;
            }
            let mut steps = DB::fetch_many(self.link.connection()?, Query::new(sql.0, arguments));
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

    pub(super) async fn ask(&mut self, sql: impl Into<Text>, parameters: &[&str]) -> Result<Rows, Error> {
        self.exchange(sql.into(), parameters).await.1
    }

    pub(super) async fn command(&mut self, sql: impl Into<Text>) -> Result<(), Error> {
        self.ask(sql, &[]).await.map(drop)
    }

    /// Whether the server takes `sql` or refuses it. A cancel is neither, and so is an error.
    pub(super) async fn accepts(&mut self, sql: &'static str) -> Result<bool, Error> {
        match self.command(sql).await {
            Err(error) if Meaning::of(&error).is_some_and(Meaning::is_refusal) => Ok(false),
            result => result.map(|()| true),
        }
    }

    /// Sends `sql`, which ends a transaction or a savepoint, and returns what that has shown.
    pub(super) async fn end_with(&mut self, sql: impl Into<Text>) -> Evidence {
        if let Err(lost) = self.check_link() {
            return Evidence::NotRun(lost);
        }
        match self.exchange(sql.into(), &[]).await {
            (0, Err(error)) if DB::CONFIRMS_STATEMENTS => Evidence::Unconfirmed(error),
            (0, Err(error)) => Evidence::Hidden(error),
            (_, result) => Evidence::Confirmed(result.err()),
        }
    }

    pub async fn ping(&mut self) -> Result<(), Error> {
        let ping = async { sqlx::Connection::ping(self.link.connection()?).await };
        ping.await.map_err(|error| self.own_error(error))
    }
}

/// SQL that the pool has written. No text of the application's is ever part of it.
pub(super) struct Text(pub SqlStr);

impl From<&'static str> for Text {
    fn from(sql: &'static str) -> Self {
        Self(sql.into_sql_str())
    }
}

impl From<String> for Text {
    fn from(sql: String) -> Self {
        Self(AssertSqlSafe(sql).into_sql_str())
    }
}
