//! The savepoints on one of the sandbox's connections.

use std::sync::{Arc, OnceLock};

use futures_util::future::BoxFuture;
use tokio::sync::watch;

use super::PATIENCE;
use crate::context::level::state::ended;
use crate::manager::{Begin, Outcome, Savepoint};
use crate::pool::AnyCheckout;
use crate::pool::Checkout;
use crate::runtime::within;
use crate::{Error, Manager};

pub(super) type Done<'a> = BoxFuture<'a, Result<(), Error>>;

/// How one kind of resource makes savepoints act as transactions.
pub(super) trait Imitation: Send + Sync {
    /// `stands_for` is set unless it is a `Nested` body's.
    fn open(&self, savepoint: Savepoint, stands_for: Option<Begin>) -> Done<'_>;
    fn verify(&self, savepoint: Savepoint) -> Done<'_>;
    /// Closes it, and any above it.
    fn close(&self, savepoint: Savepoint, outcome: Outcome) -> Done<'_>;

    /// Fails if a statement in the top savepoint would in production.
    fn check(&self) -> Result<(), Error> {
        Ok(())
    }
}

/// Plain savepoints, for any resource.
impl Imitation for Arc<dyn AnyCheckout> {
    fn open(&self, savepoint: Savepoint, stands_for: Option<Begin>) -> Done<'_> {
        self.clone().savepoint(Savepoint { stands_for: stands_for.map(Arc::new), ..savepoint })
    }

    fn verify(&self, savepoint: Savepoint) -> Done<'_> {
        self.clone().verify_savepoint(savepoint)
    }

    fn close(&self, savepoint: Savepoint, outcome: Outcome) -> Done<'_> {
        self.clone().close_savepoint(savepoint, outcome)
    }
}

/// Names one savepoint, where its depth would name its successors too.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) struct Mark(u64);

pub(super) struct Stack {
    held: Arc<dyn AnyCheckout>,
    imitation: Box<dyn Imitation>,
    /// How many there have been, and the open ones, outermost first.
    marks: watch::Sender<(u64, Vec<Mark>)>,
    breakdown: Arc<OnceLock<Error>>,
}

impl Stack {
    pub fn new<M: Manager>(checkout: &Arc<Checkout<M>>, breakdown: Arc<OnceLock<Error>>) -> Self {
        let held: Arc<dyn AnyCheckout> = checkout.clone();
        let imitation: Box<dyn Imitation> = Box::new(held.clone());
        #[cfg(feature = "postgres")]
        let imitation = super::postgres::imitation(&held, checkout.connection()).unwrap_or(imitation);
        Self { held, imitation, marks: watch::Sender::default(), breakdown }
    }

    pub fn held(&self) -> &Arc<dyn AnyCheckout> {
        &self.held
    }

    pub fn check(&self) -> Result<(), Error> {
        self.imitation.check()
    }

    /// Makes room for a savepoint on top. The caller has the turn, and goes on to open it.
    pub fn push(&self) -> Mark {
        let mut mark = Mark(0);
        self.marks.send_modify(|(count, open)| {
            *count += 1;
            mark = Mark(*count);
            open.push(mark);
        });
        mark
    }

    /// The savepoint, unless one below it has closed and taken it along.
    fn find(&self, mark: Mark) -> Option<Savepoint> {
        self.marks.borrow().1.iter().position(|open| *open == mark).map(|index| Savepoint::at(index + 1))
    }

    /// The same, once those above it have closed. They may be ending in the background.
    async fn on_top(&self, mark: Mark) -> Option<Savepoint> {
        let mut marks = self.marks.subscribe();
        within(PATIENCE, marks.wait_for(|(_, open)| open.last() == Some(&mark) || !open.contains(&mark)))
            .await;
        self.find(mark)
    }

    pub async fn open(&self, mark: Mark, stands_for: Option<Begin>) -> Result<(), Error> {
        self.imitation.open(self.find(mark).ok_or_else(ended)?, stands_for).await
    }

    pub async fn verify(&self, mark: Mark) -> Result<(), Error> {
        self.imitation.verify(self.on_top(mark).await.ok_or_else(ended)?).await
    }

    pub async fn close(&self, mark: Mark, outcome: Outcome) -> Result<(), Error> {
        let Some(savepoint) = self.on_top(mark).await else { return Ok(()) };
        let below = savepoint.depth() - 1;
        let result = self.imitation.close(savepoint, outcome).await;
        self.marks.send_modify(|(_, open)| open.truncate(below));
        result.inspect_err(|error| drop(self.breakdown.set(error.clone())))
    }
}
