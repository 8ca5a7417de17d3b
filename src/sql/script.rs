//! How the statements of one query begin and end transactions.

/// What one statement does to the open transaction, from least to most.
#[derive(Clone, Copy, Debug, Default, Eq, Ord, PartialEq, PartialOrd)]
pub(crate) enum Demarcation {
    #[default]
    None,
    Begin,
    /// It rolls back to a savepoint.
    Undo,
    Rollback,
    /// It commits or prepares.
    Commit,
}

/// Whether a transaction is open after a query that has succeeded.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub(crate) enum Leaves {
    #[default]
    AsItWas,
    Open,
    Closed,
}

/// What the rules need to know of a query's sequence of statements.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub(crate) struct Script {
    length: u32,
    /// Whether another server setting would split the query differently, so that `length` is only a lower bound.
    is_ambiguous: bool,
    first: Demarcation,
    /// The greatest demarcation among all the statements but the last.
    before_last: Demarcation,
    last: Demarcation,
    leaves: Leaves,
}

impl Script {
    /// Adds a statement. `chains` says that it has `AND CHAIN`, which begins the next transaction at once.
    pub fn push(&mut self, boundary: Demarcation, chains: bool) {
        if self.length == 0 {
            self.first = boundary;
        }
        self.length = self.length.saturating_add(1);
        (self.before_last, self.last) = (self.greatest(), boundary);
        self.leaves = match boundary {
            Demarcation::None | Demarcation::Undo => self.leaves,
            Demarcation::Rollback | Demarcation::Commit if !chains => Leaves::Closed,
            _ => Leaves::Open,
        };
    }

    /// Merges in `other`, which is how the same query reads under another server setting.
    pub fn or(&mut self, other: Self) {
        if *self != other {
            self.is_ambiguous = true;
            self.length = self.length.min(other.length);
        }
    }

    /// Records that the statements so far were in a MySQL block, where `BEGIN` begins no transaction.
    pub fn end_block(&mut self) {
        self.leaves = Leaves::AsItWas;
    }

    /// Its first statement alone.
    pub fn start(self) -> Self {
        let mut start = Self::default();
        start.push(self.first, false);
        start
    }

    /// Whether the server has run the whole query, once it has finished `finished` statements. `None` if that cannot be
    /// told.
    pub fn is_done_after(self, finished: usize) -> Option<bool> {
        let may_be = finished > 0 && finished >= self.length as usize;
        (!may_be || !self.is_ambiguous).then_some(may_be)
    }

    fn greatest(self) -> Demarcation {
        self.before_last.max(self.last)
    }

    pub fn leaves(self) -> Leaves {
        self.leaves
    }

    pub fn is_ambiguous(self) -> bool {
        self.is_ambiguous
    }

    pub fn is_empty(self) -> bool {
        self.length == 0
    }

    pub fn has_several(self) -> bool {
        self.length > 1
    }

    /// Whether any statement commits or prepares.
    pub fn commits(self) -> bool {
        self.greatest() == Demarcation::Commit
    }

    pub fn ends_with_commit(self) -> bool {
        self.last == Demarcation::Commit
    }

    /// Whether any statement ends the transaction.
    pub fn ends(self) -> bool {
        self.greatest() >= Demarcation::Rollback
    }

    /// Whether any statement ends the transaction, or rolls back to a savepoint.
    pub fn ends_or_undoes(self) -> bool {
        self.greatest() >= Demarcation::Undo
    }

    /// Whether the first statement is a rollback, of the transaction or to a savepoint.
    pub fn starts_with_undo(self) -> bool {
        matches!(self.first, Demarcation::Undo | Demarcation::Rollback)
    }

    /// Whether a statement follows one that ends a transaction.
    pub fn goes_on_after_end(self) -> bool {
        self.before_last >= Demarcation::Rollback
    }
}
