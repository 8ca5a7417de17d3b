//! One PostgreSQL session, and all that the pool knows of its state.

mod cache;
mod control;
mod flight;
mod locks;
mod params;
#[cfg(feature = "testing")]
mod rehearsal;
mod reset;
mod statements;
mod stop;

use std::fmt;
use std::sync::Arc;

use tokio_postgres::types::ToSql;
use tokio_postgres::{Client, Row};

pub(super) use cache::CURSOR_PREFIX;
use cache::Cache;
use control::{Prelude, Transaction};
pub(super) use flight::{Blocker, Flight};
pub(super) use params::Hidden;
pub(super) use statements::{Params, Query};

use super::link::{Link, Status};
use super::sql::Residue;
use super::{Postgres, Tuning};
use crate::handle::Access;
use crate::manager::Condition;
use crate::runtime::Mutex;
use crate::{Error, ErrorKind};

/// A physical connection, as the pool's hooks see it. Statements on it are tracked like a handle's.
pub struct Connection(pub(super) Arc<Session>);

impl Connection {
    /// Runs statements that are separated by semicolons.
    pub async fn batch_execute(&self, sql: &str) -> Result<(), Error> {
        self.0.batch(sql, Access::Shared).await
    }

    /// Runs a statement, and returns its rows.
    pub async fn query(&self, sql: &str, params: &[&(dyn ToSql + Sync)]) -> Result<Vec<Row>, Error> {
        let mut rows = Vec::new();
        self.0.rows(Query::new(sql), params, Access::Shared, |row| rows.push(row)).await.map(|_| rows)
    }

    /// Runs a statement, and returns how many rows it changed.
    pub async fn execute(&self, sql: &str, params: &[&(dyn ToSql + Sync)]) -> Result<u64, Error> {
        self.0.rows(Query::new(sql), params, Access::Shared, drop).await
    }
}

impl fmt::Debug for Connection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Connection").field("backend", &self.0.link.backend()).finish_non_exhaustive()
    }
}

/// Replies that nobody is waiting for.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
enum Backlog {
    /// The rest of a stream. It is read and dropped, and cancelled only if the connection returns first.
    Unread,
    /// A statement that was dropped. It is cancelled as soon as nothing else is in flight.
    Abandoned,
}

pub(super) struct Session {
    pub link: Link,
    tuning: Tuning,
    /// Held from a statement's start until its request is queued. So statements go out in order of
    /// arrival, a text is prepared once, and no request slips in behind a stream.
    gate: tokio::sync::Mutex<()>,
    /// Taken before the wire's lock, never inside it.
    state: Mutex<State>,
}

struct State {
    /// Away while it is lent, and after the disconnect.
    client: Option<Arc<Client>>,
    cache: Cache,
    /// Flights are numbered in the order of their requests: the last started, and the last answered.
    started: u64,
    answered: u64,
    in_flight: usize,
    /// With the number of the last flight that added to it.
    backlog: Option<(Backlog, u64)>,
    blocker: Option<Blocker>,
    residue: Residue,
    transaction: Transaction,
    prelude: Prelude,
    locks: locks::LockLimit,
    /// The SQL values that restore the session's own isolation level and access mode.
    defaults: Option<(String, String)>,
    /// What can explain a refusal to write without a failover.
    configured_read_only: bool,
    property_set_by_sql: bool,
    #[cfg(feature = "testing")]
    rehearsal: rehearsal::Rehearsal,
}

impl Session {
    pub fn new(client: Client, link: Link, postgres: &Postgres) -> Arc<Self> {
        let state = State {
            client: Some(Arc::new(client)),
            cache: Cache::new(postgres.tuning.statement_cache, postgres.cache_epoch.clone()),
            started: 0,
            answered: 0,
            in_flight: 0,
            backlog: None,
            blocker: None,
            residue: Residue::None,
            transaction: Transaction::default(),
            prelude: Prelude::default(),
            locks: locks::LockLimit::default(),
            defaults: None,
            configured_read_only: false,
            property_set_by_sql: false,
            #[cfg(feature = "testing")]
            rehearsal: rehearsal::Rehearsal::default(),
        };
        Arc::new(Self {
            link,
            tuning: postgres.tuning,
            gate: tokio::sync::Mutex::default(),
            state: Mutex::new(state),
        })
    }

    pub fn condition(&self) -> Condition {
        let state = self.state.lock();
        if state.transaction.is_managed() || self.link.wire.status() != Status::Idle {
            Condition::InTransaction
        } else if state.residue != Residue::None {
            Condition::Dirty
        } else if state.backlog.is_some() {
            Condition::Busy
        } else {
            Condition::Clean
        }
    }

    pub fn mark_clean(&self) {
        self.state.lock().residue = Residue::None;
    }

    /// Whether a refusal to write means that the server is no longer the primary that was asked for.
    pub fn should_be_writable(&self) -> bool {
        let state = self.state.lock();
        let asked =
            state.configured_read_only || state.property_set_by_sql || state.transaction.is_read_only();
        self.link.route.target.wants_primary() && !asked
    }

    /// The client, if requests can be sent.
    fn client(&self, state: &State) -> Result<Arc<Client>, Error> {
        if let Some(blocker) = state.blocker {
            return Err(blocker.error());
        }
        state.client.clone().ok_or_else(|| self.link.wire.fault().unwrap_or_else(closed))
    }
}

fn closed() -> Error {
    Error::plain(ErrorKind::ConnectionLost, "the pool has closed this connection")
}
