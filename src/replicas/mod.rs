//! Choosing the replica that serves a read.
//!
//! A `watcher` task keeps a `gauge` on each server, and judges its `lag`. Handles reach all this through
//! [`Pool::route`].

mod gauge;
mod lag;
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

use crate::context::activity::written::{Duty, Floor};
use crate::context::{Frame, Level};
use crate::pool::{Companions, PoolId, Shared, WriteToken, closed};
use crate::runtime::{guarded, unless, within};
use crate::{Error, ErrorKind, Manager, Pool};
use gauge::{Gauge, Verdict};
pub(crate) use route::Route;
use watcher::Watcher;

/// How long a read waits to hear whether a replica has caught up, before it goes to the primary.
const PATIENCE: Duration = Duration::from_millis(100);

struct Replicas<M: Manager> {
    primary: Arc<Shared<M>>,
    pools: Vec<Pool<M>>,
    /// The watcher's gauges are in the order of `pools`.
    watcher: Arc<Watcher<M>>,
    /// Breaks ties, so that replicas take turns.
    turn: AtomicUsize,
    /// Dropping it ends the watcher.
    alive: watch::Sender<()>,
}

impl<M: Manager> Companions<M> for Replicas<M> {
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

    /// How far a replica must have come to serve `frame`. `duty` is for its own activity. A transaction that was begun
    /// elsewhere has another activity than the contexts around it, and must see all of theirs.
    async fn floor(&self, frame: Option<&Frame>, mut duty: Duty) -> Result<Option<WriteToken>, Error> {
        let mut activities: SmallVec<[_; 1]> =
            frame.into_iter().flat_map(Frame::chain).map(|it| &it.activity).collect();
        activities.dedup_by(|first, second| Arc::ptr_eq(first, second));
        let (pool, mut highest) = (self.primary.id(), None::<WriteToken>);
        for activity in activities {
            let floor = match activity.written.floor(pool, self.watcher.history(), duty) {
                Floor::At(floor) => floor,
                Floor::Unknown(version) => {
                    activity.written.learn(pool, version, self.primary_position().await?)
                }
            };
            // After a failover in between, the later floor includes the earlier one.
            highest =
                floor.max(highest.filter(|earlier| floor.is_none_or(|it| it.history == earlier.history)));
            duty = Duty::Everything;
        }
        Ok(highest)
    }

    /// Whether a replica that was at `position` follows the primary, and has reached `floor`.
    fn is_enough(&self, position: Option<WriteToken>, floor: Option<WriteToken>) -> bool {
        position.is_some_and(|position| {
            self.watcher.history().is_none_or(|history| history == position.history)
                && floor.is_none_or(|floor| position.includes(floor))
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
        let Ok(floor) = self.floor(frame, Duty::Everything).await else {
            return self.check_supported().map(|()| None);
        };
        if self.lightest(floor, &[]).is_none() {
            self.look_again(floor).await;
        }
        self.turn.fetch_add(1, Relaxed);
        let mut tried = SmallVec::<[usize; 4]>::new();
        while let Some(index) = self.lightest(floor, &tried) {
            let gauge = &self.watcher.replicas[index];
            match unless(gauge.fails(), take(&self.pools[index])).await {
                Some(Ok(taken)) if self.confirm(index, floor, frame).await => return Ok(Some(taken)),
                Some(Err(error)) if error.kind() == ErrorKind::Connect => gauge.condemn(error),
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

    /// Whether the connection that a replica has given is at `floor` too. It may be newer than the latest reading.
    async fn confirm(&self, index: usize, floor: Option<WriteToken>, frame: Option<&Frame>) -> bool {
        let gauge = &self.watcher.replicas[index];
        let mut position = gauge.position_of_all();
        if position.is_none() && floor.is_some() {
            position =
                self.watched(within(gauge.timeout(), gauge.fresh())).await.flatten().and_then(Result::ok);
        }
        let is_confirmed = floor.is_none() || self.is_enough(position, floor);
        if let Some(level) = frame.and_then(Frame::transaction).filter(|_| is_confirmed) {
            level.start_on(self.pools[index].shared.id(), position);
        }
        is_confirmed
    }

    /// Whether a connection of `pool` that a context or a handle has kept is still the one for its next read.
    async fn suits(&self, pool: PoolId, frame: Option<&Frame>) -> bool {
        let floor = self.floor(frame, Duty::Everything).await;
        let Some(index) = self.pools.iter().position(|replica| replica.shared.id() == pool) else {
            return pool == self.primary.id()
                && !floor.is_ok_and(|floor| self.lightest(floor, &[]).is_some());
        };
        let Ok(floor) = floor else { return false };
        self.is_enough(self.watcher.replicas[index].position(), floor)
            && self.confirm(index, floor, frame).await
    }

    /// Fails if the transaction at `level`, which cannot leave `replica`, has since been told to see more than it had.
    /// What its own activity has written meanwhile is excepted, as that came after its start.
    async fn check_transaction(&self, replica: PoolId, frame: &Frame, level: &Level) -> Result<(), Error> {
        let start = level.start_on(replica, None);
        match self.floor(Some(frame), Duty::OnlyTokens).await? {
Some(floor) if !start.is_some_and(|start| start.includes(floor)) => Err(Error::misuse(
                "this transaction began on a replica that may not show the writes which this scope must see; begin it \
                 inside the scope, after `read_after` and the writes",
).retryable()),
_ => Ok(()),
}
    }

    /// The replica with the least of its connections wanted, among those that have reached `floor`.
    fn lightest(&self, floor: Option<WriteToken>, except: &[usize]) -> Option<usize> {
        let fit = (0..self.pools.len()).filter(|index| {
            !except.contains(index) && self.is_enough(self.watcher.replicas[*index].position(), floor)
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

    /// Waits until a replica is heard to have reached `floor`, or none has.
    async fn look_again(&self, floor: Option<WriteToken>) {
        let ask = async |gauge: &Gauge<M>| match gauge.verdict() {
            None => within(self.primary.settings.check_timeout, gauge.any()).await,
            Some(Ok(_)) => within(PATIENCE, gauge.fresh()).await,
            unfit => unfit,
        };
        let answers: FuturesUnordered<_> = self.watcher.replicas.iter().map(ask).collect();
        let has_reached =
            |answer: Option<Verdict>| std::future::ready(self.is_enough(answer.and_then(Result::ok), floor));
        self.watched(answers.any(has_reached)).await;
    }

    fn check_supported(&self) -> Result<(), Error> {
        match self.watcher.primary.verdict() {
            Some(Err(refusal)) if refusal.kind() == ErrorKind::Misuse => Err(refusal),
            _ => Ok(()),
        }
    }
}
