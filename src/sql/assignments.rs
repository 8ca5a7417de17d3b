//! Which of PostgreSQL's settings a piece of SQL assigns, by `SET` or by `set_config`.

use super::Dialect;
use super::lexer::{Lexer, Token};

#[derive(Debug, Eq, PartialEq)]
pub(crate) struct Assignment {
    /// The setting's name. `None` if that is computed, or is a parameter.
    pub name: Option<String>,
    /// Whether it is sure to end with the transaction.
    pub is_local: bool,
}

/// Whether a setting can say whose rows the work sees: the role, the user, the search path, or a custom setting.
pub(crate) fn is_tenant_setting(name: &str) -> bool {
    name.contains('.')
        || ["role", "session_authorization", "search_path"].iter().any(|it| name.eq_ignore_ascii_case(it))
}

/// For how long SQL assigns a tenant setting, from shortest to longest.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub(crate) enum TenantSet {
    ForTheTransaction,
    ForTheSession,
}

impl TenantSet {
    /// Classifies one assignment. A name that cannot be read counts as a tenant setting.
    pub(super) fn by(sql: &str) -> Option<Self> {
        let tenants =
            assignments(sql).into_iter().filter(|it| it.name.as_deref().is_none_or(is_tenant_setting));
        tenants.map(|it| if it.is_local { Self::ForTheTransaction } else { Self::ForTheSession }).max()
    }
}

pub(crate) fn assignments(sql: &str) -> Vec<Assignment> {
    let tokens: Vec<_> = Lexer::new(sql, Dialect::Postgres, false).collect();
    let mut found = Vec::new();
    for statement in tokens.split(|token| *token == Token::Symbol(b';')) {
        match statement {
            [verb, rest @ ..] if verb.is("set") => found.push(by_set(rest)),
            _ => found.extend(by_set_config(statement)),
        }
    }
    found
}

fn lossy(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).to_ascii_lowercase()
}

/// Reads the assignment from the `words` after a `SET`.
fn by_set(mut words: &[Token<'_>]) -> Assignment {
    let mut is_local = false;
    // LOCAL and SESSION can also start the name of a custom setting.
    while let [scope, next, ..] = words
        && scope.is_any(&["local", "session"])
        && *next != Token::Symbol(b'.')
    {
        (is_local, words) = (is_local || scope.is("local"), &words[1..]);
    }
    let mut parts = Vec::new();
    while let [Token::Word(part) | Token::Quoted(part), rest @ ..] = words {
        parts.push(lossy(part));
        words = rest.strip_prefix(&[Token::Symbol(b'.')]).unwrap_or_default();
    }
    let name = match &*parts.join(".") {
        "authorization" => "session_authorization".into(),
        "schema" => "search_path".into(),
        name => name.into(),
    };
    Assignment { name: Some(name), is_local }
}

fn by_set_config(mut tokens: &[Token<'_>]) -> Vec<Assignment> {
    // The calls that are open, each with the depth inside its parentheses and its name.
    let (mut open, mut found, mut depth) = (Vec::new(), Vec::new(), 0_usize);
    while let [token, rest @ ..] = tokens {
        match (token, rest) {
            (_, [Token::Symbol(b'('), arguments @ ..]) if token.names(&["set_config"]) => {
                let name = match arguments {
                    [Token::Text(name), Token::Symbol(b','), ..] if !name.contains(&b'\\') => {
                        Some(lossy(name))
                    }
                    _ => None,
                };
                open.push((depth + 1, name));
            }
            (Token::Symbol(b'('), _) => depth += 1,
            (Token::Symbol(b','), [last, Token::Symbol(b')'), ..]) if last.is("true") => {
                found.extend(
                    open.pop_if(|call| call.0 == depth).map(|(_, name)| Assignment { name, is_local: true }),
                );
            }
            (Token::Symbol(b')'), _) => {
                found.extend(
                    open.pop_if(|call| call.0 == depth).map(|(_, name)| Assignment { name, is_local: false }),
                );
                depth = depth.saturating_sub(1);
            }
            _ => {}
        }
        tokens = rest;
    }
    found
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_gives_its_name_and_its_reach() {
        for (sql, expected) in [
            ("UPDATE t SET role = 1; RESET ROLE", &[][..]),
            (
                "SET ROLE a; set local \"App\".tenant to 1",
                &[(Some("role"), false), (Some("app.tenant"), true)],
            ),
            ("SET LOCAL SESSION AUTHORIZATION a", &[(Some("session_authorization"), true)]),
            ("SET SCHEMA 'a'; SET local.x = 1", &[(Some("search_path"), false), (Some("local.x"), false)]),
            ("SELECT set_config('a.b', f(1, true), false)", &[(Some("a.b"), false)]),
            (
                "SELECT set_config($1, $2, true), set_config('a' || 'b', '', $3)",
                &[(None, true), (None, false)],
            ),
        ] {
            let found = assignments(sql);
            assert_eq!(
                Vec::from_iter(found.iter().map(|it| (it.name.as_deref(), it.is_local))),
                expected,
                "{sql}"
            );
        }
    }
}
