//! The two forms of a connection string, as keywords and values.
//!
//! A password with a character that should have been quoted spills into its neighbours. So no
//! message here quotes text that could be such a piece.

use percent_encoding::percent_decode_str;

use super::names::{Flavor, PROTECTIONS, holds_a_parameter, is_quotable, is_secret};
use crate::Error;

pub type Pairs = Vec<(String, String)>;

fn invalid(what: impl std::fmt::Display) -> Error {
    Error::config(format!("invalid connection string: {what}"))
}

/// The parameters of a connection string, in their order and with their usual spelling.
pub fn parse(text: &str, flavor: Flavor) -> Result<Pairs, Error> {
    let mut text = text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
    for quote in ['"', '\''] {
        if let Some(quoted) = text.strip_prefix(quote) {
            text = quoted
                .strip_suffix(quote)
                .ok_or_else(|| invalid("it starts with a quote that is not closed"))?
                .trim();
        }
    }
    if text.contains('\0') {
        return Err(invalid(
            "it contains a NUL character; if it was read from a UTF-16 file, save that as UTF-8",
        ));
    }
    let (text, is_jdbc) = text.strip_prefix("jdbc:").map_or((text, false), |url| (url, true));
    let is_name = |name: &str| {
        !name.is_empty() && name.bytes().all(|b| b.is_ascii_alphanumeric() || b"+-.".contains(&b))
    };
    let [usual, _] = flavor.schemes();
    match text.split_once("://") {
        Some((scheme, rest)) if flavor.schemes().contains(&scheme.to_ascii_lowercase().as_str()) => {
            url(rest, flavor, is_jdbc)
        }
        Some((scheme, _)) if is_name(scheme) => {
            Err(invalid(format!("the scheme is {scheme:?}; use {usual}://")))
        }
        _ if flavor == Flavor::SqlxMySql => Err(invalid("it is not a mysql:// URL")),
        _ if text.is_empty() || text.contains('=') => keyword_form(text, flavor),
        // As for psql, a lone word is a database.
        _ if text.chars().all(|c| c.is_alphanumeric() || "_-".contains(c)) => {
            Ok(vec![("dbname".into(), text.into())])
        }
        _ => Err(invalid("it is neither a postgres:// URL nor keyword=value pairs")),
    }
}

/// Adds a parameter. As in libpq, a later one replaces an earlier one, but here it cannot take a protection away.
fn add(pairs: &mut Pairs, key: &str, value: String) -> Result<(), Error> {
    // The prefixes of each database's TLS modes, from the weakest.
    const STRENGTHS: [&str; 8] =
        ["disable", "allow", "prefer", "require", "verify-ca", "verify_ca", "verify-full", "verify_identity"];
    let strength = |mode: &str| STRENGTHS.iter().position(|word| mode.to_lowercase().starts_with(word));
    let weakens = |(earlier, mode): &(String, String)| earlier == key && strength(mode) > strength(&value);
    if PROTECTIONS.contains(&key) && pairs.iter().any(weakens) {
        return Err(invalid(format!("{key} is given twice, and the second is weaker")));
    }
    pairs.push((key.into(), value));
    Ok(())
}

fn swallowed(part: &str, remedy: &str) -> Error {
    invalid(format!("the {part} seems to hold another parameter; check what separates them, or {remedy}"))
}

fn decode(part: &str, text: &str) -> Result<String, Error> {
    if holds_a_parameter(part, text) {
        return Err(swallowed(part, "write a literal = as %3D"));
    }
    let is_escape = |after: &str| {
        after.as_bytes().get(..2).is_some_and(|hex| hex.iter().all(u8::is_ascii_hexdigit) && hex != b"00")
    };
    if !text.split('%').skip(1).all(is_escape) {
        return Err(invalid(format!("the {part} has a bad percent escape; write a literal % as %25")));
    }
    let decoded =
        percent_decode_str(text).decode_utf8().map_err(|_| invalid(format!("the {part} is not UTF-8")))?;
    Ok(decoded.into_owned())
}

