//! Choosing the replica that serves a read.
//!
//! A `watcher` task keeps a `monitor` on each server, and judges its `lag`. Handles reach all this through
//! [`Pool::route`].

mod lag;
mod monitor;
mod route;
mod view;
mod watcher;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use smallvec::SmallVec;
use tokio::sync::watch;

use crate::context::activity::written::{MinLsn, MustSee};
use crate::context::{Frame, Level};
use crate::pool::{PoolId, ReplicaPools, Shared, WriteToken, closed};
use crate::runtime::{guarded, unless, within};
use crate::{Error, ErrorKind, Manager, Pool};
use monitor::{Monitor, Verdict};
pub(crate) use route::Route;
use watcher::Watcher;

/// How long a read waits to hear whether a replica has caught up, before it goes to the primary.
const CATCH_UP_TIMEOUT: Duration = Duration::from_millis(100);

struct Replicas<M: Manager> {
    primary: Arc<Shared<M>>,
    pools: Vec<Pool<M>>,
    /// The watcher's monitors are in the order of `pools`.
    watcher: Arc<Watcher<M>>,
    /// Breaks ties, so that replicas take turns.
    turn: AtomicUsize,
    /// Dropping it ends the watcher.
    alive: watch::Sender<()>,
}

impl<M: Manager> ReplicaPools<M> for Replicas<M> {
    fn pools(&self) -> &[Pool<M>] {
        &self.pools
    }
}

impl<M: Manager> Replicas<M> {
    fn new(primary: &Pool<M>, pools: Vec<Pool<M>>) -> Self {
        let (watcher, (turn, alive)) = (Watcher::new(primary, &pools), Default::default());
        Self { primary: primary.shared.clone(), pools, watcher, turn, alive }
    }

