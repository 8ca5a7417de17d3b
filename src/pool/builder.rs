//! Building a pool.

use std::fmt;
use std::future::Future;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;

use super::Pool;
use super::connection::resource::Resource;
use super::settings::{Check, Purge, Reuse, Settings, Wait};
use super::shared::Shared;
use crate::runtime::shielded;
use crate::{Credentials, Error, Manager};

/// The settings and hooks of a pool that is not built yet. See [`Pool::builder`].
#[must_use]
pub struct Builder<M: Manager> {
    resource: Resource<M>,
    settings: Settings,
}

macro_rules! setters {
    ($($(#[$doc:meta])* $name:ident($value:ident: $type:ty) $(.$convert:ident())?;)*) => {$(
        $(#[$doc])*
        pub fn $name(mut self, $value: $type) -> Self {
            self.settings.$name = $value $(.$convert())?;
            self
        }
    )*};
}

impl<M: Manager> Builder<M> {
    pub(super) fn new(manager: M) -> Self {
        Self { resource: Resource::new(manager), settings: Settings::default() }
    }

    /// Replaces every setting made so far. Hooks and credentials stay.
    pub fn settings(mut self, settings: Settings) -> Self {
        self.settings = settings;
        self
    }

    /// How long a request waits for a connection, dialling included. Default 30 s.
    pub fn wait_timeout(self, limit: Duration) -> Self {
        self.wait(Wait::Timeout(limit))
    }

    setters! {
        /// The pool's name in traces and metrics. Default `default`.
        name(name: impl Into<String>).into();
        /// The most connections that may exist. Default 10.
        max_size(size: usize);
        /// The size below which unused connections are kept, and what [`Pool::warm_up`] opens. Default 0.
        min_size(size: usize);
        /// Whether to reopen connections up to `min_size`, from the pool's first use on. Default off.
        keep_min_size(on: bool);
        /// What a request does at the limit; the general form of [`wait_timeout`](Self::wait_timeout).
        wait(wait: Wait);
        /// The most requests that may queue at the limit; further ones fail at once. Default none.
        max_waiters(most: impl Into<Option<usize>>).into();
        /// Which free connection is taken. Default [`Reuse::Newest`].
        reuse(order: Reuse);
        /// The most connections being opened at once. Default 4.
        max_dials(most: usize);
        /// The deadline of one dial: credentials, every host, and the after-connect hook. Default 30 s.
        dial_timeout(limit: Duration);
        /// When a free connection is checked before it is handed out. Default after 1 s idle.
        check(when: Check);
        /// The deadline of that check. Default 2 s.
        check_timeout(limit: Duration);
        /// The deadline of a rollback, a reset or a disconnect. Default 5 s.
        cleanup_timeout(limit: Duration);
        /// The deadline of a commit, after which it is in doubt. Default 30 s.
        commit_timeout(limit: Duration);
        /// How long a connection above `min_size` may stay free. Default 10 min.
        unused_timeout(limit: impl Into<Option<Duration>>).into();
        /// How old a connection may get; each takes up to a tenth off at random. Default 30 min.
        age_timeout(limit: impl Into<Option<Duration>>).into();
        /// How long a connection may be held without being used before it is taken back. Default none.
        orphan_timeout(limit: impl Into<Option<Duration>>).into();
        /// How long a connection may be held before a warning names its holder. Default none.
        leak_warning(after: impl Into<Option<Duration>>).into();
        /// What a fatal connection error destroys. Default [`Purge::EntirePool`].
        purge(policy: Purge);
        /// Whether a connection that saw any error is destroyed on return. Default off.
        destroy_after_error(on: bool);
        /// Whether every return resets the connection, which also removes state that the pool cannot
        /// see, at one round trip each. Default off.
        always_reset(on: bool);
        /// Whether an inner context may use the clean connection of a scope that it suspends. Default on.
        borrow_from_scopes(on: bool);
        /// Whether waiters may take clean connections from scopes that are not using them. Default off.
        take_from_idle_scopes(on: bool);
        /// Whether a shareable handle goes stale when its transaction ends. Default off.
        stale_after_transaction(on: bool);
        /// Whether work outside any scope or transaction is an error, which finds a forgotten
        /// [`attach`](crate::Context::attach). Default off.
        require_context(on: bool);
        /// How many connections [pipelined](Pool::pipelined) statements spread over. More are taken
        /// only while these are full or stalled. Default 3.
        pipeline_connections(count: usize);
        /// The most pipelined statements in flight on one connection. Default 32.
        pipeline_depth(most: usize);
        /// How long a pipelined connection may go without a reply and still get new work. Set it
        /// above the round-trip time. Default 20 ms.
        pipeline_stall(limit: Duration);
        /// How far behind this pool's server one of its [replicas](Pool::with_replicas) may be, and still
        /// serve reads. Default 10 s.
        max_replica_lag(limit: impl Into<Option<Duration>>).into();
    }

    /// Fixed credentials, in place of the manager's own.
    pub fn credentials(self, credentials: Credentials) -> Self {
        self.credentials_provider(move || std::future::ready(Ok(credentials.clone())))
    }

    /// Asks `provider` for credentials at each dial, for passwords that rotate.
    pub fn credentials_provider<F>(mut self, provider: impl Fn() -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Credentials, Error>> + Send + 'static,
    {
        self.resource.provider = Some(Box::new(move || provider().boxed()));
        self
    }

    /// Sets up each new connection. It runs again after each reset, so that what it sets stays in
    /// force. If it fails the connection is destroyed, and the waiters get its error.
    pub fn after_connect<F>(mut self, hook: impl Fn(Arc<M::Connection>) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<(), Error>> + Send + 'static,
    {
        self.resource.after_connect = Some(Box::new(move |connection| hook(connection).boxed()));
        self
    }

    /// Runs in the background on each connection that comes back, after any rollback and before any
    /// reset. If it fails the connection is destroyed.
    pub fn on_return<F>(mut self, hook: impl Fn(Arc<M::Connection>) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<(), Error>> + Send + 'static,
    {
        self.resource.on_return = Some(Box::new(move |connection| hook(connection).boxed()));
        self
    }

    /// The runtime on which connections are opened and driven. By default that is the one whose request
    /// needs each, and the connection ends with it. Choose one where runtimes come and go, as actix-web's do.
    pub fn runtime(mut self, runtime: tokio::runtime::Handle) -> Self {
        self.resource.runtime = Some(runtime);
        self
    }

    /// Checks the settings and makes the pool. It does no I/O and needs no runtime.
    pub fn build(mut self) -> Result<Pool<M>, Error> {
        self.settings.validate()?;
        shielded(|| self.resource.read_manager())
            .unwrap_or_else(|| Err(Error::config("the manager panicked while its settings were read")))?;
        Ok(Pool::over(Shared::new(Arc::new(self.resource), self.settings)))
    }
}

impl<M: Manager> fmt::Debug for Builder<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder").field("settings", &self.settings).finish_non_exhaustive()
    }
}
