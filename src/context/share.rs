//! How a request made in a context gets its connection: shared, borrowed or from the pool.

use std::sync::Arc;

use smallvec::SmallVec;

use super::frame::Frame;
use super::held::{Held, typed};
use super::store::{Key, Lender, Lookup, Store};
use crate::pool::{Checkout, Pin, PoolId, Shared, Site, Terms};
use crate::runtime::unless;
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
        gate: Arc<super::store::Gate>,
        pool: &Arc<Shared<M>>,
        key: &Key,
        site: Site,
    ) -> Result<Option<Arc<dyn Held>>, Error> {
        let mut failure = gate.failure.lock().await;
        let claim = self.store.claim(&pool.settings);
        let mut was_brought = false;
        loop {
            match self.store.lookup(key, site) {
                Lookup::Held(held) => {
                    if was_brought {
                        held.pin(Some(claim), None);
                    }
                    return Ok(Some(held));
                }
                Lookup::Ended => return Ok(None),
                Lookup::Vacant(_) => failure.clone().map_or(Ok(()), Err)?,
            }
            match unless(gate.filled.notified(), self.obtain(pool, key, site, Some(claim.clone()))).await {
                Some(Ok((checkout, lender))) => return Ok(self.store.install(key, site, checkout, lender)),
                Some(Err(error)) => {
                    self.store.replace_gate(key, site);
                    return Err(failure.insert(error).clone());
                }
                None => was_brought = true,
            }
        }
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
