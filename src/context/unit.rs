//! One level of a transaction, as the work inside it sees it.

use std::future::ready;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::ledger::{Books, Doom, Hooks, Ledger, Level, Phase, REMINDER, ROOT, ended};
use super::store::Store;
use crate::manager::Begin;
use crate::runtime::{Mode, Place};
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

    /// Notes that a handle's own connection is a branch, which it will want back.
    pub fn lent_by_a_handle(&self) {
        self.ledger.is_awaited.store(true, Relaxed);
    }

    /// This level, unless it can run no more. Work that is `independent` takes no notice of what
    /// halted its transaction.
    pub(super) fn runnable<'a>(
        &self,
        books: &'a mut Books,
        independent: bool,
    ) -> Result<&'a mut Level, Error> {
        books.open_level(self.level)?;
        let binding =
            |level: &&Level| level.id == ROOT || !independent && (self.base..=self.level).contains(&level.id);
        for level in books.levels.iter().filter(binding) {
            if let Some(Doom::Halted(cause)) = &level.doom {
                return Err(cause.clone().rolled_back());
            }
        }
        books.open_level(self.level)
    }

    /// Waits until nothing else is under way at this level, and keeps it so until the place drops.
    async fn take_over(&self, independent: bool) -> Result<Place, Error> {
        let mut place = self.runnable(&mut self.ledger.books.lock(), independent)?.line.join(Mode::Exclusive);
        while place.hold(Some(REMINDER), ready(())).await.is_none() {
            tracing::warn!("waited {REMINDER:?} for the work before a savepoint, and still waiting");
        }
        Ok(place)
    }

    /// Stacks a level on this one, in its turn. With `stands_for` it acts as a transaction of its
    /// own. The caller must close it.
    pub(super) async fn push(&self, stands_for: Option<Arc<Begin>>) -> Result<Self, Error> {
        let place = self.take_over(stands_for.is_some()).await?;
        let mut books = self.ledger.books.lock();
        self.runnable(&mut books, stands_for.is_some())?;
        let level = books.next_level;
        books.next_level += 1;
        books.levels.push(Level {
            id: level,
            begin: stands_for.clone(),
            _place: Some(place),
            ..Level::default()
        });
        Ok(Self(Arc::new(match stands_for {
            Some(begin) => Position { ledger: self.ledger.clone(), level, base: level, begin },
            None => Position { level, ..Position::clone(self) },
        })))
    }

    /// Counts work that must finish before this level can commit.
    pub(super) fn join(&self) -> Result<Joined, Error> {
        self.ledger.books.lock().open_level(self.level)?.attached += 1;
        Ok(Joined { unit: self.clone(), unfinished: None })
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
