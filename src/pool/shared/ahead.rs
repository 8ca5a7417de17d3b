//! Transactions that are *begun ahead*: with the commit before them, while they still wait for the connection.
//!
//! That saves a round trip for a manager that cannot send a begin together with an operation. Such a
//! connection goes from its holder straight to the oldest waiter, or is rolled back. It is never free.

use super::Shared;
use crate::pool::connection::managed::Managed;
use crate::{Error, Manager};

impl<M: Manager> Shared<M> {
    /// Commits, on a connection whose holder has no more use for it.
    pub(super) async fn commit_last(&self, managed: &Managed<M::Connection>) -> Result<(), Error> {
        let (manager, connection) = (&self.resource.manager, &*managed.connection);
        let heirs = if self.cleans_every_return() { None } else { self.state.lock().heirs(managed) };
        if heirs.is_none() {
            return manager.commit(connection).await;
        }
        if manager.commit_and_begin(connection).await? {
            managed.usage.lock().begun_for = heirs;
        }
        Ok(())
    }
}
