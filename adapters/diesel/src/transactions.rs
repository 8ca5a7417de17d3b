//! Runs Diesel's transactions as scopepool's `Nested` transactions.

use std::fmt;
use std::num::NonZeroU32;
use std::sync::{Arc, Weak};

use diesel::QueryResult;
use diesel::connection::{InstrumentationEvent, TransactionDepthChange, TransactionManagerStatus};
use diesel::result::Error::NotInTransaction;
use diesel_async::TransactionManager;
use scopepool::internal::test_transaction;
use scopepool::{Error, OpenTransaction, Propagation, Transaction};

use crate::PgHandle;

/// The transactions that Diesel has begun on one handle, outermost first.
#[derive(Default)]
pub struct Transactions {
    levels: Vec<DieselLevel>,
    /// The same levels in Diesel's form, which is brought up to date whenever Diesel asks for it.
    status: TransactionManagerStatus,
    /// Whether these levels are inside a test transaction that covers the whole pool.
    is_in_test: bool,
}

enum DieselLevel {
    /// Begun by `begin_transaction`. No future runs in its context, so each query of the handle has to enter it.
    ByHand(OpenTransaction),
    /// The body of `transaction` is running, in its own context. It has ended when this reference can no longer be
    /// upgraded.
    Body(Weak<()>),
}

impl Transactions {
    /// The levels that are still open. A body's future may have been dropped, together with whatever was begun
    /// inside it.
    fn open(&self) -> &[DieselLevel] {
        let is_over =
            |level: &DieselLevel| matches!(level, DieselLevel::Body(body) if body.strong_count() == 0);
        &self.levels[..self.levels.iter().position(is_over).unwrap_or(self.levels.len())]
    }

    fn depth(&self) -> NonZeroU32 {
        NonZeroU32::new(self.open().len() as u32).unwrap_or(NonZeroU32::MIN)
    }

    /// Runs `work` in the innermost open transaction.
    pub(crate) async fn enter<T>(&self, work: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        match self.open().last() {
            Some(DieselLevel::ByHand(open)) => open.run(work).await,
            _ => work.await,
        }
    }

    async fn begin(&mut self) -> Result<OpenTransaction, Error> {
        self.levels.truncate(self.open().len());
        self.enter(Transaction::new().propagation(Propagation::Nested).begin()).await
    }

    pub(crate) async fn begin_test(handle: &mut PgHandle) -> QueryResult<()> {
        assert!(
            handle.transactions.open().is_empty() && !handle.transactions.is_in_test,
            "a transaction is open already"
        );
        handle.transactions.is_in_test = test_transaction::begin(handle.as_ref()).await?;
        if handle.transactions.is_in_test { Ok(()) } else { Self::begin_transaction(handle).await }
    }

    fn take_innermost(&mut self) -> QueryResult<OpenTransaction> {
        self.levels.truncate(self.open().len());
        match self.levels.pop_if(|level| matches!(level, DieselLevel::ByHand(_))) {
            Some(DieselLevel::ByHand(open)) => Ok(open),
            _ => Err(NotInTransaction),
        }
    }
}

impl fmt::Debug for Transactions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transactions").field("open", &self.open().len()).finish()
    }
}

/// An async closure whose future is `Send`. diesel-async asks the same through a trait that it does not export.
pub trait Body<A, R> {
    fn run(self, argument: A) -> impl Future<Output = R> + Send;
}

impl<A, R, F: FnOnce(A) -> Fut, Fut: Future<Output = R> + Send> Body<A, R> for F {
    fn run(self, argument: A) -> impl Future<Output = R> + Send {
        self(argument)
    }
}

impl TransactionManager<PgHandle> for Transactions {
    type TransactionStateData = Self;

    async fn begin_transaction(handle: &mut PgHandle) -> QueryResult<()> {
        let open = handle.transactions.begin().await?;
        handle.transactions.levels.push(DieselLevel::ByHand(open));
        handle.report(InstrumentationEvent::begin_transaction(handle.transactions.depth()));
        Ok(())
    }

    async fn rollback_transaction(handle: &mut PgHandle) -> QueryResult<()> {
        handle.report(InstrumentationEvent::rollback_transaction(handle.transactions.depth()));
        if handle.transactions.open().is_empty() && std::mem::take(&mut handle.transactions.is_in_test) {
            test_transaction::end(handle.as_ref());
            return Ok(());
        }
        Ok(handle.transactions.take_innermost()?.rollback().await?)
    }

    async fn commit_transaction(handle: &mut PgHandle) -> QueryResult<()> {
        handle.report(InstrumentationEvent::commit_transaction(handle.transactions.depth()));
        Ok(handle.transactions.take_innermost()?.commit().await?)
    }

    fn transaction_manager_status_mut(handle: &mut PgHandle) -> &mut TransactionManagerStatus {
        let mut status = TransactionManagerStatus::default();
        if let TransactionManagerStatus::Valid(valid) = &mut status {
            for _ in 0..handle.transactions.open().len() + usize::from(handle.transactions.is_in_test) {
                let _fails_only_past_u32 =
                    valid.change_transaction_depth(TransactionDepthChange::IncreaseDepth);
            }
        }
        handle.transactions.status = status;
        &mut handle.transactions.status
    }

    /// The body runs in the transaction's context, so every handle that it gets is part of it too.
    #[expect(clippy::manual_async_fn, reason = "an `async fn` would need `R` and `E` to outlive `'conn`")]
    fn transaction<'a, 'conn, F, R, E>(
        handle: &'conn mut PgHandle,
        body: F,
    ) -> impl Future<Output = Result<R, E>> + Send + 'conn
    where
        for<'r> F: Body<&'r mut PgHandle, Result<R, E>> + Send + 'a,
        E: From<diesel::result::Error> + Send,
        R: Send,
        'a: 'conn,
    {
        async move {
            let convert = |error: Error| E::from(error.into());
            let (open, running) = (handle.transactions.begin().await.map_err(convert)?, Arc::new(()));
            handle.transactions.levels.push(DieselLevel::Body(Arc::downgrade(&running)));
            let depth = handle.transactions.depth();
            handle.report(InstrumentationEvent::begin_transaction(depth));
            let result = open.run(async { Ok(body.run(&mut *handle).await) }).await.map_err(convert)?;
            drop(running);
            if result.is_ok() {
                handle.report(InstrumentationEvent::commit_transaction(depth));
                open.commit().await.map_err(convert)?;
            } else {
                handle.report(InstrumentationEvent::rollback_transaction(depth));
                open.rollback().await.map_err(convert)?;
            }
            result
        }
    }
}
