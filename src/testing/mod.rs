//! Tests that leave nothing in the database. [The manual](crate::manual::testing) has the details.

// Contexts inside the sandbox are ordinary ones, but their handles get connections from it: see `handle/hosted.rs`.
// Their branches are `SandboxBranch`s, which begin and commit by savepoints on the connections of one real transaction.

mod branch;
mod imitation;
#[cfg(feature = "postgres")]
mod postgres;
mod stack;
#[cfg(feature = "adapter")]
pub(crate) mod test_transaction;
mod turn;

use std::future::{Future, ready};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::future::BoxFuture;

use crate::Error;
use crate::context::current::frame::within;
use crate::context::{Frame, OpenLevel, SandboxHost};
use crate::manager::{Begin, Outcome, Properties};
use crate::pool::{AnyCheckout, same};
use crate::runtime::Mutex;
use branch::SandboxBranch;
use imitation::Imitation;
use stack::{CLOSE_TIMEOUT, Stack};
use turn::SandboxTurns;

/// Runs a test so that nothing that it does in any pool is left afterwards.
///
/// The code inside commits and rolls back as it would in production, and sees its own commits.
/// Other tests see nothing, so tests can run in parallel on one database. The
/// [manual](crate::manual::testing) lists what it cannot imitate.
///
/// ```no_run
/// # #[cfg(feature = "postgres")] async fn example(pool: scopepool::PgPool) -> Result<(), scopepool::Error> {
/// scopepool::testing::sandbox(pool.execute("DELETE FROM users", &[])).await?;
/// # Ok(()) }
/// ```
///
/// # Panics
///
/// If the imitation broke down, so that the test's result cannot be trusted.
pub async fn sandbox<F: Future>(test: F) -> F::Output {
    let real = OpenLevel::root(Begin::default(), Frame::current());
    let sandbox = Sandbox::around(&real);
    let mut frame = Frame::scope(Frame::current(), false);
    Arc::make_mut(&mut frame).host = Some(sandbox.clone());
    let output = within(Some(frame), Box::pin(test)).await;
    sandbox.turns.join_top().hold(Some(CLOSE_TIMEOUT), ready(())).await;
    sandbox.stacks.lock().clear();
    if let Some(error) = real.end(Outcome::Rollback, None).await.err().as_ref().or(sandbox.breakdown.get()) {
        panic!("the sandbox could not imitate production: {error}");
    }
    output
}

struct Sandbox {
    /// The one real transaction, which is always rolled back.
    real: Arc<Frame>,
    turns: SandboxTurns<SandboxBranch>,
    /// One stack of savepoints for each of its connections.
    stacks: Mutex<Vec<Arc<Stack>>>,
    /// Why its savepoints no longer match the transactions that they stand for.
    breakdown: Arc<OnceLock<Error>>,
}

impl SandboxHost for Sandbox {
    fn real(&self) -> &Frame {
        &self.real
    }

    fn admit<'a>(
        &'a self,
        frame: &'a Frame,
        held: Arc<dyn AnyCheckout>,
        interrupt: BoxFuture<'a, Result<(), Error>>,
        timeout: Option<Duration>,
    ) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(async move {
            let (real, level) =
                self.real.transaction().zip(frame.transaction()).expect("both are transactions");
            let turn = self.turns.of(frame, timeout).await?;
            self.breakdown.get().cloned().map_or(Ok(()), |cause| Err(cause.rolled_back()))?;
            let entered =
                real.enlist(|| self.real.suspends_work(), held.clone(), Properties::default()).await;
            entered.inspect_err(|error| drop(self.breakdown.set(error.clone())))?;
            if !held.is_active() {
                interrupt.await?;
            }
            let stack = self.stack_of(&held);
            let branch = turn
                .branch(|branch| branch.is_on(&stack), || SandboxBranch::new(turn.clone(), stack.clone()));
            level.enlist(|| false, branch, level.begin().properties()).await?;
            stack.check()
        })
    }
}

impl Sandbox {
    fn around(real: &OpenLevel) -> Arc<Self> {
        let (turns, stacks, breakdown) = Default::default();
        Arc::new(Self { real: real.frame.clone(), turns, stacks, breakdown })
    }

    fn stack_of(&self, held: &Arc<dyn AnyCheckout>) -> Arc<Stack> {
        let mut stacks = self.stacks.lock();
        stacks.iter().find(|stack| same(stack.held(), held)).cloned().unwrap_or_else(|| {
            let imitation: Box<dyn Imitation> = Box::new(held.clone());
            #[cfg(feature = "postgres")]
            let imitation = postgres::imitation(held).unwrap_or(imitation);
            stacks.push(Arc::new(Stack::new(held.clone(), imitation, self.breakdown.clone())));
            stacks[stacks.len() - 1].clone()
        })
    }
}
