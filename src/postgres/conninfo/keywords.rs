//! libpq's keywords: where each comes from, and what it means.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio_postgres::config::ChannelBinding;

use super::syntax::Pairs;
use super::{CONNECT_TIMEOUT, Host, Keepalive, PORT, Roots, SslMode, Target, Tls, Wanted, files};
use crate::Error;

/// Each keyword, and the variable that fills it in.
const KEYWORDS: &[(&str, &str)] = &[
    ("application_name", "PGAPPNAME"),
    ("channel_binding", "PGCHANNELBINDING"),
    ("client_encoding", ""),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("dbname", "PGDATABASE"),
    ("fallback_application_name", ""),
    ("gssencmode", "PGGSSENCMODE"),
    ("host", "PGHOST"),
    ("hostaddr", "PGHOSTADDR"),
    ("keepalives", ""),
    ("keepalives_count", ""),
    ("keepalives_idle", ""),
    ("keepalives_interval", ""),
    ("load_balance_hosts", "PGLOADBALANCEHOSTS"),
    ("options", "PGOPTIONS"),
    ("passfile", "PGPASSFILE"),
    ("password", "PGPASSWORD"),
    ("port", "PGPORT"),
    ("replication", ""),
    ("require_auth", "PGREQUIREAUTH"),
    ("requirepeer", "PGREQUIREPEER"),
    ("requiressl", "PGREQUIRESSL"),
    ("service", "PGSERVICE"),
    ("ssl_max_protocol_version", "PGSSLMAXPROTOCOLVERSION"),
    ("ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION"),
    ("sslcert", "PGSSLCERT"),
    ("sslcertmode", "PGSSLCERTMODE"),
    ("sslcompression", "PGSSLCOMPRESSION"),
    ("sslcrl", "PGSSLCRL"),
    ("sslcrldir", "PGSSLCRLDIR"),
    ("sslkey", "PGSSLKEY"),
    ("sslmode", "PGSSLMODE"),
    ("sslnegotiation", "PGSSLNEGOTIATION"),
    ("sslpassword", ""),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslsni", "PGSSLSNI"),
    ("target_session_attrs", "PGTARGETSESSIONATTRS"),
    ("tcp_user_timeout", ""),
    ("user", "PGUSER"),
];

/// Ignoring one of these would connect with less protection than was asked for, or not at all.
const UNSUPPORTED: &[&str] = &["replication", "require_auth", "requirepeer", "sslcrldir", "sslpassword"];

pub(super) fn is_known(keyword: &str) -> bool {
    KEYWORDS.iter().any(|(known, _)| *known == keyword)
}

fn variable(name: &str) -> Result<Option<String>, Error> {
    let Some(value) = Some(name).filter(|name| !name.is_empty()).and_then(std::env::var_os) else {
        return Ok(None);
    };
    let value = value.into_string().map_err(|_| Error::config(format!("{name} is not UTF-8")))?;
    // Blanks can be part of a password; the line end that a .env file leaves cannot be meant.
    Ok(Some(if name == "PGPASSWORD" { value.trim_end_matches(['\r', '\n']) } else { value.trim() }.into()))
}

/// Values by keyword, each with the name under which the user gave it.
pub(super) struct Keywords(HashMap<String, (String, String)>);

impl Keywords {
    /// The string comes first, then its service, then the environment.
    pub fn gather(pairs: Pairs) -> Result<Self, Error> {
        let mut given: HashMap<_, _> =
            pairs.into_iter().map(|(key, value)| (key.clone(), (value, key))).collect();
        let service = given.get("service").map(|(name, _)| name.clone()).or(variable("PGSERVICE")?);
        if let Some(service) = service.filter(|name| !name.is_empty()) {
            for (key, value) in files::service(&service)? {
                given.entry(key.clone()).or_insert((value, format!("{key} of the service {service:?}")));
            }
        }
        for (key, name) in KEYWORDS {
            if let (false, Some(value)) = (given.contains_key(*key), variable(name)?) {
                given.insert((*key).into(), (value, (*name).into()));
            }
        }
        given.retain(|_, (value, _)| !value.is_empty());
        Ok(Self(given))
    }

