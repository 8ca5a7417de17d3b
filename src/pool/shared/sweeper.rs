//! The task that keeps the pool's one timer.

use std::sync::{Arc, Weak};

use tokio::sync::Notify;
use tokio::time::Instant;

use super::Shared;
use crate::Manager;
use crate::runtime::until;

/// The sweeper's task. It holds the pool weakly, so that it ends when the pool is dropped. It also ends when
/// the pool moves to another runtime.
pub(in crate::pool) struct SweeperTask<M: Manager> {
    pool: Weak<Shared<M>>,
    waker: Arc<Notify>,
}

impl<M: Manager> SweeperTask<M> {
    pub fn new(pool: &Arc<Shared<M>>, waker: Arc<Notify>) -> Self {
        Self { pool: Arc::downgrade(pool), waker }
    }

    pub async fn run(self) {
        let tick = |pool: Arc<Shared<M>>| {
            pool.update(|state, actions| {
                pool.is_at(&self.waker).then(|| state.tick(Instant::now(), actions))?
            })
        };
        while let Some(wake) = self.pool.upgrade().and_then(tick) {
            until(Some(wake), self.waker.notified()).await;
        }
    }
}

impl<M: Manager> Drop for SweeperTask<M> {
    /// The task's runtime can shut down while the pool lives on, and the pool must then know that it has no
    /// sweeper.
    fn drop(&mut self) {
        if let Some(pool) = self.pool.upgrade() {
            pool.update(|state, actions| pool.is_at(&self.waker).then(|| state.lose_sweeper(actions)));
        }
    }
}
