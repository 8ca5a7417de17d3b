//! Trying a target's hosts in turn, as libpq does.

use std::sync::Arc;

use tokio_postgres::Config;

use super::route::{ConnectRoute, Link};
use super::transport::{Encryption, Endpoint, has_refused_tls, unreachable};
use crate::postgres::Tuning;
use crate::postgres::conninfo::{Address, Host, Target};
use crate::rules::codes::{is_wrong_password, may_depend_on_tls};
use crate::rules::conninfo::SslMode;
use crate::rules::conninfo::hosts::{Wanted, in_time};
use crate::{Credentials, Error, ErrorKind};

pub(in crate::postgres) async fn connect(
    target: &Arc<Target>,
    credentials: Option<&Credentials>,
    tuning: Tuning,
) -> Result<Link, Error> {
    target
        .choice
        .try_each(&target.hosts, |host, wanted| connect_to_host(target, host, credentials, wanted, tuning))
        .await
}

fn login(target: &Target, host: &Host, credentials: Option<&Credentials>) -> Result<Config, Error> {
    let user = credentials.map_or(target.user.as_str(), Credentials::user);
    if user.is_empty()
        || user.contains('\0')
        || credentials.is_some_and(|given| given.password().contains('\0'))
    {
        return Err(Error::config("the credentials have an empty user, or a NUL character"));
    }
    let mut config = Config::new();
    config.user(user).dbname(target.dbname()).channel_binding(target.channel_binding);
    // Explicit credentials never fall back on the pool's password. An empty password must not log in with it.
    let password = match credentials {
        Some(given) => Some(given.password().into()),
        None => target.password(host)?,
    };
    if let Some(password) = password {
        config.password(password);
    }
    if let Some(options) = &target.options {
        config.options(options);
    }
    if let Some(name) = &target.application_name {
        config.application_name(name);
    }
    Ok(config)
}

async fn endpoints(target: &Target, host: &Host) -> Result<Vec<Endpoint>, Error> {
    let (name, mut addresses) = match &host.address {
        Address::Directory(directory) => {
            return Ok(vec![Endpoint::Unix(directory.join(format!(".s.PGSQL.{}", host.port)))]);
        }
        Address::Tcp { name, ip: Some(ip) } => (name, vec![(*ip, host.port).into()]),
        Address::Tcp { name, ip: None } => {
            (name, tokio::net::lookup_host((name.as_str(), host.port)).await.map_err(unreachable)?.collect())
        }
    };
    if target.choice.shuffles {
        fastrand::shuffle(&mut addresses);
    }
    Ok(addresses.into_iter().map(|address| Endpoint::Tcp { name: name.clone(), address }).collect())
}

async fn connect_to_host(
    target: &Arc<Target>,
    host: &Host,
    credentials: Option<&Credentials>,
    wanted: Wanted,
    tuning: Tuning,
) -> Result<Link, Error> {
    let login = login(target, host, credentials)?;
    let mut failure = Error::plain(ErrorKind::Connect, "the name has no address");
    for endpoint in endpoints(target, host).await? {
        let route = ConnectRoute {
            target: target.clone(),
            endpoint,
            encryption: Encryption::Off,
            login: login.clone(),
            tuning,
        };
        let attempt = async {
            let link = negotiate(route).await?;
            wanted.check(async |question| Ok(link.wire.query_values(question).await?.concat())).await?;
            link.identify().await
        };
        failure = match in_time(target.connect_timeout, attempt).await {
            Err(error) if error.kind() == ErrorKind::Connect => error,
            Err(error) if is_wrong_password(&error) => {
                let file = target
                    .password_file()
                    .filter(|_| credentials.is_none() && login.get_password().is_some());
                return Err(match file {
                    Some(file) => {
                        error.causing(error.kind(), format_args!("with the password from {}", file.display()))
                    }
                    None => error,
                });
            }
            result => return result,
        };
    }
    Err(failure)
}

/// Connects and authenticates as `sslmode` says. `allow` and `prefer` try the other way if the first is refused.
async fn negotiate(mut route: ConnectRoute) -> Result<Link, Error> {
    let mode =
        if matches!(route.endpoint, Endpoint::Unix(_)) { SslMode::Disable } else { route.target.tls.mode };
    route.encryption = match mode {
        SslMode::Disable | SslMode::Allow => Encryption::Off,
        SslMode::Prefer => Encryption::IfOffered,
        _ => Encryption::Required,
    };
    let refusal = match route.open().await {
        Err(error) if may_depend_on_tls(&error) => error,
        result => return result,
    };
    route.encryption = match (mode, route.encryption) {
        (SslMode::Allow, _) => Encryption::Required,
        (SslMode::Prefer, _) if has_refused_tls(&route.target.tls, &refusal) => {
            let what = "the server offers TLS that rustls cannot use or does not trust; check its certificate and \
                sslrootcert, bring a `tls_connector`, or ask for plain text with sslmode=disable";
            return Err(refusal.causing(ErrorKind::Rejected, what));
        }
        (SslMode::Prefer, Encryption::IfOffered | Encryption::Required) => Encryption::Off,
        _ => return Err(refusal),
    };
    let second = if matches!(route.encryption, Encryption::Off) { "without" } else { "with" };
    route.open().await.map_err(|error| {
        error.causing(error.kind(), format_args!("{refusal}; a second try, {second} TLS, failed too"))
    })
}
