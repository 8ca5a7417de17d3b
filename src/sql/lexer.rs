//! A SQL lexer that makes one pass, without recursion or allocation.

use std::ops::Range;

use super::Dialect;

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Token<'a> {
    /// A keyword or a bare name.
    Word(&'a [u8]),
    /// A name in quotes.
    Quoted(&'a [u8]),
    /// What is between single quotes or dollar quotes.
    Text(&'a [u8]),
    Symbol(u8),
}

impl Token<'_> {
    pub fn is(self, keyword: &str) -> bool {
        matches!(self, Token::Word(word) if word.eq_ignore_ascii_case(keyword.as_bytes()))
    }

    pub fn is_any(self, keywords: &[&str]) -> bool {
        keywords.iter().any(|keyword| self.is(keyword))
    }

    /// Whether it is one of `names`, bare or in double quotes.
    pub fn names(self, names: &[&str]) -> bool {
        match self {
            Token::Quoted(name) => Token::Word(name).is_any(names),
            token => token.is_any(names),
        }
    }
}

pub(crate) struct Lexer<'a> {
    rest: &'a [u8],
    dialect: Dialect,
    /// Whether a backslash escapes in a plain string, as with `standard_conforming_strings = off`.
    backslashes: bool,
    /// Whether a plain string had a backslash, so that the other setting could read the SQL differently.
    pub met_backslash: bool,
    /// How many bytes were left when the latest token began.
    left_at_token: usize,
}

fn starts_word(byte: u8) -> bool {
    byte.is_ascii_alphabetic() || byte == b'_' || byte >= 0x80
}

fn is_line_end(byte: &u8) -> bool {
    matches!(byte, b'\n' | b'\r')
}

impl<'a> Lexer<'a> {
    pub fn new(text: &'a str, dialect: Dialect, backslashes: bool) -> Self {
        Self { rest: text.as_bytes(), dialect, backslashes, met_backslash: false, left_at_token: 0 }
    }

    /// Where the latest token stands in `text`, which is the one being read, with its quotes.
    pub fn place_in(&self, text: &str) -> Range<usize> {
        text.len() - self.left_at_token..text.len() - self.rest.len()
    }

    fn take(&mut self, length: usize) -> &'a [u8] {
        let (taken, rest) = self.rest.split_at(length.min(self.rest.len()));
        self.rest = rest;
        taken
    }

    fn take_while(&mut self, keep: impl Fn(u8) -> bool) -> &'a [u8] {
        self.take(self.rest.iter().position(|byte| !keep(*byte)).unwrap_or(self.rest.len()))
    }

    fn skip_block_comment(&mut self) {
        let mut depth = 0usize;
        while !self.rest.is_empty() {
            match self.rest {
                [b'/', b'*', ..] if depth == 0 || self.dialect == Dialect::Postgres => depth += 1,
                [b'*', b'/', ..] => depth -= 1,
                _ => {
                    self.take(1);
                    continue;
                }
            }
            self.take(2);
            if depth == 0 {
                return;
            }
        }
    }

    /// Reads from an opening quote to its closing one.
    fn quoted(&mut self, escapes: bool) -> &'a [u8] {
        let quote = self.take(1)[0];
        let mut end = 0;
        while let Some(&byte) = self.rest.get(end) {
            self.met_backslash |= byte == b'\\' && quote == b'\'' && !escapes;
            if byte == b'\\' && escapes || byte == quote && self.rest.get(end + 1) == Some(&quote) {
                end += 2;
            } else if byte != quote {
                end += 1;
            } else if let Some(gap) =
                continuation(&self.rest[end + 1..]).filter(|_| escapes && quote == b'\'')
            {
                end += gap + 2;
            } else {
                break;
            }
        }
        let content = self.take(end);
        self.take(1);
        content
    }

    fn dollar_quoted(&mut self) -> Option<&'a [u8]> {
        let name =
            self.rest[1..].iter().take_while(|byte| starts_word(**byte) || byte.is_ascii_digit()).count();
        if self.rest.get(name + 1) != Some(&b'$') || self.rest[1].is_ascii_digit() {
            return None;
        }
        let tag = self.take(name + 2);
        // A tag has no `$` inside, so each comparison stops by the next `$`: the search is linear.
        let closes = |at: &usize| {
            self.rest[*at] == b'$'
                && self.rest[*at..].iter().zip(tag).take_while(|(a, b)| a == b).count() == tag.len()
        };
        let content = self.take((0..self.rest.len()).find(closes).unwrap_or(self.rest.len()));
        self.take(tag.len());
        Some(content)
    }
}

