//! Who is at the other end of a connection.

use std::sync::Arc;

use crate::postgres::wire::Wire;
use crate::rules::codes::Meaning;
use crate::rules::postgres::SETTINGS_SO_FAR;
use crate::{Error, ErrorKind};

/// What the server says about itself when the connection opens. The cancel key has a process id too, but a pooler
/// makes that one up.
#[derive(Default)]
pub(crate) struct BackendInfo {
    /// The backend's process id. `None` behind a transaction pooler, where the backend changes.
    pub pid: Option<i32>,
    /// The moment at which the server started, which tells it from others by whatever route it is reached.
    server: String,
    /// The session starts with a `lock_timeout`.
    pub has_lock_timeout: bool,
    /// The session's first transaction was not read-only.
    pub was_writable: bool,
    /// SQL that restores the settings which a pooler has given the new session.
    pub settings: String,
}

impl BackendInfo {
    pub(super) async fn ask(wire: &Arc<Wire>, is_pooled: bool) -> Result<Self, Error> {
        let who = format!(
            "SELECT pg_catalog.unnest(ARRAY[pg_catalog.pg_backend_pid()::text, \
             pg_catalog.date_part('epoch', pg_catalog.pg_postmaster_start_time())::text, \
             pg_catalog.current_setting('lock_timeout'), pg_catalog.current_setting('transaction_read_only'), {}])",
            if is_pooled { "''" } else { SETTINGS_SO_FAR }
        );
        match wire.texts(&who).await.as_deref() {
            Ok([pid, server, lock_timeout, read_only, settings]) => Ok(Self {
                pid: pid.parse().ok().filter(|_| !is_pooled),
                server: server.clone(),
                has_lock_timeout: lock_timeout != "0",
                was_writable: read_only == "off",
                settings: settings.clone(),
            }),
            Err(error) if !Meaning::of(error).is_some_and(|it| it.is_refusal() || it == Meaning::Unclear) => {
                Err(error.causing(ErrorKind::Connect, "the new connection is broken"))
            }
            // Something that only speaks the protocol, such as a pooler's console.
            _ => Ok(Self::default()),
        }
    }

    /// Whether both are known backends of one server.
    pub fn is_beside(&self, other: &Self) -> bool {
        self.pid.is_some() && other.pid.is_some() && self.server == other.server
    }
}
