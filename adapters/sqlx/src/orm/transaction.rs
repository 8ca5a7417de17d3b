//! The transactions that SeaORM's `begin` and `transaction` open.

use std::fmt::{self, Debug};
use std::panic::Location;

use async_trait::async_trait;
use scopepool::internal::{ContextExt, read_write};
use scopepool::manager::{Outcome, Properties};
use scopepool::{Context, Isolation, OpenTransaction, Propagation, Transaction};
use sea_orm::{AccessMode, DbErr, IsolationLevel, TransactionError, TransactionOptions, TransactionSession};

use super::{Body, Place, failure};
use crate::lent::SharedSavepoint;
use crate::target::Target;
use crate::{Backend, Pool};

const NOT_A_CONTEXT: &str = "this is the closure of SeaORM's `transaction` on a savepoint from `begin`, whose rollback \
    could undo neither work on a pool nor a hook; query the closure's argument, open that savepoint with `transaction` \
    too, or make the work independent with Propagation::NotSupported";

/// What SeaORM's `begin` gives on a [`Pool`]: a transaction, or a savepoint in the current one.
/// Dropping it rolls back.
pub struct OrmTransaction<DB: Backend> {
    form: Form<DB>,
}

enum Form<DB: Backend> {
    /// A managed transaction, or the savepoint of a closure in one. Queries on the pool join it where it is current.
    Context(Pool<DB>, OpenTransaction),
    /// A savepoint from `begin`, or one inside that. It stays open while the transaction's other work goes on, so it
    /// borrows one connection, as sqlx's `begin` does. A `Nested` context would hold up the work on all pools.
    Loan(SharedSavepoint<DB>),
}

/// Who ends a transaction.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Ended {
    ByHand,
    ByItsBody,
}

fn properties(options: TransactionOptions) -> Properties {
    let mut properties = Properties::default();
    properties.read_only = options.access_mode == Some(AccessMode::ReadOnly);
    properties.isolation = options.isolation_level.map(|level| match level {
        IsolationLevel::ReadUncommitted => Isolation::ReadUncommitted,
        IsolationLevel::ReadCommitted => Isolation::ReadCommitted,
        IsolationLevel::RepeatableRead => Isolation::RepeatableRead,
        IsolationLevel::Serializable => Isolation::Serializable,
    });
    properties
}

fn nested(options: TransactionOptions) -> Transaction {
    let asked = properties(options);
    let transaction = Transaction::new().propagation(Propagation::Nested).read_only(asked.read_only);
    let transaction = read_write(transaction, options.access_mode == Some(AccessMode::ReadWrite));
    asked.isolation.into_iter().fold(transaction, Transaction::isolation)
}

impl<DB: Backend> OrmTransaction<DB> {
    pub(super) fn place(&self) -> Place<'_, DB> {
        match &self.form {
            Form::Context(pool, open) => Place::Pool(pool, Some(open)),
            Form::Loan(savepoint) => Place::Loan(savepoint),
        }
    }

    #[track_caller]
    pub(super) fn begin_in(
        outer: Place<'_, DB>,
        options: TransactionOptions,
        ended: Ended,
    ) -> Body<'_, Self, DbErr> {
        let (call_site, asked, managed) = (Location::caller(), properties(options), nested(options).begin());
        Box::pin(outer.enter(async move {
            let savepoint = match outer {
                Place::Loan(outer) => outer.begin(call_site, asked).await,
                Place::Pool(pool, _) if ended == Ended::ByHand && Context::current().is_managed() => {
                    Target::Pool(pool.clone())
                        .begin_savepoint(call_site, asked)
                        .await
                        .map(SharedSavepoint::new)
                }
                Place::Pool(pool, _) => {
                    return Ok(Self { form: Form::Context(pool.clone(), managed.await?) });
                }
            };
            Ok(Self { form: Form::Loan(savepoint.map_err(failure(DbErr::Exec))?) })
        }))
    }

    /// Runs the closure of SeaORM's `transaction`, and commits or rolls back by its result.
    pub(super) async fn run<F, T, E>(begin: Body<'_, Self, DbErr>, body: F) -> Result<T, TransactionError<E>>
    where
        F: for<'c> FnOnce(&'c Self) -> Body<'c, T, E> + Send,
        T: Send,
        E: fmt::Display + Debug + Send,
    {
        let open = begin.await?;
        let body = async { Ok::<_, DbErr>(body(&open).await) };
        let result = match &open.form {
            Form::Context(_, context) => context.run(body).await?,
            Form::Loan(_) => Context::refusing(NOT_A_CONTEXT).enter(body).await?,
        };
        if result.is_ok() {
            open.commit().await?
        } else {
            open.rollback().await?
        }
        result.map_err(TransactionError::Transaction)
    }

    /// Commits, or in another transaction, releases the savepoint.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(db: scopepool_sqlx::OrmPool<sqlx::Postgres>) -> Result<(), sea_orm::DbErr> {
    /// let open = sea_orm::TransactionTrait::begin(&db).await?;
    /// open.commit().await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As [`scopepool::OpenTransaction::commit`], inside a `DbErr`.
    pub async fn commit(self) -> Result<(), DbErr> {
        match self.form {
            Form::Context(_, open) => Ok(open.commit().await?),
            Form::Loan(savepoint) => savepoint.end(Outcome::Commit).await.map_err(failure(DbErr::Exec)),
        }
    }

    /// Rolls back, or in another transaction, back to the savepoint.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(db: scopepool_sqlx::OrmPool<sqlx::Postgres>) -> Result<(), sea_orm::DbErr> {
    /// let open = sea_orm::TransactionTrait::begin(&db).await?;
    /// open.rollback().await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As [`scopepool::OpenTransaction::rollback`], inside a `DbErr`.
    pub async fn rollback(self) -> Result<(), DbErr> {
        match self.form {
            Form::Context(_, open) => Ok(open.rollback().await?),
            Form::Loan(savepoint) => savepoint.end(Outcome::Rollback).await.map_err(failure(DbErr::Exec)),
        }
    }
}

#[async_trait]
impl<DB: Backend> TransactionSession for OrmTransaction<DB> {
    async fn commit(self) -> Result<(), DbErr> {
        Self::commit(self).await
    }

    async fn rollback(self) -> Result<(), DbErr> {
        Self::rollback(self).await
    }
}

impl<DB: Backend> Debug for OrmTransaction<DB> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("OrmTransaction").finish_non_exhaustive()
    }
}
