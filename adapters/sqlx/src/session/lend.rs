//! Lending the connection to sqlx's own API, where the pool cannot see what runs on it.

use std::time::Duration;

use scopepool::adapter::{Effects, Outlet, Residue};
use scopepool::rules::catalog::Hidden;
use scopepool::rules::loans::Beside;
use scopepool::rules::poolers;
use scopepool::rules::savepoints::SavepointName;
use scopepool::{Error, ErrorKind, Isolation};
use sqlx::pool::PoolConnection;
use tokio::select;
use tokio::time::timeout;

use super::Session;
use super::marks::Counting;
use super::writers::Writer;
use crate::Backend;
use crate::backend::Pooler;
use crate::errors::{Original, convert, misuse};
use crate::loan::{Loan, LoanGuard};

/// No caller waits for the check after a loan, so no caller's deadline covers it.
const CHECK_TIMEOUT: Duration = Duration::from_secs(5);

/// What the session is told of a loan.
pub(crate) struct LoanRequest {
    pub entry: LoanGuard,
    /// The connection goes straight back to the pool afterwards, and to its reset.
    pub is_last_use: bool,
    /// The borrower will begin a transaction that takes the database's write lock at once.
    pub is_writer: bool,
    /// The borrower gets the connection as it is, and not a transaction or a `COPY` on it.
    pub is_bare: bool,
    /// The borrower must not write, even if its transaction may.
    pub is_read_only: bool,
}

impl<DB: Backend> Session<DB> {
    /// Sends the caller what `wrap` makes of the connection and its own pool of sqlx's, and ends with `None` when the
    /// connection is back.
    pub async fn lend<T, F: Future<Output = sqlx::Result<T>>>(
        &mut self,
        LoanRequest { entry, is_last_use, is_writer, is_bare, is_read_only }: LoanRequest,
        wrap: impl FnOnce(PoolConnection<DB>, sqlx::Pool<DB>) -> F,
        outlet: &Outlet<Option<T>>,
    ) -> Result<Option<T>, Error> {
        if outlet.is_closed() {
            return Ok(None);
        }
        if is_bare {
            self.check_bare_loan()?;
        }
        let loan = entry.loan.clone();
        let (beside, mark) = self.ready_to_lend(is_read_only).await?;
        let _turn = if is_writer && mark.is_none() {
            self.turn_to_write(Writer::Application(Some(loan.site)), outlet.closed()).await?
        } else {
            None
        };
        let (depth, home) = (self.depth(), self.link.home.clone());
        let connection = self.link.take_out().map_err(|error| self.own_error(error))?;
        self.note_loan();
        let wrapped = select! {
            biased;
            wrapped = home.unless_lost(wrap(connection, home.pool.clone())) => wrapped.map(Some),
            () = outlet.closed() => Ok(None),
        };
        let (lent, refusal) = wrapped.map_or_else(|error| (None, Some(error)), |lent| (lent, None));
        let held = async {
            if lent.is_some() {
                loan.offer(beside);
                outlet.lend(lent, home.released.notified()).await;
            }
            loan.give_back();
        };
        let back = self.link.take_back(held).await;
        loan.give_back();
        if let Err(error) = back {
            self.own_error(error);
        } else if self.depth() != depth {
            self.give_up(misuse("a transaction of sqlx's was leaked on this connection"));
        }
        let refusal = refusal.map(|error| self.heed(convert::<DB, _>(error, Original::new)));
        // A reset ends any transaction in its one round trip. Behind a pooler it sends nothing.
        let is_left_to_the_reset =
            is_last_use && self.tuning.reset_after_lending && !self.tuning.transaction_pooler;
        if mark.is_some() || !loan.has_begun() && !is_left_to_the_reset {
            Box::pin(self.check_after(&loan, mark, beside)).await?;
        }
        self.check_guard().await?;
        refusal.map_or(Ok(None), Err)
    }

    /// Without its cache, sqlx parses a query in one round trip and runs it in the next. Outside a transaction a pooler can
    /// give those to different backends, and the second then runs whatever another client has parsed there.
    fn check_bare_loan(&self) -> Result<(), Error> {
        let is_at_risk = self.link.pooler == Some(Pooler::SeesNoNames) && self.transaction.is_none();
        if !is_at_risk || self.tuning.told_of_pooler.is_some() {
            return Ok(());
        }
        Err(poolers::refusal(
            "a query on a connection from `acquire` could run another client's statement; query the pool or a handle \
             from `get`, use `begin`, or turn on PgBouncer's max_prepared_statements",
        ))
    }

