//! What every view of one pool shares: the state behind its lock, and the means to act on it.

mod acquire;
pub(super) mod any_checkout;
pub(super) mod checkout;
mod cycles;
pub(super) mod drain_gate;
pub(super) mod ending;
mod home;
pub(super) mod pipelines;
mod sweeper;
mod tasks;

use std::any::Any;
use std::future::Future;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use futures_util::future::{BoxFuture, join_all};
use tokio::sync::{RwLock, watch};
use tokio::time::Instant;

use super::Holder;
use super::connection::owner::{AnyPool, PoolId, id_of};
use super::connection::resource::Resource;
use super::metrics::Metrics;
use super::observer::Observer;
use super::settings::{Check, Settings, Wait};
use super::state::{Action, Actions, State};
use crate::runtime::{CallSite, Mutex, SharedWork, deadline, until, within};
use crate::{Error, ErrorKind, Manager};
use cycles::break_cycle;
use drain_gate::DrainGate;
use home::Home;
use pipelines::{Pipeline, PipelineUse};
use sweeper::SweeperTask;

#[derive(Clone, Copy, Eq, Ord, PartialEq, PartialOrd)]
enum PoolPhase {
    Open,
    Closing,
    Drained,
}

/// Keeps the data that every request writes off the cache lines that every request reads.
#[repr(align(128))]
pub(super) struct CachePadded<T>(T);

impl<T> std::ops::Deref for CachePadded<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

pub(crate) struct Shared<M: Manager> {
    pub resource: Arc<Resource<M>>,
    pub settings: Arc<Settings>,
    /// The coordinator that this pool was given to.
    pub coordinator: Mutex<Option<Weak<dyn Any + Send + Sync>>>,
    /// The test sandbox that all its work runs in, whatever the context.
    pub host: OnceLock<Mutex<Option<Weak<dyn Any + Send + Sync>>>>,
    /// Whether any view of it has [`ReplicaPools`](super::ReplicaPools).
    pub has_replicas: AtomicBool,
    /// Whether SQL has ever set a tenant on one of its connections. Until then no work has to be checked for that.
    pub has_tenants_by_hand: AtomicBool,
    /// How many connections it has opened.
    pub connections_opened: AtomicU64,
    pub(super) state: CachePadded<Mutex<State<M::Connection>>>,
    pub(super) pipelines: Mutex<Vec<Pipeline<M>>>,
    /// Only one new pipeline is opened at a time. Requests that wait meanwhile share it.
    pub(super) opening_pipeline: SharedWork<Result<PipelineUse<M>, Error>>,
    pub(super) metrics: Metrics,
    pub observer: Arc<Observer>,
    /// False if no scope has to release a connection at once. It saves their statements from taking the pool's lock.
    may_take_at_once: AtomicBool,
    phase: watch::Sender<PoolPhase>,
    pub drain_gate: DrainGate,
    /// This lock may be taken inside the state's, but never the other way round.
    home: Mutex<Home>,
    extra_pools: Mutex<Vec<Weak<Self>>>,
    /// Each commit that may need an extra connection for settling holds a read lock on this, which can outlast its own
    /// connection.
    pub settling: RwLock<()>,
}

impl<M: Manager> Shared<M> {
    pub(super) fn new(resource: Arc<Resource<M>>, settings: Settings) -> Arc<Self> {
        let (metrics, settings) = (Metrics::new(&settings), Arc::new(settings));
        Arc::new(Self {
            observer: Observer::new(&settings, resource.on_statement.clone(), &metrics),
            resource,
            coordinator: Mutex::default(),
            host: Default::default(),
            has_replicas: false.into(),
            has_tenants_by_hand: false.into(),
            connections_opened: 0.into(),
            state: CachePadded(Mutex::new(State::new(settings.clone()))),
            pipelines: Mutex::default(),
            opening_pipeline: SharedWork::default(),
            metrics,
            may_take_at_once: settings.take_from_idle_scopes.into(),
            phase: watch::Sender::new(PoolPhase::Open),
            drain_gate: DrainGate::open(),
            home: Mutex::default(),
            extra_pools: Mutex::default(),
            settling: RwLock::default(),
            settings,
        })
    }

    pub fn id(&self) -> PoolId {
        std::ptr::from_ref(self).addr()
    }

    /// A private pool of one connection to the same resource, for work that must not wait for this
    /// pool's slots. It closes with this pool.
    pub fn extra_pool(&self, purpose: &str) -> Arc<Self> {
        let settings = Settings {
            name: format!("{}/{purpose}", self.settings.name),
            max_size: 1,
            wait: Wait::Forever,
            dial_timeout: self.settings.dial_timeout,
            require_context: Some(false),
            ..Settings::default()
        };
        let extra_pool = Self::new(self.resource.clone(), settings);
        let mut extra_pools = self.extra_pools.lock();
        extra_pools.retain(|extra_pool| extra_pool.strong_count() > 0);
        extra_pools.push(Arc::downgrade(&extra_pool));
        if *self.phase.borrow() != PoolPhase::Open {
            extra_pool.update(State::close);
        }
        extra_pool
    }

