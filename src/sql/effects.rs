//! What an adapter may know of a text, in any dialect. When in doubt, it has the greater effect.

use super::access::{Access, QUERIES, WRITES};
use super::class::{Class, Residue};
use super::lexer::{Lexer, Token};
use super::{Dialect, check_rules};
use crate::Error;
use crate::manager::Outcome;
use crate::pool::Sharing;

/// What a text can do to the open transaction, from least to most.
#[derive(Clone, Copy, Debug, Default, Eq, Ord, PartialEq, PartialOrd)]
#[non_exhaustive]
pub enum Control {
    /// It neither begins nor ends one.
    #[default]
    None,
    /// It works on savepoints, which on SQLite can also begin and end a local transaction.
    Savepoints,
    /// It runs code that may begin or end one, as MySQL's `CALL` does.
    Unknown,
    /// The server commits before it runs, as MySQL does for DDL.
    Implicit,
    /// It is a `BEGIN`, a `COMMIT`, a `ROLLBACK` or the like.
    Explicit,
}

/// What can be told from SQL text of its effect on a connection. The default has none.
///
/// ```
/// use scopepool::adapter::{Control, Dialect, Effects};
///
/// let text = "SELECT 1; DROP TABLE carts";
/// assert_eq!(Effects::of(text, Dialect::MySql).control, Control::Implicit);
/// assert_eq!(Effects::of(text, Dialect::Postgres).control, Control::None);
/// ```
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct Effects {
    /// On the open transaction.
    pub control: Control,
    /// On the data.
    pub access: Access,
    /// On the session.
    pub residue: Residue,
    /// How its first statement ends the open transaction, if it does.
    pub ending: Option<Outcome>,
    sets_property: bool,
}

/// A statement's first tokens.
type Head<'a> = [Token<'a>; 4];

const NOTHING: Token<'static> = Token::Symbol(0);
const TEMPORARY: &[&str] = &["temp", "temporary"];
/// Statements before which MySQL commits, unless they are about a temporary table.
const COMMIT_FIRST: &[&str] = &[
    "alter",
    "analyze",
    "cache",
    "change",
    "check",
    "create",
    "drop",
    "flush",
    "grant",
    "install",
    "lock",
    "optimize",
    "rename",
    "repair",
    "reset",
    "revoke",
    "start",
    "stop",
    "truncate",
    "uninstall",
    "unlock",
];

impl Effects {
    /// Reads a text, which may have several statements.
    pub fn of(text: &str, dialect: Dialect) -> Self {
        if dialect == Dialect::Postgres {
            let Class { controls_transaction, access, residue, ending, sets_property, .. } = Class::of(text);
            let control = if controls_transaction { Control::Explicit } else { Control::None };
            return Self { control, access, residue, ending, sets_property };
        }
        let mut effects = Self::default();
        effects.read(Lexer::new(text, dialect, false), dialect);
        // Whether a backslash escapes is a setting of the server's.
        if dialect == Dialect::MySql && text.contains('\\') {
            effects.read(Lexer::new(text, dialect, true), dialect);
        }
        effects
    }

    pub(crate) fn check_rules(self, in_managed_transaction: bool, sharing: Sharing) -> Result<(), Error> {
        if in_managed_transaction && self.control == Control::Implicit {
            return Err(Error::misuse(
                "MySQL commits the open transaction before DDL, LOCK TABLES and the like, so they are refused \
                 inside a managed transaction; run this outside it, or with Propagation::NotSupported",
            ));
        }
        let Self { residue, sets_property, .. } = self;
        let controls_transaction = self.control == Control::Explicit;
        let class = Class { controls_transaction, residue, sets_property, ..Class::default() };
        check_rules(&class, in_managed_transaction, sharing)
    }

