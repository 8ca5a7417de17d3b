//! Handles: `get`, and what can be done with its result on any resource.

mod binding;
#[cfg(feature = "adapter")]
pub(crate) mod for_adapters;
mod hosted;
mod lease;
mod own;
mod read_only;
mod resolve;
mod server;
mod statement;
mod tenants;
mod warm;
mod watch;

use std::fmt;
use std::future::Future;
use std::panic::Location;
use std::sync::Arc;
use std::time::Duration;

use binding::Binding;
#[cfg(any(feature = "adapter", feature = "postgres"))]
pub(crate) use lease::driven::LeaseResult;
pub(crate) use lease::{Lease, Occupancy};
pub(crate) use tenants::note_tenant;
#[cfg(any(feature = "adapter", feature = "postgres"))]
pub use watch::Watch;

use crate::context::current::frame::within;
use crate::context::{Frame, Key, Level};
use crate::manager::{Begin, Condition, Properties};
use crate::pool::{AnyCheckout, Checkout, Sharing};
use crate::rules::refusals::{local_transaction_is_open, shared_property_change};
use crate::rules::unfinished::check_retention;
use crate::runtime::{CallSite, Mutex, RunToEnd, guarded};
use crate::sql::Effects;
use crate::{Error, Isolation, Manager, Pool};

/// What [`Pool::get`] returns. It finds its connection anew on each use.
///
/// - In a scope or a transaction, a shareable handle uses that context's connection, wherever the
///   handle was obtained. So it may be kept, and used in one context after another.
/// - Obtained outside any context, it holds a connection until it drops, as in any pool.
/// - Obtained in a context and used after that has ended, it borrows one for each statement.
/// - An unshareable handle always has a connection to itself.
///
/// A handle of an open transaction fails in a task that is not [attached](crate::Context::attach) to it. Dropping a
/// statement's future before its reply stops the statement, and marks its transaction rollback-only.
pub struct Handle<M: Manager> {
    /// The view that the handle came from. Its properties are the initial ones, and the binding has the current
    /// ones.
    pub(crate) pool: Pool<M>,
    call_site: CallSite,
    binding: Mutex<Binding<M>>,
    /// It was made for one call on the pool, and is dropped after that.
    is_for_one_call: bool,
}

impl<M: Manager> Pool<M> {
    /// Gets a handle: on the current context's connection if there is one, and otherwise on a free
    /// or a new one, waiting in turn at the pool's limit.
    ///
    /// Cancelling it gives up the place in the queue, and costs the pool nothing.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool::PgPool) -> Result<(), scopepool::Error> {
    /// let handle = pool.get().await?;
    /// handle.execute("DELETE FROM carts", &[]).await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// [`WaitTimeout`](crate::ErrorKind::WaitTimeout) if no connection comes in time,
    /// [`Deadlock`](crate::ErrorKind::Deadlock) if none ever can, [`Rejected`](crate::ErrorKind::Rejected) if the
    /// server refuses the login, and [`Closed`](crate::ErrorKind::Closed) once the pool is closed.
    #[track_caller]
    pub fn get(&self) -> impl Future<Output = Result<Handle<M>, Error>> + Send + '_ {
        self.open(self.sharing, Location::caller())
    }

    /// Gets a handle with a connection to itself, which returns when the handle drops.
    ///
    /// Used in a transaction, it is a branch of its own; if two branches write, the transaction
    /// needs a [`Coordinator`](crate::Coordinator).
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool::PgPool) -> Result<(), scopepool::Error> {
    /// let own = pool.get_unshareable().await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As [`get`](Self::get).
    #[track_caller]
    pub fn get_unshareable(&self) -> impl Future<Output = Result<Handle<M>, Error>> + Send + '_ {
        self.open(Sharing::Unshareable, Location::caller())
    }

    /// Gets a handle for one statement on the pool. In a transaction, that statement finds the connection itself.
    #[cfg(feature = "postgres")]
    pub(crate) async fn open_for_one_call(&self, call_site: CallSite) -> Result<Handle<M>, Error> {
        let is_in_transaction = Frame::with_current(|frame| frame.and_then(|it| it.transaction()).is_some());
        if is_in_transaction && self.sharing != Sharing::Unshareable {
            return Ok(Handle::new(self, self.sharing, call_site, None, None).for_one_call());
        }
        Ok(self.open(self.sharing, call_site).await?.for_one_call())
    }

    pub(crate) async fn open(&self, sharing: Sharing, call_site: CallSite) -> Result<Handle<M>, Error> {
        let resource = &self.shared.resource;
        let sharing = if resource.has_transactions { sharing } else { Sharing::Unshareable };
        if self.sandbox().is_some() {
            return Ok(Handle::new(self, sharing, call_site, None, None));
        }
        // This looks up the current context, and whether it already has the connection. Doing that here makes a
        // repeated `get` nearly four times cheaper.
        let context = Frame::with_current(|frame| {
            let frame = frame.filter(|_| resource.has_transactions)?;
            let shares = sharing != Sharing::Unshareable && !resource.one_active_handle;
            let asked =
                (frame.effective(self.properties), self.route(self.properties, Some(frame)).is_some());
            Some((
                frame.transaction().cloned(),
                shares && frame.connections.holds(self.shared.id(), &self.credentials, asked),
            ))
        });
        let (own, origin) = match context {
            None if sharing == Sharing::Pipelined => (self.shared.check_open().map(|()| None)?, None),
            None if self.replica_pools.is_some() => {
                (Some(Box::pin(self.acquire_routed(self.properties, call_site, None)).await?), None)
            }
            None => (Some(self.shared.acquire(&self.credentials, call_site, None).await?), None),
            Some((transaction, true)) => (None, transaction),
            // Boxed, or every task that waits in `get` would take a fifth more memory.
            Some((transaction, false)) => {
                return Box::pin(Handle::new(self, sharing, call_site, None, transaction).join_context())
                    .await;
            }
        };
        Ok(Handle::new(self, sharing, call_site, own, origin))
    }
}

