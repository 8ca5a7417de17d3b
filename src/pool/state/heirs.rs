//! Which waiters may have a transaction that is begun ahead.

use std::sync::Arc;

use tokio::time::Instant;

use super::semaphore::Waiter;
use super::{Actions, State};
use crate::pool::connection::managed::{Heirs, Managed};
use crate::pool::settings::Check;

fn can_inherit<C>(waiter: &Waiter<C>, managed: &Managed<C>) -> bool {
    waiter.credentials == managed.credentials
        && waiter.terms.as_ref().is_some_and(|terms| terms.begins_plainly)
}

impl<C> State<C> {
    /// Those who wait now, if the connection is all but sure to go to one that can inherit. A wrong guess
    /// costs a rollback, and each other connection may come back first, so it takes a waiter for each.
    pub fn heirs(&self, managed: &Managed<C>) -> Option<Heirs> {
        let (waiters, limit) = (self.semaphore.waiters(), self.semaphore.limit());
        let is_likely = self.check != Check::Always
            && waiters.len() >= limit
            && waiters.iter().take(limit).all(|(_, waiter)| can_inherit(waiter, managed));
        waiters.back().filter(|_| is_likely).map(|&(last_ticket, _)| Heirs { last_ticket })
    }

    /// Gives a connection that is in use to the oldest waiter, if that is among `heirs`.
    pub fn pass_on(
        &mut self,
        managed: &Arc<Managed<C>>,
        heirs: Heirs,
        now: Instant,
        actions: &mut Actions<C>,
    ) -> bool {
        let oldest = self.semaphore.waiters().front();
        let passes = oldest
            .is_some_and(|(ticket, waiter)| *ticket <= heirs.last_ticket && can_inherit(waiter, managed))
            && !self.is_stale(managed, now)
            && self.holder(managed).is_some();
        if passes {
            self.grant(0, managed.clone(), now, actions);
            self.dispatch(None, now, actions);
        }
        passes
    }
}
