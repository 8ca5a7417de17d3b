//! Choosing among a connection string's hosts, as libpq does.

use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use super::Keywords;
use crate::runtime::{deadline, until};
use crate::{Error, ErrorKind};

/// How long one attempt to connect may take, unless `connect_timeout` is given.
pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// The value of `target_session_attrs`.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub enum Wanted {
    #[default]
    Any,
    ReadWrite,
    ReadOnly,
    Primary,
    Standby,
    PreferStandby,
}

/// The order in which hosts are tried, and what is wanted of them.
#[derive(Clone, Debug, Default)]
pub struct HostChoice {
    pub wanted: Wanted,
    pub shuffles: bool,
    pub(crate) last_primary: Arc<AtomicUsize>,
}

impl Keywords {
    pub fn host_choice(&self) -> Result<HostChoice, Error> {
        let wanted = [
            ("any", Wanted::Any),
            ("read-write", Wanted::ReadWrite),
            ("read-only", Wanted::ReadOnly),
            ("primary", Wanted::Primary),
            ("standby", Wanted::Standby),
            ("prefer-standby", Wanted::PreferStandby),
        ];
        Ok(HostChoice {
            wanted: self.choice("target_session_attrs", &wanted)?.unwrap_or_default(),
            shuffles: self.choice("load_balance_hosts", &[("disable", false), ("random", true)])?
                == Some(true),
            last_primary: Arc::default(),
        })
    }

    pub fn connect_timeout(&self) -> Result<Option<Duration>, Error> {
        let seconds = |count: Option<u32>| count.map(|count| Duration::from_secs(count.into()));
        Ok(self.count("connect_timeout")?.map_or(Some(CONNECT_TIMEOUT), seconds))
    }
}

impl HostChoice {
    pub fn wants_primary(&self) -> bool {
        matches!(self.wanted, Wanted::ReadWrite | Wanted::Primary)
    }

    /// Calls `connect` for one host after another, until one is as wanted.
    pub async fn try_each<'h, H: Display, T, F: Future<Output = Result<T, Error>>>(
        &self,
        hosts: &'h [H],
        connect: impl Fn(&'h H, Wanted) -> F,
    ) -> Result<T, Error> {
        let mut order: Vec<_> = (0..hosts.len()).collect();
        if self.shuffles {
            fastrand::shuffle(&mut order);
        } else if self.wants_primary() {
            // After a failover, a dead first host must not cost every new connection its timeout.
            order.rotate_left(self.last_primary.load(Relaxed));
        }
        let rounds = match self.wanted {
            Wanted::PreferStandby => vec![Wanted::Standby, Wanted::Any],
            wanted => vec![wanted],
        };
        let mut failures = Vec::new();
        for wanted in rounds {
            failures.clear();
            for &index in &order {
                let host = &hosts[index];
                match connect(host, wanted).await {
                    Ok(opened) => {
                        self.last_primary.store(index, Relaxed);
                        return Ok(opened);
                    }
                    Err(error) => {
                        let error = error.causing(error.kind(), host);
                        // If one server refuses the credentials, the other hosts are not tried.
                        if error.kind() == ErrorKind::Rejected && error.sqlstate().is_some() {
                            return Err(error.causing(ErrorKind::Rejected, "could not connect"));
                        }
                        failures.push(error);
                    }
                }
            }
        }
        let may_pass = failures.iter().any(|error| error.kind() == ErrorKind::Connect);
        let last = failures.pop().expect("there is a host");
        let earlier: String = failures.iter().map(|error| format!(": {error}; then")).collect();
        Err(last.causing(
            if may_pass { ErrorKind::Connect } else { last.kind() },
            format_args!("could not connect{earlier}"),
        ))
    }
}

impl Wanted {
    /// Fails if the session does not match `target_session_attrs`. `ask` runs a query on the session, and returns its
    /// one value.
    pub async fn check<F: Future<Output = Result<String, Error>>>(
        self,
        ask: impl FnOnce(&'static str) -> F,
    ) -> Result<(), Error> {
        let (question, expected, complaint) = match self {
            Self::Any | Self::PreferStandby => return Ok(()),
            Self::ReadWrite => ("SHOW transaction_read_only", "off", "the session is read-only"),
            Self::ReadOnly => ("SHOW transaction_read_only", "on", "the session is not read-only"),
            Self::Primary => ("SELECT pg_catalog.pg_is_in_recovery()", "f", "the server is a standby"),
            Self::Standby => ("SELECT pg_catalog.pg_is_in_recovery()", "t", "the server is not a standby"),
        };
        let answer = ask(question).await;
        if answer.map_err(|error| error.causing(ErrorKind::Connect, "target_session_attrs"))? == expected {
            return Ok(());
        }
        Err(Error::plain(ErrorKind::Connect, format!("{complaint} (target_session_attrs)")))
    }
}

/// Runs one attempt to connect, for `connect_timeout` at most.
pub async fn in_time<T>(
    limit: Option<Duration>,
    attempt: impl Future<Output = Result<T, Error>>,
) -> Result<T, Error> {
    until(deadline(limit), attempt).await.unwrap_or_else(|| {
        let limit = limit.unwrap_or_default();
        Err(Error::plain(ErrorKind::Connect, format!("no answer within {limit:?} (connect_timeout)")))
    })
}
