//! A stream to one server: TCP or a Unix socket, with or without TLS.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::BytesMut;
use postgres_protocol::message::frontend;
use socket2::TcpKeepalive;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::postgres::conninfo::{Address, Connector, Target, Tls, Transport};
use crate::rules::conninfo::SslMode;
use crate::{Error, ErrorKind};

/// Whether a handshake failed over a certificate, or over something that rustls lacks and OpenSSL has. The server
/// supports TLS then, so that is no reason to fall back on plain text.
pub(super) fn has_refused_tls(tls: &Tls, error: &Error) -> bool {
    #[cfg(feature = "tls")]
    if tls.connector.is_none() {
        return super::tls::is_refusal(error);
    }
    // The errors of the application's own connector cannot be told apart.
    tls.connector.is_some() && error.sqlstate().is_none()
}

pub(super) fn unreachable(error: io::Error) -> Error {
    Error::new(ErrorKind::Connect, error)
}

#[derive(Clone)]
pub(super) enum Endpoint {
    Tcp { name: String, address: SocketAddr },
    Unix(PathBuf),
}

#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Encryption {
    Off,
    IfOffered,
    Required,
}

/// Refuses TLS settings that could not be honoured.
pub(in crate::postgres) fn validate(target: &Target) -> Result<(), Error> {
    let tls = &target.tls;
    if tls.direct && tls.mode < SslMode::Require {
        return Err(Error::config("sslnegotiation=direct needs sslmode=require or stricter"));
    }
    if tls.connector.is_some() && (tls.mode > SslMode::Require || tls.names_files) {
        return Err(Error::config(
            "with a TLS connector of your own, verification and certificates are its job; use sslmode=require, \
             without sslrootcert, sslcrl or sslcert",
        ));
    }
    let uses_tcp = target.hosts.iter().any(|host| matches!(host.address, Address::Tcp { .. }));
    if uses_tcp && (tls.mode >= SslMode::Require || tls.mode != SslMode::Disable && tls.names_files) {
        connector(tls, Certificates::FromFiles)?
            .ok_or_else(|| Error::config("sslmode asks for TLS, but scopepool's `tls` feature is off"))?;
    }
    Ok(())
}

/// Where the built-in connector gets its certificates.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Certificates {
    FromFiles,
    /// The certificates that the pool last read, which takes no blocking I/O.
    Cached,
}

fn connector(tls: &Tls, _certificates: Certificates) -> Result<Option<Arc<dyn Connector>>, Error> {
    #[cfg(feature = "tls")]
    if tls.connector.is_none() && _certificates == Certificates::FromFiles {
        let connector = Arc::new(super::tls::connector(tls)?);
        *tls.latest.lock() = Some(connector);
    }
    Ok(tls.connector.clone().or_else(|| tls.latest.lock().clone()))
}

pub(super) async fn open(
    target: &Target,
    endpoint: &Endpoint,
    encryption: Encryption,
    certificates: Certificates,
) -> Result<Transport, Error> {
    let (name, address) = match endpoint {
        Endpoint::Tcp { name, address } => (name, address),
        #[cfg(unix)]
        Endpoint::Unix(path) => {
            // Linux marks an abstract socket name by a leading NUL.
            let name = path.to_str().and_then(|path| path.strip_prefix('@'));
            let path = name.map_or_else(|| path.clone(), |name| format!("\0{name}").into());
            return Ok((Box::new(tokio::net::UnixStream::connect(path).await.map_err(unreachable)?), None));
        }
        #[cfg(not(unix))]
        Endpoint::Unix(_) => return Err(Error::config("this system has no Unix sockets")),
    };
    let mut socket = TcpStream::connect(address).await.map_err(unreachable)?;
    tune(&socket, target)
        .map_err(|error| Error::config(format!("the keepalive settings were refused: {error}")))?;
    let connector = if encryption == Encryption::Off { None } else { connector(&target.tls, certificates)? };
    if let Some(connector) = connector {
        // Exactly one byte is read, so nothing sent in the clear can pass for part of the TLS session.
        let answer = if target.tls.direct { Ok(b'S') } else { ask_for_tls(&mut socket).await };
        match answer.map_err(unreachable)? {
            b'S' => return connector.handshake(name, socket).await,
            b'N' => {}
            _ => {
                return Err(Error::plain(
                    ErrorKind::Connect,
                    "the server did not answer the request for TLS as PostgreSQL does",
                ));
            }
        }
    }
    if encryption == Encryption::Required {
        return Err(Error::plain(
            ErrorKind::Rejected,
            "the server does not offer TLS, and sslmode requires it",
        ));
    }
    Ok((Box::new(socket), None))
}

async fn ask_for_tls(socket: &mut TcpStream) -> io::Result<u8> {
    let mut request = BytesMut::new();
    frontend::ssl_request(&mut request);
    socket.write_all(&request).await?;
    socket.read_u8().await
}

fn tune(socket: &TcpStream, target: &Target) -> io::Result<()> {
    socket.set_nodelay(true)?;
    let socket = socket2::SockRef::from(socket);
    if let Some(keepalive) = target.keepalive {
        let probes = keepalive.idle.into_iter().fold(TcpKeepalive::new(), TcpKeepalive::with_time);
        #[cfg(any(target_os = "linux", target_os = "macos", target_os = "freebsd", target_os = "windows"))]
        let probes = {
            let probes = keepalive.interval.into_iter().fold(probes, TcpKeepalive::with_interval);
            keepalive.count.into_iter().fold(probes, TcpKeepalive::with_retries)
        };
        socket.set_tcp_keepalive(&probes)?;
    }
    #[cfg(target_os = "linux")]
    // This has no default, as it also closes a healthy connection whose server is not reading, as in a `COPY` that
    // waits for a lock.
    socket.set_tcp_user_timeout(target.tcp_user_timeout)?;
    Ok(())
}
