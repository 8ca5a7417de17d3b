//! The start and the end of a loan, as the connection's task sees them.
//!
//! `acquire` and `begin` send the whole session to the borrower, who runs its statements on it. sqlx's `Acquire` and
//! its `COPY` need sqlx's own types, so they get only the connection, and the pool does not see their SQL.

use std::sync::Arc;
use std::time::Duration;

use scopepool::adapter::{Control, Effects, Outlet};
use scopepool::internal::rules::loans::Beside;
use scopepool::internal::rules::outcome::escaped;
use scopepool::internal::rules::poolers;
use scopepool::internal::{ContextExt, WriterPass};
use scopepool::manager::Outcome;
use scopepool::{Error, ErrorKind, Isolation};
use sqlx::SqlStr;
use sqlx::pool::PoolConnection;
use tokio::select;
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::borrowed::{Lending, Lent};
use super::link::Held;
use super::{Conclusion, Session, Visibility};
use crate::Backend;
use crate::backend::Pooler;
use crate::errors::{Original, convert, misuse};
use crate::loan::{Kind, Loan, LoanGuard};

/// The timeout for cleaning up after a dropped loan. No caller waits for that, so no caller's deadline covers it.
const CHECK_TIMEOUT: Duration = Duration::from_secs(5);

/// What the session is told of a loan.
pub(crate) struct LoanRequest {
    pub entry: LoanGuard,
    pub form: Form,
    pub _pass: Option<WriterPass>,
    /// The connection goes straight back to the pool afterwards, and to its reset.
    pub is_last_use: bool,
    /// The borrower must not write, even if its transaction may.
    pub is_read_only: bool,
}

/// What the borrower gets.
#[derive(Clone)]
pub(crate) enum Form {
    Connection,
    /// A transaction that this statement begins, or a plain `BEGIN`. Inside a transaction it is a savepoint.
    Transaction(Option<SqlStr>),
    /// A `COPY` with these effects.
    #[cfg_attr(not(feature = "postgres"), expect(dead_code))]
    Copy(Effects),
}

/// Why a session comes back.
pub(crate) enum Return {
    Dropped,
    RollBack,
    Commit(Conclusion),
}

type WayBack<DB> = oneshot::Sender<(Box<Session<DB>>, Return)>;

/// A session in the hands of its borrower. Dropping this sends it back to its task.
pub(crate) struct LentSession<DB: Backend> {
    out: Option<(Box<Session<DB>>, WayBack<DB>)>,
    pub loan: Arc<Loan>,
}

impl<DB: Backend> LentSession<DB> {
    pub fn get(&self) -> &Session<DB> {
        &self.out.as_ref().expect("it is out until this value ends").0
    }

    pub fn get_mut(&mut self) -> &mut Session<DB> {
        &mut self.out.as_mut().expect("it is out until this value ends").0
    }

    /// Returns the session to its task. It fails if the loan has been cut off.
    pub fn give_back(mut self, why: Return) -> Result<(), Error> {
        let shared = &self.get().shared;
        if shared.status().loan.is_none() {
            return Err(shared.cut_off_result());
        }
        self.send(why)
    }

    fn send(&mut self, why: Return) -> Result<(), Error> {
        let Some((session, task)) = self.out.take() else { return Ok(()) };
        self.loan.give_back();
        task.send((session, why)).map_err(|(session, _)| session.shared.cut_off_result())
    }
}

impl<DB: Backend> Drop for LentSession<DB> {
    fn drop(&mut self) {
        let _nobody_asks = self.send(Return::Dropped);
    }
}

impl<DB: Backend> Session<DB> {
    /// Sends the session in `slot` to the caller, and returns `None` when the session is back.
    pub async fn lend_whole(
        slot: &mut Option<Box<Self>>,
        request: LoanRequest,
        outlet: &Outlet<Option<LentSession<DB>>>,
    ) -> Result<Option<LentSession<DB>>, Error> {
        if outlet.is_closed() {
            return Ok(None);
        }
        let loan = &request.entry.loan;
        let beside = super::session_in(slot).start_loan(&request, true, outlet.closed()).await?;
        let ((sender, receiver), mut back) = (oneshot::channel(), None);
        let lent = LentSession { out: slot.take().map(|session| (session, sender)), loan: loan.clone() };
        loan.offer(beside);
        outlet.lend(Some(lent), async { back = receiver.await.ok() }).await;
        let (session, why) = back.expect("it is sent back even when it is dropped");
        slot.insert(session).end_loan(&request, why).await.map(|()| None)
    }

