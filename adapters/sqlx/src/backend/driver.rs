//! What the adapter needs to know of a database and its driver.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use scopepool::adapter::Dialect;
use scopepool::internal::rules::codes::Code;
use scopepool::manager::{Begin, Properties, Role, Standing};
use scopepool::{Credentials, Error};
use sqlx::error::DatabaseError;
use sqlx::{Database, Describe, Either, SqlStr};

use super::hosts::Hosts;
use super::query::Query;
use super::reconnect::Reconnect;

pub type Options<DB> = <<DB as Database>::Connection as sqlx::Connection>::Options;
pub type Pending<'c, T> = BoxFuture<'c, sqlx::Result<T>>;
/// One item of a query's reply: a row, or the end of one statement.
pub type Step<DB> = Either<<DB as Database>::QueryResult, <DB as Database>::Row>;
pub type Steps<'c, DB> = BoxStream<'c, sqlx::Result<Step<DB>>>;

/// Stops the statement that a connection is running, from outside it.
pub trait Stop: Send + Sync {
    /// Stops the running statement. Once this has returned and `resume` has been called, no later statement is
    /// affected.
    fn stop(&self) -> Pending<'_, ()>;

    /// Ends the session, so that nothing more can commit on it. Behind a pooler its transaction is found by its `tag`.
    fn end_session<'a>(&'a self, tag: Option<&'a str>) -> Pending<'a, ()>;

    /// Lets statements run again.
    fn resume(&self) {}

    /// How long to wait for a statement to stop before its connection is closed.
    fn timeout(&self) -> Duration {
        Duration::from_secs(2)
    }
}

/// What the adapter learns about a connection when it opens.
#[expect(missing_debug_implementations, reason = "no user can name it")]
pub struct ConnectionInfo {
    pub stop: Arc<dyn Stop>,
    /// Whether the server accepts writes.
    pub is_writable: bool,
    /// Whether its commits wait for a standby, in a way that can end early without an error.
    pub has_standby: bool,
    /// SQL that removes session state. Its last row is `on` if the session is then read-only, and each other row is
    /// more SQL to run. If a database has none, a connection with session state is closed.
    pub reset: Option<String>,
}

/// A pooler in transaction mode, by what it does with the statements in sqlx's cache. sqlx gives those the same names on
/// every connection.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Pooler {
    /// It keeps each client's statements apart, and takes them to whichever backend the client gets.
    CarriesStatements,
    /// It passes the names on, so one client could run another's statement.
    MixesUpStatements,
    /// sqlx's statement cache is off, so the pooler sees no named statements.
    SeesNoNames,
}

/// A snapshot of a session's state. Two snapshots differ if any state was left between them.
#[derive(Clone, Default, PartialEq)]
#[expect(missing_debug_implementations, reason = "no user can name it, and its values can be secrets")]
pub struct ShownState {
    /// How many commands that can leave state the session has run.
    pub changes: u64,
    /// Whether it is read-only, if that is not covered by `changes`.
    pub is_read_only: Option<bool>,
    pub values: Vec<Option<Vec<u8>>>,
}