    fn read(&mut self, lexer: Lexer<'_>, dialect: Dialect) {
        let (mut head, mut length, mut is_first) = ([NOTHING; 4], 0, true);
        let mut behind = [NOTHING; 2];
        for token in lexer.chain([Token::Symbol(b';')]) {
            // The body of SQLite's trigger goes on to an END that follows a semicolon.
            let is_in_trigger = dialect == Dialect::Sqlite
                && head[0].is("create")
                && head[1..3].iter().any(|word| word.is("trigger"))
                && !(behind[0].is("end") && behind[1] == Token::Symbol(b';'));
            if token == Token::Symbol(b';') && !is_in_trigger {
                if length > 0 {
                    if is_first {
                        self.ending = ending(head);
                    }
                    self.end_statement(head, dialect);
                    (head, length, is_first) = ([NOTHING; 4], 0, false);
                }
            } else if length > 0 || token != Token::Symbol(b'(') {
                head.get_mut(length).into_iter().for_each(|place| *place = token);
                length += 1;
                self.take_token(token, behind[0], head[0], dialect);
            }
            behind = [token, behind[0]];
        }
        // A trigger without its end.
        if length > 0 {
            self.end_statement(head, dialect);
        }
    }

    fn take_token(&mut self, token: Token<'_>, last: Token<'_>, verb: Token<'_>, dialect: Dialect) {
        let is_call = token == Token::Symbol(b'(') && matches!(last, Token::Word(_) | Token::Quoted(_));
        self.access = self.access.max(Access::of_token(token, last, dialect));
        let leaves_state = match dialect {
            Dialect::Postgres => false,
            Dialect::MySql => {
                if verb.is("set") && token.names(&["autocommit", "completion_type"]) {
                    self.control = self.control.max(Control::Implicit);
                }
                is_call && last.is("get_lock")
                    || token == Token::Symbol(b'=') && last == Token::Symbol(b':')
                    || token == Token::Symbol(b'@') && (last.is("into") || verb.is_any(&["call", "load"]))
            }
            Dialect::Sqlite => {
                verb.is("pragma") && matches!(token, Token::Symbol(b'=' | b'('))
                    || verb.is("create") && token == Token::Symbol(b'.') && last.names(TEMPORARY)
            }
        };
        if leaves_state {
            self.residue = Residue::Permanent;
        }
    }

    fn end_statement(&mut self, head: Head<'_>, dialect: Dialect) {
        let [verb, second, third, _] = head;
        self.access = self.access.max(Access::of_verb(verb));
        let (control, leaves_state) = if verb.is_any(&["savepoint", "release"])
            || verb.is("rollback") && (second.is("to") || third.is("to"))
        {
            (Control::Savepoints, false)
        } else if verb.is_any(&["begin", "commit", "rollback"])
            || verb.is("start") && second.is("transaction")
            || verb.is("end") && dialect == Dialect::Sqlite
        {
            // MariaDB's BEGIN NOT ATOMIC starts a block of any statements.
            (Control::Explicit, second.is("not"))
        } else if dialect == Dialect::MySql {
            self.sets_property |= verb.is("set") && (second.is("transaction") || third.is("transaction"));
            mysql_statement(head)
        } else {
            (
                Control::None,
                verb.is_any(&["attach", "detach"]) || verb.is("create") && second.is_any(TEMPORARY),
            )
        };
        self.control = self.control.max(control);
        // Neither MySQL's driver nor SQLite has a reset.
        if leaves_state {
            self.residue = Residue::Permanent;
        }
    }
}

fn ending([verb, second, third, _]: Head<'_>) -> Option<Outcome> {
    if second.is("to") || third.is("to") {
        None
    } else if verb.is_any(&["commit", "end"]) {
        Some(Outcome::Commit)
    } else {
        verb.is_any(&["rollback", "abort"]).then_some(Outcome::Rollback)
    }
}

/// Its effect on the transaction, and whether it leaves session state.
fn mysql_statement(head: Head<'_>) -> (Control, bool) {
    let [verb, second, third, _] = head;
    let is_temporary = second.is("temporary") || second.is("or") && head[3].is("temporary");
    if verb.is_any(QUERIES) || verb.is_any(WRITES) || verb.is("do") {
        (Control::None, false)
    } else if verb.is_any(&["create", "drop"]) && is_temporary {
        (Control::None, true)
    } else if verb.is_any(COMMIT_FIRST) {
        (Control::Implicit, verb.is_any(&["lock", "flush"]))
    } else if verb.is("xa") {
        (Control::Explicit, true)
    } else if verb.is("set") && !second.is_any(&["statement", "password"]) && !third.is("role")
        || verb.is_any(&["use", "prepare", "deallocate", "handler"])
    {
        (Control::None, true)
    } else {
        (Control::Unknown, !verb.is("call"))
    }
}

