//! One pooled connection: the session that its task owns, and what the pool can see of it from outside.

mod borrowed;
mod buffers;
mod cache;
mod commit;
mod cut_off;
mod hidden;
mod lend;
mod levels;
mod link;
mod marks;
mod own_sql;
mod own_transaction;
mod properties;
mod read_only;
mod reset;
mod results;
mod sandbox;
mod savepoints;
mod scope_settings;
mod server_status;
mod siblings;
mod standby;
mod statements;
mod stopper;
mod transaction;
mod writers;

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::future::BoxFuture;
use parking_lot::{Mutex, MutexGuard};
use scopepool::adapter::{Exclusive, Outlet, Replies, SessionState};
use scopepool::internal::rules::catalog::{Catalog, Hidden, Question};
use scopepool::internal::rules::codes::{self, Meaning, then_lost};
use scopepool::internal::rules::postgres::{HookState, PreparedCommands, Reach};
use scopepool::internal::rules::record::SessionRecord;
use scopepool::internal::start_now;
use scopepool::manager::{Condition, Failure, ScopeSettings};
use scopepool::{Error, ErrorKind};
use tokio::sync::watch;

use crate::Backend;
use crate::backend::ShownState;
use crate::loan::{CallSite, Kind, LoanGuard, Loans};
use crate::tuning::Tuning;
use borrowed::Lending;
pub(crate) use commit::Conclusion;
pub(crate) use lend::{Form, LentSession, LoanRequest, Return};
pub(crate) use link::{Held, Link};
use siblings::SessionTask;
pub(crate) use siblings::Siblings;
use stopper::Stopper;
use transaction::SessionTransaction;

const NO_READER_BESIDE_A_WRITER: &str = "a database in memory takes no other connection's work while a transaction \
    writes; do this work in that transaction, or use a file in WAL mode";

/// One connection, as the pool's hooks get it. `&Connection` is an [`Executor`](sqlx::Executor).
pub struct Connection<DB: Backend> {
    /// It holds `None` while a borrower has the session, and no other work runs then.
    session: Arc<SessionTask<DB>>,
    shared: Arc<SharedStatus>,
    stopper: Stopper,
    tuning: Tuning,
    pub(crate) loans: Arc<Loans>,
}

/// The state that the connection's task and the pool can both see.
struct SharedStatus {
    status: Mutex<SessionStatus>,
    /// Set while a rollback is queued. Statements in front of it whose callers are gone are then stopped.
    is_rolling_back: watch::Sender<bool>,
    catalog: Arc<Catalog>,
}

#[derive(Default)]
struct SessionStatus {
    /// A transaction is open that outlasts the work which opened it.
    is_in_transaction: bool,
    session_state: SessionState,
    /// Where the work since the last reset may have left state that its SQL does not show.
    hidden: Hidden,
    /// Whether the work since the last reset has changed the schema.
    changed_schema: bool,
    /// The catalog query to run once the connection is clean.
    question: Option<Question>,
    /// What the after-connect hook has set up so far. `None` while it is not running.
    hook: Option<HookState>,
    /// Set while the connection is lent.
    loan: Option<Visibility>,
    /// Whether the connection has had an unseen loan since it was last known to be clean.
    was_lent: bool,
    has_pinned: bool,
    has_large_buffer: bool,
    /// The connection goes back to the pool after its open transaction.
    is_last: bool,
    lost: Option<(Error, Failure)>,
    /// Set if an error has made the connection unfit without closing it. It says whether other connections are
    /// affected too.
    unfit: Option<Failure>,
    /// Why some of the open transaction's work may have committed.
    doubt: Option<Error>,
}

/// Whether the pool has seen all the SQL of a loan.
#[derive(Clone, Copy, Eq, PartialEq)]
enum Visibility {
    Seen,
    Unseen,
}

