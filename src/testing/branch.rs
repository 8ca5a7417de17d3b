//! A branch of a transaction in the sandbox. Its context sees a connection, but it is really a series of savepoints on
//! the sandbox's connection.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use futures_util::TryFutureExt;
use futures_util::future::BoxFuture;

use super::stack::{Mark, Stack};
use super::turn::SandboxTurn;
use crate::context::level::state::ended;
use crate::manager::{Begin, Condition, Outcome, Savepoint, Writes};
use crate::pool::{AnyCheckout, Claim, PoolId, Settings};
use crate::runtime::{CallSite, Mutex};
use crate::{Credentials, Error};

type Step<T = ()> = BoxFuture<'static, Result<T, Error>>;

pub(super) struct SandboxBranch {
    _turn: Arc<SandboxTurn<Self>>,
    stack: Arc<Stack>,
    /// The savepoint that stands for the transaction, and then those of its `Nested` bodies.
    marks: Mutex<Vec<Mark>>,
}

impl SandboxBranch {
    pub fn new(turn: Arc<SandboxTurn<Self>>, stack: Arc<Stack>) -> Self {
        Self { _turn: turn, stack, marks: Mutex::default() }
    }

    pub fn is_on(&self, stack: &Arc<Stack>) -> bool {
        Arc::ptr_eq(&self.stack, stack)
    }

    fn open(self: Arc<Self>, stands_for: Option<Begin>) -> Step {
        let mark = self.stack.push();
        self.marks.lock().push(mark);
        Box::pin(async move { self.stack.open(mark, stands_for).await })
    }

    async fn verify(&self, depth: usize) -> Result<(), Error> {
        let mark = self.marks.lock().get(depth).copied();
        self.stack.verify(mark.ok_or_else(ended)?).await
    }

    async fn close(&self, depth: usize, outcome: Outcome) -> Result<(), Error> {
        // The savepoints close innermost first. Any above `depth` belong to bodies that were cut short.
        while let Some(mark) = self.pop_from(depth) {
            self.stack.close(mark, outcome).await?;
        }
        Ok(())
    }

    fn pop_from(&self, depth: usize) -> Option<Mark> {
        let mut marks = self.marks.lock();
        if marks.len() > depth { marks.pop() } else { None }
    }
}

impl AnyCheckout for SandboxBranch {
    fn begin(self: Arc<Self>, begin: Begin) -> Step {
        self.open(Some(begin))
    }

    fn savepoint(self: Arc<Self>, _: Savepoint) -> Step {
        // The savepoint is on the stack by now, so no failure can count as a mere refusal.
        Box::pin(self.open(None).map_err(Error::rolled_back))
    }

    fn commit(self: Arc<Self>, _: Duration) -> Step {
        Box::pin(async move {
            self.verify(0).await.map_err(Error::rolled_back)?;
            self.close(0, Outcome::Commit).await.map_err(Error::rolled_back)
        })
    }

    fn rollback(self: Arc<Self>) -> Step {
        Box::pin(async move { self.close(0, Outcome::Rollback).await })
    }

    /// Several branches need no two-phase commit here: once all are verified, none can fail.
    fn writes(self: Arc<Self>, _: Duration) -> Step<Writes> {
        Box::pin(async move { self.verify(0).await.map(|()| Writes::None) })
    }

    fn verify_savepoint(self: Arc<Self>, savepoint: Savepoint) -> Step {
        Box::pin(async move { self.verify(savepoint.depth()).await })
    }

    fn close_savepoint(self: Arc<Self>, savepoint: Savepoint, outcome: Outcome) -> Step {
        Box::pin(async move { self.close(savepoint.depth(), outcome).await })
    }

    fn condition(&self) -> Condition {
        if self.marks.lock().is_empty() { Condition::Clean } else { Condition::InTransaction }
    }

    /// The sandbox keeps its connection.
    fn expect_return(&self) {}

    fn pool_id(&self) -> PoolId {
        self.stack.held().pool_id()
    }

    fn settings(&self) -> &Settings {
        self.stack.held().settings()
    }

    fn credentials(&self) -> &Option<Credentials> {
        self.stack.held().credentials()
    }

    fn is_unusable(&self) -> bool {
        self.stack.held().is_unusable()
    }

    fn is_lost(&self) -> bool {
        self.stack.held().is_lost()
    }

    fn was_cut_off(&self) -> bool {
        self.stack.held().was_cut_off()
    }

    fn has_escaped_work(&self) -> bool {
        self.stack.held().has_escaped_work()
    }

    fn is_active(&self) -> bool {
        self.stack.held().is_active()
    }

    fn touch(&self) {}

    fn idle_since(&self) -> Option<tokio::time::Instant> {
        None
    }

    fn revocation(&self) -> Option<Error> {
        self.stack.held().revocation()
    }

    // The connection is the sandbox's, so a branch never lends, claims or destroys it.

    fn is_reusable(&self) -> bool {
        false
    }

    fn is_wanted(&self) -> bool {
        false
    }

    fn set_claim(&self, _: Option<Claim>, _: Option<CallSite>) {}

    fn revoke(&self, _: Error) {}

    fn limit_lock_waits(&self) {}

    fn coordinator(&self) -> Option<Arc<dyn Any + Send + Sync>> {
        None
    }
}
