//! The limits on work that holds up a connection.

use std::time::Duration;

/// How far one piece of work may hold up the others on its connection, before they fail unsent.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Limits {
    /// How many bytes of a stream's unread items move to memory, to let them go ahead. Default 64 MiB.
    pub stream_buffer: usize,
    /// How long they wait for a connection that is [lent](super::Outlet::lend). Default 3 s.
    pub lend_timeout: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self { stream_buffer: 64 << 20, lend_timeout: Duration::from_secs(3) }
    }
}
