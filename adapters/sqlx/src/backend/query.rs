//! An owned query, which can be sent to a connection's task.

use scopepool::internal::WriterPass;
use sqlx::error::BoxDynError;
use sqlx::{AssertSqlSafe, Database, Execute, SqlSafeStr, SqlStr};

/// A query that borrows nothing, so that it can go to the connection's task. It is a box, as each of the
/// futures on its way there would hold a copy.
#[expect(missing_debug_implementations, reason = "its SQL and its arguments can hold secrets")]
pub struct Query<DB: Database>(Box<Parts<DB>>);

struct Parts<DB: Database> {
    sql: SqlStr,
    /// Without arguments, the SQL is sent unprepared and may have several statements.
    arguments: Option<DB::Arguments>,
    statement: Option<DB::Statement>,
    persistent: bool,
    /// It must not write, even if its transaction may.
    is_read_only: bool,
    pass: Option<WriterPass>,
}

impl<DB: Database> Query<DB> {
    pub fn take<'q>(mut query: impl Execute<'q, DB>) -> sqlx::Result<Self> {
        let (statement, persistent) = (query.statement().cloned(), query.persistent());
        let arguments = query.take_arguments().map_err(sqlx::Error::Encode)?;
        Ok(Self(Box::new(Parts {
            sql: query.sql(),
            arguments,
            statement,
            persistent,
            is_read_only: false,
            pass: None,
        })))
    }

    pub fn new(sql: SqlStr, arguments: Option<DB::Arguments>) -> Self {
        Self(Box::new(Parts {
            sql,
            arguments,
            statement: None,
            persistent: true,
            is_read_only: false,
            pass: None,
        }))
    }

    pub fn duplicate(&self) -> Self
    where
        DB::Arguments: Clone,
    {
        let Parts { sql, arguments, statement, persistent, is_read_only, .. } = &*self.0;
        Self(Box::new(Parts {
            sql: sql.clone(),
            arguments: arguments.clone(),
            statement: statement.clone(),
            persistent: *persistent,
            is_read_only: *is_read_only,
            pass: None,
        }))
    }

    pub fn set_read_only(&mut self, on: bool) {
        self.0.is_read_only = on;
    }

    pub fn set_pass(&mut self, pass: Option<WriterPass>) {
        self.0.pass = pass;
    }

    pub fn take_pass(&mut self) -> Option<WriterPass> {
        self.0.pass.take()
    }

    pub fn is_read_only(&self) -> bool {
        self.0.is_read_only
    }

    pub fn is_prepared(&self) -> bool {
        self.0.arguments.is_some()
    }

    /// Keeps the statement out of sqlx's cache, and gives it no name on the server.
    pub fn forget(&mut self) {
        self.0.persistent = false;
    }

    /// Makes the server parse the query again. sqlx uses a cached statement even for a query that is not persistent, so
    /// the SQL must differ.
    pub fn bypass_cache(&mut self) {
        self.forget();
        if self.is_prepared() {
            self.0.sql = AssertSqlSafe(format!("{}\n-- not cached", self.text())).into_sql_str();
        }
    }

    /// Appends more statements, which makes this a simple query. It must have no parameters.
    pub fn append(&mut self, sql: &str) {
        self.unprepare();
        self.0.sql = AssertSqlSafe(format!("{}{sql}", self.text())).into_sql_str();
    }

    /// Makes it a simple query, unless it has parameters.
    pub fn unprepare(&mut self) {
        self.0.arguments.take_if(|arguments| sqlx::Arguments::len(arguments) == 0);
    }

    pub fn sql_str(&self) -> SqlStr {
        self.0.sql.clone()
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
