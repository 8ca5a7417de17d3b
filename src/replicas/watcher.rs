//! The task that watches a primary and its replicas, from the first read that could go to one.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use futures_util::future::{join, join_all};
use tokio::time::Instant;

use super::lag::Marks;
use super::monitor::{Monitor, Verdict};
use crate::manager::{Progress, Role, Standing};
use crate::pool::WriteToken;
use crate::runtime::{Mutex, spawn, unless};
use crate::{Error, Manager, Pool};

const SHORTEST_INTERVAL: Duration = Duration::from_millis(10);
const LONGEST_INTERVAL: Duration = Duration::from_millis(500);

pub(super) struct Watcher<M: Manager> {
    pub primary: Monitor<M>,
    pub replicas: Vec<Monitor<M>>,
    max_lag: Option<Duration>,
    log: Mutex<Log>,
    is_running: AtomicBool,
}

/// What is known of the primary's log.
struct Log {
    /// The primary's timeline at the latest reading that succeeded.
    timeline: Option<u64>,
    marks: Marks,
    /// For each replica, a position at which it was ahead of the primary. Such a replica has diverged on the same
    /// timeline, and stays out of use until it has been down or its position has gone back.
    ahead_at: Vec<Option<WriteToken>>,
}

/// Lets the next read start the task again, as after its runtime has shut down.
struct Running<M: Manager>(Arc<Watcher<M>>);

impl<M: Manager> Drop for Running<M> {
    fn drop(&mut self) {
        self.0.replicas.iter().chain([&self.0.primary]).for_each(Monitor::forget);
        self.0.is_running.store(false, SeqCst);
    }
}

impl<M: Manager> Watcher<M> {
    pub fn new(primary: &Pool<M>, replicas: &[Pool<M>]) -> Arc<Self> {
        Arc::new(Self {
            primary: Monitor::on(primary, Role::Primary),
            replicas: replicas.iter().map(|replica| Monitor::on(replica, Role::Replica)).collect(),
            max_lag: primary.shared.settings.max_replica_lag,
            log: Mutex::new(Log {
                timeline: None,
                marks: Marks::default(),
                ahead_at: vec![None; replicas.len()],
            }),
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
            let monitors = self.replicas.iter().enumerate();
            join_all(monitors.map(|(index, monitor)| {
                monitor.watch(interval, move |read, _| self.judge_replica(index, read))
            }))
            .await
        };
        join(self.primary.watch(interval, |read, began| self.judge_primary(read?, began)), replicas).await;
    }

    /// The primary's timeline, if that has ever been read.
    pub fn timeline(&self) -> Option<u64> {
        self.log.lock().timeline
    }

    fn judge_primary(&self, standing: Standing, began: Instant) -> Verdict {
        let Standing { progress: Progress::Primary { written, flushed }, timeline, may_split_a_record } =
            standing
        else {
            return Err(Error::config("the pool that has replicas is connected to a replica itself"));
        };
        let mut log = self.log.lock();
        if log.timeline.replace(timeline) != Some(timeline) {
            log.marks = Marks::default();
        }
        if let Some(limit) = self.max_lag {
            log.marks.note_flushed(flushed, may_split_a_record, Instant::now(), limit);
        }
        drop(log);
        let beyond = WriteToken { position: written.max(flushed).saturating_add(1), timeline };
        for (index, monitor) in self.replicas.iter().enumerate().filter(|_| timeline != 0) {
            if let Some(ahead) = monitor.position_before(began).filter(|position| position.includes(beyond)) {
                self.log.lock().ahead_at[index] = Some(ahead);
                monitor.take_out_of_use(not_following());
            }
        }
        Ok(WriteToken { position: written, timeline })
    }

    fn judge_replica(&self, index: usize, standing: Result<Standing, Error>) -> Verdict {
        let mut log = self.log.lock();
        let ahead_at = log.ahead_at[index].take();
        let Standing { progress: Progress::Replica { replayed, age }, timeline, .. } = standing? else {
            return Err(Error::config("it was given as a replica, but it follows no primary"));
        };
        let position = WriteToken { position: replayed, timeline };
        log.ahead_at[index] = ahead_at.filter(|ahead| position.includes(*ahead));
        if log.ahead_at[index].is_some() || log.timeline.is_some_and(|primarys| primarys != timeline) {
            return Err(not_following());
        }
        let lag = log.marks.lag(replayed, age, Instant::now());
        match self.max_lag {
            Some(limit) if lag > limit => {
                Err(Error::other(format!("it lags by {lag:.1?}, and max_replica_lag is {limit:?}")))
            }
            _ => Ok(position),
        }
    }
}

fn not_following() -> Error {
    Error::config("it does not follow this primary: it is on another timeline, as after a failover")
}
