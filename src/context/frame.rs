//! The task-local: the context that a future runs in, and the contexts that it suspends.

use std::future::Future;
use std::sync::Arc;

use tokio::task::futures::TaskLocalFuture;

use super::store::Store;
use super::unit::Unit;
use crate::manager::Properties;

tokio::task_local! {
    static CURRENT: Option<Arc<Frame>>;
}

pub(super) type Framed<F> = TaskLocalFuture<Option<Arc<Frame>>, F>;

/// Where a statement runs.
#[derive(Clone)]
pub(crate) enum Place {
    Scope,
    Transaction(Unit),
    /// A scope in the test sandbox: each statement is a savepoint above this level.
    Sandbox(Unit),
}

#[derive(Clone)]
pub(crate) struct Frame {
    pub place: Place,
    pub store: Arc<Store>,
    pub(super) parent: Option<Arc<Frame>>,
    /// The work here does not keep this context, or the ones around it, from ending.
    pub(super) detached: bool,
}

/// Runs `future` with `frame` current during each of its polls.
pub(super) fn within<F: Future>(frame: Option<Arc<Frame>>, future: F) -> Framed<F> {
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

    pub(super) fn scope(parent: Option<Arc<Self>>) -> Arc<Self> {
        match parent.as_ref().and_then(|parent| parent.sandbox()) {
            Some(floor) => Self::on(Place::Sandbox, floor, parent),
            None => Arc::new(Self { place: Place::Scope, store: Store::new(true), parent, detached: false }),
        }
    }

    pub(super) fn on(place: fn(Unit) -> Place, unit: Unit, parent: Option<Arc<Self>>) -> Arc<Self> {
        Arc::new(Self { store: unit.store().clone(), place: place(unit), parent, detached: false })
    }

    #[inline]
    pub fn transaction(&self) -> Option<&Unit> {
        match &self.place {
            Place::Transaction(unit) => Some(unit),
            _ => None,
        }
    }

    /// The properties that a request's connection has here.
    #[inline]
    pub fn effective(&self, requested: Properties) -> Properties {
        match &self.place {
            Place::Scope => requested,
            Place::Transaction(unit) if !unit.is_in_sandbox() => {
                requested.strictest(unit.begin().properties())
            }
            _ => Properties::default(),
        }
    }

    /// In the test sandbox, the level that new work is stacked on.
    pub fn sandbox(&self) -> Option<Unit> {
        match &self.place {
            Place::Transaction(unit) | Place::Sandbox(unit) if unit.is_in_sandbox() => Some(unit.or_root()),
            _ => None,
        }
    }

    /// This frame and those that it suspends, innermost first.
    pub(super) fn chain(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |frame| frame.parent.as_deref())
    }

    /// Whether the transaction is current or suspended here.
    pub fn reaches(&self, unit: &Unit) -> bool {
        self.chain().filter_map(Self::transaction).any(|own| own.same_transaction(unit))
    }

    /// Whether a transaction that is suspended here could hold locks.
    pub fn suspends_work(&self) -> bool {
        let mut suspended = self.chain().take_while(|frame| !frame.detached).filter_map(Self::transaction);
        suspended.any(|unit| !Arc::ptr_eq(unit.store(), &self.store) && unit.has_branches())
    }

    /// The same context, for work that it does not wait for. Ended contexts are left out of the
    /// chain, so that a task that spawns its successor does not keep all its ancestors.
    pub(super) fn detach(&self) -> Arc<Self> {
        let live: Vec<_> = self.chain().skip(1).filter(|frame| !frame.store.has_ended()).collect();
        let parent =
            live.into_iter().rfold(None, |parent, frame| Some(Arc::new(Self { parent, ..frame.clone() })));
        Arc::new(Self { parent, detached: true, ..self.clone() })
    }
}
