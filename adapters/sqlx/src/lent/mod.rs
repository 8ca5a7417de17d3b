//! The types that `acquire` and `begin` return.
//!
//! Each derefs to an executor of ours, which lets the pool see the statements that run on it. The executor derefs in
//! turn to sqlx's own type. Code that uses that type makes the loan *unseen*.

mod connection;
#[cfg(feature = "sea-orm")]
mod shared;
mod transaction;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use futures_util::future::lazy;
use futures_util::stream::{self, BoxStream};
use futures_util::{Stream, StreamExt, TryFutureExt, TryStreamExt};
use scopepool::Error;
use scopepool::adapter::{Access, Effects};
use scopepool::internal::rules::loans::{Beside, needs};
use scopepool::internal::{Borrower, Sql, Watch};
use scopepool::manager::Outcome;
use sqlx::{Describe, SqlStr};
use sqlx_core::ext::async_stream::TryAsyncStream;

use crate::backend::{Query, Step};
use crate::errors::Original;
use crate::session::{LentSession, Session};
use crate::{Backend, Sqlx, watched};
pub use connection::{ConnectionExecutor, PoolConnection};
#[cfg(feature = "sea-orm")]
pub(crate) use shared::SharedSavepoint;
pub use transaction::{Transaction, TransactionExecutor};

pub(crate) type SessionBorrower<DB> = Borrower<Sqlx<DB>, Option<LentSession<DB>>>;

/// A lent session, with the link through which it reports to its context.
pub(crate) struct Lent<DB: Backend> {
    // The session is dropped first, so that it is already returning when the context learns that the loan has ended.
    session: LentSession<DB>,
    borrower: SessionBorrower<DB>,
}

/// A statement that is running. Dropping this before the statement's end tells the session so.
struct Running<'a, DB: Backend> {
    lent: &'a mut Lent<DB>,
    /// The statement's effects, or `None` once it has ended.
    effects: Option<Effects>,
    /// Set once a stream's caller has had a row.
    was_read: Option<Arc<AtomicBool>>,
}

impl<DB: Backend> Drop for Running<'_, DB> {
    fn drop(&mut self) {
        let was_read = self.was_read.as_ref().is_some_and(|flag| flag.load(Relaxed));
        if let Some(effects) = self.effects
            && self.lent.session.get_mut().note_dropped_statement(effects, was_read)
        {
            self.lent.borrower.statement_was_dropped();
        }
    }
}

impl<DB: Backend> Lent<DB> {
    pub fn new(session: LentSession<DB>, borrower: SessionBorrower<DB>) -> Self {
        Self { session, borrower }
    }

    /// Returns the session, for a borrower that is about to use sqlx's own connection.
    fn expose(&mut self) -> &mut Session<DB> {
        if !self.session.get().is_unseen() {
            self.borrower.note_unseen_work();
            self.hold_reads_back();
        }
        let session = self.session.get_mut();
        session.expose();
        session
    }

    /// Makes the context's reads wait for this loan. Writes on a lent connection join the context's transaction at
    /// once, so a read on a second connection could miss them.
    fn hold_reads_back(&self) {
        if !self.session.get().is_lent_as_transaction() {
            self.session.loan.hold_reads_back();
        }
    }

    fn error(&self, error: Error) -> sqlx::Error {
        Original::take_from(self.borrower.failed(error))
    }

    /// Opens a savepoint inside the loan's innermost level, and returns its depth.
    async fn begin_inner(&mut self, is_read_only: bool) -> sqlx::Result<usize> {
        self.session.get_mut().begin_inner(is_read_only).await.map_err(|error| self.error(error))
    }

    async fn end_inner(&mut self, depth: usize, outcome: Outcome) -> sqlx::Result<()> {
        self.session.get_mut().end_inner(depth, outcome).await.map_err(|error| self.error(error))
    }

