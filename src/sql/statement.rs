//! Splits SQL into statements, which is nearly the same in every dialect.

use super::Dialect;
use super::lexer::{Lexer, Token};

/// Stands for a token that is not there.
const NOTHING: Token<'static> = Token::Symbol(0);

/// What has been read of one statement.
pub(super) struct StatementSoFar<'a> {
    /// Its first tokens, without the parentheses that a query can start with.
    pub head: [Token<'a>; 5],
    length: usize,
    /// The two tokens before the current one, latest first.
    pub behind: [Token<'a>; 2],
    /// The first part of the latest name, which is its schema if it has several.
    pub name_start: Token<'a>,
    /// The token before that name.
    pub before_name: Token<'a>,
    /// How many parentheses are open before the current token.
    pub depth: usize,
    /// It is inside the body of a routine or a trigger, whose statements run only later.
    pub is_in_body: bool,
}

/// A dialect's reader of one statement, token by token.
pub(super) trait Visitor {
    fn token(&mut self, statement: &StatementSoFar<'_>, token: Token<'_>);
    fn end(&mut self, statement: &StatementSoFar<'_>);
}

impl<'a> StatementSoFar<'a> {
    fn new() -> Self {
        Self {
            head: [NOTHING; 5],
            length: 0,
            behind: [NOTHING; 2],
            name_start: NOTHING,
            before_name: NOTHING,
            depth: 0,
            is_in_body: false,
        }
    }

    pub fn verb(&self) -> Token<'a> {
        self.head[0]
    }

    /// Whether the current token is its first.
    pub fn is_at_start(&self) -> bool {
        self.length == 1
    }

    /// Whether `token` opens a body that has semicolons of its own. MySQL's bodies cannot be told from other SQL.
    fn starts_body(&self, token: Token<'_>, dialect: Dialect) -> bool {
        let creates = |kinds, places: [usize; 2]| {
            self.verb().is("create")
                && self.depth == 0
                && places.iter().any(|at| self.head[*at].is_any(kinds))
        };
        match dialect {
            Dialect::Postgres => {
                token.is("atomic")
                    && self.behind[0].is("begin")
                    && creates(&["function", "procedure"], [1, 3])
            }
            Dialect::Sqlite => token.is("begin") && creates(&["trigger"], [1, 2]),
            Dialect::MySql => false,
        }
    }

    fn take(&mut self, token: Token<'a>, dialect: Dialect, visitor: &mut impl Visitor) {
        let last = self.behind[0];
        if self.is_in_body {
            // The body goes on to an END that starts a statement.
            self.is_in_body = !(token.is("end") && (last == Token::Symbol(b';') || last.is("atomic")));
        } else {
            if self.length > 0 || token != Token::Symbol(b'(') {
                self.head.get_mut(self.length).into_iter().for_each(|place| *place = token);
                self.length += 1;
                visitor.token(self, token);
            }
            self.is_in_body = self.starts_body(token, dialect);
            match token {
                Token::Symbol(b'(') => self.depth += 1,
                Token::Symbol(b')') => self.depth = self.depth.saturating_sub(1),
                Token::Word(_) | Token::Quoted(_) if last != Token::Symbol(b'.') => {
                    (self.before_name, self.name_start) = (last, token)
                }
                _ => {}
            }
        }
        self.behind = [token, last];
    }
}

/// Passes each statement that is not empty to `visitor`.
pub(super) fn visit(lexer: &mut Lexer<'_>, dialect: Dialect, visitor: &mut impl Visitor) {
    let mut statement = StatementSoFar::new();
    for token in lexer {
        // PostgreSQL's CREATE RULE has statements in parentheses.
        let is_enclosed = statement.is_in_body || dialect == Dialect::Postgres && statement.depth > 0;
        if token != Token::Symbol(b';') || is_enclosed {
            statement.take(token, dialect, visitor);
        } else {
            let finished = std::mem::replace(&mut statement, StatementSoFar::new());
            if finished.length > 0 {
                visitor.end(&finished);
            }
        }
    }
    if statement.length > 0 {
        visitor.end(&statement);
    }
}
