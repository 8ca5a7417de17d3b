//! The lease's methods for connections that run an accepted operation in their own task.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;

use super::{Lease, Source};
use crate::runtime::{Mutex, spawn, unless};
use crate::{Error, Manager};

/// How long a woken caller has to take its lease back.
const OFFERED_FOR: Duration = Duration::from_millis(5);

pub(crate) type LeaseResult = oneshot::Receiver<Result<(), Error>>;

impl<M: Manager> Lease<M> {
    /// Runs a step before the connection has accepted the operation; see `Turn::hold`.
    pub async fn in_turn<'a, T, F>(
        &'a mut self,
        step: impl FnOnce(&'a M::Connection) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let step = pin!(step(self.using.connection()));
        match &mut self.source {
            Source::Transaction(turn, _) => turn.hold(step).await,
            _ => step.await,
        }
    }

    /// Records that the connection has queued the operation.
    pub fn accepted(&mut self) {
        if let Source::Transaction(turn, _) = &mut self.source {
            turn.accepted();
        }
    }

    /// Records that the operation writes nothing that a read from a replica must wait for.
    pub fn only_reads(&mut self) {
        self.possible_write.take().into_iter().for_each(|write| write.only_reads());
    }

    /// Records that the operation continues as a stream, a sink or a guard.
    pub fn linger(&mut self) {
        if let Source::Transaction(turn, _) = &mut self.source {
            turn.linger();
        }
    }

    /// Whether other callers may be waiting for the lease to end. If so, it must not stay with a future that may stop
    /// being polled.
    pub fn is_awaited(&self) -> bool {
        matches!(self.source, Source::Pipeline { .. } | Source::Transaction(_, Some(_)))
    }

    /// Runs a step that comes before the connection accepts the operation, in a task of its own, and then offers the
    /// lease back. If the caller is not being polled and does not take the lease, the lease is ended.
    pub async fn unattended<T: Send + 'static>(
        self,
        step: impl Future<Output = Result<T, Error>> + Send + 'static,
    ) -> Result<(T, Option<Self>), Error> {
        let (offer, (mut sender, output)) = (Arc::new(Mutex::new(None)), oneshot::channel());
        let offered = offer.clone();
        spawn(async move {
            let result = match unless(sender.closed(), step).await {
                None => return,
                Some(Err(error)) => Err(self.fail(error)),
                Some(Ok(output)) => Ok((output, offered.lock().replace(self)).0),
            };
            let _the_caller_may_have_left = sender.send(result);
            tokio::time::sleep(OFFERED_FOR).await;
            let untaken = offered.lock().take();
            untaken.into_iter().for_each(Self::release);
        });
        let output = output.await.unwrap_or_else(|_| Err(Error::other("the runtime is shutting down")))?;
        Ok((output, offer.lock().take()))
    }

    /// Turns the lease into a function that the connection calls with the operation's result. Where ending the
    /// lease can fail after the operation has succeeded, the second value gives that result.
    pub fn hand_over(self) -> (impl FnOnce(Result<(), Error>) + Send + use<M>, Option<LeaseResult>) {
        let can_fail =
            matches!(self.source, Source::Transaction(_, Some(_))) || self.must_end_its_transaction.is_some();
        let (sender, receiver) = can_fail.then(oneshot::channel).unzip();
        let end = move |result| match (result, sender) {
            (Err(error), _) => drop(self.fail(error)),
            (Ok(()), None) => self.release(),
            (Ok(()), Some(sender)) => spawn(async { drop(sender.send(self.finish(Ok(())).await)) }),
        };
        (end, receiver)
    }
}
