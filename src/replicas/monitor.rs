//! Watching one server's position, over a connection of its own.
//!
//! A reading is valid only for the connections that the server's pool had opened before it. A later one may have
//! reached another server under the same name, or the same server after a restart. So whenever the pool has opened a
//! connection, the monitor reconnects too.

use std::panic::Location;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use tokio::sync::{Notify, watch};
use tokio::time::Instant;

use crate::manager::{Role, Standing};
use crate::pool::WriteToken;
use crate::runtime::{guarded, within};
use crate::{Error, ErrorKind, Manager, Pool};

/// A server's position, or why it is not to be used. An error of kind `Config` says that it has the wrong role or
/// follows the wrong primary.
pub(super) type Verdict = Result<WriteToken, Error>;

pub(super) struct Monitor<M: Manager> {
    server: Pool<M>,
    role: Role,
    /// The monitor's connection, which is beyond the server's `max_size` so that a reading never waits for a request.
    extra_pool: Pool<M>,
    reading: watch::Sender<Option<Reading>>,
    /// How many fresh readings have been asked for.
    asked: AtomicU64,
    waker: Notify,
}

#[derive(Clone)]
struct Reading {
    /// The value of `asked` just before this reading was taken.
    answers: u64,
    /// How many connections the server's pool had opened by then.
    connections_opened: u64,
    finished: Instant,
    verdict: Verdict,
}

impl<M: Manager> Monitor<M> {
    pub fn on(server: &Pool<M>, role: Role) -> Self {
        let (reading, asked, waker) = Default::default();
        let (extra_pool, server) =
            (server.extra_pool("progress"), Pool { replica_pools: None, ..server.clone() });
        Self { server, role, extra_pool, reading, asked, waker }
    }

    pub fn timeout(&self) -> Duration {
        self.server.shared.settings.check_timeout
    }

    /// The latest reading. `None` while nobody is watching.
    pub fn verdict(&self) -> Option<Verdict> {
        Some(self.reading.borrow().as_ref()?.verdict.clone())
    }

    /// The position at the latest reading, if the server was fit for use then.
    pub fn position(&self) -> Option<WriteToken> {
        self.position_if(|_| true)
    }

    /// Like `position`, if that reading had finished by `moment`.
    pub fn position_before(&self, moment: Instant) -> Option<WriteToken> {
        self.position_if(|reading| reading.finished < moment)
    }

    /// Like `position`, if that reading is valid for every connection of the server's pool.
    pub fn position_of_all(&self) -> Option<WriteToken> {
        self.position_if(|reading| {
            reading.connections_opened == self.server.shared.connections_opened.load(SeqCst)
        })
    }

    fn position_if(&self, suits: impl Fn(&Reading) -> bool) -> Option<WriteToken> {
        self.reading.borrow().as_ref().filter(|reading| suits(reading))?.verdict.as_ref().ok().copied()
    }

    /// A reading that is taken after this call. Those who ask at the same time share one.
    pub fn fresh(&self) -> impl Future<Output = Verdict> {
        let wanted = self.asked.fetch_add(1, SeqCst) + 1;
        self.waker.notify_one();
        self.first_that(move |reading| reading.answers >= wanted)
    }

    /// Returns the latest reading, or waits for the first.
    pub fn any(&self) -> impl Future<Output = Verdict> {
        self.first_that(|_| true)
    }

    /// Finishes when the server is found unfit.
    pub async fn fails(&self) {
        let _the_reason_is_logged = self.first_that(|reading| reading.verdict.is_err()).await;
    }

    async fn first_that(&self, suits: impl Fn(&Reading) -> bool) -> Verdict {
        let mut readings = self.reading.subscribe();
        let found = readings.wait_for(|reading| reading.as_ref().is_some_and(&suits)).await;
        found
            .ok()
            .and_then(|reading| reading.clone())
            .expect("the sender is borrowed, and it has a reading")
            .verdict
    }

    /// Takes the server out of use until the next reading.
    pub fn take_out_of_use(&self, why: Error) {
        self.publish(0, 0, Err(why));
    }

    /// Makes `verdict` the latest reading, and logs it if that changes whether the server is used.
    fn publish(&self, answers: u64, connections_opened: u64, verdict: Verdict) {
        let pool = &self.extra_pool.shared.settings.name;
        match (&verdict, self.verdict()) {
            (Err(error), None | Some(Ok(_))) => {
                tracing::warn!(pool, %error, "reads are routed around this server")
            }
            (Ok(_), Some(Err(_))) => tracing::info!(pool, "this server is fit again"),
            _ => {}
        }
        self.reading.send_modify(|old| {
            let answers = old.as_ref().map_or(answers, |old| old.answers.max(answers));
            *old = Some(Reading { answers, connections_opened, finished: Instant::now(), verdict });
        });
    }

    /// Takes a reading every `interval`, and whenever one is asked for. `judge` is given each, with the moment at which
    /// it began.
    pub async fn watch(
        &self,
        interval: Duration,
        judge: impl Fn(Result<Standing, Error>, Instant) -> Verdict,
    ) {
        let (mut known_opened, mut has_wrong_server) = (0, false);
        loop {
            let (answers, connections_opened, began) =
                (self.asked.load(SeqCst), self.server.shared.connections_opened.load(SeqCst), Instant::now());
            // If it is not the right server, the name may lead to a better one by now.
            if std::mem::replace(&mut known_opened, connections_opened) != connections_opened
                || has_wrong_server
            {
                self.extra_pool.clear();
            }
            let verdict =
                judge(guarded("reading the server's position", self.timeout(), self.read()).await, began);
            match &verdict {
                Err(error) => has_wrong_server |= error.kind() == ErrorKind::Config,
                // The pool may still have connections to the server that the name led to before.
                Ok(_) if std::mem::take(&mut has_wrong_server) => self.server.clear(),
                Ok(_) => {}
            }
            self.publish(answers, connections_opened, verdict);
            within(interval, self.waker.notified()).await;
        }
    }

    async fn read(&self) -> Result<Standing, Error> {
        let checkout = self.extra_pool.acquire_once(Location::caller()).await?;
        let mut using = checkout.clone().start_use()?;
        using.is_in_flight = true;
        let standing = checkout.manager().standing(checkout.connection(), self.role).await;
        using.is_in_flight = false;
        standing.inspect_err(|error| checkout.report(error))
    }

    /// Drops the latest reading when the watcher stops, as the reading would go stale.
    pub fn forget(&self) {
        self.reading.send_replace(None);
    }
}
