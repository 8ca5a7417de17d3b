//! Taking a connection out of the pool.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::oneshot;
use tokio::time::Instant;

use super::Shared;
use super::checkout::Checkout;
use super::door::Pass;
use crate::pool::connection::managed::Managed;
use crate::pool::connection::owner::Terms;
use crate::pool::state::closed;
use crate::pool::state::queue::{Grant, Waiter};
use crate::runtime::{Site, Task};
use crate::{Credentials, Error, ErrorKind, Manager};

/// A place in the queue. Dropping it leaves the queue, and passes on a connection already granted.
struct Ticket<'a, M: Manager> {
    pool: &'a Arc<Shared<M>>,
    /// The waiter's number in the queue. `None` once the reply has been taken.
    number: Option<u64>,
    reply: oneshot::Receiver<Grant<M::Connection>>,
}

impl<M: Manager> Drop for Ticket<'_, M> {
    fn drop(&mut self) {
        let Some(number) = self.number else { return };
        self.pool.update(|state, actions| state.cancel(number, Instant::now(), actions));
        self.reply.close();
        if let Ok(Ok(granted)) = self.reply.try_recv() {
            self.pool.put_back(&granted);
        }
    }
}

impl<M: Manager> Shared<M> {
    /// Waits for a connection. Cancelling it gives up the place in the queue and nothing else: a
    /// dial that was started for it goes on, and serves a later request.
    #[inline]
    pub async fn acquire(
        self: &Arc<Self>,
        credentials: &Option<Credentials>,
        site: Site,
        terms: Option<&Terms>,
    ) -> Result<Arc<Checkout<M>>, Error> {
        if terms.is_none_or(|terms| !terms.was_let_in) {
            self.door.check()?;
        }
        loop {
            let (asked, task, mut queued) = (Instant::now(), Task::current(), None);
            let taken = self.update(|state, actions| {
                self.note_runtime(state, asked, actions);
                let taken = state.take(credentials, (site, task), terms, asked);
                if taken.is_none() {
                    let ((reply, receiver), terms) = (oneshot::channel(), terms.cloned().map(Box::new));
                    let waiter =
                        Waiter { credentials: credentials.clone(), site, task, terms, since: asked, reply };
                    queued = Some((state.enqueue(waiter, actions), receiver));
                }
                taken
            });
            let (managed, got) = match (taken, queued) {
                (Some(managed), _) => (managed, asked),
                (None, queued) => {
                    let (number, reply) = queued.expect("a request that took nothing was queued");
                    let number = Some(number.map_err(|refusal| self.counted(refusal))?);
                    let mut ticket = Ticket { pool: self, number, reply };

                    let _span = tracing::debug_span!("scopepool.wait", pool = self.settings.name);
                    let reply = (&mut ticket.reply).await;
                    ticket.number = None;
                    (
                        reply.unwrap_or_else(|_| Err(closed())).map_err(|error| self.counted(error))?,
                        Instant::now(),
                    )
                }
            };
            if let Some(checkout) = self.accept(managed, asked, got) {
                return Ok(checkout);
            }
        }
    }

    /// Takes a connection that is free now, without checking it.
    #[cfg(feature = "adapter")]
    pub fn take_free(
        self: &Arc<Self>,
        credentials: &Option<Credentials>,
        site: Site,
    ) -> Option<Arc<Checkout<M>>> {
        self.check_open().ok()?;
        let (asked, terms) = (Instant::now(), Terms { skips_check: true, ..Terms::default() });
        let taken = self.update(|state, actions| {
            self.note_runtime(state, asked, actions);
            state.take(credentials, (site, Task::current()), Some(&terms), asked)
        });
        self.accept(taken?, asked, asked)
    }

    pub(in crate::pool) fn counted(&self, error: Error) -> Error {
        if error.kind() == ErrorKind::WaitTimeout {
            self.metrics.timed_out();
        }
        error
    }

    /// Wraps a granted connection, unless it broke while it was free.
    #[inline]
    fn accept(
        self: &Arc<Self>,
        managed: Arc<Managed<M::Connection>>,
        asked: Instant,
        got: Instant,
    ) -> Option<Arc<Checkout<M>>> {
        let broken = self.resource.fault(&managed.connection);
        let checkout = Checkout::new(self.clone(), managed, self.metrics.acquired(asked), got);
        match broken {
            None => Some(Arc::new(checkout)),
            Some(fault) => {
                checkout.report(&fault);
                checkout.condemn();
                None
            }
        }
    }

    /// Takes back a clean connection, unless it was revoked meanwhile.
    pub(in crate::pool) fn put_back(self: &Arc<Self>, managed: &Managed<M::Connection>) {
        let now = Instant::now();
        self.update(|state, actions| state.put_back(managed, now, actions));
    }

    /// Lets a request in that is not yet in the queue, so that a drain waits for it too.
    pub fn let_in(&self) -> Result<Pass, Error> {
        let pass = self.door.pass();
        self.check_open().map(|()| pass)
    }

    pub fn check_open(&self) -> Result<(), Error> {
        if self.state.lock().is_closed() { Err(closed()) } else { self.door.check() }
    }

    /// Whether a scope is to give a clean connection to a waiter now.
    pub fn is_wanted(&self) -> bool {
        self.may_take_at_once.load(Relaxed) && {
            let state = self.state.lock();
            self.may_take_at_once.store(state.takes_at_once(), Relaxed);
            state.takes_at_once() && state.waiting_at_limit() > 0
        }
    }
}
