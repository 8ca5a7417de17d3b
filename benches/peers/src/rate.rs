//! Counting the requests that a crowd of tasks gets through.

use std::time::{Duration, Instant};

use tokio::runtime::Runtime;
use tokio::task::JoinSet;

use crate::table::Contender;

pub const TASKS: usize = 32;
/// What a contender gets in one round.
const SLICE: Duration = Duration::from_secs(1);
/// On loopback it gets that in pieces, as the machine's speed changes from one second to the next.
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
    (name, Box::new(move || rate(runtime, (tasks, turns), request.clone())))
}
