//! Which work may go to a replica.

use super::Replicas;
use crate::context::Frame;

use crate::manager::Properties;
use crate::pool::PoolId;
use crate::{Credentials, Error, Isolation, Manager, Pool};

/// The choice of servers that one piece of work has.
pub(crate) struct Route<'a, M: Manager> {
    view: &'a Pool<M>,
    replicas: &'a Replicas<M>,
    frame: Option<&'a Frame>,
}

impl<M: Manager> Pool<M> {
    /// The choice for work that asks for these properties in `frame`. `None` if only this pool can serve it.
    #[inline]
    pub(crate) fn route<'a>(
        &'a self,
        properties: Properties,
        frame: Option<&'a Frame>,
    ) -> Option<Route<'a, M>> {
        let replicas = self.replicas()?;
        let properties = frame.map_or(properties, |frame| frame.effective(properties));
        // Uncommitted writes are only on the primary, and the sandbox never commits a test's writes.
        let needs_primary = frame.is_some_and(|frame| {
            frame.sandbox().is_some()
                || frame.is_inside_a_writer()
                || frame.transaction().is_some_and(|level| level.begin().on_primary)
        });
        // No replica runs a serializable transaction.
        let can_serve = properties.read_only && properties.isolation != Some(Isolation::Serializable);

        (can_serve && !needs_primary).then_some(Route { view: self, replicas, frame })
    }
}

impl<'a, M: Manager> Route<'a, M> {
    /// Calls `take` to get a connection from the best replica, with the given credentials. `None` if the primary
    /// must serve.
    pub async fn take<T, F: Future<Output = Result<T, Error>>>(
        &self,
        take: impl Fn(&'a Pool<M>, Option<Credentials>) -> F,
    ) -> Result<Option<T>, Error> {
        let credentials =
            |replica: &Pool<M>| self.view.credentials.clone().or_else(|| replica.credentials.clone());
        self.replicas.serve(self.frame, |replica| take(replica, credentials(replica))).await
    }

    /// Fails if the current transaction is on `replica`, and that may lack writes which the transaction must see.
    pub async fn check_transaction(&self, replica: PoolId) -> Result<(), Error> {
        match self.frame.zip(self.frame.and_then(Frame::transaction)) {
            Some((frame, level)) => self.replicas.check_transaction(replica, frame, level).await,
            None => Ok(()),
        }
    }

    /// Whether a connection of `pool` that was kept from earlier work is still the one to use.
    pub async fn keeps(&self, pool: PoolId) -> bool {
        self.replicas.suits(pool, self.frame).await
    }
}
