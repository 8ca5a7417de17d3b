//! Taking a connection out of the pool.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::oneshot;
use tokio::time::Instant;

use super::Shared;
use super::checkout::Checkout;
use super::drain_gate::DrainPass;
use crate::pool::connection::entry::PoolEntry;
use crate::pool::connection::owner::AcquireOptions;
use crate::pool::state::closed;
use crate::pool::state::queue::{Grant, Waiter};
use crate::runtime::{CallSite, Task};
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
    /// Waits for a connection. Cancelling it gives up the place in the queue and nothing else. A connection that was
    /// being opened for it still opens, and serves a later request.
    #[inline]
    pub async fn acquire(
        self: &Arc<Self>,
        credentials: &Option<Credentials>,
        call_site: CallSite,
        options: Option<&AcquireOptions>,
    ) -> Result<Arc<Checkout<M>>, Error> {
        if options.is_none_or(|options| !options.was_let_in) {
            self.drain_gate.check()?;
        }
        loop {
            let (asked, task, mut queued) = (Instant::now(), Task::current(), None);
            let taken = self.update(|state, actions| {
                self.note_runtime(state, asked, actions);
                let taken = state.take(credentials, (call_site, task), options, asked);
                if taken.is_none() {
                    let ((reply, receiver), options) = (oneshot::channel(), options.cloned().map(Box::new));
                    let waiter = Waiter {
                        credentials: credentials.clone(),
                        call_site,
                        task,
                        options,
                        since: asked,
                        reply,
                    };
                    queued = Some((state.enqueue(waiter, actions), receiver));
                }
                taken
            });
            let (entry, got) = match (taken, queued) {
                (Some(entry), _) => (entry, asked),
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
            if let Some(checkout) = self.accept(entry, asked, got) {
                return Ok(checkout);
            }
        }
    }

    /// Takes a connection that is free now, without checking it.
    #[cfg(feature = "adapter")]
    pub fn take_free(
        self: &Arc<Self>,
        credentials: &Option<Credentials>,
        call_site: CallSite,
    ) -> Option<Arc<Checkout<M>>> {
        self.check_open().ok()?;
        let (asked, options) =
            (Instant::now(), AcquireOptions { skips_check: true, ..AcquireOptions::default() });
        let taken = self.update(|state, actions| {
            self.note_runtime(state, asked, actions);
            state.take(credentials, (call_site, Task::current()), Some(&options), asked)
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
        entry: Arc<PoolEntry<M::Connection>>,
        asked: Instant,
        got: Instant,
    ) -> Option<Arc<Checkout<M>>> {
        let broken = self.resource.fault(&entry.connection);
        let checkout = Checkout::new(self.clone(), entry, self.metrics.acquired(asked), got);
        match broken {
            None => Some(Arc::new(checkout)),
            Some(fault) => {
                checkout.report(&fault);
                checkout.mark_broken();
                None
            }
        }
    }

    /// Takes back a clean connection, unless it was revoked meanwhile.
    pub(in crate::pool) fn put_back(self: &Arc<Self>, entry: &PoolEntry<M::Connection>) {
        let now = Instant::now();
        self.update(|state, actions| state.put_back(entry, now, actions));
    }

    /// Admits a request that is not yet in the queue, so that a drain waits for it too.
    pub fn let_in(&self) -> Result<DrainPass, Error> {
        let pass = self.drain_gate.pass();
        self.check_open().map(|()| pass)
    }

    pub fn check_open(&self) -> Result<(), Error> {
        if self.state.lock().is_closed() { Err(closed()) } else { self.drain_gate.check() }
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
