//! The adapter's settings, as each connection gets them.

use std::time::Duration;

use scopepool::adapter::Limits;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Tuning {
    pub limits: Limits,
    pub reset_after_lending: bool,
    pub own_lock_timeout: Option<Duration>,
    /// The value that the application has given for `transaction_pooler`. `None` if each connection is to detect it.
    pub told_of_pooler: Option<bool>,
    /// Whether the rules for a pooler in transaction mode apply to this connection.
    pub transaction_pooler: bool,
    pub is_in_memory: bool,
    pub explain_timeouts: bool,
    pub keep_sqlx_log: bool,
}
