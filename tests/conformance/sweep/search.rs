//! Trying every position of a target's programs, and shrinking those that fail.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crate::fault::{Fault, Position};
use crate::generate;
use crate::ledger::{Claim, Complaint};
use crate::program::Program;
use crate::site::{LANES, Route, Site, Target};
use crate::trial::{Report, Trial};

/// How many programs are swept side by side.
const BATCH: usize = 20;
/// The default run has to be quick, so for most programs it tries only one position in this many.
const THINNING: usize = 4;
/// How many kinds of failure are shrunk.
const MOST_SHRUNK: usize = 3;
/// How long each of those is shrunk for, at most.
const SHRINKING: Duration = Duration::from_secs(20);

#[derive(Clone, Copy, PartialEq)]
enum Purpose {
    Sweep,
    /// The search ends at the first run with this complaint.
    Shrink(Complaint),
}

impl Purpose {
    fn time_limit(self) -> Duration {
        match self {
            // Far longer than all the deadlines of a run together, and shorter than the pool's wait for a connection.
            Self::Sweep => Duration::from_secs(20),
            // A hang is known to be there, and each step of shrinking has to wait for it.
            Self::Shrink(_) => Duration::from_secs(3),
        }
    }
}

fn block_on<T>(work: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(work)
}

/// Runs the trials side by side. Each has one thread to itself, so that it repeats.
fn run_all(site: &Site, purpose: Purpose, trials: Vec<Trial>) -> Vec<(Trial, Report)> {
    let (next, reports) = (AtomicUsize::new(0), Mutex::new(BTreeMap::new()));
    let work = async |number| {
        let mut lane = site.lane(number).await;
        loop {
            let index = next.fetch_add(1, Relaxed);
            let Some(trial) = trials.get(index) else { return };
            let report = Box::pin(trial.run(&mut lane, purpose.time_limit())).await;
            if complaint(&report).is_some_and(|complaint| purpose == Purpose::Shrink(complaint)) {
                next.store(trials.len(), Relaxed);
            }
            reports.lock().unwrap().insert(index, (trial.clone(), report));
        }
    };
    std::thread::scope(|scope| {
        for number in 0..LANES.min(trials.len()) {
            let work = &work;
            let thread = std::thread::Builder::new().stack_size(16 << 20);
            thread.spawn_scoped(scope, move || block_on(work(number))).unwrap();
        }
    });
    reports.into_inner().unwrap().into_values().collect()
}

/// Runs the programs without a fault, and then with each of `faults` at each message that admits it. Of those positions, it
/// takes one in `stride`.
fn try_everywhere(
    site: &Site,
    purpose: Purpose,
    programs: impl Iterator<Item = Program>,
    faults: &[Fault],
    stride: usize,
) -> Vec<(Trial, Report)> {
    let mut done =
        run_all(site, purpose, programs.map(|program| Trial { position: None, program }).collect());
    let mut trials = Vec::new();
    for (Trial { program, .. }, report) in &done {
        let polls = (0..report.polls).filter(|_| faults.contains(&Fault::DropAtPoll));
        let positions =
            polls.map(|message| Some(Position { fault: Fault::DropAtPoll, database: 0, message }));
        trials.extend(positions.map(|position| Trial { position, program: program.clone() }));
        for (database, messages) in report.messages.iter().enumerate() {
            for (message, counted) in messages.iter().enumerate() {
                let admitted = faults
                    .iter()
                    .filter(|fault| fault.trip(message).is_some_and(|trip| counted.admits(trip)))
                    .filter(|fault| fault.suits(site.target, program));
                let positions = admitted.map(|fault| Some(Position { fault: *fault, database, message }));
                trials.extend(positions.map(|position| Trial { position, program: program.clone() }));
            }
        }
    }
    done.extend(run_all(site, purpose, trials.into_iter().step_by(stride).collect()));
    done
}

fn complaint(report: &Report) -> Option<Complaint> {
    report.verdict.as_ref().err().map(|(complaint, _)| *complaint)
}

