//! How a request made in a context gets its connection: shared, borrowed or from the pool.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use futures_util::FutureExt;
use smallvec::SmallVec;

use super::frame::Frame;
use crate::context::connections::{Connections, Key, Lender, Lends, LentState};
use crate::context::level::Level;
use crate::manager::internals::WriterPass;
use crate::pool::{AcquireOptions, AnyCheckout, AnyPool, Checkout, PoolId, typed};
use crate::runtime::{CallSite, deadline, until};
use crate::{Credentials, Error, ErrorKind, Manager, Pool};

/// A request that is waiting for a connection. Dropping it withdraws the request from the contexts around it.
struct PendingRequest<'a> {
    pool: PoolId,
    /// The scopes that are to release a connection if one becomes idle.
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

/// The context or handle that will keep the connection.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum Keeper {
    Context,
    Handle,
}

/// A connection, and where it goes back to if it is borrowed.
pub(crate) type Obtained<M> = (Arc<Checkout<M>>, Option<Lender>);

impl Frame {
    /// The context's connection for `key`. If there is none, the future from `obtain` gets one, and all requests
    /// wait for that. `None` if the context has ended.
    pub async fn share<M: Manager, F>(
        &self,
        key: &Key,
        call_site: CallSite,
        obtain: impl Fn() -> F,
    ) -> Result<Option<Arc<Checkout<M>>>, Error>
    where
        F: Future<Output = Result<Obtained<M>, Error>> + Send + 'static,
    {
        let held = loop {
            match self.connections.find_unless_lent(key) {
                Ok(None) => break self.fill(key, call_site, obtain).await?,
                Ok(found) => break found,
                Err(lent) => Box::pin(self.wait_for_state(key, lent)).await?,
            }
        };
        Ok(held.map(typed))
    }

    /// Waits until an inner context has given back the connection that has this scope's session state.
    async fn wait_for_state(
        &self,
        key: &Key,
        LentState { mut is_out, limit }: LentState,
    ) -> Result<(), Error> {
        if until(deadline(limit), is_out.changed()).await.is_none() {
            let message = "this scope has session state, from a SET or a call of a function, and an inner transaction or \
                scope kept the connection with that state for all of wait_timeout; end the inner one first, or run this \
                statement inside it";
            return Err(Error::plain(ErrorKind::WaitTimeout, message));
        }
        match self.connections.find_unless_lent(key) {
            Err(lent) if lent.is_out.same_channel(&is_out) => Err(Error::plain(
                ErrorKind::ConnectionLost,
                "this scope has lost its session state, as an inner context did not give its connection back",
            )),
            _ => Ok(()),
        }
    }

