//! The session's behaviour while a borrower has it.
//!
//! The session's work then runs in the borrower's futures, which can be dropped at any await. This module records what
//! such a drop leaves unfinished, and finishes it before the next statement or when the loan ends.

use scopepool::adapter::{Control, Effects, SessionState};
use scopepool::internal::rules::catalog::Hidden;
use scopepool::internal::rules::refusals::statement_was_dropped;
use scopepool::manager::{Outcome, ScopeSettings};
use scopepool::{Error, ErrorKind};
use sqlx_core::transaction::TransactionManager;
use tokio::time::{Instant, sleep};

use super::link::Held;
use super::stopper::GRACE;
use super::transaction::Lasts;
use super::{Session, Visibility};
use crate::Backend;
use crate::errors::misuse;

/// What a loan has opened for its borrower.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Lent {
    /// Nothing: it is a connection outside any transaction.
    Alone,
    /// A hidden savepoint inside the context's transaction. Its work is always kept.
    InTransaction,
    /// A savepoint that the borrower commits or rolls back.
    Savepoint,
    Transaction,
}

/// The state of the current loan. A *level* here is a transaction or a savepoint that sqlx has counted.
pub(super) struct Lending {
    pub lent: Lent,
    pub since: Instant,
    /// The scope settings under which the loan began.
    settings: ScopeSettings,
    /// The depth of the level that the loan has opened.
    pub first: usize,
    /// How many levels are open. It is zero once the transaction has ended.
    pub depth: usize,
    /// The depth of the innermost level that has not been dropped. Those above it are yet to be rolled back.
    pub live: usize,
    /// The depth of a level that cannot commit, as one of its statements was dropped.
    pub rollback_only: Option<usize>,
    /// The depth of an inner level that is read-only, though the loan is not. The write guard ends with that level.
    pub guarded: Option<usize>,
    pub is_unseen: bool,
    /// Set while a level is being closed. If it is found set later, that was interrupted.
    pub is_closing: bool,
    unfinished: Option<Unfinished>,
}

/// What to do about a statement that may still be running after its future was dropped.
#[derive(Clone, Copy, Eq, PartialEq)]
enum Unfinished {
    /// Wait for it, as its caller may rely on it finishing.
    Await,
    Stop,
    /// Its effects are unknown, so wait briefly and then stop it.
    StopSoon,
}

impl Lending {
    pub fn new(lent: Lent, depth: usize, settings: ScopeSettings) -> Self {
        let (rollback_only, guarded, is_unseen, is_closing, unfinished) = Default::default();
        Self {
            lent,
            since: Instant::now(),
            settings,
            first: depth,
            depth,
            live: depth,
            rollback_only,
            guarded,
            is_unseen,
            is_closing,
            unfinished,
        }
    }

    /// Whether the loan can end without a round trip to the server.
    pub fn is_plain(&self) -> bool {
        self.lent == Lent::Alone && !self.is_unseen && self.unfinished.is_none()
    }
}

impl<DB: Backend> Session<DB> {
    pub(super) fn lending(&mut self) -> &mut Lending {
        self.lending.as_mut().expect("the session is lent")
    }

    /// The depth of the level that the loan has opened.
    #[cfg(feature = "sea-orm")]
    pub fn first_depth(&mut self) -> usize {
        self.lending().first
    }

    /// Whether the borrower has had sqlx's own connection, on which it may have run anything.
    pub fn is_unseen(&self) -> bool {
        self.lending.as_ref().is_some_and(|lending| lending.is_unseen)
    }

    /// Whether the borrower has a transaction or a savepoint of its own, which it ends by `commit` or `rollback`.
    pub fn is_lent_as_transaction(&self) -> bool {
        self.lending
            .as_ref()
            .is_some_and(|lending| matches!(lending.lent, Lent::Savepoint | Lent::Transaction))
    }

    /// Whether the borrower's commit would be the commit of a whole transaction.
    pub fn has_own_transaction(&self) -> bool {
        self.lending.as_ref().is_some_and(|lending| lending.lent == Lent::Transaction)
    }

    /// Whether a statement may get a transaction of its own, which must not be left open.
    pub fn wraps_statements(&self) -> bool {
        self.tuning.transaction_pooler && self.transaction.is_none()
    }

    /// Must be called before each use of sqlx's own connection by the borrower. It cannot wait or fail, so it only
    /// queues the rollbacks that are due, and sqlx sends them in front of its next command.
    pub fn expose(&mut self) {
        self.link.stopper().resume();
        self.check_closing();
        if !self.shared.go_unseen() {
            return self.abandon_transaction();
        }
        let lending = self.lending();
        let dropped = std::mem::replace(&mut lending.depth, lending.live) - lending.live;
        lending.rollback_only.take_if(|rollback_only| *rollback_only > lending.live);
        self.start_rollbacks(dropped);
        if !std::mem::replace(&mut self.lending().is_unseen, true) {
            self.record.transaction_effects.note_unseen_work();
            if self.tuning.reset_after_lending {
                self.record.pinned.survive(SessionState::Possible);
                self.shared.status().was_lent = true;
                self.may_have_hidden(Hidden::InTriggers);
            }
            self.note_unseen_writes();
        }
        self.record.switches.lose_track();
    }

