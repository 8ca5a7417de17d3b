//! Finds out what is at the other end of a connection: a backend, or a pooler.

use std::sync::Arc;

use crate::postgres::wire::Wire;
use crate::rules::codes::Meaning;
use crate::rules::postgres::SETTINGS_SO_FAR;
use crate::{Error, ErrorKind};

/// What the server says about itself when the connection opens.
#[derive(Default)]
pub(crate) struct BackendInfo {
    /// Whether the rules for a pooler in transaction mode apply.
    pub is_behind_pooler: bool,
    /// The backend's process id. `None` behind a transaction pooler, where the backend changes.
    pub pid: Option<i32>,
    /// The server's start time, which identifies it by whatever route it is reached.
    server: String,
    /// The session starts with a `lock_timeout`.
    pub has_lock_timeout: bool,
    /// The session's first transaction was not read-only.
    pub was_writable: bool,
    /// SQL that restores the settings which a pooler has given the new session.
    pub settings: String,
}

impl BackendInfo {
    /// Queries a new connection. `told` is the value of `transaction_pooler`, if the application has set it.
    pub(super) async fn ask(wire: &Arc<Wire>, told: Option<bool>) -> Result<Self, Error> {
        // A pooler makes up the process id in its cancel key, so that differs from the backend's own.
        let in_key = wire.inspect(|queue| queue.cancel_key().first_chunk().copied().map(i32::from_be_bytes));
        let is_pooled = |pid: &str| told.unwrap_or(pid.parse().ok() != in_key);
        let who = format!(
            "SELECT pg_catalog.unnest(ARRAY[pg_catalog.pg_backend_pid()::text, \
             pg_catalog.date_part('epoch', pg_catalog.pg_postmaster_start_time())::text, \
             pg_catalog.current_setting('lock_timeout'), pg_catalog.current_setting('transaction_read_only'), {SETTINGS_SO_FAR}])"
        );
        match wire.query_values(&who).await.as_deref() {
            Ok([pid, server, lock_timeout, read_only, settings]) => Ok(Self {
                is_behind_pooler: is_pooled(pid),
                pid: pid.parse().ok().filter(|_| !is_pooled(pid)),
                server: server.clone(),
                has_lock_timeout: lock_timeout != "0",
                was_writable: read_only == "off",
                settings: settings.clone(),
            }),
            Err(error) if !Meaning::of(error).is_some_and(|it| it.is_refusal() || it == Meaning::Unclear) => {
                Err(error.causing(ErrorKind::Connect, "the new connection is broken"))
            }
            // Something that only speaks the protocol, such as a pooler's console.
            _ => Ok(Self { is_behind_pooler: told.unwrap_or(true), ..Self::default() }),
        }
    }

    /// Whether both are known backends of one server.
    pub fn is_beside(&self, other: &Self) -> bool {
        self.pid.is_some() && other.pid.is_some() && self.server == other.server
    }
}