    fn text(&self, key: &str) -> Option<String> {
        self.0.get(key).map(|(value, _)| value.clone())
    }

    fn choice<T: Copy>(&self, key: &str, choices: &[(&str, T)]) -> Result<Option<T>, Error> {
        let Some((value, name)) = self.0.get(key) else { return Ok(None) };
        let chosen = choices
            .iter()
            .find(|(word, _)| word.eq_ignore_ascii_case(value))
            .map(|(_, choice)| Some(*choice));
        chosen.ok_or_else(|| {
            let words: Vec<_> = choices.iter().map(|(word, _)| *word).collect();
            Error::config(format!("{name} is {value:?}; use one of {}", words.join(", ")))
        })
    }

    /// A list; the value is not quoted in an error, as a mangled URL can put a password here.
    fn list<T: std::str::FromStr>(&self, key: &str, expected: &str) -> Result<Vec<Option<T>>, Error> {
        let Some((value, name)) = self.0.get(key) else { return Ok(Vec::new()) };
        let entry =
            |text: &str| Some(text.trim()).filter(|text| !text.is_empty()).map(str::parse).transpose();
        value
            .split(',')
            .map(entry)
            .collect::<Result<_, _>>()
            .map_err(|_| Error::config(format!("{name} is not {expected}")))
    }

    /// A whole number; `Some(None)` for zero or less, which libpq reads as "off" or "the default".
    fn count(&self, key: &str) -> Result<Option<Option<u32>>, Error> {
        let Some((value, name)) = self.0.get(key) else { return Ok(None) };
        let number: i32 = value
            .trim()
            .parse()
            .map_err(|_| Error::config(format!("{name} is {value:?}; give a whole number")))?;
        Ok(Some(u32::try_from(number).ok().filter(|number| *number > 0)))
    }

    pub fn into_target(self) -> Result<Target, Error> {
        if let Some((_, name)) = UNSUPPORTED.iter().find_map(|key| self.0.get(*key)) {
            return Err(Error::config(format!("{name} is not supported")));
        }
        self.choice("gssencmode", &[("disable", ()), ("prefer", ())])?;
        self.choice("client_encoding", &[("UTF8", ()), ("UTF-8", ()), ("unicode", ()), ("auto", ())])?;
        let seconds = |count: Option<u32>| count.map(|count| Duration::from_secs(count.into()));
        let keepalive = Keepalive {
            idle: seconds(self.count("keepalives_idle")?.flatten()).unwrap_or(Keepalive::DEFAULT.idle),
            interval: seconds(self.count("keepalives_interval")?.flatten())
                .unwrap_or(Keepalive::DEFAULT.interval),
            count: self.count("keepalives_count")?.flatten().unwrap_or(Keepalive::DEFAULT.count),
        };
        let wanted = [
            ("any", Wanted::Any),
            ("read-write", Wanted::ReadWrite),
            ("read-only", Wanted::ReadOnly),
            ("primary", Wanted::Primary),
            ("standby", Wanted::Standby),
            ("prefer-standby", Wanted::PreferStandby),
        ];
        let bindings = [
            ("disable", ChannelBinding::Disable),
            ("prefer", ChannelBinding::Prefer),
            ("require", ChannelBinding::Require),
        ];
        Ok(Target {
            hosts: self.hosts()?,
            shuffle_hosts: self.choice("load_balance_hosts", &[("disable", false), ("random", true)])?
                == Some(true),
            wanted: self.choice("target_session_attrs", &wanted)?.unwrap_or(Wanted::Any),
            last_primary: Arc::default(),
            user: self.text("user").map_or_else(super::system_user, Ok)?,
            password: self.text("password").map(String::into_bytes),
            password_file: self.text("passfile").map(PathBuf::from).or_else(files::default_password_file),
            dbname: self.text("dbname"),
            options: self.options()?,
            application_name: self
                .text("application_name")
                .or_else(|| self.text("fallback_application_name")),
            channel_binding: self.choice("channel_binding", &bindings)?.unwrap_or(ChannelBinding::Prefer),
            tls: self.tls()?,
            connect_timeout: self.count("connect_timeout")?.map_or(Some(CONNECT_TIMEOUT), seconds),
            keepalive: (self.count("keepalives")? != Some(None)).then_some(keepalive),
            tcp_user_timeout: self
                .count("tcp_user_timeout")?
                .flatten()
                .map(|ms| Duration::from_millis(ms.into())),
        })
    }

