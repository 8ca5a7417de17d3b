//! SQL without its values, for logs and traces.
//!
//! Where a server could read the SQL in two ways, the rest of it is left out. One of the readings would show a value.

use super::Dialect;
use super::lexer::{Lexer, Token};

/// Masking stops when the result has reached this many bytes.
const LONGEST: usize = 4096;

const NOTHING: Token<'static> = Token::Symbol(0);

/// What becomes of a token.
#[derive(Clone, Copy, Eq, PartialEq)]
enum Shown {
    AsItIs,
    AsValue,
    /// It continues a value that has been masked.
    Not,
}

/// What is known of the statement that is being masked.
#[derive(Default)]
struct Masker<'a> {
    verb: Option<Token<'a>>,
    /// The two tokens before the current one, latest first.
    behind: [Option<Token<'a>>; 2],
    is_in_number: bool,
    is_in_parameter: bool,
    setting: Setting,
}

/// How much of a setting's assignment has been read. Its value can be a bare word.
#[derive(Clone, Copy, Default, Eq, PartialEq)]
enum Setting {
    #[default]
    None,
    AtName,
    AtValue,
    AfterValue,
}

/// Replaces each literal and each setting's value by `?`, drops the comments, and makes each run of blanks one space.
pub(super) fn mask(sql: &str, dialect: Dialect) -> String {
    let (mut lexer, mut masker) = (Lexer::new(sql, dialect, false), Masker::default());
    let (mut masked, mut end) = (String::new(), 0);
    while let Some(token) = lexer.next() {
        let place = lexer.place_in(sql);
        let (gap, source) = (&sql[end..place.start], &sql[place.clone()]);
        end = place.end;
        // MySQL runs such a comment or skips it, depending on its version.
        let may_be_comment = dialect == Dialect::MySql && (gap.contains("/*!") || gap.contains("/*M!"));
        // This is what a value looks like whose own quote was not escaped.
        let follows_quote =
            gap.is_empty() && matches!((masker.behind[0], token), (Some(Token::Text(_)), Token::Word(_)));
        if may_be_comment || follows_quote {
            return masked + " …";
        }
        let shown = masker.take(token, gap.is_empty(), &sql[end..], dialect);
        if shown != Shown::Not {
            masked += if gap.is_empty() || masked.is_empty() { "" } else { " " };
            masked += if shown == Shown::AsItIs { source } else { "?" };
        }
        if masked.len() > LONGEST || depends_on_escapes(token, source, dialect) {
            return shorten(&masked, LONGEST).to_owned() + " …";
        }
    }
    masked
}

/// The longest start of `text` that has no more than `most` bytes.
pub(super) fn shorten(text: &str, most: usize) -> &str {
    (0..=most.min(text.len())).rev().find_map(|end| text.get(..end)).unwrap_or_default()
}

/// Whether a string would end elsewhere if backslashes escaped, which a setting of the server's decides.
fn depends_on_escapes(token: Token<'_>, source: &str, dialect: Dialect) -> bool {
    let has_escaped = |quote: char, escaped: &str| source.starts_with(quote) && source.contains(escaped);
    matches!(token, Token::Text(_))
        && dialect != Dialect::Sqlite
        && (has_escaped('\'', "\\'") || has_escaped('"', "\\\""))
}

impl<'a> Masker<'a> {
    /// Masks one token. `is_joined` says that nothing stands between it and the token before it. `rest` is the SQL
    /// after it.
    fn take(&mut self, token: Token<'a>, is_joined: bool, rest: &str, dialect: Dialect) -> Shown {
        if token == Token::Symbol(b';') {
            *self = Self::default();
            return Shown::AsItIs;
        }
        let verb = *self.verb.get_or_insert(token);
        let shown = match self.setting {
            Setting::AtValue => Shown::AsValue,
            Setting::AfterValue => Shown::Not,
            Setting::None | Setting::AtName => self.judge(token, is_joined, rest, dialect),
        };
        let starts_value = token == Token::Symbol(b'=')
            || token == Token::Symbol(b'(') && verb.is("pragma")
            || token.is_any(&["to", "role", "authorization", "zone", "schema", "names", "database"])
                && self.behind[0] != Some(Token::Symbol(b'.'));
        self.setting = match self.setting {
            Setting::None if token.is("use") && verb == token => Setting::AtValue,
            Setting::None
                if token.is_any(&["set", "pragma"]) && verb.is_any(&["set", "pragma", "alter", "create"]) =>
            {
                Setting::AtName
            }
            Setting::AtName if starts_value => Setting::AtValue,
            Setting::AtValue => Setting::AfterValue,
            setting => setting,
        };
        self.behind = [Some(token), self.behind[0]];
        shown
    }

