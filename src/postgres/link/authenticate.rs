//! Authentication. The driver runs it, on a stream that it only borrows.

use std::convert::Infallible;
use std::future::{Ready, ready};
use std::io;
use std::pin::Pin;
use std::task::{self, Context, Poll};

use bytes::BytesMut;
use postgres_protocol::message::frontend;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio_postgres::Config;
use tokio_postgres::config::{SslMode, SslNegotiation};
use tokio_postgres::tls::{ChannelBinding, TlsConnect, TlsStream};

use super::transport::unreachable;
use crate::postgres::conninfo::is_broken_link;
use crate::postgres::errors::code_of;
use crate::postgres::wire::Io;
use crate::runtime::Mutex;
use crate::{Error, ErrorKind};

/// Authenticates, and returns everything that the server has sent so far.
pub(super) async fn authenticate(
    config: &Config,
    settings: &[(&str, String)],
    stream: &mut dyn Io,
    binding: Option<ChannelBinding>,
) -> Result<BytesMut, Error> {
    let (mut config, mut heard) = (config.clone(), BytesMut::new());
    config.ssl_mode(SslMode::Require).ssl_negotiation(SslNegotiation::Direct);
    // The driver has no way to add settings to its startup message, so ours is sent in its place.
    let own = [
        ("client_encoding", Some("UTF8")),
        ("user", config.get_user()),
        ("database", config.get_dbname()),
        ("options", config.get_options()),
        ("application_name", config.get_application_name()),
    ];
    let own = own.into_iter().filter_map(|(name, value)| Some((name, value?)));
    let parameters = Vec::from_iter(own.chain(settings.iter().map(|(name, value)| (*name, value.as_str()))));
    if let Some((name, _)) = parameters.iter().find(|(_, value)| value.contains('\0')) {
        return Err(Error::config(format!("the connection's {name} contains a NUL character")));
    }
    let mut startup = BytesMut::new();
    frontend::startup_message(parameters, &mut startup)
        .map_err(|error| Error::new(ErrorKind::Config, error))?;
    stream.write_all(&startup).await.and(stream.flush().await).map_err(unreachable)?;
    let lent = Lent { stream, binding: Mutex::new(binding), heard: &mut heard, has_started: false };
    drop(config.connect_raw(lent, AlreadySetUp).await.map_err(refusal)?);
    Ok(heard)
}

fn refusal(error: tokio_postgres::Error) -> Error {
    let kind = match error.as_db_error() {
        Some(report) => code_of(report).at_connect(),
        None if error.is_closed() || is_broken_link(&error) => ErrorKind::Connect,
        None => ErrorKind::Rejected,
    };
    let error = Error::from(error);
    Error::from_parts(kind, error.to_string(), error.sqlstate(), false, Some(error.clone().into()))
}

/// The stream as the driver gets it. It keeps a copy of what is read.
struct Lent<'a> {
    stream: &'a mut dyn Io,
    /// The channel binding. It is behind a lock because the driver takes it through `&self`.
    binding: Mutex<Option<ChannelBinding>>,
    heard: &'a mut BytesMut,
    /// Whether the driver has written its startup message, which is discarded.
    has_started: bool,
}

/// A no-op TLS connector for the driver, as TLS is already set up.
struct AlreadySetUp;

impl<'a> TlsConnect<Lent<'a>> for AlreadySetUp {
    type Stream = Lent<'a>;
    type Error = Infallible;
    type Future = Ready<Result<Lent<'a>, Infallible>>;

    fn connect(self, stream: Lent<'a>) -> Self::Future {
        ready(Ok(stream))
    }
}

impl TlsStream for Lent<'_> {
    fn channel_binding(&self) -> ChannelBinding {
        self.binding.lock().take().unwrap_or_else(ChannelBinding::none)
    }
}

impl AsyncRead for Lent<'_> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buf.filled().len();
        task::ready!(Pin::new(&mut *self.stream).poll_read(cx, buf))?;
        self.heard.extend_from_slice(&buf.filled()[before..]);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Lent<'_> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        if !std::mem::replace(&mut self.has_started, true) {
            return Poll::Ready(Ok(buf.len()));
        }
        Pin::new(&mut *self.stream).poll_write(cx, buf)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.stream).poll_shutdown(cx)
    }
}
