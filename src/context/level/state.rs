//! What a transaction knows: its stack of levels and its branches.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use futures_util::future::BoxFuture;
use smallvec::SmallVec;
use tokio::sync::Notify;

use super::branch::Branch;
use crate::Error;
use crate::context::connections::Store;
use crate::manager::Begin;
use crate::runtime::{Line, Mutex, Place, within};

pub(in crate::context) const ROOT: u64 = 0;
/// How often the log says what a wait without a limit is for.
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

    /// The hooks that are left of these once their work is undone.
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
    /// A level below it closed first, and takes it along.
    Cut,
}

/// Why a level cannot commit.
#[derive(Clone)]
pub(in crate::context) enum Doom {
    /// Statements may go on.
    Marked(Error),
    /// What is on its connections is unknown, so no more statements are sent.
    Halted(Error),
}

impl Doom {
    pub fn cause(&self) -> &Error {
        let (Self::Marked(cause) | Self::Halted(cause)) = self;
        cause
    }
}

/// The transaction itself, or a savepoint in it.
#[derive(Default)]
pub(in crate::context) struct Level {
    pub id: u64,
    pub phase: Phase,
    pub doom: Option<Doom>,
    pub first_error: Option<Error>,
    /// Statements share it until their connection has accepted them, and a savepoint has it to
    /// itself for as long as it is open. So no statement lands in a savepoint that is not its own.
    pub line: Arc<Line>,
    /// A savepoint's place in the line of the level below.
    pub _place: Option<Place>,
    /// Statements in flight.
    pub running: usize,
    /// Streams, sinks and guards that are open.
    pub open: usize,
    /// Attached futures and joined bodies that have not finished.
    pub attached: usize,
    pub hooks: Hooks,
}

impl Level {
    /// Keeps the first cause.
    pub fn condemn(&mut self, doom: Doom) {
        self.doom = Some(match (self.doom.take(), doom) {
            (Some(first), Doom::Halted(_)) => Doom::Halted(first.cause().clone()),
            (first, doom) => first.unwrap_or(doom),
        });
    }
}

pub(in crate::context) struct Books {
    /// Outermost first; empty once the transaction has ended and let go of its connections.
    pub levels: SmallVec<[Level; 1]>,
    pub next_level: u64,
    pub branches: SmallVec<[Arc<Branch>; 1]>,
}

impl Books {
    pub fn depth_of(&self, level: u64) -> Option<usize> {
        self.levels.iter().position(|known| known.id == level)
    }

    pub fn level(&mut self, level: u64) -> Option<&mut Level> {
        self.levels.iter_mut().find(|known| known.id == level)
    }

    pub fn open_level(&mut self, level: u64) -> Result<&mut Level, Error> {
        self.level(level).filter(|level| level.phase == Phase::Open).ok_or_else(ended)
    }
}

pub(crate) fn ended() -> Error {
    Error::misuse(
        "the transaction that this work belongs to has ended; await attached work before the body returns, \
         or start it from an after-commit hook",
    )
}

pub(in crate::context) struct Ledger {
    pub store: Arc<Store>,
    pub begin: Begin,
    pub books: Mutex<Books>,
    pub changed: Notify,
    /// A statement failed in a way that another attempt may cure.
    pub conflict: AtomicBool,
    /// Others may be waiting for its end, as a handle does whose own connection is a branch.
    pub is_awaited: AtomicBool,
}

impl Ledger {
    pub fn new(begin: Begin) -> Arc<Self> {
        let root = Level { id: ROOT, ..Level::default() };
        let books = Books { levels: [root].into(), next_level: ROOT + 1, branches: SmallVec::new() };
        Arc::new(Self {
            store: Store::new(false),
            begin,
            books: Mutex::new(books),
            changed: Notify::new(),
            conflict: false.into(),
            is_awaited: false.into(),
        })
    }

    /// Waits until `attempt` has an answer, and says in the log what is taking so long.
    pub async fn when<T>(&self, what: &str, mut attempt: impl FnMut(&mut Books) -> Option<T>) -> T {
        if let Some(answer) = attempt(&mut self.books.lock()) {
            return answer;
        }
        let wait = async move {
            loop {
                let changed = self.changed.notified();
                if let Some(answer) = attempt(&mut self.books.lock()) {
                    return answer;
                }
                if within(REMINDER, changed).await.is_none() {
                    tracing::warn!("waited {REMINDER:?} for {what}, and still waiting");
                }
            }
        };
        Box::pin(wait).await
    }
}
