//! Which work may go to a replica.

use super::Replicas;
use crate::context::Frame;
use crate::context::activity::Activity;
use crate::manager::Properties;
use crate::pool::PoolId;
use crate::{Credentials, Error, Isolation, Manager, Pool};

/// The choice of servers that one piece of work has.
pub(crate) struct Route<'a, M: Manager> {
    view: &'a Pool<M>,
    replicas: &'a Replicas<M>,
    activity: Option<&'a Activity>,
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
        let needs_primary = frame.is_some_and(|frame| frame.is_hosted() || frame.is_inside_a_writer());
        // No replica runs a serializable transaction.
        let can_serve = properties.read_only && properties.isolation != Some(Isolation::Serializable);
        let activity = frame.map(|frame| &*frame.activity);
        (can_serve && !needs_primary).then_some(Route { view: self, replicas, activity })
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
        self.replicas.serve(self.activity, |replica| take(replica, credentials(replica))).await
    }

    /// Whether a connection of `pool` that was kept from earlier work is still the one to use.
    pub async fn keeps(&self, pool: PoolId) -> bool {
        self.replicas.suits(pool, self.activity).await
    }
}
