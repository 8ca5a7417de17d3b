//! The programs that the sweep runs, and the smaller programs that one can shrink to.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Program {
    /// It first runs once without a fault, so that its connections are open and its statements prepared.
    pub warm: bool,
    /// Each runs whether or not the one before it failed.
    pub steps: Vec<Step>,
}

/// In a body, the first step that fails ends the body with an error.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub enum Step {
    /// Inserts one row.
    Write(Way),
    /// Inserts one row in the second database.
    WriteOther(Way),
    /// Reads the rows that row-level security lets it see.
    Read,
    ReadOther,
    /// Reads those rows by a way out of its context.
    ReadOutside(Exit),
    /// Opens a cursor over those rows in a scope for this tenant, and fetches them outside that scope.
    Cursor(char),
    /// Writes in a transaction that the library begins, and reads on the pool before it commits that.
    ReadBesideLoan,
    /// The same, with a write on the pool.
    WriteBesideLoan,
    /// Writes in a transaction that the library begins, and commits that.
    Loan(Habits),
    /// The same, inside a transaction that ends before that commit.
    LoanKeptTooLong(Habits),
    /// Reads through a read-only view, which must show its transaction's latest row.
    ReadOnly,
    /// Takes the first row of a stream, and drops the rest.
    Peek,
    /// Leaves session state behind.
    SetState,
    /// A statement that the server refuses.
    Violate,
    /// A statement that the server refuses only at the commit.
    ViolateLate,
    /// Sends this on the pool, wherever the step is, and ignores the error.
    Stray(Verb),
    /// An error of the body's own.
    Fail,
    /// Registers an after-commit hook and an after-rollback hook.
    AfterHooks,
    /// Registers a before-commit hook that writes.
    BeforeCommit,
    /// Ignores the step's error.
    Try(Box<Step>),
    /// Runs its steps at the same time.
    Join(Vec<Step>),
    Transaction(Vec<Step>),
    Nested(Vec<Step>),
    RequiresNew(Vec<Step>),
    Scope(Vec<Step>),
    /// A scope with this tenant's setting and role.
    Tenant(char, Vec<Step>),
    /// A transaction of its own with the same.
    TenantTransaction(char, Vec<Step>),
    /// A scope with a local transaction around its steps.
    Local(Control, Vec<Step>),
    /// A scope in which a helper begins a local transaction and drops its handle. The steps follow, and nobody commits.
    Forgetful(Control, ScopeKind, Vec<Step>),
}

/// The fields of a [`conformance::LoanUse`].
#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Serialize)]
pub struct Habits {
    pub is_unseen: bool,
    pub is_nested: bool,
    pub ignores_an_error: bool,
}

#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize)]
pub enum Verb {
    Begin,
    Commit,
    Rollback,
}

#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize)]
pub enum ScopeKind {
    Plain,
    /// `Scope::run`, whose result can report a rollback.
    Reporting,
}

/// How a write is sent.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize)]
pub enum Way {
    Awaited,
    Queued,
    Text,
    /// As the last statement of a query that has two.
    Texts,
    /// In the query `BEGIN; INSERT …; COMMIT`.
    TextThatCommits,
    /// By a function, in a query of which the first row is taken.
    Function,
    /// By a function, in a stream that is read to its end.
    Stream,
    Copy,
    /// On the driver's own connection.
    Lent,
    /// In a transaction that the library begins.
    OwnTransaction,
    /// By a procedure that commits first, and that a `DO` block calls.
    Procedure,
    /// By a deferred trigger, at the commit.
    Trigger,
}

/// A way out of a context. Work that takes it must keep its tenant, or be refused.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize)]
pub enum Exit {
    /// `tokio::spawn`, on a pool with `require_setting`.
    Spawn,
    /// The same, with `spawn_blocking`.
    SpawnBlocking,
    /// `scopepool::spawn`.
    Attached,
    /// A response's body, which another task polls.
    Body,
    /// An after-commit hook.
    Hook,
    /// A transaction of its own, inside one whose tenant was set by SQL.
    PastSetLocal,
}

/// How a local transaction is begun and committed.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize)]
pub enum Control {
    ByMethod,
    BySql,
}

impl Step {
    /// The steps directly inside it.
    fn inner(&mut self) -> Option<&mut [Step]> {
        match self {
            Self::Try(step) => Some(std::slice::from_mut(step)),
            block => block.body().map(|body| &mut body[..]),
        }
    }

    fn body(&mut self) -> Option<&mut Vec<Step>> {
        match self {
            Self::Join(body)
            | Self::Transaction(body)
            | Self::Nested(body)
            | Self::RequiresNew(body)
            | Self::Scope(body)
            | Self::Tenant(_, body)
            | Self::TenantTransaction(_, body)
            | Self::Forgetful(_, _, body)
            | Self::Local(_, body) => Some(body),
            _ => None,
        }
    }

    /// The steps that are like this one, with one thing less inside.
    fn smaller(&self) -> Vec<Self> {
        if let Self::Try(step) = self {
            return step.smaller().into_iter().map(|step| Self::Try(step.into())).collect();
        }
        let bodies = self.clone().body().map(|body| smaller(body)).unwrap_or_default();
        let with_body = |body| {
            let mut step = self.clone();
            *step.body().expect("it had one") = body;
            step
        };
        bodies.into_iter().map(with_body).collect()
    }
}

/// Each list that has one step less, one step replaced by its contents, or one step made smaller.
fn smaller(steps: &[Step]) -> Vec<Vec<Step>> {
    let replace = |at: usize, by: &[Step]| [&steps[..at], by, &steps[at + 1..]].concat();
    let mut lists: Vec<_> = (0..steps.len()).map(|at| replace(at, &[])).collect();
    for (at, step) in steps.iter().enumerate() {
        lists.extend(step.clone().inner().map(|inner| replace(at, inner)));
        lists.extend(step.smaller().into_iter().map(|step| replace(at, &[step])));
    }
    lists
}

impl Program {
    /// Whether any of its steps, at any depth, is a `chosen` one.
    pub fn has(&self, chosen: impl Fn(&Step) -> bool) -> bool {
        let mut unseen = self.steps.clone();
        while let Some(mut step) = unseen.pop() {
            if chosen(&step) {
                return true;
            }
            unseen.extend_from_slice(step.inner().unwrap_or_default());
        }
        false
    }

    /// The programs that are one change smaller, with the greatest changes first.
    pub fn smaller(&self) -> impl Iterator<Item = Self> {
        smaller(&self.steps).into_iter().map(|steps| Self { steps, warm: self.warm })
    }
}
