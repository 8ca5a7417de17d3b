//! One level of a transaction, as the work inside it sees it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::ledger::{Books, Doom, Hooks, Ledger, Level, Phase, ROOT, ended};
use super::store::Store;
use crate::manager::Begin;
use crate::runtime::{deadline, until};
use crate::{Error, ErrorKind};

#[derive(Clone)]
pub(crate) struct Unit(Arc<Position>);

#[derive(Clone)]
pub(crate) struct Position {
    pub(super) ledger: Arc<Ledger>,
    pub(super) level: u64,
    /// The level at which its transaction starts: the root, except in the sandbox.
    pub(super) base: u64,
    pub(super) begin: Arc<Begin>,
}

impl std::ops::Deref for Unit {
    type Target = Position;

    fn deref(&self) -> &Position {
        &self.0
    }
}

impl Unit {
    pub(super) fn root(begin: Arc<Begin>, is_sandbox: bool) -> Self {
        Self(Arc::new(Position {
            ledger: Ledger::new(begin.clone(), is_sandbox),
            level: ROOT,
            base: ROOT,
            begin,
        }))
    }

    pub(super) fn store(&self) -> &Arc<Store> {
        &self.ledger.store
    }

    pub fn begin(&self) -> &Begin {
        &self.begin
    }

    pub fn is_in_sandbox(&self) -> bool {
        self.ledger.is_sandbox
    }

    /// This level, or the root if this one is over.
    pub(super) fn or_root(&self) -> Self {
        match self.check_open() {
            Ok(()) => self.clone(),
            Err(_) => self.whole(),
        }
    }

    /// The level that the connections belong to: in the sandbox, the sandbox itself.
    pub fn whole(&self) -> Self {
        Self(Arc::new(Position { level: ROOT, base: ROOT, ..Position::clone(self) }))
    }

    pub fn same_transaction(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.ledger, &other.ledger) && self.base == other.base
    }

    pub fn check_open(&self) -> Result<(), Error> {
        self.ledger.books.lock().open_level(self.level).map(drop)
    }

    /// Whether the body of its transaction is still running.
    pub fn transaction_is_open(&self) -> bool {
        self.ledger.books.lock().open_level(self.base).is_ok()
    }

    /// Waits until the transaction is done with its connections.
    pub async fn released(&self) {
        self.ledger.when("a transaction to end", |books| books.levels.is_empty().then_some(())).await;
    }

    pub(super) fn has_branches(&self) -> bool {
        !self.ledger.books.lock().branches.is_empty()
    }

    pub(super) fn condemn(&self, level: u64, doom: Doom) {
        if let Some(level) = self.ledger.books.lock().level(level) {
            level.condemn(doom);
        }
    }

    pub(super) fn add_hooks(&self, mut hooks: Hooks) -> Result<(), Error> {
        self.ledger.books.lock().open_level(self.level).map(|level| level.hooks.append(&mut hooks))
    }

    /// Whether this level is on top, so that it is its turn; an error if it can run no more.
    /// Work that is `independent` takes no notice of what halted its transaction.
    fn is_on_top(&self, books: &mut Books, independent: bool) -> Result<bool, Error> {
        books.open_level(self.level)?;
        let binding =
            |level: &&Level| level.id == ROOT || !independent && (self.base..=self.level).contains(&level.id);
        for level in books.levels.iter().filter(binding) {
            if let Some(Doom::Halted(cause)) = &level.doom {
                return Err(cause.clone().rolled_back());
            }
        }
        Ok(books.levels.last().is_some_and(|top| top.id == self.level))
    }

    /// Waits, for `patience` at most, until no savepoint is open above this level.
    pub async fn take_turn(&self, patience: Option<Duration>) -> Result<Turn, Error> {
        let attempt = |books: &mut Books| match self.is_on_top(books, false) {
            Ok(false) => None,
            Ok(true) => Some(books.open_level(self.level).map(|level| level.running += 1)),
            Err(error) => Some(Err(error)),
        };
        let at_once = attempt(&mut self.ledger.books.lock());
        let taken = match at_once {
            Some(taken) => Some(taken),
            None => {
                Box::pin(until(deadline(patience), self.ledger.when("a savepoint to close", attempt))).await
            }
        };
        taken.unwrap_or_else(|| {
            let message = format!(
                "a statement waited {:?} for a Nested transaction to end; work that a Nested body awaits \
                 must be attached inside that body",
                patience.unwrap_or_default()
            );
            Err(Error::plain(ErrorKind::WaitTimeout, message))
        })?;
        Ok(Turn { unit: self.clone(), lingers: false, halts: false })
    }

    /// Stacks a level on this one, in its turn. With `stands_for` it acts as a transaction of its
    /// own. The caller must close it, and must await [`quiet`](Self::quiet) before using it.
    pub(super) async fn push(&self, stands_for: Option<Arc<Begin>>) -> Result<Self, Error> {
        let attempt = |books: &mut Books| match self.is_on_top(books, stands_for.is_some()) {
            Ok(false) => None,
            Err(error) => Some(Err(error)),
            Ok(true) => {
                let id = books.next_level;
                books.next_level += 1;
                books.levels.push(Level { id, begin: stands_for.clone(), ..Level::default() });
                Some(Ok(id))
            }
        };
        let level = self.ledger.when("another savepoint to close", attempt).await?;
        Ok(Self(Arc::new(match stands_for {
            Some(begin) => Position { ledger: self.ledger.clone(), level, base: level, begin },
            None => Position { level, ..Position::clone(self) },
        })))
    }

    /// Waits for the statements that this level has in flight.
    pub(super) async fn quiet(&self) {
        let is_quiet = |books: &mut Books| books.level(self.level).is_none_or(|level| level.running == 0);
        self.ledger.when("the statements before a savepoint", |books| is_quiet(books).then_some(())).await;
    }

    /// Counts work that must finish before this level can commit.
    pub(super) fn join(&self) -> Result<Joined, Error> {
        self.ledger.books.lock().open_level(self.level)?.attached += 1;
        Ok(Joined { unit: self.clone(), unfinished: None })
    }
}