    /// Runs work that waits for the watcher. `None` once the primary closes, as the watcher then ends.
    async fn watched<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        self.watcher.start(|| {
            let (closing, mut alive) = (self.primary.closing(), self.alive.subscribe());
            async move { unless(closing, alive.changed()).await.is_some() }
        });
        unless(self.primary.closing(), work).await
    }

    /// The primary's position, as of a moment after this call.
    async fn primary_position(&self) -> Verdict {
        // The limit allows for two readings: one that may be under way, and then the fresh one.
        let limit = self.primary.settings.check_timeout.saturating_mul(2);
        let reading = guarded("reading the primary's position", limit, self.watcher.primary.fresh());
        self.watched(reading).await.unwrap_or_else(|| Err(closed()))
    }

    /// Returns the LSN that a replica must have replayed to serve `frame`. `must_see` is for the frame's own activity.
    /// A transaction that was begun elsewhere has a different activity from the contexts around it, and must see all of
    /// their writes.
    async fn min_lsn(
        &self,
        frame: Option<&Frame>,
        mut must_see: MustSee,
    ) -> Result<Option<WriteToken>, Error> {
        let mut activities: SmallVec<[_; 1]> =
            frame.into_iter().flat_map(Frame::chain).map(|it| &it.activity).collect();
        activities.dedup_by(|first, second| Arc::ptr_eq(first, second));
        let (pool, mut highest) = (self.primary.id(), None::<WriteToken>);
        for activity in activities {
            let min_lsn = match activity.written.min_lsn(pool, self.watcher.timeline(), must_see) {
                MinLsn::At(min_lsn) => min_lsn,
                MinLsn::Unknown(version) => {
                    activity.written.learn(pool, version, self.primary_position().await?)
                }
            };
            // After a failover in between, the later minimum covers the earlier one.
            highest = min_lsn
                .max(highest.filter(|earlier| min_lsn.is_none_or(|it| it.timeline == earlier.timeline)));
            must_see = MustSee::Everything;
        }
        Ok(highest)
    }

    /// Whether a replica that was at `position` follows the primary, and has reached `min_lsn`.
    fn is_enough(&self, position: Option<WriteToken>, min_lsn: Option<WriteToken>) -> bool {
        position.is_some_and(|position| {
            self.watcher.timeline().is_none_or(|timeline| timeline == position.timeline)
                && min_lsn.is_none_or(|min_lsn| position.includes(min_lsn))
        })
    }

    /// Calls `take` to get a connection from a replica that suits `frame`. `None` if the primary must serve.
    async fn serve<'a, T, F>(
        &'a self,
        frame: Option<&Frame>,
        take: impl Fn(&'a Pool<M>) -> F,
    ) -> Result<Option<T>, Error>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let Ok(min_lsn) = self.min_lsn(frame, MustSee::Everything).await else {
            return self.check_supported().map(|()| None);
        };
        if self.lightest(min_lsn, &[]).is_none() {
            self.look_again(min_lsn).await;
        }
        self.turn.fetch_add(1, Relaxed);
        let mut tried = SmallVec::<[usize; 4]>::new();
        while let Some(index) = self.lightest(min_lsn, &tried) {
            let monitor = &self.watcher.replicas[index];
            match unless(monitor.fails(), take(&self.pools[index])).await {
                Some(Ok(taken)) if self.confirm(index, min_lsn, frame).await => return Ok(Some(taken)),
                Some(Err(error)) if error.kind() == ErrorKind::Connect => monitor.take_out_of_use(error),
                // The replica is full or refuses this user, which is no reason to skip it for the next request.
                Some(Err(error)) => {
                    tracing::debug!(error = %error.redacted(), "a replica did not serve a read")
                }
                _ => {}
            }
            tried.push(index);
        }
        self.check_supported().map(|()| None)
    }

    /// Whether the server behind a replica's connection has reached `min_lsn` too. The connection may be newer than the
    /// latest reading.
    async fn confirm(&self, index: usize, min_lsn: Option<WriteToken>, frame: Option<&Frame>) -> bool {
        let monitor = &self.watcher.replicas[index];
        let mut position = monitor.position_of_all();
        if position.is_none() && min_lsn.is_some() {
            position =
                self.watched(within(monitor.timeout(), monitor.fresh())).await.flatten().and_then(Result::ok);
        }
        let is_confirmed = min_lsn.is_none() || self.is_enough(position, min_lsn);
        if let Some(level) = frame.and_then(Frame::transaction).filter(|_| is_confirmed) {
            level.start_on(self.pools[index].shared.id(), position);
        }
        is_confirmed
    }

    /// Whether a connection of `pool` that a context or a handle has kept is still the one for its next read.
    async fn suits(&self, pool: PoolId, frame: Option<&Frame>) -> bool {
        let min_lsn = self.min_lsn(frame, MustSee::Everything).await;
        let Some(index) = self.pools.iter().position(|replica| replica.shared.id() == pool) else {
            return pool == self.primary.id()
                && !min_lsn.is_ok_and(|min_lsn| self.lightest(min_lsn, &[]).is_some());
        };
        let Ok(min_lsn) = min_lsn else { return false };
        self.is_enough(self.watcher.replicas[index].position(), min_lsn)
            && self.confirm(index, min_lsn, frame).await
    }

    /// Fails if the transaction at `level`, which cannot leave `replica`, is now required to see writes that the
    /// replica lacked at its start. Its own activity's writes since then do not count, as they came after its start.
    async fn check_transaction(&self, replica: PoolId, frame: &Frame, level: &Level) -> Result<(), Error> {
        let start = level.start_on(replica, None);
        match self.min_lsn(Some(frame), MustSee::OnlyTokens).await? {
Some(min_lsn) if !start.is_some_and(|start| start.includes(min_lsn)) => Err(Error::misuse(
                "this transaction began on a replica that may not show the writes which this scope must see; begin it \
                 inside the scope, after `read_after` and the writes",
).retryable()),
_ => Ok(()),
}
    }

    /// The least loaded replica among those that have reached `min_lsn`.
    fn lightest(&self, min_lsn: Option<WriteToken>, except: &[usize]) -> Option<usize> {
        let fit = (0..self.pools.len()).filter(|index| {
            !except.contains(index) && self.is_enough(self.watcher.replicas[*index].position(), min_lsn)
        });
        let load = |index: &usize| {
            let status = self.pools[*index].status();
            (status.in_use + status.waiting) * 1024 / status.max_size
        };
        let mut fit: SmallVec<[usize; 4]> = fit.collect();
        let first = self.turn.load(Relaxed).checked_rem(fit.len())?;
        fit.rotate_left(first);
        fit.into_iter().min_by_key(load)
    }

    /// Takes fresh readings until one replica has reached `min_lsn`, or all have answered.
    async fn look_again(&self, min_lsn: Option<WriteToken>) {
        let ask = async |monitor: &Monitor<M>| match monitor.verdict() {
            None => within(self.primary.settings.check_timeout, monitor.any()).await,
            Some(Ok(_)) => within(CATCH_UP_TIMEOUT, monitor.fresh()).await,
            unfit => unfit,
        };
        let answers: FuturesUnordered<_> = self.watcher.replicas.iter().map(ask).collect();
        let has_reached = |answer: Option<Verdict>| {
            std::future::ready(self.is_enough(answer.and_then(Result::ok), min_lsn))
        };
        self.watched(answers.any(has_reached)).await;
    }

    fn check_supported(&self) -> Result<(), Error> {
        match self.watcher.primary.verdict() {
            Some(Err(refusal)) if refusal.kind() == ErrorKind::Misuse => Err(refusal),
            _ => Ok(()),
        }
    }
}
