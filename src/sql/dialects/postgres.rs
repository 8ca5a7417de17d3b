//! What PostgreSQL's statements do to a connection. When in doubt, they leave it unclean.

use super::TEMPORARY;
use crate::sql::Dialect;
use crate::sql::effects::{Copies, Effects, SessionState, SettingChanges};
use crate::sql::hidden::Hidden;
use crate::sql::lexer::{Lexer, Token};
use crate::sql::statement::{StatementSoFar, Visitor};

const PROPERTIES: &[&str] = &[
    "transaction_isolation",
    "transaction_read_only",
    "default_transaction_isolation",
    "default_transaction_read_only",
    "session_authorization",
];
const SESSION_FUNCTIONS: &[&str] =
    &["pg_advisory_lock", "pg_advisory_lock_shared", "pg_try_advisory_lock", "pg_try_advisory_lock_shared"];
const CLUSTER_WIDE: &[&str] = &["database", "tablespace", "subscription", "system"];
const MOMENTS: &[&str] = &["now", "today", "tomorrow", "yesterday"];

const WITHOUT_SNAPSHOT: &[&str] = &["lock", "set", "show", "savepoint", "release"];

/// Whether the body of a `DO` may commit or roll back, itself or in a procedure that it calls.
fn may_end_its_transaction(body: &[u8]) -> bool {
    // A body in single quotes can have a letter of an escape, as in `\n`, right in front of a word.
    let body = String::from_utf8_lossy(body).to_ascii_lowercase().replace("\\n", "\n").replace("\\t", " ");
    let is_call = |(at, word): (usize, &str)| {
        let tokens: Vec<_> = Lexer::new(&body[at + word.len()..], Dialect::Postgres, false).take(6).collect();
        let mut after_each_name = tokens.iter().skip(1).step_by(2);
        after_each_name.find(|token| **token != Token::Symbol(b'.')) == Some(&Token::Symbol(b'('))
    };
    body.split(|c: char| !c.is_ascii_alphabetic()).any(|word| ["commit", "rollback"].contains(&word))
        || body.match_indices("call").any(is_call)
}

pub(in crate::sql) struct Reader<'a> {
    effects: &'a mut Effects,
    /// The depth outside the parentheses of the `set_config` call that is being read.
    set_config: Option<usize>,
    /// What the current statement has shown of a temporary object.
    temporary: Temporary,
    /// The current statement takes a session lock.
    takes_lock: bool,
}

#[derive(Clone, Copy, Eq, PartialEq)]
enum Temporary {
    None,
    ForTheSession,
    ForTheTransaction,
}

impl<'a> Reader<'a> {
    pub fn new(effects: &'a mut Effects) -> Self {
        Self { effects, set_config: None, temporary: Temporary::None, takes_lock: false }
    }

    fn makes_temporary(&mut self) {
        if self.temporary == Temporary::None {
            self.temporary = Temporary::ForTheSession;
        }
    }

    /// Reads the parenthesis after `name`, which may be that of a function.
    fn open_call(&mut self, name: Token<'_>, depth: usize) {
        let effects = &mut *self.effects;
        if name.names(&["set_config"]) {
            effects.settings = effects.settings.max(SettingChanges::InSql);
            effects.ends_in_state = true;
            if self.set_config.replace(depth).is_some() {
                effects.leaves(SessionState::Possible);
            }
        } else if name.names(SESSION_FUNCTIONS) {
            self.takes_lock = true;
            effects.leaves(SessionState::Certain);
        } else if name.names(&["setseed", "dblink_connect", "dblink_connect_u"]) {
            effects.leaves(SessionState::Permanent);
        }
        effects.unpreparable |= name.names(&["pg_notify", "pg_export_snapshot"]);
    }

