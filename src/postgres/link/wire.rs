//! What the server has said on a connection, read from the bytes on their way to the driver.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::Notify;
use tokio_postgres::tls::{ChannelBinding, TlsStream};

use super::transport::Io;
use crate::Error;
use crate::postgres::errors::from_server;
use crate::runtime::Mutex;

/// An error's code and message come first; the rest of a long one is not kept.
const KEPT: usize = 2048;

/// The transaction status in the latest ReadyForQuery.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub(in crate::postgres) enum Status {
    #[default]
    Idle,
    Open,
    Aborted,
}

#[derive(Default)]
pub(in crate::postgres) struct Seen {
    pub status: Status,
    /// How many transactions have ended.
    pub ended: u64,
    /// The latest error that did not merely follow an abort.
    pub cause: Option<Error>,
    /// An error has come since the latest `COPY` began.
    pub copy_failed: bool,
    /// An error has come, and the status after it has not.
    unsettled: bool,
    /// The backend's process id and secret.
    pub cancel_key: Vec<u8>,
    /// Why the connection is over.
    pub closed: Option<Error>,
    /// It was ended from this side, which says nothing of the server.
    pub severed: bool,
    pub socket_is_closed: bool,
}

#[derive(Default)]
pub(in crate::postgres) struct Wire {
    pub seen: Mutex<Seen>,
    changed: Notify,
}

impl Wire {
    pub fn status(&self) -> Status {
        self.seen.lock().status
    }

    pub fn fault(&self) -> Option<Error> {
        self.seen.lock().closed.clone()
    }

    pub fn close(&self, reason: Error, severed: bool) {
        let mut seen = self.seen.lock();
        if seen.closed.is_none() {
            (seen.closed, seen.severed) = (Some(reason), severed);
        }
        drop(seen);
        self.changed.notify_waiters();
    }

    /// The transaction of a closed connection stays on record until its owner ends it, so that its
    /// later statements fail. This ends it, and says whether the connection is closed.
    pub fn end_if_closed(&self) -> bool {
        let mut seen = self.seen.lock();
        if seen.closed.is_some() {
            seen.status = Status::Idle;
        }
        seen.closed.is_some()
    }

    /// Waits for the status that follows an error. The driver reports the error without it.
    pub async fn settled(&self) {
        self.when(|seen| (!seen.unsettled || seen.closed.is_some()).then_some(())).await;
    }

    pub async fn closed(&self) -> Error {
        self.when(|seen| seen.closed.clone()).await
    }

    pub async fn socket_closed(&self) {
        self.when(|seen| seen.socket_is_closed.then_some(())).await;
    }

    async fn when<T>(&self, answer: impl Fn(&Seen) -> Option<T>) -> T {
        loop {
            let changed = self.changed.notified();
            if let Some(answer) = answer(&self.seen.lock()) {
                return answer;
            }
            changed.await;
        }
    }

    fn hear(&self, tag: u8, body: &[u8]) {
        let mut seen = self.seen.lock();
        let mut awaited = false;
        match tag {
            b'Z' => {
                let status = match body {
                    b"I" => Status::Idle,
                    b"T" => Status::Open,
                    _ => Status::Aborted,
                };
                seen.ended += u64::from(status == Status::Idle && seen.status != Status::Idle);
                seen.status = status;
                awaited = std::mem::take(&mut seen.unsettled);
            }
            b'E' => {
                let field =
                    |name: u8| body.split(|byte| *byte == 0).find_map(|field| field.strip_prefix(&[name]));
                let text = |name: u8| String::from_utf8_lossy(field(name).unwrap_or_default());
                awaited = matches!(field(b'V').or(field(b'S')), Some(b"FATAL" | b"PANIC"));
                let error = from_server(&text(b'C'), &text(b'M'), awaited, None);
                if awaited {
                    seen.closed.get_or_insert(error);
                } else if seen.status != Status::Aborted {
                    seen.cause = Some(error);
                }
                seen.copy_failed = true;
                seen.unsettled = true;
            }
            b'K' => seen.cancel_key = body.to_vec(),
            _ => seen.copy_failed = false,
        }
        drop(seen);
        if awaited {
            self.changed.notify_waiters();
        }
    }
}

/// Follows message boundaries across reads.
#[derive(Default)]
struct Scanner {
    header: [u8; 5],
    filled: usize,
    remaining: usize,
    body: Vec<u8>,
}

impl Scanner {
    fn scan(&mut self, mut bytes: &[u8], wire: &Wire) {
        while !bytes.is_empty() {
            if self.filled < 5 {
                let taken = bytes.len().min(5 - self.filled);
                self.header[self.filled..][..taken].copy_from_slice(&bytes[..taken]);
                (self.filled, bytes) = (self.filled + taken, &bytes[taken..]);
                if self.filled < 5 {
                    return;
                }
                let [_, length @ ..] = self.header;
                self.remaining = (u32::from_be_bytes(length) as usize).saturating_sub(4);
            }
            let (part, rest) = bytes.split_at(bytes.len().min(self.remaining));
            (self.remaining, bytes) = (self.remaining - part.len(), rest);
            if matches!(self.header[0], b'Z' | b'E' | b'K' | b'G' | b'H') {
                self.body.extend_from_slice(&part[..part.len().min(KEPT - self.body.len())]);
                if self.remaining == 0 {
                    wire.hear(self.header[0], &self.body);
                    self.body.clear();
                }
            }
            if self.remaining == 0 {
                self.filled = 0;
            }
        }
    }
}

/// The stream that the driver gets. It changes no byte.
pub(super) struct Tap {
    stream: Box<dyn Io>,
    /// The driver asks once, through `&self`.
    binding: Mutex<Option<ChannelBinding>>,
    scanner: Scanner,
    wire: Arc<Wire>,
}

impl Tap {
    pub fn new(stream: Box<dyn Io>, binding: Option<ChannelBinding>, wire: Arc<Wire>) -> Self {
        Self { stream, binding: Mutex::new(binding), scanner: Scanner::default(), wire }
    }
}

impl AsyncRead for Tap {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let (this, before) = (self.get_mut(), buf.filled().len());
        ready!(Pin::new(&mut this.stream).poll_read(cx, buf))?;
        this.scanner.scan(&buf.filled()[before..], &this.wire);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Tap {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, buf)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

impl TlsStream for Tap {
    fn channel_binding(&self) -> ChannelBinding {
        self.binding.lock().take().unwrap_or_else(ChannelBinding::none)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn replies_read_the_same_however_they_are_split() {
        let message =
            |tag: u8, body: &[u8]| [&[tag][..], &(body.len() as u32 + 4).to_be_bytes(), body].concat();
        let replies = [
            message(b'Z', b"T"),
            message(b'D', &message(b'Z', b"I")),
            message(b'2', b""),
            message(b'E', b"SERROR\0C22012\0Mdivision by zero\0\0"),
            message(b'Z', b"E"),
            message(b'E', b"SERROR\0C25P02\0Maborted\0\0"),
            message(b'Z', b"E"),
        ]
        .concat();
        for size in 1..=replies.len() {
            let (wire, mut scanner) = (Wire::default(), Scanner::default());
            replies.chunks(size).for_each(|chunk| scanner.scan(chunk, &wire));
            let seen = wire.seen.lock();
            assert_eq!((seen.status, seen.ended), (Status::Aborted, 0));
            assert_eq!(seen.cause.as_ref().unwrap().sqlstate(), Some("22012"));
        }
    }
}
