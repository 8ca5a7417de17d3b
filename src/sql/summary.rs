//! A statement's verbs and tables, as OpenTelemetry's `db.query.summary` has them.

use super::Dialect;
use super::lexer::{Lexer, Token};

/// The limit that OpenTelemetry sets, in bytes.
const LONGEST: usize = 255;

/// Words that can stand where a table's name is expected, before that name.
const MODIFIERS: &[&str] = &["only", "lateral", "table", "if", "not", "exists", "ignore"];

/// Summarizes SQL that has been masked: `INSERT archive SELECT orders`.
pub(super) fn summarize(masked: &str, dialect: Dialect) -> String {
    let mut lexer = Lexer::new(masked, dialect, false);
    let mut words = Vec::<String>::new();
    // For each open parenthesis, whether a query has begun in it. If not, a FROM belongs to a function such as `extract`.
    let mut is_query = vec![true];
    let (mut last, mut expects_name, mut is_in_name) = (Token::Symbol(b';'), false, false);
    while let Some(token) = lexer.next() {
        let source = &masked[lexer.place_in(masked)];
        let is_name = matches!(token, Token::Word(_) | Token::Quoted(_)) && source != "…";
        let is_verb = last == Token::Symbol(b';') && is_name
            || token.is("select")
            || token.is_any(&["insert", "update", "delete", "merge"])
                && matches!(last, Token::Symbol(b'(' | b')'));
        is_in_name &= token == Token::Symbol(b'.') || last == Token::Symbol(b'.') && is_name;
        if is_in_name {
            words.last_mut().into_iter().for_each(|name| name.push_str(source));
        } else if is_verb {
            words.push(source.to_ascii_uppercase());
            is_query.last_mut().into_iter().for_each(|is_query| *is_query = true);
            expects_name = token.is_any(&["update", "copy", "call", "truncate"]);
        } else if expects_name && token.is_any(MODIFIERS) {
        } else if expects_name && is_name {
            words.push(source.into());
            (expects_name, is_in_name) = (false, true);
        } else {
            expects_name = token.is_any(&["join", "into", "table"])
                || token.is("from") && !last.is("distinct") && is_query.last() == Some(&true);
        }
        match token {
            Token::Symbol(b'(') => is_query.push(false),
            Token::Symbol(b')') if is_query.len() > 1 => _ = is_query.pop(),
            _ => {}
        }
        last = token;
    }
    while words.iter().map(|word| word.len() + 1).sum::<usize>() > LONGEST + 1 {
        words.pop();
    }
    words.join(" ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_has_the_verbs_and_the_tables_in_their_order() {
        for (sql, summary) in [
            (
                "select extract(day from at) from shop.orders o join \"Items\" i on ?",
                "SELECT shop.orders \"Items\"",
            ),
            ("INSERT INTO a (x) SELECT x FROM b ON CONFLICT (x) DO UPDATE SET y = ?", "INSERT a SELECT b"),
            (
                "DELETE FROM jobs WHERE id = (SELECT id FROM jobs FOR UPDATE SKIP LOCKED)",
                "DELETE jobs SELECT jobs",
            ),
            ("WITH w AS (SELECT ?) UPDATE ONLY t SET a = a IS DISTINCT FROM b", "WITH SELECT UPDATE t"),
            ("CREATE TABLE IF NOT EXISTS t (a int); vacuum", "CREATE t VACUUM"),
            ("", ""),
        ] {
            assert_eq!(summarize(sql, Dialect::Postgres), summary);
        }
        assert_eq!(summarize(&"SELECT ?;".repeat(400), Dialect::Postgres).len(), 36 * 7 - 1);
    }
}
