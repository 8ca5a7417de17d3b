//! Preparing a statement, and learning the types of its parameters and columns.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use tokio_postgres::types::Type;
use tokio_postgres::{Client, Statement};

use super::{Query, Session};
use crate::Error;
use crate::postgres::errors::STATEMENT_PREFIX;
use crate::postgres::sql::Class;
use crate::postgres::wire::{Bridge, Columns, Request, Wire, decode};

/// A statement as the server has described it.
pub(crate) struct Prepared {
    class: Class,
    /// `None` behind a pooler, where the next use may reach another backend.
    name: Option<Name>,
    params: Statement,
    columns: Arc<Columns>,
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
    pub fn class(&self) -> Class {
        self.class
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

    /// The name by which `session` can run it.
    pub(super) fn name_on(&self, session: &Session) -> Option<&str> {
        let Name(name, wire) = self.name.as_ref()?;
        (wire.as_ptr() == Arc::as_ptr(session.wire())).then_some(name)
    }
}

impl Session {
    /// The statement from the cache, or prepared now.
    pub async fn prepared(&self, query: Query<'_>) -> Result<Arc<Prepared>, Error> {
        let cached = || {
            let mut state = self.state.lock();
            state.review_lock_watch();
            state.client.check_not_lent().map(|()| state.cache.get(query))
        };
        let find = async {
            match cached()? {
                Some(statement) => Ok(statement),
                None => self.prepare(query).await,
            }
        };
        self.in_order(find).await
    }

    /// Prepares a statement, and offers it to the cache.
    pub(super) async fn prepare(&self, query: Query<'_>) -> Result<Arc<Prepared>, Error> {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        let name = (!self.tuning().transaction_pooler).then(|| {
            Name(format!("{STATEMENT_PREFIX}{}", NEXT.fetch_add(1, Relaxed)), Arc::downgrade(self.wire()))
        });
        let request = Request::prepare(name.as_ref().map_or("", |name| &name.0), query.text, query.types)?;
        let (reply, _) = self.wire().submit(request)?.whole().await?;
        let (params, columns) = decode::descriptions(&reply)?;
        let statement = Arc::new(Prepared {
            class: Class::of(query.text),
            name,
            params: self.describe(params).await?,
            columns: self.describe_columns(columns).await?,
        });
        self.state.lock().cache.insert(query, &statement);
        Ok(statement)
    }

    pub async fn describe_columns(&self, description: &[u8]) -> Result<Arc<Columns>, Error> {
        Ok(Columns::new(self.describe(description).await?, description))
    }

    /// The driver's form of a description. It costs round trips for types that it has not met.
    async fn describe(&self, description: &[u8]) -> Result<Statement, Error> {
        // Taken and not locked: if this future is parked, the next gets a describer of its own.
        let known = self.state.lock().describer.take();
        let mut describer = known.unwrap_or_else(|| Box::new(Bridge::to_describe(self.wire().clone())));
        let (client, bridge) = &mut *describer;
        let statement = bridge.describe(client, description).await?;
        let _dropped_outside_the_lock = self.state.lock().describer.replace(describer);
        Ok(statement)
    }

    /// Drops a text from the cache.
    pub fn forget(&self, text: &str) {
        self.state.lock().cache.remove(text);
    }
}
