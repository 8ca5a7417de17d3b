//! What a `Pool` offers for replicas.

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Replicas;
use crate::context::Frame;
use crate::context::activity::written::MustSee;
use crate::pool::WriteToken;
use crate::{Error, Manager, Pool};

/// A replica's free connections are checked this soon, as a dead one would fail a read that another server could serve.
const IDLE: Duration = Duration::from_millis(5);

impl<M: Manager> Pool<M> {
    /// A view that sends read-only transactions, and the work of [`read_only`](Self::read_only), to the
    /// least loaded of these pools, whose servers follow this one's. All else goes to this pool.
    ///
    /// Once a scope has written, its reads go only to a replica that has that write. One that is down, or
    /// lags past [`max_replica_lag`](crate::pool::Builder::max_replica_lag), is skipped until it is back.
    /// With none left, this pool serves.
    ///
    /// Make the view once and clone it, as it watches each server over one connection beyond `max_size`.
    /// Closing, draining or clearing it does the same to the replicas.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")]
    /// # async fn example(primary: scopepool::PgPool, replica: scopepool::PgPool) -> Result<(), scopepool::Error> {
    /// let pool = primary.with_replicas([replica]);
    /// let prices = pool.read_only().query("SELECT * FROM prices", &[]).await?;
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn with_replicas(&self, replicas: impl IntoIterator<Item = Self>) -> Self {
        let pools: Vec<_> = replicas.into_iter().map(|pool| Self { replica_pools: None, ..pool }).collect();
        pools.iter().for_each(|pool| pool.shared.check_after_at_most(IDLE));
        self.shared.has_replicas.fetch_or(!pools.is_empty(), Relaxed);
        Self {
            replica_pools: (!pools.is_empty()).then(|| Arc::new(Replicas::new(self, pools)) as _),
            ..self.clone()
        }
    }

    /// A token for what the current scope has written so far, or has been told to
    /// [read after](crate::Scope::read_after). Give it to the client, so that its next request reads the same.
    ///
    /// It is `None` if there is nothing to wait for, and on a view without [replicas](Self::with_replicas).
    /// Outside any context it stands for all that has committed.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool::PgPool) -> Result<(), scopepool::Error> {
    /// let cookie = pool.write_token().await?.map(|token| token.to_string());
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// It fails inside a transaction that may write, as that has not committed yet, and if the primary does not answer.
    pub async fn write_token(&self) -> Result<Option<WriteToken>, Error> {
        let frame = Frame::current();
        if frame.as_ref().is_some_and(|frame| frame.is_inside_a_writer() && frame.sandbox().is_none()) {
            return Err(Error::misuse(
                "a write token cannot stand for a transaction that has not committed; ask for it afterwards",
            ));
        }
        match (self.replicas(), frame) {
            (None, _) => Ok(None),
            (Some(replicas), None) => replicas.primary_position().await.map(Some),
            (Some(replicas), Some(frame)) => replicas.min_lsn(Some(&frame), MustSee::Everything).await,
        }
    }

    #[inline]
    pub(super) fn replicas(&self) -> Option<&Replicas<M>> {
        (self.replica_pools.as_deref()? as &dyn Any).downcast_ref()
    }
}