impl<M: Manager> Handle<M> {
    #[inline]
    fn new(
        pool: &Pool<M>,
        sharing: Sharing,
        call_site: CallSite,
        own: Option<Arc<Checkout<M>>>,
        origin: Option<Level>,
    ) -> Self {
        let binding = Mutex::new(Binding::new(pool.properties, own, origin));
        Self { pool: Pool { sharing, ..pool.clone() }, call_site, binding, is_for_one_call: false }
    }

    /// Marks a handle that is dropped after one call.
    #[cfg(any(feature = "adapter", feature = "postgres"))]
    pub(crate) fn for_one_call(self) -> Self {
        Self { is_for_one_call: true, ..self }
    }

    /// Where the handle was obtained.
    #[cfg(all(feature = "adapter", feature = "postgres"))]
    pub(crate) fn call_site(&self) -> CallSite {
        self.call_site
    }

    fn key(&self, properties: Properties, frame: &Frame) -> Key {
        let is_routed = self.pool.route(properties, Some(frame)).is_some();
        let properties = frame.effective(properties);
        Key { pool: self.pool.shared.id(), credentials: self.pool.credentials.clone(), properties, is_routed }
    }

    fn is_shareable(&self) -> bool {
        self.pool.sharing != Sharing::Unshareable
    }

    /// How long one of the handle's statements may wait for its turn in a transaction.
    fn timeout(&self) -> Option<Duration> {
        self.pool.shared.settings.wait.limit()
    }

    /// Runs one operation on the connection. This is how a resource of your own is used.
    ///
    /// The manager [classifies](Manager::classify) an error. If the future is dropped halfway, the pool
    /// [interrupts](Manager::interrupt) the connection, and marks a transaction rollback-only.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(handle: scopepool::PgHandle) -> Result<(), scopepool::Error> {
    /// handle.run(async |connection| connection.batch_execute("SELECT 1").await).await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// The operation's own error, that of a [`get`](Pool::get), or [`Stale`](crate::ErrorKind::Stale) if the handle has
    /// lost its connection for good.
    pub async fn run<T>(
        &self,
        operation: impl AsyncFnOnce(&M::Connection) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let occupancy =
            if self.pool.shared.resource.can_pipeline { Occupancy::Brief } else { Occupancy::Long };
        let lease = self.lease_for_unseen_work(occupancy).await?;
        // The closure's statements go straight to the connection, so they must learn from their context whether they
        // may write.
        let frame =
            Frame::current().map(|frame| frame.read_only(lease.is_read_only && lease.is_in_transaction()));
        let result = within(frame, self.watching(operation(lease.connection()))).await;
        lease.finish(result).await
    }

    /// Resolves the handle for an operation that may do anything.
    pub(crate) async fn lease_for_unseen_work(&self, occupancy: Occupancy) -> Result<Lease<M>, Error> {
        let (mut lease, effects) = (self.lease(occupancy).await?, Effects::unseen());
        if let Err(refusal) = check_retention(&effects, lease.retention) {
            lease.release();
            return Err(refusal);
        }
        self.note_statement(&mut lease, &effects);
        Ok(lease)
    }

