//! The protocol's framing. In both directions a message is a tag, a length and a body.

use bytes::BytesMut;

use crate::{Error, ErrorKind};

/// The largest message that PostgreSQL accepts or sends, in bytes.
pub(super) const LONGEST: usize = (1 << 30) - 2;

pub(super) const SYNC: &[u8] = b"S\0\0\0\x04";
pub(super) const FLUSH: &[u8] = b"H\0\0\0\x04";
pub(super) const COPY_DONE: &[u8] = b"c\0\0\0\x04";
pub(super) const COPY_FAIL: &[u8] = b"f\0\0\0\x05\0";
pub(super) const TERMINATE: &[u8] = b"X\0\0\0\x04";

pub(super) const PARSE_COMPLETE: &[u8] = b"1\0\0\0\x04";
pub(super) const BIND_COMPLETE: &[u8] = b"2\0\0\0\x04";
pub(super) const CLOSE_COMPLETE: &[u8] = b"3\0\0\0\x04";
pub(super) const NO_PARAMETERS: &[u8] = b"t\0\0\0\x06\0\0";
pub(super) const NO_DATA: &[u8] = b"n\0\0\0\x04";
pub(super) const READY: &[u8] = b"Z\0\0\0\x05I";

/// One whole message.
#[derive(Clone, Copy)]
pub(super) struct Message<'a>(&'a [u8]);

impl<'a> Message<'a> {
    /// The message at the start of `bytes`, once all of it is there.
    #[inline]
    pub fn first(bytes: &'a [u8]) -> Result<Option<Self>, Error> {
        let Some(&[_, a, b, c, d]) = bytes.first_chunk() else { return Ok(None) };
        match u32::from_be_bytes([a, b, c, d]) as usize {
            length if !(4..=LONGEST + 4).contains(&length) => {
                Err(garbled("a message of an impossible length"))
            }
            length => Ok(bytes.get(..=length).map(Self)),
        }
    }

    /// The whole messages at the start of `bytes`.
    pub fn all(mut bytes: &'a [u8]) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || {
            let message = Self::first(bytes).ok()??;
            bytes = &bytes[message.0.len()..];
            Some(message)
        })
    }

    /// How many bytes of the first message in `bytes` are still missing, as far as its header shows.
    pub fn missing(bytes: &[u8]) -> usize {
        let Some(&[_, a, b, c, d]) = bytes.first_chunk() else { return 0 };
        (u32::from_be_bytes([a, b, c, d]) as usize).saturating_sub(bytes.len() - 1)
    }

    /// Whether it is a row, or data of a `COPY`.
    pub fn is_row(self) -> bool {
        matches!(self.tag(), b'D' | b'd')
    }

    pub fn tag(self) -> u8 {
        self.0[0]
    }

    pub fn body(self) -> &'a [u8] {
        &self.0[5..]
    }

    pub fn bytes(self) -> &'a [u8] {
        self.0
    }
}

/// Splits off a string that ends in NUL.
pub(super) fn split_text(body: &[u8]) -> (&[u8], &[u8]) {
    let end = body.iter().position(|byte| *byte == 0).unwrap_or(body.len());
    (&body[..end], body.get(end + 1..).unwrap_or_default())
}

/// Appends a message whose body is `parts`, which must be no longer than [`LONGEST`].
#[inline]
pub(super) fn put(out: &mut BytesMut, tag: u8, parts: &[&[u8]]) {
    let [a, b, c, d] = (4 + parts.iter().map(|part| part.len() as u32).sum::<u32>()).to_be_bytes();
    out.extend_from_slice(&[tag, a, b, c, d]);
    parts.iter().for_each(|part| out.extend_from_slice(part));
}

/// The error for a breach of the protocol, after which replies can no longer be matched with their requests.
pub(super) fn garbled(what: impl std::fmt::Display) -> Error {
    Error::plain(ErrorKind::ConnectionLost, format!("the connection was given up: the server sent {what}"))
}
