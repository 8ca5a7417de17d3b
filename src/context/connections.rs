//! The shareable connections that one context keeps, and how a scope lends them.
//!
//! Operations clone a connection's `Arc` only under the lock of the entries. So a connection whose reference count is
//! one under that lock is idle, and stays idle while the lock is held.

use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use smallvec::SmallVec;
use tokio::sync::watch;

use super::tenants::TenantsByHand;
use super::usage::Totals;
use crate::manager::internals::WriterPass;
use crate::manager::{Condition, Properties};
use crate::pool::{AnyCheckout, AnyPool, Claim, Owner, OwnerId, PoolId, Settings, id_of, same};
use crate::runtime::{CallSite, Mutex, SharedWork};
use crate::{Credentials, Error};

/// What must match for two requests to share.
#[derive(Clone, PartialEq)]
pub(crate) struct Key {
    pub pool: PoolId,
    pub credentials: Option<Credentials>,
    pub properties: Properties,
    /// Whether the connection may be to a replica of `pool`.
    pub is_routed: bool,
}

/// Lets concurrent first requests share one acquisition, and its failure.
#[derive(Default)]
pub(super) struct Acquisition {
    pub work: SharedWork<Result<Option<Arc<dyn AnyCheckout>>, Error>>,
    pub failure: OnceLock<Error>,
}

/// The scope that a borrowed connection goes back to.
pub(crate) struct Lender {
    scope: Weak<Connections>,
    key: Key,
    /// Set if the connection has the scope's session state. Dropping it wakes the scope's own statements.
    state: Option<watch::Sender<()>>,
}

/// A scope's connection with session state, while an inner context has it.
#[derive(Clone)]
pub(super) struct LentState {
    /// This channel closes when the inner context releases the connection.
    pub is_out: watch::Receiver<()>,
    /// How long a statement of the scope waits for the connection to come back.
    pub limit: Option<Duration>,
}

/// Whether a scope may lend a connection that has session state.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Lends {
    CleanOnly,
    StateToo,
}

pub(super) struct Entry {
    key: Key,
    call_site: CallSite,
    pub held: Option<Arc<dyn AnyCheckout>>,
    acquisition: Option<Arc<Acquisition>>,
    lender: Option<Lender>,
    lent: Option<LentState>,
    /// Whether the connection came from a handle, which may keep it after the context ends.
    is_adopted: bool,
    /// Whether the pool was last told that this connection could be lent.
    lendable: bool,
    /// The handles that use the connection, oldest first. They are tracked only if the resource allows one active
    /// handle.
    handles: Vec<Weak<()>>,
}

#[derive(Default)]
struct Entries {
    list: Vec<Entry>,
    /// A pool for each request that is waiting in an inner context.
    wanted_inside: Vec<PoolId>,
    ended: bool,
    /// The scope ended in the middle of a local transaction.
    cut_short: bool,
    /// The transaction's passes through the writers' gates, which it keeps until it ends.
    writer_passes: Vec<(PoolId, WriterPass)>,
}

pub(crate) struct Connections {
    is_scope: bool,
    entries: Mutex<Entries>,
    /// The pool of each request that this context is waiting for. It has a lock of its own, because a pool can read
    /// it while the main lock is held.
    asking: Mutex<SmallVec<[Weak<dyn AnyPool>; 1]>>,
    pub tenants: TenantsByHand,
    pub usage: Totals,
}

/// Whether the connection is idle and clean, so that its scope loses nothing by giving it up.
fn can_part_with(held: &Arc<dyn AnyCheckout>) -> bool {
    Arc::strong_count(held) == 1
        && matches!(held.condition(), Condition::Clean | Condition::Busy)
        && held.revocation().is_none()
}

impl Entries {
    fn entry(&mut self, key: &Key, call_site: CallSite) -> &mut Entry {
        let index = self.list.iter().position(|entry| entry.key == *key).unwrap_or_else(|| {
            let (key, handles) = (key.clone(), Vec::new());
            self.list.push(Entry {
                key,
                call_site,
                held: None,
                acquisition: None,
                lender: None,
                lent: None,
                is_adopted: false,
                lendable: false,
                handles,
            });
            self.list.len() - 1
        });
        &mut self.list[index]
    }
}

impl Entry {
    fn is_acquiring(&self) -> bool {
        self.acquisition.as_ref().is_some_and(|acquisition| acquisition.work.is_wanted())
    }

