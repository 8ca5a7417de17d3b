//! Starts a loan, for `acquire`, `begin` and their variants.

use std::future::ready;

use scopepool::adapter::Replies;
use scopepool::internal::rules::loans::{Beside, read_begin, takes_the_lock};
use scopepool::internal::{Borrower, ContextExt, HandleExt, PoolExt};
use scopepool::manager::Properties;
use scopepool::{Context, Error};
use sqlx::SqlStr;

use crate::errors::misuse;
use crate::lent::Lent;
use crate::loan::{CallSite, Kind};
use crate::session::{Form, LoanRequest};
use crate::target::{CoreHandle, Target, make_way};
use crate::{Backend, Connection, PoolConnection, Sqlx, Transaction};

/// Builds one of sqlx's own types from the connection and its home pool.
pub(crate) trait Wrap<DB: Backend, T>: Clone + Send + Sync + 'static {
    fn wrap(
        self,
        connection: sqlx::pool::PoolConnection<DB>,
        home: sqlx::Pool<DB>,
    ) -> impl Future<Output = sqlx::Result<T>> + Send;
}

/// The connection type that sqlx's `Acquire` returns.
#[derive(Clone)]
pub(crate) struct Plain;

impl<DB: Backend> Wrap<DB, sqlx::pool::PoolConnection<DB>> for Plain {
    async fn wrap(
        self,
        connection: sqlx::pool::PoolConnection<DB>,
        _: sqlx::Pool<DB>,
    ) -> sqlx::Result<sqlx::pool::PoolConnection<DB>> {
        Ok(connection)
    }
}

impl<DB: Backend> Wrap<DB, sqlx::Transaction<'static, DB>> for Plain {
    fn wrap(
        self,
        connection: sqlx::pool::PoolConnection<DB>,
        _: sqlx::Pool<DB>,
    ) -> impl Future<Output = sqlx::Result<sqlx::Transaction<'static, DB>>> + Send {
        sqlx::Transaction::begin(connection, None)
    }
}

/// What a borrower asks for.
#[derive(Clone)]
struct BorrowRequest {
    call_site: CallSite,
    form: Form,
    /// The borrower has asked to be read-only, whatever its handle and its context say.
    is_read_only: bool,
}

