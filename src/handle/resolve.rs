//! Finding a handle's connection, on `get` and on each use.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;

use super::Handle;
use super::binding::Tie;
use super::lease::{Access, Hold, Home, Lease, Loan};
use crate::context::{Frame, Held, Key, OpenLevel, Turn, Unit};
use crate::manager::{Condition, Properties};
use crate::pool::{Checkout, Sharing};
#[cfg(feature = "testing")]
use crate::testing::Sandbox;
use crate::{Error, ErrorKind, Manager, Pool};

/// What `get` has left to do.
pub(super) enum Start {
    /// Nothing: the handle finds its connection when it is used. With the current transaction.
    Ready(Option<Unit>),
    /// Take a connection from the pool, as any pool does.
    Outside,
    Resolve,
}

impl Start {
    #[inline]
    pub fn of<M: Manager>(pool: &Pool<M>, sharing: Sharing) -> Self {
        let resource = &pool.shared.resource;
        Frame::with_current(|frame| match frame.filter(|_| resource.has_transactions) {
            Some(frame)
                if sharing != Sharing::Unshareable
                    && !resource.one_active_handle
                    && frame.store.holds(
                        pool.shared.id(),
                        &pool.credentials,
                        frame.effective(pool.properties),
                    ) =>
            {
                Self::Ready(frame.transaction().cloned())
            }
            None if sharing != Sharing::Pipelined => Self::Outside,
            None if pool.shared.check_open().is_ok() => Self::Ready(None),
            _ => Self::Resolve,
        })
    }
}

impl<M: Manager> Handle<M> {
    fn key(&self, properties: Properties, frame: &Frame) -> Key {
        let properties = frame.effective(properties);
        Key { pool: self.pool.shared.id(), credentials: self.pool.credentials.clone(), properties }
    }

    fn is_shareable(&self) -> bool {
        self.pool.sharing != Sharing::Unshareable
    }

    /// How long it waits for its turn.
    pub(crate) fn patience(&self) -> Option<Duration> {
        self.pool.shared.settings.wait.limit()
    }

    fn frame(&self) -> Option<Arc<Frame>> {
        if self.pool.shared.resource.has_transactions { Frame::current() } else { None }
    }

    pub(super) async fn bind(self) -> Result<Self, Error> {
        let frame = self.frame();
        if let Some(frame) = &frame {
            if let Some(unit) = frame.transaction() {
                unit.check_open()?;
                self.binding.lock().tie = Some(Tie { unit: unit.clone(), is_origin: true });
            }
            #[cfg(feature = "testing")]
            if let Some(sandbox) = Sandbox::of(frame) {
                return sandbox.connection(&self).await.map(drop).map(|()| self);
            }
            if self.is_shareable() {
                let shared = self.shared(frame, self.pool.properties).await?.is_some();
                frame.store.settle();
                if shared {
                    return Ok(self);
                }
            }
        }
        if self.pool.sharing == Sharing::Pipelined {
            return self.pool.shared.check_open().map(|()| self);
        }
        let own = self.acquire(frame.as_deref()).await?;
        let mut binding = self.binding.lock();
        (binding.own, binding.keeps) = (Some(own), true);
        drop(binding);
        Ok(self)
    }

