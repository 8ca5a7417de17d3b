//! What the statements of a text in PostgreSQL's SQL do to a connection. When in doubt, it is not clean.

use super::Dialect;
use super::access::Access;
use super::lexer::{Lexer, Token};
use crate::manager::Outcome;

/// Session state that is left behind.
#[derive(Clone, Copy, Debug, Default, Eq, Ord, PartialEq, PartialOrd)]
#[non_exhaustive]
pub enum Residue {
    /// The text shows none.
    #[default]
    None,
    /// It cannot be told from the text.
    Possible,
    /// There is some, and a reset removes it.
    Certain,
    /// No reset removes it, so the connection is destroyed on return.
    Permanent,
}

/// What can be told of a text's effect on the server's settings, and on what its names refer to.
#[derive(Clone, Copy, Debug, Default, Eq, Ord, PartialEq, PartialOrd)]
pub(crate) enum Settings {
    #[default]
    Untouched,
    /// A closer reading may tell.
    InText,
    Unknown,
}

#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub(crate) struct Class {
    /// The first keyword, if it is a common one. It is all of the text that may go into a trace.
    pub verb: Option<&'static str>,
    pub residue: Residue,
    pub access: Access,
    /// It begins or ends a transaction.
    pub controls_transaction: bool,
    /// How its first statement ends the open transaction. To prepare it counts as a commit.
    pub ending: Option<Outcome>,
    /// Any of its statements commits or prepares.
    pub commits: bool,
    /// It has more than one statement.
    pub has_several: bool,
    /// A statement follows one that ends a transaction.
    pub goes_on_after_end: bool,
    /// Outside a transaction it needs the server to itself: it cannot follow another command, or may commit.
    pub runs_alone: bool,
    /// Its first statement is a rollback, be it to a savepoint.
    pub starts_with_undo: bool,
    /// It sets the isolation level, the access mode or the session's user.
    pub sets_property: bool,
    /// A transaction that ran it cannot be prepared.
    pub unpreparable: bool,
    pub settings: Settings,
    pub sets_lock_timeout: bool,
    pub makes_temporary: bool,
    /// It ends the transaction, or rolls back to a savepoint.
    pub ends_or_undoes: bool,
    /// It can change what other texts refer to, or who may run them.
    pub changes_schema: bool,
    /// It has a constant such as `'now'`, which the server reads when it parses.
    pub reads_clock: bool,
    /// It has a `FROM`, an `INTO` or the like. The server then parses it again when the table changes.
    pub names_table: bool,
    pub drops_statements: bool,
    pub copies_in: bool,
    pub copies_out: bool,
    /// Any of its statements commits, prepares or rolls back.
    pub ends_transaction: bool,
}

const VERBS: &[&str] = &[
    "SELECT", "INSERT", "UPDATE", "DELETE", "MERGE", "WITH", "CALL", "COPY", "CREATE", "ALTER", "DROP", "DO",
    "SET", "BEGIN", "COMMIT", "ROLLBACK", "DECLARE", "FETCH", "MOVE", "CLOSE", "NOTIFY", "TRUNCATE",
    "EXECUTE",
];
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
const TEMPORARY: &[&str] = &["temp", "temporary"];

/// Stands for a token that is not there.
const NOTHING: Token<'static> = Token::Symbol(0);

/// What has been read of one statement.
struct Statement<'a> {
    head: [Token<'a>; 5],
    length: usize,
    /// The last two tokens, latest first.
    behind: [Token<'a>; 2],
    depth: usize,
    /// The depth of the arguments of a `set_config` call that is being read.
    set_config: Option<usize>,
    makes_temporary: bool,
    drops_on_commit: bool,
}

impl Statement<'_> {
    fn new() -> Self {
        let (head, behind) = ([NOTHING; 5], [NOTHING; 2]);
        Self {
            head,
            length: 0,
            behind,
            depth: 0,
            set_config: None,
            makes_temporary: false,
            drops_on_commit: false,
        }
    }

    fn defines_routine(&self) -> bool {
        self.head[0].is("create")
            && [self.head[1], self.head[3]].iter().any(|word| word.is_any(&["function", "procedure"]))
    }
}

impl Class {
    pub fn of(text: &str) -> Self {
        let mut lexer = Lexer::new(text, Dialect::Postgres, false);
        let mut class = Self::read(&mut lexer);
        if lexer.met_backslash {
            let other = Self::read(&mut Lexer::new(text, Dialect::Postgres, true));
            class.access = class.access.max(other.access);
            if other.residue > class.residue
                || other.controls_transaction != class.controls_transaction
                || other.settings > class.settings
            {
                class.may_set_anything();
            }
        }
        class
    }

    #[cfg(feature = "postgres")]
    pub fn starts_with_commit(&self) -> bool {
        self.ending == Some(Outcome::Commit)
    }

