//! The [`Manager`] for sqlx's connections.

use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use futures_util::future::BoxFuture;
use scopepool::adapter::Limits;
use scopepool::internal::rules::catalog::Catalog;
use scopepool::internal::rules::conninfo::hosts::{Wanted, in_time};
use scopepool::internal::{Internals, SqlLog, WriterPass};
use scopepool::manager::{
    Begin, Condition, Failure, Outcome, Properties, Role, Savepoint, ScopeSettings, Standing, Writes,
};
use scopepool::{Credentials, Error, ErrorKind, Manager};
use sqlx::{ConnectOptions, Connection as _};
use tokio::sync::{OnceCell, watch};

use crate::backend::{Host, Hosts, Options, Pooler, Reconnect};
use crate::errors::connect_error;
use crate::session::{Conclusion, Link, Siblings};
use crate::tuning::Tuning;
use crate::{Backend, Connection};

/// The manager of sqlx's connections: where they go, and the adapter's own settings.
///
/// # Rare cases
///
/// ## On every database
///
/// - Prepared statements are in sqlx's cache, under its rules and not the native manager's.
/// - sqlx's traits hide their caller, so a query on the pool has no call site of its own.
/// - The test sandbox panics if a rollback would undo what `RequiresNew` or `NotSupported` wrote.
/// - `try_acquire` gives `None` wherever a loan would need a round trip, as in a transaction.
///
/// ## On PostgreSQL
///
/// - `connect` and `Sqlx::from_url` read a string as the native manager does, several hosts included. They refuse what
///   sqlx cannot do, such as `channel_binding=require`. sqlx trusts its own roots beside `sslrootcert`, so prefer
///   `verify-full`.
/// - An abandoned statement is cancelled over a second connection. If none can be opened, the server notices the closed
///   socket within a second, as the pool sets `client_connection_check_interval`.
/// - A cancel during the commit of a transaction that has settings, or has lent its connection, gives `InDoubt`.
/// - sqlx hides the warning that a wait for a synchronous standby was cancelled. So a commit that took over 100 ms is
///   followed by an empty one, which waits again.
/// - Any lock wait of `RequiresNew` or `NotSupported` ends after `own_lock_timeout`, 5 s.
///
/// ## Behind a pooler in transaction mode
///
/// - A lone statement that may write gets a transaction of its own, and so does any if the pooler does not carry
///   prepared statements. In that case `acquire` outside a transaction is refused.
/// - Under `Scope::setting`, statements are prepared each time, and `acquire`, `begin` and `BEGIN` need a `transaction`
///   around them.
/// - An abandoned statement costs its connection, as a cancel could hit another client.
/// - A transaction that lends its connection gets an `application_name` by which it can be cut off. A read beside the
///   loan is not made read-only.
/// - Only a write that the pool sees shows that the primary has turned read-only.
///
/// ## On MySQL and MariaDB
///
/// - An unknown parameter in the URL is refused, and `ssl-ca` means `VERIFY_CA` at least.
/// - A stored routine that ends the transaction gives `InDoubt`, and so does a cancel during the commit.
/// - A table whose engine has no transactions, such as MyISAM, is not rolled back. The result is then `InDoubt`, unless
///   the connection was lost before the server could warn of it. On MariaDB, that includes a transaction that made a
///   temporary table, if the user can see any such table.
/// - In read-only work inside a transaction that may write, a write in a routine is found afterwards, and the
///   transaction rolls back.
/// - A query that calls a function which might be yours counts as a write, unless it goes through `read_only()`.
/// - After a routine, a trigger or an unseen loan, the session is asked for its state, and kept if that is unchanged.
///   Oracle's MySQL shows it only to a user with `SELECT` on `performance_schema.user_variables_by_thread`.
/// - An abandoned statement is killed over a second connection. If none can be opened, its own is closed, and it may
///   run to its end.
/// - A statement that is dropped on a loan while it is being prepared costs the connection.
/// - With replicas, the pools' users must be allowed `SHOW MASTER STATUS` and `SHOW REPLICA STATUS`.
///
/// ## On SQLite
///
/// - An in-memory database is shared by the whole pool, lasts as long as the pool does, and holds 1 GiB at most. No
///   other connection can read it while a transaction is writing.
/// - `ATTACH` and `VACUUM INTO` are refused there, unless they name the file by a URI with `vfs=`. On an unseen loan
///   they go to memory.
/// - An abandoned statement is interrupted by a progress handler, which you must not replace. Hooks and functions that
///   you add through `lock_handle` stay on the connection.
pub struct Sqlx<DB: Backend> {
    address: watch::Sender<Arc<Address<DB>>>,
    pub(crate) tuning: Tuning,
    siblings: Arc<Siblings<DB>>,
    /// A sqlx pool that never connects, and closes when ours does. Only a sqlx pool can create a `CloseEvent`.
    pub(crate) close_event_pool: OnceLock<sqlx::Pool<DB>>,
}

