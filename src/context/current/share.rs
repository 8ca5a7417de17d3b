//! How a request made in a context gets its connection: shared, borrowed or from the pool.

use std::sync::{Arc, Weak};

use futures_util::FutureExt;
use smallvec::SmallVec;

use super::frame::Frame;
use crate::context::connections::{Connections, Key, Lender};
use crate::pool::{AnyCheckout, AnyPool, Checkout, Claim, PoolId, Shared, Site, Terms, typed};
use crate::{Error, Manager};

/// What the contexts around a request have been told, for as long as it waits.
struct PendingRequest<'a> {
    pool: PoolId,
    /// The scopes that are to give up a connection if one falls idle.
    wished: SmallVec<[&'a Connections; 2]>,
    /// The contexts that cannot end before it is served, innermost first.
    held_up: SmallVec<[&'a Connections; 2]>,
}

impl Drop for PendingRequest<'_> {
    fn drop(&mut self) {
        self.wished.iter().for_each(|connections| connections.withdraw(self.pool));
        self.held_up.iter().for_each(|connections| connections.answered(self.pool));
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
        let held = match self.connections.find(key) {
            None => self.fill(pool, key, site).await?,
            found => found,
        };
        Ok(held.map(typed))
    }

    async fn fill<M: Manager>(
        &self,
        pool: &Arc<Shared<M>>,
        key: &Key,
        site: Site,
    ) -> Result<Option<Arc<dyn AnyCheckout>>, Error> {
        let Some(acquisition) = self.connections.acquisition(key, site) else { return Ok(None) };
        let (mut has_waited, mut was_brought) = (false, false);
        let found = || match self.connections.find(key) {
            None if !self.connections.has_ended() => {
                has_waited = true;
                acquisition.failure.get().cloned().map(Err)
            }
            found => {
                was_brought = has_waited;
                Some(Ok(found))
            }
        };
        let acquire = || {
            let (frame, acquisition, pool, key) =
                (self.clone(), acquisition.clone(), pool.clone(), key.clone());
            async move {
                match frame.obtain(&pool, &key, site, Some(frame.connections.claim(&pool.settings))).await {
                    Ok((checkout, lender)) => Ok(frame.connections.install(&key, site, checkout, lender)),
                    Err(error) => {
                        frame.connections.forget_acquisition(&key, site);
                        Err(acquisition.failure.get_or_init(|| error).clone())
                    }
                }
            }
            .boxed()
        };
        let held = acquisition.work.run(found, acquire).await?;
        // A handle has brought its own connection meanwhile, and left the claim to this request.
        if let Some(held) = held.as_ref().filter(|_| was_brought) {
            held.set_claim(Some(self.connections.claim(&pool.settings)), None);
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
        claim: Option<Claim>,
    ) -> Result<(Arc<Checkout<M>>, Option<Lender>), Error> {
        pool.let_in(&self.activity)?;
        let mut request =
            PendingRequest { pool: key.pool, wished: SmallVec::new(), held_up: SmallVec::new() };
        if pool.settings.borrow_from_scopes {
            for scope in self
                .chain()
                .skip(1)
                .map(|frame| &frame.connections)
                .filter(|connections| connections.is_scope())
            {
                if let Some((held, lender)) = scope.lend(key) {
                    held.set_claim(claim, Some(site));
                    return Ok((typed(held), Some(lender)));
                }
                request.wished.push(scope);
            }
        }
        request.held_up =
            self.chain().take_while(|frame| !frame.detached).map(|frame| &*frame.connections).collect();
        request.held_up.dedup_by_key(|connections| connections.id());
        request
            .held_up
            .iter()
            .for_each(|connections| connections.ask(Arc::downgrade(pool) as Weak<dyn AnyPool>));
        let terms = Terms {
            claim,
            holds_up: request.held_up.iter().map(|connections| connections.id()).collect(),
            one_dial: false,
            was_let_in: true,
        };
        Ok((pool.acquire(&key.credentials, site, Some(&terms)).await?, None))
    }
}
