//! Finding a handle's connection, on `get` and on each use.

use std::pin::pin;
use std::sync::Arc;

use super::Handle;
use super::lease::{Lease, Occupancy, Source};
use crate::context::{Frame, Keeper, Level, OpenLevel, Turn};
use crate::manager::Properties;
use crate::pool::Checkout;
use crate::pool::Sharing::{Pipelined, Shareable, Unshareable};
use crate::{Error, ErrorKind, Manager};

impl<M: Manager> Handle<M> {
    /// Resolves the handle for one operation, where [`try_lease`](Self::try_lease) could not.
    pub(crate) async fn wait_for_lease(&self, occupancy: Occupancy) -> Result<Lease<M>, Error> {
        let frame = if self.pool.shared.resource.has_transactions { Frame::current() } else { None };
        let frame = self.pool.sandbox().map(|host| Frame::moved_into(frame.as_deref(), &host)).or(frame);
        let (properties, ending) = {
            let mut binding = self.binding.lock();
            binding.check(&self.pool, frame.as_deref())?;
            (binding.properties, binding.enlisted.clone().filter(|level| !level.transaction_is_open()))
        };
        Frame::with_current(|frame| self.check_requirements(frame.map(|frame| &**frame)))?;
        if let Some(level) = ending {
            self.leave(level).await;
        }
        if self.pool.replica_pools.is_some() {
            Box::pin(self.review_own(properties, frame.as_deref())).await;
        }
        let result = match frame.as_deref().map(|frame| (frame, frame.sandbox())) {
            Some((frame, Some(host))) => Box::pin(self.hosted_lease(frame, host, properties)).await,
            _ => {
                self.resolve(frame.as_deref(), self.served_by(properties, frame.as_deref()), occupancy).await
            }
        };
        let mut lease = result.inspect_err(|error| {
            if error.kind() == ErrorKind::Stale {
                self.binding.lock().stale = Some(error.clone());
            }
        })?;
        lease.is_read_only = properties.read_only || frame.is_some_and(|frame| frame.is_read_only);
        Ok(lease)
    }

    /// Decides which connection a statement uses, by the table in `docs/sharing.md`.
    async fn resolve(
        &self,
        frame: Option<&Frame>,
        properties: Properties,
        occupancy: Occupancy,
    ) -> Result<Lease<M>, Error> {
        // This loops only if the scope has ended or lost its connection, or the handle has just acquired its own.
        let mut lease = loop {
            let transaction = frame.and_then(Frame::transaction);
            break match (self.pool.sharing, frame, transaction) {
                // In a transaction: the transaction's, or for an unshareable handle its own, as a branch.
                (sharing, Some(frame), Some(level)) => {
                    let mut turn = Turn::take(level, self.timeout()).await?;
                    let checkout = match sharing {
                        Shareable | Pipelined => {
                            turn.hold(pin!(self.connection_of(frame, level, properties))).await?
                        }
                        Unshareable => turn.hold(pin!(self.enlist_own(frame, level))).await?,
                    };
                    self.lease_in_transaction(checkout, turn, None)?
                }
                // In a scope: the scope's.
                (Shareable | Pipelined, Some(scope), None)
                    if self.move_into_scope(scope, properties) && !scope.connections.is_outlived() =>
                {
                    let Some(checkout) = self.shared(scope, properties).await? else { continue };
                    if checkout.is_due_for_a_check() && !Box::pin(checkout.passes_check()).await {
                        continue;
                    }
                    Lease::new(checkout, Source::Scope(scope.connections.clone()), Shareable)?
                }
                // Obtained outside any context, or unshareable: its own.
                (sharing, ..) if sharing == Unshareable || self.binding.lock().has_own() => {
                    let Some(lease) = self.lease_own()? else {
                        self.own(frame).await?;
                        continue;
                    };
                    lease
                }
                // Pipelined: one that is shared with other tasks, unless it is needed for long.
                (Pipelined, ..) if occupancy == Occupancy::Long => {
                    Lease::new(self.acquire(frame).await?, Source::Handle, Pipelined)?
                }
                (Pipelined, ..) => {
                    let share = self.pipeline(properties, frame).await?;
                    Lease::new(share.0.clone(), Source::Pipeline { _share: share }, Pipelined)?
                }
                // Obtained in a context that has ended: one borrowed for the statement or the local transaction.
                _ => self.borrow(frame).await?,
            };
        };
        if let Err(refusal) = self.check_tenant_by_hand(&lease, frame) {
            lease.release();
            return Err(refusal);
        }
        self.describe_lease(&mut lease, properties, frame);
        if self.pool.replica_pools.is_some() {
            lease = Box::pin(self.review_lease(lease, properties, frame)).await?;
        }
        let properties = frame.map_or(properties, |frame| frame.effective(properties));
        if lease.is_ready(frame, properties) {
            Ok(lease)
        } else {
            Box::pin(lease.ready(frame, properties)).await
        }
    }