/// The smallest program that it can find on which the same fault gives the same complaint.
fn shrink(site: &Site, mut failure: (Trial, Report)) -> (Trial, Report) {
    let faults = Vec::from_iter(failure.0.position.map(|position| position.fault));
    let wanted = complaint(&failure.1).expect("it is a failure");
    let start = Instant::now();
    while start.elapsed() < SHRINKING {
        let reports = try_everywhere(site, Purpose::Shrink(wanted), failure.0.program.smaller(), &faults, 1);
        match reports.into_iter().find(|(_, report)| complaint(report) == Some(wanted)) {
            Some(smaller) => failure = smaller,
            None => break,
        }
    }
    failure
}

fn describe(target: Target, (trial, report): &(Trial, Report)) -> String {
    let mut text = match &report.verdict {
        Ok(()) => "nothing is wrong\n".into(),
        Err((complaint, details)) => format!("{complaint:?}\n{details}\n"),
    };
    for (database, messages) in report.messages.iter().enumerate() {
        for (number, counted) in messages.iter().enumerate() {
            let here = trial.position.filter(|it| {
                (it.database, it.message) == (database, number) && it.fault != Fault::DropAtPoll
            });
            let mark = here.map(|position| format!("    <- {:?}", position.fault)).unwrap_or_default();
            text += &format!("  db{database} {number:3} {}{mark}\n", counted.summary);
        }
    }
    let trial = ron::to_string(trial).unwrap();
    format!("{text}SCOPEPOOL_REPLAY=\"{trial}\" cargo test -p conformance --test sweep {}\n", target.name)
}

/// Sweeps the programs of `seeds`, or every position of as many from its start as `SCOPEPOOL_SEEDS` says.
pub fn sweep(target: Target, mut seeds: Range<u64>) {
    let site = block_on(Site::start(target));
    if let Ok(text) = std::env::var("SCOPEPOOL_REPLAY") {
        let trial = ron::from_str(&text).expect("SCOPEPOOL_REPLAY is what a failure printed");
        let replayed = run_all(&site, Purpose::Sweep, vec![trial]).remove(0);
        println!("{}", describe(target, &replayed));
        return assert_eq!(complaint(&replayed.1), None);
    }
    let mut stride = THINNING;
    if let Ok(count) = std::env::var("SCOPEPOOL_SEEDS") {
        stride = 1;
        seeds.end = seeds.start + count.parse::<u64>().expect("SCOPEPOOL_SEEDS is a number");
    }
    let (mut positions, mut outcomes, mut failures) = (BTreeMap::<_, u32>::new(), [0; 3], BTreeMap::new());
    let fixed = generate::delicate(target);
    let fixed_stride = if target.route == Route::PgBouncer { stride } else { 1 };
    let seeded: Vec<_> = seeds.clone().map(|seed| generate::program(target, seed)).collect();
    let exits = Vec::from_iter(generate::exits(target));
    let batches = seeded.chunks(BATCH).map(|batch| (batch, stride));
    let batches = batches.chain([(&fixed[..], fixed_stride), (&exits[..], stride * stride)]);
    for (batch, stride) in batches {
        let programs = batch.iter().cloned();
        for (trial, report) in try_everywhere(&site, Purpose::Sweep, programs, &Fault::ALL, stride) {
            let fault = trial.position.map(|position| position.fault);
            if let Some(fault) = fault.filter(|_| report.had_its_fault) {
                *positions.entry(fault).or_default() += 1;
                report.outcomes.iter().for_each(|claim| outcomes[*claim as usize] += 1);
            }
            if let Some(complaint) = complaint(&report) {
                failures.entry((complaint, fault)).or_insert((0, (trial, report))).0 += 1;
            }
        }
    }
    let [kept, undone, unknown] =
        [Claim::Kept, Claim::Undone, Claim::Unknown].map(|it| outcomes[it as usize]);
    println!(
        "{}: seeds {seeds:?}, {} positions {positions:?}; {kept} kept, {undone} undone, {unknown} unknown",
        target.name,
        positions.values().sum::<u32>()
    );
    let kinds = failures.len();
    for (index, (count, failure)) in failures.into_values().enumerate() {
        let failure = if index < MOST_SHRUNK { shrink(&site, failure) } else { failure };
        println!("\n{count} runs failed like this one: {}", describe(target, &failure));
    }
    assert_eq!(kinds, 0, "runs failed in this many ways");
    assert!(
        kept > 0 && undone > 0 && (unknown > 0 || target.settles),
        "the faults did not lead to every outcome"
    );
}
