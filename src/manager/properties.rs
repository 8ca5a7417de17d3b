//! What a request asks of its connection, and what a transaction asks of its branches.

use std::fmt;
use std::panic::Location;
use std::sync::Arc;

/// A transaction isolation level, ordered from weakest to strictest.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
#[non_exhaustive]
pub enum Isolation {
    /// PostgreSQL runs this as read committed.
    ReadUncommitted,
    /// Each statement sees what was committed before it began.
    ReadCommitted,
    /// Every statement sees what was committed before the first began.
    RepeatableRead,
    /// Transactions act as if they ran one at a time, or fail retryably.
    Serializable,
}

/// A user name and a password. `Debug` hides the password.
///
/// ```
/// let credentials = scopepool::Credentials::new("reports", "s3cret");
/// assert!(!format!("{credentials:?}").contains("s3cret"));
/// ```
#[derive(Clone, Eq, PartialEq)]
pub struct Credentials(Arc<(String, String)>);

impl Credentials {
    /// Credentials for `user`. Leave the password empty where none is needed.
    ///
    /// ```no_run
    /// let credentials = scopepool::Credentials::new("app", "secret");
    /// ```
    pub fn new(user: impl Into<String>, password: impl Into<String>) -> Self {
        Self(Arc::new((user.into(), password.into())))
    }

    /// The user name.
    ///
    /// ```no_run
    /// assert_eq!(scopepool::Credentials::new("app", "secret").user(), "app");
    /// ```
    pub fn user(&self) -> &str {
        &self.0.0
    }

    /// The password.
    ///
    /// ```no_run
    /// assert_eq!(scopepool::Credentials::new("app", "secret").password(), "secret");
    /// ```
    pub fn password(&self) -> &str {
        &self.0.1
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials").field("user", &self.user()).finish_non_exhaustive()
    }
}

/// The isolation level and access mode that a connection works under.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
#[non_exhaustive]
pub struct Properties {
    /// `None` stands for the resource's own default.
    pub isolation: Option<Isolation>,
    /// Whether writes are to be refused.
    pub read_only: bool,
}

impl Properties {
    /// The stricter isolation level and the stricter access mode of the two.
    pub(crate) fn strictest(self, other: Self) -> Self {
        Self { isolation: self.isolation.max(other.isolation), read_only: self.read_only || other.read_only }
    }
}

/// How a [`Manager`](super::Manager) is to begin a transaction.
#[derive(Clone, Default)]
pub struct Begin {
    pub(crate) properties: Properties,
    pub(crate) deferrable: bool,
    /// The transaction may write even if the server's default is read-only.
    pub(crate) read_write: bool,
    pub(crate) settings: Vec<(String, String)>,
    pub(crate) local: bool,
    /// The transaction does not go to a replica, even if it only reads.
    pub(crate) on_primary: bool,
    pub(crate) call_site: Option<&'static Location<'static>>,
}

impl Begin {
    /// The isolation level and access mode.
    pub fn properties(&self) -> Properties {
        self.properties
    }

    /// Whether to wait for a snapshot that cannot fail to serialize.
    pub fn deferrable(&self) -> bool {
        self.deferrable
    }

    /// Names and values of settings that last for the transaction.
    pub fn settings(&self) -> &[(String, String)] {
        &self.settings
    }

    /// Where the application began it, if that is known.
    pub fn call_site(&self) -> Option<&'static Location<'static>> {
        self.call_site
    }

    /// Whether the application drives this transaction on a handle, and no context manages it.
    pub fn is_local(&self) -> bool {
        self.local
    }
}

// The values of settings are left out, as they can be secrets.
impl fmt::Debug for Begin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Begin")
            .field("properties", &self.properties)
            .field("deferrable", &self.deferrable)
            .field("settings", &self.settings.iter().map(|(name, _)| name).collect::<Vec<_>>())
            .finish()
    }
}

/// A savepoint, as a [`Manager`](super::Manager) sees it.
#[derive(Clone, Debug)]
pub struct Savepoint {
    pub(crate) depth: usize,
    pub(crate) stands_for: Option<Arc<Begin>>,
}

impl Savepoint {
    pub(crate) fn at(depth: usize) -> Self {
        Self { depth, stands_for: None }
    }

    /// If the test sandbox has opened it in place of a transaction, that transaction's options.
    pub fn stands_for(&self) -> Option<&Begin> {
        self.stands_for.as_deref()
    }

    /// How deep it is nested, from 1. At most one savepoint of each depth is open.
    pub fn depth(&self) -> usize {
        self.depth
    }
}
