//! A connection's LRU cache of prepared statements. `environment` has the rule for when an entry may be used.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use hashlink::{DefaultHashBuilder, LruCache};
use tokio_postgres::types::Type;

use super::environment::Label;
use super::prepare::Generation;
use super::{Prepared, Query};
use crate::Postgres;
use crate::rules::catalog::Catalog;
use crate::rules::postgres::PreparedCommands;
use crate::sql::Effects;

/// Longer SQL is most likely generated, and would take the server's memory for one use.
const LONGEST_SQL: usize = 16 * 1024;

struct Entry {
    /// The parameter types that the caller gave.
    types: Box<[Type]>,
    statement: Arc<Prepared>,
}

/// Counts the schema changes that the pool has met. Statements and types from an earlier epoch are not used.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) struct Epoch(u64);

pub(super) struct Cache {
    /// The key is a digest of the SQL and the label, so that a look-up needs no copy of the SQL.
    entries: LruCache<u64, Entry>,
    digests: DefaultHashBuilder,
    /// The keys of some statements that the full cache has turned away, each at the index that its last byte gives.
    turned_away: Option<Box<[u64; 256]>>,
    epoch: Epoch,
    generation: Generation,
    pool_epoch: Arc<AtomicU64>,
    catalog: Arc<Catalog>,
    pub log_commands: PreparedCommands,
}

impl Cache {
    pub fn new(postgres: &Postgres) -> Self {
        let pool_epoch = postgres.cache_epoch.clone();
        let epoch = Epoch(pool_epoch.load(Relaxed));
        Self {
            entries: LruCache::new(postgres.tuning.statement_cache),
            digests: DefaultHashBuilder::default(),
            turned_away: None,
            epoch,
            generation: Generation(0),
            pool_epoch,
            catalog: postgres.catalog.clone(),
            log_commands: PreparedCommands::default(),
        }
    }

    /// Empties the cache if the pool's epoch has moved on, and returns that epoch.
    pub fn epoch(&mut self) -> Epoch {
        let epoch = Epoch(self.pool_epoch.load(Relaxed));
        if std::mem::replace(&mut self.epoch, epoch) != epoch {
            self.clear();
        }
        epoch
    }

    pub fn generation(&mut self) -> Generation {
        self.epoch();
        self.generation
    }

    fn key(&self, sql: &str, label: Label) -> u64 {
        self.digests.hash_one(sql) ^ label.digest()
    }

    pub fn get(&mut self, query: Query<'_>, label: Label) -> Option<Arc<Prepared>> {
        self.epoch();
        let entry = self.entries.get(&self.key(query.sql, label))?;
        let is_it = **entry.statement.sql() == *query.sql
            && *entry.types == *query.types
            && entry.statement.label() == label;
        is_it.then(|| entry.statement.clone())
    }

    fn can_keep(&self, sql: &str, effects: Effects) -> bool {
        let is_reusable = match effects.verb {
            // The columns of these depend on the cursor or statement that they name, and the server reports no
            // change of those.
            Some("FETCH" | "EXECUTE" | "DECLARE") => false,
            _ => !effects.drops_statements,
        };
        is_reusable && sql.len() <= LONGEST_SQL && self.entries.capacity() > 0
    }

    /// Whether to cache a statement that can run just as well uncached. A full cache takes it only at its second use,
    /// so that statements which are used once do not evict the others.
    pub fn wants(&mut self, sql: &str, effects: Effects, label: Label) -> bool {
        if !self.can_keep(sql, effects) {
            return false;
        }
        self.entries.len() < self.entries.capacity() || {
            let key = self.key(sql, label);
            let turned_away = self.turned_away.get_or_insert_with(|| Box::new([0; 256]));
            std::mem::replace(&mut turned_away[usize::from(key as u8)], key) == key
        }
    }

    /// Caches a statement. `generation` is the one in which it was sent to be parsed.
    pub fn insert(&mut self, query: Query<'_>, statement: &Arc<Prepared>, generation: Generation) {
        if self.can_keep(query.sql, statement.effects()) && generation == self.generation() {
            let entry = Entry { types: query.types.into(), statement: statement.clone() };
            self.entries.insert(self.key(query.sql, statement.label()), entry);
        }
    }

    pub fn remove(&mut self, sql: &str, statement: &Prepared) {
        self.entries.remove(&self.key(sql, statement.label()));
    }

    /// How many of its statements the server should have.
    pub fn on_the_server(&self) -> usize {
        self.entries.iter().filter(|(_, entry)| entry.statement.has_name()).count()
    }

    pub fn clear(&mut self) {
        self.generation.0 += 1;
        self.log_commands.forget();
        self.entries.clear();
    }

    /// Clears the cache of every connection of the pool, so that one schema change causes only one failure.
    pub fn outdate_all(&mut self) {
        self.pool_epoch.fetch_add(1, Relaxed);
        self.catalog.outdate();
    }
}
