//! The servers that a pool's connections may go to.

use std::fmt;
use std::time::Duration;

use scopepool::internal::rules::conninfo::hosts::{CONNECT_TIMEOUT, HostChoice};

use super::driver::{Driver, Options};

#[expect(missing_debug_implementations, reason = "no user can name it, and it holds the password")]
pub struct Hosts<DB: Driver> {
    /// There is at least one.
    pub all: Vec<Host<DB>>,
    pub choice: HostChoice,
    pub connect_timeout: Option<Duration>,
}

#[expect(missing_debug_implementations, reason = "no user can name it, and it holds the password")]
pub struct Host<DB: Driver>(pub Options<DB>);

impl<DB: Driver> Hosts<DB> {
    pub fn one(options: Options<DB>) -> Self {
        Self {
            all: vec![Host(options)],
            choice: HostChoice::default(),
            connect_timeout: Some(CONNECT_TIMEOUT),
        }
    }
}

impl<DB: Driver> fmt::Display for Host<DB> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&DB::place(&self.0))
    }
}
