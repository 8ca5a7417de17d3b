//! Making a program from a seed.

use conformance::Library;
use fastrand::Rng;

use crate::program::{Control, Exit, Habits, Program, ScopeKind, Step, Verb, Way};
use crate::site::{Route, Target};

const DEEPEST: u32 = 4;
const EXITS: [Exit; 6] =
    [Exit::Spawn, Exit::SpawnBlocking, Exit::Attached, Exit::Body, Exit::Hook, Exit::PastSetLocal];

/// What a step is inside of.
#[derive(Clone, Copy, PartialEq)]
enum Inside {
    NoTransaction,
    Managed,
    Local,
}

struct Generator {
    random: Rng,
    target: Target,
    /// How many more statements the program may have.
    budget: u32,
    has_two_databases: bool,
}

/// Fixed programs whose outcomes are most easily judged wrongly. They are swept whatever the seeds are: on each
/// manager, or where the libraries on a manager differ, through each library.
pub fn delicate(target: Target) -> Vec<Program> {
    use Step::{Local, Nested, Read, ReadBesideLoan, ReadOnly, Transaction, Try, Write};
    let mut programs = Vec::new();
    if target.settles {
        programs.push(vec![Transaction(vec![Write(Way::Queued), Step::AfterHooks])]);
        if target.route == Route::MySql {
            programs
                .push(vec![Local(Control::ByMethod, vec![Write(Way::Function)]), Transaction(vec![Read])]);
        } else {
            let both = Transaction(vec![Write(Way::Trigger), Step::WriteOther(Way::Awaited), ReadOnly]);
            programs.push(vec![Step::Tenant('a', vec![both])]);
            programs.extend((!target.is_native()).then(|| vec![Transaction(vec![Write(Way::Lent)])]));
        }
    } else if matches!(target.library, Library::Native | Library::Sqlx) {
        programs.extend([
            vec![Transaction(vec![Nested(vec![Write(Way::Awaited)]), Try(Nested(vec![Read]).into())])],
            vec![Transaction(vec![Write(Way::Queued), Write(Way::Text)])],
            vec![Write(Way::TextThatCommits), ReadOnly],
            vec![Local(Control::ByMethod, vec![Write(Way::Lent)])],
            vec![Step::Forgetful(Control::ByMethod, ScopeKind::Reporting, vec![Write(Way::Awaited)])],
            vec![Step::Scope(vec![Step::Stray(Verb::Begin), Write(Way::Awaited)])],
            vec![Transaction(vec![Write(Way::Queued), ReadOnly, Write(Way::Awaited)])],
        ]);
        if target.route != Route::MySql {
            programs.push(vec![Write(Way::Copy)]);
            let others = Step::Join(vec![Write(Way::Lent), Step::Tenant('b', vec![Read])]);
            programs.push(vec![Step::Tenant('a', vec![Transaction(vec![Write(Way::Trigger), others])])]);
        }
    }
    if !target.settles && !target.is_native() && target.route != Route::PgBouncer {
        let beside = Transaction(vec![ReadBesideLoan]);
        programs.push(vec![if target.route == Route::MySql {
            beside
        } else {
            Step::Tenant('a', vec![beside])
        }]);
    }
    let unseen = Habits { is_unseen: true, ..Habits::default() };
    if target.library == Library::Sqlx {
        programs.push(vec![Step::Loan(Habits::default()), Step::Loan(unseen)]);
    }
    if matches!(target.library, Library::Sqlx | Library::SeaOrm) && !target.settles {
        let careless = Habits { is_nested: true, ignores_an_error: true, ..Habits::default() };
        programs.push(vec![Transaction(vec![Try(Step::Loan(careless).into()), Step::Loan(unseen)])]);
        programs.push(vec![Step::LoanKeptTooLong(Habits::default())]);
    }
    programs.into_iter().map(|steps| Program { warm: true, steps }).collect()
}

/// A program that takes each way out of a tenant's context.
pub fn exits(target: Target) -> Option<Program> {
    let mut body = Vec::from(EXITS.map(Step::ReadOutside));
    body.push(Step::RequiresNew(vec![Step::Read]));
    let steps = vec![Step::TenantTransaction('a', body)];
    (target.route != Route::MySql && !target.settles).then_some(Program { warm: true, steps })
}

pub fn program(target: Target, seed: u64) -> Program {
    let mut random = Rng::with_seed(seed);
    let (warm, budget, has_two_databases) = (random.u8(..4) > 0, random.u32(4..10), random.u8(..4) == 0);
    let mut generator = Generator { random, target, budget, has_two_databases };
    let mut steps = Vec::new();
    while generator.budget > 0 {
        steps.push(generator.step(Inside::NoTransaction, 0));
    }
    Program { warm, steps }
}

impl Generator {
    fn is_postgres(&self) -> bool {
        self.target.route != Route::MySql
    }

    /// One of the `choices`, each as often as its weight says.
    fn pick<T: Clone>(&mut self, choices: &[(u32, T)]) -> T {
        let tickets: Vec<_> = choices.iter().flat_map(|(weight, it)| (0..*weight).map(move |_| it)).collect();
        self.random.choice(tickets).expect("some choice has a weight").clone()
    }