    /// Releases the connection to its lender, to the handle that it came from, or to the pool.
    pub fn release(self) {
        let Some(held) = self.held else { return };
        let is_in_use = Arc::strong_count(&held) > 1;
        // A connection with the scope's session state goes back even if it is broken, so that the scope fails rather
        // than continues without that state.
        let goes_back = |lender: &Lender| match lender.state {
            Some(_) => held.condition() != Condition::InTransaction,
            None => !is_in_use && held.is_reusable(),
        };
        if is_in_use {
            held.set_claim(None, None);
        }
        if let Some(lender) = self.lender.filter(goes_back)
            && let Some(scope) = lender.scope.upgrade()
        {
            scope.take_back(&lender.key, self.call_site, held);
        }
    }
}

impl Connections {
    pub(super) fn new(is_scope: bool) -> Arc<Self> {
        Arc::new(Self {
            is_scope,
            entries: Mutex::default(),
            asking: Mutex::default(),
            tenants: TenantsByHand::default(),
            usage: Totals::default(),
        })
    }

    pub(super) fn id(&self) -> OwnerId {
        std::ptr::from_ref(self).addr()
    }

    pub(super) fn is_scope(&self) -> bool {
        self.is_scope
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.entries.lock().ended
    }

    /// Whether this is a scope that has ended. Work that outlives it runs as if outside any context.
    pub(crate) fn is_outlived(&self) -> bool {
        let entries = self.entries.lock();
        self.is_scope && entries.ended && !entries.cut_short
    }

    pub(crate) fn claim(self: &Arc<Self>, settings: &Settings) -> Claim {
        Claim {
            owner: Arc::downgrade(self) as Weak<dyn Owner>,
            is_scope: self.is_scope,
            lendable: self.is_scope && settings.scopes_lend(),
        }
    }

    #[inline]
    pub(crate) fn holds(
        &self,
        pool: PoolId,
        credentials: &Option<Credentials>,
        (properties, is_routed): (Properties, bool),
    ) -> bool {
        let matches = |key: &Key| {
            (key.pool, key.properties, key.is_routed) == (pool, properties, is_routed)
                && key.credentials == *credentials
        };
        self.entries.lock().list.iter().any(|entry| entry.held.is_some() && matches(&entry.key))
    }

    /// Counts the connections for which `counts` holds.
    pub(super) fn count(&self, counts: impl Fn(&dyn AnyCheckout) -> bool) -> usize {
        self.entries.lock().list.iter().filter(|entry| entry.held.as_deref().is_some_and(&counts)).count()
    }

    /// The properties of a connection that may have written, and that can serve the read-only request `asked`.
    pub(crate) fn writer_for(&self, asked: &Key) -> Option<Properties> {
        let entries = self.entries.lock();
        let writers = entries
            .list
            .iter()
            .filter(|entry| entry.held.as_ref().is_some_and(|held| held.may_have_written()));
        let suits = |key: &&Key| {
            (key.pool, &key.credentials) == (asked.pool, &asked.credentials)
                && !key.properties.read_only
                && key.properties.isolation >= asked.properties.isolation
        };
        writers.map(|entry| &entry.key).filter(suits).map(|key| key.properties).min_by_key(|it| it.isolation)
    }

    pub(crate) fn find(&self, key: &Key) -> Option<Arc<dyn AnyCheckout>> {
        self.find_unless_lent(key).ok()?
    }

    /// Finds the connection for `key`. It fails if that has session state and is lent to an inner context.
    pub(super) fn find_unless_lent(&self, key: &Key) -> Result<Option<Arc<dyn AnyCheckout>>, LentState> {
        let mut entries = self.entries.lock();
        let Some(Entry { held, lent, .. }) = entries.list.iter_mut().find(|entry| entry.key == *key) else {
            return Ok(None);
        };
        // A scope replaces a dead connection if it was clean, as no work is lost with it.
        let spent = held.take_if(|held| self.is_scope && held.is_unusable() && can_part_with(held));
        let found = lent.clone().map_or(Ok(held.clone()), Err);
        drop((entries, spent));
        found
    }

    /// The acquisition that all concurrent requests for `key` share. `None` once the context has ended.
    pub(super) fn acquisition(&self, key: &Key, call_site: CallSite) -> Option<Arc<Acquisition>> {
        let mut entries = self.entries.lock();
        (!entries.ended).then(|| entries.entry(key, call_site).acquisition.get_or_insert_default().clone())
    }

    /// Keeps an acquired connection, and returns the one that the key now resolves to.
    pub(super) fn install(
        &self,
        key: &Key,
        call_site: CallSite,
        held: Arc<dyn AnyCheckout>,
        lender: Option<Lender>,
    ) -> Option<Arc<dyn AnyCheckout>> {
        let mut entries = self.entries.lock();
        if entries.ended {
            return None;
        }
        let entry = entries.entry(key, call_site);
        if entry.held.is_none() {
            entry.lendable = self.is_scope && held.settings().scopes_lend();
            (entry.call_site, entry.lender, entry.held) = (call_site, lender, Some(held));
        }
        entry.held.clone()
    }

