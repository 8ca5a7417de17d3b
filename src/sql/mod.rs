//! Reading SQL text just enough to know what it does to a connection.

#![cfg_attr(not(feature = "postgres"), allow(dead_code, reason = "only the native manager needs all of it"))]

mod access;
pub(crate) mod assignments;
mod dialects;
mod effects;
pub(crate) mod hidden;
pub(crate) mod lexer;
mod read;
pub(crate) mod script;
mod statement;

pub use access::Access;
#[cfg(feature = "postgres")]
pub(crate) use effects::Copies;
pub(crate) use effects::SettingChanges;
pub use effects::{Control, Effects, Residue};

pub use crate::manager::dialect::Dialect;
