//! One pooled connection: the session that its task owns, and what the pool can see of it from outside.

mod cache;
mod commands;
mod lend;
mod link;
mod own_sql;
mod progress;
mod properties;
mod savepoints;
mod scope_settings;
mod statements;
mod transaction;

use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use futures_util::future::BoxFuture;
use scopepool::adapter::{Exclusive, Outlet, Replies, Residue};
use scopepool::manager::{Condition, Failure, ScopeSettings};
use scopepool::rules::codes::{Meaning, then_lost};
use scopepool::{Error, ErrorKind};
use tokio::sync::watch;

use crate::Backend;
use crate::backend::Options;
use crate::errors::dial_error;
use crate::manager::Tuning;
use link::{Link, Stopper};
use transaction::Transaction;

/// One connection, as the pool's hooks get it. `&Connection` is an [`Executor`](sqlx::Executor).
pub struct Connection<DB: Backend> {
    session: Exclusive<Session<DB>>,
    shared: Arc<Shared>,
    stopper: Stopper,
}

/// What both sides see.
struct Shared {
    status: Mutex<Status>,
    /// A rollback is waiting, so nothing that has lost its caller is worth finishing.
    is_rolling_back: watch::Sender<bool>,
}

#[derive(Default)]
struct Status {
    is_in_transaction: bool,
    residue: Residue,
    has_pinned: bool,
    lost: Option<(Error, Failure)>,
    /// Why some of the open transaction's work may have committed.
    doubt: Option<Error>,
}

/// The connection as its own task has it. Its methods run one at a time.
pub(crate) struct Session<DB: Backend> {
    link: Link<DB>,
    shared: Arc<Shared>,
    tuning: Tuning,
    transaction: Option<Transaction>,
    /// The SQL that puts the session's properties back, once they have been changed.
    default_properties: Option<String>,
    /// The settings of the scopes that the application's latest work came from.
    wanted: ScopeSettings,
    /// The scope's settings that the session has; `None` if that is unknown.
    pinned: Option<ScopeSettings>,
    /// The settings under which the statements in sqlx's cache were parsed.
    cached_under: Vec<(String, String)>,
}

impl Shared {
    fn status(&self) -> MutexGuard<'_, Status> {
        self.status.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<DB: Backend> Connection<DB> {
    pub(crate) async fn dial(options: Options<DB>, tuning: Tuning) -> Result<Self, Error> {
        let link = Link::dial(options, !tuning.transaction_pooler).await.map_err(dial_error::<DB>)?;
        let shared =
            Arc::new(Shared { status: Mutex::default(), is_rolling_back: watch::Sender::new(false) });
        let stopper = link.stopper();
        let (transaction, default_properties, wanted, cached_under) = Default::default();
        let pinned = Some(ScopeSettings::default());
        let session = Session {
            link,
            shared: shared.clone(),
            tuning,
            transaction,
            default_properties,
            wanted,
            pinned,
            cached_under,
        };
        Ok(Self { session: Exclusive::new(session, tuning.limits), shared, stopper })
    }

    /// Queues work for the connection's task.
    pub(crate) fn submit<T: Send + 'static>(
        &self,
        work: impl for<'c> FnOnce(&'c mut Session<DB>, &'c Outlet<T>) -> BoxFuture<'c, Result<T, Error>>
        + Send
        + 'static,
    ) -> Replies<T> {
        self.session.submit(work)
    }

    /// Queues the application's work, which is to run under the settings of the current scopes.
    pub(crate) fn operate<T: Send + 'static>(
        &self,
        work: impl for<'c> FnOnce(&'c mut Session<DB>, &'c Outlet<T>) -> BoxFuture<'c, Result<T, Error>>
        + Send
        + 'static,
    ) -> Replies<T> {
        let wanted = ScopeSettings::current();
        self.submit(|session, outlet| {
            session.wanted = wanted;
            work(session, outlet)
        })
    }

    pub(crate) fn roll_back(&self) -> Replies<()> {
        self.shared.is_rolling_back.send_replace(true);
        self.submit(|session, _| {
            session.shared.is_rolling_back.send_replace(false);
            Box::pin(session.roll_back())
        })
    }

    pub(crate) fn condition(&self) -> Condition {
        // First, as the status may change until the work has ended.
        let is_idle = self.session.is_idle();
        match &*self.shared.status() {
            Status { is_in_transaction: true, .. } => Condition::InTransaction,
            Status { residue: Residue::None, has_pinned: false, .. } if is_idle => Condition::Clean,
            Status { residue: Residue::None, .. } => Condition::Busy,
            _ => Condition::Dirty,
        }
    }

    pub(crate) fn mark_clean(&self) {
        self.shared.status().residue = Residue::None;
    }

    pub(crate) fn doubt(&self) -> Option<Error> {
        self.shared.status().doubt.clone()
    }

    /// Why it is lost, and how far that reaches.
    pub(crate) fn loss(&self) -> Option<(Error, Failure)> {
        let closed =
            || (Error::new(ErrorKind::ConnectionLost, "the connection was closed"), Failure::Session);
        let lost = self.shared.status().lost.clone();
        lost.or_else(|| self.session.is_closed().then(closed))
    }

    pub(crate) async fn close(&self) {
        let was_busy = !self.session.is_idle();
        if let Some(session) = self.session.close().await {
            // A server goes on with a statement after its client has left.
            if was_busy {
                let _nothing_more_can_be_done = self.stopper.stop().await;
            }
            session.link.close().await;
        }
    }
}

impl<DB: Backend> fmt::Debug for Connection<DB> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Connection").field("condition", &self.condition()).finish_non_exhaustive()
    }
}

impl<DB: Backend> Session<DB> {
    fn check_link(&self) -> Result<(), Error> {
        self.shared.status().lost.as_ref().map_or(Ok(()), |(error, _)| Err(error.clone()))
    }

    fn leaves(&self, residue: Residue) {
        let mut status = self.shared.status();
        status.residue = status.residue.max(residue);
    }

    /// Notes what `error` has done to the connection and its transaction. Every error of sqlx's passes here.
    fn heed(&mut self, error: Error) -> Error {
        match Meaning::of(&error) {
            Some(Meaning::Lost(failure)) => {
                _ = self.shared.status().lost.get_or_insert((error.clone(), failure))
            }
            _ if DB::ERRORS_ABORT => self.suspect(&error),
            _ => {}
        }
        error
    }

    /// Gives the connection up, as `error` has left its state unknown.
    fn give_up(&self, error: Error) -> Error {
        self.shared.status().lost.get_or_insert_with(|| (error.clone(), Failure::Session));
        error
    }

    /// What the server's `error` comes to, now that a later command has shown whether the link outlived it.
    fn in_hindsight(&self, error: Error) -> Error {
        if self.check_link().is_err() { then_lost(error) } else { error }
    }
}
