//! The borrower's side of a loan: `acquire`, `begin` and their kin.

use std::future::ready;
use std::sync::Arc;

use scopepool::adapter::{Effects, Replies};
use scopepool::rules::loans::{Beside, read_begin};
use scopepool::{Context, Error};
use sqlx::pool::PoolConnection;
use sqlx::{SqlStr, Transaction};

use crate::errors::misuse;
use crate::loan::{Loan, Site};
use crate::session::LoanRequest;
use crate::target::{CoreHandle, Target, make_way};
use crate::{Backend, Connection};

/// Makes what the borrower gets, from the connection and its own pool of sqlx's.
pub(crate) trait Wrap<DB: Backend, T>: Clone + Send + Sync + 'static {
    fn wrap(
        self,
        connection: PoolConnection<DB>,
        home: sqlx::Pool<DB>,
    ) -> impl Future<Output = sqlx::Result<T>> + Send;

    /// See [`LoanRequest::is_writer`].
    fn is_writer(&self) -> bool {
        false
    }

    /// See [`LoanRequest::is_bare`].
    fn is_bare(&self) -> bool {
        false
    }

    /// Whether the borrower has asked to be read-only, whatever its handle and its context say.
    fn is_read_only(&self) -> bool {
        false
    }
}

#[derive(Clone)]
struct AsItIs {
    is_writer: bool,
    is_bare: bool,
    is_read_only: bool,
}

impl<DB: Backend> Wrap<DB, PoolConnection<DB>> for AsItIs {
    fn wrap(
        self,
        connection: PoolConnection<DB>,
        _: sqlx::Pool<DB>,
    ) -> impl Future<Output = sqlx::Result<PoolConnection<DB>>> + Send {
        ready(Ok(connection))
    }

    fn is_writer(&self) -> bool {
        self.is_writer
    }

    fn is_bare(&self) -> bool {
        self.is_bare
    }

    fn is_read_only(&self) -> bool {
        self.is_read_only
    }
}

impl<DB: Backend> Target<'_, DB> {
    pub async fn acquire(self, site: Site) -> sqlx::Result<PoolConnection<DB>> {
        Ok(self.borrow(site, AsItIs { is_writer: false, is_bare: true, is_read_only: false }).await?.0)
    }

    /// Begins a transaction by `statement`, or by sqlx's own. In a managed transaction it opens a savepoint.
    pub async fn begin(
        self,
        site: Site,
        mut statement: Option<SqlStr>,
    ) -> sqlx::Result<Transaction<'static, DB>> {
        let is_read_only = match statement.take_if(|_| Context::current().is_managed()) {
            Some(statement) => Box::pin(as_savepoint(statement)).await?,
            None => false,
        };
        let takes_lock =
            |word: &str| ["immediate", "exclusive"].iter().any(|mode| word.eq_ignore_ascii_case(mode));
        let is_writer =
            statement.as_ref().is_some_and(|text| text.as_str().split([' ', ';']).any(takes_lock));
        let (connection, loan) =
            self.borrow(site, AsItIs { is_writer, is_bare: false, is_read_only }).await?;
        let open = Transaction::begin(connection, statement).await?;
        loan.begun();
        Ok(open)
    }

    pub async fn borrow<T: Send + 'static>(
        self,
        site: Site,
        wrap: impl Wrap<DB, T>,
    ) -> sqlx::Result<(T, Arc<Loan>)> {
        let run = async {
            // A loan is withdrawn if this future is parked while others wait, and then it asks again.
            loop {
                let mut borrowed = None;
                let handle = match &self {
                    Self::Pool(pool) => &*borrowed.insert(pool.get_for(site).await?),
                    Self::Handle(handle) => handle.as_ref(),
                    Self::Connection(_) => unreachable!("a hook's connection is no `Acquire`"),
                };
                let (replies, loan) = match make_way(handle, Some(Beside::Anything)).await? {
                    Some(detour) => {
                        Box::pin(detour.run(ask(&detour.handle, site, true, wrap.clone()))).await?
                    }
                    None => {
                        let is_last_use = matches!(self, Self::Pool(_)) && Context::current().is_none();
                        ask(handle, site, is_last_use, wrap.clone()).await?
                    }
                };
                drop(borrowed);
                if let Some(lent) = replies.first().await? {
                    loan.take();
                    return Ok((lent, loan));
                }
            }
        };
        run.await.map_err(|error| self.error(error))
    }
}

/// Asks the handle's connection for a loan. `is_last_use` says that nothing else will use that before its return.
async fn ask<DB: Backend, T: Send + 'static>(
    handle: &CoreHandle<DB>,
    site: Site,
    is_last_use: bool,
    wrap: impl Wrap<DB, T>,
) -> Result<(Replies<Option<T>>, Arc<Loan>), Error> {
    let mut loan = None;
    let submit = |connection: &Connection<DB>| {
        let request = LoanRequest {
            entry: connection.add_loan(site, false),
            is_last_use: is_last_use && handle.is_reset_on_return(),
            is_writer: wrap.is_writer(),
            is_bare: wrap.is_bare(),
            is_read_only: wrap.is_read_only() || handle.is_read_only(),
        };
        loan = Some(request.entry.loan.clone());
        connection.operate_now(|session, outlet| {
            Box::pin(session.lend(request, |connection, home| wrap.wrap(connection, home), outlet))
        })
    };
    let replies = handle.operate(Effects::unseen(), submit).await?;
    Ok((replies, loan.expect("the work has been submitted")))
}

/// Checks that a savepoint can stand for the transaction that `statement` begins, and says whether that is read-only.
async fn as_savepoint(statement: SqlStr) -> Result<bool, Error> {
    let refusal = || {
        misuse(
            "inside a transaction, `begin_with` opens a savepoint, which cannot have \
             what this statement asks for; use Propagation::RequiresNew",
        )
    };
    let asked = read_begin(statement.as_str()).ok_or_else(refusal)?;
    if let Some(level) = asked.isolation.filter(|_| Context::current().in_transaction()) {
        // Joining fails if the transaction's level is weaker.
        scopepool::Transaction::new().isolation(level).run(ready(Ok::<_, Error>(()))).await?;
    }
    Ok(asked.read_only)
}
