//! What an adapter needs in order to run work beside a connection that it has lent to its library.
//!
//! All of it is hidden, as it is only for the project's own adapters.

use super::{Handle, Sharing};
use crate::context::Frame;
use crate::manager::{Condition, Properties};
use crate::pool::{AnyCheckout, typed};
use crate::runtime::Site;
use crate::{Context, Error, Manager, Pool};

impl<M: Manager> Pool<M> {
    /// [`get`](Self::get), on behalf of the call at `site`.
    #[doc(hidden)]
    pub fn get_for(&self, site: Site) -> impl Future<Output = Result<Handle<M>, Error>> + Send + '_ {
        self.open(self.sharing, site)
    }

    /// A handle on the context's connection, or else on one that is free now. That is not checked first.
    #[doc(hidden)]
    pub fn try_get_for(&self, site: Site) -> Option<Handle<M>> {
        let shared = Handle::new(self, self.sharing, site, None, None);
        if shared.peek(|_| ()).is_some() {
            return Some(shared);
        }
        let own = self.shared.take_free(&self.credentials, site)?;
        Some(Handle::new(self, self.sharing, site, Some(own), None))
    }

    /// Precedes a write outside any managed transaction, on a resource that has one writer at a time.
    #[doc(hidden)]
    pub async fn wait_to_write(&self) -> Result<Option<crate::manager::WriterPass>, Error> {
        Frame::wait_to_write(Frame::current().as_deref(), self).await
    }

    /// Finishes when the pool begins to close, or is dropped.
    #[doc(hidden)]
    pub fn closing(&self) -> impl Future<Output = ()> + Send + use<M> {
        self.shared.closing()
    }
}

impl<M: Manager> Handle<M> {
    /// Looks at the context's connection, if that is there already and the handle's next operation would use it.
    #[doc(hidden)]
    pub fn peek<T>(&self, look: impl FnOnce(&M::Connection) -> T) -> Option<T> {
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

    /// A handle on a connection apart from the current context's, and the context to use it in. That has the same
    /// settings and no transaction. Beside a transaction the handle is read-only, if the connection `can_be_read_only`.
    #[doc(hidden)]
    pub async fn second(&self, can_be_read_only: bool) -> Result<(Self, Context), Error> {
        if self.pool.status().max_size == 1 {
            return Err(Error::misuse("the pool has only one"));
        }
        let current = Frame::current().expect("`peek` has found a connection there");
        let mut pool = Pool { properties: self.binding.lock().properties, ..self.pool.clone() };
        if current.transaction().is_some() || current.sandbox().is_some() {
            (pool.properties, pool.companions) =
                (Properties { isolation: None, read_only: can_be_read_only }, None);
        }
        let apart = Context::apart_from(&current);
        Ok((apart.attach(pool.open(Sharing::Unshareable, self.site)).await?, apart))
    }

    /// Whether the pool calls nothing of the application's between a connection's return and its reset.
    #[doc(hidden)]
    pub fn is_reset_on_return(&self) -> bool {
        !self.pool.shared.resource.has_on_return()
    }
}