// A panic leaves none of its shared state half changed.
impl<DB: Backend> std::panic::UnwindSafe for Sqlx<DB> {}

/// Where new connections go.
struct Address<DB: Backend> {
    hosts: Hosts<DB>,
    /// The first host's options.
    options: Arc<Options<DB>>,
    database: OnceCell<Database<DB>>,
    catalog: Arc<Catalog>,
    /// Set once this address is known to be a pooler that would mix up its clients' named statements.
    forbids_cache: AtomicBool,
}

impl<DB: Backend> Address<DB> {
    fn new(hosts: Hosts<DB>) -> Arc<Self> {
        Arc::new(Self {
            options: hosts.all[0].0.clone().into(),
            hosts,
            database: OnceCell::new(),
            catalog: Catalog::new(DB::DIALECT).into(),
            forbids_cache: false.into(),
        })
    }
}

/// What the first connection has found out about the database.
struct Database<DB: Backend> {
    /// For a database in memory: the options with which all connections share it, and a connection that keeps it alive.
    in_memory: Option<(Options<DB>, Mutex<DB::Connection>)>,
}

impl<DB: Backend> Sqlx<DB> {
    /// Reads a connection string. On PostgreSQL that is done as by the native manager, with sqlx's own parameters too.
    ///
    /// Prefer this to parsing a string into sqlx's options, which ignores a misspelt parameter even if that asks for TLS.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example() -> Result<(), sqlx::Error> {
    /// let manager = scopepool_sqlx::Sqlx::from_url("postgres://app@db/shop?sslmode=verify-full")?;
    /// let pool: scopepool_sqlx::PgPool = scopepool::Pool::builder(manager).max_size(20).build()?.into();
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// [`Config`](ErrorKind::Config) for a string that is ambiguous, or asks for a protection that sqlx lacks.
    pub fn from_url(url: &str) -> Result<Self, Error> {
        DB::read_url(url).map(Self::with_hosts)
    }

    /// Connects with sqlx's own options, such as a `PgConnectOptions`.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(options: sqlx::postgres::PgConnectOptions) -> Result<(), sqlx::Error> {
    /// let manager = scopepool_sqlx::Sqlx::<sqlx::Postgres>::new(options);
    /// let pool: scopepool_sqlx::PgPool = scopepool::Pool::builder(manager).build()?.into();
    /// # Ok(()) }
    /// ```
    pub fn new(options: Options<DB>) -> Self {
        Self::with_hosts(Hosts::one(options))
    }

    fn with_hosts(hosts: Hosts<DB>) -> Self {
        let tuning = Tuning {
            limits: Limits::default(),
            reset_after_lending: true,
            own_lock_timeout: Some(Duration::from_secs(5)),
            told_of_pooler: None,
            transaction_pooler: false,
            is_in_memory: false,
            explain_timeouts: false,
            keep_sqlx_log: false,
        };
        Self {
            address: watch::Sender::new(Address::new(hosts)),
            tuning,
            siblings: Siblings::new(),
            close_event_pool: OnceLock::new(),
        }
    }

