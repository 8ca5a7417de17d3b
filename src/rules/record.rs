//! What the rules must remember of one session. Each manager keeps a record, and updates it with what it sends.

use super::codes::Writable;
use super::receipts::Committing;
use super::settings::{Pinned, Switches};
use super::transaction_effects::TransactionEffects;
use crate::manager::Properties;
use crate::sql::{Dialect, Effects};

#[derive(Debug, Default)]
pub struct SessionRecord {
    /// Whether the session could write when it was opened, or was opened in order to reach a primary.
    pub could_write: bool,
    /// The properties that a view has given the session.
    pub configured: Properties,
    /// The application may have asked for read-only work by SQL, so that a refused write is no sign of a failover.
    may_be_read_only: bool,
    pub pinned: Pinned,
    pub switches: Switches,
    pub transaction_effects: TransactionEffects,
}

impl SessionRecord {
    pub fn new(could_write: bool) -> Self {
        Self { could_write, ..Self::default() }
    }

    /// Records work with these effects.
    #[inline]
    pub fn note(&mut self, effects: &Effects) {
        self.pinned.survive(effects.session_state);
        self.may_be_read_only |= effects.sets_property;
        self.transaction_effects.note(effects);
    }

    /// Notes that a refused write is no sign of a failover, until the transaction has ended.
    pub fn expect_refused_writes(&mut self) {
        self.may_be_read_only = true;
    }

    /// Drops what is known only of one transaction, as that begins or ends.
    pub fn forget_transaction(&mut self) {
        (self.switches, self.transaction_effects) = Default::default();
    }

    /// Forgets an access mode that SQL or a scope has asked for, if the session `is_at_rest`: it has no transaction, no
    /// session state, and no error on its way to a caller.
    #[inline]
    pub fn review_access(&mut self, is_at_rest: impl FnOnce() -> bool) {
        self.may_be_read_only = self.may_be_read_only && !(self.pinned == Pinned::Nothing && is_at_rest());
    }

    /// Records that a reset has restored the session to its state after connecting.
    pub fn note_reset(&mut self) {
        *self = Self::new(self.could_write);
    }

    /// Whether the session should be able to write. `is_read_only` says that the open transaction is read-only, or that
    /// the manager cannot tell.
    pub fn writable(&self, is_read_only: bool) -> Writable {
        if is_read_only || self.configured.read_only {
            Writable::NotWanted
        } else {
            self.writable_by_default()
        }
    }

    /// Like `writable`, as if neither the transaction nor the view had asked for read-only work.
    fn writable_by_default(&self) -> Writable {
        match self.could_write {
            _ if self.may_be_read_only => Writable::NotWanted,
            true => Writable::Expected,
            false => Writable::NeverWas,
        }
    }

    /// Collects the facts that decide whether the open transaction gets a receipt. `is_read_only` says that it was
    /// begun read-only.
    pub fn committing(&self, dialect: Dialect, is_read_only: bool, has_state: bool) -> Committing {
        Committing {
            dialect,
            transaction_effects: self.transaction_effects,
            is_read_only: is_read_only || self.configured.read_only,
            writable: self.writable_by_default(),
            has_state: has_state || self.pinned != Pinned::Nothing,
        }
    }
}
