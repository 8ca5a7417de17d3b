//! Keeps named statements from reaching a pooler that changes backends between transactions.
//!
//! The driver names every statement that it prepares, its own type look-ups included. This stream
//! remembers each one, and parses it again, unnamed, in front of each use.

use std::collections::HashMap;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BufMut, BytesMut};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::transport::Io;

const PARSE_COMPLETE: &[u8] = b"1\0\0\0\x04";

pub(super) struct Unnamed {
    stream: Box<dyn Io>,
    from_driver: BytesMut,
    to_server: BytesMut,
    from_server: BytesMut,
    to_driver: BytesMut,
    /// The startup message, which has no tag, has gone out.
    started: bool,
    /// What follows the name in each Parse message.
    statements: HashMap<Vec<u8>, Vec<u8>>,
    /// The latest statement, until the server describes it, and whether an error has come since.
    unconfirmed: Option<(Vec<u8>, bool)>,
    holds_parse_complete: bool,
}

/// Takes one whole message, whose length field starts at `offset`.
fn take_message(buffer: &mut BytesMut, offset: usize) -> Option<BytesMut> {
    let length = offset + (buffer.get(offset..offset + 4)?.get_u32() as usize).max(4);
    (buffer.len() >= length).then(|| buffer.split_to(length))
}

/// Splits at the first NUL, and drops it.
fn split_name(body: &[u8]) -> (&[u8], &[u8]) {
    let end = body.iter().position(|byte| *byte == 0).unwrap_or(body.len());
    (&body[..end], body.get(end + 1..).unwrap_or_default())
}

fn put_message(buffer: &mut BytesMut, tag: u8, parts: &[&[u8]]) {
    buffer.put_u8(tag);
    buffer.put_u32(4 + parts.iter().map(|part| part.len() as u32).sum::<u32>());
    parts.iter().for_each(|part| buffer.put_slice(part));
}

impl Unnamed {
    pub fn new(stream: Box<dyn Io>) -> Self {
        let (from_driver, to_server, from_server, to_driver, statements) = Default::default();
        let (started, unconfirmed, holds_parse_complete) = (false, None, false);
        Self {
            stream,
            from_driver,
            to_server,
            from_server,
            to_driver,
            started,
            statements,
            unconfirmed,
            holds_parse_complete,
        }
    }

    fn rewrite_request(&mut self, message: &[u8]) {
        let (out, body) = (&mut self.to_server, &message[5..]);
        let (first, after_first) = split_name(body);
        match message[0] {
            b'P' if !first.is_empty() => {
                // The driver never closes a statement that failed to parse.
                if let Some((failed, true)) = self.unconfirmed.replace((first.to_vec(), false)) {
                    self.statements.remove(&failed);
                }
                self.statements.insert(first.to_vec(), after_first.to_vec());
                return put_message(out, b'P', &[b"\0", after_first]);
            }
            b'D' if first.starts_with(b"S") => return put_message(out, b'D', &[b"S\0"]),
            b'B' => {
                let (name, arguments) = split_name(after_first);
                if let Some(statement) = self.statements.get(name) {
                    put_message(out, b'P', &[b"\0", statement]);
                    return put_message(out, b'B', &[first, b"\0\0", arguments]);
                }
            }
            b'C' if first.starts_with(b"S") => drop(self.statements.remove(&first[1..])),
            _ => {}
        }
        out.put_slice(message);
    }

    /// The driver expects a ParseComplete only in front of a ParameterDescription.
    fn rewrite_reply(&mut self, message: &[u8]) {
        match message[0] {
            b'1' => return self.holds_parse_complete = true,
            b't' if self.holds_parse_complete => {
                self.to_driver.put_slice(PARSE_COMPLETE);
                self.unconfirmed = None;
            }
            b'E' => self.unconfirmed.iter_mut().for_each(|(_, failed)| *failed = true),
            _ => {}
        }
        // Notices, notifications and settings can come between any two messages.
        self.holds_parse_complete &= matches!(message[0], b'N' | b'A' | b'S');
        self.to_driver.put_slice(message);
    }

    fn poll_drain(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.to_server.is_empty() {
            match ready!(Pin::new(&mut self.stream).poll_write(cx, &self.to_server))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => self.to_server.advance(written),
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncRead for Unnamed {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        while this.to_driver.is_empty() {
            let before = buf.filled().len();
            ready!(Pin::new(&mut this.stream).poll_read(cx, buf))?;
            if buf.filled().len() == before {
                return Poll::Ready(Ok(()));
            }
            this.from_server.put_slice(&buf.filled()[before..]);
            buf.set_filled(before);
            while let Some(message) = take_message(&mut this.from_server, 1) {
                this.rewrite_reply(&message);
            }
        }
        buf.put_slice(&this.to_driver.split_to(this.to_driver.len().min(buf.remaining())));
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Unnamed {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        ready!(this.poll_drain(cx))?;
        this.from_driver.put_slice(buf);
        while let Some(message) = take_message(&mut this.from_driver, usize::from(this.started)) {
            if std::mem::replace(&mut this.started, true) {
                this.rewrite_request(&message);
            } else {
                this.to_server.put_slice(&message);
            }
        }
        Poll::Ready(Ok(buf.len()))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_drain(cx))?;
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_drain(cx))?;
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
