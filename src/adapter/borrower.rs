//! The context's side of a connection that an adapter has lent to the application.
//!
//! The borrower runs its statements on the connection itself, and takes no lease for each. It reports them here, so that the
//! context's rules apply to them.

use std::fmt;
use std::sync::{Arc, Weak};

use futures_util::StreamExt;

use super::replies::{Replies, closed};
use crate::context::{Frame, Level};
use crate::coordinator::commit_by;
use crate::handle::{Occupancy, Watch};
use crate::manager::ScopeSettings;
use crate::manager::sql_log::Receipt;
use crate::pool::{Checkout, Observer, Sharing};
use crate::rules::codes::name_timeout;
use crate::rules::refusals::{check_context, statement_was_dropped};
use crate::rules::unfinished::check_retention;
use crate::runtime::{CallSite, RunToEnd};
use crate::sql::{Control, Effects, Sql};
use crate::{Error, Handle, Manager};

/// What a borrower keeps for as long as it has the connection. `T` is what the lending work sends.
pub struct Borrower<M: Manager, T> {
    replies: Replies<T>,
    checkout: Weak<Checkout<M>>,
    frame: Option<Arc<Frame>>,
    /// The managed transaction that the loan is part of.
    level: Option<Level>,
    sharing: Sharing,
    is_read_only: bool,
    call_site: CallSite,
    observer: Arc<Observer>,
    /// While this exists, a local transaction knows that the handle which began it is alive.
    token: Arc<()>,
    /// Whether dropping this value ends the lease. A scope keeps the connection anyway, and must not take a loan that has
    /// been given back for work in progress.
    ends_lease: bool,
}

impl<M: Manager, T> Borrower<M, T> {
    /// Like [`Handle::operate`], for work that lends the connection to the caller at `call_site`.
    ///
    /// A transaction does not count the loan as unfinished work, and the caller may leave at any time. The manager must
    /// deal with a loan that is still out when it is told to end the transaction.
    pub async fn new(
        handle: &Handle<M>,
        call_site: CallSite,
        submit: impl FnOnce(&M::Connection) -> Replies<T>,
    ) -> Result<Self, Error> {
        let lease = handle.lease(Occupancy::Long).await?;
        if let Err(refusal) = check_retention(&Effects::unseen(), lease.retention) {
            return Err(lease.fail(refusal));
        }
        let (checkout, level) = (Arc::downgrade(lease.checkout()), lease.level().cloned());
        let (sharing, is_read_only) = (lease.sharing(), lease.is_read_only);
        let ends_lease = level.is_none() && sharing == Sharing::Shareable;
        let mut replies = submit(lease.connection());
        if level.is_some() && !lease.is_awaited() {
            lease.release();
        } else {
            replies = replies.ending(lease);
        }
        let (frame, token, observer) = (Frame::current(), handle.token(), handle.observer().clone());
        Ok(Self {
            replies,
            checkout,
            frame,
            level,
            sharing,
            is_read_only,
            call_site,
            observer,
            token,
            ends_lease,
        })
    }

    /// Receives the next reply of the work that lends the connection.
    pub async fn next(&mut self) -> Result<T, Error> {
        self.replies.next().await.unwrap_or_else(|| Err(closed())).map_err(|error| self.failed(error))
    }

    /// Refuses a statement that the context does not allow, and records the effects of any other. The connection counts
    /// as in use until the result is dropped.
    pub fn admit(&self, effects: &Effects) -> Result<impl Send + use<M, T>, Error> {
        let using = self.checkout.upgrade().ok_or_else(closed)?.start_use()?;
        self.level.iter().try_for_each(Level::check_runnable)?;
        check_context(effects, self.level.is_some(), self.sharing)?;
        self.note(effects);
        Ok(using)
    }

    /// Returns the settings for a statement that starts now: the loan's `own`, overridden by those of any scopes that
    /// were entered after the loan began. It returns `None` if there are no such settings.
    pub fn settings_here(&self, own: &ScopeSettings) -> Option<ScopeSettings> {
        let at_first = self.frame.as_deref().map_or(&[][..], |frame| frame.settings().pairs());
        let added = Frame::with_current(|frame| Some(frame?.settings().without(at_first)))?;
        (!added.is_empty()).then(|| own.under(added.pairs()))
    }

    /// Starts timing one of the borrower's statements.
    pub fn watch(&self, sql: &Sql) -> Watch<'static> {
        Watch::of(sql, &self.observer, Some(self.call_site))
    }

    /// Notes that the borrower can now run SQL which the pool does not see.
    pub fn note_unseen_work(&self) {
        self.note(&Effects::unseen());
    }

    fn note(&self, effects: &Effects) {
        let Some(checkout) = self.checkout.upgrade() else { return };
        if let Some(set) = effects.sets_tenant {
            crate::handle::note_tenant(&checkout, set, self.frame.as_deref(), self.sharing);
        }
        match self.level {
            Some(_) if !self.is_read_only => checkout.note_effects(effects),
            None if effects.control != Control::None => {
                checkout.note_begin(self.call_site, Arc::downgrade(&self.token))
            }
            _ => {}
        }
    }

    /// Records a statement's error, and returns the error that its caller is to see.
    pub fn failed(&self, error: Error) -> Error {
        self.checkout.upgrade().inspect(|checkout| checkout.report(&error));
        self.level.iter().for_each(|level| level.note_failure(&error));
        name_timeout(error)
    }

    /// Marks the managed transaction rollback-only, if there is one.
    pub fn statement_was_dropped(&self) {
        self.level.iter().for_each(|level| level.halt(statement_was_dropped()));
    }

    /// Hands the lease over to the work that lends the connection. This is for a loan whose return the borrower cannot
    /// report.
    pub fn leave(mut self) {
        self.ends_lease = false;
    }

    /// Commits the borrower's own transaction, and settles a commit in doubt if `settle_commits` is on. `send` returns
    /// the connection with the order to commit, so the result of the lending work is the commit's. The commit finishes
    /// even if this future is dropped.
    pub fn commit(
        mut self,
        send: impl FnOnce(Option<Arc<Receipt>>) -> Result<(), Error> + Send + 'static,
    ) -> impl Future<Output = Result<(), Error>> + Send
    where
        T: Send + 'static,
    {
        let (end_lease, checkout) = (self.replies.take_lease(), self.checkout.upgrade());
        RunToEnd::new(async move {
            let commit = |receipt| async move {
                let mut this = self;
                send(receipt)?;
                this.replies.next().await.unwrap_or_else(|| Err(closed())).map(drop)
            };
            let result = match checkout {
                Some(checkout) => commit_by(checkout, commit).await,
                None => Err(closed().rolled_back()),
            };
            end_lease(result.clone());
            result
        })
    }
}

impl<M: Manager, T> Drop for Borrower<M, T> {
    fn drop(&mut self) {
        if self.ends_lease {
            self.replies.take_lease()(Ok(()));
        }
    }
}

impl<M: Manager, T> fmt::Debug for Borrower<M, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Borrower").finish_non_exhaustive()
    }
}
