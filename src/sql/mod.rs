//! Reading SQL text just enough to know what it does to a connection.

#![cfg_attr(not(feature = "postgres"), allow(dead_code, reason = "an adapter needs only a part"))]

mod access;
mod dialects;
mod effects;
pub(crate) mod lexer;
pub mod postgres;
mod read;
pub(crate) mod script;
mod statement;

pub use access::Access;
pub use effects::{Control, Effects, Residue};
#[cfg(feature = "postgres")]
pub(crate) use effects::{Copies, Settings};

use crate::Error;
use crate::handle::shared_property_change;
use crate::pool::Sharing;

/// Whose SQL a text is.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum Dialect {
    /// PostgreSQL.
    Postgres,
    /// MySQL and MariaDB.
    MySql,
    /// SQLite.
    Sqlite,
}

/// Refuses a text that would break a rule of transactions or of sharing, on any database.
pub(crate) fn check_rules(
    effects: &Effects,
    in_managed_transaction: bool,
    sharing: Sharing,
) -> Result<(), Error> {
    let refusal = if in_managed_transaction && effects.control == Control::Implicit {
        "MySQL commits the open transaction before DDL, LOCK TABLES and the like, so they are refused \
         inside a managed transaction; run this outside it, or with Propagation::NotSupported"
    } else if in_managed_transaction && effects.controls_transaction() {
        "BEGIN, COMMIT, ROLLBACK and PREPARE TRANSACTION are refused inside a managed transaction, \
         which ends by its body's result; use Propagation::Nested or RequiresNew for an inner one"
    } else if in_managed_transaction && effects.sets_property && sharing == Sharing::Shareable {
        return Err(shared_property_change());
    } else if sharing == Sharing::Pipelined
        && (effects.controls_transaction() || effects.residue != Residue::None)
    {
        "a pipelined handle refuses a statement that may leave a transaction or session state behind; \
         run it in a `scope` or a `transaction`"
    } else {
        return Ok(());
    };
    Err(Error::misuse(refusal))
}
