//! The methods of a pool and of a handle that only the project's own adapters use.

use futures_util::future::BoxFuture;

use super::{Handle, Sharing, Watch};
use crate::context::Frame;
use crate::manager::internals::WriterPass;
use crate::manager::{Condition, Properties};
use crate::pool::{AnyCheckout, typed};
use crate::runtime::CallSite;
use crate::sql::{Effects, Sql};
use crate::{Context, Error, Manager, Pool};

/// What an adapter needs of a [`Pool`] in order to lend its connections.
pub trait PoolExt<M: Manager> {
    /// [`get`](Pool::get), on behalf of the call at `call_site`.
    fn get_for(&self, call_site: CallSite) -> impl Future<Output = Result<Handle<M>, Error>> + Send;

    /// A handle on the context's connection, or else on one that is free now. That is not checked first.
    fn try_get_for(&self, call_site: CallSite) -> Option<Handle<M>>;

    /// Waits at the writers' gate before a write outside any managed transaction, on a resource that has one writer at
    /// a time.
    fn wait_to_write(&self) -> impl Future<Output = Result<Option<WriterPass>, Error>> + Send;

    /// Finishes when the pool begins to close, or is dropped.
    fn closing(&self) -> BoxFuture<'static, ()>;
}

impl<M: Manager> PoolExt<M> for Pool<M> {
    fn get_for(&self, call_site: CallSite) -> impl Future<Output = Result<Handle<M>, Error>> + Send {
        self.open(self.sharing, call_site)
    }

    fn try_get_for(&self, call_site: CallSite) -> Option<Handle<M>> {
        let shared = Handle::new(self, self.sharing, call_site, None, None);
        if shared.peek(|_| ()).is_some() {
            return Some(shared);
        }
        let own = self.shared.take_free(&self.credentials, call_site)?;
        Some(Handle::new(self, self.sharing, call_site, Some(own), None))
    }

    async fn wait_to_write(&self) -> Result<Option<WriterPass>, Error> {
        Frame::wait_to_write(Frame::current().as_deref(), self).await
    }

    fn closing(&self) -> BoxFuture<'static, ()> {
        Box::pin(self.shared.closing())
    }
}

/// What an adapter needs of a [`Handle`] in order to run statements, also beside a connection that it has lent.
pub trait HandleExt<M: Manager>: Sized {
    /// Looks at the context's connection, if that is there already and the handle's next operation would use it.
    fn peek<T>(&self, look: impl FnOnce(&M::Connection) -> T) -> Option<T>;

    /// Returns a handle on a second connection, and the context to use it in. That context has the same settings and no
    /// transaction. If the current context is a transaction and the connection `can_be_read_only`, the handle is
    /// read-only.
    fn second(&self, can_be_read_only: bool) -> impl Future<Output = Result<(Self, Context), Error>> + Send;

    /// Whether the pool calls nothing of the application's between a connection's return and its reset.
    fn is_reset_on_return(&self) -> bool;

    /// Whether its next operation must not write.
    fn is_read_only(&self) -> bool;

    /// Starts timing a statement that a library sends from its own code.
    fn watch(&self, sql: &Sql) -> Watch<'static>;

    /// Marks a handle that is dropped after one call.
    fn for_one_call(self) -> Self;

    /// Whether its work may go to a replica.
    fn may_use_replicas(&self) -> bool;

    /// Returns a handle on the primary, if the statement that has just failed on a replica is to be retried there.
    fn fallback(&self, error: &Error, effects: impl FnOnce() -> Effects) -> Option<Self>;
}

impl<M: Manager> HandleExt<M> for Handle<M> {
    fn peek<T>(&self, look: impl FnOnce(&M::Connection) -> T) -> Option<T> {
        let current = Frame::current()?;
        let (frame, properties) = match (&*current, current.sandbox()) {
            (_, Some(host)) => (host.real(), Properties::default()),
            (frame, None) => {
                let binding = self.binding.lock();
                let has_state = |own: &dyn AnyCheckout| {
                    matches!(own.condition(), Condition::InTransaction | Condition::Dirty)
                };
                let keeps_own = frame.transaction().is_none()
                    && binding.own.as_ref().is_some_and(|own| has_state(&**own));
                let asked = Some(binding.properties).filter(|_| self.is_shareable() && !keeps_own)?;
                drop(binding);
                (frame, self.served_by(asked, Some(frame)))
            }
        };
        Some(look(typed::<M>(frame.connections.find(&self.key(properties, frame))?).connection()))
    }

    async fn second(&self, can_be_read_only: bool) -> Result<(Self, Context), Error> {
        if self.pool.status().max_size == 1 {
            return Err(Error::misuse("the pool has only one"));
        }
        let current = Frame::current().expect("`peek` has found a connection there");
        let mut pool = Pool { properties: self.binding.lock().properties, ..self.pool.clone() };
        if current.transaction().is_some() || current.sandbox().is_some() {
            (pool.properties, pool.replica_pools) =
                (Properties { isolation: None, read_only: can_be_read_only }, None);
        }
        let apart = Context::apart_from(&current);
        Ok((apart.attach(pool.open(Sharing::Unshareable, self.call_site)).await?, apart))
    }

    fn is_reset_on_return(&self) -> bool {
        !self.pool.shared.resource.has_on_return()
    }

    fn is_read_only(&self) -> bool {
        self.binding.lock().properties.read_only || Frame::current_is_read_only()
    }

    fn watch(&self, sql: &Sql) -> Watch<'static> {
        Watch::of(sql, &self.pool.shared.observer, Some(self.call_site).filter(|_| !self.is_for_one_call))
    }

    fn for_one_call(self) -> Self {
        Handle::for_one_call(self)
    }

    fn may_use_replicas(&self) -> bool {
        Handle::may_use_replicas(self)
    }

    fn fallback(&self, error: &Error, effects: impl FnOnce() -> Effects) -> Option<Self> {
        Handle::fallback(self, error, effects)
    }
}