    fn acquire(&self, frame: Option<&Frame>) -> BoxFuture<'static, Result<Arc<Checkout<M>>, Error>> {
        let within = frame.map(|frame| (frame.clone(), self.key(self.pool.properties, frame)));
        let (pool, site) = (self.pool.clone(), self.site);
        Box::pin(async move {
            match within {
                Some((frame, key)) => frame.acquire(&pool.shared, &key, site).await,
                None => pool.shared.acquire(&pool.credentials, site, None).await,
            }
        })
    }

    /// The context's connection; `None` for work that has outlived its scope.
    async fn shared(&self, frame: &Frame, properties: Properties) -> Result<Option<Arc<Checkout<M>>>, Error> {
        let key = self.key(properties, frame);
        let Some(checkout) = frame.share(&self.pool.shared, &key, self.site).await? else {
            return match frame.transaction() {
                None if !frame.store.was_cut_short() => Ok(None),
                None => {
                    Err(Error::misuse("the scope that this work is attached to ended in a local transaction"))
                }
                _ => Err(Error::misuse("the transaction that this work is attached to has ended")),
            };
        };
        if self.pool.shared.resource.one_active_handle {
            let token = self.binding.lock().token.get_or_insert_default().clone();
            if !frame.store.activate(&key, self.site, &token) {
                return Err(Error::misuse(
                    "this resource allows one active handle on a connection; drop the newer handle first",
                ));
            }
        }
        Ok(Some(checkout))
    }

    /// Resolves the handle for one operation.
    pub(crate) async fn lease(&self, hold: Hold) -> Result<Lease<M>, Error> {
        let frame = self.frame();
        if frame.is_none()
            && let Some(lease) = self.lease_own()
        {
            return Ok(lease);
        }
        self.resolve(frame, hold).await
    }

    /// What any pool does: the handle's own connection, with nothing to check or prepare.
    fn lease_own(&self) -> Option<Lease<M>> {
        let binding = self.binding.lock();
        let is_plain = binding.tie.is_none() && binding.enlisted.is_none() && binding.stale.is_none();
        let own = binding
            .own
            .as_ref()
            .filter(|own| is_plain && !own.is_abandoned() && own.has_properties(binding.properties))?;
        Lease::new(own.clone(), Home::Handle, Access::Own).ok()
    }

    async fn resolve(&self, frame: Option<Arc<Frame>>, hold: Hold) -> Result<Lease<M>, Error> {
        let (properties, ending) = {
            let mut binding = self.binding.lock();
            binding.check(&self.pool, frame.as_deref())?;
            (binding.properties, binding.enlisted.clone().filter(|unit| !unit.transaction_is_open()))
        };
        if let Some(unit) = ending {
            Box::pin(self.leave(unit)).await;
        }
        let result = match &frame {
            #[cfg(feature = "testing")]
            Some(frame) if frame.host.is_some() => {
                let sandbox = Sandbox::of(frame).expect("nothing else is a host");
                Box::pin(sandbox.lease(self, frame, properties)).await
            }
            Some(frame) => match frame.transaction() {
                Some(unit) => self.in_transaction(frame, unit, properties).await,
                None => self.in_scope(frame, properties, hold).await,
            },
            None => self.outside(None, properties, hold).await,
        };
        result.inspect_err(|error| {
            if error.kind() == ErrorKind::Stale {
                self.binding.lock().stale = Some(error.clone());
            }
        })
    }

    /// Waits for a transaction that is ending to let go of the handle's own connection.
    async fn leave(&self, unit: Unit) {
        unit.released().await;
        let mut binding = self.binding.lock();
        if binding.enlisted.take_if(|known| known.same_transaction(&unit)).is_some() {
            // The transaction reported the loss, so a shareable handle can start afresh.
            binding.own.take_if(|own| self.is_shareable() && own.is_spent() && !own.was_reclaimed());
        }
    }

    async fn in_transaction(
        &self,
        frame: &Frame,
        unit: &Unit,
        properties: Properties,
    ) -> Result<Lease<M>, Error> {
        let mut turn = Turn::take(unit, self.patience()).await?;
        let find = async {
            match self.is_shareable() {
                true => self.connection_of(frame, unit, properties).await,
                false => Box::pin(self.enlist_own(frame, unit)).await,
            }
        };
        let checkout = turn.hold(pin!(find)).await?;
        self.lease_in_transaction(checkout, turn, None)?.ready(Some(frame), frame.effective(properties)).await
    }

    /// The connection that a transaction shares.
    pub(crate) async fn connection_of(
        &self,
        frame: &Frame,
        unit: &Unit,
        properties: Properties,
    ) -> Result<Arc<Checkout<M>>, Error> {
        self.bring_along(frame, unit, &self.key(properties, frame))?;
        Ok(self.shared(frame, properties).await?.expect("only a scope can be outlived"))
    }

    /// `own` is a transaction that was begun for this one operation, and ends with it.
    pub(crate) fn lease_in_transaction(
        &self,
        checkout: Arc<Checkout<M>>,
        turn: Turn,
        own: Option<OpenLevel>,
    ) -> Result<Lease<M>, Error> {
        if own.is_none() {
            self.binding
                .lock()
                .tie
                .get_or_insert_with(|| Tie { unit: turn.unit().clone(), is_origin: false });
        }
        let access = if self.is_shareable() { Access::Shared } else { Access::Own };
        Lease::new(checkout, Home::Transaction(turn, own.map(Box::new)), access)
    }

    /// Gives the transaction the handle's own connection, if that is idle and it has none.
    fn bring_along(&self, frame: &Frame, unit: &Unit, key: &Key) -> Result<(), Error> {
        let mut binding = self.binding.lock();
        if binding.local_transaction().is_some() {
            return Err(local_transaction_is_open());
        }
        if let Some(own) = binding.own.as_ref().filter(|_| binding.enlisted.is_none()) {
            own.revocation().map_or(Ok(()), Err)?;
            if own.active_uses() == 0 && frame.store.adopt(key, self.site, own.clone()) {
                binding.enlisted = Some(unit.clone());
                unit.others_await_the_end();
            }
        }
        Ok(())
    }

    async fn enlist_own(&self, frame: &Frame, unit: &Unit) -> Result<Arc<Checkout<M>>, Error> {
        let own = self.own(Some(frame)).await?;
        let mut binding = self.binding.lock();
        match &binding.enlisted {
            Some(known) if known.same_transaction(unit) => return Ok(own),
            Some(_) => return Err(enlisted_elsewhere()),
            None if own.condition() == Condition::InTransaction => return Err(local_transaction_is_open()),
            None if own.active_uses() > 0 => {
                return Err(Error::misuse(
                    "this handle is busy outside the transaction, so it cannot join it yet",
                ));
            }
            None => binding.enlisted = Some(unit.clone()),
        }
        unit.others_await_the_end();
        Held::pin(&*own, Some(frame.store.claim(&self.pool.shared.settings)), None);
        Ok(own)
    }

    async fn in_scope(&self, frame: &Frame, properties: Properties, hold: Hold) -> Result<Lease<M>, Error> {
        if self.is_shareable()
            && self.move_into_scope(frame, properties)
            && let Some(checkout) = self.shared(frame, properties).await?
        {
            let lease = Lease::new(checkout, Home::Scope(frame.store.clone()), Access::Shared)?;
            return lease.ready(Some(frame), properties).await;
        }
        Box::pin(self.outside(Some(frame), properties, hold)).await
    }

    /// Hands a clean connection of the handle's own to a scope that has none. False if the handle
    /// has state on its connection, and so must stay with it.
    fn move_into_scope(&self, frame: &Frame, properties: Properties) -> bool {
        let mut binding = self.binding.lock();
        let Some(own) = binding.own.as_ref().filter(|_| binding.enlisted.is_none()) else {
            return binding.local_transaction().is_none();
        };
        if matches!(own.condition(), Condition::InTransaction | Condition::Dirty)
            || own.revocation().is_some()
        {
            return false;
        }
        if own.active_uses() == 0 && frame.store.adopt(&self.key(properties, frame), self.site, own.clone()) {
            binding.own = None;
        }
        true
    }

    async fn outside(
        &self,
        frame: Option<&Frame>,
        properties: Properties,
        hold: Hold,
    ) -> Result<Lease<M>, Error> {
        let lease = loop {
            let keeps = {
                let binding = self.binding.lock();
                if binding.enlisted.is_some() {
                    return Err(enlisted_elsewhere());
                }
                // Leased under the lock, so that no transaction can take it for idle and enlist it.
                if let Some(own) = &binding.own {
                    break Lease::new(own.clone(), Home::Handle, Access::Own)?;
                }
                binding.keeps || self.pool.sharing == Sharing::Unshareable
            };
            if keeps {
                Box::pin(self.own(frame)).await?;
            } else if self.pool.sharing != Sharing::Pipelined {
                break Box::pin(self.borrow(frame)).await?;
            } else if hold == Hold::Long {
                break Lease::new(self.acquire(frame).await?, Home::Handle, Access::Pipelined)?;
            } else {
                let seat = self.pool.shared.board(&self.pool.credentials, properties, self.site).await?;
                break Lease::new(seat.0.clone(), Home::Lane { _seat: seat }, Access::Pipelined)?;
            }
        };
        lease.ready(frame, properties).await
    }

    /// The handle's own connection, acquired if it has none yet.
    async fn own(&self, frame: Option<&Frame>) -> Result<Arc<Checkout<M>>, Error> {
        if let Some(own) = &self.binding.lock().own {
            return Ok(own.clone());
        }
        let found = || self.binding.lock().own.clone().map(Ok);
        let own = self.loan().acquisition.run(found, || self.acquire(frame)).await?;
        Ok(self.binding.lock().own.get_or_insert_with(|| own.clone()).clone())
    }

    async fn borrow(&self, frame: Option<&Frame>) -> Result<Lease<M>, Error> {
        let loan = self.loan();
        let checkout = loan.acquisition.run(|| loan.held().map(Ok), || self.acquire(frame)).await?;
        Lease::new(loan.hold(checkout), Home::Loan(loan), Access::Own)
    }

    fn loan(&self) -> Arc<Loan<M>> {
        self.binding.lock().loan.get_or_insert_with(Loan::new).clone()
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