    async fn fill<M: Manager, F>(
        &self,
        key: &Key,
        call_site: CallSite,
        obtain: impl Fn() -> F,
    ) -> Result<Option<Arc<dyn AnyCheckout>>, Error>
    where
        F: Future<Output = Result<Obtained<M>, Error>> + Send + 'static,
    {
        let Some(acquisition) = self.connections.acquisition(key, call_site) else { return Ok(None) };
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
            let (connections, acquisition, key) =
                (self.connections.clone(), acquisition.clone(), key.clone());
            obtain()
                .map(move |obtained| match obtained {
                    Ok((checkout, lender)) => Ok(connections.install(&key, call_site, checkout, lender)),
                    Err(error) => {
                        connections.forget_acquisition(&key, call_site);
                        Err(acquisition.failure.get_or_init(|| error).clone())
                    }
                })
                .boxed()
        };
        let held = acquisition.work.run(found, acquire).await?;
        // A handle has given the context its own connection meanwhile, and this request must now make the claim.
        if let Some(held) = held.as_ref().filter(|_| was_brought) {
            held.set_claim(Some(self.connections.claim(held.settings())), None);
        }
        Ok(held)
    }

    /// Waits in the writers' queue of a resource that has one writer at a time, without taking a slot of its pool. Work
    /// in `frame` that must keep a connection meanwhile skips the queue, as the next writer may need that connection.
    pub async fn wait_to_write<M: Manager>(
        frame: Option<&Self>,
        pool: &Pool<M>,
    ) -> Result<Option<WriterPass>, Error> {
        let id = pool.shared.id();
        let around = || frame.into_iter().flat_map(Self::chain).map(|frame| &frame.connections);
        if around().any(|connections| connections.has_writer_pass(id)) {
            return Ok(None);
        }
        let mut pass = pool.manager().internals().queue_writer();
        if let Some(pass) = tokio::task::unconstrained(&mut pass).now_or_never() {
            return pass;
        }
        around().for_each(|connections| {
            _ = connections.release_clean(|_, held| held.pool_id() == id, usize::MAX)
        });
        if around().any(|connections| connections.count(|held| held.pool_id() == id) > 0) {
            return Ok(None);
        }
        pass.await.inspect_err(|error| {
            frame.and_then(Self::transaction).into_iter().for_each(|level| level.note_conflict(error))
        })
    }

    /// Gets a connection of `server`, which is the pool of `key` or one of its replicas. It is borrowed from a
    /// suspended scope if that can spare one.
    pub async fn obtain<M: Manager>(
        &self,
        server: &Pool<M>,
        credentials: Option<Credentials>,
        (key, call_site): (&Key, CallSite),
        keeper: Keeper,
    ) -> Result<Obtained<M>, Error> {
        let pool = &server.shared;
        if self.transaction().is_some() && !key.properties.read_only && pool.resource.has_one_writer {
            let pass = Box::pin(Self::wait_to_write(Some(self), server)).await?;
            pass.into_iter().for_each(|pass| self.connections.keep_writer_pass(pool.id(), pass));
        }
        let claim = (keeper == Keeper::Context).then(|| self.connections.claim(&pool.settings));
        let is_replica = pool.id() != key.pool;
        let has_family = is_replica || pool.has_replicas.load(Relaxed);
        let mut request =
            PendingRequest { pool: pool.id(), wished: SmallVec::new(), held_up: SmallVec::new() };
        if pool.settings.borrow_from_scopes {
            // A read that falls back on the primary must not need a second connection of it, so there a
            // scope also borrows from itself.
            let scopes = self.chain().skip(usize::from(!has_family || keeper == Keeper::Handle));
            for scope in scopes.map(|frame| &frame.connections).filter(|connections| connections.is_scope()) {
                let is_own = Arc::ptr_eq(scope, &self.connections);
                // Only an inner context gives back what it borrows.
                let lends =
                    if keeper == Keeper::Context && !is_own { Lends::StateToo } else { Lends::CleanOnly };
                if let Some((held, lender)) = scope.lend(pool.id(), &credentials, lends) {
                    let held = typed::<M>(held);
                    held.set_claim(claim.clone(), Some(call_site));
                    if !held.is_due_for_a_check() || Box::pin(held.passes_check()).await {
                        return Ok((held, Some(lender).filter(|_| !is_own)));
                    }
                    continue;
                }
                request.wished.push(scope);
            }
        }
        if pool.has_tenants_by_hand.load(Relaxed) {
            self.check_tenant_by_hand(key.pool, None)?;
        }
        if has_family {
            // Requests would deadlock if each kept one server's connection while it waited for another server's.
            let is_on_a_replica =
                |of: &Key, held: &dyn AnyCheckout| of.pool == key.pool && held.pool_id() != key.pool;
            self.chain().for_each(|frame| _ = frame.connections.release_clean(is_on_a_replica, usize::MAX));
        }
        request.held_up =
            self.chain().take_while(|frame| !frame.detached).map(|frame| &*frame.connections).collect();
        request.held_up.dedup_by_key(|connections| connections.id());
        request
            .held_up
            .iter()
            .for_each(|connections| connections.ask(Arc::downgrade(pool) as Weak<dyn AnyPool>));
        let has_branches = || self.chain().filter_map(Self::transaction).any(Level::has_branches);
        let holding: usize = request.held_up.iter().map(|connections| connections.count(|_| true)).sum();
        let options = AcquireOptions {
            claim,
            // An unshareable handle's connection is a branch, and is not among those that a context keeps.
            holding: if holding == 0 && !self.detached { has_branches().into() } else { holding },
            holds_up: request.held_up.iter().map(|connections| connections.id()).collect(),
            one_attempt: is_replica,
            was_let_in: true,
            skips_check: false,
        };
        Ok((pool.acquire(&credentials, call_site, Some(&options)).await?, None))
    }
}