    /// Takes over the connection that a handle already holds, unless the context has one for `key`.
    pub(crate) fn adopt(
        self: &Arc<Self>,
        key: &Key,
        call_site: CallSite,
        held: Arc<dyn AnyCheckout>,
    ) -> bool {
        let mut entries = self.entries.lock();
        let is_taken = |entry: &Entry| entry.held.is_some() || entry.lent.is_some();
        if entries.ended || is_taken(entries.entry(key, call_site)) {
            return false;
        }
        let entry = entries.entry(key, call_site);
        let claim = self.claim(held.settings());
        entry.lendable = claim.lendable;
        match entry.acquisition.as_ref().filter(|_| entry.is_acquiring()) {
            // A request for this key is still waiting, and a claim now would look like a deadlock with it. So that
            // request is woken, and makes the claim itself.
            Some(acquisition) => acquisition.work.look_again(),
            None => held.set_claim(Some(claim), None),
        }
        (entry.lender, entry.is_adopted, entry.held) = (None, true, Some(held));
        true
    }

    pub(super) fn keep_writer_pass(&self, pool: PoolId, pass: WriterPass) {
        let mut entries = self.entries.lock();
        if !entries.ended {
            entries.writer_passes.push((pool, pass));
        }
    }

    pub(super) fn has_writer_pass(&self, pool: PoolId) -> bool {
        self.entries.lock().writer_passes.iter().any(|(own, _)| *own == pool)
    }

    /// Forgets a failed acquisition, so that later requests try again.
    pub(super) fn forget_acquisition(&self, key: &Key, call_site: CallSite) {
        self.entries.lock().entry(key, call_site).acquisition = None;
    }

    /// Registers a handle on the key's connection, and says whether it is the newest one alive.
    pub(crate) fn activate(&self, key: &Key, call_site: CallSite, handle: &Arc<()>) -> bool {
        let mut entries = self.entries.lock();
        let handles = &mut entries.entry(key, call_site).handles;
        handles.retain(|known| known.strong_count() > 0);
        match handles.iter().position(|known| known.as_ptr() == Arc::as_ptr(handle)) {
            Some(index) => index + 1 == handles.len(),
            None => {
                handles.push(Arc::downgrade(handle));
                true
            }
        }
    }

    /// Lends an idle connection of the pool to an inner context. If none suits, the request is recorded until
    /// [`withdraw`](Self::withdraw), and a connection that becomes idle meanwhile is returned to the pool.
    pub(super) fn lend(
        self: &Arc<Self>,
        pool: PoolId,
        credentials: &Option<Credentials>,
        lends: Lends,
    ) -> Option<(Arc<dyn AnyCheckout>, Lender)> {
        let mut entries = self.entries.lock();
        let lender =
            |entry: &Entry, state| Lender { scope: Arc::downgrade(self), key: entry.key.clone(), state };
        let has_state = |held: &mut Arc<dyn AnyCheckout>| {
            let suits = held.pool_id() == pool && held.credentials() == credentials;
            suits && Arc::strong_count(held) == 1 && held.condition() == Condition::Dirty
        };
        for entry in entries.list.iter_mut().filter(|_| lends == Lends::StateToo) {
            if let Some(held) = entry.held.take_if(has_state) {
                let (sender, is_out) = watch::channel(());
                entry.lent = Some(LentState { is_out, limit: held.settings().wait.limit() });
                return Some((held, lender(entry, Some(sender))));
            }
        }
        let idle = |entry: &Entry| {
            entry.held.as_ref().is_some_and(|held| held.pool_id() == pool && can_part_with(held))
        };
        let suits = |entry: &Entry| {
            entry.held.as_ref().is_some_and(|held| held.credentials() == credentials && held.is_reusable())
        };
        if let Some(entry) = entries.list.iter_mut().find(|entry| idle(entry) && suits(entry)) {
            return Some((entry.held.take()?, lender(entry, None)));
        }
        entries.wanted_inside.push(pool);
        let unsuitable =
            entries.list.iter_mut().find(|entry| idle(entry)).and_then(|entry| entry.held.take());
        drop((entries, unsuitable));
        None
    }

    /// Notes that this context cannot end until a request to `pool` is [`answered`](Self::answered).
    pub(super) fn ask(&self, pool: Weak<dyn AnyPool>) {
        self.asking.lock().push(pool);
    }

    pub(super) fn answered(&self, pool: PoolId) {
        let mut asking = self.asking.lock();
        if let Some(index) = asking.iter().position(|asked| id_of(asked) == pool) {
            asking.swap_remove(index);
        }
    }

