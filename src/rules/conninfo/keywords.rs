//! The values of libpq's keywords, gathered from a string, a service and the environment.

use std::collections::HashMap;

use super::files;
use super::names::{KEYWORDS, PROTECTIONS, UNSUPPORTED, holds_a_parameter, is_quotable};
use super::syntax::Pairs;
use crate::Error;

#[derive(Clone, Copy, Debug, Default, Eq, Ord, PartialEq, PartialOrd)]
pub enum SslMode {
    Disable,
    Allow,
    #[default]
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

/// The value of an environment variable, if `name` is not empty.
pub fn variable(name: &str) -> Result<Option<String>, Error> {
    let Some(value) = Some(name).filter(|name| !name.is_empty()).and_then(std::env::var_os) else {
        return Ok(None);
    };
    let value = value.into_string().map_err(|_| Error::config(format!("{name} is not UTF-8")))?;
    // A password can have spaces at its ends, so only the line end that a .env file leaves is removed.
    Ok(Some(if name == "PGPASSWORD" { value.trim_end_matches(['\r', '\n']) } else { value.trim() }.into()))
}

/// Refuses a whole connection string in the place of a name, as names are shown in messages. The user gave it as `name`.
fn check_name(key: &str, value: &str, name: &str) -> Result<(), Error> {
    let has_user = |host: &str| !host.trim().starts_with(['/', '@']) && host.contains('@');
    if value.contains("://")
        || holds_a_parameter(key, value)
        || key == "host" && value.split(',').any(has_user)
    {
        return Err(Error::config(format!(
            "{name} seems to hold a connection string; give it the name alone"
        )));
    }
    Ok(())
}

/// The error for a bad `value` of the keyword that the user gave as `name`.
fn bad_value(name: &str, value: &str, why: impl std::fmt::Display) -> Error {
    let shown = if is_quotable(value) { format!("{value:?}") } else { "not valid".into() };
    Error::config(format!("{name} is {shown}; {why}"))
}

/// Values by keyword, each with the name under which the user gave it.
#[allow(missing_debug_implementations, reason = "it holds the password")]
pub struct Keywords(HashMap<String, (String, String)>);

impl Keywords {
    /// The string comes first, then its service, then the environment.
    pub fn gather(pairs: Pairs) -> Result<Self, Error> {
        let (mut given, mut empty) = (HashMap::new(), Vec::new());
        // An empty value must not switch off a protection that the service or the environment asks for.
        let mut counts = |(key, value): &(String, String)| {
            let is_blank = value.is_empty() && PROTECTIONS.contains(&key.as_str());
            empty.extend(is_blank.then(|| key.clone()));
            !is_blank
        };
        for (key, value) in pairs.into_iter().filter(&mut counts) {
            // As in libpq, the later of these two wins. Here that can only raise the mode.
            if key == "sslmode" {
                given.remove("requiressl");
            }
            given.insert(key.clone(), (value, key));
        }
        let from_variable = variable("PGSERVICE")?.map(|service| (service, "PGSERVICE".into()));
        if let Some((service, name)) =
            given.get("service").cloned().or(from_variable).filter(|it| !it.0.is_empty())
        {
            check_name("service", &service, &name)?;
            let has_mode = given.contains_key("sslmode");
            for (key, value) in files::service(&service)?.into_iter().filter(&mut counts) {
                if !(has_mode && key == "requiressl") {
                    given.entry(key.clone()).or_insert((value, format!("{key} of the service {service:?}")));
                }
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
        if let Some(key) = empty.iter().find(|key| !given.contains_key(*key)) {
            return Err(Error::config(format!("{key} is empty; give it a value, or leave it out")));
        }
        for key in ["host", "user", "dbname"] {
            given.get(key).map_or(Ok(()), |(value, name)| check_name(key, value, name))?;
        }
        Ok(Self(given))
    }

    pub fn text(&self, key: &str) -> Option<String> {
        self.0.get(key).map(|(value, _)| value.clone())
    }

    pub fn choice<T: Copy>(&self, key: &str, choices: &[(&str, T)]) -> Result<Option<T>, Error> {
        let Some((value, name)) = self.0.get(key) else { return Ok(None) };
        let chosen = choices
            .iter()
            .find(|(word, _)| word.eq_ignore_ascii_case(value))
            .map(|(_, choice)| Some(*choice));
        chosen.ok_or_else(|| {
            let words: Vec<_> = choices.iter().map(|(word, _)| *word).collect();
            bad_value(name, value, format_args!("use one of {}", words.join(", ")))
        })
    }

    /// Refuses a keyword's value unless `is_fine` accepts it. `is_fine` gets the value in lower case.
    pub fn refuse_unless(&self, key: &str, why: &str, is_fine: impl Fn(&str) -> bool) -> Result<(), Error> {
        match self.0.get(key).filter(|(value, _)| !is_fine(&value.to_ascii_lowercase())) {
            Some((value, name)) => Err(bad_value(name, value, why)),
            None => Ok(()),
        }
    }

    /// Parses a list. An error does not quote the value, as a mangled URL can put a password here.
    pub fn list<T: std::str::FromStr>(&self, key: &str, expected: &str) -> Result<Vec<Option<T>>, Error> {
        let Some((value, name)) = self.0.get(key) else { return Ok(Vec::new()) };
        let entry =
            |text: &str| Some(text.trim()).filter(|text| !text.is_empty()).map(str::parse).transpose();
        value
            .split(',')
            .map(entry)
            .collect::<Result<_, _>>()
            .map_err(|_| Error::config(format!("{name} is not {expected}")))
    }

    /// Parses a whole number. Returns `Some(None)` for zero or less, which libpq reads as "off" or "the default".
    pub fn count(&self, key: &str) -> Result<Option<Option<u32>>, Error> {
        let Some((value, name)) = self.0.get(key) else { return Ok(None) };
        let number: i32 = value.trim().parse().map_err(|_| bad_value(name, value, "give a whole number"))?;
        Ok(Some(u32::try_from(number).ok().filter(|number| *number > 0)))
    }

    /// Refuses the keywords and values that no manager supports.
    pub fn refuse_unsupported(&self) -> Result<(), Error> {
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
        Ok(())
    }

    pub fn ssl_mode(&self) -> Result<SslMode, Error> {
        use SslMode::{Allow, Disable, Prefer, Require, VerifyCa, VerifyFull};
        let modes = [
            ("disable", Disable),
            ("allow", Allow),
            ("prefer", Prefer),
            ("require", Require),
            ("verify-ca", VerifyCa),
            ("verify-full", VerifyFull),
        ];
        // A root certificate that is named asks for verification.
        let implied = match self.text("sslrootcert").as_deref() {
            Some("system") => VerifyFull,
            Some(_) => VerifyCa,
            None => Prefer,
        };
        // `requiressl` and `ssl=true` give the least mode. They never weaken an sslmode from anywhere.
        let least = match self.text("requiressl").as_deref() {
            None => Disable,
            Some(on) if on.starts_with('1') => Require,
            Some(_) => self.choice("requiressl", &[("0", Prefer), ("1", Require)])?.unwrap_or_default(),
        };
        let mode = self.choice("sslmode", &modes)?.unwrap_or(implied).max(least);
        if implied == VerifyFull && mode != VerifyFull {
            return Err(Error::config(
                "sslrootcert=system trusts every public authority, so it needs sslmode=verify-full",
            ));
        }
        Ok(mode)
    }
}
