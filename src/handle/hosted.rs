//! Finding a handle's connection inside the test sandbox, which is the host of its contexts.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;

use super::Handle;
use super::lease::Lease;
use crate::context::{Frame, OpenLevel, Turn};
use crate::manager::{Begin, Properties};
use crate::pool::{AnyCheckout, Checkout};
use crate::{Error, Manager, Pool};

/// What a handle needs of the sandbox.
pub(crate) trait SandboxHost: Send + Sync {
    /// The frame of the one real transaction, whose connections all handles share.
    fn real(&self) -> &Frame;

    /// Makes `held` ready for an operation of the transaction in `frame`, once that transaction has its turn.
    fn admit<'a>(
        &'a self,
        frame: &'a Frame,
        held: Arc<dyn AnyCheckout>,
        patience: Option<Duration>,
    ) -> BoxFuture<'a, Result<(), Error>>;
}

/// Makes a scope inside the current context, in which `host` gives handles their connections.
pub(crate) fn hosted_by(host: Arc<dyn SandboxHost>) -> Arc<Frame> {
    Frame::hosted_by(Arc::new(host))
}

pub(super) fn host_of(frame: &Frame) -> &dyn SandboxHost {
    let host =
        frame.host.as_deref().and_then(|host| (host as &dyn Any).downcast_ref::<Arc<dyn SandboxHost>>());
    &**host.expect("the frame is hosted")
}

impl<M: Manager> Handle<M> {
    pub(crate) fn pool(&self) -> &Pool<M> {
        &self.pool
    }

    /// Every handle shares, whatever its properties, as only the work of one connection can be rolled back as one.
    pub(crate) async fn hosts_connection(&self, frame: &Frame) -> Result<Arc<Checkout<M>>, Error> {
        let real = host_of(frame).real();
        self.connection_of(real, real.transaction().expect("it was opened as one"), Properties::default())
            .await
    }

    /// Resolves the handle for one operation. Outside any transaction, that operation gets one of its own.
    pub(super) async fn hosted_lease(
        &self,
        caller: &Frame,
        properties: Properties,
    ) -> Result<Lease<M>, Error> {
        let alone = caller.transaction().is_none();
        let own = alone
            .then(|| OpenLevel::root(Begin { properties, ..Begin::default() }, Some(caller.clone().into())));
        let frame = own.as_ref().map_or(caller, |own| &*own.frame).clone();
        let level = frame.transaction().expect("it has just been given one");
        let mut turn = Turn::take(level, self.patience()).await?;
        let enter = async {
            let checkout = self.hosts_connection(caller).await?;
            host_of(caller).admit(&frame, checkout.clone(), self.patience()).await.map(|()| checkout)
        };
        let checkout = turn.hold(enter).await?;
        self.lease_in_transaction(checkout, turn, own)
    }
}
