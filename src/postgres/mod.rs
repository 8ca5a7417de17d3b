//! PostgreSQL, through tokio-postgres.
//!
//! [`PgHandle`] has the statement methods, and [`PgPool`] has the same as one-call forms. The
//! driver's types that they use are re-exported here, and the whole driver as [`driver`].

pub(crate) mod client;
mod conninfo;
mod errors;
#[cfg(fuzzing)]
#[path = "../../fuzz/parsers.rs"]
pub mod fuzzing;
mod link;
mod manager;
pub(crate) mod session;
mod timer;
mod two_phase;
pub(crate) mod wire;

use std::fmt;
use std::future::Future;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

#[doc(no_inline)]
pub use bytes::{Buf, Bytes};
pub use client::{
    Connection, CopyInSink, CopyOutStream, Cursor, Listener, RawClient, RowStream, SimpleQueryStream,
    Statement, ToStatement,
};
pub use link::Event;
use tokio::net::TcpStream;
/// The driver, for code that uses a [`RawClient`] or a [`Config`].
pub use tokio_postgres as driver;
pub use tokio_postgres::error::{DbError, SqlState};
use tokio_postgres::tls::{MakeTlsConnect, TlsConnect};
#[doc(no_inline)]
pub use tokio_postgres::{Column, Config, Notification, Row, SimpleQueryMessage, SimpleQueryRow, types};

use crate::rules::catalog::Catalog;
use crate::sql::Dialect;
use crate::{Error, Handle, Pool};
use conninfo::Target;

/// A pool of PostgreSQL connections.
pub type PgPool = Pool<Postgres>;

/// A handle from a [`PgPool`].
pub type PgHandle = Handle<Postgres>;

/// The manager of PostgreSQL connections: where they go, and how statements are sent.
///
/// ```
/// use std::time::Duration;
/// use scopepool::{Pool, Postgres};
///
/// let postgres = Postgres::from_url("postgres://app@db.example/shop?sslmode=disable")?
///     .statement_timeout(Duration::from_secs(10));
/// let pool = Pool::builder(postgres).max_size(8).build()?;
/// assert_eq!(pool.status().size, 0);
/// # Ok::<_, scopepool::Error>(())
/// ```
#[derive(Clone)]
pub struct Postgres {
    target: Arc<Target>,
    tuning: Tuning,
    /// Goes up when a schema change invalidates a cached statement, which makes every connection clear its cache.
    cache_epoch: Arc<AtomicU64>,
    catalog: Arc<Catalog>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Tuning {
    statement_cache: usize,
    statement_timeout: Option<Duration>,
    stream_buffer: usize,
    own_lock_timeout: Option<Duration>,
    /// `None` if each connection is to detect a pooler.
    transaction_pooler: Option<bool>,
}

impl Postgres {
    /// The SQL that creates the decision table of a [`Coordinator`](crate::Coordinator), for those
    /// who run their own migrations.
    pub const DECISION_TABLE_SQL: &'static str = crate::rules::decisions::POSTGRES_TABLE;

    /// Reads a connection string as `psql` does: a URL or `key=value` pairs, completed from the
    /// service file, the `PG*` variables and the password file. An empty string takes all from those.
    ///
    /// A string that is ambiguous is refused. The error names the part at fault, and never quotes a password.
    ///
    /// ```no_run
    /// # async fn example(postgres: scopepool::Postgres) -> Result<(), scopepool::Error> {
    /// let postgres = scopepool::Postgres::from_url("postgres://app@db/shop?sslmode=verify-full")?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Differences from `psql`
    ///
    /// | keyword or case | here |
    /// |---|---|
    /// | `connect_timeout` | Defaults to 10 s for each address, and covers TLS and authentication. |
    /// | `keepalives_idle`, `_interval`, `_count` | Default to 30 s, 10 s and 3. A 0 leaves one to the system. |
    /// | `require_auth`, `requirepeer`, `sslcrldir`, `sslpassword`, `sslkeylogfile`, `oauth_*`, `scram_*_key`, `replication` unless it is off, `gssencmode=require`, `sslcertmode=require`, `min_protocol_version` above 3.0 | Refused by name. |
    /// | `krbsrvname`, `gsslib`, `gssdelegation`, `sslcompression` | Accepted, with no effect. There is no GSSAPI. |
    /// | `client_encoding` | UTF-8 only. `PGCLIENTENCODING` is ignored. |
    /// | `requiressl`, `ssl=true` | They raise the `sslmode`, and never weaken one from the string, the service or the environment. After `jdbc:`, `ssl=true` alone means `verify-full`. |
    /// | An empty `sslmode`, `sslrootcert` or other protection | The service or the environment fills it in, or else it is refused. |
    /// | `sslrootcert` with no `sslmode` | It means `verify-ca`. |
    /// | A value that seems to hold another parameter, as in `password= sslmode=require` | Refused, unless it is quoted or percent-encoded. |
    /// | A protection that is given again, more weakly | Refused. |
    /// | An `@` in a URL's host or database; a connection string as a host, a user or a database | Refused, as it most likely holds a password. |
    /// | A service with a keyword twice, a nested `service`, or several pairs on a line | Refused. |
    /// | A named certificate file that is missing | An error in every mode that may use TLS. |
    pub fn from_url(connection_string: &str) -> Result<Self, Error> {
        Target::from_text(connection_string).map(Self::new)
    }

    /// Uses the driver's own configuration as it stands, without variables or files.
    ///
    /// ```no_run
    /// # async fn example(postgres: scopepool::Postgres) -> Result<(), scopepool::Error> {
    /// let postgres = scopepool::Postgres::from_config(scopepool::postgres::Config::new().host("db").user("app"))?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// [`Config`](crate::ErrorKind::Config) for one that cannot be used.
    pub fn from_config(config: &Config) -> Result<Self, Error> {
        Target::from_config(config).map(Self::new)
    }

