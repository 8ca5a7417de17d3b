//! The transaction type that `begin` returns.

use std::fmt;
use std::ops::{Deref, DerefMut};

use scopepool::manager::Outcome;

use super::Lent;
use crate::Backend;
use crate::errors::Original;
use crate::session::{Conclusion, Held, Return};

/// A transaction from [`Pool::begin`](crate::Pool::begin), in the place of sqlx's `Transaction`. Inside another transaction it
/// is a savepoint. Dropping it rolls back.
///
/// Run queries on `&mut *transaction`, where the pool sees them. It also coerces to `&mut sqlx::Transaction` and to
/// `&mut PgConnection` and the like. The pool cannot see what runs there, so it then asks the server at the commit, and
/// resets the connection on its return.
///
/// ```no_run
/// # #[cfg(feature = "postgres")] async fn example(pool: scopepool_sqlx::PgPool) -> Result<(), sqlx::Error> {
/// let mut transaction: scopepool_sqlx::PgTransaction<'static> = pool.begin().await?;
/// sqlx::query("DELETE FROM carts").execute(&mut *transaction).await?;
/// transaction.commit().await?;
/// # Ok(()) }
/// ```
pub struct Transaction<'c, DB: Backend>(Level<'c, DB>);

enum Level<'c, DB: Backend> {
    /// The outermost level owns the loan, which ends with it.
    Outermost(TransactionExecutor<DB>),
    Inner(Savepoint<'c, DB>),
}

struct Savepoint<'c, DB: Backend> {
    executor: &'c mut TransactionExecutor<DB>,
    depth: usize,
}

/// What a [`Transaction`] derefs to: an [`Executor`](sqlx::Executor) whose statements the pool sees.
pub struct TransactionExecutor<DB: Backend>(pub(crate) Lent<DB>);

impl<DB: Backend> Transaction<'_, DB> {
    pub(crate) fn new(lent: Lent<DB>) -> Self {
        Self(Level::Outermost(TransactionExecutor(lent)))
    }

    /// Releases a savepoint, or rolls back to it. A whole transaction must end by `commit`, which settles its outcome.
    #[cfg(feature = "sea-orm")]
    pub(super) async fn end_savepoint(self, outcome: Outcome) -> sqlx::Result<()> {
        self.0.end(outcome).await
    }

    /// Opens a savepoint inside it.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(mut outer: scopepool_sqlx::PgTransaction<'_>) -> Result<(), sqlx::Error> {
    /// let mut inner = outer.begin().await?;
    /// sqlx::query("DELETE FROM carts").execute(&mut *inner).await?;
    /// inner.rollback().await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// [`RolledBack`](scopepool::ErrorKind::RolledBack) if an earlier error has aborted the transaction.
    pub async fn begin(&mut self) -> sqlx::Result<Transaction<'_, DB>> {
        let executor = &mut **self;
        let depth = executor.0.begin_inner(false).await?;
        Ok(Transaction(Level::Inner(Savepoint { executor, depth })))
    }

    /// Commits, or releases the savepoint. `Ok` from a whole transaction means committed, and that commit runs to its end even
    /// if this future is dropped.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool_sqlx::PgPool) -> Result<(), sqlx::Error> {
    /// pool.begin().await?.commit().await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// [`pool_error`](crate::pool_error) gives [`RolledBack`](scopepool::ErrorKind::RolledBack) if it has not committed, even
    /// where the cause was an error that you ignored, and [`InDoubt`](scopepool::ErrorKind::InDoubt) if it may have.
    pub async fn commit(self) -> sqlx::Result<()> {
        match self.0 {
            Level::Outermost(TransactionExecutor(Lent { session, borrower }))
                if session.get().has_own_transaction() =>
            {
                let send = |receipt: Option<_>| {
                    session
                        .give_back(Return::Commit(receipt.map_or(Conclusion::Commit, Conclusion::CommitWith)))
                };
                borrower.commit(send).await.map_err(Original::take_from)
            }
            level => level.end(Outcome::Commit).await,
        }
    }

    /// Rolls back, or back to the savepoint.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool_sqlx::PgPool) -> Result<(), sqlx::Error> {
    /// pool.begin().await?.rollback().await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// [`InDoubt`](scopepool::ErrorKind::InDoubt) if some of its work may have committed before, and
    /// [`RolledBack`](scopepool::ErrorKind::RolledBack) if the transaction around a savepoint is lost too.
    pub async fn rollback(self) -> sqlx::Result<()> {
        self.0.end(Outcome::Rollback).await
    }
}

impl<DB: Backend> Level<'_, DB> {
    async fn end(self, outcome: Outcome) -> sqlx::Result<()> {
        match self {
            Self::Outermost(TransactionExecutor(Lent { session, mut borrower })) => {
                let why = if outcome == Outcome::Commit {
                    Return::Commit(Conclusion::Commit)
                } else {
                    Return::RollBack
                };
                session.give_back(why)?;
                borrower.next().await.map(drop).map_err(Original::take_from)
            }
            Self::Inner(savepoint) => savepoint.executor.0.end_inner(savepoint.depth, outcome).await,
        }
    }
}

impl<DB: Backend> Drop for Savepoint<'_, DB> {
    fn drop(&mut self) {
        self.executor.0.session.get_mut().drop_inner(self.depth);
    }
}

impl<DB: Backend> Deref for Transaction<'_, DB> {
    type Target = TransactionExecutor<DB>;

    fn deref(&self) -> &Self::Target {
        match &self.0 {
            Level::Outermost(executor) => executor,
            Level::Inner(savepoint) => savepoint.executor,
        }
    }
}

impl<DB: Backend> DerefMut for Transaction<'_, DB> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        match &mut self.0 {
            Level::Outermost(executor) => executor,
            Level::Inner(savepoint) => savepoint.executor,
        }
    }
}

impl<DB: Backend> Deref for TransactionExecutor<DB> {
    type Target = sqlx::Transaction<'static, DB>;

    fn deref(&self) -> &Self::Target {
        let Held::Wrapped(transaction) = self.0.session.get().held() else {
            unreachable!("it was lent wrapped")
        };
        transaction
    }
}

impl<DB: Backend> DerefMut for TransactionExecutor<DB> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        let Held::Wrapped(transaction) = self.0.expose().held_mut() else {
            unreachable!("it was lent wrapped")
        };
        transaction
    }
}

impl<DB: Backend> AsMut<DB::Connection> for Transaction<'_, DB> {
    fn as_mut(&mut self) -> &mut DB::Connection {
        self
    }
}

impl<DB: Backend> AsMut<DB::Connection> for TransactionExecutor<DB> {
    fn as_mut(&mut self) -> &mut DB::Connection {
        self
    }
}

impl<DB: Backend> fmt::Debug for Transaction<'_, DB> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction").finish_non_exhaustive()
    }
}

impl<DB: Backend> fmt::Debug for TransactionExecutor<DB> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TransactionExecutor").finish_non_exhaustive()
    }
}
