//! The task that watches a primary and its replicas, from the first read that could go to one.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use futures_util::future::{join, join_all};
use tokio::time::Instant;

use super::gauge::Gauge;
use super::lag::History;
use crate::manager::Progress;
use crate::runtime::{Mutex, spawn, unless};
use crate::{Error, Manager, Pool};

const SHORTEST_INTERVAL: Duration = Duration::from_millis(10);
const LONGEST_INTERVAL: Duration = Duration::from_millis(500);

pub(super) struct Watcher<M: Manager> {
    pub primary: Gauge<M>,
    pub replicas: Vec<Gauge<M>>,
    max_lag: Option<Duration>,
    history: Mutex<History>,
    is_running: AtomicBool,
}

/// Lets the next read start the task again, as after its runtime has shut down.
struct Running<M: Manager>(Arc<Watcher<M>>);

impl<M: Manager> Drop for Running<M> {
    fn drop(&mut self) {
        self.0.replicas.iter().chain([&self.0.primary]).for_each(Gauge::forget);
        self.0.is_running.store(false, SeqCst);
    }
}

impl<M: Manager> Watcher<M> {
    pub fn new(primary: &Pool<M>, replicas: &[Pool<M>]) -> Arc<Self> {
        Arc::new(Self {
            primary: Gauge::on(primary),
            replicas: replicas.iter().map(Gauge::on).collect(),
            max_lag: primary.shared.settings.max_replica_lag,
            history: Mutex::default(),
            is_running: false.into(),
        })
    }

    /// Starts the task, unless it is running. It ends when the future from `stop` does.
    pub fn start<F: Future<Output: Send> + Send + 'static>(self: &Arc<Self>, stop: impl FnOnce() -> F) {
        if !self.is_running.load(SeqCst) && !self.is_running.swap(true, SeqCst) {
            let (running, stop) = (Running(self.clone()), stop());
            spawn(async move { _ = unless(stop, running.0.run()).await });
        }
    }

    async fn run(&self) {
        let interval = self
            .max_lag
            .map_or(LONGEST_INTERVAL, |limit| (limit / 4).clamp(SHORTEST_INTERVAL, LONGEST_INTERVAL));
        let replicas = async {
            // The primary is read first, since without its position no replica would seem to lag.
            let _it_may_be_down = self.primary.any().await;
            join_all(self.replicas.iter().map(|gauge| gauge.watch(interval, |read| self.judge_replica(read))))
                .await
        };
        join(self.primary.watch(interval, |read| self.judge_primary(read)), replicas).await;
    }

    fn judge_primary(&self, progress: Progress) -> Result<u64, Error> {
        let Progress::Primary { written, flushed } = progress else {
            return Err(Error::config("the pool that has replicas is connected to a replica itself"));
        };
        if let Some(limit) = self.max_lag {
            self.history.lock().note(flushed, Instant::now(), limit);
        }
        Ok(written)
    }

    fn judge_replica(&self, progress: Progress) -> Result<u64, Error> {
        let Progress::Replica { replayed, age } = progress else {
            return Err(Error::config("it was given as a replica, but it follows no primary"));
        };
        let lag = self.history.lock().lag(replayed, age, Instant::now());
        match self.max_lag {
            Some(limit) if lag > limit => {
                Err(Error::other(format!("it lags by {lag:.1?}, and max_replica_lag is {limit:?}")))
            }
            _ => Ok(replayed),
        }
    }
}
