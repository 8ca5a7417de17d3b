//! How a request made in a context gets its connection: shared, borrowed or from the pool.

use std::sync::{Arc, Weak};

use futures_util::FutureExt;
use smallvec::SmallVec;

use super::frame::Frame;
use crate::context::connections::{Key, Lender, Store};
use crate::pool::{AnyPool, Checkout, Held, Pin, PoolId, Shared, Site, Terms, typed};
use crate::{Error, Manager};

/// What the contexts around a request have been told, for as long as it waits.
struct Notices<'a> {
    pool: PoolId,
    /// The scopes that are to give up a connection if one falls idle.
    wished: SmallVec<[&'a Store; 2]>,
    /// The contexts that cannot end before it is served, innermost first.
    held_up: SmallVec<[&'a Store; 2]>,
}

impl Drop for Notices<'_> {
    fn drop(&mut self) {
        self.wished.iter().for_each(|store| store.withdraw(self.pool));
        self.held_up.iter().for_each(|store| store.answered(self.pool));
    }
}

impl Frame {
    /// The context's connection for `key`, acquired if it has none. `None` if the context has ended.
    pub async fn share<M: Manager>(
        &self,
        pool: &Arc<Shared<M>>,
        key: &Key,
        site: Site,
    ) -> Result<Option<Arc<Checkout<M>>>, Error> {
        let held = match self.store.find(key) {
            None => Box::pin(self.fill(pool, key, site)).await?,
            found => found,
        };
        Ok(held.map(typed))
    }

    async fn fill<M: Manager>(
        &self,
        pool: &Arc<Shared<M>>,
        key: &Key,
        site: Site,
    ) -> Result<Option<Arc<dyn Held>>, Error> {
        let Some(gate) = self.store.gate(key, site) else { return Ok(None) };
        let (mut has_waited, mut was_brought) = (false, false);
        let found = || match self.store.find(key) {
            None if !self.store.has_ended() => {
                has_waited = true;
                gate.failure.get().cloned().map(Err)
            }
            found => {
                was_brought = has_waited;
                Some(Ok(found))
            }
        };
        let acquire = || {
            let (frame, gate, pool, key) = (self.clone(), gate.clone(), pool.clone(), key.clone());
            async move {
                match frame.obtain(&pool, &key, site, Some(frame.store.claim(&pool.settings))).await {
                    Ok((checkout, lender)) => Ok(frame.store.install(&key, site, checkout, lender)),
                    Err(error) => {
                        frame.store.replace_gate(&key, site);
                        Err(gate.failure.get_or_init(|| error).clone())
                    }
                }
            }
            .boxed()
        };
        let held = gate.acquisition.run(found, acquire).await?;
        // A handle has brought its own connection meanwhile, and left the claim to this request.
        if let Some(held) = held.as_ref().filter(|_| was_brought) {
            held.pin(Some(self.store.claim(&pool.settings)), None);
        }
        Ok(held)
    }

    /// A connection that the context will not keep.
    pub async fn acquire<M: Manager>(
        &self,
        pool: &Arc<Shared<M>>,
        key: &Key,
        site: Site,
    ) -> Result<Arc<Checkout<M>>, Error> {
        Ok(self.obtain(pool, key, site, None).await?.0)
    }

    async fn obtain<M: Manager>(
        &self,
        pool: &Arc<Shared<M>>,
        key: &Key,
        site: Site,
        pin: Option<Pin>,
    ) -> Result<(Arc<Checkout<M>>, Option<Lender>), Error> {
        let mut notices = Notices { pool: key.pool, wished: SmallVec::new(), held_up: SmallVec::new() };
        if pool.settings.borrow_from_scopes {
            for scope in self.chain().skip(1).map(|frame| &frame.store).filter(|store| store.is_scope()) {
                if let Some((held, lender)) = scope.lend(key) {
                    held.pin(pin, Some(site));
                    return Ok((typed(held), Some(lender)));
                }
                notices.wished.push(scope);
            }
        }
        notices.held_up =
            self.chain().take_while(|frame| !frame.detached).map(|frame| &*frame.store).collect();
        notices.held_up.dedup_by_key(|store| store.id());
        notices.held_up.iter().for_each(|store| store.ask(Arc::downgrade(pool) as Weak<dyn AnyPool>));
        let terms = Terms {
            pin,
            holds_up: notices.held_up.iter().map(|store| store.id()).collect(),
            one_dial: false,
        };
        Ok((pool.acquire(&key.credentials, site, Some(&terms)).await?, None))
    }
}
