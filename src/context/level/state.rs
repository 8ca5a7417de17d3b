//! A transaction's shared state: its stack of levels and its branches.

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::BoxFuture;
use smallvec::SmallVec;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::branch::Branch;
use crate::Error;
use crate::context::connections::Connections;
use crate::manager::Begin;
use crate::pool::{PoolId, WriteToken};
use crate::runtime::{CallSite, Mutex, Place, WaitQueue, within};

pub(in crate::context) const ROOT: u64 = 0;
/// How often a wait without a limit logs what it is waiting for.
pub(in crate::context) const REMINDER: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(in crate::context) struct Hooks {
    pub before_commit: Vec<BoxFuture<'static, Result<(), Error>>>,
    pub after_commit: Vec<BoxFuture<'static, ()>>,
    pub after_rollback: Vec<BoxFuture<'static, ()>>,
    /// The after-rollback hooks of savepoints that are already undone.
    pub in_any_case: Vec<BoxFuture<'static, ()>>,
}

impl Hooks {
    pub fn append(&mut self, other: &mut Self) {
        self.before_commit.append(&mut other.before_commit);
        self.after_commit.append(&mut other.after_commit);
        self.after_rollback.append(&mut other.after_rollback);
        self.in_any_case.append(&mut other.in_any_case);
    }

    /// The hooks that still have to run once this level's work is undone.
    pub fn undone(mut self) -> Self {
        self.in_any_case.append(&mut self.after_rollback);
        Self { in_any_case: self.in_any_case, ..Self::default() }
    }
}

#[derive(Clone, Copy, Default, Eq, PartialEq)]
pub(in crate::context) enum Phase {
    #[default]
    Open,
    /// Its body has ended, and it is being committed or undone.
    Closing,
    /// A lower level has closed first, which has closed this one too.
    Cut,
}

/// Why a level cannot commit.
#[derive(Clone)]
pub(in crate::context) enum RollbackOnly {
    /// The level will roll back, but its statements still run.
    Marked(Error),
    /// The state of its connections is unknown, so no more statements are sent.
    Halted(Error),
}

impl RollbackOnly {
    pub fn cause(&self) -> &Error {
        let (Self::Marked(cause) | Self::Halted(cause)) = self;
        cause
    }
}

/// The transaction itself, or a savepoint in it.
#[derive(Default)]
pub(in crate::context) struct LevelState {
    pub id: u64,
    pub phase: Phase,
    pub rollback_only: Option<RollbackOnly>,
    pub first_error: Option<Error>,
    pub deadline: Option<Instant>,
    /// Statements share this queue until their connection has accepted them, and a savepoint holds it exclusively while
    /// it is open. So no statement runs in a savepoint that is not its own.
    pub wait_queue: Arc<WaitQueue>,
    /// A savepoint's place in the queue of the level below.
    pub _place: Option<Place>,
    /// Set for a savepoint that is ended by hand: the line that began it, and a token. Its owner has one reference to
    /// the token, and each `run` in progress has another.
    pub by_hand: Option<(CallSite, Weak<()>)>,
    /// Statements in flight.
    pub running: usize,
    /// Streams, sinks and guards that are open.
    pub open: usize,
    /// Attached futures and joined bodies that have not finished.
    pub attached: usize,
    pub hooks: Hooks,
}

impl LevelState {
    /// Marks the level rollback-only. If it is marked already, the first cause is kept.
    pub fn mark_rollback_only(&mut self, rollback_only: RollbackOnly) {
        self.rollback_only = Some(match (self.rollback_only.take(), rollback_only) {
            (Some(first), RollbackOnly::Halted(_)) => RollbackOnly::Halted(first.cause().clone()),
            (first, rollback_only) => first.unwrap_or(rollback_only),
        });
    }
}

pub(in crate::context) struct TransactionState {
    /// Outermost first. It is empty once the transaction has ended and released its connections.
    pub levels: SmallVec<[LevelState; 1]>,
    pub next_level: u64,
    /// How many branches are opening savepoints.
    pub stepping: usize,
    pub branches: SmallVec<[Arc<Branch>; 1]>,
    /// The replicas that it reads from, each with the LSN that it was known to have replayed before the first read.
    pub replicas: Vec<(PoolId, Option<WriteToken>)>,
    /// Set if the transaction never had a level, and exists only to refuse work with this message.
    pub refusal: Option<&'static str>,
}

impl TransactionState {
    pub fn depth_of(&self, level: u64) -> Option<usize> {
        self.levels.iter().position(|known| known.id == level)
    }

    pub fn level(&mut self, level: u64) -> Option<&mut LevelState> {
        self.levels.iter_mut().find(|known| known.id == level)
    }

    pub fn open_level(&mut self, level: u64) -> Result<&mut LevelState, Error> {
        let refusal = self.refusal;
        let open = self.level(level).filter(|level| level.phase == Phase::Open);
        open.ok_or_else(|| refusal.map_or_else(ended, Error::misuse))
    }
}

pub(crate) fn ended() -> Error {
    Error::misuse(
        "the transaction that this work belongs to has ended; await attached work before the body returns, \
         or start it from an after-commit hook",
    )
}

pub(in crate::context) struct SharedTransaction {
    pub connections: Arc<Connections>,
    pub begin: Begin,
    pub state: Mutex<TransactionState>,
    pub changed: Notify,
    /// A statement failed in a way that another attempt may cure.
    pub conflict: AtomicBool,
    /// Others may be waiting for its end, as a handle does whose own connection is a branch.
    pub is_awaited: AtomicBool,
}

impl SharedTransaction {
    pub fn new(begin: Begin) -> Arc<Self> {
        let root = LevelState { id: ROOT, ..LevelState::default() };
        let state = TransactionState {
            levels: [root].into(),
            next_level: ROOT + 1,
            stepping: 0,
            branches: SmallVec::new(),
            replicas: Vec::new(),
            refusal: None,
        };
        Arc::new(Self {
            connections: Connections::new(false),
            begin,
            state: Mutex::new(state),
            changed: Notify::new(),
            conflict: false.into(),
            is_awaited: false.into(),
        })
    }

    /// Waits until `attempt` returns a value, and logs the reason if that takes long.
    pub async fn when<T>(
        &self,
        what: &str,
        mut attempt: impl FnMut(&mut TransactionState) -> Option<T>,
    ) -> T {
        loop {
            let changed = self.changed.notified();
            if let Some(answer) = attempt(&mut self.state.lock()) {
                return answer;
            }
            if within(REMINDER, changed).await.is_none() {
                tracing::warn!("waited {REMINDER:?} for {what}, and still waiting");
            }
        }
    }
}
