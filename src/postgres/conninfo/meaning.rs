//! What libpq's keywords mean for the native manager.

use std::path::PathBuf;
use std::time::Duration;

use tokio_postgres::config::ChannelBinding;

use super::target::{self, Host, Keepalive, PORT, Roots, Target, Tls};
use crate::Error;
use crate::rules::conninfo::{Keywords, SslMode, files, variable};

/// The server settings that `PG*` environment variables give.
fn settings() -> Result<Vec<(&'static str, String)>, Error> {
    let mut settings = Vec::new();
    for (name, setting) in [("PGDATESTYLE", "datestyle"), ("PGTZ", "timezone"), ("PGGEQO", "geqo")] {
        let value =
            variable(name)?.filter(|value| !value.is_empty() && !value.eq_ignore_ascii_case("default"));
        settings.extend(value.map(|value| (setting, value)));
    }
    Ok(settings)
}

pub(super) fn target(keywords: &Keywords) -> Result<Target, Error> {
    keywords.refuse_unsupported()?;
    let seconds = |count: Option<u32>| count.map(|count| Duration::from_secs(count.into()));
    let keepalive = Keepalive {
        idle: keywords.count("keepalives_idle")?.map_or(Keepalive::DEFAULT.idle, seconds),
        interval: keywords.count("keepalives_interval")?.map_or(Keepalive::DEFAULT.interval, seconds),
        count: keywords.count("keepalives_count")?.unwrap_or(Keepalive::DEFAULT.count),
    };
    let bindings = [
        ("disable", ChannelBinding::Disable),
        ("prefer", ChannelBinding::Prefer),
        ("require", ChannelBinding::Require),
    ];
    Ok(Target {
        hosts: hosts(keywords)?,
        choice: keywords.host_choice()?,
        user: keywords.text("user").map_or_else(target::system_user, Ok)?,
        password: keywords.text("password").map(String::into_bytes),
        password_file: keywords.text("passfile").map(PathBuf::from).or_else(files::default_password_file),
        dbname: keywords.text("dbname"),
        options: keywords.text("options"),
        settings: settings()?,
        application_name: keywords
            .text("application_name")
            .or_else(|| keywords.text("fallback_application_name")),
        channel_binding: keywords.choice("channel_binding", &bindings)?.unwrap_or(ChannelBinding::Prefer),
        tls: tls(keywords)?,
        connect_timeout: keywords.connect_timeout()?,
        keepalive: (keywords.count("keepalives")? != Some(None)).then_some(keepalive),
        tcp_user_timeout: keywords
            .count("tcp_user_timeout")?
            .flatten()
            .map(|ms| Duration::from_millis(ms.into())),
    })
}

fn hosts(keywords: &Keywords) -> Result<Vec<Host>, Error> {
    let names =
        keywords.list("host", "a list of names")?.into_iter().map(Option::unwrap_or_default).collect();
    let ports = keywords.list::<std::num::NonZeroU16>("port", "a number from 1 to 65535")?;
    let ports: Vec<_> = ports.into_iter().map(|port| port.map_or(PORT, u16::from)).collect();
    target::hosts(names, &keywords.list("hostaddr", "an IP address")?, &ports)
}

fn tls(keywords: &Keywords) -> Result<Tls, Error> {
    let file =
        |key, default| keywords.text(key).map(PathBuf::from).or_else(|| files::default_tls_file(default));
    let uses_system = keywords.text("sslrootcert").as_deref() == Some("system");
    let mode = keywords.ssl_mode()?;
    let sends_certificate =
        keywords.choice("sslcertmode", &[("disable", false), ("allow", true)])? != Some(false);
    let identity = match (
        file("sslcert", "postgresql.crt").filter(|_| sends_certificate),
        file("sslkey", "postgresql.key"),
    ) {
        (Some(_), None) if mode != SslMode::Disable => {
            return Err(Error::config("there is a client certificate (sslcert) but no sslkey"));
        }
        (certificate, key) => certificate.zip(key),
    };
    let versions = [("TLSv1", 0), ("TLSv1.1", 1), ("TLSv1.2", 2), ("TLSv1.3", 3)];
    Ok(Tls {
        mode,
        direct: keywords.choice("sslnegotiation", &[("postgres", false), ("direct", true)])? == Some(true),
        roots: if uses_system {
            Some(Roots::System)
        } else {
            file("sslrootcert", "root.crt").map(Roots::File)
        },
        revocations: file("sslcrl", "root.crl"),
        identity,
        names_files: ["sslrootcert", "sslcrl", "sslcert"].iter().any(|key| keywords.text(key).is_some()),
        no_sni: keywords.count("sslsni")? == Some(None),
        no_tls12: keywords.choice("ssl_min_protocol_version", &versions)? == Some(3),
        no_tls13: keywords.choice("ssl_max_protocol_version", &versions[2..])? == Some(2),
        ..Tls::default()
    })
}