#[cfg(test)]
mod tests {
    use super::Dialect::{MySql, Postgres, Sqlite};
    use super::*;

    #[test]
    fn each_dialect_has_its_own_ways_to_end_a_transaction_and_to_hide_text() {
        use Control::{Explicit, Implicit, None, Savepoints, Unknown};
        for (dialect, text, control) in [
            (MySql, "start transaction read only", Explicit),
            (MySql, "SELECT 1; /*!50000 COMMIT */", Explicit),
            (MySql, "/*M!100100*/ COMMIT", Explicit),
            (MySql, "SELECT 1 /* /* */; COMMIT", Explicit),
            (MySql, "SELECT 1--1; COMMIT", Explicit),
            (MySql, "SELECT $a$; COMMIT; SELECT $a$", Explicit),
            (MySql, r#"SELECT "\""; COMMIT; -- ""#, Explicit),
            (MySql, "SELECT `; COMMIT`, '; COMMIT' # ; COMMIT\n-- ; COMMIT", None),
            (MySql, "TRUNCATE t", Implicit),
            (MySql, "SET @a = 1, @@session.autocommit = 1", Implicit),
            (MySql, "CREATE TEMPORARY TABLE t (a int)", None),
            (MySql, "(SELECT 1) UNION (SELECT 2)", None),
            (MySql, "CALL p()", Unknown),
            (MySql, "EXECUTE IMMEDIATE 'COMMIT'", Unknown),
            (MySql, "ROLLBACK WORK TO a", Savepoints),
            (Sqlite, "CREATE TRIGGER g AFTER INSERT ON t BEGIN SELECT CASE 1 WHEN 1 THEN 1 END; END", None),
            (Sqlite, "CREATE TRIGGER g AFTER INSERT ON t BEGIN SELECT 1; END; END", Explicit),
            (Sqlite, "SELECT [; COMMIT], `; COMMIT`; DROP TABLE t", None),
            (Sqlite, r"SELECT '\'; COMMIT", Explicit),
            (Postgres, "SELECT $a$; COMMIT $a$ /* /* */; COMMIT */", None),
            (Postgres, "ABORT", Explicit),
        ] {
            assert_eq!(Effects::of(text, dialect).control, control, "{text}");
        }
    }

    #[test]
    fn session_state_is_told_from_the_text() {
        for (dialect, text, leaves_state) in [
            (MySql, "UPDATE t SET a = @b", false),
            (MySql, "CREATE TABLE t (a int); CALL p(1)", false),
            (MySql, "SELECT @a := 1", true),
            (MySql, "SELECT 1 INTO @a", true),
            (MySql, "CALL p(@a)", true),
            (MySql, "SELECT get_lock('a', 0)", true),
            (MySql, "USE other", true),
            (MySql, "LOCK TABLES t READ", true),
            (Sqlite, "PRAGMA user_version; INSERT INTO temp VALUES (1)", false),
            (Sqlite, "PRAGMA foreign_keys = off", true),
            (Sqlite, "CREATE TABLE temp.t (a)", true),
            (Sqlite, "ATTACH 'a' AS a", true),
            (Postgres, "SET LOCAL a.b = 1", false),
            (Postgres, "LISTEN a", true),
        ] {
            assert_eq!(Effects::of(text, dialect).residue != Residue::None, leaves_state, "{text}");
        }
    }

    #[test]
    fn only_a_query_without_calls_is_known_to_read() {
        use Access::{Calls, Reads, Writes};
        for (dialect, text, access) in [
            (MySql, "SELECT count(*) FROM t WHERE a IN (1) AND b = 'insert'", Reads),
            (MySql, "SELECT next_number()", Calls),
            (Sqlite, "SELECT random()", Reads),
            (Postgres, "WITH gone AS (DELETE FROM t RETURNING a) SELECT a FROM gone", Writes),
            (Postgres, "SELECT 1; VACUUM", Writes),
        ] {
            assert_eq!(Effects::of(text, dialect).access, access, "{text}");
        }
    }
}
