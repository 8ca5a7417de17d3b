//! The parsed connection settings: which hosts to try, and how.

use std::fmt;
use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio_postgres::Config;
use tokio_postgres::config::{self, ChannelBinding};

use super::connector::Connector;
use crate::Error;
use crate::rules::conninfo::hosts::{CONNECT_TIMEOUT, HostChoice, Wanted};
use crate::rules::conninfo::{SslMode, files};
use crate::runtime::Mutex;

pub(super) const PORT: u16 = 5432;

#[derive(Clone)]
pub(in crate::postgres) enum Address {
    /// The name is what a certificate must match; with an address it is not looked up.
    Tcp { name: String, ip: Option<IpAddr> },
    /// The directory of a Unix socket. A path that starts with `@` is in Linux's abstract namespace.
    Directory(PathBuf),
}

#[derive(Clone)]
pub(in crate::postgres) struct Host {
    pub address: Address,
    pub port: u16,
}

#[derive(Clone)]
#[cfg_attr(not(feature = "tls"), expect(dead_code))]
pub(in crate::postgres) enum Roots {
    File(PathBuf),
    System,
}

#[derive(Clone, Default)]
#[cfg_attr(not(feature = "tls"), expect(dead_code))]
pub(in crate::postgres) struct Tls {
    pub mode: SslMode,
    /// Start TLS without asking the server first.
    pub direct: bool,
    pub roots: Option<Roots>,
    pub revocations: Option<PathBuf>,
    /// The client's certificate and key.
    pub identity: Option<(PathBuf, PathBuf)>,
    /// Whether the connection string or the environment named any of those files.
    pub names_files: bool,
    pub no_sni: bool,
    pub no_tls12: bool,
    pub no_tls13: bool,
    pub connector: Option<Arc<dyn Connector>>,
    /// The built-in connector that the latest connection attempt built from those files.
    pub latest: Arc<Mutex<Option<Arc<dyn Connector>>>>,
}

/// The TCP keepalive settings.
#[derive(Clone, Copy)]
pub(in crate::postgres) struct Keepalive {
    pub idle: Option<Duration>,
    pub interval: Option<Duration>,
    pub count: Option<u32>,
}

impl Keepalive {
    /// A dead peer is noticed in a minute; the system's default takes over two hours.
    pub(super) const DEFAULT: Self =
        Self { idle: Some(Duration::from_secs(30)), interval: Some(Duration::from_secs(10)), count: Some(3) };
}

#[derive(Clone)]
pub(in crate::postgres) struct Target {
    pub hosts: Vec<Host>,
    pub choice: HostChoice,
    pub user: String,
    pub(super) password: Option<Vec<u8>>,
    pub(super) password_file: Option<PathBuf>,
    /// `None` means the user's name.
    pub dbname: Option<String>,
    pub options: Option<String>,
    /// Settings that go in the startup message by themselves, and not in `options`, which a pooler refuses.
    pub settings: Vec<(&'static str, String)>,
    pub application_name: Option<String>,
    pub channel_binding: ChannelBinding,
    pub tls: Tls,
    pub connect_timeout: Option<Duration>,
    pub keepalive: Option<Keepalive>,
    pub tcp_user_timeout: Option<Duration>,
}

impl Target {
    pub fn from_config(config: &Config) -> Result<Self, Error> {
        let names = config.get_hosts().iter().map(|host| match host {
            config::Host::Tcp(name) => name.clone(),
            #[cfg(unix)]
            config::Host::Unix(directory) => directory.display().to_string(),
        });
        let ips: Vec<_> = config.get_hostaddrs().iter().copied().map(Some).collect();
        let mode = match config.get_ssl_mode() {
            config::SslMode::Disable => SslMode::Disable,
            config::SslMode::Prefer => SslMode::Prefer,
            _ => SslMode::Require,
        };
        let idle_is_set = config.get_keepalives_idle() != Config::new().get_keepalives_idle();
        Ok(Self {
            hosts: hosts(names.collect(), &ips, config.get_ports())?,
            choice: HostChoice {
                shuffles: config.get_load_balance_hosts() == config::LoadBalanceHosts::Random,
                wanted: match config.get_target_session_attrs() {
                    config::TargetSessionAttrs::ReadWrite => Wanted::ReadWrite,
                    config::TargetSessionAttrs::ReadOnly => Wanted::ReadOnly,
                    _ => Wanted::Any,
                },
                last_primary: Arc::default(),
            },
            user: config.get_user().map_or_else(system_user, |user| Ok(user.into()))?,
            password: config.get_password().map(Vec::from),
            password_file: None,
            dbname: config.get_dbname().map(String::from),
            options: config.get_options().map(String::from),
            settings: Vec::new(),
            application_name: config.get_application_name().map(String::from),
            channel_binding: config.get_channel_binding(),
            tls: Tls {
                mode,
                direct: config.get_ssl_negotiation() == config::SslNegotiation::Direct,
                ..Tls::default()
            },
            connect_timeout: config.get_connect_timeout().copied().or(Some(CONNECT_TIMEOUT)),
            keepalive: config.get_keepalives().then(|| Keepalive {
                idle: if idle_is_set { Some(config.get_keepalives_idle()) } else { Keepalive::DEFAULT.idle },
                interval: config.get_keepalives_interval().or(Keepalive::DEFAULT.interval),
                count: config.get_keepalives_retries().or(Keepalive::DEFAULT.count),
            }),
            tcp_user_timeout: config.get_tcp_user_timeout().copied(),
        })
    }

