//! What differs between sqlx's drivers in their types. What differs in SQL is in `session/commands.rs`.

/// The part of [`Driver`] that is the same for each, but that sqlx does not let generic code say.
macro_rules! executor_methods {
    () => {
        fn fetch_many(
            connection: &mut Self::Connection,
            query: super::Query<Self>,
        ) -> super::Steps<'_, Self> {
            sqlx::Executor::fetch_many(connection, query)
        }

        fn fetch_optional(
            connection: &mut Self::Connection,
            query: super::Query<Self>,
        ) -> super::Pending<'_, Option<Self::Row>> {
            sqlx::Executor::fetch_optional(connection, query)
        }

        fn prepare<'c>(
            connection: &'c mut Self::Connection,
            sql: sqlx::SqlStr,
            types: &'c [Self::TypeInfo],
        ) -> super::Pending<'c, Self::Statement> {
            sqlx::Executor::prepare_with(connection, sql, types)
        }

        fn describe(
            connection: &mut Self::Connection,
            sql: sqlx::SqlStr,
        ) -> super::Pending<'_, sqlx::Describe<Self>> {
            sqlx::Executor::describe(connection, sql)
        }

        fn text(row: &Self::Row, column: usize) -> sqlx::Result<String> {
            sqlx::Row::try_get_unchecked(row, column)
        }

        fn bind_text(arguments: &mut Self::Arguments, text: &str) -> sqlx::Result<()> {
            sqlx::Arguments::add(arguments, text).map_err(sqlx::Error::Encode)
        }
    };
}

#[cfg(feature = "mysql")]
mod mysql;
#[cfg(feature = "postgres")]
mod postgres;
#[cfg(feature = "sqlite")]
mod sqlite;

use std::sync::Arc;

use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use scopepool::adapter::Dialect;
use scopepool::rules::codes::Code;
use scopepool::{Credentials, Error};
use sqlx::error::{BoxDynError, DatabaseError};
use sqlx::{Database, Describe, Either, Execute, SqlStr};

pub type Options<DB> = <<DB as Database>::Connection as sqlx::Connection>::Options;
pub type Pending<'c, T> = BoxFuture<'c, sqlx::Result<T>>;
/// The end of one statement of a text, or a row.
pub type Step<DB> = Either<<DB as Database>::QueryResult, <DB as Database>::Row>;
pub type Steps<'c, DB> = BoxStream<'c, sqlx::Result<Step<DB>>>;

/// A database that can be pooled: `Postgres`, `MySql` or `Sqlite`. It cannot be implemented elsewhere.
#[cfg(not(feature = "sea-orm"))]
pub trait Backend: Driver {}

/// A database that can be pooled: `Postgres`, `MySql` or `Sqlite`. It cannot be implemented elsewhere.
#[cfg(feature = "sea-orm")]
pub trait Backend: Driver + crate::orm::OrmDriver {}

/// Stops the statement that a connection is running, from outside it.
pub trait Stop: Send + Sync {
    /// Once it has returned, and `resume` has been called, it can hit no later statement.
    fn stop(&self) -> Pending<'_, ()>;

    /// Lets statements run again.
    fn resume(&self) {}
}

pub trait Driver: Database + sqlx::database::HasStatementCache {
    const DIALECT: Dialect;
    /// Whether any error aborts the open transaction, until a rollback.
    const ERRORS_ABORT: bool = false;
    /// Whether the server reports each statement that has finished, even if an error follows.
    const CONFIRMS_STATEMENTS: bool = false;

    fn fetch_many(connection: &mut Self::Connection, query: Query<Self>) -> Steps<'_, Self>;

    fn fetch_optional(
        connection: &mut Self::Connection,
        query: Query<Self>,
    ) -> Pending<'_, Option<Self::Row>>;

    fn prepare<'c>(
        connection: &'c mut Self::Connection,
        sql: SqlStr,
        types: &'c [Self::TypeInfo],
    ) -> Pending<'c, Self::Statement>;

    fn describe(connection: &mut Self::Connection, sql: SqlStr) -> Pending<'_, Describe<Self>>;

    fn text(row: &Self::Row, column: usize) -> sqlx::Result<String>;

    fn bind_text(arguments: &mut Self::Arguments, text: &str) -> sqlx::Result<()>;

    /// About how much memory the row takes.
    fn size(row: &Self::Row) -> usize;

    /// `None` if the error is not this driver's.
    fn code(error: &dyn DatabaseError) -> Option<Code<'_>>;

    /// Whether a dial that failed so may succeed later.
    fn refuses_for_now(error: &dyn DatabaseError) -> bool {
        error.is_transient_in_connect_phase()
    }

    fn sign_on(options: Options<Self>, credentials: &Credentials) -> Result<Options<Self>, Error>;

    /// The options with which every connection reaches the same database, and a connection that must
    /// stay open for that.
    fn share(options: Options<Self>) -> Pending<'static, (Options<Self>, Option<Self::Connection>)> {
        Box::pin(async { Ok((options, None)) })
    }

    /// Readies a new connection for the pool, and returns the means to stop its statements.
    fn set_up(connection: &mut Self::Connection, options: Options<Self>) -> Pending<'_, Arc<dyn Stop>>;
}

/// A query that borrows nothing, so that it can go to the connection's task. It is a box, as each of the
/// futures on its way there would hold a copy.
#[expect(missing_debug_implementations, reason = "its text and its arguments can hold secrets")]
pub struct Query<DB: Database>(Box<Parts<DB>>);

struct Parts<DB: Database> {
    sql: SqlStr,
    /// With none, the text goes unprepared and may have several statements.
    arguments: Option<DB::Arguments>,
    statement: Option<DB::Statement>,
    persistent: bool,
}

impl<DB: Database> Query<DB> {
    pub fn take<'q>(mut query: impl Execute<'q, DB>) -> sqlx::Result<Self> {
        let (statement, persistent) = (query.statement().cloned(), query.persistent());
        let arguments = query.take_arguments().map_err(sqlx::Error::Encode)?;
        Ok(Self(Box::new(Parts { sql: query.sql(), arguments, statement, persistent })))
    }

    pub fn new(sql: SqlStr, arguments: Option<DB::Arguments>) -> Self {
        Self(Box::new(Parts { sql, arguments, statement: None, persistent: true }))
    }

    pub fn is_prepared(&self) -> bool {
        self.0.arguments.is_some()
    }

    pub fn text(&self) -> &str {
        self.0.sql.as_str()
    }
}

impl<DB: Database> Execute<'_, DB> for Query<DB> {
    fn sql(self) -> SqlStr {
        self.0.sql
    }

    fn statement(&self) -> Option<&DB::Statement> {
        self.0.statement.as_ref()
    }

    fn take_arguments(&mut self) -> Result<Option<DB::Arguments>, BoxDynError> {
        Ok(self.0.arguments.take())
    }

    fn persistent(&self) -> bool {
        self.0.persistent
    }
}
