//! Reading SQL text just enough to know what it does to a connection.

pub(crate) mod access;
pub(crate) mod class;
#[cfg(feature = "adapter")]
pub(crate) mod effects;
pub(crate) mod lexer;
pub mod postgres;

use crate::Error;
use crate::handle::shared_property_change;
use crate::pool::Sharing;
use class::{Class, Residue};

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
    class: &Class,
    in_managed_transaction: bool,
    sharing: Sharing,
) -> Result<(), Error> {
    let refusal = if in_managed_transaction && class.controls_transaction {
        "BEGIN, COMMIT, ROLLBACK and PREPARE TRANSACTION are refused inside a managed transaction, \
         which ends by its body's result; use Propagation::Nested or RequiresNew for an inner one"
    } else if in_managed_transaction && class.sets_property && sharing == Sharing::Shareable {
        return Err(shared_property_change());
    } else if sharing == Sharing::Pipelined && (class.controls_transaction || class.residue != Residue::None)
    {
        "a pipelined handle refuses a statement that may leave a transaction or session state behind; \
         run it in a `scope` or a `transaction`"
    } else {
        return Ok(());
    };
    Err(Error::misuse(refusal))
}
