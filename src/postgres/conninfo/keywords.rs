//! libpq's keywords: where each comes from, and what it means.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio_postgres::config::ChannelBinding;

use super::files;
use super::names::{KEYWORDS, UNSUPPORTED};
use super::syntax::Pairs;
use super::target::{self, CONNECT_TIMEOUT, Host, Keepalive, PORT, Roots, SslMode, Target, Tls, Wanted};
use crate::Error;

/// The keywords that can ask for more protection than the default.
const PROTECTIONS: &[&str] = &["channel_binding", "gssencmode", "requiressl", "sslcertmode", "sslmode"];

fn variable(name: &str) -> Result<Option<String>, Error> {
    let Some(value) = Some(name).filter(|name| !name.is_empty()).and_then(std::env::var_os) else {
        return Ok(None);
    };
    let value = value.into_string().map_err(|_| Error::config(format!("{name} is not UTF-8")))?;
    // A password can have spaces at its ends, so only the line end that a .env file leaves is removed.
    Ok(Some(if name == "PGPASSWORD" { value.trim_end_matches(['\r', '\n']) } else { value.trim() }.into()))
}

/// The server settings that variables give.
fn settings() -> Result<Vec<(&'static str, String)>, Error> {
    let mut settings = Vec::new();
    for (name, setting) in [("PGDATESTYLE", "datestyle"), ("PGTZ", "timezone"), ("PGGEQO", "geqo")] {
        let value =
            variable(name)?.filter(|value| !value.is_empty() && !value.eq_ignore_ascii_case("default"));
        settings.extend(value.map(|value| (setting, value)));
    }
    Ok(settings)
}

/// Values by keyword, each with the name under which the user gave it.
pub(super) struct Keywords(HashMap<String, (String, String)>);

impl Keywords {
    /// The string comes first, then its service, then the environment.
    pub fn gather(pairs: Pairs) -> Result<Self, Error> {
        let mut given = HashMap::new();
        for (key, value) in pairs {
            // An empty value would switch off a protection that the environment asks for. libpq refuses it too.
            if value.is_empty() && PROTECTIONS.contains(&key.as_str()) {
                continue;
            }
            // As in libpq, the later of these two wins. Here that can only raise the mode.
            if key == "sslmode" {
                given.remove("requiressl");
            }
            given.insert(key.clone(), (value, key));
        }
        let service = given.get("service").map(|(name, _)| name.clone()).or(variable("PGSERVICE")?);
        if let Some(service) = service.filter(|name| !name.is_empty()) {
            let has_mode = given.contains_key("sslmode");
            for (key, value) in files::service(&service)? {
                if value.is_empty() && PROTECTIONS.contains(&key.as_str()) || has_mode && key == "requiressl"
                {
                    continue;
                }
                given.entry(key.clone()).or_insert((value, format!("{key} of the service {service:?}")));
            }
        }
        for (key, name) in KEYWORDS {
            if let (false, Some(value)) = (given.contains_key(*key), variable(name)?) {
                given.insert((*key).into(), (value, (*name).into()));
            }
        }
        given.retain(|_, (value, _)| !value.is_empty());
        if !given.contains_key("sslmode")
            && let Some(value) = variable("PGREQUIRESSL")?.filter(|value| !value.is_empty())
        {
            given.entry("requiressl".into()).or_insert((value, "PGREQUIRESSL".into()));
        }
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

    /// `is_fine` gets the value in lower case.
    fn refuse_unless(&self, key: &str, why: &str, is_fine: impl Fn(&str) -> bool) -> Result<(), Error> {
        match self.0.get(key).filter(|(value, _)| !is_fine(&value.to_ascii_lowercase())) {
            Some((value, name)) => Err(Error::config(format!("{name} is {value:?}, and {why}"))),
            None => Ok(()),
        }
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
        self.choice("min_protocol_version", &[("3.0", ())])?;
        self.choice("max_protocol_version", &[("3.0", ()), ("3.2", ()), ("latest", ())])?;
        self.refuse_unless("replication", "replication is not supported", |value| {
            ["false", "no", "0"].iter().any(|word| word.starts_with(value)) || ["of", "off"].contains(&value)
        })?;
        self.refuse_unless("client_encoding", "the only encoding is UTF8", |value| {
            // The server ignores what is not a letter or a digit.
            ["utf8", "unicode", "auto"].contains(&value.replace(|c: char| !c.is_alphanumeric(), "").as_str())
        })?;
        let seconds = |count: Option<u32>| count.map(|count| Duration::from_secs(count.into()));
        let keepalive = Keepalive {
            idle: self.count("keepalives_idle")?.map_or(Keepalive::DEFAULT.idle, seconds),
            interval: self.count("keepalives_interval")?.map_or(Keepalive::DEFAULT.interval, seconds),
            count: self.count("keepalives_count")?.unwrap_or(Keepalive::DEFAULT.count),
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
            user: self.text("user").map_or_else(target::system_user, Ok)?,
            password: self.text("password").map(String::into_bytes),
            password_file: self.text("passfile").map(PathBuf::from).or_else(files::default_password_file),
            dbname: self.text("dbname"),
            options: self.text("options"),
            settings: settings()?,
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
        target::hosts(names, &self.list("hostaddr", "an IP address")?, &ports)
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
        // `requiressl` and `ssl=true` give the least mode. They never weaken an sslmode from anywhere.
        let least = match self.text("requiressl").as_deref() {
            None => Disable,
            Some(on) if on.starts_with('1') => Require,
            Some(_) => self.choice("requiressl", &[("0", Prefer), ("1", Require)])?.unwrap_or_default(),
        };
        let mode = self
            .choice("sslmode", &modes)?
            .unwrap_or(if uses_system { VerifyFull } else { Prefer })
            .max(least);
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
