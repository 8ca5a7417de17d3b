//! The combined effects of a transaction's statements, as far as its commit depends on them.

use crate::manager::Writes;
use crate::sql::hidden::Hidden;
use crate::sql::{Access, Effects, SettingChanges};

#[derive(Clone, Copy, Debug, Default)]
pub struct TransactionEffects {
    /// It has run a statement whose purpose is to change something.
    pub(super) writes: bool,
    /// It has run a routine of the user's, or work that the pool cannot see. That can send a notification without a write.
    pub(super) runs_user_code: bool,
    /// It has run something that may have done anything, such as a function, a `SET`, or work on a lent connection.
    pub(super) has_unknowns: bool,
    /// It has run something that `PREPARE TRANSACTION` refuses, such as a `NOTIFY`.
    pub(super) is_unpreparable: bool,
}

impl TransactionEffects {
    #[inline]
    pub fn note(&mut self, effects: &Effects) {
        let is_plain_write = effects.access == Access::Writes
            && matches!(effects.verb, Some("INSERT" | "UPDATE" | "DELETE" | "MERGE" | "WITH" | "SELECT"));
        self.writes |= effects.access == Access::Writes && effects.changes_data;
        self.runs_user_code |= effects.hidden == Hidden::InRoutines;
        self.has_unknowns |= effects.settings != SettingChanges::Untouched
            || !is_plain_write && effects.access != Access::Reads;
        self.is_unpreparable |= effects.unpreparable;
    }

    /// Records work whose SQL the pool cannot see.
    pub fn note_unseen_work(&mut self) {
        (self.has_unknowns, self.runs_user_code) = (true, true);
    }

    /// Whether the branch counts as a writer, given what its server reports.
    pub fn answer(self, has_written: bool, is_unpreparable: bool) -> Writes {
        match (has_written, is_unpreparable || self.is_unpreparable) {
            (false, _) => Writes::None,
            (true, false) => Writes::Some,
            (true, true) => Writes::Unpreparable,
        }
    }
}