    fn judge(&mut self, token: Token<'_>, is_joined: bool, rest: &str, dialect: Dialect) -> Shown {
        let [last, before] = self.behind.map(|token| token.unwrap_or(NOTHING));
        let is_digit = matches!(token, Token::Symbol(b'0'..=b'9'));
        let marks_parameter =
            last == Token::Symbol(b'$') || last == Token::Symbol(b'?') && dialect == Dialect::Sqlite;
        self.is_in_parameter = is_joined && is_digit && (self.is_in_parameter || marks_parameter);
        // The lexer gives `0xFF` or `1.5e3` in pieces.
        let continues_number = self.is_in_number
            && is_joined
            && (is_digit || matches!(token, Token::Word(_) | Token::Symbol(b'.')));
        self.is_in_number = continues_number || is_digit && !self.is_in_parameter;
        let is_value = match token {
            _ if continues_number => return Shown::Not,
            Token::Text(_) => true,
            // SQLite takes a name in double quotes for a string if there is no such column.
            Token::Quoted(_) if dialect == Dialect::Sqlite => {
                let is_table = last.is_any(&["from", "into", "update", "join", "table"])
                    && !before.is_any(&["distinct", "vacuum"])
                    && self.verb.is_none_or(|verb| !verb.is("vacuum"));
                !is_table && last != Token::Symbol(b'.') && !rest.starts_with('.')
            }
            _ if token.is_any(&["true", "false"]) => !(last.is("is") || last.is("not") && before.is("is")),
            _ => self.is_in_number,
        };
        if is_value { Shown::AsValue } else { Shown::AsItIs }
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;
    use crate::sql::Dialect::{MySql, Postgres, Sqlite};

    #[test]
    fn values_and_comments_go_and_the_rest_stays() {
        for (dialect, sql, masked) in [
            (
                Postgres,
                "SELECT a1,\n  \"B c\" FROM t -- why\nWHERE x = $12 /* a /* b */ */",
                "SELECT a1, \"B c\" FROM t WHERE x = $12",
            ),
            (
                Postgres,
                "VALUES ('a''b', E'\\'', $q$ ' $q$, -1.5e3, 0xFF, true, NULL)",
                "VALUES (?, ?, ?, -?, ?, ?, NULL)",
            ),
            (Postgres, "SELECT x IS NOT TRUE, 'é'::text, é", "SELECT x IS NOT TRUE, ?::text, é"),
            (Postgres, "SET app.role = acme, b; UPDATE t SET a = b", "SET app.role = ?; UPDATE t SET a = b"),
            (Postgres, "SET LOCAL ROLE acme", "SET LOCAL ROLE ?"),
            (Postgres, r"SELECT 'a\', 'b'", "SELECT ? …"),
            (Postgres, "SELECT 'O'Brien'", "SELECT ? …"),
            (MySql, "SELECT `a`, \"b\", ? # c\nLIMIT 5", "SELECT `a`, ?, ? LIMIT ?"),
            (MySql, "SELECT 1 /*!99999 it's */, 'b'", "SELECT ? …"),
            (Sqlite, r#"SELECT "t"."a", "b", 'c\', ?2 FROM "t""#, r#"SELECT "t"."a", ?, ?, ?2 FROM "t""#),
            (Sqlite, "PRAGMA key(word)", "PRAGMA key(?"),
        ] {
            assert_eq!(mask(sql, dialect), masked);
        }
        let long = mask(&"é, ".repeat(1 << 20), Postgres);
        assert!(long.len() < LONGEST + 8 && long.ends_with('…'));
    }

    /// Text that a careless reader would take for the end of a value, around the word that must not show.
    fn awkward(random: &mut Rng) -> String {
        let pieces = ["'", "\"", "`", "\\", "$$", "--", "/*", "*/", "#", ";", " ", "é", "SECRET", " SECRET "];
        (0..random.usize(..6)).map(|_| random.choice(pieces).unwrap()).collect::<String>() + "SECRET"
    }

    /// A literal or a comment, as it is written for a server on which backslashes do or do not escape.
    fn hidden(random: &mut Rng, dialect: Dialect, backslashes: bool) -> String {
        let text = awkward(random) + random.choice(["", "\\", "'"]).unwrap();
        let quoted = |quote: &str, escapes: bool, by_backslash: bool| {
            let inside = if escapes { text.replace('\\', "\\\\") } else { text.clone() };
            let escape = if escapes && by_backslash { "\\" } else { quote };
            format!("{quote}{}{quote}", inside.replace(quote, &format!("{escape}{quote}")))
        };
        let comment = text.replace(['*', '/'], "");
        match (random.u8(..9), dialect) {
            (0, _) => format!("/* {comment} */ a"),
            (1, _) => format!("-- {text}\n a"),
            (2, _) => random.choice(["777", "0.777", "7e777", "0x777F", "x'777F'", "1_777"]).unwrap().into(),
            (3, Postgres) => format!("$tag${text}$tag$"),
            (4, Postgres) => format!("E{}", quoted("'", true, random.bool())),
            (5, Postgres) => format!("/* /* {comment} */ SECRET */ U&'SECRET'\n'SECRET'"),
            (3, MySql) => format!("# {text}\n a"),
            (4, MySql) => format!("/*!99999 {comment} */ a"),
            (5 | 6, MySql | Sqlite) => quoted("\"", backslashes, random.bool()),
            _ => quoted("'", backslashes, random.bool()),
        }
    }

    #[test]
    fn no_literal_comment_or_setting_shows_in_any_dialect() {
        for seed in 0..30_000 {
            let mut random = Rng::with_seed(seed);
            let dialect = random.choice([Postgres, MySql, Sqlite]).unwrap();
            let backslashes = dialect != Sqlite && random.bool();
            let statement = |_| {
                let form = random.choice([
                    "SELECT @, f(@) FROM t WHERE a=@",
                    "INSERT INTO t VALUES (@,@)",
                    "SELECT a IS DISTINCT FROM @",
                    "VACUUM main INTO @",
                    "SET app.tenant TO SECRET, @",
                    "set session authorization SECRET",
                    "ALTER ROLE r SET a = SECRET",
                    "PRAGMA key = SECRET",
                    "USE SECRET",
                ]);
                let mut parts = form.unwrap().split('@');
                let first = parts.next().unwrap().to_owned();
                parts.fold(first, |sql, part| sql + &hidden(&mut random, dialect, backslashes) + part)
            };
            let sql = Vec::from_iter((0..3).map(statement)).join("; ");
            let masked = mask(&sql, dialect);
            assert!(!masked.contains("SECRET") && !masked.contains("77"), "{dialect:?}: {sql} gave {masked}");
            assert_eq!(masked[..3], sql[..3]);
        }
    }
}