    /// Opens a link with `options`, which belong to `address`. `addresses` reports when that address has been replaced.
    async fn open_link(
        &self,
        address: &Address<DB>,
        addresses: &watch::Receiver<Arc<Address<DB>>>,
        own: Options<DB>,
    ) -> Result<Link<DB>, Error> {
        let own = if self.tuning.keep_sqlx_log { own } else { own.disable_statement_logging() };
        let connect = async |own| {
            let addresses = addresses.clone();
            let newer = Box::new(move || {
                Some(addresses.borrow()).filter(|it| it.has_changed()).map(|it| it.options.clone())
            });
            Link::connect(Reconnect { own, newer }, self.tuning.told_of_pooler)
                .await
                .map_err(connect_error::<DB>)
        };
        let is_uncached = address.forbids_cache.load(Relaxed);
        let link = connect(if is_uncached { DB::without_cache(own.clone()) } else { own.clone() }).await?;
        if link.pooler != Some(Pooler::MixesUpStatements) {
            return Ok(link);
        }
        // sqlx's cache can only be turned off before a connection opens.
        address.forbids_cache.store(true, Relaxed);
        link.close(true).await;
        connect(DB::without_cache(own)).await
    }

    /// Opens a connection and closes it again. With one plain host, an error is sqlx's own.
    pub(crate) async fn try_once(&self) -> sqlx::Result<()> {
        let address = self.address.borrow().clone();
        if address.hosts.all.len() == 1 && address.hosts.choice.wanted == Wanted::Any {
            let attempt = async { Ok(async { address.options.connect().await?.close().await }.await) };
            return in_time(address.hosts.connect_timeout, attempt).await?;
        }
        self.connect(None).await?.close().await;
        Ok(())
    }

    pub(crate) fn options(&self) -> Arc<Options<DB>> {
        self.address.borrow().options.clone()
    }

    pub(crate) fn set_options(&self, options: Options<DB>) {
        self.address.send_replace(Address::new(Hosts::one(options)));
    }

    /// Whether a query or a loan whose wait for a connection times out fails with an I/O error that says why: who holds
    /// the connections, or why none can be opened. If not, that is only logged, and the error is `PoolTimedOut`, as on
    /// sqlx's own pool. Default off.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(manager: scopepool_sqlx::Sqlx<sqlx::Postgres>) -> Result<(), sqlx::Error> {
    /// let manager = manager.explain_timeouts(true);
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn explain_timeouts(mut self, on: bool) -> Self {
        self.tuning.explain_timeouts = on;
        self
    }

    /// How many bytes of a stream's unread rows move to memory, so that other work on its connection can
    /// go ahead. Past that, the other work fails unsent. Default 64 MiB.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(manager: scopepool_sqlx::Sqlx<sqlx::Postgres>) -> Result<(), sqlx::Error> {
    /// let manager = manager.stream_buffer(8 << 20);
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn stream_buffer(mut self, bytes: usize) -> Self {
        self.tuning.limits.stream_buffer = bytes;
        self
    }

    /// How long other work of a context waits for the connection that `acquire` or `begin` has taken from
    /// it, if it cannot take a second one. It then fails unsent. Default 3 s.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(manager: scopepool_sqlx::Sqlx<sqlx::Postgres>) -> Result<(), sqlx::Error> {
    /// let manager = manager.lend_timeout(std::time::Duration::from_secs(10));
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn lend_timeout(mut self, limit: Duration) -> Self {
        self.tuning.limits.lend_timeout = limit;
        self
    }

    /// Whether a connection is cleaned after a loan whose SQL the pool has not seen. PostgreSQL's is
    /// then reset on return. Any other is asked for its session state, and closed if that has changed. Default on.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(manager: scopepool_sqlx::Sqlx<sqlx::Postgres>) -> Result<(), sqlx::Error> {
    /// let manager = manager.reset_after_lending(false);
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn reset_after_lending(mut self, on: bool) -> Self {
        self.tuning.reset_after_lending = on;
        self
    }

    /// Whether sqlx logs statements too, as its options say. Default off, as that log shows literals and the values of settings,
    /// and repeats the pool's warning of a slow statement. But only it has the SQL that runs on sqlx's own connection type.
    ///
    /// ```no_run
    /// # fn example<DB: scopepool_sqlx::Backend>(manager: scopepool_sqlx::Sqlx<DB>) {
    /// let pool = scopepool::Pool::builder(manager.keep_sqlx_log(true)).slow_statement(None).build();
    /// # }
    /// ```
    #[must_use]
    pub fn keep_sqlx_log(mut self, on: bool) -> Self {
        self.tuning.keep_sqlx_log = on;
        self
    }
}

