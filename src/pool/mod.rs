//! Capacity and life cycle: the pool's settings, and what it reports.

mod builder;
mod connection;
mod metrics;
mod observer;
#[cfg(all(test, scopepool_loom))]
#[path = "../../tests/loom/races.rs"]
mod races;
mod settings;
mod shared;
mod state;
mod status;
mod write_token;

use std::any::Any;
use std::fmt;
use std::future::Future;
use std::panic::Location;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{join_all, try_join_all};
use tokio::time::Instant;

use crate::runtime::CallSite;
pub use builder::Builder;
pub(crate) use connection::owner::{AcquireOptions, AnyPool, Claim, Owner, OwnerId, PoolId, id_of};
pub(crate) use observer::Observer;
pub use observer::StatementReport;
pub use settings::{Check, Purge, Reuse, Settings, Wait};
pub(crate) use shared::Shared;
pub(crate) use shared::any_checkout::{AnyCheckout, destroyed_by, same};
pub(crate) use shared::checkout::{Checkout, Use, typed};
pub(crate) use shared::drain_gate::{DrainGate, DrainPass, Moment};
pub(crate) use shared::ending::{after_commit, commit_one, fail, roll_back, roll_back_unfinished};
pub(crate) use shared::pipelines::PipelineUse;
pub(crate) use state::closed;
pub use status::{Drained, Holder, Status};
pub use write_token::WriteToken;

use crate::manager::Properties;
pub(crate) use crate::rules::refusals::Sharing;
use crate::{Credentials, Error, Isolation, Manager};

/// The pools of a view's replicas, which are cleared and closed with the view.
pub(crate) trait ReplicaPools<M: Manager>: Any + Send + Sync {
    fn pools(&self) -> &[Pool<M>];
}

/// A pool of connections to one resource. Cloning it is cheap, and gives the same pool.
///
/// A `Pool` is also a *resource reference*: methods such as [`read_only`](Self::read_only) and
/// [`unshareable`](Self::unshareable) give another view of the same connections, which fixes the
/// properties or the sharing mode of the requests made through it.
pub struct Pool<M: Manager> {
    pub(crate) shared: Arc<Shared<M>>,
    pub(crate) credentials: Option<Credentials>,
    pub(crate) properties: Properties,
    pub(crate) sharing: Sharing,
    pub(crate) replica_pools: Option<Arc<dyn ReplicaPools<M>>>,
}

impl<M: Manager> Pool<M> {
    /// Starts building a pool of the manager's connections.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool::PgPool) -> Result<(), scopepool::Error> {
    /// let postgres = scopepool::Postgres::from_url("postgres://app@db/shop")?;
    /// let pool = scopepool::Pool::builder(postgres).max_size(20).build()?;
    /// # Ok(()) }
    /// ```
    pub fn builder(manager: M) -> Builder<M> {
        Builder::new(manager)
    }

    fn over(shared: Arc<Shared<M>>) -> Self {
        Self {
            shared,
            credentials: None,
            properties: Properties::default(),
            sharing: Sharing::Shareable,
            replica_pools: None,
        }
    }

    /// A view whose handles share their context's connection, as a new pool's do.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool::PgPool) -> Result<(), scopepool::Error> {
    /// let shared_again = pool.unshareable().shareable();
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn shareable(&self) -> Self {
        Self { sharing: Sharing::Shareable, ..self.clone() }
    }

    /// A view whose handles each have a connection to themselves.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool::PgPool) -> Result<(), scopepool::Error> {
    /// let own = pool.unshareable().get().await?;
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn unshareable(&self) -> Self {
        Self { sharing: Sharing::Unshareable, ..self.clone() }
    }

    /// A view on which, outside any context, single statements from many tasks share a few
    /// connections at once. Inside a context it is shareable.
    ///
    /// It refuses statements that would leave a connection unclean. The price of its throughput is
    /// that a statement can wait behind another caller's slow one.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool::PgPool) -> Result<(), scopepool::Error> {
    /// let price: i64 = pool.pipelined().query_one_scalar("SELECT price FROM items WHERE id = 7", &[]).await?;
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn pipelined(&self) -> Self {
        Self { sharing: Sharing::Pipelined, ..self.clone() }
    }

    /// A view whose connections log in with these credentials. They count toward the same `max_size`, and never serve a
    /// request with other credentials.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool::PgPool) -> Result<(), scopepool::Error> {
    /// let reports = pool.with_credentials(scopepool::Credentials::new("analyst", "secret"));
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn with_credentials(&self, credentials: Credentials) -> Self {
        Self { credentials: Some(credentials), ..self.clone() }
    }

    /// A view whose work runs at this isolation level, or at its transaction's if that is stricter.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool::PgPool) -> Result<(), scopepool::Error> {
    /// let strict = pool.with_isolation(scopepool::Isolation::Serializable);
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn with_isolation(&self, isolation: Isolation) -> Self {
        Self { properties: Properties { isolation: Some(isolation), ..self.properties }, ..self.clone() }
    }

    /// A view whose work may not write.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool::PgPool) -> Result<(), scopepool::Error> {
    /// let rows = pool.read_only().query("SELECT * FROM orders", &[]).await?;
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn read_only(&self) -> Self {
        Self { properties: Properties { read_only: true, ..self.properties }, ..self.clone() }
    }

    /// The manager that the pool was built with.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool::PgPool) -> Result<(), scopepool::Error> {
    /// println!("{:?}", pool.manager());
    /// # Ok(()) }
    /// ```
    pub fn manager(&self) -> &M {
        &self.shared.resource.manager
    }

