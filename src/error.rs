//! The one error type.

use std::error::Error as StdError;
use std::fmt;
use std::sync::Arc;

type Source = Box<dyn StdError + Send + Sync>;

/// What went wrong, in the terms that a caller acts on.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// No connection came in time, or the pool is full and may not queue the request.
    WaitTimeout,
    /// Every connection is held by a context that is itself waiting for one.
    Deadlock,
    /// The transaction did not commit. [`Error::sqlstate`] and the source give the first cause.
    RolledBack,
    /// The work may or may not have committed. Look before you repeat it.
    InDoubt,
    /// A transaction or a statement ran past its timeout.
    Timeout,
    /// The pool is closed.
    Closed,
    /// The handle is cut off from its connection for good.
    Stale,
    /// Connecting failed in a way that may be temporary, so the pool tries again until the wait times out.
    Connect,
    /// Connecting failed in a way that waiting cannot cure: a wrong password, a bad certificate.
    Rejected,
    /// The connection broke. A statement outside a transaction may or may not have run.
    ConnectionLost,
    /// The server refused a statement.
    Database,
    /// A query returned no row, or several, where the method allows no such thing. [`Error::is_no_row`] says which.
    RowCount,
    /// The call breaks a rule of the pool or the driver; the message names it.
    Misuse,
    /// A setting or a connection string is wrong.
    Config,
    /// An error of a hook, a manager or a value's conversion.
    Other,
}

/// Which connections an error affects.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum Failure {
    /// The operation failed, and the connection still works.
    Ordinary,
    /// This connection is lost, for a reason that does not affect the others.
    Session,
    /// This connection is lost and the others probably are: the pool purges by its policy.
    Fatal,
}

/// What an error shows about the command that it answers.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Meaning {
    /// The server has refused the command, with a code that is known to rule out a commit.
    Refused,
    /// The server has failed the command, with a code that says nothing certain about a commit.
    Unlisted,
    /// The server has refused the command, and may accept the transaction if it runs again.
    Conflict,
    /// The server has refused the command, as it has waited too long for a lock.
    Locked,
    /// The server has refused the command, as the session may not write.
    ReadOnly,
    /// The command was stopped from outside. That can happen even after it has taken effect.
    Interrupted,
    /// The command may have taken effect, and the connection seems to have survived.
    Unclear,
    /// The commit has taken effect on its server, and a synchronous standby may lack it.
    Unreplicated,
    /// The command may have taken effect, and the connection is gone.
    Lost(Failure),
}

/// An error from the pool, a context or the resource behind them. It is cheap to clone.
///
/// `Display` is complete: it includes the server's message and SQLSTATE, and the statement, masked, with its call site.
///
/// ```
/// use scopepool::{Error, ErrorKind};
///
/// let error = Error::new(ErrorKind::Rejected, "the token has expired");
/// assert_eq!(error.kind(), ErrorKind::Rejected);
/// assert_eq!(error.to_string(), "the token has expired");
/// ```
#[derive(Clone)]
pub struct Error(Arc<Details>);

struct Details {
    kind: ErrorKind,
    message: String,
    sqlstate: Option<Box<str>>,
    retryable: bool,
    /// Set if the server or the link raised this error or its cause.
    meaning: Option<Meaning>,
    commit_id: Option<Box<str>>,
    constraint: Option<Box<str>>,
    is_no_row: bool,
    /// Whether this error only adds the statement's description to its source.
    adds_statement: bool,
    source: Option<Source>,
}

impl Error {
    /// Makes an error from a message or from another error, which becomes its source.
    ///
    /// ```no_run
    /// # async fn example(error: scopepool::Error) -> Result<(), scopepool::Error> {
    /// let error = scopepool::Error::new(scopepool::ErrorKind::Rejected, "the token has expired");
    /// # Ok(()) }
    /// ```
    pub fn new(kind: ErrorKind, cause: impl Into<Box<dyn StdError + Send + Sync>>) -> Self {
        let cause = cause.into();
        Self::from_parts(kind, cause.to_string(), None, false, Some(cause))
    }

    /// Makes an error of kind [`ErrorKind::Other`], for hooks and managers.
    ///
    /// ```no_run
    /// # async fn example(error: scopepool::Error) -> Result<(), scopepool::Error> {
    /// let port: u16 = "5432".parse().map_err(scopepool::Error::other)?;
    /// # Ok(()) }
    /// ```
    pub fn other(cause: impl Into<Box<dyn StdError + Send + Sync>>) -> Self {
        Self::new(ErrorKind::Other, cause)
    }

