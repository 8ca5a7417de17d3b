//! One PostgreSQL session: the rules for what may be sent on it, and what that leaves behind.

mod cache;
mod call;
pub(super) mod changes;
pub(crate) mod control;
mod environment;
mod hidden;
mod lend;
mod locks;
mod log;
mod pending;
mod prepare;
mod queued;
mod read_only;
mod reset;
mod savepoints;
mod scope_settings;
mod submit;
mod typed;
mod writes;

use std::sync::Arc;

pub(super) use call::{Borrower, Call, Form, Query};
pub(super) use pending::Pending;
pub(super) use prepare::Prepared;
pub(super) use submit::Obstacle;
pub(super) use typed::Undescribed;

use super::link::Link;
use super::timer::Timer;
use super::wire::{Keep, Part, Queue, Request, TransactionStatus, Wire, decode};
use super::{Postgres, Tuning};
use crate::Error;
use crate::manager::{Condition, ScopeSettings};
use crate::rules::catalog::Catalog;
use crate::rules::codes::{STATEMENT_PREFIX, Writable};
use crate::rules::poolers::unique_name;
use crate::rules::postgres::{HookState, Reach};
use crate::rules::record::SessionRecord;
use crate::rules::settings::Pinned;
use crate::runtime::{Mode, Mutex, WaitQueue};
use crate::sql::{Effects, SessionState};

pub(crate) struct Session {
    link: Link,
    /// The prefix of its cached statements' names.
    statement_prefix: String,
    catalog: Arc<Catalog>,
    /// Statements that are not ready to be queued wait here, and later ones behind them. So statements are sent in
    /// order of arrival, and each is prepared only once.
    arrivals: Arc<WaitQueue>,
    /// This lock is taken before the wire's lock, never inside it.
    state: Mutex<SessionInner>,
}

struct SessionInner {
    cache: cache::Cache,
    environment: environment::Environment,
    describer: Option<(cache::Epoch, prepare::Describer)>,
    client: lend::ClientToLend,
    session_state: SessionState,
    /// The borrower has called a function or a procedure, and may rely on what that has set.
    ran_routine: bool,
    /// What the after-connect hook has set up so far. `None` once it has ended.
    hook: Option<HookState>,
    managed: Option<control::ManagedTransaction>,
    savepoints: savepoints::Savepoints,
    locks: locks::Watch,
    record: SessionRecord,
    /// Counts the changes of the pinned settings, so that a late reply cannot confirm a change that has since been
    /// replaced.
    pin_changes: u64,
    /// The settings of the latest work that needed a prelude, and how often those have changed.
    latest_caller: (ScopeSettings, u64),
    /// The SQL that restores the session's own isolation level and access mode.
    defaults: Option<String>,
    keeps_transcript: bool,
}

impl SessionInner {
    fn is_in_read_only_transaction(&self) -> bool {
        self.managed.as_ref().is_some_and(|managed| managed.read_only)
    }

    fn has_session_state(&self) -> bool {
        self.session_state != SessionState::None
    }

    /// Records the session state that work with these effects will leave.
    fn note(&mut self, effects: &Effects) {
        self.session_state = self.session_state.max(effects.session_state);
        self.pin_changes += u64::from(effects.session_state != SessionState::None);
        self.record.note(effects);
        if effects.drops_statements {
            self.cache.clear();
        }
        if effects.sets_lock_timeout {
            self.locks.note_own_timeout();
        }
    }
}

impl Session {
    pub fn new(link: Link, postgres: &Postgres) -> Arc<Self> {
        let state = SessionInner {
            cache: cache::Cache::new(postgres),
            environment: environment::Environment::default(),
            describer: None,
            client: lend::ClientToLend::default(),
            session_state: SessionState::None,
            ran_routine: false,
            hook: Some(HookState::Nothing),
            managed: None,
            savepoints: savepoints::Savepoints::default(),
            locks: locks::Watch::default(),
            record: SessionRecord::new(
                link.backend().was_writable || link.route().target.choice.wants_primary(),
            ),
            pin_changes: 0,
            latest_caller: Default::default(),
            defaults: None,
            keeps_transcript: false,
        };
        let statement_prefix = format!("{STATEMENT_PREFIX}{}_", unique_name());
        Arc::new(Self {
            link,
            statement_prefix,
            catalog: postgres.catalog.clone(),
            arrivals: Arc::default(),
            state: Mutex::new(state),
        })
    }

    pub fn link(&self) -> &Link {
        &self.link
    }

    pub fn wire(&self) -> &Arc<Wire> {
        &self.link.wire
    }

    fn tuning(&self) -> &Tuning {
        &self.link.route().tuning
    }

