//! The connection that a handle holds itself: acquiring it, and moving it into a context and out again.

use std::sync::Arc;

use futures_util::future::BoxFuture;

use super::Handle;
use super::lease::{Lease, ShortHold, Source};
use crate::context::{Frame, Keeper, Key, Level};
use crate::manager::{Condition, Properties};
use crate::pool::{AnyCheckout, Checkout, Sharing};
use crate::{Error, Manager};

impl<M: Manager> Handle<M> {
    pub(super) fn acquire(
        &self,
        frame: Option<&Frame>,
    ) -> BoxFuture<'static, Result<Arc<Checkout<M>>, Error>> {
        let (properties, pass) = {
            let mut binding = self.binding.lock();
            (binding.properties, binding.pass.take())
        };
        let within = frame.map(|frame| (frame.clone(), self.key(properties, frame)));
        let (pool, call_site) = (self.pool.clone(), self.call_site);
        Box::pin(async move {
            match within {
                Some((frame, key)) => Ok(pool.obtain(frame, key, call_site, Keeper::Handle).await?.0),
                None => pool.acquire_routed(properties, call_site, pass).await,
            }
        })
    }

    /// Returns the handle's own connection, and acquires one if it has none yet.
    pub(super) async fn own(&self, frame: Option<&Frame>) -> Result<Arc<Checkout<M>>, Error> {
        let found = || self.binding.lock().own.clone().map(Ok);
        if let Some(own) = found() {
            return own;
        }
        let short_hold = self.short_hold();
        let own = short_hold.acquisition.run(found, || self.acquire(frame)).await?;
        Ok(self.binding.lock().own.get_or_insert_with(|| own.clone()).clone())
    }

    /// Leases its own connection, outside any transaction. `None` if it has none at the moment.
    pub(super) fn lease_own(&self) -> Result<Option<Lease<M>>, Error> {
        let binding = self.binding.lock();
        if binding.enlisted.is_some() {
            return Err(enlisted_elsewhere());
        }
        // The lease is made under the lock, so that no transaction can find the connection idle and enlist it.
        binding.own.clone().map(|own| Lease::new(own, Source::Handle, Sharing::Unshareable)).transpose()
    }

    pub(super) async fn borrow(&self, frame: Option<&Frame>) -> Result<Lease<M>, Error> {
        let short_hold = self.short_hold();
        let checkout =
            short_hold.acquisition.run(|| short_hold.held().map(Ok), || self.acquire(frame)).await?;
        Lease::new(short_hold.hold(checkout), Source::ShortHold(short_hold), Sharing::Unshareable)
    }

    /// Gives the handle's own connection to the transaction, if the connection is idle and the transaction has none.
    pub(super) fn bring_along(&self, frame: &Frame, level: &Level, key: &Key) -> Result<(), Error> {
        let mut binding = self.binding.lock();
        if binding.local_transaction().is_some() {
            return Err(local_transaction_is_open());
        }
        if let Some(own) = binding.own.as_ref().filter(|_| binding.enlisted.is_none()) {
            own.revocation().map_or(Ok(()), Err)?;
            if own.active_uses() == 0 && frame.connections.adopt(key, self.call_site, own.clone()) {
                binding.enlisted = Some(level.clone());
                level.others_await_the_end();
                self.count_for_a_drain(frame);
            }
        }
        Ok(())
    }

    pub(super) async fn enlist_own(&self, frame: &Frame, level: &Level) -> Result<Arc<Checkout<M>>, Error> {
        let own = self.own(Some(frame)).await?;
        let mut binding = self.binding.lock();
        match &binding.enlisted {
            Some(known) if known.same_transaction(level) => return Ok(own),
            Some(_) => return Err(enlisted_elsewhere()),
            None if own.condition() == Condition::InTransaction => return Err(local_transaction_is_open()),
            None if own.active_uses() > 0 => {
                return Err(Error::misuse(
                    "this handle is busy outside the transaction, so it cannot join it yet",
                ));
            }
            None => binding.enlisted = Some(level.clone()),
        }
        level.others_await_the_end();
        self.count_for_a_drain(frame);
        own.set_claim(Some(frame.connections.claim(&self.pool.shared.settings)), None);
        Ok(own)
    }

    /// Hands a clean connection of the handle's own to a scope that has none. False if the handle
    /// has state on its connection, and so must stay with it.
    pub(super) fn move_into_scope(&self, frame: &Frame, properties: Properties) -> bool {
        let mut binding = self.binding.lock();
        let Some(own) = binding.own.as_ref().filter(|_| binding.enlisted.is_none()) else {
            return binding.local_transaction().is_none();
        };
        if matches!(own.condition(), Condition::InTransaction | Condition::Dirty)
            || own.revocation().is_some()
        {
            return false;
        }
        if own.active_uses() == 0
            && frame.connections.adopt(&self.key(properties, frame), self.call_site, own.clone())
        {
            binding.own = None;
            self.count_for_a_drain(frame);
        }
        true
    }

    /// Makes a drain wait for a context that got its connection from a handle, and so never asked the pool for one.
    fn count_for_a_drain(&self, frame: &Frame) {
        let _a_late_one_goes_on_with_what_it_has = frame.activity.enter(&self.pool.shared.drain_gate);
    }

    /// Waits for a transaction that is ending to release the handle's own connection.
    pub(super) async fn leave(&self, level: Level) {
        level.released().await;
        let mut binding = self.binding.lock();
        if binding.enlisted.take_if(|known| known.same_transaction(&level)).is_some() {
            // The transaction reported the loss, so a shareable handle can start afresh.
            binding.own.take_if(|own| self.is_shareable() && own.is_unusable() && !own.was_reclaimed());
        }
    }

    fn short_hold(&self) -> Arc<ShortHold<M>> {
        self.binding.lock().short_hold.get_or_insert_with(ShortHold::new).clone()
    }
}

fn local_transaction_is_open() -> Error {
    Error::misuse(
        "a local transaction is open on this handle, so it cannot join a managed one; commit or roll back first",
    )
}

fn enlisted_elsewhere() -> Error {
    Error::misuse(
        "this handle's connection is a branch of a transaction that is not current here; get another handle, or \
         `attach` this work to that transaction",
    )
}
