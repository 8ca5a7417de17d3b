//! The pool's settings, their defaults and their checks.

#[cfg(feature = "serde")]
mod file;

use std::time::Duration;

use crate::Error;
use crate::rules::tenants::Requirements;

/// How long a scope must have left its connection unused to count as idle.
pub(crate) const IDLE_SCOPE: Duration = Duration::from_secs(1);

/// What a request does when the pool is at its limit.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum Wait {
    /// Queue for this long. Zero is the same as `FailAtOnce`.
    Timeout(Duration),
    /// Do not queue. A request still waits for a connection that is being opened for it, once.
    FailAtOnce,
    /// Queue without limit.
    Forever,
    /// Give up after `times` intervals. The request keeps its place in the queue throughout, and
    /// is served as soon as a connection comes.
    Retry {
        /// How many intervals to wait.
        times: u32,
        /// The length of one interval.
        interval: Duration,
    },
}

impl Wait {
    pub(crate) fn queues(self) -> bool {
        !matches!(self, Self::FailAtOnce | Self::Timeout(Duration::ZERO))
    }

    /// How long a queued request may wait.
    pub(crate) fn limit(self) -> Option<Duration> {
        match self {
            Self::Timeout(limit) if self.queues() => Some(limit),
            Self::Retry { times, interval } => interval.checked_mul(times),
            _ => None,
        }
    }
}

/// Which free connection a request takes.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[cfg_attr(feature = "serde", derive(serde::Deserialize), serde(rename_all = "snake_case"))]
#[non_exhaustive]
pub enum Reuse {
    /// The one that came back last, so that spare ones age out.
    Newest,
    /// The one that has been free longest, which spreads the load.
    LongestUnused,
}

/// When a free connection is checked before it is handed out.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum Check {
    /// When it has been free for longer than this.
    AfterIdle(Duration),
    /// Every time, at a round trip each.
    Always,
    /// Never.
    Never,
}

/// What a fatal connection error destroys.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[cfg_attr(feature = "serde", derive(serde::Deserialize), serde(rename_all = "snake_case"))]
#[non_exhaustive]
pub enum Purge {
    /// The free connections now, and those in use when they come back.
    EntirePool,
    /// The connection that failed.
    FailingConnection,
}

/// A pool's settings as one value, for [`Builder::settings`](super::Builder::settings).
///
/// With the `serde` feature it can be read from a file. Its keys are the names of the builder's
/// methods; durations are written as `30s` or `5m`, or `off` where that is allowed.
#[derive(Clone, Debug)]
#[cfg_attr(feature = "serde", derive(serde::Deserialize), serde(default, deny_unknown_fields))]
pub struct Settings {
    pub(crate) name: String,
    pub(crate) max_size: usize,
    pub(crate) min_size: usize,
    pub(crate) keep_min_size: bool,
    #[cfg_attr(feature = "serde", serde(alias = "wait_timeout"))]
    pub(crate) wait: Wait,
    pub(crate) max_waiters: Option<usize>,
    pub(crate) reuse: Reuse,
    pub(crate) max_dials: usize,
    #[cfg_attr(feature = "serde", serde(deserialize_with = "file::duration"))]
    pub(crate) dial_timeout: Duration,
    pub(crate) check: Check,
    #[cfg_attr(feature = "serde", serde(deserialize_with = "file::duration"))]
    pub(crate) check_timeout: Duration,
    #[cfg_attr(feature = "serde", serde(deserialize_with = "file::duration"))]
    pub(crate) cleanup_timeout: Duration,
    #[cfg_attr(feature = "serde", serde(deserialize_with = "file::duration"))]
    pub(crate) commit_timeout: Duration,
    #[cfg_attr(feature = "serde", serde(deserialize_with = "file::duration_or_off"))]
    pub(crate) unused_timeout: Option<Duration>,
    #[cfg_attr(feature = "serde", serde(deserialize_with = "file::duration_or_off"))]
    pub(crate) age_timeout: Option<Duration>,
    #[cfg_attr(feature = "serde", serde(deserialize_with = "file::duration_or_off"))]
    pub(crate) orphan_timeout: Option<Duration>,
    #[cfg_attr(feature = "serde", serde(deserialize_with = "file::duration_or_off"))]
    pub(crate) leak_warning: Option<Duration>,
    #[cfg_attr(feature = "serde", serde(deserialize_with = "file::duration_or_off"))]
    pub(crate) slow_statement: Option<Duration>,
    pub(crate) purge: Purge,
    pub(crate) destroy_after_error: bool,
    pub(crate) always_reset: bool,
    pub(crate) borrow_from_scopes: bool,
    pub(crate) take_from_idle_scopes: bool,
    pub(crate) stale_after_transaction: bool,
    /// `None` if the application has not chosen.
    pub(crate) require_context: Option<bool>,
    #[cfg_attr(feature = "serde", serde(deserialize_with = "file::names"))]
    pub(crate) require_setting: Vec<String>,
    pub(crate) pipeline_connections: usize,
    pub(crate) pipeline_depth: usize,
    #[cfg_attr(feature = "serde", serde(deserialize_with = "file::duration"))]
    pub(crate) pipeline_stall: Duration,
    #[cfg_attr(feature = "serde", serde(deserialize_with = "file::duration_or_off"))]
    pub(crate) max_replica_lag: Option<Duration>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            name: "default".into(),
            max_size: 10,
            min_size: 0,
            keep_min_size: false,
            wait: Wait::Timeout(Duration::from_secs(30)),
            max_waiters: None,
            reuse: Reuse::Newest,
            max_dials: 4,
            dial_timeout: Duration::from_secs(30),
            check: Check::AfterIdle(Duration::from_secs(1)),
            check_timeout: Duration::from_secs(2),
            cleanup_timeout: Duration::from_secs(5),
            commit_timeout: Duration::from_secs(30),
            unused_timeout: Some(Duration::from_secs(10 * 60)),
            age_timeout: Some(Duration::from_secs(30 * 60)),
            orphan_timeout: None,
            leak_warning: None,
            slow_statement: Some(Duration::from_secs(1)),
            purge: Purge::EntirePool,
            destroy_after_error: false,
            always_reset: false,
            borrow_from_scopes: true,
            take_from_idle_scopes: false,
            stale_after_transaction: false,
            require_context: None,
            require_setting: Vec::new(),
            pipeline_connections: 3,
            pipeline_depth: 32,
            pipeline_stall: Duration::from_millis(20),
            max_replica_lag: Some(Duration::from_secs(10)),
        }
    }
}