    fn timer(&self) -> Timer {
        Timer::new(self.tuning().statement_timeout)
    }

    /// Runs `step` under the `statement_timeout`.
    pub async fn in_time<T>(&self, step: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        self.timer().run(step).await
    }

    fn is_behind_pooler(&self) -> bool {
        self.link.backend().is_behind_pooler
    }

    pub fn condition(&self) -> Condition {
        let state = self.state.lock();
        let (status, is_busy, is_reset_due) = self
            .wire()
            .inspect(|queue| (queue.transaction().status(), queue.has_unwanted(), queue.is_reset_due()));
        if state.managed.is_some() || status != TransactionStatus::Idle {
            Condition::InTransaction
        } else if state.has_session_state() || state.ran_routine {
            Condition::Dirty
        } else if is_busy || state.record.pinned != Pinned::Nothing {
            Condition::Busy
        } else if is_reset_due {
            Condition::ResetDue
        } else {
            Condition::Clean
        }
    }

    pub fn mark_clean(&self) {
        let mut state = self.state.lock();
        (state.session_state, state.ran_routine) = (SessionState::None, false);
        self.wire().update(|queue| queue.set_reset_due(false));
    }

    pub fn writable(&self) -> Writable {
        let state = self.state.lock();
        state.record.writable(state.is_in_read_only_transaction())
    }

    /// The label of the environment in which a statement that is queued now will be parsed.
    fn label(&self, state: &mut SessionInner, settings: &ScopeSettings) -> environment::Label {
        state.environment.label(|| self.wire().reported()).under(settings).after_routine(state.ran_routine)
    }

    pub fn with_record<T>(&self, change: impl FnOnce(&mut SessionRecord) -> T) -> T {
        change(&mut self.state.lock().record)
    }

    /// Records that settings have changed in a way that no statement's SQL has shown.
    pub fn lose_track_of_settings(&self) {
        self.state.lock().environment.lose_track(Reach::Session);
    }

    /// Starts or stops recording the application's successful statements for replay, and returns those recorded so far.
    /// Recording stops with the transaction.
    pub fn swap_transcript(&self, keeps: bool) -> Vec<Request> {
        self.state.lock().keeps_transcript = keeps;
        self.wire().swap_transcript(keeps)
    }

    /// Runs `work` after the statements that have arrived so far have been queued.
    async fn in_order<F: Future>(&self, work: F) -> F::Output {
        self.arrivals.join(Mode::Exclusive).hold(None, work).await.expect("it waits without a limit")
    }

    async fn after_arrivals(&self) {
        if !self.arrivals.is_unused() {
            Box::pin(self.in_order(std::future::ready(()))).await;
        }
    }

    /// Whether deferred commands are waiting that a simple query could overtake. Some poolers hold the messages of the
    /// extended protocol until a Sync, and pass a simple query on at once.
    fn could_be_overtaken(&self) -> bool {
        self.is_behind_pooler() && self.wire().inspect(Queue::has_deferred)
    }

    /// Runs one of the pool's own requests, which bypasses the rules for statements, and returns its whole reply.
    async fn exchange(&self, request: Request) -> Part {
        self.after_arrivals().await;
        if request.is_simple_query()
            && self.could_be_overtaken()
            && let Err(error) = Box::pin(self.sync()).await
        {
            return Part::unsent(error);
        }
        let is_free = self.state.lock().client.check_not_lent();
        match is_free.and_then(|()| self.wire().submit(request)) {
            Ok(reply) => reply.into_part().await,
            Err(refusal) => Part::unsent(refusal),
        }
    }

    /// Like `exchange`, but returns only the data of a successful reply.
    pub async fn request(&self, request: Request) -> Result<bytes::BytesMut, Error> {
        let whole = self.exchange(request).await;
        whole.end.transpose().map(|_| whole.data)
    }

    pub async fn run(&self, sql: &str) -> Result<(), Error> {
        self.request(Request::query(sql)?).await.map(drop)
    }

    /// Runs the pool's own SQL, and returns the first value of each row as text.
    pub async fn query_values(&self, sql: &str) -> Result<Vec<String>, Error> {
        decode::first_values(&self.request(Request::query(sql)?.keep(Keep::All)).await?)
    }

    /// Checks that the server answers. If this future is dropped, there is nothing to cancel.
    pub async fn ping(&self) -> Result<(), Error> {
        let mut reply = self.wire().submit(Request::query("")?)?;
        reply.may_be_dropped();
        reply.whole().await.map(drop)
    }

    /// Sends what is deferred, and waits for every reply that is due.
    pub async fn sync(&self) -> Result<(), Error> {
        self.request(Request::sync()).await.map(drop)
    }
}