    fn read(lexer: &mut Lexer<'_>) -> Self {
        let mut class = Self::default();
        let mut statement = Statement::new();
        let (mut is_first, mut in_atomic_body) = (true, false);
        for token in lexer.chain([Token::Symbol(b';')]) {
            let [last, _] = statement.behind;
            if in_atomic_body {
                // Its statements run later. It ends at an END that starts a statement.
                in_atomic_body = !(token.is("end") && (last == Token::Symbol(b';') || last.is("atomic")));
            } else if token == Token::Symbol(b';') {
                class.end_statement(&statement, is_first);
                is_first &= statement.length == 0;
                statement = Statement::new();
                continue;
            } else {
                in_atomic_body = token.is("atomic")
                    && last.is("begin")
                    && statement.depth == 0
                    && statement.defines_routine();
                class.take_token(&mut statement, token);
            }
            statement.behind = [token, last];
        }
        if in_atomic_body {
            class.may_set_anything();
        }
        class
    }

    fn leaves(&mut self, residue: Residue) {
        self.residue = self.residue.max(residue);
    }

    fn may_set_anything(&mut self) {
        self.leaves(Residue::Possible);
        self.settings = Settings::Unknown;
    }

    fn take_token<'a>(&mut self, statement: &mut Statement<'a>, token: Token<'a>) {
        // A query can start with parentheses.
        if statement.length == 0 && token == Token::Symbol(b'(') {
            statement.depth += 1;
            return;
        }
        if let Some(place) = statement.head.get_mut(statement.length) {
            *place = token;
        }
        statement.length += 1;
        let ([last, before], verb) = (statement.behind, statement.head[0]);
        self.access = self.access.max(Access::of_token(token, last, Dialect::Postgres));
        self.names_table |= token.is_any(&["from", "into", "update", "table"]);
        if let Token::Text(text) = token {
            let mut words = text.split(|byte| !byte.is_ascii_alphabetic());
            self.reads_clock |= words.clone().any(|word| Token::Word(word).is_any(MOMENTS));
            self.runs_alone |=
                verb.is("do") && words.any(|word| Token::Word(word).is_any(&["commit", "rollback"]));
        }
        self.runs_alone |= token.is("concurrently") && !verb.is("refresh");
        match token {
            Token::Symbol(b'(') => {
                statement.depth += 1;
                if last.names(&["set_config"]) {
                    self.settings = self.settings.max(Settings::InText);
                }
                if last.names(&["set_config"]) && statement.set_config.replace(statement.depth).is_some() {
                    self.leaves(Residue::Possible);
                } else if last.names(SESSION_FUNCTIONS) {
                    self.leaves(Residue::Certain);
                } else if last.names(&["setseed", "dblink_connect", "dblink_connect_u"]) {
                    self.leaves(Residue::Permanent);
                }
                self.unpreparable |= last.names(&["pg_notify", "pg_export_snapshot"]);
            }
            Token::Symbol(b')') => {
                if statement.set_config.take_if(|depth| *depth == statement.depth).is_some() {
                    match before == Token::Symbol(b',') {
                        true if last.is("true") => {}
                        true if last.is("false") => self.leaves(Residue::Certain),
                        _ => self.leaves(Residue::Possible),
                    }
                }
                statement.depth = statement.depth.saturating_sub(1);
            }
            Token::Text(name) if last == Token::Symbol(b'(') && before.names(&["set_config"]) => {
                self.sets_property |= Token::Word(name).is_any(PROPERTIES);
                self.sets_lock_timeout |= Token::Word(name).is("lock_timeout");
                if Token::Word(name).is("seed") {
                    self.leaves(Residue::Permanent);
                }
            }
            // A name with Unicode escapes could be any name.
            Token::Quoted(_) if last == Token::Symbol(b'&') && before.is("u") => self.may_set_anything(),
            Token::Symbol(b'.') if last.names(&["pg_temp"]) => statement.makes_temporary = true,
            _ if token.is_any(TEMPORARY) => {
                let after_into = last.is("into") && !before.is_any(&["insert", "merge"]);
                statement.makes_temporary |=
                    after_into || last.is_any(&["create", "replace", "local", "global"]);
            }
            _ if token.is("drop") && last.is("commit") && before.is("on") => statement.drops_on_commit = true,
            _ if token.is("hold") && last.is("with") && verb.is("declare") => self.leaves(Residue::Certain),
            _ if token.names(&["pg_settings"]) && (last.is("update") || verb.is("update")) => {
                self.may_set_anything()
            }
            _ if token.is("only") && last.is("read") => {
                self.sets_property |= verb.is_any(&["begin", "start"])
            }
            _ if verb.is("copy") && statement.depth == 0 && token.is_any(&["stdin", "stdout"]) => {
                self.copies_in |= last.is("from");
                self.copies_out |= last.is("to");
            }
            _ => {}
        }
    }

    fn end_statement(&mut self, statement: &Statement<'_>, is_first: bool) {
        let [verb, second, third, ..] = statement.head;
        let prepares = verb.is("prepare")
            && second.is("transaction")
            && matches!(third, Token::Text(_) | Token::Word(b"u" | b"U"));
        let commits = verb.is_any(&["commit", "end"]) || prepares;
        let rolls_back = verb.is_any(&["rollback", "abort"]) && !second.is("to") && !third.is("to");
        self.controls_transaction |= commits || rolls_back || verb.is_any(&["begin", "start"]);
        self.commits |= commits;
        self.ends_or_undoes |= commits || verb.is_any(&["rollback", "abort"]);
        self.makes_temporary |= statement.makes_temporary;
        // The server itself notices a DROP, and an index changes no meaning.
        self.changes_schema |= verb.is_any(&["create", "alter", "grant", "revoke", "import"])
            && !statement.makes_temporary
            && !second.is_any(&["index", "unique"]);
        if verb.is_any(&["do", "discard"]) {
            self.may_set_anything();
        } else if statement.makes_temporary || verb.is_any(&["set", "reset"]) {
            self.settings = self.settings.max(Settings::InText);
        }
        if statement.length > 0 {
            self.access = self.access.max(Access::of_verb(verb));
            self.has_several |= !is_first;
            self.goes_on_after_end |= self.ends_transaction;
        }
        self.ends_transaction |= commits || rolls_back;
        self.runs_alone |= verb.is_any(&["call", "vacuum", "cluster", "reindex", "discard"])
            || verb.is_any(&["create", "alter", "drop"]) && second.is_any(CLUSTER_WIDE)
            || verb.is_any(&["commit", "rollback"]) && second.is("prepared");
        if is_first {
            let ending = if commits { Outcome::Commit } else { Outcome::Rollback };
            self.ending = ((commits || rolls_back) && !second.is("prepared")).then_some(ending);
            self.starts_with_undo = verb.is_any(&["rollback", "abort"]);
            self.verb = VERBS.iter().copied().find(|known| verb.is(known));
        }
        self.unpreparable |= statement.makes_temporary || verb.is_any(&["notify", "listen", "unlisten"]);
        if verb.is_any(&["set", "reset"]) {
            self.end_setting(statement.head);
        } else if verb.is("deallocate") && (second.is("all") || third.is("all"))
            || verb.is("discard") && second.is("all")
        {
            // This also drops the statements with which the driver looks types up, for good.
            self.drops_statements = true;
            self.leaves(Residue::Permanent);
        } else if verb.is("load") {
            self.leaves(Residue::Permanent);
        } else if verb.is("listen")
            || verb.is("prepare") && !prepares
            || statement.makes_temporary && !statement.drops_on_commit
        {
            self.leaves(Residue::Certain);
        } else if verb.is_any(&["unlisten", "deallocate"]) {
            self.leaves(Residue::Possible);
        }
    }

    fn end_setting(&mut self, head: [Token<'_>; 5]) {
        // LOCAL, TRANSACTION and CONSTRAINTS can also start the name of a custom setting.
        let is_keyword =
            |at: usize, word: &str| head[at].is(word) && !matches!(head[at + 1], Token::Symbol(b'.' | b'='));
        let lasts_a_transaction = head[0].is("set")
            && ["local", "transaction", "constraints"].iter().any(|word| is_keyword(1, word));
        if !lasts_a_transaction {
            self.leaves(Residue::Certain);
        }
        // As with `setseed`, nothing puts the generator back, not even a rollback.
        let name = if head[1].is_any(&["local", "session"]) { 2 } else { 1 };
        self.sets_lock_timeout |= head[name].names(&["lock_timeout"]);
        if head[name].names(&["seed"]) && head[name + 1] != Token::Symbol(b'.') {
            self.leaves(Residue::Permanent);
        }
        self.sets_property |= (1..=3).any(|at| {
            let follows_scope = head[1..at].iter().all(|word| word.is_any(&["local", "session"]));
            follows_scope
                && (head[at].names(PROPERTIES)
                    || is_keyword(at, "transaction") && !head[at + 1].is("snapshot")
                    || head[at - 1].is("session") && head[at].is_any(&["characteristics", "authorization"]))
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn residue_is_told_from_the_text() {
        use Residue::{Certain, None, Permanent, Possible};
        for (text, residue) in [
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
            assert_eq!(Class::of(text).residue, residue, "{text}");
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
            assert_eq!(Class::of(text).controls_transaction, controls, "{text}");
        }
    }

    #[test]
    fn deep_and_unterminated_text_is_read_without_recursion() {
        for piece in ["/*", "(", "$a", "$", "'", "E'\\", "\"", "set_config(", "E''\n--\n"] {
            let text = format!("SELECT {}", piece.repeat(200_000));
            assert_eq!(Class::of(&text).verb, Some("SELECT"), "{piece}");
        }
    }
}