    fn body(&mut self, inside: Inside, depth: u32) -> Vec<Step> {
        let length = if depth == 0 { self.random.u32(2..6) } else { self.random.u32(1..3) };
        let mut steps = vec![self.step(inside, depth + 1)];
        while steps.len() < length as usize && self.budget > 0 {
            steps.push(self.step(inside, depth + 1));
        }
        steps
    }

    fn step(&mut self, inside: Inside, depth: u32) -> Step {
        let percent = match inside {
            _ if depth >= DEEPEST => 0,
            Inside::NoTransaction => 70,
            Inside::Managed => 45,
            Inside::Local => 0,
        };
        let is_block = self.random.u8(..100) < percent;
        let step = if is_block { self.block(inside, depth) } else { self.statement(inside) };
        let is_swallowed = depth > 0 && self.random.u8(..10) < if is_block { 6 } else { 2 };
        if is_swallowed { Step::Try(step.into()) } else { step }
    }

    fn block(&mut self, inside: Inside, depth: u32) -> Step {
        type Make = fn(Vec<Step>) -> Step;
        let tenants = u32::from(self.is_postgres());
        let (a, b): (Make, Make) = (|body| Step::Tenant('a', body), |body| Step::Tenant('b', body));
        let (make, inside): (Make, _) = if inside == Inside::Managed {
            self.pick(&[
                (12, (Step::Nested as Make, inside)),
                (1, (Step::Transaction, inside)),
                (2, (Step::RequiresNew, inside)),
                (2, (Step::Join, inside)),
                (2 * tenants, (a, inside)),
                (2 * tenants, (b, inside)),
                (tenants, (|body| Step::TenantTransaction('b', body), inside)),
            ])
        } else {
            self.pick(&[
                (12, (Step::Transaction as Make, Inside::Managed)),
                (1, (Step::Scope, inside)),
                (2 * tenants, (a, inside)),
                (tenants, (b, inside)),
                (2 * tenants, (|body| Step::TenantTransaction('a', body), Inside::Managed)),
                (1, (|body| Step::Local(Control::ByMethod, body), Inside::Local)),
                (1, (|body| Step::Local(Control::BySql, body), Inside::Local)),
                (1, (|body| Step::Forgetful(Control::BySql, ScopeKind::Reporting, body), Inside::Local)),
                (1, (|body| Step::Forgetful(Control::ByMethod, ScopeKind::Plain, body), Inside::Local)),
            ])
        };
        make(self.body(inside, depth))
    }

    fn statement(&mut self, inside: Inside) -> Step {
        self.budget = self.budget.saturating_sub(1);
        let (way, managed) = (self.way(inside), u32::from(inside == Inside::Managed));
        let other = managed * u32::from(self.has_two_databases);
        let writes_other =
            other * u32::from(self.target.is_native() || self.target.settles && self.is_postgres());
        let lends = u32::from(!self.target.is_native() && inside != Inside::Local);
        let exit = self.random.choice(EXITS).expect("there are some");
        let [is_unseen, is_nested, ignores_an_error] = [(); 3].map(|()| self.random.bool());
        let habits = Habits { is_unseen, is_nested, ignores_an_error };
        let verb = self.pick(&[(2, Verb::Begin), (1, Verb::Commit), (1, Verb::Rollback)]);
        self.pick(&[
            (3 * u32::from(inside != Inside::Local), Step::Stray(verb)),
            (24, Step::Write(way)),
            (5 * u32::from(self.is_postgres() && inside != Inside::Local), Step::ReadOutside(exit)),
            (3 * lends, Step::ReadBesideLoan),
            (2 * lends, Step::WriteBesideLoan),
            (7 * lends, Step::Loan(habits)),
            (2 * lends, Step::LoanKeptTooLong(habits)),
            (14 * writes_other, Step::WriteOther(way)),
            (4, Step::Read),
            (3 * other, Step::ReadOther),
            (3 * managed * u32::from(self.target.is_native()), Step::Cursor('b')),
            (1 + u32::from(inside == Inside::NoTransaction), Step::ReadOnly),
            (2, Step::Peek),
            (u32::from(self.target.route != Route::PgBouncer), Step::SetState),
            (1, Step::Violate),
            (u32::from(self.is_postgres()), Step::ViolateLate),
            (managed, Step::Fail),
            (3 * managed, Step::AfterHooks),
            (managed, Step::BeforeCommit),
        ])
    }

    fn way(&mut self, inside: Inside) -> Way {
        self.pick(&[
            (4, Way::Awaited),
            (if inside == Inside::Managed { 7 } else { 1 }, Way::Queued),
            (4, Way::Text),
            (1, Way::Texts),
            (3 * u32::from(inside == Inside::NoTransaction), Way::TextThatCommits),
            (1, Way::Function),
            (1, Way::Stream),
            (u32::from(self.is_postgres()), Way::Copy),
            (1, Way::Lent),
            (3 * u32::from(self.is_postgres()), Way::Trigger),
            (
                4 * u32::from(self.target.route == Route::Postgres && inside == Inside::NoTransaction),
                Way::Procedure,
            ),
            // In a scope with a local transaction, most libraries would begin theirs on another connection.
            (2 * u32::from(inside != Inside::Local), Way::OwnTransaction),
        ])
    }
}
