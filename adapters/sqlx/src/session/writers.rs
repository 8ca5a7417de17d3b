//! Taking turns to write, on a database that has one writer.
//!
//! SQLite's own waiting polls at growing intervals, so a writer can lose to the others until its time runs out.

use std::pin::pin;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use scopepool::Error;
use scopepool::rules::codes::Code;
use scopepool::rules::refusals::statement_was_dropped;
use tokio::select;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, sleep_until};

use super::Session;
use crate::Backend;
use crate::loan::Site;

const SQLITE_BUSY: u32 = 5;

/// The queue that all the connections of one pool share.
pub(crate) struct Writers {
    turn: Arc<Semaphore>,
    /// When the latest writer got its turn, and where its transaction began.
    latest: Mutex<(Instant, Option<Site>)>,
}

impl Writers {
    pub fn new() -> Arc<Self> {
        Arc::new(Self { turn: Semaphore::new(1).into(), latest: Mutex::new((Instant::now(), None)) })
    }

    fn latest(&self) -> std::sync::MutexGuard<'_, (Instant, Option<Site>)> {
        self.latest.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Waits for as long as the queue moves. It fails if one writer keeps the turn for `limit` of that time.
    async fn wait(&self, limit: Duration) -> Result<OwnedSemaphorePermit, Error> {
        let (mut turn, mut since) = (pin!(self.turn.clone().acquire_owned()), Instant::now());
        let writer = loop {
            select! {
                biased;
                turn = &mut turn => return Ok(turn.expect("it is never closed")),
                () = sleep_until(since + limit) => {}
            }
            match *self.latest() {
                (began, _) if began > since => since = began,
                (_, site) => break site,
            }
        };
        let writer = writer.map_or("one statement, or the test sandbox,".into(), |site| {
            format!("the transaction from {site}")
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
    /// Waits for the turn to write, if the database has turns, or until it is `unwanted`. Dropping the result ends the turn.
    pub(super) async fn turn_to_write(
        &mut self,
        site: Option<Site>,
        unwanted: impl Future,
    ) -> Result<Option<OwnedSemaphorePermit>, Error> {
        let Some(ask_limit) = DB::WRITERS_WAIT else { return Ok(None) };
        let turn = match self.writers.turn.clone().try_acquire_owned() {
            Ok(turn) => turn,
            Err(_) => {
                let millis = self.ask(ask_limit, &[]).await?.concat().concat().parse().unwrap_or_default();
                select! {
                    turn = self.writers.wait(Duration::from_millis(millis)) => turn?,
                    _ = unwanted => return Err(statement_was_dropped()),
                }
            }
        };
        *self.writers.latest() = (Instant::now(), site);
        Ok(Some(turn))
    }
}