    /// Sends the caller what `wrap` builds from the connection and its home pool, and returns `None` when the
    /// connection is back.
    pub async fn lend_connection<T, F: Future<Output = sqlx::Result<T>>>(
        &mut self,
        request: LoanRequest,
        wrap: impl FnOnce(PoolConnection<DB>, sqlx::Pool<DB>) -> F,
        outlet: &Outlet<Option<T>>,
    ) -> Result<Option<T>, Error> {
        if outlet.is_closed() {
            return Ok(None);
        }
        let loan = &request.entry.loan;
        // The context does not learn at once that such a loan was dropped, so no read may run on a second connection.
        let beside = match self.start_loan(&request, false, outlet.closed()).await? {
            Beside::Reads => Beside::Nothing,
            beside => beside,
        };
        match request.form {
            Form::Copy(effects) if effects.control == Control::None => self.note(effects),
            _ => self.expose(),
        }
        let (home, released) = (self.link.home.clone(), self.link.released.clone());
        let connection = self.link.take_out().map_err(|error| self.own_error(error))?;
        let wrapped = select! {
            biased;
            wrapped = wrap(connection, home) => wrapped.map(Some),
            // If sqlx's `begin` is dropped, it rolls back one level too many.
            () = outlet.closed(), if matches!(request.form, Form::Copy(_)) => Ok(None),
        };
        let (lent, refusal) = wrapped.map_or_else(|error| (None, Some(error)), |lent| (lent, None));
        let held = async {
            if lent.is_some() {
                loan.offer(beside);
                outlet.lend(lent, released.notified()).await;
            }
            loan.give_back();
        };
        let back = self.link.take_back(held).await;
        loan.give_back();
        if let Err(error) = back {
            self.own_error(error);
        }
        let refusal = refusal.map(|error| self.note_error(convert::<DB, _>(error, Original::new)));
        if matches!(request.form, Form::Copy(_)) {
            self.suspect(&unseen_failure());
        }
        self.end_loan(&request, Return::Dropped).await?;
        refusal.map_or(Ok(None), Err)
    }

    /// Readies the session for a loan. With `is_whole`, it also begins the transaction that the borrower has asked for.
    async fn start_loan(
        &mut self,
        request: &LoanRequest,
        is_whole: bool,
        unwanted: impl Future<Output = ()>,
    ) -> Result<Beside, Error> {
        self.check_usable()?;
        if matches!(request.form, Form::Connection) {
            self.check_bare_loan()?;
        }
        if !self.has_true_cache() {
            Box::pin(self.empty_cache()).await?;
        }
        if self.is_after_routine() {
            Box::pin(self.command("DISCARD PLANS")).await?;
        }
        self.cover(Effects::unseen(), false).await?;
        let own = match &request.form {
            Form::Transaction(statement) if is_whole => Some(statement),
            _ => None,
        };
        let (beside, lent) = match (&self.transaction, own) {
            (Some(_), Some(Some(_))) => {
                return Err(misuse(
                    "a local transaction is open, so `begin_with` cannot begin one; use `begin`",
                ));
            }
            (Some(_), _) => {
                let beside =
                    Box::pin(self.start_loan_in_transaction(request.is_read_only, own.is_some())).await?;
                (beside, if own.is_some() { Lent::Savepoint } else { Lent::InTransaction })
            }
            (None, Some(statement)) => {
                let beside = self.beside_scope();
                self.begin_own(statement.clone(), request.entry.loan.call_site, unwanted).await?;
                (beside, Lent::Transaction)
            }
            (None, None) => (self.beside_scope(), Lent::Alone),
        };
        self.lending = Some(Lending::new(lent, self.depth(), self.wanted.clone()));
        self.shared.status().loan = Some(Visibility::Seen);
        Ok(beside)
    }