    /// The pool's counts.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool::PgPool) -> Result<(), scopepool::Error> {
    /// let status = pool.status();
    /// println!("{} of {} in use", status.in_use, status.max_size);
    /// # Ok(()) }
    /// ```
    pub fn status(&self) -> Status {
        self.shared.state.lock().status()
    }

    /// Who holds each connection, longest held first.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool::PgPool) -> Result<(), scopepool::Error> {
    /// pool.holders().iter().for_each(|holder| println!("{holder}"));
    /// # Ok(()) }
    /// ```
    pub fn holders(&self) -> Vec<Holder> {
        self.shared.state.lock().holders(Instant::now())
    }

    /// Opens connections until `min_size` exist, or one if that is zero. It fails at the first failure to connect.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool::PgPool) -> Result<(), scopepool::Error> {
    /// pool.warm_up().await?;
    /// # Ok(()) }
    /// ```
    #[track_caller]
    pub fn warm_up(&self) -> impl Future<Output = Result<(), Error>> + Send + '_ {
        let call_site = Location::caller();
        async move {
            let missing = self.shared.settings.min_size.max(1).saturating_sub(self.status().in_use);
            try_join_all((0..missing).map(|_| self.acquire_once(call_site))).await.map(drop)
        }
    }

    /// Proves that the server answers, on a connection of its own. It needs no context and no tenant.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool::PgPool) {
    /// let is_healthy = pool.ping().await.is_ok();
    /// # }
    /// ```
    ///
    /// # Errors
    ///
    /// The error of the first attempt to connect, or of the check, which has `check_timeout`. At the pool's limit it
    /// waits its turn, as [`get`](Self::get) does.
    #[track_caller]
    pub fn ping(&self) -> impl Future<Output = Result<(), Error>> + Send + '_ {
        let call_site = Location::caller();
        async move { self.acquire_once(call_site).await?.check().await }
    }

    /// Takes a connection outside any context, without retrying a failure to connect.
    pub(crate) async fn acquire_once(&self, call_site: CallSite) -> Result<Arc<Checkout<M>>, Error> {
        self.shared
            .acquire(
                &self.credentials,
                call_site,
                Some(&AcquireOptions { one_attempt: true, ..AcquireOptions::default() }),
            )
            .await
    }

    /// A private pool of one connection with this view's credentials, beyond `max_size`.
    pub(crate) fn extra_pool(&self, purpose: &str) -> Self {
        Self { credentials: self.credentials.clone(), ..Self::over(self.shared.extra_pool(purpose)) }
    }

    pub(crate) fn replica_pools(&self) -> &[Self] {
        self.replica_pools.as_ref().map_or(&[], |replica_pools| replica_pools.pools())
    }

    /// Destroys the free connections now, and those in use when they come back.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool::PgPool) -> Result<(), scopepool::Error> {
    /// pool.clear();
    /// # Ok(()) }
    /// ```
    pub fn clear(&self) {
        self.replica_pools().iter().for_each(Self::clear);
        self.shared.update(|state, actions| {
            state.purge(actions);
            state.dispatch(None, Instant::now(), actions);
        });
    }

    /// Changes `max_size`. Connections over the new limit are destroyed as they become free.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool::PgPool) -> Result<(), scopepool::Error> {
    /// pool.resize(20)?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// [`Config`](crate::ErrorKind::Config) for a size that `build` would refuse.
    pub fn resize(&self, max_size: usize) -> Result<(), Error> {
        self.shared.settings.validate_size(max_size)?;
        self.shared.update(|state, actions| state.resize(max_size, Instant::now(), actions));
        Ok(())
    }

    /// Refuses new requests, fails the waiters, and finishes when every connection is closed.
    ///
    /// Contexts and handles finish on the connections that they hold, so drop your own first; a
    /// warning names the holders every 5 s. Once it is polled, cancelling it only stops the waiting.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool::PgPool) -> Result<(), scopepool::Error> {
    /// pool.close().await;
    /// # Ok(()) }
    /// ```
    #[track_caller]
    pub fn close(&self) -> impl Future<Output = ()> + Send + use<M> {
        self.close_all(None, Location::caller())
    }

    /// Like [`close`](Self::close), but after `timeout` it takes the connections from their
    /// holders. Their open work rolls back and their handles go stale.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool::PgPool) -> Result<(), scopepool::Error> {
    /// pool.close_within(std::time::Duration::from_secs(10)).await;
    /// # Ok(()) }
    /// ```
    #[track_caller]
    pub fn close_within(&self, timeout: Duration) -> impl Future<Output = ()> + Send + use<M> {
        self.close_all(Some(timeout), Location::caller())
    }

    fn close_all(
        &self,
        timeout: Option<Duration>,
        caller: CallSite,
    ) -> impl Future<Output = ()> + Send + use<M> {
        let pools = std::iter::once(self).chain(self.replica_pools());
        join_all(pools.map(|pool| pool.shared.clone().close(timeout, caller))).map(drop)
    }

    /// Whether the pool has been told to close or to drain.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool::PgPool) -> Result<(), scopepool::Error> {
    /// let is_ready = !pool.is_closed();
    /// # Ok(()) }
    /// ```
    pub fn is_closed(&self) -> bool {
        self.shared.check_open().is_err()
    }
}

impl<M: Manager> Clone for Pool<M> {
    fn clone(&self) -> Self {
        Self {
            shared: self.shared.clone(),
            credentials: self.credentials.clone(),
            replica_pools: self.replica_pools.clone(),
            ..*self
        }
    }
}

impl<M: Manager> fmt::Debug for Pool<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pool")
            .field("name", &self.shared.settings.name)
            .field("sharing", &self.sharing)
            .field("status", &self.status())
            .finish_non_exhaustive()
    }
}
