//! Lending the driver's own client.

use std::ops::{Deref, DerefMut};

use tokio_postgres::Client;

use crate::handle::{Lease, Occupancy};
use crate::pool::Sharing;
use crate::{Error, Handle, Postgres};

/// The driver's client, lent by [`Handle::raw_client`]. Dropping the guard gives it back.
pub struct RawClient(Option<(Client, Lease<Postgres>)>);

impl Handle<Postgres> {
    /// Lends the [`tokio_postgres::Client`], for migration tools and generated queries.
    ///
    /// Until the guard drops, other statements on the connection fail at once. The connection is
    /// reset when it returns to the pool. Inside a transaction the client's work is part of it;
    /// ending that transaction through the client makes it [`InDoubt`](crate::ErrorKind::InDoubt).
    ///
    /// ```no_run
    /// # async fn example(handle: scopepool::PgHandle) -> Result<(), scopepool::Error> {
    /// let client = handle.raw_client().await?;
    /// client.batch_execute("CREATE TABLE items (name text)").await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// [`Misuse`](crate::ErrorKind::Misuse) if it is already lent, or on a pipelined handle outside any context.
    pub async fn raw_client(&self) -> Result<RawClient, Error> {
        let mut lease = self.lease_for_unseen_work(Occupancy::Long).await?;
        let is_read_only = lease.is_read_only;
        let lent = match lease.sharing() {
            Sharing::Pipelined => Err(Error::misuse("a pipelined handle lends no client outside a context")),
            _ => lease.in_turn(|connection| connection.0.in_time(connection.0.lend(is_read_only))).await,
        };
        match lent {
            Ok(client) => {
                lease.answered();
                lease.linger();
                Ok(RawClient(Some((client, lease))))
            }
            Err(error) => Err(lease.fail(error)),
        }
    }
}

impl Deref for RawClient {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.0.as_ref().expect("it is here until the drop").0
    }
}

impl DerefMut for RawClient {
    fn deref_mut(&mut self) -> &mut Client {
        &mut self.0.as_mut().expect("it is here until the drop").0
    }
}

impl Drop for RawClient {
    fn drop(&mut self) {
        if let Some((client, lease)) = self.0.take() {
            lease.connection().0.take_back(client);
            lease.release();
        }
    }
}

impl std::fmt::Debug for RawClient {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("RawClient").finish_non_exhaustive()
    }
}