    /// Gives the loan a savepoint of its own. That shows afterwards whether the transaction is still the same. And if sqlx
    /// rolls back one level too many, as it does after a failed `begin`, only that savepoint is undone.
    async fn start_loan_in_transaction(&mut self, is_read_only: bool, wraps: bool) -> Result<Beside, Error> {
        let beside = self.beside_transaction().await?;
        self.watch_commits().await?;
        self.guard_writes(is_read_only, &Effects::unseen()).await?;
        // An aborted transaction is refused here, as sqlx would answer a failure below with a rollback.
        self.verify().await?;
        if let Some(tag) = self.link.stopper().tag_transaction() {
            self.command(tag).await?;
        }
        let open = async {
            if self.depth() == 0 {
                let name = self.open_transaction()?.names.fresh();
                self.begin_counted(name.open()).await?;
            }
            match wraps {
                true => self.link.wrap(None).await.map_err(|error| self.own_error(error)),
                false => self.open_level().await,
            }
        };
        open.await.map(|()| beside).map_err(|error| self.give_up(error))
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

    /// Whether statements have left session state. What an unseen loan may have left does not count, as code that is
    /// written for sqlx's pool cannot rely on that.
    pub(super) fn has_state(&self) -> bool {
        self.shared.status().has_state()
    }

    /// Whether statements have left session state, or an unseen loan may have.
    pub(super) fn may_have_state(&self) -> bool {
        self.has_state() || self.shared.status().was_lent
    }

    fn beside_scope(&self) -> Beside {
        if self.has_state() { Beside::Nothing } else { Beside::Anything }
    }

    /// Decides what work a second connection may run in place of this one, which is in a transaction.
    async fn beside_transaction(&mut self) -> Result<Beside, Error> {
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

    /// Ends what the loan has opened, and finds out what an unseen borrower has done.
    async fn end_loan(&mut self, request: &LoanRequest, why: Return) -> Result<(), Error> {
        let is_dropped = matches!(why, Return::Dropped);
        // A connection that has come back through its home pool has no statement running.
        if request.entry.loan.kind == Kind::Ours {
            self.note_return(!matches!(why, Return::Commit(_)));
        }
        let is_plain = self.lending().is_plain();
        let result = if is_plain { Ok(()) } else { Box::pin(self.clean_up(request, why)).await };
        self.lending = None;
        self.shared.status().loan = None;
        if let Some(why) = self.transaction.as_ref().and_then(|open| open.ended.as_ref()) {
            request.entry.loan.context.note_conflict(why);
        }
        // Any failure of a dropped loan has already been recorded in the transaction.
        if is_dropped { Ok(()) } else { result }
    }

    async fn clean_up(&mut self, request: &LoanRequest, why: Return) -> Result<(), Error> {
        if matches!(self.link.held, Held::Out) && self.transaction.is_some() {
            // Whoever has the connection now must not keep the transaction's locks and settings.
            self.link.stopper().end_session().await;
        }
        self.finish_statement().await;
        if self.is_unseen() {
            let taken = self.lending().since.elapsed();
            self.review_buffers(taken, None);
        }
        let limit = if matches!(why, Return::Dropped) { CHECK_TIMEOUT } else { Duration::MAX };
        let ended = timeout(limit, self.end_lent(request, why)).await;
        let result = match ended {
            Ok(result) => result,
            Err(_) => {
                let silence = format!(
                    "a connection that was lent did not answer within {CHECK_TIMEOUT:?} of its return"
                );
                let error = self.give_up(Error::new(ErrorKind::ConnectionLost, silence));
                self.level_is_lost(&error).await;
                Err(error)
            }
        };
        if self.link.is_wrapped()
            && self.check_link().is_ok()
            && let Err(error) = self.link.unwrap(false).await
        {
            self.own_error(error);
        }
        result
    }

    async fn end_lent(&mut self, request: &LoanRequest, why: Return) -> Result<(), Error> {
        self.catch_up().await;
        let _a_write_leaves_the_transaction_suspect = self.check_guard().await;
        let outcome = if matches!(why, Return::Commit(_)) { Outcome::Commit } else { Outcome::Rollback };
        if self.lending().depth == 0 {
            self.follow_borrower(request).await?;
            return committed_early(outcome);
        }
        match self.lending().lent {
            Lent::Transaction => self.end_own(why, request.is_last_use).await,
            Lent::Savepoint => self.end_level(outcome).await,
            Lent::InTransaction | Lent::Alone => self.keep_level().await,
        }
    }

    /// Finds out whether an unseen borrower has left a transaction open, where the loan itself has none.
    async fn follow_borrower(&mut self, request: &LoanRequest) -> Result<(), Error> {
        if !self.is_unseen() || self.check_link().is_err() {
            return Ok(());
        }
        if self.depth() > 0 {
            return Err(self.give_up(misuse("a transaction of sqlx's was leaked on this connection")));
        }
        // A reset rolls back any transaction in its own round trip. But behind a pooler no reset is sent here.
        let is_left_to_the_reset =
            request.is_last_use && self.tuning.reset_after_lending && !self.tuning.transaction_pooler;
        // sqlx's own transaction has ended whatever was open.
        let has_ended = self.lending().lent == Lent::Alone && matches!(request.form, Form::Transaction(_));
        if !is_left_to_the_reset && !has_ended {
            self.follow_the_server().await?;
            self.note_unseen_writes();
        }
        Ok(())
    }
}

/// The result of ending a borrower's transaction that MySQL has already committed implicitly, as it does before DDL.
pub(super) fn committed_early(outcome: Outcome) -> Result<(), Error> {
    match outcome {
        Outcome::Commit => Ok(()),
        Outcome::Rollback => Err(escaped("MySQL has committed it before DDL, LOCK TABLES or the like")),
    }
}

/// A placeholder for the error that an unseen borrower may have had.
pub(super) fn unseen_failure() -> Error {
    Error::new(ErrorKind::Database, "a statement failed on a connection that was lent")
}