    /// Gives the connection its settings, and marks its transaction if it has one.
    async fn ready_to_lend(&mut self, is_read_only: bool) -> Result<(Beside, Option<SavepointName>), Error> {
        self.check_usable()?;
        if !self.has_true_cache() {
            Box::pin(self.empty_cache()).await?;
        }
        if self.is_after_routine() {
            Box::pin(self.command("DISCARD PLANS")).await?;
        }
        self.cover(Effects::unseen(), false).await?;
        if self.transaction.is_none() {
            return Ok((if self.has_state() { Beside::Nothing } else { Beside::Anything }, None));
        }
        Box::pin(async {
            let beside = self.beside_transaction().await?;
            self.watch_commits().await?;
            self.guard_writes(is_read_only, &Effects::unseen()).await?;
            Ok((beside, self.mark(Counting::BySqlxToo).await?))
        })
        .await
    }

    /// Whether statements have left session state. What an earlier loan may have left does not count, as code that is
    /// written for sqlx's pool cannot rely on that.
    pub(super) fn has_state(&self) -> bool {
        self.shared.status().has_state()
    }

    /// Whether statements have left session state, or an earlier loan may have.
    pub(super) fn may_have_state(&self) -> bool {
        self.has_state() || self.shared.status().was_lent
    }

    /// How much a second connection can do in the place of this one, which is in a transaction.
    pub async fn beside_transaction(&mut self) -> Result<Beside, Error> {
        let has_only_read = self
            .transaction
            .as_ref()
            .filter(|open| open.is_managed && open.suspect.is_none() && !open.did_more_than_read);
        // No other connection can read a database in memory while a transaction writes.
        let Some(open) = has_only_read.filter(|_| !self.has_state() && !self.tuning.is_in_memory) else {
            return Ok(Beside::Nothing);
        };
        let reads_committed = match (open.isolation, self.reads_committed_by_default, DB::ISOLATION) {
            _ if open.settings.iter().any(|(name, _)| name.eq_ignore_ascii_case("transaction_isolation")) => {
                false
            }
            (Some(asked), ..) => asked <= Isolation::ReadCommitted,
            (None, Some(known), _) => known,
            (None, None, None) => true,
            (None, None, Some(query)) => {
                let level = self.ask(query, &[]).await?.concat().concat();
                *self.reads_committed_by_default.insert(level.starts_with("read "))
            }
        };
        Ok(if reads_committed { Beside::Reads } else { Beside::Nothing })
    }

    fn note_loan(&mut self) {
        self.record.switches.lose_track();
        self.record.footprint.note_unseen_work();
        if self.tuning.reset_after_lending {
            self.record.pinned.survive(Residue::Possible);
            self.shared.status().was_lent = true;
            self.may_have_hidden(Hidden::InTriggers);
        }
        self.note_unseen_writes();
    }

    fn note_unseen_writes(&mut self) {
        if let Some(open) = &mut self.transaction {
            (open.may_have_written, open.did_more_than_read) = (true, true);
        }
    }

    /// Finds out what the borrower has done to the transaction, or whether it has left one open.
    async fn check_after(
        &mut self,
        loan: &Loan,
        mark: Option<SavepointName>,
        beside: Beside,
    ) -> Result<(), Error> {
        let check = async {
            match mark {
                Some(mark) => {
                    self.check_mark(mark, DB::HAS_ONLY_READ.filter(|_| beside == Beside::Reads)).await
                }
                None => self.follow_the_server().await.map(|()| self.note_unseen_writes()),
            }
        };
        if let Ok(checked) = timeout(CHECK_TIMEOUT, check).await {
            self.transaction
                .iter()
                .flat_map(|open| &open.ended)
                .for_each(|why| loan.context.note_conflict(why));
            return checked;
        }
        let silence =
            format!("a connection that was lent did not answer within {CHECK_TIMEOUT:?} of its return");
        self.give_up(Error::new(ErrorKind::ConnectionLost, silence.clone()));
        self.mark_is_lost(&silence);
        Ok(())
    }
}