    /// Marks a conflict that running the transaction again may cure. For managers.
    ///
    /// ```no_run
    /// # async fn example(error: scopepool::Error) -> Result<(), scopepool::Error> {
    /// assert!(error.retryable().is_retryable());
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn retryable(self) -> Self {
        Self::from_parts(self.kind(), self.to_string(), self.sqlstate(), true, Some(self.clone().into()))
    }

    /// Gives it the server's error code. For managers.
    ///
    /// ```no_run
    /// # async fn example(error: scopepool::Error) -> Result<(), scopepool::Error> {
    /// assert_eq!(error.with_sqlstate("23505").sqlstate(), Some("23505"));
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn with_sqlstate(self, code: &str) -> Self {
        Self::from_parts(self.kind(), self.to_string(), Some(code), self.is_retryable(), Some(self.into()))
    }

    /// What went wrong.
    ///
    /// ```no_run
    /// # async fn example(error: scopepool::Error) -> Result<(), scopepool::Error> {
    /// let is_overloaded = error.kind() == scopepool::ErrorKind::WaitTimeout;
    /// # Ok(()) }
    /// ```
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// The server's five-character error code, of this error or of its cause.
    ///
    /// ```no_run
    /// # async fn example(error: scopepool::Error) -> Result<(), scopepool::Error> {
    /// let is_duplicate = error.sqlstate() == Some("23505");
    /// # Ok(()) }
    /// ```
    pub fn sqlstate(&self) -> Option<&str> {
        self.0.sqlstate.as_deref()
    }

    /// The name of the constraint that was violated, by this error or its cause. Of the databases, only PostgreSQL reports it.
    ///
    /// ```no_run
    /// # async fn example(error: scopepool::Error) -> Result<(), scopepool::Error> {
    /// let is_taken = error.constraint() == Some("users_email_key");
    /// # Ok(()) }
    /// ```
    pub fn constraint(&self) -> Option<&str> {
        self.causes().find_map(|cause| cause.0.constraint.as_deref())
    }

    /// Whether a query returned no row where it needed one. If it returned too many, this is false.
    ///
    /// ```no_run
    /// # async fn example(error: scopepool::Error) -> Result<(), scopepool::Error> {
    /// let status = if error.is_no_row() { 404 } else { 500 };
    /// # Ok(()) }
    /// ```
    pub fn is_no_row(&self) -> bool {
        self.0.is_no_row
    }

    /// Whether running the transaction again may succeed: a serialization failure, a deadlock in
    /// the server, a cached statement that a schema change outdated, or a commit that was settled as rolled back.
    ///
    /// ```no_run
    /// # async fn example(error: scopepool::Error) -> Result<(), scopepool::Error> {
    /// let status = if error.is_retryable() { 409 } else { 500 };
    /// # Ok(()) }
    /// ```
    pub fn is_retryable(&self) -> bool {
        self.0.retryable
    }

    /// The id of a commit that [`settle_commits`](crate::coordinator::Builder::settle_commits) has had to leave in doubt,
    /// for [`Coordinator::outcome_of`](crate::Coordinator::outcome_of). It is in the message too.
    ///
    /// ```no_run
    /// # async fn example(error: scopepool::Error) -> Result<(), scopepool::Error> {
    /// if let Some(id) = error.commit_id() {
    ///     eprintln!("ask about {id} later");
    /// }
    /// # Ok(()) }
    /// ```
    pub fn commit_id(&self) -> Option<&str> {
        self.0.commit_id.as_deref()
    }

    /// Sets the id of the commit that a new error is about.
    pub(crate) fn about_commit(mut self, id: &str) -> Self {
        self.details().commit_id = Some(id.into());
        self
    }

    /// Sets the name of the constraint that the server has reported.
    pub(crate) fn about_constraint(mut self, name: Option<Box<str>>) -> Self {
        self.details().constraint = name;
        self
    }

    fn details(&mut self) -> &mut Details {
        Arc::get_mut(&mut self.0).expect("a new error has no clones")
    }

    #[cfg(feature = "postgres")]
    pub(crate) fn no_row() -> Self {
        let mut error = Self::plain(ErrorKind::RowCount, "the query returned no row where one was expected");
        error.details().is_no_row = true;
        error
    }

