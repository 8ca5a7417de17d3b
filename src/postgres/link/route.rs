//! One known way to one server: signing on along it, and cancelling along it.

use std::convert::Infallible;
use std::future::{Ready, poll_fn, ready};
use std::sync::Arc;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio_postgres::config::{SslMode, SslNegotiation};
use tokio_postgres::error::{DbError, Severity};
use tokio_postgres::tls::TlsConnect;
use tokio_postgres::{AsyncMessage, Client, Config};

use super::transport::{self, Encryption, Endpoint, is_broken_link};
use super::unnamed::Unnamed;
use super::wire::{Tap, Wire};
use crate::postgres::Event;
use crate::postgres::conninfo::Target;
use crate::runtime::Mutex;
use crate::{Error, ErrorKind};

const CANCEL_REQUEST: [u8; 4] = [0x04, 0xd2, 0x16, 0x2e];

#[derive(Clone)]
pub(in crate::postgres) struct Route {
    pub target: Arc<Target>,
    pub(super) endpoint: Endpoint,
    pub(super) encryption: Encryption,
    pub(super) sign_on: Config,
    pub(super) through_pooler: bool,
}

/// The task that drives a connection, and what it sees. Dropping this closes the socket.
pub(in crate::postgres) struct Link {
    pub route: Route,
    pub wire: Arc<Wire>,
    /// Where notifications go; without one they are dropped.
    pub listener: Arc<Mutex<Option<mpsc::Sender<Event>>>>,
    driver: JoinHandle<()>,
}

/// Gives the driver a stream that is already set up, in the place of its own TLS step.
struct AlreadySetUp;

impl TlsConnect<Tap> for AlreadySetUp {
    type Stream = Tap;
    type Error = Infallible;
    type Future = Ready<Result<Tap, Infallible>>;

    fn connect(self, stream: Tap) -> Self::Future {
        ready(Ok(stream))
    }
}

impl Route {
    /// Connects and signs on. Afterwards the route says whether TLS was in fact used.
    pub async fn open(&mut self) -> Result<(Client, Link), Error> {
        let (mut stream, binding) = transport::open(&self.target, &self.endpoint, self.encryption).await?;
        self.encryption = if binding.is_some() { Encryption::Required } else { Encryption::Off };
        if self.through_pooler {
            stream = Box::new(Unnamed::new(stream));
        }
        let wire = Arc::<Wire>::default();
        self.sign_on.ssl_mode(SslMode::Require).ssl_negotiation(SslNegotiation::Direct);
        let signed_on = self.sign_on.connect_raw(Tap::new(stream, binding, wire.clone()), AlreadySetUp).await;
        let (client, connection) = signed_on.map_err(sign_on_failed)?;
        let listener = Arc::<Mutex<_>>::default();
        let driver = tokio::spawn(drive(Ending(wire.clone()), connection, listener.clone()));
        Ok((client, Link { route: self.clone(), wire, listener, driver }))
    }
}

fn sign_on_failed(error: tokio_postgres::Error) -> Error {
    let may_pass = match error.as_db_error().map(|report| (report.code().code(), report.message())) {
        // PgBouncer gives every refusal this code.
        Some(("08P01", message)) => {
            !["auth", "no such", "unsupported", "SSL"].iter().any(|word| message.contains(word))
        }
        Some((code, _)) => ["08", "40", "53", "57", "58", "XX"].iter().any(|class| code.starts_with(class)),
        None => error.is_closed() || is_broken_link(&error),
    };
    let error = Error::from(error);
    let kind = if may_pass { ErrorKind::Connect } else { ErrorKind::Rejected };
    Error::from_parts(kind, error.to_string(), error.sqlstate(), false, Some(error.clone().into()))
}

/// Marks the wire closed however the driver's task ends, its runtime's shutdown included.
struct Ending(Arc<Wire>);

impl Drop for Ending {
    fn drop(&mut self) {
        self.0.seen.lock().socket_is_closed = true;
        self.0.close(Error::plain(ErrorKind::ConnectionLost, "the connection is closed"), true);
    }
}

async fn drive(
    // First, so that it drops after the socket.
    ending: Ending,
    mut connection: tokio_postgres::Connection<Tap, Tap>,
    listener: Arc<Mutex<Option<mpsc::Sender<Event>>>>,
) {
    while let Some(message) = poll_fn(|cx| connection.poll_message(cx)).await {
        match message {
            Ok(AsyncMessage::Notice(notice)) => trace_notice(&notice),
            Ok(AsyncMessage::Notification(notification)) => {
                let listener = listener.lock().clone();
                if let Some(listener) = listener {
                    let _gone = listener.send(Event::Notification(notification)).await;
                }
            }
            Ok(_) => {}
            Err(error) => {
                let error = Error::from(error);
                let is_own_confusion = error.kind() == ErrorKind::Other;
                return ending.0.close(
                    error.causing(ErrorKind::ConnectionLost, "the connection was lost"),
                    is_own_confusion,
                );
            }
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
    /// Cancels the running statement, over the same TLS. The server closes the request's socket once
    /// it has signalled the backend, so after this the cancel cannot land on a later statement.
    pub async fn cancel(&self) -> Result<(), Error> {
        let key = self.wire.seen.lock().cancel_key.clone();
        let request = [&(key.len() as u32 + 8).to_be_bytes()[..], &CANCEL_REQUEST, &key].concat();
        let (mut stream, _) =
            transport::open(&self.route.target, &self.route.endpoint, self.route.encryption).await?;
        stream.write_all(&request).await.and(stream.flush().await).map_err(transport::unreachable)?;
        let _closed_one_way_or_another = stream.read_u8().await;
        Ok(())
    }

    /// The backend's process id; behind a pooler there is no such thing.
    pub fn backend(&self) -> Option<i32> {
        let pid = *self.wire.seen.lock().cancel_key.first_chunk()?;
        (!self.route.through_pooler).then(|| i32::from_be_bytes(pid))
    }

    /// Drops the socket without a word. Every request on it fails with `reason`.
    pub fn sever(&self, reason: Error) {
        self.wire.close(reason, true);
        self.driver.abort();
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.driver.abort();
    }
}