/// The distance to the quote that continues a string, which keeps its escapes: only blanks and line
/// comments may come between, with a line end among them.
fn continuation(rest: &[u8]) -> Option<usize> {
    let mut at = 0;
    loop {
        match &rest[at..] {
            [b'\'', ..] => return rest[..at].iter().any(is_line_end).then_some(at),
            [b'-', b'-', comment @ ..] => at += 2 + comment.iter().position(is_line_end)?,
            [blank, ..] if blank.is_ascii_whitespace() || *blank == 0x0b => at += 1,
            _ => return None,
        }
    }
}

impl<'a> Iterator for Lexer<'a> {
    type Item = Token<'a>;

    fn next(&mut self) -> Option<Token<'a>> {
        let (postgres, mysql) = (self.dialect == Dialect::Postgres, self.dialect == Dialect::MySql);
        loop {
            self.left_at_token = self.rest.len();
            match *self.rest {
                [] => return None,
                [b'-', b'-', next, ..] if mysql && next > b' ' => {
                    return Some(Token::Symbol(self.take(1)[0]));
                }
                [b'#', ..] if mysql => drop(self.take_while(|byte| byte != b'\n')),
                // MySQL runs what is in such a comment, after a version number.
                [b'/', b'*', b'!', ..] | [b'/', b'*', b'M', b'!', ..] if mysql => {
                    self.take_while(|byte| b"/*M".contains(&byte));
                    self.take_while(|byte| byte == b'!' || byte.is_ascii_digit());
                }
                [b'*', b'/', next, ..] if mysql && next != b'*' => drop(self.take(2)),
                [b'"', ..] if mysql => return Some(Token::Text(self.quoted(self.backslashes))),
                [b'`', ..] if !postgres => return Some(Token::Quoted(self.quoted(false))),
                [b'[', ..] if self.dialect == Dialect::Sqlite => {
                    let name = &self.take_while(|byte| byte != b']')[1..];
                    self.take(1);
                    return Some(Token::Quoted(name));
                }
                [b'-', b'-', ..] if !postgres => drop(self.take_while(|byte| byte != b'\n')),
                [b'-', b'-', ..] => drop(self.take_while(|byte| !is_line_end(&byte))),
                [b'/', b'*', ..] => self.skip_block_comment(),
                [b'e' | b'E', b'\'', ..] if postgres => {
                    self.take(1);
                    return Some(Token::Text(self.quoted(true)));
                }
                [b'\'', ..] => return Some(Token::Text(self.quoted(self.backslashes))),
                [b'"', ..] => return Some(Token::Quoted(self.quoted(false))),
                [b'$', ..] if postgres => {
                    return Some(
                        self.dollar_quoted().map_or_else(|| Token::Symbol(self.take(1)[0]), Token::Text),
                    );
                }
                [byte, ..] if starts_word(byte) => {
                    return Some(Token::Word(
                        self.take_while(|b| starts_word(b) || b.is_ascii_digit() || b == b'$'),
                    ));
                }
                [byte, ..] if byte.is_ascii_whitespace() || byte == 0x0b => drop(self.take(1)),
                _ => return Some(Token::Symbol(self.take(1)[0])),
            }
        }
    }
}