    fn new(target: Target) -> Self {
        let tuning = Tuning {
            statement_cache: 256,
            statement_timeout: None,
            stream_buffer: 64 << 20,
            own_lock_timeout: Some(Duration::from_secs(5)),
            transaction_pooler: None,
        };
        Self {
            target: Arc::new(target),
            tuning,
            cache_epoch: Arc::default(),
            catalog: Catalog::new(Dialect::Postgres).into(),
        }
    }

    /// Uses your TLS connector in place of the built-in one, for cancel requests too.
    ///
    /// Verification is then the connector's job, so `build` refuses a connection string that asks
    /// for it. Use `sslmode=require`.
    ///
    /// ```no_run
    /// # async fn example(postgres: scopepool::Postgres) -> Result<(), scopepool::Error> {
    /// # let connector = scopepool::postgres::driver::NoTls;
    /// let postgres = postgres.tls_connector(connector);
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn tls_connector<T>(mut self, connector: T) -> Self
    where
        T: MakeTlsConnect<TcpStream, Stream: Send, TlsConnect: TlsConnect<TcpStream, Future: Send> + Send>,
        T: Clone + Send + Sync + 'static,
    {
        Arc::make_mut(&mut self.target).tls.connector = Some(Arc::new(connector));
        self
    }

    /// How many prepared statements each connection keeps, or 0 for none. SQL longer than 16 KiB is never cached.
    /// Default 256.
    ///
    /// ```no_run
    /// # async fn example(postgres: scopepool::Postgres) -> Result<(), scopepool::Error> {
    /// let postgres = postgres.statement_cache(1024);
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn statement_cache(mut self, entries: usize) -> Self {
        self.tuning.statement_cache = entries;
        self
    }

    /// How long to wait for a statement's reply. It is enforced on the client, so it also covers a connection that has
    /// stopped responding. For a stream, a `COPY` or the raw client it covers each wait. A commit gets this and the
    /// pool's `cleanup_timeout`, and is then in doubt. Default none.
    ///
    /// ```no_run
    /// # async fn example(postgres: scopepool::Postgres) -> Result<(), scopepool::Error> {
    /// let postgres = postgres.statement_timeout(std::time::Duration::from_secs(30));
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn statement_timeout(mut self, limit: impl Into<Option<Duration>>) -> Self {
        self.tuning.statement_timeout = limit.into();
        self
    }

    /// How many bytes of a row stream's unread rows move to memory, so that other work on its
    /// connection can go ahead. Past that, the other work fails unsent. Default 64 MiB.
    ///
    /// ```no_run
    /// # async fn example(postgres: scopepool::Postgres) -> Result<(), scopepool::Error> {
    /// let postgres = postgres.stream_buffer(8 << 20);
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn stream_buffer(mut self, bytes: usize) -> Self {
        self.tuning.stream_buffer = bytes;
        self
    }

    /// How long a statement may wait for a lock that could be part of a cycle which no one server sees. That is so if
    /// its transaction, or one that it suspends, also has connections to another server, or if the server is behind a
    /// transaction pooler. A `lock_timeout` of your own takes precedence. Default 5 s.
    ///
    /// A cycle on one server fails within about a second whatever this says, and any other wait
    /// there is not cut short.
    ///
    /// ```no_run
    /// # async fn example(postgres: scopepool::Postgres) -> Result<(), scopepool::Error> {
    /// let postgres = postgres.own_lock_timeout(std::time::Duration::from_secs(2));
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn own_lock_timeout(mut self, limit: impl Into<Option<Duration>>) -> Self {
        self.tuning.own_lock_timeout = limit.into();
        self
    }

    /// Whether the server is a pooler in transaction mode, such as PgBouncer. No statement is then left prepared on
    /// the server, and statements that set session state are refused.
    ///
    /// By default each connection detects a pooler, and takes it to be in transaction mode. Give `false` for one in
    /// session mode, or for a proxy that only passes sessions on.
    ///
    /// ```no_run
    /// # async fn example(postgres: scopepool::Postgres) -> Result<(), scopepool::Error> {
    /// let postgres = postgres.transaction_pooler(false);
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn transaction_pooler(mut self, on: bool) -> Self {
        self.tuning.transaction_pooler = Some(on);
        self
    }
}

impl fmt::Debug for Postgres {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Target { hosts, user, dbname, tls, channel_binding, .. } = &*self.target;
        f.debug_struct("Postgres")
            .field("hosts", &hosts.iter().map(ToString::to_string).collect::<Vec<_>>())
            .field("user", user)
            .field("dbname", dbname)
            .field("sslmode", &tls.mode)
            .field("has_sslrootcert", &tls.roots.is_some())
            .field("channel_binding", channel_binding)
            .field("tuning", &self.tuning)
            .finish_non_exhaustive()
    }
}

impl Pool<Postgres> {
    /// A pool with the default settings, once one connection has opened. It does not retry.
    ///
    /// ```no_run
    /// # async fn example(postgres: scopepool::Postgres) -> Result<(), scopepool::Error> {
    /// let pool = scopepool::PgPool::connect("postgres://app@db/shop").await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// [`Config`](crate::ErrorKind::Config) for a bad connection string, [`Rejected`](crate::ErrorKind::Rejected) if
    /// the server refuses the login, and [`Connect`](crate::ErrorKind::Connect) if it cannot be reached.
    pub fn connect(connection_string: &str) -> impl Future<Output = Result<Self, Error>> + Send + use<> {
        let builder = Postgres::from_url(connection_string).map(Self::builder);
        async { builder?.connect().await }
    }
}
