//! Which of a handle's work goes to a replica, and leaving a replica that no longer suits.

use std::sync::atomic::Ordering::Relaxed;

use super::Handle;
use crate::context::{Frame, Key};
use crate::manager::{Condition, Properties};
use crate::pool::{AnyCheckout, PipelineUse, PossibleWrite, Replicas, WriteToken};
use crate::{Error, Manager, Pool};

impl<M: Manager> Pool<M> {
    /// A token for what the current scope has written so far, or has been told to
    /// [read after](crate::Scope::read_after). Give it to the client, so that its next request reads the same.
    ///
    /// It is `None` if there is nothing to wait for, and on a view without [replicas](Self::with_replicas).
    /// Outside any context it stands for all that has committed.
    ///
    /// # Errors
    ///
    /// Inside a transaction that may write, which has not committed yet; and if the primary does not answer.
    pub async fn write_token(&self) -> Result<Option<WriteToken>, Error> {
        let frame = Frame::current();
        if frame.as_ref().is_some_and(|frame| frame.is_inside_a_writer() && frame.host.is_none()) {
            return Err(Error::misuse(
                "a write token cannot stand for a transaction that has not committed; ask for it afterwards",
            ));
        }
        self.token_for(frame.as_ref().map(|frame| &*frame.activity)).await
    }

    /// The replicas, if work that asks for these properties in `frame` may go to one.
    #[inline]
    pub(super) fn route(&self, properties: Properties, frame: Option<&Frame>) -> Option<&Replicas<M>> {
        self.replicas.as_ref()?;
        let Some(frame) = frame else { return self.replicas_for(properties) };
        // The sandbox has all that a test writes in one transaction.
        self.replicas_for(frame.effective(properties))
            .filter(|_| frame.host.is_none() && !frame.is_inside_a_writer())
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

    /// Lets go of its own connection, if that is of a replica which cannot serve the next operation.
    pub(super) async fn review_own(&self, properties: Properties, frame: Option<&Frame>) {
        let movable = || {
            let binding = self.binding.lock();
            let own = binding.own.as_ref().filter(|_| binding.enlisted.is_none() && !binding.has_begun());
            own.map(|own| own.pool_id()).filter(|pool| *pool != self.pool.shared.id())
        };
        let Some(replica) = movable() else { return };
        let suits = match self.pool.route(properties, frame) {
            Some(replicas) => replicas.suits(replica, frame.map(|frame| &*frame.activity)).await,
            None => false,
        };
        if movable() == Some(replica) {
            let _returned_outside_the_lock = self.binding.lock().own.take_if(|own| !suits || own.is_spent());
        }
    }

    /// Has a scope give up the connection that it keeps for a routed `key`, if another server is now the
    /// better one. Returns the key to use, which is the primary's if the scope cannot part with that.
    pub(super) async fn review_shared(&self, scope: &Frame, key: Key) -> Key {
        let (on_primary, connections) = (Key { is_routed: false, ..key.clone() }, &scope.connections);
        let is_bound =
            |key| connections.find(key).is_some_and(|held| held.condition() == Condition::InTransaction);
        if is_bound(&on_primary) {
            return on_primary;
        }
        let kept = connections.find(&key).map(|held| held.pool_id());
        let Some((kept, replicas)) = kept.zip(self.pool.replicas.as_ref()).filter(|_| !is_bound(&key)) else {
            return key;
        };
        if replicas.suits(kept, Some(&scope.activity)).await {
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
        if let Some(replicas) = self.pool.route(properties, frame) {
            self.pool.shared.check_open()?;
            let join = |replica| self.pipeline_on(replica, properties);
            if let Some(share) = Box::pin(replicas.serve(frame.map(|frame| &*frame.activity), join)).await? {
                return Ok(share);
            }
        }
        self.pool.shared.join_pipeline(&self.pool.credentials, properties, self.site).await
    }

    async fn pipeline_on(&self, replica: &Pool<M>, properties: Properties) -> Result<PipelineUse<M>, Error> {
        replica.shared.join_pipeline(&self.pool.credentials_on(replica), properties, self.site).await
    }
}