    pub(super) fn withdraw(&self, pool: PoolId) {
        let mut entries = self.entries.lock();
        if let Some(index) = entries.wanted_inside.iter().position(|wanted| *wanted == pool) {
            entries.wanted_inside.swap_remove(index);
        }
    }

    fn take_back(self: &Arc<Self>, key: &Key, call_site: CallSite, held: Arc<dyn AnyCheckout>) {
        {
            let mut entries = self.entries.lock();
            let ended = entries.ended;
            let entry = entries.entry(key, call_site);
            // If the scope is itself waiting for a connection, it does not take this one back. The pool serves it
            // in its turn.
            if ended || entry.held.is_some() || entry.is_acquiring() {
                return;
            }
            held.touch();
            held.set_claim(Some(self.claim(held.settings())), Some(entry.call_site));
            (entry.lendable, entry.lent, entry.held) = (true, None, Some(held));
        }
        self.release_idle(true);
    }

    /// Reviews a scope's idle connections after an operation. It releases those that someone is waiting for, and tells
    /// the pool which of the others it could release. It releases one to the pool's waiters only with `has_used_one`,
    /// so that a scope does not lose a connection before its first use.
    pub(crate) fn release_idle(self: &Arc<Self>, has_used_one: bool) {
        let mut given_up = Vec::new();
        let mut entries = self.entries.lock();
        let Entries { list, wanted_inside, .. } = &mut *entries;
        for entry in list.iter_mut().filter(|_| self.is_scope) {
            let Some(held) = entry.held.as_ref().filter(|held| Arc::strong_count(held) == 1) else {
                continue;
            };
            let settings = held.settings();
            let spare = can_part_with(held);
            let wanted = || wanted_inside.contains(&held.pool_id()) || has_used_one && held.is_wanted();
            if spare && (held.is_unusable() || wanted()) {
                given_up.extend(entry.held.take());
            } else if entry.lendable != (spare && settings.scopes_lend()) {
                entry.lendable = !entry.lendable;
                held.set_claim(Some(Claim { lendable: entry.lendable, ..self.claim(settings) }), None);
            }
        }
        drop((entries, given_up));
    }

    /// Returns up to `most` of a scope's clean, idle connections to their pools, choosing those that `chosen` accepts.
    pub(crate) fn release_clean(
        &self,
        chosen: impl Fn(&Key, &dyn AnyCheckout) -> bool,
        most: usize,
    ) -> usize {
        let mut entries = self.entries.lock();
        let released: Vec<_> = (entries.list.iter_mut())
            .filter(|_| self.is_scope)
            .filter_map(|entry| entry.held.take_if(|held| chosen(&entry.key, &**held) && can_part_with(held)))
            .take(most)
            .collect();
        drop(entries);
        released.len()
    }

    /// Whether `held` goes back to its pool when this context ends, and not to a scope or a handle.
    pub(super) fn is_last_holder(&self, held: &Arc<dyn AnyCheckout>) -> bool {
        let is_its_own = |entry: &Entry| entry.lender.is_none() && !entry.is_adopted;
        self.entries
            .lock()
            .list
            .iter()
            .any(|entry| is_its_own(entry) && keeps(std::slice::from_ref(entry), held))
    }

    pub(super) fn in_local_transactions(&self) -> Vec<Arc<dyn AnyCheckout>> {
        let entries = self.entries.lock();
        let held = entries.list.iter().filter_map(|entry| entry.held.as_ref());
        held.filter(|held| held.condition() == Condition::InTransaction).cloned().collect()
    }

    /// Ends the context, and returns its connections.
    pub(super) fn end(&self) -> Vec<Entry> {
        let mut entries = self.entries.lock();
        let list = std::mem::take(&mut entries.list);
        let mut held = list.iter().filter_map(|entry| entry.held.as_ref());
        entries.cut_short |= self.is_scope && held.any(|held| held.condition() == Condition::InTransaction);
        entries.ended = true;
        let passes = std::mem::take(&mut entries.writer_passes);
        drop((entries, passes));
        list
    }
}

/// Whether one of `entries` keeps `held`.
pub(super) fn keeps(entries: &[Entry], held: &Arc<dyn AnyCheckout>) -> bool {
    entries.iter().any(|entry| entry.held.as_ref().is_some_and(|kept| same(kept, held)))
}

impl Owner for Connections {
    fn give_up_idle(&self, pool: PoolId, idle: Duration) -> bool {
        let is_idle = |held: &dyn AnyCheckout| held.idle_since().is_some_and(|since| since.elapsed() >= idle);
        self.release_clean(|_, held| held.pool_id() == pool && is_idle(held), 1) > 0
    }

    fn asking(&self) -> Vec<Weak<dyn AnyPool>> {
        self.asking.lock().to_vec()
    }
}