    async fn run<T>(
        &mut self,
        effects: Effects,
        was_read: Option<Arc<AtomicBool>>,
        work: impl AsyncFnOnce(&mut Session<DB>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let run = async {
            self.session.get().check_usable()?;
            let _in_use = self.borrower.admit(&effects)?;
            let session = self.session.get_mut();
            session.before_statement(&effects).await?;
            let settings = self.borrower.settings_here(session.loan_settings());
            let has_other_settings = settings.is_some();
            session.want(settings)?;
            if needs(&effects) != Some(Beside::Reads) {
                self.hold_reads_back();
            }
            let mut running = Running { lent: self, effects: Some(effects), was_read };
            let result = work(running.lent.session.get_mut()).await;
            running.effects = None;
            if has_other_settings {
                Box::pin(running.lent.session.get_mut().restore_loan_settings()).await;
            }
            result
        };
        run.await.map_err(|error| self.borrower.failed(error))
    }

    /// Analyses a query's SQL, and starts timing it.
    fn start(&self, query: &Query<DB>) -> (Effects, Watch<'static>) {
        let sql = Sql::of(query.text(), DB::DIALECT);
        (sql.effects(), self.borrower.watch(&sql))
    }

    /// Folds the whole reply into one value.
    pub async fn gather<T: Default + Send + 'static>(
        &mut self,
        query: sqlx::Result<Query<DB>>,
        add: fn(&mut T, Step<DB>),
    ) -> sqlx::Result<T> {
        let query = query?;
        let (effects, mut watch) = self.start(&query);
        let run =
            self.run(effects, None, async move |session| session.gather((query, effects), None, add).await);
        watched::end(Some(&mut watch), &effects, run.await).map_err(Original::take_from)
    }

    pub async fn first_row(&mut self, query: sqlx::Result<Query<DB>>) -> sqlx::Result<Option<DB::Row>> {
        let query = query?;
        let (effects, mut watch) = self.start(&query);
        let run =
            self.run(effects, None, async move |session| session.first_row((query, effects), None).await);
        watched::end(Some(&mut watch), &effects, run.await).map_err(Original::take_from)
    }

    pub fn stream(&mut self, query: sqlx::Result<Query<DB>>) -> BoxStream<'_, sqlx::Result<Step<DB>>> {
        let may_write =
            |query: &Query<DB>| Sql::of(query.text(), DB::DIALECT).effects().access != Access::Reads;
        // A caller that drops the remaining rows must not cancel the write's commit.
        if self.session.get().wraps_statements() && query.as_ref().is_ok_and(may_write) {
            let steps = self.gather(query, Vec::push);
            return steps.map_ok(|steps| stream::iter(steps).map(Ok)).try_flatten_stream().boxed();
        }
        lazy(move |_| query.map(|query| self.stream_now(query))).try_flatten_stream().boxed()
    }

    fn stream_now(&mut self, query: Query<DB>) -> impl Stream<Item = sqlx::Result<Step<DB>>> {
        let ((effects, watch), was_read) = (self.start(&query), Arc::new(AtomicBool::new(false)));
        let noted = was_read.clone();
        // This stream can only yield sqlx's error, so the pool's error travels as the source of one.
        let steps = TryAsyncStream::new(move |rows| async move {
            let work = async move |session: &mut Session<DB>| session.stream_to((query, effects), rows).await;
            self.run(effects, Some(was_read), work)
                .await
                .map_err(|error| sqlx::Error::Configuration(error.into()))
        });
        let steps = steps.inspect_ok(move |_| noted.store(true, Relaxed));
        let steps = steps.map_err(|error| crate::pool_error(&error).expect("it was put there").clone());
        watched::stream::<DB, _>(Some(watch), effects, steps, std::slice::from_ref)
            .map_err(Original::take_from)
    }

    pub async fn prepare(&mut self, sql: SqlStr, types: Vec<DB::TypeInfo>) -> sqlx::Result<DB::Statement> {
        let run =
            self.run(Effects::default(), None, async move |session| session.prepare(sql, types, None).await);
        run.await.map_err(Original::take_from)
    }

    pub async fn describe(&mut self, sql: SqlStr) -> sqlx::Result<Describe<DB>> {
        let run =
            self.run(Effects::default(), None, async move |session| session.describe_sql(sql, None).await);
        run.await.map_err(Original::take_from)
    }
}
