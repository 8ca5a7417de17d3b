//! How far a row stream is read ahead of its reader, and when it makes way for other work on its connection.

use crate::Error;

/// How many bytes of a stream are read ahead while nothing waits for it.
const READ_AHEAD: usize = 256 << 10;

/// Whether more of a stream may be buffered, given that `unread` bytes already are.
#[inline]
pub fn may_read_ahead(unread: usize, stream_buffer: usize, others_wait: bool) -> bool {
    unread <= stream_buffer && (others_wait || unread <= READ_AHEAD)
}

/// The error for work that waits behind a stream whose buffer is full.
pub fn buffer_is_full(stream_buffer: usize) -> Error {
    Error::misuse(format!(
        "a row stream is open on this connection, and its unread rows exceed stream_buffer ({stream_buffer} bytes), so \
         this statement was not sent; finish or drop the stream first, raise stream_buffer, or read the rows with a cursor \
         or through an unshareable handle"
    ))
}
