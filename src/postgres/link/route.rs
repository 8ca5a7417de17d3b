//! A route is one known way to reach one server. It is used both to connect and to send cancel requests.

use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use postgres_protocol::message::frontend;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinHandle;
use tokio_postgres::error::{DbError, Severity};
use tokio_postgres::{AsyncMessage, Config};

use super::authenticate::authenticate;
use super::backend::BackendInfo;
use super::transport::{self, Certificates, Encryption, Endpoint};
use crate::postgres::conninfo::Target;
use crate::postgres::wire::{Peer, Queue, Socket, Wire};
use crate::postgres::{Event, Tuning};
use crate::runtime::{Mutex, unattended, within};
use crate::{Error, ErrorKind};

/// How long a cancel request waits for the server to close its socket. Its callers give up sooner.
const CANCEL_TIMEOUT: Duration = Duration::from_secs(10);
/// How long an idle connection gets to send Terminate before its socket is dropped.
const GOODBYE: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub(crate) struct ConnectRoute {
    pub(in crate::postgres) target: Arc<Target>,
    pub tuning: Tuning,
    pub(super) endpoint: Endpoint,
    pub(super) encryption: Encryption,
    pub(super) login: Config,
}

/// An open connection. Dropping it closes the socket.
pub(crate) struct Link {
    pub wire: Arc<Wire>,
    backend: BackendInfo,
    server: Arc<Server>,
    task: JoinHandle<()>,
    /// The sender of this channel is dropped right after the socket, which tells `close` that the socket is gone.
    socket_is_open: watch::Receiver<()>,
}

/// The other end of a link, as its task sees it.
struct Server {
    route: ConnectRoute,
    /// Where notifications go; without one they are dropped.
    listener: Mutex<Option<mpsc::Sender<Event>>>,
}

impl ConnectRoute {
    /// Connects and authenticates. Afterwards the route says whether TLS was in fact used.
    pub async fn open(&mut self) -> Result<Link, Error> {
        let (mut stream, binding) =
            transport::open(&self.target, &self.endpoint, self.encryption, Certificates::FromFiles).await?;
        self.encryption = if binding.is_some() { Encryption::Required } else { Encryption::Off };
        let greeting = authenticate(&self.login, &self.target.settings, &mut *stream, binding).await?;
        let (wire, socket) = Socket::new(stream, greeting, self.tuning.stream_buffer);
        let server = Arc::new(Server { route: self.clone(), listener: Mutex::default() });
        let ((is_open, socket_is_open), run) = (watch::channel(()), socket.run(server.clone()));
        let task = tokio::spawn(async move {
            let _is_open = is_open;
            run.await;
        });
        Ok(Link { wire, backend: BackendInfo::default(), server, task, socket_is_open })
    }
}

impl Peer for Server {
    /// Sends a cancel request, with the same TLS as the connection. The server closes the request's socket once it
    /// has signalled the backend, so after this returns the cancel cannot hit a later statement.
    async fn cancel(&self, key: &[u8]) -> Result<(), Error> {
        let ConnectRoute { target, endpoint, encryption, .. } = &self.route;
        let &[pid, secret] = key.as_chunks().0 else {
            return Err(Error::other("the server has sent no cancel key"));
        };
        let mut request = BytesMut::new();
        frontend::cancel_request(i32::from_be_bytes(pid), i32::from_be_bytes(secret), &mut request);
        let open = |certificates| transport::open(target, endpoint, *encryption, certificates);
        let (mut stream, _) = match open(Certificates::Cached).await {
            // The certificates may have been renewed since the pool last connected.
            Err(error) if error.kind() == ErrorKind::Rejected => open(Certificates::FromFiles).await?,
            opened => opened?,
        };
        let send = async move {
            stream.write_all(&request).await.and(stream.flush().await).map_err(transport::unreachable)?;
            let _closed_one_way_or_another = stream.read_u8().await;
            Ok(())
        };
        // The request continues if this future is dropped, as PgBouncer 1.18 can crash when the client hangs up first.
        let sent = unattended(within(CANCEL_TIMEOUT, send)).await.flatten();
        sent.unwrap_or_else(|| {
            Err(Error::other(format!("the server did not take a cancel within {CANCEL_TIMEOUT:?}")))
        })
    }

    async fn on_message(&self, async_message: AsyncMessage) {
        let listener = self.listener.lock().clone();
        match (async_message, listener) {
            (AsyncMessage::Notice(notice), _) => trace_notice(&notice),
            (AsyncMessage::Notification(notification), Some(listener)) => {
                let _gone = listener.send(Event::Notification(notification)).await;
            }
            _ => {}
        }
    }
}

fn trace_notice(notice: &DbError) {
    let (code, message) = (notice.code().code(), notice.message());
    match notice.parsed_severity() {
        Some(Severity::Warning) => tracing::warn!(target: "scopepool::notice", code, "{message}"),
        Some(Severity::Debug | Severity::Log) => {
            tracing::debug!(target: "scopepool::notice", code, "{message}")
        }
        _ => tracing::info!(target: "scopepool::notice", code, "{message}"),
    }
}

impl Link {
    pub fn route(&self) -> &ConnectRoute {
        &self.server.route
    }

    pub fn send_notifications_to(&self, listener: mpsc::Sender<Event>) {
        *self.server.listener.lock() = Some(listener);
    }

    /// Cancels request `number` if it is still running. It fails with `because` in its message.
    pub async fn cancel(&self, number: u64, because: &'static str, timeout: Duration) {
        let key = self.wire.inspect(|queue| queue.cancel_key().to_vec());
        if let Some(_held_back) = self.wire.cancelling(Some(because), |queue| queue.running() == Some(number))
            && within(timeout, self.server.cancel(&key)).await.is_none()
        {
            // A cancel that is still in flight could hit any later statement.
            self.wire.sever(Error::plain(ErrorKind::ConnectionLost, because));
        }
    }

    pub fn backend(&self) -> &BackendInfo {
        &self.backend
    }

    pub(super) async fn identify(mut self) -> Result<Self, Error> {
        self.backend = BackendInfo::ask(&self.wire, self.route().tuning.transaction_pooler).await?;
        Ok(self)
    }

    /// Closes the socket. The server notices that only when it next writes, so running work is
    /// cancelled first.
    pub async fn close(&self) {
        let reason = Error::plain(ErrorKind::ConnectionLost, "the pool has closed this connection");
        self.wire.start_closing(reason);
        self.wire.when(|queue: &Queue| (!queue.has_replies_due()).then_some(())).await;
        let mut socket = self.socket_is_open.clone();
        if within(GOODBYE, socket.changed()).await.is_none() {
            self.task.abort();
            let _closed = socket.changed().await;
        }
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.task.abort();
    }
}
