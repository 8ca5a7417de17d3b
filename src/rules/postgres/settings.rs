//! The SQL that applies and undoes settings.

use std::borrow::Cow;

use super::quote::{array, identifier, literal};
use crate::manager::{Properties, ScopeSettings};
use crate::rules::transactions::name_of;

/// Built-in settings that applications often vary, and that cannot change the meaning of SQL.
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

/// Whether a setting can change how SQL is parsed. A custom one, such as `app.tenant`, cannot.
pub fn affects_parsing(name: &[u8]) -> bool {
    !name.contains(&b'.') && !is_among(name, HARMLESS)
}

/// Undoes its own last run, and then applies the settings in `$1`, an array of alternating names and values. `$2` says
/// whether they end with the transaction.
///
/// The values to go back to are kept on the server, in a setting too, so that a rollback keeps them in step.
/// A transaction that has been made read-only stays so, as the server refuses to undo that.
///
/// Setting an old value again would make it the session's own, and the session would then ignore a reload of the server's
/// configuration. So a switch for the session first resets each setting locally, to learn its default. If the old value is
/// that default it is recorded as NULL, which `set_config` takes as a reset. The role and the session's user are not
/// tried in this way, as that would change whose rights apply the other settings, and `seed` cannot be reset.
pub const SWITCH_SETTINGS: &str = "\
    SELECT pg_catalog.set_config(was[i], was[i + 1], $2::bool) \
    FROM (SELECT nullif(pg_catalog.current_setting('scopepool.replaced', true), '')::text[]) AS kept (was), \
        pg_catalog.generate_series(pg_catalog.cardinality(was) - 1, 1, -2) AS i \
    UNION ALL SELECT pg_catalog.set_config('scopepool.replaced', ARRAY( \
        SELECT pg_catalog.unnest(ARRAY[pair[i], nullif(coalesce(pg_catalog.current_setting(pair[i], true), ''), \
            CASE WHEN NOT $2::bool AND pg_catalog.lower(pair[i]) NOT IN ('role', 'session_authorization', 'seed') \
                THEN pg_catalog.set_config(pair[i], NULL, true) END)]) \
        FROM (SELECT $1::text[]) AS given (pair), \
            pg_catalog.generate_series(1, pg_catalog.cardinality(pair), 2) AS i \
        WHERE pg_catalog.lower(pair[i]) <> 'transaction_read_only')::text, $2::bool) \
    UNION ALL SELECT pg_catalog.set_config(pair[i], pair[i + 1], $2::bool) \
    FROM (SELECT $1::text[]) AS given (pair), \
        pg_catalog.generate_series(1, pg_catalog.cardinality(pair), 2) AS i";

/// An array literal of alternating names and values.
fn array_of_pairs(pairs: &[(String, String)]) -> String {
    array(pairs.iter().flat_map(|(name, value)| [name, value]))
}

/// `SET` quotes each value of these as a name, so their lists must be taken apart.
const LISTS_OF_NAMES: &[&str] = &["search_path", "temp_tablespaces"];

/// The statement that sets `name` until the transaction ends. Unlike a call of `set_config` it takes no
/// snapshot. `None` if `SET` cannot say the same: a part of the name is too long, or a list is malformed.
fn set_local(name: &str, value: &str) -> Option<String> {
    let value = match name {
        _ if is_among(name.as_bytes(), LISTS_OF_NAMES) => names_in(value)?.join(", "),
        _ if name.to_ascii_lowercase().ends_with("_preload_libraries") => return None,
        _ => literal(value),
    };
    Some(format!("SET LOCAL {} = {value}", quoted_name(name)?))
}

fn quoted_name(name: &str) -> Option<String> {
    Some(name.split('.').map(identifier).collect::<Result<Vec<_>, _>>().ok()?.join("."))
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

impl Command {
    /// The statement with its parameters written in as constants.
    pub fn as_text(&self) -> String {
        let Some((start, rest)) = self.sql.split_once('$').filter(|_| !self.parameters.is_empty()) else {
            return self.sql.to_string();
        };
        rest.split('$').fold(start.into(), |text, piece| {
            text + &literal(&self.parameters[usize::from(piece.as_bytes()[0] - b'1')]) + &piece[1..]
        })
    }

    pub(crate) fn plain(sql: impl Into<Cow<'static, str>>) -> Self {
        Self { sql: sql.into(), parameters: Vec::new() }
    }
}

/// Gives the transaction that a request is about to begin those `wanted` properties that the session lacks. The
/// server sets both settings anew for each transaction, so nothing of this outlasts it.
pub fn set_modes(wanted: Properties, configured: Properties) -> Vec<Command> {
    let isolation = wanted.isolation.filter(|level| Some(*level) > configured.isolation);
    let isolation = isolation.map(|level| format!("SET transaction_isolation = '{}'", name_of(level)));
    let access = wanted.read_only.then(|| "SET transaction_read_only = on".to_owned());
    isolation.into_iter().chain(access).map(Command::plain).collect()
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
    // A NUL cannot be part of SQL. As a parameter, it gets the server's own error.
    let as_text = |name: &str, value: &str| set_local(name, value).filter(|sql| !sql.contains('\0'));
    // Once one setting has needed a query, the rest go as parameters too, which no driver logs.
    let mut has_queried = false;
    settings.iter().map(move |(name, value)| {
        let sql = as_text(name, value).filter(|_| !has_queried);
        has_queried = sql.is_none();
        sql.map_or_else(|| set_config(name, value), Command::plain)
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
    let (mut pairs, is_local) = (settings.pairs().to_vec(), reach == Reach::Transaction);
    // On a session, only the `default_` forms of these settings reach later transactions.
    let is_mode = |name: &str| is_among(name.as_bytes(), &["transaction_isolation", "transaction_read_only"]);
    for (name, _) in pairs.iter_mut().filter(|(name, _)| !is_local && is_mode(name)) {
        name.insert_str(0, "default_");
    }
    Command { sql: SWITCH_SETTINGS.into(), parameters: vec![array_of_pairs(&pairs), is_local.to_string()] }
}

/// SQL that gives the value of each of these settings, inside a transaction, without taking its snapshot. `None` if
/// `SHOW` cannot say one of the names.
pub fn show(names: &[String]) -> Option<String> {
    let names = names.iter().map(|name| quoted_name(name)).collect::<Option<Vec<_>>>()?;
    let each = |sql: fn(&String) -> String| names.iter().map(sql).collect::<String>();
    // `SHOW` fails on a custom setting that the session has never had, so each is set once, and that is undone.
    Some(format!(
        "SAVEPOINT scopepool_show; {}ROLLBACK TO scopepool_show; RELEASE scopepool_show; {}",
        each(|name| if name.contains('.') {
            format!("SET LOCAL {name} TO DEFAULT; ")
        } else {
            String::new()
        }),
        each(|name| format!("SHOW {name}; "))
    ))
}

/// Does what a [`switch`] for the transaction does, without taking its snapshot. `originals` has the first value of
/// every setting that this or an earlier switch replaces.
pub fn switch_quietly(settings: &ScopeSettings, originals: &[(String, String)]) -> Vec<Command> {
    let can_undo = |(name, _): &&(String, String)| !name.eq_ignore_ascii_case("transaction_read_only");
    let originals: Vec<_> = originals.iter().filter(can_undo).cloned().collect();
    let record = ("scopepool.replaced".into(), array_of_pairs(&originals));
    let all: Vec<_> = originals.into_iter().rev().chain([record]).chain(settings.pairs().to_vec()).collect();
    set_locally(&all).collect()
}