    /// The user's password at `host`. The password file is read for each new connection, so that it can rotate.
    pub fn password(&self, host: &Host) -> Result<Option<Vec<u8>>, Error> {
        let name = match &host.address {
            Address::Tcp { name, .. } => name.clone(),
            Address::Directory(directory) if directory == std::path::Path::new(default_directory()) => {
                "localhost".into()
            }
            Address::Directory(directory) => directory.display().to_string(),
        };
        let wanted = [&name, &host.port.to_string(), self.dbname(), &self.user];
        self.password_file().map_or(Ok(self.password.clone()), |file| files::password(file, wanted))
    }

    /// The file that [`password`](Self::password) reads, unless the password is given.
    pub fn password_file(&self) -> Option<&std::path::Path> {
        self.password_file.as_deref().filter(|_| self.password.is_none())
    }

    pub fn dbname(&self) -> &str {
        self.dbname.as_ref().unwrap_or(&self.user)
    }
}

pub(super) fn system_user() -> Result<String, Error> {
    whoami::username()
        .map_err(|error| Error::config(format!("no user is given, and the system's is unknown: {error}")))
}

fn default_directory() -> &'static str {
    ["/var/run/postgresql", "/tmp"]
        .into_iter()
        .find(|path| cfg!(unix) && std::path::Path::new(path).is_dir())
        .unwrap_or("localhost")
}

pub(super) fn hosts(
    mut names: Vec<String>,
    ips: &[Option<IpAddr>],
    ports: &[u16],
) -> Result<Vec<Host>, Error> {
    if names.is_empty() {
        names.resize(ips.len().max(1), String::new());
    }
    let count = names.len();
    if !ips.is_empty() && ips.len() != count {
        return Err(Error::config(format!("host has {count} entries but hostaddr has {}", ips.len())));
    }
    if ports.len() > 1 && ports.len() != count {
        return Err(Error::config(format!("host has {count} entries but port has {}", ports.len())));
    }
    let host = |(index, name): (usize, String)| {
        let ip = ips.get(index).copied().flatten();
        let name = if name.is_empty() {
            ip.map_or_else(|| default_directory().into(), |ip| ip.to_string())
        } else {
            name
        };
        let address = if name.starts_with(['/', '@']) && ip.is_none() {
            Address::Directory(name.into())
        } else {
            Address::Tcp { name, ip }
        };
        Host { address, port: ports.get(index).or(ports.first()).copied().unwrap_or(PORT) }
    };
    Ok(names.into_iter().enumerate().map(host).collect())
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.address {
            Address::Tcp { name, .. } if name.contains(':') => write!(f, "[{name}]:{}", self.port),
            Address::Tcp { name, .. } => write!(f, "{name}:{}", self.port),
            Address::Directory(directory) => write!(f, "{}/.s.PGSQL.{}", directory.display(), self.port),
        }
    }
}