    /// Makes the pool check a connection that has been free for `limit`, even if its settings would wait longer.
    pub fn check_after_at_most(&self, limit: Duration) {
        if let Check::AfterIdle(idle) = &mut self.state.lock().check {
            *idle = limit.min(*idle);
        }
    }

    /// Names the oldest holders, as the end of a message.
    pub fn oldest_holders(&self) -> String {
        self.state.lock().oldest_holders(Instant::now())
    }

    /// Changes the state under the lock, and then runs the resulting actions with the lock released.
    #[inline(always)]
    pub(super) fn update<T>(
        self: &Arc<Self>,
        change: impl FnOnce(&mut State<M::Connection>, &mut Actions<M::Connection>) -> T,
    ) -> T {
        let mut actions = Actions::new();
        let mut state = self.state.lock();
        let before = self.metrics.observe(|| state.status());
        let output = change(&mut state, &mut actions);
        let after = self.metrics.observe(|| state.status());
        drop(state);
        self.metrics.publish(before, after);
        if !actions.is_empty() {
            self.perform_all(&mut actions);
        }
        output
    }

    #[inline(never)]
    fn perform_all(self: &Arc<Self>, actions: &mut Actions<M::Connection>) {
        actions.drain(..).for_each(|action| self.perform(action));
    }

    fn perform(self: &Arc<Self>, action: Action<M::Connection>) {
        match action {
            Action::Reply(waiter, grant) => {
                if let Err(Ok(unwanted)) = waiter.send(grant) {
                    self.put_back(&unwanted);
                }
            }
            Action::Connect { slot, credentials, generation } => {
                self.spawn_connect(slot, credentials, generation)
            }
            Action::Check(entry) => self.spawn_check(entry),
            Action::Destroy(entry) => self.spawn_destruction(entry),
            Action::Ask { owners, idle, most } => {
                let owners = owners.iter().filter_map(Weak::upgrade);
                let given = owners.filter(|owner| owner.give_up_idle(self.id(), idle)).take(most).count();
                if given > 0 && !idle.is_zero() {
                    self.update(|state, actions| {
                        self.may_take_at_once.store(true, Relaxed);
                        state.found_an_idle_scope(Instant::now(), actions);
                    });
                }
            }
            Action::Suspect(owner) => {
                let asking = owner.upgrade().map(|owner| owner.asking()).unwrap_or_default();
                if asking.iter().any(|pool| id_of(pool) != self.id()) {
                    break_cycle(Arc::downgrade(self) as Weak<dyn AnyPool>);
                }
            }
            // The loom models run the sweeper's ticks themselves.
            Action::StartSweeper if cfg!(all(test, scopepool_loom)) => {}
            Action::StartSweeper => {
                let home = self.home();
                home.spawn(SweeperTask::new(self, home.waker.clone()).run());
            }
            Action::WakeSweeper => self.home().waker.notify_one(),
            Action::Warn(message) => tracing::warn!(pool = self.settings.name, "{message}"),
            Action::Drained => {
                self.phase.send_replace(PoolPhase::Drained);
                self.home().waker.notify_one();
            }
        }
    }

    fn home(&self) -> Home {
        self.home.lock().clone()
    }

    /// Finishes when the pool begins to close or is dropped.
    pub fn closing(&self) -> impl Future<Output = ()> + Send + use<M> {
        self.reaches(PoolPhase::Closing)
    }

    fn reaches(&self, wanted: PoolPhase) -> impl Future<Output = ()> + Send + use<M> {
        let mut phase = self.phase.subscribe();
        async move {
            let _dropped_counts_too = phase.wait_for(|phase| *phase >= wanted).await;
        }
    }

    /// Closes the pool, taking connections from their holders after `timeout`. Returns those holders.
    pub fn close(
        self: Arc<Self>,
        timeout: Option<Duration>,
        caller: CallSite,
    ) -> BoxFuture<'static, Vec<Holder>> {
        const REMINDER: Duration = Duration::from_secs(5);
        Box::pin(async move {
            self.update(State::close);
            self.phase.send_modify(|phase| *phase = PoolPhase::Closing.max(*phase));
            let drained = async {
                while within(REMINDER, self.reaches(PoolPhase::Drained)).await.is_none() {
                    let holders = self.oldest_holders();
                    tracing::warn!(
                        pool = self.settings.name,
                        "the close at {caller} is still waiting{holders}"
                    );
                }
                drop(self.settling.write().await);
            };
            let mut cut_off = Vec::new();
            if until(deadline(timeout), drained).await.is_none() {
                let reason =
                    Error::plain(ErrorKind::Stale, "the pool was closed by force, so this handle is stale");
                self.update(|state, actions| {
                    cut_off = state.holders(Instant::now());
                    state.revoke_all(&reason, actions);
                });
                self.reaches(PoolPhase::Drained).await;
            }
            let extra_pools: Vec<_> = self.extra_pools.lock().iter().filter_map(Weak::upgrade).collect();
            join_all(
                extra_pools.into_iter().map(|extra_pool| extra_pool.close(Some(Duration::ZERO), caller)),
            )
            .await;
            cut_off
        })
    }
}

impl<M: Manager> Drop for Shared<M> {
    fn drop(&mut self) {
        self.home().waker.notify_one();
        self.metrics.retire(self.state.lock().status());
    }
}
