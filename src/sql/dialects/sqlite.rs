//! What SQLite's statements do to a connection. It has no way to reset one, so all session state is permanent.

use super::TEMPORARY;
use crate::sql::Dialect;
use crate::sql::effects::{Effects, SessionState};
use crate::sql::lexer::Token;
use crate::sql::statement::{StatementSoFar, Visitor};

/// The pragmas with an argument that read or change the database. Any other sets state of its connection.
const ABOUT_THE_DATABASE: &[&str] = &[
    "application_id",
    "auto_vacuum",
    "encoding",
    "foreign_key_check",
    "foreign_key_list",
    "incremental_vacuum",
    "index_info",
    "index_list",
    "index_xinfo",
    "integrity_check",
    "journal_mode",
    "optimize",
    "page_size",
    "quick_check",
    "schema_version",
    "table_info",
    "table_list",
    "table_xinfo",
    "user_version",
    "wal_checkpoint",
];

pub(in crate::sql) struct Reader<'a>(pub &'a mut Effects);

/// Whether a database's name asks for one in memory, or says itself which file system has it.
fn needs_no_default_vfs(name: &[u8]) -> bool {
    let name = String::from_utf8_lossy(name);
    name.is_empty() || [":memory:", "mode=memory", "vfs="].iter().any(|part| name.contains(part))
}

impl Visitor for Reader<'_> {
    fn token(&mut self, statement: &StatementSoFar<'_>, token: Token<'_>) {
        let (verb, last) = (statement.verb(), statement.behind[0]);
        self.0.take_token(statement, token, false);
        // A parameter or an expression can name any file.
        let is_target = verb.is("attach") && last.is_any(&["attach", "database"]) && !token.is("database")
            || verb.is("vacuum") && last.is("into");
        self.0.opens_file |= is_target && !matches!(token, Token::Text(name) if needs_no_default_vfs(name));
        // SQLite also takes a string where it expects a name.
        let schema = if let Token::Text(name) = last { Token::Quoted(name) } else { last };
        if verb.is("pragma") && matches!(token, Token::Symbol(b'=' | b'('))
            || verb.is("create") && token == Token::Symbol(b'.') && schema.names(TEMPORARY)
        {
            self.0.leaves(SessionState::Permanent);
            self.0.ends_in_state |= !last.names(ABOUT_THE_DATABASE);
        }
    }

    fn end(&mut self, statement: &StatementSoFar<'_>) {
        let [verb, second, ..] = statement.head;
        self.0.end_statement(statement, Dialect::Sqlite);
        if verb.is_any(&["attach", "detach"]) || verb.is("create") && second.is_any(TEMPORARY) {
            self.0.leaves(SessionState::Permanent);
            self.0.ends_in_state = true;
        }
    }
}
