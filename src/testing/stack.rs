//! The savepoints on one of the sandbox's connections.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tokio::sync::watch;

use super::imitation::Imitation;
use crate::Error;
use crate::context::level::state::ended;
use crate::manager::{Begin, Outcome, Savepoint};
use crate::pool::AnyCheckout;
use crate::runtime::within;

/// How long the sandbox waits for a savepoint that is closing, before it closes the one below without it.
pub(super) const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);

/// Identifies one savepoint. A depth would not do, as later savepoints get the same depth.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) struct Mark(u64);

pub(super) struct Stack {
    held: Arc<dyn AnyCheckout>,
    imitation: Box<dyn Imitation>,
    /// How many savepoints there have been, and the open ones, outermost first.
    marks: watch::Sender<(u64, Vec<Mark>)>,
    breakdown: Arc<OnceLock<Error>>,
}

impl Stack {
    pub fn new(
        held: Arc<dyn AnyCheckout>,
        imitation: Box<dyn Imitation>,
        breakdown: Arc<OnceLock<Error>>,
    ) -> Self {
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

    /// Finds the savepoint, unless one below it has closed and so closed it too.
    fn find(&self, mark: Mark) -> Option<Savepoint> {
        self.marks.borrow().1.iter().position(|open| *open == mark).map(|index| Savepoint::at(index + 1))
    }

    /// Like `find`, but first waits for the savepoints above to close, as they may be ending in the background.
    async fn on_top(&self, mark: Mark) -> Option<Savepoint> {
        let mut marks = self.marks.subscribe();
        within(
            CLOSE_TIMEOUT,
            marks.wait_for(|(_, open)| open.last() == Some(&mark) || !open.contains(&mark)),
        )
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