    /// Begins a local transaction. It belongs to the connection: in a scope, any handle can finish it.
    ///
    /// In a plain [`scope`](crate::scope), that is all that other handles may do once this one is gone.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(handle: scopepool::PgHandle) -> Result<(), scopepool::Error> {
    /// handle.begin().await?;
    /// handle.execute("DELETE FROM carts", &[]).await?;
    /// handle.commit().await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// [`Misuse`](crate::ErrorKind::Misuse) inside a managed transaction, if a local one is open, or on a pipelined
    /// handle outside any context.
    #[track_caller]
    pub fn begin(&self) -> impl Future<Output = Result<(), Error>> + Send + '_ {
        self.begin_at(Location::caller())
    }

    async fn begin_at(&self, call_site: CallSite) -> Result<(), Error> {
        let lease = self.local_lease("begin").await?;
        let result = match lease.checkout().condition() {
            Condition::InTransaction => Err(local_transaction_is_open()),
            _ => {
                self.note_begin(&lease, call_site);
                let begin = Begin { local: true, call_site: Some(call_site), ..Begin::default() };
                lease.checkout().manager().begin(lease.connection(), &begin).await
            }
        };
        lease.finish(result).await
    }

    /// Commits the local transaction. `Ok` means committed. Once sent, it runs to its end.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(handle: scopepool::PgHandle) -> Result<(), scopepool::Error> {
    /// handle.begin().await?;
    /// handle.commit().await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// [`RolledBack`](crate::ErrorKind::RolledBack) if it has not committed, [`InDoubt`](crate::ErrorKind::InDoubt) if
    /// it may have, and [`Misuse`](crate::ErrorKind::Misuse) if no local transaction is open.
    pub async fn commit(&self) -> Result<(), Error> {
        let lease = self.local_lease("commit").await?;
        if lease.checkout().condition() != Condition::InTransaction {
            return lease.finish(Err(Error::misuse("there is no local transaction to commit"))).await;
        }
        RunToEnd::new(async move {
            let held: Arc<dyn AnyCheckout> = lease.checkout().clone();
            let result = crate::coordinator::commit_alone(&held, held.settings().commit_timeout).await;
            drop(held);
            lease.finish(result).await
        })
        .await
    }

    /// Rolls back the local transaction, if one is open.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(handle: scopepool::PgHandle) -> Result<(), scopepool::Error> {
    /// handle.rollback().await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// [`Misuse`](crate::ErrorKind::Misuse) inside a managed transaction, and [`Timeout`](crate::ErrorKind::Timeout)
    /// after `cleanup_timeout`.
    pub async fn rollback(&self) -> Result<(), Error> {
        let lease = self.local_lease("rollback").await?;
        let result = match lease.checkout().condition() {
            Condition::InTransaction => {
                let rollback = lease.checkout().manager().rollback(lease.connection());
                guarded("the rollback", self.pool.shared.settings.cleanup_timeout, rollback).await
            }
            _ => Ok(()),
        };
        lease.finish(result).await
    }

    async fn local_lease(&self, method: &str) -> Result<Lease<M>, Error> {
        let lease = self.lease(Occupancy::Brief).await?;
        let refusal = match lease.sharing() {
            Sharing::Pipelined => "on a pipelined handle outside any context; use `scope` or `transaction`",
            _ if lease.is_in_transaction() => "inside a managed transaction, which ends by its body's result",
            _ => return Ok(lease),
        };
        lease.release();
        Err(Error::misuse(format!("`{method}` cannot be called {refusal}")))
    }

    /// Changes the isolation level of this handle's later work. The next borrower does not inherit it.
    ///
    /// It fails on a shareable handle inside a transaction, and on an unshareable one whose
    /// connection has already begun one.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(handle: scopepool::PgHandle) -> Result<(), scopepool::Error> {
    /// handle.set_isolation(scopepool::Isolation::RepeatableRead)?;
    /// # Ok(()) }
    /// ```
    pub fn set_isolation(&self, isolation: Isolation) -> Result<(), Error> {
        self.set_properties(|properties| properties.isolation = Some(isolation))
    }

    /// Changes whether this handle's later work may write, on the terms of
    /// [`set_isolation`](Self::set_isolation).
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(handle: scopepool::PgHandle) -> Result<(), scopepool::Error> {
    /// handle.set_read_only(true)?;
    /// # Ok(()) }
    /// ```
    pub fn set_read_only(&self, on: bool) -> Result<(), Error> {
        self.set_properties(|properties| properties.read_only = on)
    }

    fn set_properties(&self, change: impl FnOnce(&mut Properties)) -> Result<(), Error> {
        let frame = Frame::current();
        let mut binding = self.binding.lock();
        binding.check(&self.pool, frame.as_deref())?;
        if self.pool.sharing != Sharing::Unshareable
            && frame.is_some_and(|frame| frame.transaction().is_some())
        {
            return Err(shared_property_change());
        }
        if binding.has_begun() {
            return Err(Error::misuse(
                "the connection's transaction has begun, so its properties cannot change",
            ));
        }
        change(&mut binding.properties);
        Ok(())
    }
}

impl<M: Manager> fmt::Debug for Handle<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Handle")
            .field("sharing", &self.pool.sharing)
            .field("taken_at", &format_args!("{}", self.call_site))
            .finish_non_exhaustive()
    }
}
