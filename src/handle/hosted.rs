//! Finding a handle's connection inside the test sandbox, which is the host of its contexts.

use std::sync::Arc;

use super::Handle;
use super::lease::Lease;
use crate::context::{Frame, OpenLevel, SandboxHost, Turn};
use crate::manager::{Begin, Properties};
use crate::pool::Checkout;
use crate::rules::HAS_SANDBOX;
use crate::{Error, Manager, Pool};

impl<M: Manager> Pool<M> {
    /// The sandbox that all of the pool's work runs in, whatever its context. Diesel's test transaction is one.
    #[inline]
    pub(crate) fn sandbox(&self) -> Option<Arc<dyn SandboxHost>> {
        let host = self.shared.host.get().filter(|_| HAS_SANDBOX)?.lock().as_ref()?.upgrade()?;
        host.downcast_ref().cloned()
    }
}

impl<M: Manager> Handle<M> {
    /// Returns the sandbox's connection. Every handle shares it, whatever its properties, as only one connection's work
    /// can be rolled back together.
    pub(crate) async fn hosts_connection(&self, host: &dyn SandboxHost) -> Result<Arc<Checkout<M>>, Error> {
        let real = host.real();
        self.connection_of(real, real.transaction().expect("it was opened as one"), Properties::default())
            .await
    }

    /// Resolves the handle for one operation. Outside any transaction, that operation gets one of its own.
    pub(super) async fn hosted_lease(
        &self,
        caller: &Frame,
        host: &dyn SandboxHost,
        properties: Properties,
    ) -> Result<Lease<M>, Error> {
        let alone = caller.transaction().is_none();
        let own = alone
            .then(|| OpenLevel::root(Begin { properties, ..Begin::default() }, Some(caller.clone().into())));
        let frame = own.as_ref().map_or(caller, |own| &*own.frame).clone();
        let level = frame.transaction().expect("it has just been given one");
        let mut turn = Turn::take(level, self.timeout()).await?;
        let enter = async {
            let checkout = self.hosts_connection(host).await?;
            host.admit(&frame, checkout.clone(), Box::pin(checkout.interrupt()), self.timeout()).await?;
            Ok(checkout)
        };
        let checkout = turn.hold(enter).await?;
        self.lease_in_transaction(checkout, turn, own)
    }
}