/// SQL that shows whether a transaction is open, as sqlx does not expose the server's status.
#[derive(Debug)]
pub enum StatusProbe {
    /// The query gives `t` inside a transaction.
    Answers(&'static str),
    /// The server accepts the statement only inside a transaction.
    WorksInside(&'static str),
    WorksOutside(&'static str),
}

/// SQL that tells a deadlock from a commit on an unseen loan. Both end the transaction without the pool seeing it.
#[derive(Debug)]
pub struct CommitWatch {
    /// Keeps the statements after the transaction's end from committing by themselves.
    pub start: &'static str,
    /// Gives rows that change with each command that may commit.
    pub count: &'static str,
    /// Replaces [`Driver::STATUS_PROBE`] between `start` and `stop`.
    pub probe: StatusProbe,
    /// Undoes `start`. It would commit a transaction that is still open.
    pub stop: &'static str,
}

/// How read-only work is kept from writing, in a transaction that may write.
#[derive(Debug)]
pub enum WriteGuard {
    /// It runs in a read-only savepoint.
    Savepoint,
    /// The session is set read-only while the work runs.
    Session,
    /// The server cannot refuse the write. This query counts the session's writes, and runs before and after the work.
    Counted(&'static str),
}

pub trait Driver: Database<Arguments: Clone> + sqlx::database::HasStatementCache {
    const DIALECT: Dialect;
    /// Whether any error aborts the open transaction, until a rollback.
    const ERRORS_ABORT: bool = false;
    /// Whether the server reports each statement that has finished, even if an error follows.
    const CONFIRMS_STATEMENTS: bool = false;
    /// Whether a statement can commit the open transaction implicitly, as DDL does on MySQL.
    const COMMITS_UNASKED: bool = false;
    /// Whether a rollback can leave writes in place, which [`left_writes`](Self::left_writes) then finds.
    const CAN_LEAVE_WRITES: bool = false;
    /// Whether the database has PostgreSQL's settings, including `lock_timeout`. The other databases limit lock waits
    /// themselves.
    const HAS_SETTINGS: bool = false;
    /// Whether a transaction can say that it is read-only. If not, the session is read-only while it lasts.
    const HAS_ACCESS_MODES: bool = true;
    /// Whether the database produces each row on demand, so that a query can stop at its first.
    const MAKES_ROWS_ON_DEMAND: bool = false;
    /// Whether a transaction can go on from a savepoint after one of its writes was stopped.
    const STOP_SPARES_TRANSACTION: bool = true;
    /// Whether a `ROLLBACK` outside a transaction is an error.
    const REFUSES_IDLE_ROLLBACK: bool = false;

    /// Whether sqlx reaches the database over a socket. SQLite runs in a thread instead.
    const HAS_SOCKET: bool = true;
    /// Whether the server limits the prepared statements of all its sessions together.
    const LIMITS_STATEMENTS: bool = false;
    /// SQL that makes the server stop a statement whose client has disconnected. The pool relies on that when no second
    /// connection can be opened for a cancel. The first query runs on connecting. If it returns a row, the second runs
    /// after each reset.
    const WATCH_CLIENT: Option<(&'static str, &'static str)> = None;

    /// Whether [`ConnectionInfo::reset`] has SQL. If not, [`session_state`](Self::session_state) is used after a loan.
    const HAS_RESET: bool = false;

    const STATUS_PROBE: StatusProbe;
    const WRITE_GUARD: WriteGuard;
    /// Fails if the open transaction is aborted.
    const ABORT_PROBE: &'static str = "SELECT 1";
    /// A query for the session's default properties. Its rows go to
    /// [`restore_properties`](Self::restore_properties).
    const DEFAULT_PROPERTIES: &'static str;

    /// A query for whether the open transaction has written, and whether it cannot be prepared. If a database has none,
    /// the pool judges by the SQL that ran, and never prepares a transaction.
    const SURVEY_WRITES: Option<&'static str> = None;
    /// Releases the locks of a transaction that has only read, where those would block another branch's commit.
    const RELEASE_READ_LOCKS: Option<&'static str> = None;
    /// Fails if a commit would fail on a deferred constraint.
    const CHECK_CONSTRAINTS: Option<&'static str> = None;
    /// On a database without `CHECK_CONSTRAINTS`, this counts the rows that break a deferred constraint.
    const COUNT_VIOLATIONS: Option<&'static str> = None;
    /// If the database has one writer at a time: a query for how many milliseconds a second writer may wait.
    const WRITERS_WAIT: Option<&'static str> = None;
    /// The explanation to add to the error when a transaction cannot begin because of a conflict.
    const CONFLICT_AT_BEGIN: Option<&'static str> = None;

    /// Gives the open transaction's isolation level. If a database has none, a transaction that has asked for no level
    /// is taken to need no more than read committed.
    const ISOLATION: Option<&'static str> = None;
    const COMMIT_WATCH: Option<CommitWatch> = None;

    fn begin(begin: &Begin) -> String;

    /// Returns the SQL that takes a session from its defaults to these properties, or `None` if they are the defaults.
    fn configure(properties: Properties) -> Option<String>;

    /// The SQL that puts back what [`configure`](Self::configure) changes.
    fn restore_properties(defaults: &[Vec<String>]) -> String {
        defaults.concat().concat()
    }

    /// Whether the rollback that has just run has left writes in place. `made_temporary` says that the transaction
    /// has created a temporary table.
    fn left_writes(_: &mut Self::Connection, _made_temporary: bool) -> Pending<'_, bool> {
        Box::pin(async { Ok(false) })
    }

    /// Whether a rollback undoes the writes to every table that the user can see.
    fn undoes_every_table(_: &mut Self::Connection) -> Pending<'_, bool> {
        Box::pin(async { Ok(true) })
    }

    /// Returns the session's state, or `None` if the server does not show all of it. With `after_loan` it first ends
    /// any transaction, and may remove the state that it finds.
    fn session_state(_: &mut Self::Connection, _after_loan: bool) -> Pending<'_, Option<ShownState>> {
        Box::pin(async { Ok(None) })
    }

    /// How much the pool's own SQL adds to [`ShownState::changes`].
    fn changes_by(_sql: &str) -> u64 {
        0
    }

    /// Runs when a borrower has dropped the connection. sqlx closes the connection if this or the next command fails.
    fn after_release(_: &mut Self::Connection) -> impl Future<Output = sqlx::Result<()>> + Send {
        async { Ok(()) }
    }

    /// Waits for the replies that nobody has read. It fails at each error among them.
    ///
    /// sqlx does not count the reply to a dropped `COPY`. The sign of that is an empty reply to the first command after
    /// a ping.
    fn drain(connection: &mut Self::Connection) -> Pending<'_, ()> {
        Box::pin(sqlx::Connection::ping(connection))
    }

