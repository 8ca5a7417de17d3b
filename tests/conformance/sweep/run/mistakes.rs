//! The mistakes of a user's that are not faults of the link or the server.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;

use futures_util::future::BoxFuture;
use scopepool::{Scope, scope};

use super::{Doubt, Ending, Place, Run};
use crate::ledger::Claim;
use crate::program::{Control, ScopeKind, Step, Verb};

impl Run {
    pub fn polls(&self) -> usize {
        self.polls.0.load(Relaxed)
    }

    /// Runs `work` and ignores its error. It is dropped if the run's fault is at one of its polls.
    pub(super) async fn counting_polls(&self, mut work: BoxFuture<'_, Ending>) {
        let (count, last) = &self.polls;
        poll_fn(|cx| match work.as_mut().poll(cx) {
            Poll::Pending if Some(count.fetch_add(1, Relaxed)) != *last => Poll::Pending,
            _ => Poll::Ready(()),
        })
        .await
    }

    pub(super) async fn stray(&self, verb: Verb, place: Place) -> Ending {
        let send = self.pools[0].execute_text(&format!("{verb:?}"));
        // A tenant's scope would report the rollback of later writes, and the ledger has no unit for that scope.
        let send = if place.tenant.is_some() { Box::pin(scope(send)) } else { send };
        self.statement(&place, send).await.or(Ok(()))
    }

    pub(super) async fn forgetful(
        self: &Arc<Self>,
        control: Control,
        kind: ScopeKind,
        steps: &[Step],
        mut place: Place,
    ) -> Ending {
        // In a plain scope each statement answers for itself.
        let unit =
            (kind == ScopeKind::Reporting).then(|| self.open("Scope::run".into(), Claim::Undone, &mut place));
        let body = async {
            let db = &*self.pools[0];
            let begin = if control == Control::BySql { db.execute_text("BEGIN") } else { db.begin_local() };
            self.statement(&place, begin).await?;
            self.body(steps, &place).await
        };
        match unit {
            Some(unit) => self.close(unit, Scope::new().run(body).await, Doubt::IfSaid),
            None => scope(body).await,
        }
    }
}
