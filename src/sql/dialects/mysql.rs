//! What the statements of MySQL and MariaDB do to a connection. sqlx has no way to reset one, so all session
//! state is permanent.

use crate::sql::Dialect;
use crate::sql::access::QUERIES;
use crate::sql::effects::{Control, Effects, SessionState};
use crate::sql::lexer::Token;
use crate::sql::statement::{StatementSoFar, Visitor};

const WRITES: &[&str] = &["insert", "update", "delete", "replace", "do"];
/// The words after which `ANALYZE` gathers statistics. After any other, MariaDB runs and explains a statement.
const ANALYZES_TABLES: &[&str] = &["table", "tables", "local", "no_write_to_binlog"];
/// The statements before which the server commits, unless they create or drop a temporary table.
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

pub(in crate::sql) struct Reader<'a>(pub &'a mut Effects);

impl Visitor for Reader<'_> {
    fn token(&mut self, statement: &StatementSoFar<'_>, token: Token<'_>) {
        let (verb, last) = (statement.verb(), statement.behind[0]);
        self.0.take_token(statement, token, true);
        if verb.is("set") && token.names(&["autocommit", "completion_type"]) {
            self.0.controls(Control::Implicit);
        }
        // On MariaDB, any item of a SET can change an account, which commits.
        let starts_an_item = |before: Token<'_>| before.is("set") || before == Token::Symbol(b',');
        let sets_account = token.is("password") && starts_an_item(last)
            || token.is("role") && last.is("default") && starts_an_item(statement.behind[1]);
        if verb.is("set") && statement.depth == 0 && sets_account {
            self.0.controls(Control::Implicit);
        }
        if token.is("temporary") && verb.is("create") {
            self.0.makes_temporary = true;
        } else if statement.behind.iter().any(|word| word.is("engine")) && matches!(token, Token::Word(_)) {
            self.0.makes_temporary &= token.is("innodb") || last.is("innodb");
        }
        // This may be the option that makes a table a sequence.
        if verb.is("create") && token.is("sequence") && statement.depth == 0 {
            self.0.controls(Control::Unknown);
        }
        let leaves_state = match token {
            Token::Symbol(b'(') => last.is("get_lock"),
            Token::Symbol(b'=') => last == Token::Symbol(b':'),
            Token::Symbol(b'@') => last.is("into") || verb.is_any(&["call", "load"]),
            _ => false,
        };
        if leaves_state {
            self.0.leaves(SessionState::Permanent);
            self.0.ends_in_state |= last.is("get_lock") && verb.is_any(&["select", "do"]);
        }
        if verb.is("set") && statement.depth == 0 {
            let outlasts_the_session =
                sets_account || token.is_any(&["global", "persist", "persist_only", "statement"]);
            self.0.ends_in_state = (statement.is_at_start() || self.0.ends_in_state) && !outlasts_the_session;
        }
    }

    fn end(&mut self, statement: &StatementSoFar<'_>) {
        let [verb, second, third, fourth, fifth] = statement.head;
        let is_temporary = second.is("temporary") || second.is("or") && fourth.is("temporary");
        let (control, leaves_state) = if self.0.end_statement(statement, Dialect::MySql) {
            // MariaDB's BEGIN NOT ATOMIC starts a block of any statements.
            (Control::None, second.is("not"))
        } else if verb.is_any(QUERIES)
            || verb.is_any(WRITES)
            || verb.is("analyze") && !second.is_any(ANALYZES_TABLES)
        {
            (Control::None, false)
        } else if verb.is("drop") && second.is("prepare") {
            (Control::None, true)
        } else if verb.is_any(&["create", "drop"]) && is_temporary {
            // MariaDB commits before it creates a sequence, even a temporary one.
            let is_sequence =
                verb.is("create") && [third, fifth][usize::from(second.is("or"))].is("sequence");
            (if is_sequence { Control::Implicit } else { Control::None }, true)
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
        };
        self.0.controls(control);
        if verb.is("end") {
            self.0.script.end_block();
        }
        self.0.ends_in_state |= verb.is_any(&["use", "lock", "prepare"]) || verb.is("create") && is_temporary;
        self.0.changes_schema |= verb.is_any(&["create", "alter", "drop"]) && !is_temporary;
        self.0.sets_property |= verb.is("set") && (second.is("transaction") || third.is("transaction"));
        if leaves_state {
            self.0.leaves(SessionState::Permanent);
        }
    }
}