/// The connection as its own task or its borrower has it. Its methods run one at a time.
pub(crate) struct Session<DB: Backend> {
    link: Link<DB>,
    shared: Arc<SharedStatus>,
    tuning: Tuning,
    siblings: Arc<Siblings<DB>>,
    transaction: Option<SessionTransaction>,
    lending: Option<Lending>,
    /// The SQL that restores the session's default properties. It is set once they have been changed.
    default_properties: Option<String>,
    /// The scope settings that the application's latest work must run under.
    wanted: ScopeSettings,
    record: SessionRecord,
    log_commands: PreparedCommands,
    /// The settings under which the statements in sqlx's cache were parsed.
    cached_under: Vec<(String, String)>,
    /// The state of a clean session, on a database that has no reset. `None` if the server does not show it.
    clean_state: Option<ShownState>,
    /// The SQL of the quick reset, on a database that has one. `None` if only the hook can put the session back as it was.
    quick_reset: Option<String>,
    /// Whether a transaction that asks for no isolation level is read committed. `None` until a loan needs to know.
    reads_committed_by_default: Option<bool>,
    /// SQL that follows each reset. See [`Driver::WATCH_CLIENT`](crate::backend::Driver::WATCH_CLIENT).
    watch_client: Option<&'static str>,
    /// Where `own_lock_timeout` is in force: in the transaction, or on the session.
    own_lock_limit: Option<Reach>,
    /// Whether sqlx caches statements. `None` until one has been prepared.
    has_cache: Option<bool>,
}

impl SessionStatus {
    /// Whether statements have left session state on which their caller may rely.
    fn has_state(&self) -> bool {
        self.session_state != SessionState::None || self.hidden == Hidden::InRoutines
    }
}

impl SharedStatus {
    fn status(&self) -> MutexGuard<'_, SessionStatus> {
        self.status.lock()
    }
}

impl<DB: Backend> Connection<DB> {
    pub(crate) fn new(
        link: Link<DB>,
        tuning: Tuning,
        catalog: Arc<Catalog>,
        siblings: Arc<Siblings<DB>>,
    ) -> Self {
        siblings.could_write.fetch_or(link.was_writable, Relaxed);
        let shared = Arc::new(SharedStatus {
            status: Mutex::default(),
            is_rolling_back: watch::Sender::new(false),
            catalog,
        });
        let stopper = link.stopper();
        let (transaction, default_properties, wanted, cached_under) = Default::default();
        let session = Session {
            record: SessionRecord::new(link.was_writable),
            link,
            shared: shared.clone(),
            tuning,
            siblings: siblings.clone(),
            transaction,
            lending: None,
            default_properties,
            wanted,
            log_commands: PreparedCommands::default(),
            cached_under,
            clean_state: None,
            quick_reset: None,
            reads_committed_by_default: None,
            watch_client: None,
            own_lock_limit: None,
            has_cache: None,
        };
        let session = Arc::new(Exclusive::new(Some(Box::new(session)), tuning.limits));
        siblings.add(&session);
        Self { session, shared, stopper, tuning, loans: Arc::default() }
    }

