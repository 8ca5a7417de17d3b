//! The runtime on which a pool's connections and tasks live.
//!
//! A socket dies with the runtime that opened it. While the requests come from one runtime, that is the pool's home. When a
//! second one appears beside it, either may end first, so the pool moves to a runtime that lasts as long as the process. The
//! connections of the old home finish their work, and serve nobody else.

use std::sync::{Arc, LazyLock};

use tokio::runtime::{Builder, Handle};
use tokio::sync::Notify;
use tokio::time::Instant;

use super::Shared;
use crate::Manager;
use crate::pool::state::{Actions, Serves, State};

/// It is started by the first pool that needs it. `None` if the system has no thread for it.
static LASTING: LazyLock<Option<Handle>> = LazyLock::new(|| {
    let runtime = Builder::new_current_thread().enable_all().build().ok()?;
    let handle = runtime.handle().clone();
    let run = move || runtime.block_on(std::future::pending::<()>());
    std::thread::Builder::new().name("scopepool".into()).spawn(run).ok().map(|_| handle)
});

#[derive(Clone, Default)]
pub(in crate::pool) struct Home {
    /// `None` until the first request.
    pub runtime: Option<Handle>,
    /// Wakes the sweeper. Each home has its own waker, so comparing them tells a task whether the pool has moved.
    pub waker: Arc<Notify>,
}

impl<M: Manager> Shared<M> {
    /// Moves the pool if its home cannot serve the current runtime. It is called under the pool's lock.
    #[inline]
    pub(super) fn note_runtime(
        &self,
        state: &mut State<M::Connection>,
        now: Instant,
        actions: &mut Actions<M::Connection>,
    ) {
        if state.serves != Serves::Everybody
            && let Ok(current) = Handle::try_current()
            && state.serves != Serves::Only(current.id())
        {
            self.move_for(current, state, now, actions);
        }
    }

    #[cold]
    fn move_for(
        &self,
        current: Handle,
        state: &mut State<M::Connection>,
        now: Instant,
        actions: &mut Actions<M::Connection>,
    ) {
        // The sweeper ends with its runtime, so it shows whether the old home is still there.
        let lasting =
            self.resource.runtime.clone().or_else(|| state.has_sweeper().then(|| LASTING.clone()).flatten());
        state.serves = if lasting.is_some() { Serves::Everybody } else { Serves::Only(current.id()) };
        let home = Home { runtime: Some(lasting.unwrap_or(current)), waker: Arc::default() };
        std::mem::replace(&mut *self.home.lock(), home).waker.notify_one();
        state.change_runtime(now, actions);
    }

    /// Whether the pool is still at the home that has this waker.
    pub(super) fn is_at(&self, waker: &Arc<Notify>) -> bool {
        Arc::ptr_eq(&self.home.lock().waker, waker)
    }
}

impl Home {
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let _entered = self.runtime.as_ref().map(Handle::enter);
        crate::runtime::spawn(task);
    }
}
