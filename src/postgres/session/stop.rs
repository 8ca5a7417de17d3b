//! Stopping work that nobody waits for, and closing the connection.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio_postgres::Client;

use super::{Session, closed};
use crate::runtime::{RunToEnd, within};
use crate::{Error, ErrorKind};

/// A statement gets this long to end by itself, which is cheaper than a cancel's new connection.
const GRACE: Duration = Duration::from_millis(10);
/// A cancel can arrive before its statement has started, or have several to stop, so it is repeated.
const CANCEL_AGAIN: Duration = Duration::from_millis(100);
/// After this the link is taken for dead.
const PATIENCE: Duration = Duration::from_secs(2);

impl Session {
    /// Waits for every earlier reply, and proves that replies and requests still match up.
    pub(super) async fn barrier(&self, client: &Client) -> Result<(), Error> {
        let through = self.state.lock().started;
        match client.simple_query("").await.map_err(Error::from) {
            Ok(reply) if reply.is_empty() => {
                let error = Error::plain(
                    ErrorKind::ConnectionLost,
                    "the driver lost its place in the server's replies",
                );
                self.link.sever(error.clone());
                return Err(error);
            }
            Err(error) if error.kind() != ErrorKind::Database => {
                return Err(self.link.wire.fault().unwrap_or(error));
            }
            _ => self.link.wire.settled().await,
        }
        self.state.lock().backlog.take_if(|(_, number)| *number <= through);
        Ok(())
    }

    async fn cancel_until_quiet(&self, client: &Client) -> Result<(), Error> {
        let stop = async {
            let mut quiet = pin!(self.barrier(client));
            let mut pause = GRACE;
            loop {
                match within(pause, quiet.as_mut()).await {
                    Some(result) => return result,
                    None => self.link.cancel().await?,
                }
                pause = CANCEL_AGAIN;
            }
        };
        within(PATIENCE, stop)
            .await
            .unwrap_or_else(|| Err(Error::other(format!("no answer within {PATIENCE:?}"))))
    }

    /// Cancels the backlog, unless that could hit a statement that someone is waiting for. It runs
    /// to its end even if dropped: a cancel that was left on its way could hit anything.
    pub fn stop_backlog(self: &Arc<Self>) -> RunToEnd<Result<(), Error>> {
        let session = self.clone();
        RunToEnd::new(async move {
            let _gate = session.gate.lock().await;
            let client = {
                let state = session.state.lock();
                state.client.clone().filter(|_| state.backlog.is_some() && state.in_flight == 0)
            };
            let Some(client) = client else { return Ok(()) };
            session.cancel_until_quiet(&client).await.map_err(|error| {
                let error =
                    error.causing(ErrorKind::ConnectionLost, "an abandoned statement could not be stopped");
                session.link.sever(error.clone());
                error
            })
        })
    }

    pub async fn disconnect(&self) {
        let (client, is_busy, is_blocked) = {
            let mut state = self.state.lock();
            (state.client.take(), state.in_flight > 0 || state.backlog.is_some(), state.blocker.is_some())
        };
        // The server notices a closed socket only when it next writes, so running work is cancelled first.
        if is_busy && self.link.wire.fault().is_none() {
            let _closed_in_any_case = match client.as_ref().filter(|_| !is_blocked) {
                Some(client) => Some(self.cancel_until_quiet(client).await),
                None => within(PATIENCE, self.link.cancel()).await,
            };
        }
        // Without its client the driver says goodbye, unless a reply is still due.
        drop(client);
        within(CANCEL_AGAIN, self.link.wire.closed()).await;
        self.link.sever(closed());
        self.link.wire.socket_closed().await;
    }
}