    /// Queues work for the connection's task.
    pub(crate) fn submit<T: Send + 'static>(
        &self,
        work: impl for<'c> FnOnce(&'c mut Session<DB>, &'c Outlet<T>) -> BoxFuture<'c, Result<T, Error>>
        + Send
        + 'static,
    ) -> Replies<T> {
        self.session.submit(|slot, outlet| work(session_in(slot), outlet))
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

    /// Adds a loan that the current context asks for at `call_site`.
    pub(crate) fn add_loan(&self, call_site: CallSite, kind: Kind) -> LoanGuard {
        self.loans.add(call_site, self.tuning, kind)
    }

    /// Like `operate`, but on an idle connection the work starts at once in the caller's task, and runs there up to its
    /// first wait.
    pub(crate) fn operate_now<T: Send + 'static>(
        &self,
        work: impl for<'c> FnOnce(&'c mut Session<DB>, &'c Outlet<T>) -> BoxFuture<'c, Result<T, Error>>
        + Send
        + 'static,
    ) -> Replies<T> {
        let wanted = ScopeSettings::current();
        start_now(&self.session, |slot, outlet| {
            let session = session_in(slot);
            session.wanted = wanted;
            work(session, outlet)
        })
    }

    /// Lends the whole session to the caller.
    pub(crate) fn lend_whole(&self, request: LoanRequest) -> Replies<Option<LentSession<DB>>> {
        let wanted = ScopeSettings::current();
        start_now(&self.session, |slot, outlet| {
            session_in(slot).wanted = wanted;
            Box::pin(Session::lend_whole(slot, request, outlet))
        })
    }

    /// Queues a rollback, and stops any statement in front of it whose caller is gone.
    pub(crate) fn undo(
        &self,
        work: impl for<'c> FnOnce(&'c mut Session<DB>) -> BoxFuture<'c, Result<(), Error>> + Send + 'static,
    ) -> Replies<()> {
        self.shared.is_rolling_back.send_replace(true);
        self.submit(|session, _| {
            session.shared.is_rolling_back.send_replace(false);
            work(session)
        })
    }

    pub(crate) fn condition(&self) -> Condition {
        // This is read first, because the status can change until the work has ended.
        let is_idle = self.session.is_idle();
        match &*self.shared.status() {
            SessionStatus { is_in_transaction: true, .. } => Condition::InTransaction,
            status if status.was_lent || status.has_state() => Condition::Dirty,
            status if status.has_pinned || status.has_large_buffer || !is_idle => Condition::Busy,
            status if status.hidden != Hidden::None => Condition::ResetDue,
            _ => Condition::Clean,
        }
    }

    pub(crate) fn mark_clean(&self) {
        let mut status = self.shared.status();
        (status.session_state, status.hidden) = (SessionState::None, Hidden::None);
    }

    pub(crate) fn doubt(&self) -> Option<Error> {
        self.shared.status().doubt.clone()
    }

    /// Why the connection is lost, and whether other connections are affected too.
    pub(crate) fn loss(&self) -> Option<(Error, Failure)> {
        let closed =
            || (Error::new(ErrorKind::ConnectionLost, "the connection was closed"), Failure::Session);
        let lost = self.shared.status().lost.clone();
        lost.or_else(|| self.session.is_closed().then(closed))
    }

    /// Whether its errors have broken this connection alone, or others too.
    pub(crate) fn failure(&self) -> Failure {
        let unfit = self.shared.status().unfit;
        self.loss().map(|(_, failure)| failure).or(unfit).unwrap_or(Failure::Ordinary)
    }

    pub(crate) async fn close(&self) {
        let was_busy = !self.session.is_idle();
        self.cut_off("the pool has taken back the connection that was lent".into()).await;
        if let Some(session) = self.session.close().await.flatten() {
            // A server keeps running a statement after its client has disconnected.
            if was_busy {
                let _nothing_more_can_be_done = self.stopper.stop().await;
            }
            let is_sound = !was_busy && session.check_link().is_ok();
            if DB::HAS_SOCKET || session.lending.is_some() {
                session.link.close(is_sound).await;
            } else {
                session.link.close_thread(session.siblings.lingering.clone()).await;
            }
        }
    }
}

fn session_in<DB: Backend>(slot: &mut Option<Box<Session<DB>>>) -> &mut Session<DB> {
    slot.as_mut().expect("a loan puts the session back before it ends")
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

    fn leaves(&self, session_state: SessionState) {
        let mut status = self.shared.status();
        status.session_state = status.session_state.max(session_state);
    }

    /// Records what `error` has done to the connection and its transaction. Every sqlx error passes through here.
    fn note_error(&mut self, error: Error) -> Error {
        let meaning = Meaning::of(&error);
        if matches!(meaning, Some(Meaning::Lost(_))) {
            self.shared.status().lost.get_or_insert_with(|| (error.clone(), codes::loss(&error)));
            return error;
        }
        // A borrower may have asked for read-only work unseen.
        let writable = self.record.writable(self.is_read_only() || self.shared.status().was_lent);
        let failure = codes::reach(&error, writable);
        if failure != Failure::Ordinary {
            self.shared.status().unfit = Some(failure);
        }
        self.record.switches.lose_track();
        if DB::ERRORS_ABORT {
            self.suspect(&error);
        }
        if self.tuning.is_in_memory && meaning == Some(Meaning::Conflict) {
            return error.causing(ErrorKind::Misuse, NO_READER_BESIDE_A_WRITER);
        }
        error
    }

    /// Marks the connection as broken, because `error` has left its state unknown.
    fn give_up(&self, error: Error) -> Error {
        self.shared.status().lost.get_or_insert_with(|| (error.clone(), Failure::Session));
        error
    }

    /// Reclassifies the server's `error`, now that a later command has shown whether the connection survived it.
    fn in_hindsight(&self, error: Error) -> Error {
        if self.check_link().is_err() { then_lost(error) } else { error }
    }
}
