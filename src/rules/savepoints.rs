//! The names of the pool's savepoints, and the SQL for them, which is the same on every database.
//!
//! No name is used twice in one transaction. A `SAVEPOINT` or a `RELEASE` can be cancelled or skipped. If
//! names were used again, a later rollback could then find an earlier savepoint, and undo work that was kept.

/// Gives out the names for one transaction.
#[derive(Debug, Default)]
pub struct SavepointNames(u64);

/// The name of one savepoint. The default is a name that is never given out.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct SavepointName(u64);

impl SavepointNames {
    /// A name that the transaction has not used.
    pub fn fresh(&mut self) -> SavepointName {
        self.0 += 1;
        SavepointName(self.0)
    }
}

impl SavepointName {
    /// The SQL that opens it.
    pub fn open(self) -> String {
        format!("SAVEPOINT scopepool_{}", self.0)
    }

    /// The SQL that closes it, and keeps the work since.
    pub fn release(self) -> String {
        format!("RELEASE SAVEPOINT scopepool_{}", self.0)
    }

    /// The SQL that undoes the work since, and leaves it open.
    pub fn undo(self) -> String {
        format!("ROLLBACK TO SAVEPOINT scopepool_{}", self.0)
    }
}
