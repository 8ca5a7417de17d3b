//! Getting a connection from the right server, and leaving a replica that no longer suits.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::{Handle, Lease};
use crate::context::activity::PossibleWrite;
use crate::context::{Frame, Keeper, Key, Obtained};
use crate::manager::{Condition, Properties};
use crate::pool::{AcquireOptions, AnyCheckout, Checkout, DrainPass, PipelineUse};
use crate::replicas::Route;
use crate::runtime::CallSite;
use crate::{Credentials, Error, Manager, Pool};

impl<M: Manager> Pool<M> {
    /// Calls `take` to get a connection: from a replica on the `route` if one can serve, and otherwise from this
    /// pool.
    async fn take_by<'a, T, F: Future<Output = Result<T, Error>>>(
        &'a self,
        route: Option<Route<'a, M>>,
        take: impl Fn(&'a Self, Option<Credentials>) -> F,
    ) -> Result<T, Error> {
        if let Some(route) = route
            && let Some(taken) = Box::pin(route.take(&take)).await?
        {
            return Ok(taken);
        }
        take(self, self.credentials.clone()).await
    }

    /// A connection for work in `frame`.
    pub(super) async fn obtain(
        self,
        frame: Frame,
        key: Key,
        call_site: CallSite,
        keeper: Keeper,
    ) -> Result<Obtained<M>, Error> {
        frame.activity.enter(&self.shared.drain_gate)?;
        let route = key.is_routed.then(|| self.route(key.properties, Some(&frame))).flatten();
        let asked = tokio::time::Instant::now();
        let obtained = self
            .take_by(route, |server, credentials| {
                frame.obtain(server, credentials, (&key, call_site), keeper)
            })
            .await;
        let wait = asked.elapsed();
        frame.charge(|usage| usage.add_wait(wait));
        obtained
    }

    /// Acquires a connection for work outside any context. `pass` is for work that a drain has already admitted.
    pub(super) async fn acquire_routed(
        &self,
        properties: Properties,
        call_site: CallSite,
        pass: Option<DrainPass>,
    ) -> Result<Arc<Checkout<M>>, Error> {
        let _pass = pass.map_or_else(|| self.shared.let_in(), Ok)?;
        let take = async |server: &Self, credentials| {
            // If a replica cannot be reached, another server takes over.
            let options = AcquireOptions {
                one_attempt: server.shared.id() != self.shared.id(),
                was_let_in: true,
                ..AcquireOptions::default()
            };
            server.shared.acquire(&credentials, call_site, Some(&options)).await
        };
        self.take_by(self.route(properties, None), take).await
    }
}

impl<M: Manager> Handle<M> {
    /// Counts the operation that is starting, if a later read from a replica may have to see it.
    #[inline]
    pub(super) fn possible_write(
        &self,
        properties: Properties,
        frame: Option<&Frame>,
    ) -> Option<Box<PossibleWrite>> {
        let frame = frame.filter(|_| self.pool.shared.has_replicas.load(Relaxed))?;
        let may_write = !frame.effective(properties).read_only;
        may_write.then(|| Box::new(PossibleWrite::new(frame.activity.clone(), self.pool.shared.id())))
    }

    /// Gives up the handle's own connection, if it is to a replica that cannot serve the next operation.
    pub(super) async fn review_own(&self, properties: Properties, frame: Option<&Frame>) {
        let movable = || {
            let binding = self.binding.lock();
            let own = binding.own.as_ref().filter(|_| binding.enlisted.is_none() && !binding.has_begun());
            own.map(|own| own.pool_id()).filter(|pool| *pool != self.pool.shared.id())
        };
        let Some(replica) = movable() else { return };
        let suits = match self.pool.route(properties, frame) {
            Some(route) => route.keeps(replica).await,
            None => false,
        };
        if movable() == Some(replica) {
            let mut binding = self.binding.lock();
            let given_up = binding.own.take_if(|own| !suits || own.is_unusable());
            binding.pass =
                (given_up.is_some() && frame.is_none()).then(|| self.pool.shared.drain_gate.pass());
            drop((binding, given_up));
        }
    }

