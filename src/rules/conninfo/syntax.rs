//! The two forms of a connection string, as keywords and values.
//!
//! A password with a character that should have been quoted spills into its neighbours. So no
//! message here quotes text that could be such a piece.

use percent_encoding::percent_decode_str;

use super::names::{is_known, is_secret};
use crate::Error;

pub type Pairs = Vec<(String, String)>;

fn invalid(what: impl std::fmt::Display) -> Error {
    Error::config(format!("invalid connection string: {what}"))
}

pub fn parse(text: &str) -> Result<Pairs, Error> {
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
    match text.split_once("://") {
        Some((scheme, rest))
            if ["postgres", "postgresql"].contains(&scheme.to_ascii_lowercase().as_str()) =>
        {
            url(rest, is_jdbc)
        }
        Some((scheme, _)) if is_name(scheme) => {
            Err(invalid(format!("the scheme is {scheme:?}; use postgres://")))
        }
        _ if text.is_empty() || text.contains('=') => keyword_form(text),
        // As for psql, a lone word is a database.
        _ if text.chars().all(|c| c.is_alphanumeric() || "_-".contains(c)) => {
            Ok(vec![("dbname".into(), text.into())])
        }
        _ => Err(invalid("it is neither a postgres:// URL nor keyword=value pairs")),
    }
}

fn decode(part: &str, text: &str) -> Result<String, Error> {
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

fn url(rest: &str, is_jdbc: bool) -> Result<Pairs, Error> {
    const SPILLED: &str = "percent-encode @ (%40), / (%2F) and ? (%3F) in the user, password and database";
    if rest.contains(['\n', '\r']) {
        return Err(invalid("the URL has a line break in it"));
    }
    let mut pairs = Pairs::new();
    let mut set = |key: &str, value: String| pairs.extend((!value.is_empty()).then(|| (key.into(), value)));
    // An @ after "?key=" is in a parameter, as in ?user=me@server.
    let starts_query = |text: &str| {
        text.split_once('?').and_then(|(_, q)| q.split_once('=')).is_some_and(|(key, _)| is_known(key))
    };
    let rest =
        match rest.split_once('@').filter(|(userinfo, _)| !userinfo.contains('/') && !starts_query(userinfo))
        {
            Some((userinfo, rest)) => {
                let (user, password) = userinfo.split_once(':').unwrap_or((userinfo, ""));
                set("user", decode("user", user)?);
                set("password", decode("password", password)?);
                rest
            }
            None => rest,
        };
    let (location, query) = rest.split_once('?').unwrap_or((rest, ""));
    let is_stray = |parameter: &str| {
        parameter.split('=').next().is_some_and(|key| parameter.contains('@') && !is_known(key))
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
    for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
        let follows_password = pairs.last().is_some_and(|(key, _)| is_secret(key));
        let (key, value) = parameter.split_once('=').unwrap_or((parameter, ""));
        let key = decode("name of a parameter", key)?;
        match (key.as_str(), value) {
            ("ssl", "false") if is_jdbc => {}
            ("ssl", _) if value == "true" || is_jdbc && value.is_empty() => {
                pairs.push(("requiressl".into(), "1".into()));
                // To the JDBC driver it means full verification, unless an sslmode says otherwise.
                if is_jdbc {
                    pairs.insert(0, ("sslmode".into(), "verify-full".into()));
                }
            }
            _ if !is_known(&key) => return Err(unknown(&key, follows_password)),
            _ if !parameter.contains('=') => {
                return Err(invalid(format!("the parameter {key:?} has no value")));
            }
            _ => pairs.push((key.clone(), decode(&key, value)?)),
        }
    }
    Ok(pairs)
}

fn unknown(key: &str, follows_password: bool) -> Error {
    if follows_password || !key.chars().all(|c| c.is_alphanumeric() || "_-".contains(c)) {
        return invalid(
            "there is text that is no parameter; quote or percent-encode special characters in the password",
        );
    }
    let hint = match key {
        "schema" | "currentSchema" | "search_path" => {
            "; to choose a schema, use options=-csearch_path%3Dname"
        }
        "pgbouncer" => "; leave it out, as a pooler is detected (see `transaction_pooler`)",
        _ if key.ends_with("URL") => "; give the variable's value without its name",
        _ => "",
    };
    invalid(format!("unknown parameter {key:?}{hint}"))
}

fn keyword_form(mut rest: &str) -> Result<Pairs, Error> {
    let mut pairs = Pairs::new();
    while !rest.is_empty() {
        let follows_password = pairs.last().is_some_and(|(key, _)| is_secret(key));
        let (key, after) =
            rest.split_at(rest.find(|c: char| c == '=' || c.is_whitespace()).unwrap_or(rest.len()));
        if !is_known(key) {
            return Err(unknown(key, follows_password));
        }
        let Some(after) = after.trim_start().strip_prefix('=').map(str::trim_start) else {
            return Err(invalid(format!("the parameter {key:?} has no \"=\"")));
        };
        let is_quoted = after.starts_with('\'');
        let mut chars = after[usize::from(is_quoted)..].chars();
        let mut value = String::new();
        loop {
            match chars.next() {
                Some('\\') => value.extend(chars.next()),
                Some('\'') if is_quoted => break,
                None if is_quoted => {
                    return Err(invalid(format!("the value of {key:?} has no closing quote")));
                }
                None => break,
                Some(blank) if !is_quoted && blank.is_ascii_whitespace() => break,
                Some(other) => value.push(other),
            }
        }
        pairs.push((key.into(), value));
        rest = chars.as_str().trim_start();
    }
    Ok(pairs)
}