impl<DB: Backend> Target<'_, DB> {
    pub async fn acquire(self, call_site: CallSite) -> sqlx::Result<PoolConnection<DB>> {
        self.borrow_session(BorrowRequest { call_site, form: Form::Connection, is_read_only: false })
            .await
            .map(PoolConnection::new)
    }

    /// Begins a transaction by `statement`, or by a plain `BEGIN`. In a managed transaction it opens a savepoint.
    pub async fn begin(
        self,
        call_site: CallSite,
        mut statement: Option<SqlStr>,
    ) -> sqlx::Result<Transaction<'static, DB>> {
        if let Some(statement) = statement.take_if(|_| Context::current().is_managed()) {
            let asked = read_begin(statement.as_str()).ok_or_else(|| {
                misuse(
                    "inside a transaction, `begin_with` opens a savepoint, which cannot have \
                     what this statement asks for; use Propagation::RequiresNew",
                )
            })?;
            return Box::pin(self.begin_savepoint(call_site, asked)).await;
        }
        let wanted = BorrowRequest { call_site, form: Form::Transaction(statement), is_read_only: false };
        self.borrow_session(wanted).await.map(Transaction::new)
    }

    /// Opens a savepoint in the current managed transaction, in place of a transaction with these properties.
    pub async fn begin_savepoint(
        self,
        call_site: CallSite,
        asked: Properties,
    ) -> sqlx::Result<Transaction<'static, DB>> {
        check_isolation(asked).await?;
        let wanted =
            BorrowRequest { call_site, form: Form::Transaction(None), is_read_only: asked.read_only };
        self.borrow_session(wanted).await.map(Transaction::new)
    }

    async fn borrow_session(self, wanted: BorrowRequest) -> sqlx::Result<Lent<DB>> {
        let (session, borrower) = self.borrow(Kind::Ours, wanted, Connection::lend_whole).await?;
        Ok(Lent::new(session, borrower))
    }

    /// Borrows the connection as one of sqlx's own types.
    pub async fn borrow_unseen<T: Send + 'static>(
        self,
        call_site: CallSite,
        form: Form,
        wrap: impl Wrap<DB, T>,
    ) -> sqlx::Result<T> {
        let submit = |connection: &Connection<DB>, request| {
            let wrap = wrap.clone();
            connection.operate_now(|session, outlet| {
                Box::pin(session.lend_connection(
                    request,
                    |connection, home| wrap.wrap(connection, home),
                    outlet,
                ))
            })
        };
        let (lent, borrower) =
            self.borrow(Kind::Sqlxs, BorrowRequest { call_site, form, is_read_only: false }, submit).await?;
        borrower.note_unseen_work();
        borrower.leave();
        Ok(lent)
    }

    async fn borrow<T: Send + 'static>(
        self,
        kind: Kind,
        wanted: BorrowRequest,
        submit: impl Fn(&Connection<DB>, LoanRequest) -> Replies<Option<T>>,
    ) -> sqlx::Result<(T, Borrower<Sqlx<DB>, Option<T>>)> {
        let run = async {
            // If this future is not being polled while others wait, its loan is withdrawn, and it must ask again.
            loop {
                let (mut own, mut pass) = (None, None);
                if DB::WRITERS_WAIT.is_some()
                    && matches!(&wanted.form, Form::Transaction(Some(begin)) if takes_the_lock(begin.as_str()))
                {
                    pass = Box::pin(self.wait_to_write()).await?;
                }
                let handle = match &self {
                    Self::Pool(pool) => &*own.insert(pool.get_for(wanted.call_site).await?),
                    Self::Handle(handle) => handle.as_ref(),
                    Self::Connection(_) => unreachable!("a hook's connection is no `Acquire`"),
                };
                let mut loan = None;
                let mut submit = |handle: &CoreHandle<DB>, is_last_use: bool, connection: &Connection<DB>| {
                    let request = LoanRequest {
                        entry: connection.add_loan(wanted.call_site, kind),
                        form: wanted.form.clone(),
                        _pass: pass.take(),
                        is_last_use: is_last_use && handle.is_reset_on_return(),
                        is_read_only: wanted.is_read_only || handle.is_read_only(),
                    };
                    loan = Some(request.entry.loan.clone());
                    submit(connection, request)
                };
                let mut borrower = match make_way(handle, Some(Beside::Anything)).await? {
                    Some(detour) => {
                        let lend = Borrower::new(&detour.handle, wanted.call_site, |connection| {
                            submit(&detour.handle, true, connection)
                        });
                        Box::pin(detour.run(lend)).await?
                    }
                    None => {
                        let is_last_use = matches!(self, Self::Pool(_)) && Context::current().is_none();
                        Borrower::new(handle, wanted.call_site, |connection| {
                            submit(handle, is_last_use, connection)
                        })
                        .await?
                    }
                };
                drop(own);
                if let Some(lent) = borrower.next().await? {
                    loan.expect("the work has been submitted").take();
                    return Ok((lent, borrower));
                }
            }
        };
        run.await.map_err(|error| self.error(error))
    }
}

/// Fails if the current transaction's isolation level is weaker than the one that a savepoint in it has asked for.
pub(crate) async fn check_isolation(asked: Properties) -> Result<(), Error> {
    match asked.isolation.filter(|_| Context::current().in_transaction()) {
        // The core makes this check when a body joins a transaction, so an empty body joins it.
        Some(level) => scopepool::Transaction::new().isolation(level).run(ready(Ok(()))).await,
        None => Ok(()),
    }
}