    /// Adds the statement's description to a server's error. An error that already has one came from an earlier
    /// statement, and is left as it is.
    pub(crate) fn in_statement(self, words: impl FnOnce(&Self) -> String) -> Self {
        if self.kind() != ErrorKind::Database || self.causes().any(|cause| cause.0.adds_statement) {
            return self;
        }
        let (message, source) = ([&self.0.message, ", ", &words(&self)].concat(), Some(self.clone().into()));
        let mut named = Self::from_parts(self.kind(), message, self.sqlstate(), self.is_retryable(), source);
        named.details().adds_statement = true;
        named
    }

    /// Iterates over this error and the chain of our own errors that caused it.
    fn causes(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |error| error.0.source.as_ref()?.downcast_ref())
    }

    /// The message for our own logs. The server's message is left out, unless its SQLSTATE class never quotes values.
    pub(crate) fn redacted(&self) -> String {
        // The classes for connections, transactions, authentication, conflicts, resources, locks, shutdowns, privileges
        // and missing tables.
        const WITHOUT_VALUES: [&str; 12] =
            ["08", "25", "28", "3D", "40", "53", "55", "57", "58", "70", "42501", "42P01"];
        let report = self.causes().filter(|cause| cause.meaning().is_some()).last();
        match report.and_then(|report| Some((&report.0.message, report.sqlstate()?))) {
            Some((words, code)) if !WITHOUT_VALUES.iter().any(|class| code.starts_with(class)) => {
                self.0.message.replace(words, &format!("the server's error {code}"))
            }
            _ => self.0.message.clone(),
        }
    }

    pub(crate) fn from_parts(
        kind: ErrorKind,
        message: String,
        sqlstate: Option<&str>,
        retryable: bool,
        source: Option<Source>,
    ) -> Self {
        let cause = source.as_ref().and_then(|source| source.downcast_ref::<Self>());
        let (meaning, commit_id) =
            (cause.and_then(Self::meaning), cause.and_then(Self::commit_id).map(Box::from));
        Self(Arc::new(Details {
            kind,
            message,
            sqlstate: sqlstate.map(Box::from),
            retryable,
            meaning,
            commit_id,
            constraint: None,
            is_no_row: false,
            adds_statement: false,
            source,
        }))
    }

    /// Sets the [`Meaning`] of a new error.
    pub(crate) fn reporting(mut self, meaning: Meaning) -> Self {
        self.details().meaning = Some(meaning);
        self
    }

    pub(crate) fn meaning(&self) -> Option<Meaning> {
        self.0.meaning
    }

    pub(crate) fn plain(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self::from_parts(kind, message.into(), None, false, None)
    }

    pub(crate) fn misuse(message: impl Into<String>) -> Self {
        Self::plain(ErrorKind::Misuse, message)
    }

    pub(crate) fn config(message: impl Into<String>) -> Self {
        Self::plain(ErrorKind::Config, message)
    }

    /// An error of `kind` that this one caused, shown as `what` and then this one. For managers.
    ///
    /// It keeps the SQLSTATE, and stays retryable unless it is in doubt.
    ///
    /// ```no_run
    /// # async fn example(error: scopepool::Error) -> Result<(), scopepool::Error> {
    /// let error = error.causing(scopepool::ErrorKind::Connect, "the key could not be fetched");
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn causing(&self, kind: ErrorKind, what: impl fmt::Display) -> Self {
        let retryable = self.is_retryable() && kind != ErrorKind::InDoubt;
        Self::from_parts(
            kind,
            format!("{what}: {self}"),
            self.sqlstate(),
            retryable,
            Some(self.clone().into()),
        )
    }

    /// Wraps this error as the result of a transaction that it ended. An `InDoubt` is never turned into `RolledBack`.
    pub(crate) fn rolled_back(self) -> Self {
        match self.kind() {
            ErrorKind::RolledBack | ErrorKind::InDoubt => self,
            _ => self.causing(ErrorKind::RolledBack, "rolled back"),
        }
    }

    pub(crate) fn is_caused_by_a_timeout(&self) -> bool {
        self.causes().skip(1).any(|cause| cause.kind() == ErrorKind::Timeout)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.message)
    }
}

impl StdError for Error {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        let source = self.0.source.as_deref()?;
        if self.0.adds_statement { source.source() } else { Some(source) }
    }
}

// The source stays out: a server's detail line can quote the values of a row.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Error").field("kind", &self.0.kind).field("message", &self.0.message).finish()
    }
}
