//! What the pool says about itself: its counts, and who holds what.

use std::fmt;
use std::panic::Location;
use std::time::Duration;

/// A pool's counts at one moment. With the feature `serde` it is `Serialize`.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct Status {
    /// The connections that exist: `free + in_use`.
    pub size: usize,
    /// Connections that nobody holds.
    pub free: usize,
    /// Connections that are held, or are being checked or cleaned.
    pub in_use: usize,
    /// Requests that are waiting for a connection.
    pub waiting: usize,
    /// Connections being opened. They count toward `max_size` but not `size`.
    pub dialling: usize,
    /// Connections being destroyed. They count toward `max_size` but not `size`.
    pub closing: usize,
    /// The current limit.
    pub max_size: usize,
}

/// What a [`drain`](super::Pool::drain) had to cut off when its time ran out.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Drained {
    /// The scopes and transactions that were still running. Their open work was rolled back.
    pub contexts: usize,
    /// The requests that were still waiting for a connection.
    pub waiting: usize,
    /// The holders from whom a connection was taken.
    pub holders: Vec<Holder>,
}

impl Drained {
    /// Whether all the work finished in time, so that nothing was cut off.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool::PgPool) {
    /// let drained = pool.drain(std::time::Duration::from_secs(10)).await;
    /// if !drained.is_complete() {
    ///     eprintln!("{} requests were cut off", drained.contexts);
    /// }
    /// # }
    /// ```
    pub fn is_complete(&self) -> bool {
        self.contexts == 0 && self.waiting == 0 && self.holders.is_empty()
    }
}

/// Who holds one connection. See [`Pool::holders`](super::Pool::holders).
#[derive(Clone, Debug)]
pub struct Holder {
    pub(super) call_site: &'static Location<'static>,
    pub(super) held: Duration,
    pub(super) noun: &'static str,
}

impl Holder {
    /// Where `get` was called.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool::PgPool) -> Result<(), scopepool::Error> {
    /// let files = Vec::from_iter(pool.holders().iter().map(|holder| holder.call_site().file()));
    /// # Ok(()) }
    /// ```
    pub fn call_site(&self) -> &'static Location<'static> {
        self.call_site
    }

    /// How long ago the connection left the pool.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool::PgPool) -> Result<(), scopepool::Error> {
    /// let longest = pool.holders().first().map(|holder| holder.held_for());
    /// # Ok(()) }
    /// ```
    pub fn held_for(&self) -> Duration {
        self.held
    }
}

impl fmt::Display for Holder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "held {:.1?} by a {}, taken at {}", self.held, self.noun, self.call_site)
    }
}
