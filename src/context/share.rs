//! How a request made in a context gets its connection: shared, borrowed or from the pool.

use std::sync::Arc;

use futures_util::FutureExt;
use smallvec::SmallVec;

use super::frame::Frame;
use super::held::{Held, typed};
use super::store::{Gate, Key, Lender, Lookup, Store};
use crate::pool::{Checkout, Pin, PoolId, Shared, Site, Terms};
use crate::{Error, Manager};

/// The scopes that have been asked to give up a connection for as long as this request waits.
struct Wishes<'a>(SmallVec<[&'a Store; 2]>, PoolId);

impl Drop for Wishes<'_> {
    fn drop(&mut self) {
        self.0.iter().for_each(|store| store.withdraw(self.1));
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
        let held = match self.store.lookup(key, site) {
            Lookup::Held(held) => Some(held),
            Lookup::Ended => None,
            Lookup::Vacant(gate) => Box::pin(self.fill(gate, pool, key, site)).await?,
        };
        Ok(held.map(typed))
    }

    async fn fill<M: Manager>(
        &self,
        gate: Arc<Gate>,
        pool: &Arc<Shared<M>>,
        key: &Key,
        site: Site,
    ) -> Result<Option<Arc<dyn Held>>, Error> {
        let (mut has_waited, mut was_brought) = (false, false);
        let found = || match self.store.lookup(key, site) {
            Lookup::Held(held) => {
                was_brought = has_waited;
                Some(Ok(Some(held)))
            }
            Lookup::Ended => Some(Ok(None)),
            Lookup::Vacant(_) => {
                has_waited = true;
                gate.failure.get().cloned().map(Err)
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
        let mut wishes = Wishes(SmallVec::new(), key.pool);
        if pool.settings.borrow_from_scopes {
            for scope in self.chain().skip(1).map(|frame| &frame.store).filter(|store| store.is_scope()) {
                if let Some((held, lender)) = scope.lend(key) {
                    held.pin(pin, Some(site));
                    return Ok((typed(held), Some(lender)));
                }
                wishes.0.push(scope);
            }
        }
        let waits_on = self.chain().take_while(|frame| !frame.detached);
        let mut terms =
            Terms { pin, holds_up: waits_on.map(|frame| frame.store.id()).collect(), one_dial: false };
        terms.holds_up.dedup();
        Ok((pool.acquire(&key.credentials, site, Some(&terms)).await?, None))
    }
}
