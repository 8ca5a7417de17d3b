//! Records the outcomes that a run reported, and checks them against the database.
//!
//! A *unit* is a statement, a body or a transaction. A row is stored exactly if every unit around it was kept.

use std::collections::HashSet;

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Claim {
    Kept,
    Undone,
    /// The pool said that it does not know, or the caller left before it could say.
    Unknown,
}

/// Units by their numbers, outermost first.
pub type Chain = Vec<usize>;

pub struct Unit {
    pub name: String,
    pub claim: Claim,
    /// What its caller got. `None` if its future was dropped.
    pub result: Option<String>,
}

pub struct Write {
    pub id: i64,
    pub chain: Chain,
    /// The tenant and the role that its row must have.
    pub label: String,
    /// Whether the first database shows it to the rest of its transaction.
    pub can_be_read_back: bool,
}

#[derive(Default)]
pub struct Hooks {
    pub chain: Chain,
    pub after_commit: u32,
    pub after_rollback: u32,
}

#[derive(Default)]
pub struct Ledger {
    pub units: Vec<Unit>,
    pub writes: Vec<Write>,
    pub hooks: Vec<Hooks>,
    /// The pool has refused a step by one of its rules.
    pub has_refusal: bool,
    /// The reads that saw another tenant's rows, or missed their own.
    pub misreads: Vec<String>,
    /// The units that were left in doubt though their commits were to be settled.
    pub unsettled: Chain,
}

/// What is wrong with a run.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub enum Complaint {
    /// A row is missing that was reported as stored, or that belongs with a row which is there.
    RowIsMissing,
    /// A row is there that was reported as undone.
    RowIsStored,
    RowIsStoredTwice,
    WrongTenantOrRole,
    WrongHook,
    LeftInDoubt,
    FailedWithoutAFault,
    NextBorrowerIsNotClean,
    Hang,
}

pub type Verdict = Result<(), (Complaint, String)>;

/// A stored row: its id and its label.
pub type Row = (i64, String);

impl Ledger {
    /// Compares the claims with the `rows` of both databases.
    pub fn judge(&self, rows: &[Row]) -> Verdict {
        if !self.misreads.is_empty() {
            return Err((Complaint::WrongTenantOrRole, self.misreads.join("\n")));
        }
        if !self.unsettled.is_empty() {
            return Err((Complaint::LeftInDoubt, self.describe(&self.unsettled)));
        }
        let stored = |write: &Write| rows.iter().filter(|row| row.0 == write.id).collect::<Vec<_>>();
        // A row or an after-commit hook shows that all the units around it were kept, whatever was reported.
        let by_rows = self.writes.iter().filter(|write| !stored(write).is_empty()).map(|write| &write.chain);
        let by_hooks = self.hooks.iter().filter(|hooks| hooks.after_commit > 0).map(|hooks| &hooks.chain);
        let shown: HashSet<_> = by_rows.chain(by_hooks).flatten().collect();
        let is_kept = |chain: &Chain| {
            chain.iter().all(|unit| self.units[*unit].claim == Claim::Kept || shown.contains(unit))
        };
        let is_undone = |chain: &Chain| chain.iter().any(|unit| self.units[*unit].claim == Claim::Undone);

        for write in &self.writes {
            let complaint = match stored(write)[..] {
                [] if is_kept(&write.chain) && !is_undone(&write.chain) => Complaint::RowIsMissing,
                [_] if is_undone(&write.chain) => Complaint::RowIsStored,
                [(_, label)] if *label != write.label => Complaint::WrongTenantOrRole,
                [_, _, ..] => Complaint::RowIsStoredTwice,
                _ => continue,
            };
            return Err((complaint, format!("{}\nfound {:?}", self.describe(&write.chain), stored(write))));
        }
        for Hooks { chain, after_commit, after_rollback } in &self.hooks {
            let transaction = &self.units[chain[0]];
            let has_known_end = transaction.result.is_some() && transaction.claim != Claim::Unknown;
            let is_right = match (after_commit, after_rollback) {
                (0, 0) => !has_known_end,
                (1, 0) => !is_undone(chain) && (has_known_end || transaction.result.is_none()),
                (0, 1) => !is_kept(chain) || is_undone(chain),
                _ => false,
            };
            if !is_right {
                let ran =
                    format!("after_commit ran {after_commit} times, and after_rollback {after_rollback}");
                return Err((Complaint::WrongHook, format!("{}\n{ran}", self.describe(chain))));
            }
        }
        Ok(())
    }

    /// The latest row that a statement must see, if it is inside the units of `chain` and those are a transaction.
    pub fn latest_in(&self, chain: &Chain) -> Option<i64> {
        let stands = |unit: &usize| chain.contains(unit) || self.units[*unit].claim == Claim::Kept;
        let own =
            self.writes.iter().filter(|write| write.can_be_read_back && write.chain.first() == chain.first());
        own.filter(|write| write.chain.iter().all(stands)).map(|write| write.id).max()
    }

    /// For a run in which nothing should have gone wrong.
    pub fn all_is_kept(&self) -> Verdict {
        match self.units.iter().position(|unit| unit.claim != Claim::Kept) {
            Some(unit) if !self.has_refusal => {
                Err((Complaint::FailedWithoutAFault, self.describe(&vec![unit])))
            }
            _ => Ok(()),
        }
    }

    /// What the outermost units were told.
    pub fn outcomes(&self) -> impl Iterator<Item = Claim> {
        let outermost: HashSet<_> = self.writes.iter().map(|write| write.chain[0]).collect();
        outermost.into_iter().map(|unit| self.units[unit].claim)
    }

    fn describe(&self, chain: &Chain) -> String {
        let line = |unit: &usize| {
            let Unit { name, result, .. } = &self.units[*unit];
            format!("{name} gave {}", result.as_deref().unwrap_or("nothing, as it was dropped"))
        };
        chain.iter().map(line).collect::<Vec<_>>().join("\n")
    }
}

#[test]
fn the_judge_objects_to_each_false_claim() {
    use Claim::{Kept, Undone, Unknown};
    // A transaction with two statements, both of which succeeded.
    let ledger = |claim| Ledger {
        units: [claim, Kept, Kept].map(|claim| Unit { name: String::new(), claim, result: None }).into(),
        writes: [1, 2]
            .map(|id| Write { id, chain: vec![0, id as usize], label: "a".into(), can_be_read_back: true })
            .into(),
        ..Ledger::default()
    };
    for (claim, rows, expected) in [
        (Kept, &[(1, "a"), (2, "a")][..], None),
        (Kept, &[(1, "a")], Some(Complaint::RowIsMissing)),
        (Kept, &[(1, "a"), (2, "b")], Some(Complaint::WrongTenantOrRole)),
        (Kept, &[(1, "a"), (2, "a"), (2, "a")], Some(Complaint::RowIsStoredTwice)),
        (Undone, &[], None),
        (Undone, &[(2, "a")], Some(Complaint::RowIsStored)),
        (Unknown, &[], None),
        (Unknown, &[(1, "a"), (2, "a")], None),
        (Unknown, &[(2, "a")], Some(Complaint::RowIsMissing)),
    ] {
        let rows: Vec<_> = rows.iter().map(|(id, label)| (*id, label.to_string())).collect();
        assert_eq!(ledger(claim).judge(&rows).err().map(|it| it.0), expected, "{claim:?} {rows:?}");
    }
}
