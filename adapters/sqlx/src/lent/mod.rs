//! What `acquire` and `begin` return.
//!
//! Each derefs to an executor of ours, which shows the pool the statements that run on it. That derefs in turn to sqlx's own
//! type, and code that goes so far makes the loan *unseen*.

mod connection;
mod transaction;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryFutureExt, TryStreamExt};
use scopepool::Error;
use scopepool::adapter::{Access, Borrower, Effects};
use scopepool::rules::loans::{Beside, needs};
use scopepool::rules::spans;
use sqlx::{Describe, SqlStr};
use sqlx_core::ext::async_stream::TryAsyncStream;
use tracing::Instrument;

use crate::backend::{Query, Step};
use crate::effects::effects_of;
use crate::errors::Original;
use crate::session::{LentSession, Session};
use crate::{Backend, Sqlx};
pub use connection::{ConnectionExecutor, PoolConnection};
pub use transaction::{Transaction, TransactionExecutor};

pub(crate) type SessionBorrower<DB> = Borrower<Sqlx<DB>, Option<LentSession<DB>>>;

/// A session that is lent, and the way back to its context.
pub(crate) struct Lent<DB: Backend> {
    // The session is dropped first, so that it is on its way back when the context hears of that.
    session: LentSession<DB>,
    borrower: SessionBorrower<DB>,
}

/// A statement that is running. Dropping this before the statement's end tells the session so.
struct Running<'a, DB: Backend> {
    lent: &'a mut Lent<DB>,
    /// `None` once it has ended.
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

    /// The session, for a borrower that is about to use sqlx's own connection.
    fn expose(&mut self) -> &mut Session<DB> {
        if !self.session.get().is_unseen() {
            self.borrower.note_unseen_work();
            self.hold_reads_back();
        }
        let session = self.session.get_mut();
        session.expose();
        session
    }

    /// What runs on a plain connection is part of its context's transaction at once, so from now on a read on a second
    /// connection could miss it.
    fn hold_reads_back(&self) {
        if !self.session.get().is_lent_as_transaction() {
            self.session.loan.hold_reads_back();
        }
    }

    fn error(&self, error: Error) -> sqlx::Error {
        Original::take_from(self.borrower.failed(error))
    }

    async fn run<T>(
        &mut self,
        effects: Effects,
        was_read: Option<Arc<AtomicBool>>,
        work: impl AsyncFnOnce(&mut Session<DB>) -> Result<T, Error>,
    ) -> sqlx::Result<T> {
        let span = spans::statement_span(DB::DIALECT);
        spans::name(&span, &effects);
        let run = async {
            self.session.get().check_usable()?;
            let _in_use = self.borrower.admit(&effects)?;
            self.session.get_mut().before_statement(&effects).await?;
            if needs(&effects) != Some(Beside::Reads) {
                self.hold_reads_back();
            }
            let mut running = Running { lent: self, effects: Some(effects), was_read };
            let result = work(running.lent.session.get_mut()).await;
            running.effects = None;
            result
        };
        run.instrument(span).await.map_err(|error| self.error(error))
    }

    /// Folds the whole reply into one value.
    pub async fn gather<T: Default + Send + 'static>(
        &mut self,
        query: sqlx::Result<Query<DB>>,
        add: fn(&mut T, Step<DB>),
    ) -> sqlx::Result<T> {
        let call = with_effects(query?);
        self.run(call.1, None, async move |session| session.gather(call, None, add).await).await
    }

    pub async fn first_row(&mut self, query: sqlx::Result<Query<DB>>) -> sqlx::Result<Option<DB::Row>> {
        let call = with_effects(query?);
        self.run(call.1, None, async move |session| session.first_row(call, None).await).await
    }

    pub fn stream(&mut self, query: sqlx::Result<Query<DB>>) -> BoxStream<'_, sqlx::Result<Step<DB>>> {
        let call = match query.map(with_effects) {
            // A caller that drops the rest of the rows must not take the write's commit along.
            Ok((query, effects))
                if effects.access != Access::Reads && self.session.get().wraps_statements() =>
            {
                let steps = self.gather(Ok(query), Vec::push);
                return steps.map_ok(|steps| stream::iter(steps).map(Ok)).try_flatten_stream().boxed();
            }
            call => call,
        };
        let was_read = Arc::new(AtomicBool::new(false));
        let noted = was_read.clone();
        let steps = TryAsyncStream::new(move |rows| async move {
            let call = call?;
            self.run(call.1, Some(was_read), async move |session| session.stream_to(call, rows).await).await
        });
        steps.inspect_ok(move |_| noted.store(true, Relaxed)).boxed()
    }

    pub async fn prepare(&mut self, sql: SqlStr, types: Vec<DB::TypeInfo>) -> sqlx::Result<DB::Statement> {
        self.run(Effects::default(), None, async move |session| session.prepare(sql, types, None).await).await
    }

    pub async fn describe(&mut self, sql: SqlStr) -> sqlx::Result<Describe<DB>> {
        self.run(Effects::default(), None, async move |session| session.describe_sql(sql, None).await).await
    }
}

fn with_effects<DB: Backend>(query: Query<DB>) -> (Query<DB>, Effects) {
    let effects = effects_of(query.text(), DB::DIALECT);
    (query, effects)
}
