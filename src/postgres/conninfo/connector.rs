//! A TLS connector with its type erased.

use std::error::Error as StdError;
use std::io;

use futures_util::future::BoxFuture;
use tokio::net::TcpStream;
use tokio_postgres::tls::{ChannelBinding, MakeTlsConnect, TlsConnect, TlsStream};

use crate::postgres::errors::{chain, describe};
use crate::postgres::wire::Io;
use crate::{Error, ErrorKind};

/// A stream, with its channel binding if it is encrypted.
pub(in crate::postgres) type Transport = (Box<dyn Io>, Option<ChannelBinding>);

/// Any of the driver's TLS connectors.
pub(in crate::postgres) trait Connector: Send + Sync {
    fn handshake<'a>(&'a self, host: &'a str, socket: TcpStream) -> BoxFuture<'a, Result<Transport, Error>>;
}

impl<T> Connector for T
where
    T: MakeTlsConnect<TcpStream, Stream: Send, TlsConnect: TlsConnect<TcpStream, Future: Send> + Send>,
    T: Clone + Send + Sync + 'static,
{
    fn handshake<'a>(&'a self, host: &'a str, socket: TcpStream) -> BoxFuture<'a, Result<Transport, Error>> {
        let connector = self.clone().make_tls_connect(host).map_err(|error| handshake_failed(error.into()));
        Box::pin(async move {
            let stream = connector?.connect(socket).await.map_err(|error| handshake_failed(error.into()))?;
            let binding = stream.channel_binding();
            Ok((Box::new(stream) as Box<dyn Io>, Some(binding)))
        })
    }
}

/// Whether the connection broke, as opposed to the peer refusing the handshake.
pub(in crate::postgres) fn is_broken_link(error: &(dyn StdError + 'static)) -> bool {
    let mut causes = chain(error).filter_map(|cause| cause.downcast_ref::<io::Error>());
    causes.any(|cause| {
        !matches!(
            cause.kind(),
            io::ErrorKind::InvalidData | io::ErrorKind::InvalidInput | io::ErrorKind::Other
        )
    })
}

fn handshake_failed(error: Box<dyn StdError + Send + Sync>) -> Error {
    let kind = if is_broken_link(&*error) { ErrorKind::Connect } else { ErrorKind::Rejected };
    Error::from_parts(
        kind,
        format!("the TLS handshake failed: {}", describe(&*error)),
        None,
        false,
        Some(error),
    )
}
