//! Finds out whether SQL changes a setting that affects parsing.

use std::hash::{Hash, Hasher};

use crate::rules::postgres::affects_parsing;
use crate::sql::Dialect;
use crate::sql::lexer::{Lexer, Token};

/// What SQL does to the settings that affect parsing.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Change {
    None,
    /// The change is known. Any other SQL that gives the hasher the same input makes the same change.
    Known,
    Unknown,
}

/// Reads the `SET`s, `RESET`s and calls of `set_config` in `text`. `parameter` gives the value of `$n`.
pub(crate) fn read_change(
    text: &str,
    parameter: impl Fn(usize) -> Option<Vec<u8>>,
    hasher: &mut impl Hasher,
) -> Change {
    let mut lexer = Lexer::new(text, Dialect::Postgres, false);
    let tokens: Vec<_> = lexer.by_ref().collect();
    let mut change = Change::None;
    for statement in tokens.split(|token| *token == Token::Symbol(b';')) {
        if statement.first().is_some_and(|verb| verb.is_any(&["set", "reset"]))
            && sets_what_matters(&statement[1..])
        {
            // All of the SQL is hashed, as the tokens do not show which strings have escapes.
            text.hash(hasher);
            change = Change::Known;
        }
        let calls = (1..statement.len())
            .filter(|at| statement[at - 1].names(&["set_config"]) && statement[*at] == Token::Symbol(b'('));
        let mut is_unconditional = None;
        for at in calls {
            let mut rest = &statement[at + 1..];
            let name = argument(&mut rest, &parameter);
            if name.as_ref().is_some_and(|name| !affects_parsing(name)) {
                continue;
            }
            let value = argument(&mut rest, &parameter);
            let always_runs = *is_unconditional.get_or_insert_with(|| is_plain_select(statement));
            if name.is_none() || value.is_none() || !always_runs || lexer.met_backslash {
                return Change::Unknown;
            }
            (name, value, rest.first().is_some_and(|is_local| is_local.is("true"))).hash(hasher);
            if !rest.first().is_some_and(|is_local| is_local.is_any(&["true", "false"])) {
                return Change::Unknown;
            }
            change = Change::Known;
        }
    }
    change
}

/// Whether the `words` after a `SET` or a `RESET` name a setting that affects parsing.
fn sets_what_matters(words: &[Token<'_>]) -> bool {
    let is_scope = |word: &Token<'_>| word.is_any(&["local", "session"]);
    match words {
        [_, Token::Symbol(b'.'), ..] => false,
        [scope, name, rest @ ..] if is_scope(scope) && !name.is("authorization") => {
            rest.first() != Some(&Token::Symbol(b'.')) && is_named_and_matters(*name)
        }
        [name, ..] => is_named_and_matters(*name),
        [] => false,
    }
}

fn is_named_and_matters(name: Token<'_>) -> bool {
    match name {
        _ if name.is_any(&["transaction", "constraints"]) => false,
        Token::Word(name) | Token::Quoted(name) => affects_parsing(name),
        _ => true,
    }
}

/// Whether it is a `SELECT` that evaluates each of its calls exactly once.
fn is_plain_select(statement: &[Token<'_>]) -> bool {
    const CONDITIONS: &[&str] =
        &["from", "where", "having", "case", "coalesce", "and", "or", "limit", "fetch", "offset", "select"];
    statement[0].is("select") && !statement[1..].iter().any(|token| token.is_any(CONDITIONS))
}

/// Takes one argument and its comma, if it is a constant or a parameter, with at most a cast to text.
fn argument(rest: &mut &[Token<'_>], parameter: impl Fn(usize) -> Option<Vec<u8>>) -> Option<Vec<u8>> {
    const LONGEST: usize = 12;
    let comma = rest.iter().take(LONGEST).position(|token| *token == Token::Symbol(b','))?;
    let mut tokens = &rest[..comma];
    *rest = &rest[comma + 1..];
    if let [uncast @ .., Token::Symbol(b':'), Token::Symbol(b':'), ty] = tokens
        && ty.is("text")
    {
        tokens = uncast;
    }
    match tokens {
        // A string with escapes is not accepted, as each kind of string literal reads them differently.
        [Token::Text(text)] if !text.iter().any(|byte| b"\\'".contains(byte)) => Some(text.to_vec()),
        [Token::Symbol(b'$'), digits @ ..] => {
            parameter(digits.iter().try_fold(0, |number, digit| match digit {
                Token::Symbol(digit @ b'0'..=b'9') => Some(number * 10 + usize::from(digit - b'0')),
                _ => None,
            })?)
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use std::hash::DefaultHasher;

    use super::*;

    #[test]
    fn only_settings_that_affect_parsing_count_as_a_change() {
        use Change::{Known, None, Unknown};
        for (text, change) in [
            ("SET app.tenant = 1; SET LOCAL \"app.x\" = 2; SET LOCAL local.x = 3; RESET app.tenant", None),
            ("SET LOCAL statement_timeout = 5; SET CONSTRAINTS ALL DEFERRED", None),
            ("SELECT set_config('app.x', f(), true), set_config($1::text, $2, $3) FROM t", None),
            ("SET LOCAL search_path = a", Known),
            ("SET SESSION AUTHORIZATION a", Known),
            ("SET TIME ZONE 'UTC'", Known),
            ("RESET ALL", Known),
            ("SELECT pg_catalog.set_config('role', $2, true)", Known),
            ("SELECT set_config($2, 'a', false)", Known),
            ("SELECT set_config('role', f(), true)", Unknown),
            ("SELECT set_config('role', 'a', true) WHERE f()", Unknown),
            ("SELECT set_config('role', 'a', $3)", Unknown),
            ("SELECT set_config(name, 'a', true)", Unknown),
        ] {
            let parameter =
                |number: usize| ["app.x", "role"].get(number - 1).map(|text| text.as_bytes().into());
            assert_eq!(read_change(text, parameter, &mut DefaultHasher::new()), change, "{text}");
        }
    }
}
