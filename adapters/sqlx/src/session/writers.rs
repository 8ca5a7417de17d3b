//! Taking turns to write, on a database that has one writer.
//!
//! SQLite's own waiting polls at growing intervals, so a writer can lose to the others until its time runs out.
//!
//! A writer that has no connection yet first waits at a gate, which lets one through at a time. So the queue takes up no slot
//! that a reader needs.
//!
//! The coordinator goes before the application's writers, as those may be waiting for a branch that only it can finish.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::Mutex;
use scopepool::Error;
use scopepool::internal::WriterPass;
use scopepool::internal::rules::codes::Code;
use scopepool::internal::rules::refusals::statement_was_dropped;
use tokio::select;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, sleep, sleep_until};

use super::Session;
use crate::Backend;
use crate::loan::CallSite;

/// If nobody has written for this long, a writer skips the gate. The writer that holds the gate is then not being
/// polled, or is waiting for a connection.
const GATE_IS_STUCK: Duration = Duration::from_millis(250);
const SQLITE_BUSY: u32 = 5;

/// The queue that all the connections of one pool share.
pub(crate) struct Writers {
    gate: Arc<Semaphore>,
    /// SQLite's `busy_timeout`, as last read from a connection.
    limit: Mutex<Duration>,
    /// The application's writers hold this first, so that at most one of them waits for `turn`.
    queue: Arc<Semaphore>,
    turn: Arc<Semaphore>,
    /// When the latest writer got its turn, and where its transaction began.
    latest: Mutex<(Instant, Option<CallSite>)>,
}

/// Who wants to write.
#[derive(Clone, Copy)]
pub(super) enum Writer {
    /// A transaction of the application's, with its call site if that is known.
    Application(Option<CallSite>),
    Coordinator,
}

/// Dropping it ends the turn.
pub(super) struct Turn {
    _turn: OwnedSemaphorePermit,
    _place_in_the_queue: Option<OwnedSemaphorePermit>,
}

impl Writers {
    pub fn new() -> Arc<Self> {
        Arc::new(Self {
            gate: Semaphore::new(1).into(),
            limit: Mutex::new(Duration::from_secs(5)),
            queue: Semaphore::new(1).into(),
            turn: Semaphore::new(1).into(),
            latest: Mutex::new((Instant::now(), None)),
        })
    }

    async fn take_turn(self: Arc<Self>, writer: Writer) -> Turn {
        let take = async |line: Arc<Semaphore>| line.acquire_owned().await.expect("it is never closed");
        let (place, call_site) = match writer {
            Writer::Application(call_site) => (Some(take(self.queue.clone()).await), call_site),
            Writer::Coordinator => (None, None),
        };
        let turn = Turn { _turn: take(self.turn.clone()).await, _place_in_the_queue: place };
        *self.latest.lock() = (Instant::now(), call_site);
        turn
    }

    pub async fn pass_gate(self: Arc<Self>) -> Result<Option<WriterPass>, Error> {
        let is_stuck = async {
            loop {
                let (was_free, latest) = (self.turn.available_permits() > 0, self.latest.lock().0);
                sleep(GATE_IS_STUCK).await;
                if was_free && self.latest.lock().0 == latest {
                    return;
                }
            }
        };
        let pass = async {
            select! {
                biased;
                pass = self.gate.clone().acquire_owned() => pass.ok(),
                () = is_stuck => None,
            }
        };
        let limit = (*self.limit.lock()).max(2 * GATE_IS_STUCK);
        self.wait(pin!(pass), limit).await
    }

    /// Waits for as long as the queue moves. It fails if one writer keeps the turn for `limit` of that time.
    async fn wait<T>(
        &self,
        mut turn: Pin<&mut impl Future<Output = T>>,
        limit: Duration,
    ) -> Result<T, Error> {
        let mut since = Instant::now();
        let writer = loop {
            select! {
                biased;
                turn = &mut turn => return Ok(turn),
                () = sleep_until(since + limit) => {}
            }
            match *self.latest.lock() {
                (began, _) if began > since => since = began,
                (_, call_site) => break call_site,
            }
        };
        let writer = writer.map_or("one statement, or the test sandbox,".into(), |call_site| {
            format!("the transaction from {call_site}")
        });
        let message =
            format!("database is locked: {writer} kept the turn to write for busy_timeout ({limit:?})");
        Err(Code::Sqlite(SQLITE_BUSY).meaning().error(
            message,
            Some(&SQLITE_BUSY.to_string()),
            "database is locked".into(),
        ))
    }
}

impl<DB: Backend> Session<DB> {
    pub(super) async fn ask_writers_limit(&mut self) -> Result<Duration, Error> {
        let Some(query) = DB::WRITERS_WAIT else { return Ok(Duration::ZERO) };
        let limit =
            Duration::from_millis(self.ask(query, &[]).await?.concat().concat().parse().unwrap_or_default());
        *self.siblings.writers.limit.lock() = limit;
        Ok(limit)
    }

    /// Waits for the turn to write, on a database that has one writer. It gives up when `unwanted` completes.
    pub(super) async fn turn_to_write(
        &mut self,
        writer: Writer,
        unwanted: impl Future,
    ) -> Result<Option<Turn>, Error> {
        if DB::WRITERS_WAIT.is_none() {
            return Ok(None);
        }
        let mut turn = pin!(self.siblings.writers.clone().take_turn(writer));
        if let Some(turn) = turn.as_mut().now_or_never() {
            return Ok(Some(turn));
        }
        let limit = self.ask_writers_limit().await?;
        select! {
            turn = self.siblings.writers.wait(turn, limit) => turn.map(Some),
            _ = unwanted => Err(statement_was_dropped()),
        }
    }
}
