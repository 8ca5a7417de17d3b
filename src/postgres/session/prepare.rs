//! Preparing a statement, and learning the types of its parameters and columns.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use tokio_postgres::types::Type;
use tokio_postgres::{Client, Statement};

use super::environment::Label;
use super::{Query, Session, State};
use crate::Error;
use crate::manager::ScopeSettings;
use crate::postgres::errors::{STATEMENT_PREFIX, Suspicion};
use crate::postgres::wire::{Bridge, Columns, Request, Wire, decode};
use crate::sql::{Dialect, Effects, Residue};

/// A statement as the server has described it.
pub(crate) struct Prepared {
    effects: Effects,
    label: Label,
    /// The statement's name on the server. `None` if its text is parsed at each use, as behind a pooler, where each
    /// use may reach another backend.
    name: Option<Name>,
    params: Statement,
    columns: Arc<Columns>,
    has_user_types: bool,
    /// Its user-defined types were remembered from earlier statements, and may have been altered since.
    has_remembered_types: bool,
    /// Its answer, if it is a look-up of a type.
    #[cfg(feature = "adapter")]
    pub type_ids: std::sync::OnceLock<[u32; 2]>,
}

/// The name of a statement on one connection. Dropping it closes the statement there.
struct Name(String, Weak<Wire>);

impl Drop for Name {
    fn drop(&mut self) {
        if let Some(wire) = self.1.upgrade() {
            wire.defer(Request::close(&self.0));
        }
    }
}

/// The driver, as it looks up user-defined types and remembers them.
pub(super) type Describer = Box<(Client, Bridge)>;

impl Prepared {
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
        self.params.params()
    }

    /// The driver's statements that hold the types of the parameters, and the columns.
    pub fn described(&self) -> (&Statement, &Statement) {
        (&self.params, self.columns.statement())
    }

    pub fn columns(&self) -> &Arc<Columns> {
        &self.columns
    }

    pub(super) fn has_name(&self) -> bool {
        self.name.is_some()
    }

    /// The name by which `session` can run it.
    pub(super) fn name_on(&self, session: &Session) -> Option<&str> {
        let Name(name, wire) = self.name.as_ref()?;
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
                None => self.prepare(query, settings).await,
            }
        };
        self.in_order(find).await
    }

    /// Prepares a statement, and offers it to the cache.
    pub(super) async fn prepare(
        &self,
        query: Query<'_>,
        settings: &ScopeSettings,
    ) -> Result<Arc<Prepared>, Error> {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        let name = (!self.tuning().transaction_pooler).then(|| {
            Name(format!("{STATEMENT_PREFIX}{}", NEXT.fetch_add(1, Relaxed)), Arc::downgrade(self.wire()))
        });
        let effects = Effects::of(query.text, Dialect::Postgres);
        // Any text can be parsed behind a prelude, whatever it does when it runs.
        let Effects { ending, takes_no_snapshot, .. } = effects;
        let parsing =
            Effects { script: effects.script.start(), ending, takes_no_snapshot, ..Effects::default() };
        let request = Request::prepare(name.as_ref().map_or("", |name| &name.0), query.text, query.types)?;
        let queue = |state: &mut State, prelude| {
            let epoch = state.cache.epoch();
            let has_remembered_types = state.describer.as_ref().is_some_and(|(made_in, _)| *made_in == epoch);
            Ok((
                self.label(state, settings),
                epoch,
                has_remembered_types,
                self.wire().submit(request.behind(prelude))?,
            ))
        };
        let (label, epoch, has_remembered_types, reply) = self.with_prelude(settings, parsing, queue).await?;
        let (reply, _) = reply.whole().await?;
        let (params, columns) = decode::descriptions(&reply)?;
        let (params, columns) =
            (self.describe(params).await?, Columns::new(self.describe(columns).await?, columns));
        let has_user_types =
            columns.has_user_types() || params.params().iter().any(|ty| Type::from_oid(ty.oid()).is_none());
        let mut statement = Prepared {
            effects,
            label,
            name,
            params,
            columns,
            has_user_types,
            has_remembered_types,
            #[cfg(feature = "adapter")]
            type_ids: Default::default(),
        };
        // Such a statement is not kept prepared. It would freeze the time at which it was parsed, or keep a type
        // that a migration has replaced, which the server notices only if a table uses the type.
        if statement.effects.reads_clock || statement.has_user_types() && !statement.effects.names_table {
            statement.name = None;
        }
        let statement = Arc::new(statement);
        self.state.lock().cache.insert(query, &statement, epoch);
        Ok(statement)
    }

    /// Looks up the columns of a reply that has shown the known ones to be outdated.
    pub async fn describe_afresh(&self, description: &[u8]) -> Result<Arc<Columns>, Error> {
        self.state.lock().cache.outdate_all();
        Ok(Columns::new(self.describe(description).await?, description))
    }

    /// The driver's form of a description. It costs round trips for types that it has not met.
    async fn describe(&self, description: &[u8]) -> Result<Statement, Error> {
        // The describer is taken out and not locked, so that if this future is parked, the next one can make its
        // own.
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

    /// Drops as much of what is cached as an error has put in doubt.
    pub fn heed(&self, suspicion: Suspicion) {
        let mut state = self.state.lock();
        if suspicion == Suspicion::Refused {
            state.cache.clear();
            state.describer = None;
        } else {
            state.cache.outdate_all();
        }
        if suspicion == Suspicion::Gone {
            // The statements of the lent client are gone too, and it would not notice.
            state.residue = Residue::Permanent;
        }
    }

    /// Drops a statement from the cache, and what is remembered of its types.
    pub(super) fn forget(&self, text: &str, statement: &Prepared) {
        let mut state = self.state.lock();
        state.cache.remove(text, statement);
        state.describer.take_if(|_| statement.has_user_types());
    }
}
