//! What a `Pool` offers for replicas.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::{Replicas, WriteToken};
use crate::manager::Properties;
use crate::pool::{Activity, Checkout, Site, Terms};
use crate::{Credentials, Error, Isolation, Manager, Pool};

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
        let pools: Vec<_> = replicas.into_iter().map(|pool| Self { replicas: None, ..pool }).collect();
        pools.iter().for_each(|pool| pool.shared.check_as_a_replica());
        self.shared.has_replicas.fetch_or(!pools.is_empty(), Relaxed);
        Self { replicas: (!pools.is_empty()).then(|| Arc::new(Replicas::new(self, pools))), ..self.clone() }
    }

    /// The token for what `activity` has written and has been told to read after; without one, for all so far.
    pub(crate) async fn token_for(&self, activity: Option<&Activity>) -> Result<Option<WriteToken>, Error> {
        let position = match (&self.replicas, activity) {
            (None, _) => 0,
            (Some(replicas), None) => replicas.primary_position().await?,
            (Some(replicas), activity) => replicas.floor(activity).await?,
        };
        Ok((position > 0).then_some(WriteToken(position)))
    }

    /// The replicas, if they can serve work with these properties. None runs a serializable transaction.
    #[inline]
    pub(crate) fn replicas_for(&self, properties: Properties) -> Option<&Replicas<M>> {
        self.replicas
            .as_deref()
            .filter(|_| properties.read_only && properties.isolation != Some(Isolation::Serializable))
    }

    pub(in crate::pool) fn replica_pools(&self) -> &[Self] {
        self.replicas.as_ref().map_or(&[], |replicas| &replicas.pools)
    }

    /// This view's credentials, or else those that `replica` was given with.
    pub(crate) fn credentials_on(&self, replica: &Self) -> Option<Credentials> {
        self.credentials.clone().or_else(|| replica.credentials.clone())
    }

    /// Takes a connection outside any context, from a replica if one can serve.
    pub(crate) async fn acquire_routed(
        &self,
        properties: Properties,
        site: Site,
    ) -> Result<Arc<Checkout<M>>, Error> {
        if let Some(replicas) = self.replicas_for(properties) {
            self.shared.check_open()?;
            let terms = &Terms { one_dial: true, ..Terms::default() };
            let take = async |replica: &Self| {
                replica.shared.acquire(&self.credentials_on(replica), site, Some(terms)).await
            };
            if let Some(checkout) = replicas.serve(None, take).await? {
                return Ok(checkout);
            }
        }
        self.shared.acquire(&self.credentials, site, None).await
    }
}
