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

use crate::context::activity::Activity;
use crate::context::activity::written::Floor;
use crate::pool::{Companions, PoolId, Shared, closed};
use crate::runtime::{guarded, unless, within};
use crate::{Error, ErrorKind, Manager, Pool};
use gauge::Gauge;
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
    async fn primary_position(&self) -> Result<u64, Error> {
        // The limit allows for two readings: one that may be under way, and then the fresh one.
        let limit = self.primary.settings.check_timeout.saturating_mul(2);
        let reading = guarded("reading the primary's position", limit, self.watcher.primary.fresh());
        self.watched(reading).await.unwrap_or_else(|| Err(closed()))
    }

    /// How far a replica must have come to show what `activity` has written.
    async fn floor(&self, activity: Option<&Activity>) -> Result<u64, Error> {
        let Some(Activity { written, .. }) = activity else { return Ok(0) };
        match written.floor(self.primary.id()) {
            Floor::At(position) => Ok(position),
            Floor::Unknown(version) => {
                Ok(written.learn(self.primary.id(), version, self.primary_position().await?))
            }
        }
    }

    /// Calls `take` to get a connection from a replica that suits `activity`. `None` if the primary must serve.
    async fn serve<'a, T, F>(
        &'a self,
        activity: Option<&Activity>,
        take: impl Fn(&'a Pool<M>) -> F,
    ) -> Result<Option<T>, Error>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let Ok(floor) = self.floor(activity).await else { return self.check_supported().map(|()| None) };
        if self.lightest(floor, &[]).is_none() {
            self.look_again(floor).await;
        }
        self.turn.fetch_add(1, Relaxed);
        let mut tried = SmallVec::<[usize; 4]>::new();
        while let Some(index) = self.lightest(floor, &tried) {
            let gauge = &self.watcher.replicas[index];
            match unless(gauge.fails(), take(&self.pools[index])).await {
                Some(Ok(taken)) => return Ok(Some(taken)),
                Some(Err(error)) if error.kind() == ErrorKind::Connect => gauge.publish(0, Err(error)),
                // The replica is full or refuses this user, which is no reason to skip it for the next request.
                Some(Err(error)) => tracing::debug!(%error, "a replica did not serve a read"),
                None => {}
            }
            tried.push(index);
        }
        self.check_supported().map(|()| None)
    }

    /// Whether a connection of `pool` that a context or a handle has kept is still the one for its next read.
    async fn suits(&self, pool: PoolId, activity: Option<&Activity>) -> bool {
        let floor = self.floor(activity).await;
        let Some(index) = self.pools.iter().position(|replica| replica.shared.id() == pool) else {
            return pool == self.primary.id()
                && !floor.is_ok_and(|floor| self.lightest(floor, &[]).is_some());
        };
        floor.is_ok_and(|floor| self.watcher.replicas[index].has_reached(floor))
    }

    /// The replica with the least of its connections wanted, among those that have reached `floor`.
    fn lightest(&self, floor: u64, except: &[usize]) -> Option<usize> {
        let fit = (0..self.pools.len())
            .filter(|index| !except.contains(index) && self.watcher.replicas[*index].has_reached(floor));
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
    async fn look_again(&self, floor: u64) {
        let ask = async |gauge: &Gauge<M>| match gauge.position() {
            None => within(self.primary.settings.check_timeout, gauge.any()).await,
            Some(Ok(_)) => within(PATIENCE, gauge.fresh()).await,
            unfit => unfit,
        };
        let answers: FuturesUnordered<_> = self.watcher.replicas.iter().map(ask).collect();
        let has_reached =
            |answer| std::future::ready(matches!(answer, Some(Ok(position)) if position >= floor));
        self.watched(answers.any(has_reached)).await;
    }

    fn check_supported(&self) -> Result<(), Error> {
        match self.watcher.primary.position() {
            Some(Err(refusal)) if refusal.kind() == ErrorKind::Misuse => Err(refusal),
            _ => Ok(()),
        }
    }
}