    pub(super) fn note_unseen_writes(&mut self) {
        if let Some(open) = &mut self.transaction {
            (open.may_have_written, open.did_more_than_read) = (true, true);
        }
    }

    /// Makes a rollback of the whole transaction the first thing that the connection sends.
    fn abandon_transaction(&mut self) {
        let depth = self.depth();
        self.start_rollbacks(depth);
    }

    pub(super) fn start_rollbacks(&mut self, levels: usize) {
        if let Ok(connection) = self.link.connection() {
            (0..levels).for_each(|_| DB::TransactionManager::start_rollback(connection));
        }
    }

    /// Marks the connection to be closed when the loan ends.
    pub fn discard(&mut self) {
        self.give_up(Error::new(ErrorKind::Stale, "the connection was closed or detached by its borrower"));
    }

    pub fn held(&self) -> &Held<DB> {
        &self.link.held
    }

    pub fn held_mut(&mut self) -> &mut Held<DB> {
        &mut self.link.held
    }

    /// Takes the connection out for good, without its transaction.
    pub fn detach(&mut self) -> DB::Connection {
        self.abandon_transaction();
        self.discard();
        self.note_unread(true);
        if self.transaction.is_none() {
            self.shared.status().loan = None;
        }
        self.link.take_out().expect("it was lent bare").detach()
    }

    /// Records a statement whose future or stream was dropped before its end. Returns whether the context's transaction
    /// must be marked rollback-only.
    pub fn note_dropped_statement(&mut self, effects: Effects, was_read: bool) -> bool {
        self.record.switches.lose_track();
        if self.transaction.as_ref().is_some_and(|open| open.lasts == Lasts::ForOneStatement) {
            self.abandon_transaction();
            self.set_transaction(None);
        }
        let stops = !was_read || self.can_cut_short(effects);
        self.lending().unfinished = Some(if stops { Unfinished::Stop } else { Unfinished::Await });
        if effects.control != Control::None {
            self.expose();
        }
        if !was_read && self.is_lent_as_transaction() {
            self.mark_level_rollback_only();
            return false;
        }
        if !was_read && self.transaction.as_ref().is_some_and(|open| !open.is_managed) {
            self.end_unasked(statement_was_dropped());
        }
        !was_read
    }

    /// Keeps the borrower's innermost level from committing, as one of its statements was dropped.
    pub fn mark_level_rollback_only(&mut self) {
        let lending = self.lending();
        // The field may still name a deeper level that was dropped. Rolling that level back clears the field, so the
        // lower depth must win.
        lending.rollback_only =
            Some(lending.rollback_only.map_or(lending.live, |depth| depth.min(lending.live)));
    }

    /// Records that the replies to one of the pool's own commands may be left unread.
    pub(super) fn note_unread(&mut self, on: bool) {
        self.lending().unfinished = on.then_some(Unfinished::Await);
    }

    pub(super) fn note_return(&mut self, is_unwanted: bool) {
        let undoes = is_unwanted && self.is_lent_as_transaction();
        let lending = self.lending();
        lending.live = lending.live.min(lending.first);
        lending.unfinished = match lending.unfinished {
            Some(_) if undoes => Some(Unfinished::Stop),
            None if lending.is_unseen => {
                Some(if is_unwanted { Unfinished::StopSoon } else { Unfinished::Await })
            }
            unfinished => unfinished,
        };
    }

    /// Fails if the borrower's innermost level cannot commit because of a dropped statement.
    pub(super) fn check_rollback_only(&mut self) -> Result<(), Error> {
        let lending = self.lending();
        if lending.rollback_only.is_some_and(|rollback_only| rollback_only <= lending.live) {
            Err(statement_was_dropped())
        } else {
            Ok(())
        }
    }

    /// Fails if the borrower's next statement must not run, and otherwise readies the connection for it.
    pub async fn before_statement(&mut self, effects: &Effects) -> Result<(), Error> {
        self.check_usable()?;
        self.check_rollback_only()?;
        if effects.control == Control::Explicit && self.is_lent_as_transaction() {
            return Err(misuse(
                "BEGIN, COMMIT and ROLLBACK are refused on a transaction from `begin`; call its `begin`, `commit` or \
                 `rollback`, or use `acquire`",
            ));
        }
        let lending = self.lending();
        if lending.unfinished.is_some() || lending.is_unseen || lending.depth > lending.live {
            Box::pin(async {
                self.finish_statement().await;
                self.catch_up().await;
            })
            .await;
        }
        self.check_usable()
    }

