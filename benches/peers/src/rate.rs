//! Counting the requests that a crowd of tasks gets through.

use std::time::{Duration, Instant};

use tokio::runtime::Runtime;
use tokio::task::JoinSet;

use crate::contenders::SIZE;
use crate::table::{Contender, Ratios, compare, is_wanted};

pub const TASKS: usize = 32;
/// Long requests come from one task for each connection, as a queue of them would outlast a turn.
pub const FEW_TASKS: usize = SIZE;
/// What a contender gets in one round.
const SLICE: Duration = Duration::from_secs(1);
/// On loopback a contender gets its slice in this many turns, as the machine's speed changes from one second to the
/// next.
pub const TURNS: u32 = 8;

/// Counts the requests that end within one turn, once the tasks have been running for a while.
pub fn rate<F: Future + Send + 'static>(
    runtime: &Runtime,
    (tasks, turns): (usize, u32),
    request: impl Fn() -> F + Clone + Send + 'static,
) -> f64 {
    let length = SLICE / turns;
    let start = Instant::now() + length / 6;
    let slice = start..start + length;
    let task = |_| {
        let (request, slice) = (request.clone(), slice.clone());
        async move {
            let (mut done, mut now) = (0, Instant::now());
            while now < slice.end {
                request().await;
                now = Instant::now();
                done += u32::from(slice.contains(&now));
            }
            done
        }
    };
    let done = runtime.block_on(async { (0..tasks).map(task).collect::<JoinSet<_>>().join_all().await });
    f64::from(done.iter().sum::<u32>()) / length.as_secs_f64()
}

/// Counts every request that begins in a turn, over the time until the last has ended. This is for requests that last a
/// good part of a turn, of which [`rate`] would credit work that was done before the turn, and miss work done in it.
fn rate_to_the_end<F: Future + Send + 'static>(
    runtime: &Runtime,
    tasks: usize,
    request: impl Fn() -> F + Clone + Send + 'static,
) -> f64 {
    let start = Instant::now();
    let task = |_| {
        let request = request.clone();
        async move {
            let mut done = 0;
            while start.elapsed() < SLICE / TURNS {
                request().await;
                done += 1;
            }
            done
        }
    };
    let done = runtime.block_on(async { (0..tasks).map(task).collect::<JoinSet<_>>().join_all().await });
    f64::from(done.iter().sum::<u32>()) / start.elapsed().as_secs_f64()
}

/// A contender that makes `request` again and again, once it has opened its connections and prepared its statements.
pub fn warmed<'a, F: Future<Output: Send> + Send + 'static>(
    runtime: &'a Runtime,
    name: &'static str,
    (tasks, turns): (usize, u32),
    request: impl Fn() -> F + Clone + Send + 'static,
) -> Contender<'a> {
    for _ in 0..4 {
        runtime.block_on(async { (0..tasks).map(|_| request()).collect::<JoinSet<_>>().join_all().await });
    }
    if tasks == FEW_TASKS {
        return (name, Box::new(move || rate_to_the_end(runtime, tasks, request.clone())));
    }
    (name, Box::new(move || rate(runtime, (tasks, turns), request.clone())))
}

/// Rows on loopback in which scopepool meets one peer.
pub struct Duel<'a> {
    runtime: &'a Runtime,
    group: &'static str,
    ratios: Ratios,
}

impl<'a> Duel<'a> {
    pub fn new(runtime: &'a Runtime, group: &'static str) -> Self {
        Self { runtime, group, ratios: Ratios::new() }
    }

    /// Measures one row, if it is wanted. `open` makes the peer's pool and ours, and each request gets a clone of its own.
    pub fn row<T, O, F, G>(
        &mut self,
        (work, peer, tasks): (&'static str, &'static str, usize),
        open: impl FnOnce() -> (T, O),
        their_request: impl Fn(T) -> F + Clone + Send + 'static,
        our_request: impl Fn(O) -> G + Clone + Send + 'static,
    ) where
        T: Clone + Send + 'static,
        O: Clone + Send + 'static,
        F: Future<Output: Send> + Send + 'static,
        G: Future<Output: Send> + Send + 'static,
    {
        let title = format!("{}: {work}", self.group);
        if is_wanted(&title) {
            let ((theirs, ours), crowd) = (open(), (tasks, TURNS));
            let both = vec![
                warmed(self.runtime, peer, crowd, move || their_request(theirs.clone())),
                warmed(self.runtime, "scopepool", crowd, move || our_request(ours.clone())),
            ];
            let ratios = compare(&title, "requests a second", TURNS, both);
            self.ratios.extend(ratios.last().map(|(_, ratio)| (work, *ratio)));
        }
    }

    /// Each row's work, and our rate as a multiple of its peer's.
    pub fn into_ratios(self) -> Ratios {
        self.ratios
    }
}