    fn hosts(&self) -> Result<Vec<Host>, Error> {
        let names =
            self.list("host", "a list of names")?.into_iter().map(Option::unwrap_or_default).collect();
        let ports = self.list::<std::num::NonZeroU16>("port", "a number from 1 to 65535")?;
        let ports: Vec<_> = ports.into_iter().map(|port| port.map_or(PORT, u16::from)).collect();
        super::hosts(names, &self.list("hostaddr", "an IP address")?, &ports)
    }

    fn options(&self) -> Result<Option<String>, Error> {
        let mut options: Vec<_> = self.text("options").into_iter().collect();
        for (name, setting) in [("PGDATESTYLE", "datestyle"), ("PGTZ", "timezone"), ("PGGEQO", "geqo")] {
            if let Some(value) =
                variable(name)?.filter(|value| !value.is_empty() && !value.eq_ignore_ascii_case("default"))
            {
                let escaped = value.replace('\\', "\\\\").replace(char::is_whitespace, "\\ ");
                options.push(format!("-c{setting}={escaped}"));
            }
        }
        Ok(Some(options.join(" ")).filter(|options| !options.is_empty()))
    }

    fn tls(&self) -> Result<Tls, Error> {
        use SslMode::{Allow, Disable, Prefer, Require, VerifyCa, VerifyFull};
        let modes = [
            ("disable", Disable),
            ("allow", Allow),
            ("prefer", Prefer),
            ("require", Require),
            ("verify-ca", VerifyCa),
            ("verify-full", VerifyFull),
        ];
        let file =
            |key, default| self.text(key).map(PathBuf::from).or_else(|| files::default_tls_file(default));
        let uses_system = self.text("sslrootcert").as_deref() == Some("system");
        let implied = if uses_system {
            Some(VerifyFull)
        } else {
            self.choice("requiressl", &[("0", Prefer), ("1", Require)])?
        };
        let mode = self.choice("sslmode", &modes)?.or(implied).unwrap_or_default();
        if uses_system && mode != VerifyFull {
            return Err(Error::config(
                "sslrootcert=system trusts every public authority, so it needs sslmode=verify-full",
            ));
        }
        let sends_certificate =
            self.choice("sslcertmode", &[("disable", false), ("allow", true)])? != Some(false);
        let identity = match (
            file("sslcert", "postgresql.crt").filter(|_| sends_certificate),
            file("sslkey", "postgresql.key"),
        ) {
            (Some(_), None) if mode != Disable => {
                return Err(Error::config("there is a client certificate (sslcert) but no sslkey"));
            }
            (certificate, key) => certificate.zip(key),
        };
        let versions = [("TLSv1", 0), ("TLSv1.1", 1), ("TLSv1.2", 2), ("TLSv1.3", 3)];
        Ok(Tls {
            mode,
            direct: self.choice("sslnegotiation", &[("postgres", false), ("direct", true)])? == Some(true),
            roots: if uses_system {
                Some(Roots::System)
            } else {
                file("sslrootcert", "root.crt").map(Roots::File)
            },
            revocations: file("sslcrl", "root.crl"),
            identity,
            names_files: ["sslrootcert", "sslcrl", "sslcert"].iter().any(|key| self.0.contains_key(*key)),
            no_sni: self.count("sslsni")? == Some(None),
            no_tls12: self.choice("ssl_min_protocol_version", &versions)? == Some(3),
            no_tls13: self.choice("ssl_max_protocol_version", &versions[2..])? == Some(2),
            connector: None,
        })
    }
}
