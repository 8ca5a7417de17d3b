//! A manager together with the application's hooks.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;

use super::entry::PoolEntry;
use crate::manager::{Condition, Failure, Properties};
use crate::pool::observer::StatementHook;
use crate::pool::settings::Settings;
use crate::runtime::shielded;
use crate::{Credentials, Error, ErrorKind, Manager};

type Provider = Box<dyn Fn() -> BoxFuture<'static, Result<Credentials, Error>> + Send + Sync>;
type Hook<C> = Box<dyn Fn(Arc<C>) -> BoxFuture<'static, Result<(), Error>> + Send + Sync>;

pub(crate) struct Resource<M: Manager> {
    pub manager: M,
    pub has_transactions: bool,
    pub one_active_handle: bool,
    pub can_pipeline: bool,
    pub can_refuse_writes: bool,
    pub has_one_writer: bool,
    pub reply_timeout: Option<Duration>,
    /// The runtime on which connections run, if the application has chosen one.
    pub(in crate::pool) runtime: Option<tokio::runtime::Handle>,
    pub(in crate::pool) provider: Option<Provider>,
    pub(in crate::pool) after_connect: Option<Hook<M::Connection>>,
    pub(in crate::pool) on_return: Option<Hook<M::Connection>>,
    pub(in crate::pool) on_statement: Option<StatementHook>,
}

impl<M: Manager> Resource<M> {
    pub(in crate::pool) fn new(manager: M) -> Self {
        let (provider, after_connect, on_return) = (None, None, None);
        Self {
            manager,
            has_transactions: false,
            one_active_handle: false,
            can_pipeline: false,
            can_refuse_writes: false,
            has_one_writer: false,
            reply_timeout: None,
            runtime: None,
            provider,
            after_connect,
            on_return,
            on_statement: None,
        }
    }

    pub(in crate::pool) fn read_manager(&mut self) -> Result<(), Error> {
        self.has_transactions = self.manager.has_transactions();
        self.one_active_handle = self.manager.one_active_handle();
        self.can_pipeline = self.manager.can_pipeline();
        self.can_refuse_writes = self.manager.internals().can_refuse_writes();
        self.has_one_writer = self.manager.internals().has_one_writer();
        self.reply_timeout = self.manager.internals().reply_timeout();
        self.manager.validate()
    }

    /// Opens and sets up a connection, with the pool's credentials if the request has none.
    pub(in crate::pool) async fn open(
        &self,
        requested: Option<Credentials>,
    ) -> Result<Arc<M::Connection>, Error> {
        let credentials = match (requested, &self.provider) {
            (None, Some(provider)) => {
                Some(provider().await.map_err(|e| e.causing(e.kind(), "the credentials provider failed"))?)
            }
            (requested, _) => requested,
        };
        let connection = Arc::new(self.manager.connect(credentials.as_ref()).await?);
        if let Err(error) = self.set_up(&connection).await {
            let lost = self.classify(&connection, &error) != Failure::Ordinary;
            self.manager.disconnect(&connection).await;
            let kind = if lost { ErrorKind::Connect } else { ErrorKind::Rejected };
            return Err(error.causing(kind, "the after-connect hook failed"));
        }
        // A connection that is broken from the start counts as a failure to connect. Otherwise the pool would destroy
        // it and reconnect in an endless loop, with no backoff.
        if let Some(fault) = self.fault(&connection) {
            self.manager.disconnect(&connection).await;
            return Err(fault.causing(ErrorKind::Connect, "the new connection is broken"));
        }
        Ok(connection)
    }

    async fn set_up(&self, connection: &Arc<M::Connection>) -> Result<(), Error> {
        if let Some(hook) = &self.after_connect {
            hook(connection.clone()).await?;
            self.manager.mark_clean(connection);
            if self.manager.condition(connection) != Condition::Clean {
                return Err(Error::misuse("it left a transaction open or work running"));
            }
        }
        let _a_loss_shows_as_a_fault = self.manager.internals().record_baseline(connection).await;
        Ok(())
    }

    /// Makes a returned connection fit for the next borrower.
    pub(in crate::pool) async fn clean(
        &self,
        entry: &PoolEntry<M::Connection>,
        abandoned: bool,
        settings: &Settings,
    ) -> Result<(), Error> {
        let (manager, connection, always_reset) = (&self.manager, &entry.connection, settings.always_reset);
        if abandoned || manager.condition(connection) == Condition::Busy {
            manager.interrupt(connection).await?;
        }
        if manager.condition(connection) == Condition::InTransaction {
            tracing::warn!("a connection came back with a transaction open; rolling it back");
            manager.rollback(connection).await?;
            if manager.condition(connection) == Condition::Busy {
                manager.interrupt(connection).await?;
            }
        }
        if let Some(hook) = &self.on_return {
            hook(connection.clone()).await?;
        }
        let needs_reset = || matches!(manager.condition(connection), Condition::Dirty | Condition::ResetDue);
        manager.internals().release(connection, settings.cleanup_timeout);
        if !always_reset && needs_reset() {
            manager.internals().clean_quickly(connection).await?;
        }
        if always_reset || needs_reset() {
            manager.reset(connection).await?;
            entry.usage.lock().properties = Some(Properties::default());
            self.set_up(connection).await?;
        }
        match manager.condition(connection) {
            Condition::Clean => Ok(()),
            left => Err(Error::other(format!("the connection is still {left:?} after its clean-up"))),
        }
    }

    /// Whether a returned connection can go straight to the next borrower.
    pub(in crate::pool) fn release(&self, connection: &M::Connection, settings: &Settings) -> bool {
        !self.has_on_return()
            && shielded(|| self.manager.internals().release(connection, settings.cleanup_timeout)).is_some()
            && self.condition(connection) == Condition::Clean
    }

    pub fn has_on_return(&self) -> bool {
        self.on_return.is_some()
    }

    pub fn fault(&self, connection: &M::Connection) -> Option<Error> {
        shielded(|| self.manager.fault(connection))
            .unwrap_or_else(|| Some(Error::other("the manager panicked")))
    }

    pub(in crate::pool) fn condition(&self, connection: &M::Connection) -> Condition {
        shielded(|| self.manager.condition(connection)).unwrap_or(Condition::Dirty)
    }

    pub(in crate::pool) fn classify(&self, connection: &M::Connection, error: &Error) -> Failure {
        shielded(|| self.manager.classify(connection, error)).unwrap_or(Failure::Session)
    }
}
