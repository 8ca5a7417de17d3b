//! A connection's prepared statements, least recently used out first.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use hashlink::LruCache;
use tokio_postgres::types::Type;

use super::{Prepared, Query};

/// A longer text is most likely generated, and would take the server's memory for one use.
const LONGEST_TEXT: usize = 16 * 1024;

/// How the names of the pool's own cursors start. None is used twice.
pub(crate) const CURSOR_PREFIX: &str = "scopepool_cursor_";

struct Entry {
    statement: Arc<Prepared>,
    /// The parameter types that it was asked for with.
    types: Box<[Type]>,
}

pub(super) struct Cache {
    entries: LruCache<Box<str>, Entry>,
    epoch: u64,
    pool_epoch: Arc<AtomicU64>,
}

impl Cache {
    pub fn new(capacity: usize, pool_epoch: Arc<AtomicU64>) -> Self {
        Self { entries: LruCache::new(capacity), epoch: pool_epoch.load(Relaxed), pool_epoch }
    }

    pub fn get(&mut self, query: Query<'_>) -> Option<Arc<Prepared>> {
        let epoch = self.pool_epoch.load(Relaxed);
        if std::mem::replace(&mut self.epoch, epoch) != epoch {
            self.clear();
        }
        let entry = self.entries.get(query.text).filter(|entry| *entry.types == *query.types)?;
        Some(entry.statement.clone())
    }

    pub fn insert(&mut self, query: Query<'_>, statement: &Arc<Prepared>) {
        let class = statement.class();
        let is_reusable = match class.verb {
            // Their columns are those of whatever has the name, and the server reports no change.
            Some("FETCH" | "EXECUTE") => query.text.contains(CURSOR_PREFIX),
            Some("DECLARE") => false,
            _ => !class.drops_statements,
        };
        if is_reusable && query.text.len() <= LONGEST_TEXT && self.entries.capacity() > 0 {
            self.entries
                .insert(query.text.into(), Entry { statement: statement.clone(), types: query.types.into() });
        }
    }

    pub fn remove(&mut self, text: &str) {
        self.entries.remove(text);
    }

    pub fn clear(&mut self) {
        self.entries.clear();
    }

    /// Empties the cache of every connection of the pool, so that one schema change fails once.
    pub fn outdate_all(&mut self) {
        self.pool_epoch.fetch_add(1, Relaxed);
    }
}
