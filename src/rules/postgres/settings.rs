//! The SQL that applies and undoes settings.

use std::borrow::Cow;

use super::quote::{identifier, literal};
use crate::manager::ScopeSettings;

/// Built-in settings that applications often vary, and that cannot change what a text means.
const HARMLESS: &[&str] = &[
    "application_name",
    "idle_in_transaction_session_timeout",
    "lock_timeout",
    "statement_timeout",
    "synchronous_commit",
    "transaction_timeout",
    "work_mem",
];

fn is_among(name: &[u8], names: &[&str]) -> bool {
    names.iter().any(|known| name.eq_ignore_ascii_case(known.as_bytes()))
}

/// Whether a setting can change how a text is parsed. A custom one, such as `app.tenant`, cannot.
pub fn affects_parsing(name: &[u8]) -> bool {
    !name.contains(&b'.') && !is_among(name, HARMLESS)
}

/// Undoes its own last run, and then applies the settings in `$1`, which is a [`settings_array`]. The text
/// `$2` says whether that ends with the transaction.
///
/// The values to go back to are kept on the server, in a setting too, so that a rollback keeps them in step.
pub const SWITCH_SETTINGS: &str = "\
    SELECT pg_catalog.set_config(was[i], was[i + 1], $2::bool) \
    FROM (SELECT nullif(pg_catalog.current_setting('scopepool.replaced', true), '')::text[]) AS kept (was), \
        pg_catalog.generate_series(pg_catalog.cardinality(was) - 1, 1, -2) AS i \
    UNION ALL SELECT pg_catalog.set_config('scopepool.replaced', ARRAY( \
        SELECT pg_catalog.unnest(ARRAY[pair[i], coalesce(pg_catalog.current_setting(pair[i], true), '')]) \
        FROM (SELECT $1::text[]) AS given (pair), \
            pg_catalog.generate_series(1, pg_catalog.cardinality(pair), 2) AS i)::text, $2::bool) \
    UNION ALL SELECT pg_catalog.set_config(pair[i], pair[i + 1], $2::bool) \
    FROM (SELECT $1::text[]) AS given (pair), \
        pg_catalog.generate_series(1, pg_catalog.cardinality(pair), 2) AS i";

/// Each name and then its value, as the text of an array.
pub fn settings_array(settings: &ScopeSettings) -> String {
    let quoted = |text: &String| format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""));
    let items: Vec<_> = settings.pairs().iter().flat_map(|(name, value)| [name, value]).map(quoted).collect();
    format!("{{{}}}", items.join(","))
}

/// `SET` quotes each value of these as a name, so their lists must be taken apart.
const LISTS_OF_NAMES: &[&str] = &["search_path", "temp_tablespaces"];

/// The statement that sets `name` until the transaction ends. Unlike a call of `set_config` it takes no
/// snapshot. `None` if `SET` cannot say the same: a part of the name is too long, or a list is malformed.
pub fn set_local(name: &str, value: &str) -> Option<String> {
    let parts: Vec<_> = name.split('.').map(identifier).collect::<Result<_, _>>().ok()?;
    let value = match name {
        _ if is_among(name.as_bytes(), LISTS_OF_NAMES) => names_in(value)?.join(", "),
        _ if name.to_ascii_lowercase().ends_with("_preload_libraries") => return None,
        _ => literal(value),
    };
    Some(format!("SET LOCAL {} = {value}", parts.join(".")))
}

/// The names in a list, each as a string constant. As in the server, one without quotes is in lower case.
fn names_in(list: &str) -> Option<Vec<String>> {
    let mut rest = list.trim_ascii();
    if rest.is_empty() {
        return Some(vec![literal("")]);
    }
    let mut names = Vec::new();
    loop {
        let mut name = String::new();
        if rest.starts_with('"') {
            // Two quotes in a row stand for one.
            while let Some(inside) = rest.strip_prefix('"') {
                let (piece, after) = inside.split_once('"')?;
                name.extend([piece, if after.starts_with('"') { "\"" } else { "" }]);
                rest = after;
            }
        } else {
            let end = rest.find(|c: char| c == ',' || c.is_ascii_whitespace()).unwrap_or(rest.len());
            (name, rest) =
                (Some(rest[..end].to_ascii_lowercase()).filter(|name| !name.is_empty())?, &rest[end..]);
        }
        names.push(literal(&name));
        if rest.is_empty() {
            return Some(names);
        }
        rest = rest.trim_ascii_start().strip_prefix(',')?.trim_ascii_start();
    }
}

/// One of the pool's own statements. Its parameters are all text.
#[derive(Debug)]
pub struct Command {
    pub sql: Cow<'static, str>,
    pub parameters: Vec<String>,
}

/// Sets one setting until the transaction ends. It is a query, and so takes the transaction's snapshot.
pub fn set_config(name: &str, value: &str) -> Command {
    Command {
        sql: "SELECT pg_catalog.set_config($1, $2, true)".into(),
        parameters: vec![name.into(), value.into()],
    }
}

/// Sets these until the transaction ends, without taking its snapshot wherever SQL allows that.
pub fn set_locally(settings: &[(String, String)]) -> impl Iterator<Item = Command> {
    // A NUL cannot be part of a statement's text. As a parameter, it gets the server's own refusal.
    let as_text = |name: &str, value: &str| set_local(name, value).filter(|sql| !sql.contains('\0'));
    settings.iter().map(move |(name, value)| match as_text(name, value) {
        Some(sql) => Command { sql: sql.into(), parameters: Vec::new() },
        None => set_config(name, value),
    })
}

/// How long a [`switch`] lasts.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub enum Reach {
    Transaction,
    Session,
}

/// Undoes the last switch, and applies `settings` in its place.
pub fn switch(settings: &ScopeSettings, reach: Reach) -> Command {
    let is_local = reach == Reach::Transaction;
    Command { sql: SWITCH_SETTINGS.into(), parameters: vec![settings_array(settings), is_local.to_string()] }
}