/// A statement's right to run at its level.
pub(crate) struct Turn {
    pub(super) unit: Unit,
    lingers: bool,
    halts: bool,
}

impl Turn {
    /// On from the moment that something may have been sent until its reply is in.
    pub fn halt_if_dropped(&mut self, on: bool) {
        self.halts = on;
    }

    /// The statement is now a stream or a guard. A savepoint no longer waits for it, as its reader
    /// may be the one that opens the savepoint.
    #[cfg(feature = "postgres")]
    pub fn linger(&mut self) {
        self.leave(true);
        self.lingers = true;
    }

    pub fn failed(&self, error: &Error) {
        if error.is_retryable() {
            self.unit.ledger.conflict.store(true, Relaxed);
        }
        if let Some(level) = self.unit.ledger.books.lock().level(self.unit.level) {
            level.first_error.get_or_insert_with(|| error.clone());
        }
    }

    /// The statement may or may not have run, so its level cannot commit.
    pub fn halt(&self, cause: Error) {
        self.unit.condemn(self.unit.level, Doom::Halted(cause));
    }

    fn leave(&self, to_linger: bool) {
        let mut books = self.unit.ledger.books.lock();
        if let Some(level) = books.level(self.unit.level) {
            *(if self.lingers { &mut level.open } else { &mut level.running }) -= 1;
            level.open += usize::from(to_linger);
        }
        let awaited = books.levels.len() > 1;
        drop(books);
        if awaited {
            self.unit.ledger.changed.notify_waiters();
        }
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        if self.halts {
            let message =
                "rolled back: a statement was dropped before its reply, so it may or may not have run";
            self.halt(Error::plain(ErrorKind::RolledBack, message));
        }
        self.leave(false);
    }
}

/// Attached work or a joined body.
pub(super) struct Joined {
    unit: Unit,
    /// Why the level is doomed if this is dropped now.
    pub unfinished: Option<&'static str>,
}

impl Drop for Joined {
    fn drop(&mut self) {
        let mut books = self.unit.ledger.books.lock();
        let Some(level) = books.level(self.unit.level) else { return };
        level.attached -= 1;
        if let Some(what) = self.unfinished.filter(|_| level.phase == Phase::Open) {
            let cause = match &level.first_error {
                Some(error) => error.causing(ErrorKind::RolledBack, format!("rolled back: {what}")),
                None => Error::plain(ErrorKind::RolledBack, format!("rolled back: {what}")),
            };
            level.condemn(Doom::Marked(cause));
        }
    }
}

impl Books {
    /// Closes a level to new work, and returns why it cannot commit with what is still going on in it.
    pub(super) fn seal(&mut self, level: u64) -> Result<Option<Error>, Error> {
        self.open_level(level)?.phase = Phase::Closing;
        let depth = self.depth_of(level).ok_or_else(ended)?;
        let mut unfinished = None;
        for above in self.levels[depth + 1..].iter_mut().filter(|above| above.phase == Phase::Open) {
            above.phase = Phase::Cut;
            unfinished = Some("a Nested transaction was still open");
        }
        let level = &self.levels[depth];
        let unfinished = [
            (level.attached, "work attached to it was unfinished"),
            (level.running, "a statement was still in flight"),
            (level.open, "a row stream, a COPY or a lent client was still open"),
        ]
        .into_iter()
        .find_map(|(count, what)| (count > 0).then_some(what))
        .or(unfinished);
        Ok(unfinished.map(|what| {
            let message =
                format!("rolled back: {what} when the transaction's body returned; finish or drop it first");
            Error::plain(ErrorKind::RolledBack, message)
        }))
    }
}
