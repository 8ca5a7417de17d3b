//! Reading SQL text just enough to know what it does to a connection.

pub(crate) mod class;
pub(crate) mod lexer;
