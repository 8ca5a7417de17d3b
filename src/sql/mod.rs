//! Reading SQL text just enough to know what it does to a connection.

#![cfg_attr(
    not(feature = "postgres"),
    allow(dead_code, unused_imports, reason = "only the native manager needs all of it")
)]

mod access;
pub(crate) mod assignments;
mod dialects;
mod effects;
pub(crate) mod hidden;
mod known;
pub(crate) mod lexer;
mod mask;
mod read;
pub(crate) mod script;
mod statement;
mod summary;

pub use access::Access;
#[cfg(feature = "postgres")]
pub(crate) use effects::Copies;
pub(crate) use effects::SettingChanges;
pub use effects::{Control, Effects, SessionState};
pub use known::Sql;

pub use crate::manager::dialect::Dialect;
