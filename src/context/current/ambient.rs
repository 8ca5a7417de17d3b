//! The settings that a context has from the scopes and transactions around it.

use crate::context::level::Level;
use crate::manager::ScopeSettings;

#[derive(Clone, Default, Eq, PartialEq)]
pub(super) struct Ambient {
    /// All the settings of the context, which inner contexts and hooks start from.
    pub inherited: ScopeSettings,
    /// The settings that each statement must apply itself, because no `BEGIN` has applied them.
    pub unapplied: ScopeSettings,
}

impl Ambient {
    /// The settings of a context at `level` that begins inside this one, which is at `outer`. A scope has no level.
    pub fn inside(&self, outer: Option<&Level>, level: Option<&Level>) -> Self {
        let inherited = self.inherited.clone();
        match (level, outer) {
            (None, _) => Self { unapplied: inherited.clone(), inherited },
            (Some(own), Some(outer)) if own.same_transaction(outer) => self.clone(),
            (Some(own), _) => Self {
                inherited: inherited.under(own.begin().settings()),
                unapplied: ScopeSettings::default(),
            },
        }
    }
}
