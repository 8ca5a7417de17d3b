//! The adapter's settings, as each connection gets them.

use std::time::Duration;

use scopepool::adapter::Limits;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Tuning {
    pub limits: Limits,
    pub reset_after_lending: bool,
    pub own_lock_timeout: Option<Duration>,
    pub transaction_pooler: bool,
    pub is_in_memory: bool,
    pub explain_timeouts: bool,
}
