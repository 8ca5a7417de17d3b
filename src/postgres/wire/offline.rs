//! A tokio-postgres connection that runs over memory instead of a socket.
//!
//! The driver builds its `Row`s, `Statement`s and errors only from what it reads on a connection. So the server's
//! replies are fed to it through this one, once the queue has matched them with their requests.

use std::future::Future;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_postgres::config::SslMode;
use tokio_postgres::tls::NoTlsStream;
use tokio_postgres::{AsyncMessage, Client, Config, NoTls};

use super::message::{self, READY};
use crate::runtime::Mutex;

#[derive(Default)]
struct Buffers {
    to_driver: BytesMut,
    from_driver: BytesMut,
}

/// The driver's stream, in memory. It never wakes a task, as its owner polls the driver after each change.
#[derive(Clone, Default)]
struct Pipe(Arc<Mutex<Buffers>>);

pub(super) struct Offline {
    connection: tokio_postgres::Connection<Pipe, NoTlsStream>,
    pipe: Pipe,
}

impl Offline {
    /// Opens the in-memory connection. `cancel_key` is what the client's cancel token is to hold.
    pub fn open(cancel_key: &[u8]) -> (Client, Self) {
        let (pipe, mut greeting) = (Pipe::default(), BytesMut::new());
        message::put(&mut greeting, b'R', &[&[0; 4]]);
        if cancel_key.len() == 8 {
            message::put(&mut greeting, b'K', &[cancel_key]);
        }
        greeting.extend_from_slice(READY);
        pipe.0.lock().to_driver = greeting;
        let mut config = Config::new();
        let startup = pin!(config.user("-").ssl_mode(SslMode::Disable).connect_raw(pipe.clone(), NoTls));
        let Poll::Ready(Ok((client, connection))) = startup.poll(&mut Context::from_waker(Waker::noop()))
        else {
            unreachable!("the whole greeting is there, and asks for no password")
        };
        pipe.0.lock().from_driver.clear();
        (client, Self { connection, pipe })
    }

    /// Lets the driver read and write what it can. Ready with a notice or a notification, or at its end.
    pub fn poll(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<AsyncMessage, tokio_postgres::Error>>> {
        self.connection.poll_message(cx)
    }

    /// Appends bytes for the driver to read.
    pub fn show<'a>(&self, messages: impl IntoIterator<Item = &'a [u8]>) {
        let unread = &mut self.pipe.0.lock().to_driver;
        messages.into_iter().for_each(|message| unread.extend_from_slice(message));
    }

    /// Like `show`, but without a copy if the driver has read all of the earlier bytes.
    pub fn give(&self, messages: BytesMut) {
        self.pipe.0.lock().to_driver.unsplit(messages);
    }

    pub fn has_unread(&self) -> bool {
        !self.pipe.0.lock().to_driver.is_empty()
    }

    /// What the driver has written since the last call. It writes only whole messages.
    pub fn take_written(&self) -> BytesMut {
        self.pipe.0.lock().from_driver.split()
    }
}

impl AsyncRead for Pipe {
    fn poll_read(self: Pin<&mut Self>, _: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let unread = &mut self.0.lock().to_driver;
        if unread.is_empty() {
            return Poll::Pending;
        }
        let length = unread.len().min(buf.remaining());
        buf.put_slice(&unread[..length]);
        unread.advance(length);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Pipe {
    fn poll_write(self: Pin<&mut Self>, _: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        self.0.lock().from_driver.extend_from_slice(buf);
        Poll::Ready(Ok(buf.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `decode` and `bridge` rely on all of this, and the driver documents none of it.
    #[test]
    fn one_poll_writes_a_request_and_one_more_delivers_its_reply() {
        let ((client, mut driver), cx) = (Offline::open(&[]), &mut Context::from_waker(Waker::noop()));
        let mut query = pin!(client.batch_execute("SELECT 1"));
        assert!(query.as_mut().poll(cx).is_pending() && driver.take_written().is_empty());
        assert!(driver.poll(cx).is_pending());
        assert_eq!(driver.take_written(), &b"Q\0\0\0\x0dSELECT 1\0"[..]);

        // The same poll reads a reply and writes the next request.
        let mut later = pin!(client.batch_execute("SELECT 2"));
        assert!(later.as_mut().poll(cx).is_pending());
        driver.show([&b"C\0\0\0\x0dSELECT 1\0"[..], READY]);
        assert!(driver.poll(cx).is_pending() && !driver.has_unread());
        assert!(matches!(query.poll(cx), Poll::Ready(Ok(()))) && later.poll(cx).is_pending());
        assert_eq!(driver.take_written(), &b"Q\0\0\0\x0dSELECT 2\0"[..]);
    }
}