fn url(rest: &str, flavor: Flavor, is_jdbc: bool) -> Result<Pairs, Error> {
    const SPILLED: &str = "percent-encode @ (%40), / (%2F) and ? (%3F) in the user, password and database";
    if rest.contains(['\n', '\r']) {
        return Err(invalid("the URL has a line break in it"));
    }
    let mut pairs = Pairs::new();
    let mut set = |key: &str, value: String| pairs.extend((!value.is_empty()).then(|| (key.into(), value)));
    let (userinfo, rest) = split_userinfo(rest, flavor);
    let (user, password) = userinfo.split_once(':').unwrap_or((userinfo, ""));
    if password.is_empty() && user.contains(|c: char| c.is_whitespace() || ";,&?=#'\"\\".contains(c)) {
        return Err(invalid(
            "the user seems to hold the password; put a colon between them, or percent-encode the user",
        ));
    }
    set("user", decode("user", user)?);
    set("password", decode("password", password)?);
    let (location, query) = rest.split_once('?').unwrap_or((rest, ""));
    let is_stray = |parameter: &str| {
        parameter
            .split('=')
            .next()
            .is_some_and(|key| parameter.contains('@') && flavor.keyword(key).is_none())
    };
    if location.contains('@') || query.split('&').any(is_stray) {
        return Err(invalid(format!("there is an @ after the password's end; {SPILLED}")));
    }
    let (authority, dbname) = location.split_once('/').unwrap_or((location, ""));
    let (mut hosts, mut ports) = (Vec::new(), Vec::new());
    for entry in authority.split(',') {
        let (host, port) = match entry.strip_prefix('[') {
            Some(bracketed) => match bracketed.split_once(']') {
                Some((host, port)) if !host.is_empty() && (port.is_empty() || port.starts_with(':')) => {
                    (host, port.trim_start_matches(':'))
                }
                _ => return Err(invalid("the host has a malformed IPv6 address; write it as [::1]:5432")),
            },
            None => entry.split_once(':').unwrap_or((entry, "")),
        };
        hosts.push(decode("host", host)?);
        ports.push(decode("port", port)?);
    }
    set("host", hosts.join(","));
    set("port", ports.join(","));
    set("dbname", decode("database name", dbname)?);
    // sqlx reads the query as an HTML form.
    let query = if flavor == Flavor::Libpq { query.into() } else { query.replace('+', " ") };
    let mut jdbc_mode = None;
    for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
        let (key, value) = parameter.split_once('=').unwrap_or((parameter, ""));
        let key = decode("name of a parameter", key)?;
        match (flavor.keyword(&key), key.as_str(), value) {
            (Some(key), ..) if !parameter.contains('=') => {
                return Err(invalid(format!("the parameter {key:?} has no value")));
            }
            (Some(key), ..) => add(&mut pairs, key, decode(key, value)?)?,
            (None, "ssl", "false") if is_jdbc => {}
            (None, "ssl", _)
                if flavor != Flavor::SqlxMySql && (value == "true" || is_jdbc && value.is_empty()) =>
            {
                pairs.push(("requiressl".into(), "1".into()));
                // To the JDBC driver, `ssl=true` means full verification, unless an sslmode says otherwise.
                jdbc_mode = is_jdbc.then(|| ("sslmode".into(), "verify-full".into()));
            }
            (None, ..) => return Err(unknown(&key, &pairs, flavor)),
        }
    }
    Ok(jdbc_mode.into_iter().chain(pairs).collect())
}

/// Splits what follows a URL's scheme into the user with the password, which may be empty, and the rest.
fn split_userinfo(rest: &str, flavor: Flavor) -> (&str, &str) {
    // An @ after "?key=" is in a parameter, as in ?user=me@server.
    let starts_query = |text: &str| {
        let key = text.split_once('?').and_then(|(_, query)| query.split_once('='));
        key.is_some_and(|(key, _)| flavor.keyword(key).is_some())
    };
    let mut splits = rest.match_indices('@').map(|(at, _)| (&rest[..at], &rest[at + 1..]));
    let is_userinfo = |(userinfo, _): &(&str, &str)| !userinfo.contains('/') && !starts_query(userinfo);
    let first = splits.next().filter(is_userinfo);
    // sqlx lets a user or a password have an @ of its own.
    let last =
        splits.take_while(is_userinfo).last().filter(|(it, _)| flavor != Flavor::Libpq && it.contains(':'));
    last.or(first).unwrap_or(("", rest))
}

/// The error for an unknown `key`, which comes after the parameters `earlier`.
fn unknown(key: &str, earlier: &Pairs, flavor: Flavor) -> Error {
    let is_miscased = flavor.keyword(&key.to_lowercase()).is_some() && !key.contains('[');
    let follows_password = earlier.last().is_some_and(|(key, _)| is_secret(key));
    if !is_miscased && (follows_password || !is_quotable(key)) {
        return invalid(
            "there is text that is no parameter; quote or percent-encode special characters in the password",
        );
    }
    let hint = match key {
        _ if is_miscased => "; write it in lower case",
        "ssl" | "ssl_mode" | "useSSL" | "requireSSL" | "tls" => "; to ask for TLS, use sslmode",
        "schema" | "currentSchema" | "search_path" => {
            "; to choose a schema, use options=-csearch_path%3Dname"
        }
        "pgbouncer" => "; leave it out, as a pooler is detected (see `transaction_pooler`)",
        _ if key.ends_with("URL") => "; give the variable's value without its name",
        _ => "",
    };
    invalid(format!("unknown parameter {key:?}{hint}"))
}

fn keyword_form(mut rest: &str, flavor: Flavor) -> Result<Pairs, Error> {
    let mut pairs = Pairs::new();
    while !rest.is_empty() {
        let (key, after) =
            rest.split_at(rest.find(|c: char| c == '=' || c.is_whitespace()).unwrap_or(rest.len()));
        let key = flavor.keyword(key).ok_or_else(|| unknown(key, &pairs, flavor))?;
        let Some(after) = after.trim_start().strip_prefix('=').map(str::trim_start) else {
            return Err(invalid(format!("the parameter {key:?} has no \"=\"")));
        };
        let (value, after_value) = read_value(key, after)?;
        add(&mut pairs, key, value)?;
        rest = after_value.trim_start();
    }
    Ok(pairs)
}

/// Reads the value of `key` from the start of `text`, and returns it with the rest.
fn read_value<'a>(key: &str, text: &'a str) -> Result<(String, &'a str), Error> {
    let is_quoted = text.starts_with('\'');
    let mut chars = text[usize::from(is_quoted)..].chars();
    let mut value = String::new();
    loop {
        match chars.next() {
            Some('\\') => value.extend(chars.next()),
            Some('\'') if is_quoted => break,
            None if is_quoted => return Err(invalid(format!("the value of {key:?} has no closing quote"))),
            None => break,
            Some(blank) if !is_quoted && blank.is_ascii_whitespace() => break,
            Some(other) => value.push(other),
        }
    }
    let rest = chars.as_str();
    if is_quoted && rest.starts_with(|c: char| !c.is_whitespace()) {
        return Err(invalid(format!(
            "text follows the closing quote of {key:?}; write a literal quote as \\'"
        )));
    }
    if !is_quoted && holds_a_parameter(key, &value) {
        return Err(swallowed(key, "put the value in single quotes"));
    }
    Ok((value, rest))
}
