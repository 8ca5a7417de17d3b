//! The task-local: the context that a future runs in, and the contexts that it suspends.

use std::future::Future;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::task::futures::TaskLocalFuture;

use super::ambient::Ambient;
use crate::Error;
use crate::context::activity::Activity;
use crate::context::connections::Connections;
use crate::context::level::Level;
use crate::context::usage::Totals;
use crate::manager::Properties;
use crate::pool::AnyCheckout;
use crate::rules::HAS_SANDBOX;

tokio::task_local! {
    static CURRENT: Option<Arc<Frame>>;
}

pub(crate) type Framed<F> = TaskLocalFuture<Option<Arc<Frame>>, F>;

#[derive(Clone)]
pub(crate) struct Frame {
    /// The transaction or savepoint that is current. `None` in a scope.
    level: Option<Level>,
    pub connections: Arc<Connections>,
    pub(in crate::context) parent: Option<Arc<Frame>>,
    /// Whether the work here runs independently, so that neither this context nor those around it wait for it.
    pub(in crate::context) detached: bool,
    /// The test sandbox, which gives handles their connections here and in every context inside.
    pub host: Option<Arc<dyn SandboxHost>>,
    pub activity: Arc<Activity>,
    /// For a hook, the transaction that has registered it.
    pub(in crate::context) hook_of: Option<Arc<Connections>>,
    pub(super) settings: Ambient,
    /// Whether this is a scope whose result can report the rollback of a local transaction.
    pub reports_rollback: bool,
    /// Its work has asked to be read-only, whatever the mode of the transaction that it has joined.
    pub is_read_only: bool,
}

/// The one seam through which the test sandbox enters. A context inside the sandbox is an ordinary one that has a host, from
/// which its handles get their connections.
pub(crate) trait SandboxHost: Send + Sync {
    /// The frame of the sandbox's one real transaction, whose connections all handles share.
    fn real(&self) -> &Frame;

    /// Makes `held` ready for an operation of the transaction in `frame`, once that transaction has its turn. `interrupt`
    /// stops the work that has been abandoned on `held`.
    fn admit<'a>(
        &'a self,
        frame: &'a Frame,
        held: Arc<dyn AnyCheckout>,
        interrupt: BoxFuture<'a, Result<(), Error>>,
        timeout: Option<Duration>,
    ) -> BoxFuture<'a, Result<(), Error>>;
}

/// Runs `future` with `frame` current during each of its polls.
pub(crate) fn within<F: Future>(frame: Option<Arc<Frame>>, future: F) -> Framed<F> {
    CURRENT.scope(frame, future)
}

impl Frame {
    pub fn current() -> Option<Arc<Self>> {
        Self::with_current(|frame| frame.cloned())
    }

    #[inline]
    pub fn with_current<T>(look: impl Fn(Option<&Arc<Self>>) -> T) -> T {
        CURRENT.try_with(|frame| look(frame.as_ref())).unwrap_or_else(|_| look(None))
    }

    #[inline]
    pub fn current_is_read_only() -> bool {
        Self::with_current(|frame| frame.is_some_and(|frame| frame.is_read_only))
    }

    /// Returns the same context, made read-only if `on`.
    pub fn read_only(mut self: Arc<Self>, on: bool) -> Arc<Self> {
        if on {
            Arc::make_mut(&mut self).is_read_only = true;
        }
        self
    }

    pub fn scope(parent: Option<Arc<Self>>, reports_rollback: bool) -> Arc<Self> {
        Arc::new(Self { reports_rollback, ..Self::new(None, Connections::new(true), parent) })
    }

    /// A scope for a hook of a transaction that has ended, which is still part of its activity.
    pub(in crate::context) fn for_hook(parent: Option<Arc<Self>>, activity: Arc<Activity>) -> Arc<Self> {
        Arc::new(Self { activity, ..Self::new(None, Connections::new(true), parent) })
    }

    pub(in crate::context) fn in_transaction(level: Level, parent: Option<Arc<Self>>) -> Arc<Self> {
        let connections = level.connections().clone();
        Arc::new(Self::new(Some(level), connections, parent))
    }

    fn new(level: Option<Level>, connections: Arc<Connections>, parent: Option<Arc<Self>>) -> Self {
        let activity = parent.as_ref().map_or_else(Activity::begin, |parent| parent.activity.clone());
        let (around, outer) =
            (parent.as_ref().map(|it| &it.settings), parent.as_ref().and_then(|it| it.transaction()));
        let settings = around.unwrap_or(&Ambient::default()).inside(outer, level.as_ref());
        Self {
            host: parent.as_ref().and_then(|parent| parent.host.clone()),
            level,
            connections,
            parent,
            detached: false,
            activity,
            hook_of: None,
            settings,
            reports_rollback: false,
            is_read_only: false,
        }
    }

