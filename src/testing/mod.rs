#![doc = include_str!("../../docs/testing.md")]

// The sandbox attaches at one seam: where a handle looks for its connection. Contexts inside it are
// ordinary ones. Their branches are `Guest`s, which begin and commit by savepoints on the connections
// of one real transaction.

mod guest;
#[cfg(feature = "postgres")]
mod postgres;
mod seat;
mod stack;

use std::future::{Future, ready};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use crate::context::current::frame::within;
use crate::context::{Frame, Level, OpenLevel, Turn};
use crate::handle::Lease;
use crate::manager::{Begin, Outcome, Properties};
use crate::pool::Checkout;
use crate::runtime::Mutex;
use crate::{Error, Handle, Manager};
use seat::Seats;
use stack::Stack;

/// How long work that is ending gets, before what lies under it is ended without it.
const PATIENCE: Duration = Duration::from_secs(2);

/// Runs a test so that nothing that it does in any pool is left afterwards.
///
/// The code inside commits and rolls back as it would in production, and sees its own commits.
/// Other tests see nothing, so tests can run in parallel on one database. The
/// [module's page](crate::testing) lists what it cannot imitate.
///
/// # Panics
///
/// If the imitation broke down, so that the test's result cannot be trusted.
pub async fn sandbox<F: Future>(test: F) -> F::Output {
    let real = OpenLevel::root(Begin::default(), Frame::current());
    let (seats, stacks, breakdown) = Default::default();
    let sandbox = Arc::new(Sandbox { real: real.frame.clone(), seats, stacks, breakdown });
    let output = within(Some(Frame::hosted_by(sandbox.clone())), Box::pin(test)).await;
    sandbox.seats.join_top().hold(Some(PATIENCE), ready(())).await;
    sandbox.stacks.lock().clear();
    if let Some(error) = real.end(Outcome::Rollback, None).await.err().as_ref().or(sandbox.breakdown.get()) {
        panic!("the sandbox could not imitate production: {error}");
    }
    output
}

pub(crate) struct Sandbox {
    /// The one real transaction, which is always rolled back.
    real: Arc<Frame>,
    seats: Seats,
    /// One for each of its connections.
    stacks: Mutex<Vec<Arc<Stack>>>,
    /// Why its savepoints no longer match the transactions that they stand for.
    breakdown: Arc<OnceLock<Error>>,
}

impl Sandbox {
    /// The sandbox that `frame` is in.
    pub fn of(frame: &Frame) -> Option<&Self> {
        frame.host.as_ref()?.downcast_ref()
    }

    fn real_level(&self) -> &Level {
        self.real.transaction().expect("it was opened as one")
    }

    /// Every handle shares, whatever its properties: one connection is all that can be rolled back as one.
    pub async fn connection<M: Manager>(&self, handle: &Handle<M>) -> Result<Arc<Checkout<M>>, Error> {
        handle.connection_of(&self.real, self.real_level(), Properties::default()).await
    }

    /// Resolves a handle for one operation. Outside any transaction, that gets one of its own.
    pub async fn lease<M: Manager>(
        &self,
        handle: &Handle<M>,
        caller: &Frame,
        properties: Properties,
    ) -> Result<Lease<M>, Error> {
        let alone = caller.transaction().is_none();
        let own = alone.then(|| OpenLevel::root(Begin { properties, ..Begin::default() }, Frame::current()));
        let frame = own.as_ref().map_or(caller, |own| &*own.frame).clone();
        let level = frame.transaction().expect("it has just been given one");
        let mut turn = Turn::take(level, handle.patience()).await?;
        let enter = async {
            let checkout = self.connection(handle).await?;
            let seat = self.seats.of(&frame, handle.patience()).await?;
            self.breakdown.get().cloned().map_or(Ok(()), |cause| Err(cause.rolled_back()))?;
            let entered = self
                .real_level()
                .enlist(|| self.real.suspends_work(), checkout.clone(), Properties::default())
                .await;
            entered.inspect_err(|error| drop(self.breakdown.set(error.clone())))?;
            if checkout.active_uses() == 0 {
                checkout.interrupt().await?;
            }
            let stack = self.stack_of(&checkout);
            level.enlist(|| false, seat.guest_on(&stack), level.begin().properties()).await?;
            stack.check().map(|()| checkout)
        };
        let checkout = turn.hold(enter).await?;
        handle.lease_in_transaction(checkout, turn, own)
    }

    fn stack_of<M: Manager>(&self, checkout: &Arc<Checkout<M>>) -> Arc<Stack> {
        let mut stacks = self.stacks.lock();
        let known =
            stacks.iter().find(|stack| std::ptr::addr_eq(Arc::as_ptr(stack.held()), Arc::as_ptr(checkout)));
        known.cloned().unwrap_or_else(|| {
            stacks.push(Arc::new(Stack::new(checkout, self.breakdown.clone())));
            stacks[stacks.len() - 1].clone()
        })
    }
}