    /// Returns the server's replication position, in the given `role`. The inner error is for a reply that holds no
    /// position.
    fn standing(connection: &mut Self::Connection, role: Role) -> Pending<'_, Result<Standing, Error>>;

    /// Returns the server's error code, or `None` if the error is not this driver's.
    fn code(error: &dyn DatabaseError) -> Option<Code<'_>>;

    /// Reads a connection string, and refuses one that is ambiguous or asks for a protection that sqlx lacks.
    fn read_url(url: &str) -> Result<Hosts<Self>, Error>;

    /// Describes the server that the options name, for an error message.
    fn place(options: &Options<Self>) -> String;

    /// The same options, but certificates are read from their files again. sqlx would keep the first ones for ever.
    fn afresh(options: Options<Self>) -> Options<Self> {
        options
    }

    fn with_credentials(options: Options<Self>, credentials: &Credentials) -> Result<Options<Self>, Error>;

    /// The same options, changed so that connecting fails at once, without any I/O.
    fn leading_nowhere(options: Options<Self>) -> Options<Self>;

    /// Returns options with which every connection reaches the same database. For an in-memory database it also returns
    /// a connection that keeps the database alive.
    fn share(options: Options<Self>) -> Pending<'static, (Options<Self>, Option<Self::Connection>)> {
        Box::pin(async { Ok((options, None)) })
    }

    /// Prepares a new connection for the pool, and reports what the server is like.
    fn inspect_new(
        connection: &mut Self::Connection,
        reconnect: Reconnect<Self>,
    ) -> Pending<'_, ConnectionInfo>;

    /// Detects the pooler that a new connection is behind. `told` is the value of `transaction_pooler`, if that is set.
    fn pooler(_: &mut Self::Connection, _told: Option<bool>) -> Pending<'_, Option<Pooler>> {
        Box::pin(async { Ok(None) })
    }

    /// The same options, with the statement cache off. Only a database that can have a pooler needs this.
    fn without_cache(options: Options<Self>) -> Options<Self> {
        options
    }

    fn rows_affected(result: &Self::QueryResult) -> u64;

    /// About how much memory the row takes.
    fn size(row: &Self::Row) -> usize;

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
}

/// Implements the last methods of [`Driver`]. They are the same for each database, but sqlx's traits do not allow
/// generic code for them.
macro_rules! executor_methods {
    () => {
        fn rows_affected(result: &Self::QueryResult) -> u64 {
            result.rows_affected()
        }

        fn fetch_many(
            connection: &mut Self::Connection,
            query: crate::backend::query::Query<Self>,
        ) -> crate::backend::driver::Steps<'_, Self> {
            sqlx::Executor::fetch_many(connection, query)
        }

        fn fetch_optional(
            connection: &mut Self::Connection,
            query: crate::backend::query::Query<Self>,
        ) -> crate::backend::driver::Pending<'_, Option<Self::Row>> {
            sqlx::Executor::fetch_optional(connection, query)
        }

        fn prepare<'c>(
            connection: &'c mut Self::Connection,
            sql: sqlx::SqlStr,
            types: &'c [Self::TypeInfo],
        ) -> crate::backend::driver::Pending<'c, Self::Statement> {
            sqlx::Executor::prepare_with(connection, sql, types)
        }

        fn describe(
            connection: &mut Self::Connection,
            sql: sqlx::SqlStr,
        ) -> crate::backend::driver::Pending<'_, sqlx::Describe<Self>> {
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