    fn end_setting(&mut self, head: [Token<'_>; 5]) {
        // LOCAL, TRANSACTION and CONSTRAINTS can also start the name of a custom setting.
        let is_keyword =
            |at: usize, word: &str| head[at].is(word) && !matches!(head[at + 1], Token::Symbol(b'.' | b'='));
        let lasts_a_transaction = head[0].is("set")
            && ["local", "transaction", "constraints"].iter().any(|word| is_keyword(1, word));
        if !lasts_a_transaction {
            self.effects.leaves_a_setting(SessionState::Certain);
        }
        // As with `setseed`, nothing puts the generator back, not even a rollback.
        let name = if head[1].is_any(&["local", "session"]) { 2 } else { 1 };
        self.effects.sets_lock_timeout |= head[name].names(&["lock_timeout"]);
        if head[name].names(&["seed"]) && head[name + 1] != Token::Symbol(b'.') {
            self.effects.leaves(SessionState::Permanent);
        }
        self.effects.sets_property |= (1..=3).any(|at| {
            let follows_scope = head[1..at].iter().all(|word| word.is_any(&["local", "session"]));
            follows_scope
                && (head[at].names(PROPERTIES)
                    || is_keyword(at, "transaction") && !head[at + 1].is("snapshot")
                    || head[at - 1].is("session") && head[at].is_any(&["characteristics", "authorization"]))
        });
    }
}

impl Visitor for Reader<'_> {
    fn token(&mut self, statement: &StatementSoFar<'_>, token: Token<'_>) {
        let (effects, [last, before], verb) = (&mut *self.effects, statement.behind, statement.verb());
        effects.take_token(statement, token, true);
        effects.names_table |= token.is_any(&["from", "into", "update", "table"]);
        if let Token::Text(text) = token {
            let mut words = text.split(|byte| !byte.is_ascii_alphabetic());
            effects.reads_clock |= words.any(|word| Token::Word(word).is_any(MOMENTS));
            effects.runs_alone |= verb.is("do") && may_end_its_transaction(text);
        }
        effects.runs_alone |= token.is("concurrently") && !verb.is("refresh");
        match token {
            Token::Symbol(b'(') => self.open_call(last, statement.depth),
            // The last argument of `set_config` says whether the setting ends with the transaction.
            Token::Symbol(b')')
                if self.set_config.take_if(|depth| *depth + 1 == statement.depth).is_some() =>
            {
                match before == Token::Symbol(b',') {
                    true if last.is("true") => {}
                    true if last.is("false") => effects.leaves_a_setting(SessionState::Certain),
                    _ => effects.leaves_a_setting(SessionState::Possible),
                }
            }
            Token::Text(name) if last == Token::Symbol(b'(') && before.names(&["set_config"]) => {
                effects.sets_property |= Token::Word(name).is_any(PROPERTIES);
                effects.sets_lock_timeout |= Token::Word(name).is("lock_timeout");
                if Token::Word(name).is("seed") {
                    effects.leaves(SessionState::Permanent);
                }
            }
            // A name with Unicode escapes could be any name.
            Token::Quoted(_) if last == Token::Symbol(b'&') && before.is("u") => effects.may_set_anything(),
            Token::Symbol(b'.') if last.names(&["pg_temp"]) => self.makes_temporary(),
            _ if token.is_any(TEMPORARY) => {
                let after_into = last.is("into") && !before.is_any(&["insert", "merge"]);
                if after_into || last.is_any(&["create", "replace", "local", "global"]) {
                    self.makes_temporary();
                }
            }
            _ if token.is("drop") && last.is("commit") && before.is("on") => {
                self.temporary = Temporary::ForTheTransaction
            }
            _ if token.is("hold") && last.is("with") && verb.is("declare") => {
                effects.leaves(SessionState::Certain)
            }
            _ if token.names(&["pg_settings"]) && (last.is("update") || verb.is("update")) => {
                effects.may_set_anything()
            }
            _ if token.is("only") && last.is("read") => {
                effects.sets_property |= verb.is_any(&["begin", "start"])
            }
            _ if verb.is("copy") && statement.depth == 0 && token.is_any(&["stdin", "stdout"]) => {
                if last.is("from") {
                    effects.copies = Copies::In;
                } else if last.is("to") {
                    effects.copies = effects.copies.max(Copies::Out);
                }
            }
            _ => {}
        }
    }