    /// Returns a scope that has already ended, inside the current context. Work in it has that context's settings, is
    /// in no transaction, and borrows a connection for each statement.
    pub fn afterwards() -> Arc<Self> {
        let connections = Connections::new(true);
        connections.end();
        Arc::new(Self { detached: true, ..Self::new(None, connections, Self::current()) })
    }

    /// Calls `poll` with this frame current.
    #[cfg(feature = "tower")]
    pub fn enter<T>(self: &Arc<Self>, poll: impl FnOnce() -> T) -> T {
        CURRENT.sync_scope(Some(self.clone()), poll)
    }

    /// A copy of `frame` and of those that it suspends, in which `host` gives handles their connections.
    pub fn moved_into(frame: Option<&Self>, host: &Arc<dyn SandboxHost>) -> Arc<Self> {
        let own = frame.cloned().unwrap_or_else(|| Self::new(None, Connections::new(true), None));
        let parent = own.parent.as_deref().map(|parent| Self::moved_into(Some(parent), host));
        Arc::new(Self { host: Some(host.clone()), parent, ..own })
    }

    /// The test sandbox that this context is in.
    #[inline]
    pub fn sandbox(&self) -> Option<&dyn SandboxHost> {
        self.host.as_deref().filter(|_| HAS_SANDBOX)
    }

    /// Makes the current context see this one's writes, even if it is of another activity.
    pub(in crate::context) fn share_writes_with_current(&self) {
        Self::with_current(|current| {
            current
                .into_iter()
                .flat_map(|current| current.chain())
                .for_each(|frame| self.activity.add_heir(&frame.activity))
        });
    }

    /// A copy of this context whose parent is the context that is current now.
    pub(in crate::context) fn moved_here(&self) -> Arc<Self> {
        self.share_writes_with_current();
        let parent = Self::current();
        let lacking = parent.as_ref().map(|parent| self.lacks(parent)).unwrap_or_default();
        Arc::new(Self { parent, ..self.clone() }).with_settings(&lacking)
    }

    #[inline]
    pub fn transaction(&self) -> Option<&Level> {
        self.level.as_ref()
    }

    /// Returns the properties that a request's connection has in this context.
    #[inline]
    pub fn effective(&self, requested: Properties) -> Properties {
        requested.strictest(match &self.level {
            Some(level) => level.begin().properties(),
            None => Properties { isolation: None, read_only: self.is_read_only },
        })
    }

    /// Whether this context, or one that it suspends, is a transaction that may write.
    pub fn is_inside_a_writer(&self) -> bool {
        let may_write = |level: &Level| !level.begin().properties().read_only && level.transaction_is_open();
        self.chain().filter_map(Self::transaction).any(may_write)
    }

    /// This frame and those that it suspends, innermost first.
    pub fn chain(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |frame| frame.parent.as_deref())
    }

    /// Adds to the usage of this context and of each around it.
    #[inline]
    pub fn charge(&self, add: impl Fn(&Totals)) {
        for (depth, frame) in self.chain().enumerate() {
            // A transaction has one frame for each savepoint and for each re-entry, but must be charged only once.
            let is_same = |inner: &Self| Arc::ptr_eq(&inner.connections, &frame.connections);
            if !self.chain().take(depth).any(is_same) {
                add(&frame.connections.usage);
            }
        }
    }

    /// Whether the transaction is current or suspended here.
    pub fn reaches(&self, level: &Level) -> bool {
        self.chain().filter_map(Self::transaction).any(|own| own.same_transaction(level))
    }

    /// The other contexts that wait for the work here.
    pub(in crate::context) fn suspended(&self) -> impl Iterator<Item = &Self> {
        let waiting = self.chain().take_while(|frame| !frame.detached);
        waiting.filter(|frame| !Arc::ptr_eq(&frame.connections, &self.connections))
    }

    /// Whether a suspended context could hold locks, through a managed transaction or a scope's local transaction.
    pub fn suspends_work(&self) -> bool {
        self.suspended().any(|frame| match frame.transaction() {
            Some(level) => level.has_branches(),
            None => !frame.connections.in_local_transactions().is_empty(),
        })
    }

    /// The same context, for work that it does not wait for. Ended contexts are left out of the
    /// chain, so that a task that spawns its successor does not keep all its ancestors.
    pub(in crate::context) fn detach(&self) -> Arc<Self> {
        let matters = |owner: &Arc<Connections>| !owner.has_ended() || !owner.tenants.is_empty();
        let is_live =
            |frame: &&Self| matters(&frame.connections) || frame.hook_of.as_ref().is_some_and(matters);
        let live: Vec<_> = self.chain().skip(1).filter(is_live).collect();
        let parent =
            live.into_iter().rfold(None, |parent, frame| Some(Arc::new(Self { parent, ..frame.clone() })));
        Arc::new(Self { parent, detached: true, ..self.clone() })
    }
}
