//! Watching one server's position, over a connection of its own.

use std::panic::Location;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use tokio::sync::{Notify, watch};

use crate::manager::Progress;
use crate::runtime::{guarded, within};
use crate::{Error, Manager, Pool};

pub(super) struct Gauge<M: Manager> {
    /// The gauge's connection, which is beyond the server's `max_size` so that a reading never waits for a request.
    annex: Pool<M>,
    timeout: Duration,
    reading: watch::Sender<Reading>,
    /// How many fresh readings have been asked for.
    asked: AtomicU64,
    bell: Notify,
}

#[derive(Clone, Default)]
struct Reading {
    /// The value of `asked` just before this reading was taken.
    answers: u64,
    /// An error says why the server is not to be used. `None` while nobody is watching.
    position: Option<Result<u64, Error>>,
}

impl<M: Manager> Gauge<M> {
    pub fn on(server: &Pool<M>) -> Self {
        let (reading, asked, bell) = Default::default();
        Self {
            annex: server.annex("progress"),
            timeout: server.shared.settings.check_timeout,
            reading,
            asked,
            bell,
        }
    }

    /// The latest reading.
    pub fn position(&self) -> Option<Result<u64, Error>> {
        self.reading.borrow().position.clone()
    }

    /// Whether the server was fit for use at the latest reading, and had come this far.
    pub fn has_reached(&self, floor: u64) -> bool {
        matches!(self.reading.borrow().position, Some(Ok(position)) if position >= floor)
    }

    /// A reading that is taken after this call. Those who ask at the same time share one.
    pub fn fresh(&self) -> impl Future<Output = Result<u64, Error>> {
        let wanted = self.asked.fetch_add(1, SeqCst) + 1;
        self.bell.notify_one();
        self.first_that(move |reading| reading.answers >= wanted)
    }

    /// The latest reading, or else the first.
    pub fn any(&self) -> impl Future<Output = Result<u64, Error>> {
        self.first_that(|_| true)
    }

    /// Finishes when the server is found unfit.
    pub async fn fails(&self) {
        let _the_reason_is_logged = self.first_that(|reading| matches!(reading.position, Some(Err(_)))).await;
    }

    async fn first_that(&self, suits: impl Fn(&Reading) -> bool) -> Result<u64, Error> {
        let mut readings = self.reading.subscribe();
        let found = readings.wait_for(|reading| reading.position.is_some() && suits(reading)).await;
        found
            .ok()
            .and_then(|reading| reading.position.clone())
            .expect("the sender is borrowed, and it has a position")
    }

    /// Makes `position` the latest reading, and logs it if that changes whether the server is used.
    pub fn publish(&self, answers: u64, position: Result<u64, Error>) {
        let (pool, was_fit) =
            (&self.annex.shared.settings.name, self.position().map(|before| before.is_ok()));
        match (&position, was_fit) {
            (Err(error), None | Some(true)) => {
                tracing::warn!(pool, %error, "reads are routed around this server")
            }
            (Ok(_), Some(false)) => tracing::info!(pool, "this server is fit again"),
            _ => {}
        }
        self.reading.send_modify(|old| {
            *old = Reading { answers: old.answers.max(answers), position: Some(position) }
        });
    }

    /// Takes a reading every `interval`, and whenever one is asked for. `judge` turns each reading into a position.
    pub async fn watch(&self, interval: Duration, judge: impl Fn(Progress) -> Result<u64, Error>) {
        loop {
            let answers = self.asked.load(SeqCst);
            let progress = guarded("reading the server's position", self.timeout, self.read()).await;
            self.publish(answers, progress.and_then(&judge));
            within(interval, self.bell.notified()).await;
        }
    }

    async fn read(&self) -> Result<Progress, Error> {
        let checkout = self.annex.acquire_once(Location::caller()).await?;
        let mut using = checkout.clone().start_use()?;
        using.is_in_flight = true;
        let progress = checkout.manager().progress(checkout.connection()).await;
        using.is_in_flight = false;
        progress.inspect_err(|error| checkout.report(error))
    }

    /// Drops the latest reading when the watcher stops, as the reading would go stale.
    pub fn forget(&self) {
        self.reading.send_modify(|reading| reading.position = None);
    }
}