    fn end(&mut self, statement: &StatementSoFar<'_>) {
        let (effects, [verb, second, third, ..]) = (&mut *self.effects, statement.head);
        let temporary = std::mem::replace(&mut self.temporary, Temporary::None);
        let makes_temporary = temporary != Temporary::None;
        self.set_config = None;
        let before = effects.script;
        let is_boundary = effects.end_statement(statement, Dialect::Postgres);
        effects.takes_no_snapshot |= before.is_empty() && verb.is_any(WITHOUT_SNAPSHOT);
        // A query can use what its own `set_config` sets, but a session lock is always meant for later statements.
        let only_sets = effects.ends_in_state && !effects.names_table && effects.hidden != Hidden::InRoutines;
        effects.ends_in_state = (std::mem::take(&mut self.takes_lock) || only_sets) && verb.is("select")
            || verb.is_any(&["set", "listen", "prepare", "declare", "load"]) && !is_boundary
            || makes_temporary && verb.is_any(&["create", "select"]);
        effects.makes_savepoint |= verb.is("savepoint");
        effects.goes_on_after_undo |=
            before.ends_or_undoes() && !verb.is_any(&["savepoint", "release", "rollback"]);
        effects.makes_temporary |= makes_temporary;
        // The server itself notices a DROP, and an index changes no meaning.
        effects.changes_schema |= verb.is_any(&["create", "alter", "grant", "revoke", "import"])
            && !makes_temporary
            && !second.is_any(&["index", "unique"]);
        // A function body whose end was not found may have hidden any statement.
        if verb.is_any(&["do", "discard"]) || statement.is_in_body {
            effects.may_set_anything();
        } else if makes_temporary || verb.is_any(&["set", "reset"]) {
            effects.settings = effects.settings.max(SettingChanges::InSql);
        }
        effects.runs_alone |= verb.is_any(&["call", "vacuum", "cluster", "reindex", "discard"])
            || verb.is_any(&["create", "alter", "drop"]) && second.is_any(CLUSTER_WIDE)
            || is_boundary && second.is("prepared");
        effects.unpreparable |= makes_temporary || verb.is_any(&["notify", "listen", "unlisten"]);
        if verb.is_any(&["set", "reset"]) {
            self.end_setting(statement.head);
        } else if verb.is("deallocate") && (second.is("all") || third.is("all"))
            || verb.is("discard") && second.is("all")
        {
            // This also drops the statements with which the driver looks types up, for good.
            effects.drops_statements = true;
            effects.leaves(SessionState::Permanent);
        } else if verb.is("load") {
            effects.leaves(SessionState::Permanent);
        } else if verb.is("listen")
            || verb.is("prepare") && !is_boundary
            || temporary == Temporary::ForTheSession
        {
            effects.leaves(SessionState::Certain);
        } else if verb.is_any(&["unlisten", "deallocate"]) {
            effects.leaves(SessionState::Possible);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sql::Dialect::Postgres;

    #[test]
    fn residue_is_told_from_the_text() {
        use SessionState::{Certain, None, Permanent, Possible};
        for (text, session_state) in [
            ("UPDATE t SET a = 1", None),
            ("SELECT 'SET x', \"set\" -- ; SET x = 1", None),
            ("SELECT $a$; SET x = 1 $b$ $a$ /* /* */ ; SET x = 1 */", None),
            ("set local x = 1; SET CONSTRAINTS ALL DEFERRED", None),
            ("SELECT set_config('a.b', f($1, false), true), pg_advisory_xact_lock(1)", None),
            ("INSERT INTO temp VALUES (1)", None),
            ("CREATE TEMP TABLE t (a int) ON COMMIT DROP", None),
            ("DECLARE c CURSOR WITHOUT HOLD FOR SELECT 1", None),
            ("SELECT set_config('a.b', 'x', $1)", Possible),
            ("DO $$ BEGIN END $$", Possible),
            (r"SELECT '\''; SET x = 1; --'", Possible),
            ("SELECT 1;/**/sEt role x", Certain),
            ("SET local.x = 1", Certain),
            ("SELECT pg_catalog.\"set_config\"('a.b', 'x', false)", Certain),
            ("SELECT 1 INTO TEMPORARY t", Certain),
            ("CREATE TABLE pg_temp.t ()", Certain),
            ("DECLARE c CURSOR WITH HOLD FOR SELECT 1", Certain),
            ("PREPARE transaction AS SELECT 1", Certain),
            ("DEALLOCATE PREPARE ALL", Permanent),
            ("SET seed = 0.5", Permanent),
            ("SET LOCAL \"Seed\" TO 0.5", Permanent),
            ("SELECT set_config('seed', '0.5', true)", Permanent),
            ("SET LOCAL seed.kind = 'rye'", None),
        ] {
            assert_eq!(Effects::of(text, Postgres).session_state, session_state, "{text}");
        }
    }

    #[test]
    fn transaction_control_is_told_from_its_look_alikes() {
        for (text, controls) in [
            ("start transaction", true),
            ("SELECT 1; END", true),
            ("ABORT", true),
            ("PREPARE TRANSACTION 'x'", true),
            ("SELECT E'a'\n'\\''; COMMIT", true),
            ("CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT 1; END; COMMIT", true),
            (
                "CREATE OR REPLACE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT CASE WHEN true THEN 1 END; END",
                false,
            ),
            ("SAVEPOINT a; ROLLBACK WORK TO a; RELEASE a", false),
            ("SELECT a$b$, 'commit'", false),
        ] {
            assert_eq!(Effects::of(text, Postgres).controls_transaction(), controls, "{text}");
        }
    }

    #[test]
    fn deep_and_unterminated_text_is_read_without_recursion() {
        for piece in ["/*", "(", "$a", "$", "'", "E'\\", "\"", "set_config(", "E''\n--\n"] {
            let text = format!("SELECT {}", piece.repeat(200_000));
            assert_eq!(Effects::of(&text, Postgres).verb, Some("SELECT"), "{piece}");
        }
    }
}