    /// Finishes a `get` in a context that has no connection for it yet.
    pub(super) async fn join_context(self) -> Result<Self, Error> {
        let frame = Frame::current().expect("`get` has just seen it");
        frame.transaction().map(Level::check_open).transpose()?;
        if let Some(host) = frame.sandbox() {
            return self.hosts_connection(host).await.map(drop).map(|()| self);
        }
        if self.is_shareable() {
            let properties = self.served_by(self.pool.properties, Some(&frame));
            let is_shared = self.shared(&frame, properties).await?.is_some();
            frame.connections.release_idle(false);
            if is_shared {
                return Ok(self);
            }
        }
        if self.pool.sharing == Pipelined {
            return frame.activity.enter(&self.pool.shared.drain_gate).map(|()| self);
        }
        let own = self.acquire(Some(&frame)).await?;
        let mut binding = self.binding.lock();
        (binding.own, binding.keeps) = (Some(own), true);
        drop(binding);
        Ok(self)
    }

    /// The context's connection; `None` for work that has outlived its scope.
    async fn shared(&self, frame: &Frame, properties: Properties) -> Result<Option<Arc<Checkout<M>>>, Error> {
        let mut key = self.key(properties, frame);
        if key.is_routed && frame.transaction().is_none() {
            key = Box::pin(self.review_shared(frame, key)).await;
        }
        let obtain = || self.pool.clone().obtain(frame.clone(), key.clone(), self.call_site, Keeper::Context);
        let Some(checkout) = frame.share(&key, self.call_site, obtain).await? else {
            return match frame.transaction() {
                None if frame.connections.is_outlived() => Ok(None),
                None => {
                    Err(Error::misuse("the scope that this work is attached to ended in a local transaction"))
                }
                _ => Err(Error::misuse("the transaction that this work is attached to has ended")),
            };
        };
        if self.pool.shared.resource.one_active_handle {
            let token = self.token();
            if !frame.connections.activate(&key, self.call_site, &token) {
                return Err(Error::misuse(
                    "this resource allows one active handle on a connection; drop the newer handle first",
                ));
            }
        }
        Ok(Some(checkout))
    }

    /// The connection that a transaction shares.
    pub(super) async fn connection_of(
        &self,
        frame: &Frame,
        level: &Level,
        properties: Properties,
    ) -> Result<Arc<Checkout<M>>, Error> {
        self.bring_along(frame, level, &self.key(properties, frame))?;
        Ok(self.shared(frame, properties).await?.expect("only a scope can be outlived"))
    }

    /// Leases a connection at a transaction's level. `own` is a transaction that was begun for this one operation, and
    /// ends with it.
    pub(super) fn lease_in_transaction(
        &self,
        checkout: Arc<Checkout<M>>,
        turn: Turn,
        own: Option<OpenLevel>,
    ) -> Result<Lease<M>, Error> {
        if own.is_none() {
            self.binding.lock().transaction.get_or_insert_with(|| turn.level().clone());
        }
        let sharing = if self.is_shareable() { Shareable } else { Unshareable };
        Lease::new(checkout, Source::Transaction(turn, own.map(Box::new)), sharing)
    }
}