impl Settings {
    /// Far above what any server takes: a larger size is an overflow or a typing error.
    const LARGEST_SIZE: usize = 1 << 20;

    pub(crate) fn validate_size(&self, max_size: usize) -> Result<(), Error> {
        if !(1..=Self::LARGEST_SIZE).contains(&max_size) {
            return Err(Error::config(format!("max_size is {max_size}; give 1 to {}", Self::LARGEST_SIZE)));
        }
        if self.min_size > max_size {
            return Err(Error::config(format!(
                "min_size ({}) is above max_size ({max_size})",
                self.min_size
            )));
        }
        Ok(())
    }

    pub(crate) fn validate(&self) -> Result<(), Error> {
        self.validate_size(self.max_size)?;
        let is_zero = |limit: Option<Duration>| limit == Some(Duration::ZERO);
        let zeros = [
            ("max_dials", self.max_dials == 0),
            ("pipeline_connections", self.pipeline_connections == 0),
            ("pipeline_depth", self.pipeline_depth == 0),
            ("pipeline_stall", self.pipeline_stall.is_zero()),
            ("dial_timeout", self.dial_timeout.is_zero()),
            ("check_timeout", self.check_timeout.is_zero()),
            ("cleanup_timeout", self.cleanup_timeout.is_zero()),
            ("commit_timeout", self.commit_timeout.is_zero()),
            ("unused_timeout", is_zero(self.unused_timeout)),
            ("age_timeout", is_zero(self.age_timeout)),
            ("orphan_timeout", is_zero(self.orphan_timeout)),
            ("leak_warning", is_zero(self.leak_warning)),
            ("max_replica_lag", is_zero(self.max_replica_lag)),
            ("the times or interval of Wait::Retry", is_zero(self.wait.limit())),
        ];
        if let Some((name, _)) = zeros.iter().find(|(_, zero)| *zero) {
            return Err(Error::config(format!("{name} is zero; give a value above zero")));
        }
        if let Some(name) = self.require_setting.iter().find(|name| name.is_empty() || name.trim() != *name) {
            return Err(Error::config(format!(
                "require_setting has {name:?}; give a setting's name, without blanks"
            )));
        }
        if self.keep_min_size && self.min_size == 0 {
            return Err(Error::config("keep_min_size is on but min_size is 0, so there is nothing to keep"));
        }
        if self.max_waiters.is_some() && !self.wait.queues() {
            return Err(Error::config("max_waiters caps a queue, but wait is set to fail at once"));
        }
        Ok(())
    }

    #[inline]
    pub(crate) fn requirements(&self) -> Requirements<'_> {
        Requirements { context: self.require_context, settings: &self.require_setting }
    }

    /// How often the sweeper runs, which is often enough that no timeout is overrun by more than a quarter.
    pub(crate) fn sweep_interval(&self) -> Duration {
        let longest = Duration::from_secs(if self.keep_min_size { 1 } else { 30 });
        [self.unused_timeout, self.age_timeout, self.orphan_timeout, self.leak_warning]
            .into_iter()
            .flatten()
            .fold(longest, |interval, limit| interval.min(limit / 4))
            .max(Duration::from_millis(1))
    }

    /// Whether a scope's clean connection can go to someone else before the scope ends.
    pub(crate) fn scopes_lend(&self) -> bool {
        self.borrow_from_scopes || self.take_from_idle_scopes
    }
}