#[cfg(feature = "postgres")]
impl Sqlx<sqlx::Postgres> {
    /// How long a statement may wait for any lock, while its transaction has a second connection or
    /// suspends another transaction. A `lock_timeout` of your own takes precedence. Default 5 s.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(manager: scopepool_sqlx::Sqlx<sqlx::Postgres>) -> Result<(), sqlx::Error> {
    /// let manager = manager.own_lock_timeout(std::time::Duration::from_secs(2));
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn own_lock_timeout(mut self, limit: impl Into<Option<Duration>>) -> Self {
        self.tuning.own_lock_timeout = limit.into();
        self
    }

    /// Whether the server is a pooler in transaction mode, such as PgBouncer. Statements that set session state
    /// are then refused, and an abandoned statement costs its connection, since a request to cancel it
    /// could hit another client's.
    ///
    /// By default each connection detects a pooler, and takes it to be in transaction mode. Give `false` for one in
    /// session mode, and on a direct link whose options have `extra_float_digits(None)`.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(manager: scopepool_sqlx::Sqlx<sqlx::Postgres>) -> Result<(), sqlx::Error> {
    /// let manager = manager.transaction_pooler(false);
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn transaction_pooler(mut self, on: bool) -> Self {
        self.tuning.told_of_pooler = Some(on);
        self
    }
}

// The options are left out, as they hold the password.
impl<DB: Backend> fmt::Debug for Sqlx<DB> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sqlx")
            .field("database", &DB::NAME)
            .field("tuning", &self.tuning)
            .finish_non_exhaustive()
    }
}

impl<DB: Backend> Manager for Sqlx<DB> {
    type Connection = Connection<DB>;

    async fn connect(&self, credentials: Option<&Credentials>) -> Result<Connection<DB>, Error> {
        drop(self.siblings.lingering.write().await);
        let mut addresses = self.address.subscribe();
        let address = addresses.borrow_and_update().clone();
        let share = async || {
            let (options, keeper) =
                DB::share((*address.options).clone()).await.map_err(connect_error::<DB>)?;
            Ok::<_, Error>(Database { in_memory: keeper.map(|keeper| (options, Mutex::new(keeper))) })
        };
        let Database { in_memory } = address.database.get_or_try_init(share).await?;
        let (address, addresses) = (&*address, &addresses);
        let connect_to_host = |Host(options): &Host<DB>, wanted| {
            let options = in_memory.as_ref().map_or(options, |(shared, _)| shared).clone();
            in_time(address.hosts.connect_timeout, async move {
                let own = credentials.into_iter().try_fold(DB::afresh(options), DB::with_credentials)?;
                let mut link = self.open_link(address, addresses, own).await?;
                link.check_role(wanted).await.map(|()| link)
            })
        };
        let link = address.hosts.choice.try_each(&address.hosts.all, connect_to_host).await?;
        let tuning = Tuning {
            is_in_memory: in_memory.is_some(),
            transaction_pooler: link.pooler.is_some(),
            ..self.tuning
        };
        let connection = Connection::new(link, tuning, address.catalog.clone(), self.siblings.clone());
        let _a_loss_shows_as_a_fault =
            connection.submit(|session, _| Box::pin(session.set_up())).first().await;
        Ok(connection)
    }

    fn validate(&self) -> Result<(), Error> {
        match self.tuning.own_lock_timeout {
            Some(Duration::ZERO) => Err(Error::new(
                ErrorKind::Config,
                "own_lock_timeout is zero; give a value above zero, or None",
            )),
            _ => Ok(()),
        }
    }

    async fn check(&self, connection: &Connection<DB>) -> Result<(), Error> {
        connection.submit(|session, _| Box::pin(session.ping())).first().await
    }

    fn fault(&self, connection: &Connection<DB>) -> Option<Error> {
        connection.doubt().or_else(|| connection.loss().map(|(error, _)| error))
    }

    fn condition(&self, connection: &Connection<DB>) -> Condition {
        connection.condition()
    }

    fn mark_clean(&self, connection: &Connection<DB>) {
        connection.mark_clean();
    }

    fn classify(&self, connection: &Connection<DB>, _: &Error) -> Failure {
        connection.failure()
    }

