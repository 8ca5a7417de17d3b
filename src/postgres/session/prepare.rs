//! Preparing a statement, and learning the types of its parameters and columns.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use tokio_postgres::types::Type;
use tokio_postgres::{Client, Statement};

use super::environment::Label;
use super::{Query, Session, SessionInner};
use crate::Error;
use crate::manager::ScopeSettings;
use crate::postgres::wire::{Bridge, Columns, Queue, Request, Wire, decode};
use crate::rules::codes::Staleness;
use crate::sql::{Dialect, Effects, SessionState};

/// A statement as the server has described it.
pub(crate) struct Prepared {
    sql: Arc<str>,
    effects: Effects,
    label: Label,
    /// The statement's name on the server. `None` if its SQL is parsed at each use, as behind a pooler, where each use
    /// may reach another backend.
    name: Option<Name>,
    params: Box<[Type]>,
    columns: Arc<Columns>,
    has_user_types: bool,
    /// Whether its user-defined types came from the type cache, and so may have been altered since.
    has_remembered_types: bool,
    /// For a statement that looks up a type, the OIDs that it returned.
    #[cfg(feature = "adapter")]
    pub type_ids: std::sync::OnceLock<[u32; 2]>,
}

/// The name of a statement on one connection. Dropping it closes the statement there.
struct Name {
    name: String,
    wire: Weak<Wire>,
    /// How many batches the connection had sent when the name was made.
    batches: u64,
}

impl Drop for Name {
    fn drop(&mut self) {
        // If nothing has been sent since, or is about to be, the server never received the statement.
        let may_exist = |queue: &Queue| queue.batches() > self.batches || queue.has_replies_due();
        if let Some(wire) = self.wire.upgrade().filter(|wire| wire.inspect(may_exist)) {
            wire.defer(Request::close(&self.name));
        }
    }
}

/// Counts how often one cache has been cleared. A statement that was parsed before a clearing is not cached after it.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) struct Generation(pub u64);

/// What is known of a statement when its SQL is sent, before the server has described it.
pub(crate) struct Parsing {
    effects: Effects,
    label: Label,
    name: Option<Name>,
    generation: Generation,
    has_remembered_types: bool,
}

impl Parsing {
    /// The name under which the server is to keep the statement. It is empty if the SQL is to be parsed at each use.
    pub(super) fn name(&self) -> &str {
        self.name.as_ref().map_or("", |name| &name.name)
    }
}

/// A tokio-postgres client that looks up user-defined types and caches them.
pub(super) type Describer = Box<(Client, Bridge)>;

impl Prepared {
    pub fn sql(&self) -> &Arc<str> {
        &self.sql
    }

    pub fn effects(&self) -> Effects {
        self.effects
    }

    pub(super) fn label(&self) -> Label {
        self.label
    }

    pub(super) fn has_user_types(&self) -> bool {
        self.has_user_types
    }

    pub(super) fn has_remembered_types(&self) -> bool {
        self.has_remembered_types && self.has_user_types()
    }

    pub fn params(&self) -> &[Type] {
        &self.params
    }

    pub fn columns(&self) -> &Arc<Columns> {
        &self.columns
    }

    pub(super) fn has_name(&self) -> bool {
        self.name.is_some()
    }

    /// The name by which `session` can run it.
    pub(super) fn name_on(&self, session: &Session) -> Option<&str> {
        let Name { name, wire, .. } = self.name.as_ref()?;
        (wire.as_ptr() == Arc::as_ptr(session.wire())).then_some(name)
    }
}

impl Session {
    /// The statement from the cache, or prepared now.
    pub async fn prepared(&self, query: Query<'_>, settings: &ScopeSettings) -> Result<Arc<Prepared>, Error> {
        let cached = || {
            let mut state = self.state.lock();
            state.review_lock_watch();
            let label = self.label(&mut state, settings);
            state.client.check_not_lent().map(|()| state.cache.get(query, label))
        };
        let find = async {
            match cached()? {
                Some(statement) => Ok(statement),
                None => self.prepare(query, Effects::of(query.sql, Dialect::Postgres), settings).await,
            }
        };
        self.in_order(find).await
    }

    /// Prepares a statement, and offers it to the cache.
    pub(super) async fn prepare(
        &self,
        query: Query<'_>,
        effects: Effects,
        settings: &ScopeSettings,
    ) -> Result<Arc<Prepared>, Error> {
        // Parsing is safe behind a prelude for any SQL, whatever that SQL does when it runs.
        let Effects { ending, takes_no_snapshot, .. } = effects;
        let of_parsing =
            Effects { script: effects.script.start(), ending, takes_no_snapshot, ..Effects::default() };
        let queue = |state: &mut SessionInner, prelude| {
            let parsing = self.begin_parsing(state, effects, settings);
            let request = Request::prepare(parsing.name(), query.sql, query.types)?;
            Ok((parsing, self.wire().submit(request.behind(prelude))?))
        };
        let (parsing, reply) = self.with_prelude(settings, of_parsing, queue).await?;
        let (reply, _) = reply.whole().await?;
        let (params, columns) = decode::descriptions(&reply)?;
        let params = match decode::built_in_params(params) {
            Some(params) => params,
            None => self.describe(params).await?.params().into(),
        };
        let columns = self.columns(columns).await?;
        Ok(self.end_parsing(parsing, query, params, columns))
    }