    pub fn loan_settings(&mut self) -> &ScopeSettings {
        &self.lending().settings
    }

    /// Makes the next statement run under these settings, or else under the loan's own.
    pub fn want(&mut self, settings: Option<ScopeSettings>) -> Result<(), Error> {
        if settings.is_some() && self.is_unseen() && self.transaction.is_none() {
            return Err(misuse(
                "`Scope::setting` cannot cover a connection that was acquired outside its scope and then used as sqlx's \
                 own; acquire it inside the scope",
            ));
        }
        self.wanted = settings.unwrap_or_else(|| self.loan_settings().clone());
        Ok(())
    }

    /// Puts the loan's own settings back in force, and forgets what was parsed under others, as the borrower's next
    /// statement may be unseen.
    pub async fn restore_loan_settings(&mut self) {
        self.wanted = self.loan_settings().clone();
        self.note_unread(true);
        let emptied = if self.has_true_cache() { Ok(()) } else { self.empty_cache().await };
        if let Err(error) = emptied.and(self.cover(Effects::unseen(), false).await) {
            self.give_up(error);
        }
        self.note_unread(false);
    }

    /// Waits for a statement that was left running, or stops it, and finds out what it has done to the transaction.
    pub(super) async fn finish_statement(&mut self) {
        let Some(unfinished) = self.lending().unfinished else { return };
        let shared = self.shared.clone();
        let unwanted = async move {
            match unfinished {
                Unfinished::Await => drop(shared.is_rolling_back.subscribe().wait_for(|on| *on).await),
                Unfinished::Stop => {}
                Unfinished::StopSoon => sleep(5 * GRACE).await,
            }
        };
        let error = self.drain(unwanted).await.unwrap_or_else(statement_was_dropped);
        // For an unseen loan, the transaction is checked when the loan ends.
        if !self.is_unseen() && self.transaction.is_some() && self.check_link().is_ok() {
            if DB::ERRORS_ABORT {
                self.suspect(&error);
            } else if let Err(unknown) = self.review(Effects::default(), None, Some(&error)).await {
                self.give_up(unknown);
            }
        }
        self.lending().unfinished = None;
    }

    /// Reads the replies that are still due, and returns the first error among them.
    pub(super) async fn drain(&mut self, unwanted: impl Future) -> Option<Error> {
        self.check_link().ok()?;
        let (stopper, mut first) = (self.link.stopper(), None);
        let read = async {
            loop {
                match DB::drain(self.link.connection()?).await {
                    // After a COPY that was dropped, sqlx no longer matches replies with their requests.
                    Err(sqlx::Error::Database(error)) if error.message().contains("PgCopyIn") => {
                        return Err(sqlx::Error::Protocol("a COPY was dropped before its end".into()));
                    }
                    Err(error @ sqlx::Error::Database(_)) => _ = first.get_or_insert(error),
                    result => return result,
                }
            }
        };
        let lost = stopper.run(unwanted, read).await.err();
        stopper.resume();
        let [first, lost] = [first, lost].map(|error| error.map(|error| self.own_error(error)));
        first.or(lost)
    }

    /// Checks sqlx's count of the levels, and rolls back those that the borrower has dropped.
    pub(super) async fn catch_up(&mut self) {
        self.check_closing();
        let expected = self.lending().depth;
        if self.is_unseen() && expected > 0 && self.check_link().is_ok() && self.depth() != expected {
            // SQLite counts in its own thread, which may be behind.
            self.drain(std::future::pending::<()>()).await;
            if self.depth() != expected {
                let why = "rolled back: on a connection that was lent, an inner `begin` of sqlx's failed or was dropped, and sqlx \
                    undid the work around it too; or such a transaction was leaked";
                self.end_unasked(Error::new(ErrorKind::RolledBack, why));
            }
        }
        while self.lending().depth > self.lending().live {
            let _a_failure_ends_the_transaction = self.end_level(Outcome::Rollback).await;
        }
    }

    fn check_closing(&mut self) {
        if std::mem::take(&mut self.lending().is_closing) {
            let why = "rolled back: the commit or the rollback of a savepoint was dropped, so it may or may not have run";
            self.end_unasked(Error::new(ErrorKind::RolledBack, why));
        }
    }
}

impl super::SharedStatus {
    /// Records that the pool no longer sees what the borrower runs. Returns false if the connection is already lost or
    /// cut off.
    fn go_unseen(&self) -> bool {
        let mut status = self.status();
        if status.lost.is_none() {
            status.loan = Some(Visibility::Unseen);
        }
        status.lost.is_none()
    }
}