    /// A statement is stopped when its caller's future is dropped, so this only has to wait behind it in the queue.
    async fn interrupt(&self, connection: &Connection<DB>) -> Result<(), Error> {
        let rest = connection.submit(|session, _| {
            Box::pin(async {
                session.pin(ScopeSettings::default()).await.and(session.free_read_buffer().await)
            })
        });
        rest.first().await
    }

    async fn reset(&self, connection: &Connection<DB>) -> Result<(), Error> {
        connection.submit(|session, _| Box::pin(session.reset())).first().await
    }

    async fn disconnect(&self, connection: &Connection<DB>) {
        connection.close().await;
    }

    async fn configure(&self, connection: &Connection<DB>, properties: Properties) -> Result<(), Error> {
        connection.submit(move |session, _| Box::pin(session.configure(properties))).first().await
    }

    fn has_transactions(&self) -> bool {
        true
    }

    async fn begin(&self, connection: &Connection<DB>, begin: &Begin) -> Result<(), Error> {
        let begin = begin.clone();
        connection.operate(|session, outlet| Box::pin(session.begin(begin, outlet.closed()))).first().await
    }

    async fn commit(&self, connection: &Connection<DB>) -> Result<(), Error> {
        connection.conclude(Conclusion::Commit).await
    }

    async fn rollback(&self, connection: &Connection<DB>) -> Result<(), Error> {
        connection.roll_back().await
    }

    async fn savepoint(&self, connection: &Connection<DB>, savepoint: &Savepoint) -> Result<(), Error> {
        let savepoint = savepoint.clone();
        connection.submit(|session, _| Box::pin(session.savepoint(savepoint))).first().await
    }

    async fn verify_savepoint(
        &self,
        connection: &Connection<DB>,
        savepoint: &Savepoint,
    ) -> Result<(), Error> {
        connection.recall_loan().await?;
        let savepoint = savepoint.clone();
        connection.submit(|session, _| Box::pin(session.verify_savepoint(savepoint))).first().await
    }

    async fn close_savepoint(
        &self,
        connection: &Connection<DB>,
        savepoint: &Savepoint,
        outcome: Outcome,
    ) -> Result<(), Error> {
        connection.recall_loan().await?;
        let savepoint = savepoint.clone();
        let replies = match outcome {
            Outcome::Rollback if DB::STOP_SPARES_TRANSACTION => {
                connection.undo(move |session| Box::pin(session.close_savepoint(savepoint, outcome)))
            }
            _ => connection.submit(move |session, _| Box::pin(session.close_savepoint(savepoint, outcome))),
        };
        replies.first().await
    }

    async fn writes(&self, connection: &Connection<DB>) -> Result<Writes, Error> {
        connection.recall_loan().await?;
        connection.submit(|session, _| Box::pin(session.writes())).first().await
    }

    fn limit_lock_waits(&self, connection: &Connection<DB>) {
        drop(connection.submit(|session, _| Box::pin(session.limit_lock_waits())));
    }

    async fn standing(&self, connection: &Connection<DB>, role: Role) -> Result<Standing, Error> {
        connection.submit(move |session, _| Box::pin(session.standing(role))).first().await
    }

    fn internals(&self) -> &dyn Internals<Connection<DB>> {
        self
    }
}

impl<DB: Backend> Internals<Connection<DB>> for Sqlx<DB> {
    fn record_baseline<'a>(&'a self, connection: &'a Connection<DB>) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(connection.submit(|session, _| Box::pin(session.record_baseline())).first())
    }

    fn clean_quickly<'a>(&'a self, connection: &'a Connection<DB>) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(connection.submit(|session, _| Box::pin(session.clean_quickly())).first())
    }

    fn expect_return(&self, connection: &Connection<DB>) {
        connection.expect_return();
    }

    fn release(&self, connection: &Connection<DB>, _: Duration) {
        connection.release();
    }

    fn has_one_writer(&self) -> bool {
        DB::WRITERS_WAIT.is_some()
    }

    fn queue_writer(&self) -> BoxFuture<'static, Result<Option<WriterPass>, Error>> {
        Box::pin(self.siblings.writers.clone().pass_gate())
    }

    fn can_refuse_writes(&self) -> bool {
        true
    }

    fn sql_log(&self) -> Option<&dyn SqlLog<Connection<DB>>> {
        Some(self)
    }
}