    /// Records whether the operation is on a replica, and refuses it if that replica lacks writes which its transaction
    /// must see.
    pub(super) async fn review_lease(
        &self,
        mut lease: Lease<M>,
        properties: Properties,
        frame: Option<&Frame>,
    ) -> Result<Lease<M>, Error> {
        let server = lease.checkout().pool_id();
        lease.is_on_a_replica = server != self.pool.shared.id();
        let is_clean = matches!(lease.checkout().condition(), Condition::Clean | Condition::Busy);
        self.binding.lock().ran_alone_on_a_replica =
            lease.is_on_a_replica && is_clean && !lease.is_in_transaction();
        if let Some(route) = self.pool.route(properties, frame).filter(|_| lease.is_on_a_replica)
            && let Err(error) = route.check_transaction(server).await
        {
            return Err(lease.fail(error));
        }
        Ok(lease)
    }

    /// Whether its work may go to a replica.
    #[cfg(any(feature = "adapter", feature = "postgres"))]
    #[inline]
    pub(crate) fn may_use_replicas(&self) -> bool {
        self.pool.replica_pools.is_some() && self.binding.lock().properties.read_only
    }

    /// Returns a handle on the primary, if the statement that has just failed with `error` is to be retried there. Call
    /// it only while the statement has returned nothing to its caller.
    #[cfg(any(feature = "adapter", feature = "postgres"))]
    pub(crate) fn fallback(
        &self,
        error: &Error,
        effects: impl FnOnce() -> crate::sql::Effects,
    ) -> Option<Self> {
        let binding = self.binding.lock();
        let properties = Some(binding.properties).filter(|_| binding.ran_alone_on_a_replica)?;
        drop(binding);
        if !crate::rules::queries::may_run_on_the_primary(&effects(), error) {
            return None;
        }
        let view = Pool { replica_pools: None, properties, ..self.pool.clone() };
        let handle = Self::new(&view, crate::pool::Sharing::Shareable, self.call_site, None, None);
        handle.binding.lock().pass = Some(view.shared.drain_gate.pass());
        Some(handle)
    }

    /// Makes a scope give up the connection that it keeps for a routed `key`, if another server is now the better
    /// one. Returns the key to use, which is the primary's if the scope cannot give up its connection to the
    /// primary.
    pub(super) async fn review_shared(&self, scope: &Frame, key: Key) -> Key {
        let (on_primary, connections) = (Key { is_routed: false, ..key.clone() }, &scope.connections);
        let is_bound =
            |key| connections.find(key).is_some_and(|held| held.condition() == Condition::InTransaction);
        if is_bound(&on_primary) {
            return on_primary;
        }
        let kept = connections.find(&key).map(|held| held.pool_id());
        let Some((kept, route)) =
            kept.zip(self.pool.route(key.properties, Some(scope))).filter(|_| !is_bound(&key))
        else {
            return key;
        };
        if route.keeps(kept).await {
            return key;
        }
        connections.release_clean(|held, _| *held == key, 1);
        let is_stuck = connections.find(&key).is_some_and(|held| held.pool_id() == kept) && kept != key.pool;
        if is_stuck && !is_bound(&key) { on_primary } else { key }
    }

    /// A share of a pipelined connection.
    pub(super) async fn pipeline(
        &self,
        properties: Properties,
        frame: Option<&Frame>,
    ) -> Result<PipelineUse<M>, Error> {
        let route = self.pool.route(properties, frame);
        // Work that has outlived its scope was admitted with that scope.
        frame.map(|frame| frame.activity.enter(&self.pool.shared.drain_gate)).transpose()?;
        let pass = (route.is_some() && frame.is_none()).then(|| self.pool.shared.let_in()).transpose()?;
        let was_let_in = pass.is_some() || frame.is_some();
        let join = async |server: &Pool<M>, credentials| {
            server.shared.join_pipeline(&credentials, properties, self.call_site, was_let_in).await
        };
        self.pool.take_by(route, join).await
    }
}
