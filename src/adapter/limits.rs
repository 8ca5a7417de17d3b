//! The limits on how long one piece of work may block a connection.

use std::time::Duration;

/// How much one piece of work may block the others on its connection, before they fail without being sent.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Limits {
    /// How many bytes of a stream's unread items are buffered in memory, so that waiting work can run. Default 64 MiB.
    pub stream_buffer: usize,
    /// How long other work waits for a connection that is [lent](super::Outlet::lend). Default 3 s.
    pub lend_timeout: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self { stream_buffer: 64 << 20, lend_timeout: Duration::from_secs(3) }
    }
}