    /// Names and labels a statement that is to be parsed. The caller must queue it before releasing `state`, or else
    /// call `relabel` when it does queue it.
    pub(super) fn begin_parsing(
        &self,
        state: &mut SessionInner,
        effects: Effects,
        settings: &ScopeSettings,
    ) -> Parsing {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        // A statement that reads the clock would freeze the time at which it was parsed.
        let name = (!self.is_behind_pooler() && !effects.reads_clock && !state.ran_routine).then(|| Name {
            name: format!("{}{}", self.statement_prefix, NEXT.fetch_add(1, Relaxed)),
            wire: Arc::downgrade(self.wire()),
            batches: self.wire().inspect(Queue::batches),
        });
        let epoch = state.cache.epoch();
        Parsing {
            effects,
            label: self.label(state, settings),
            name,
            generation: state.cache.generation(),
            has_remembered_types: state.describer.as_ref().is_some_and(|(made_in, _)| *made_in == epoch),
        }
    }

    /// Gives a statement the label of the environment in which it will be parsed if it is queued now.
    pub(super) fn relabel(&self, state: &mut SessionInner, parsing: &mut Parsing, settings: &ScopeSettings) {
        parsing.label = self.label(state, settings);
    }

    /// Completes a statement with its description, and offers it to the cache.
    pub(super) fn end_parsing(
        &self,
        Parsing { effects, label, name, generation, has_remembered_types }: Parsing,
        query: Query<'_>,
        params: Box<[Type]>,
        columns: Arc<Columns>,
    ) -> Arc<Prepared> {
        let name = name.filter(|_| !label.is_after_routine);
        let has_user_types =
            columns.has_user_types() || params.iter().any(|ty| Type::from_oid(ty.oid()).is_none());
        let statement = Arc::new(Prepared {
            sql: query.sql.into(),
            effects,
            label,
            // A prepared statement would keep a type that a migration has replaced. The server notices that only if a
            // table uses the type.
            name: name.filter(|_| !has_user_types || effects.names_table),
            params,
            columns,
            has_user_types,
            has_remembered_types,
            #[cfg(feature = "adapter")]
            type_ids: Default::default(),
        });
        self.state.lock().cache.insert(query, &statement, generation);
        statement
    }

    /// Looks up the columns of a reply whose description differs from the cached one.
    pub async fn describe_afresh(&self, description: &[u8]) -> Result<Arc<Columns>, Error> {
        self.state.lock().cache.outdate_all();
        self.columns(description).await
    }

    /// The columns of a whole reply that describes them.
    pub async fn columns_of(&self, reply: &[u8]) -> Result<Arc<Columns>, Error> {
        let columns = self.columns(decode::description_in(reply).ok_or_else(decode::unreadable)?).await?;
        match columns.outdated_by(reply) {
            Some(description) => self.describe_afresh(description).await,
            None => Ok(columns),
        }
    }

    /// The columns that `description` describes.
    async fn columns(&self, description: &[u8]) -> Result<Arc<Columns>, Error> {
        match Columns::built_in(description)? {
            Some(columns) => Ok(columns),
            None => Ok(Columns::new(self.describe(description).await?, description)),
        }
    }

    /// Converts a description to the driver's form. It costs round trips for types that are not cached.
    async fn describe(&self, description: &[u8]) -> Result<Statement, Error> {
        // The describer is taken out rather than locked, so that if this future stops being polled, the next one can
        // make its own.
        let (epoch, known) = {
            let mut state = self.state.lock();
            (state.cache.epoch(), state.describer.take())
        };
        let known = known.filter(|(made_in, _)| *made_in == epoch).map(|(_, describer)| describer);
        let mut describer = known.unwrap_or_else(|| Box::new(Bridge::to_describe(self.wire().clone())));
        let (client, bridge) = &mut *describer;
        let statement = bridge.describe(client, description).await?;
        let _dropped_outside_the_lock = self.state.lock().describer.replace((epoch, describer));
        Ok(statement)
    }

    /// Invalidates the cached statements that this error may have made stale.
    pub fn invalidate_cache(&self, staleness: Staleness) {
        let mut state = self.state.lock();
        if staleness == Staleness::Refused {
            state.cache.clear();
            state.describer = None;
        } else {
            state.cache.outdate_all();
        }
        if staleness == Staleness::Gone {
            // The raw client's prepared statements are gone too, and it would not notice.
            state.session_state = SessionState::Permanent;
        }
    }

    /// Evicts a statement from the cache, together with its cached types.
    pub(super) fn forget(&self, sql: &str, statement: &Prepared) {
        let mut state = self.state.lock();
        state.cache.remove(sql, statement);
        state.describer.take_if(|_| statement.has_user_types());
    }
}
