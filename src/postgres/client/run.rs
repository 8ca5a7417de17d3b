//! The usual path of a statement, from a handle to the connection's queue and back.
//!
//! A *warm* statement has its connection, is in the statement cache, and gets a short reply without an error. It awaits
//! nothing but that reply. Every other case continues in `slow_path`, behind a box, so that this future stays small.

use super::operation::{Operation, Read, borrower, occupancy};
use crate::handle::Watch;
use crate::postgres::session::Call;
use crate::{Error, Handle, Postgres};

impl Handle<Postgres> {
    /// Runs a statement to its end. Returns the value that `read` makes of the reply, and the count of affected rows.
    pub(super) async fn complete<T: Default>(
        &self,
        call: &mut Call<'_>,
        read: Read<T>,
    ) -> Result<(T, u64), Error> {
        let mut operation = match self.submit(call).await {
            Ok(operation) => operation,
            Err(error) => return Box::pin(self.complete_slowly(call, Err(error), read)).await,
        };
        let reply = operation.pending.part().await;
        if !operation.is_finished_by(&reply) {
            return Box::pin(self.complete_slowly(call, Ok((operation, reply)), read)).await;
        }
        let mut value = T::default();
        if let Err(unreadable) = read(&mut value, operation.columns(), reply.data) {
            return Err(call.fail(operation.fail(unreadable)));
        }
        operation.release();
        call.end(Ok((value, reply.summary.affected)))
    }

    /// Finds the handle's connection, and puts a statement in its queue.
    pub(super) async fn submit(&self, call: &mut Call<'_>) -> Result<Operation, Error> {
        let lease = match self.try_lease() {
            Some(lease) => lease,
            None => Box::pin(self.wait_for_lease(occupancy(call))).await?,
        };
        if let (Some(call_site), None) = (call.call_site, &call.watch) {
            let watch = call.watch.insert(Watch::start(call.query.sql, self.observer(), call_site));
            call.write.iter().for_each(|_| watch.keep_span());
        }
        match lease.connection().0.submit_at_once(call, borrower(&lease)) {
            Some(submitted) => Operation::new(self, submitted, lease),
            None => Box::pin(self.submit_slowly(call, lease)).await,
        }
    }
}
