//! The pools' own cost, on a resource that does nothing.

use std::convert::Infallible;
use std::hint::black_box;
use std::time::Instant;

use scopepool::{Credentials, Error, scope, transaction};
use tokio::runtime::Runtime;
use tokio::task::JoinSet;

use crate::allocations;
use crate::table::{Contender, compare, is_wanted};

const REQUESTS: usize = 200_000;
const TURNS: u32 = 10;

struct Nothing;

impl scopepool::Manager for Nothing {
    type Connection = ();

    async fn connect(&self, _: Option<&Credentials>) -> Result<(), Error> {
        Ok(())
    }

    fn has_transactions(&self) -> bool {
        true
    }
}

impl deadpool::managed::Manager for Nothing {
    type Type = ();
    type Error = Infallible;

    async fn create(&self) -> Result<(), Infallible> {
        Ok(())
    }

    async fn recycle(
        &self,
        (): &mut (),
        _: &deadpool::managed::Metrics,
    ) -> deadpool::managed::RecycleResult<Infallible> {
        Ok(())
    }
}

impl bb8::ManageConnection for Nothing {
    type Connection = ();
    type Error = Infallible;

    async fn connect(&self) -> Result<(), Infallible> {
        Ok(())
    }

    async fn is_valid(&self, (): &mut ()) -> Result<(), Infallible> {
        Ok(())
    }

    fn has_broken(&self, (): &mut ()) -> bool {
        false
    }
}

trait AnyPool: Clone + Send + Sync + 'static {
    fn of(size: usize) -> Self;
    fn take(&self) -> impl Future<Output = impl Send> + Send;
}

type Ours = scopepool::Pool<Nothing>;
type Deadpool = deadpool::managed::Pool<Nothing>;
type Bb8 = bb8::Pool<Nothing>;

impl AnyPool for Ours {
    fn of(size: usize) -> Self {
        Self::builder(Nothing).max_size(size).build().unwrap()
    }

    async fn take(&self) -> impl Send {
        self.get().await.unwrap()
    }
}

impl AnyPool for Deadpool {
    fn of(size: usize) -> Self {
        Self::builder(Nothing).max_size(size).build().unwrap()
    }

    async fn take(&self) -> impl Send {
        self.get().await.unwrap()
    }
}

impl AnyPool for Bb8 {
    fn of(size: usize) -> Self {
        Self::builder().max_size(size as u32).build_unchecked(Nothing)
    }

    async fn take(&self) -> impl Send {
        self.get().await.unwrap()
    }
}

/// A pool with all its connections open.
async fn full<P: AnyPool>(size: usize) -> P {
    let pool = P::of(size);
    futures_util::future::join_all((0..size).map(|_| pool.take())).await;
    pool
}

async fn get_and_drop(pool: &impl AnyPool) -> f64 {
    let start = Instant::now();
    for _ in 0..REQUESTS {
        black_box(&pool.take().await);
    }
    start.elapsed().as_nanos() as f64 / REQUESTS as f64
}

fn alone<P: AnyPool>(runtime: &Runtime) -> f64 {
    runtime.block_on(runtime.spawn(async { get_and_drop(&full::<P>(8).await).await })).unwrap()
}

/// Each task yields while it holds its connection, so that the others really wait.
/// Returns the nanoseconds for each request, and with `TIMED` each one's wait.
fn crowd<P: AnyPool, const TIMED: bool>(runtime: &Runtime, tasks: usize, size: usize) -> (f64, Vec<u64>) {
    let each = REQUESTS / tasks;
    let work = |pool: P| async move {
        let mut waits = Vec::with_capacity(if TIMED { each } else { 0 });
        for _ in 0..each {
            let asked = TIMED.then(Instant::now);
            let _held = pool.take().await;
            waits.extend(asked.map(|asked| asked.elapsed().as_nanos() as u64));
            tokio::task::yield_now().await;
        }
        waits
    };
    runtime.block_on(async {
        let (pool, start) = (full::<P>(size).await, Instant::now());
        let waits = (0..tasks).map(|_| work(pool.clone())).collect::<JoinSet<_>>().join_all().await;
        (start.elapsed().as_nanos() as f64 / (each * tasks) as f64, waits.concat())
    })
}

fn cost<P: AnyPool>(runtime: &Runtime, tasks: usize, size: usize) -> f64 {
    crowd::<P, false>(runtime, tasks, size).0
}

fn p99_wait<P: AnyPool>(runtime: &Runtime, tasks: usize) -> f64 {
    let mut waits = crowd::<P, true>(runtime, tasks, 8).1;
    let rank = waits.len() * 99 / 100;
    *waits.select_nth_unstable(rank).1 as f64 / 1000.0
}

/// The time for each of `count` transactions that start at once, and that each need two pools, in either order.
fn crossing(runtime: &Runtime, count: usize) -> f64 {
    runtime.block_on(async {
        let (pools, start) = ([full::<Ours>(4).await, full::<Ours>(4).await], Instant::now());
        let request = |number: usize| {
            let (first, second) = (pools[number % 2].clone(), pools[1 - number % 2].clone());
            transaction(async move {
                first.get().await?;
                tokio::task::yield_now().await;
                second.get().await.map(drop)
            })
        };
        let results = (0..count).map(request).collect::<JoinSet<_>>().join_all().await;
        assert!(results.iter().filter(|result| result.is_err()).count() * 20 <= count);
        start.elapsed().as_nanos() as f64 / count as f64
    })
}

/// The heap that a spawned task takes while it waits, the task itself included.
async fn bytes_for_each_waiter<P: AnyPool>() -> i64 {
    const TASKS: i64 = 10_000;
    let pool = full::<P>(1).await;
    let (_held, before) = (pool.take().await, allocations::counts().1);
    for pool in std::iter::repeat_n(pool.clone(), TASKS as usize) {
        tokio::spawn(async move { drop(pool.take().await) });
    }
    tokio::time::sleep(std::time::Duration::from_millis(200)).await;
    (allocations::counts().1 - before) / TASKS
}

macro_rules! each_pool {
    ($measure:ident($($argument:expr),*)) => {
        vec![
            ("deadpool", Box::new(|| $measure::<Deadpool>($($argument),*))),
            ("scopepool", Box::new(|| $measure::<Ours>($($argument),*))),
            ("bb8", Box::new(|| $measure::<Bb8>($($argument),*))),
        ]
    };
}

pub fn run(runtime: &Runtime) {
    compare("pool: get and drop, one task", "ns", TURNS, each_pool!(alone(runtime)));
    let in_a_scope = || {
        let repeat = scope(async {
            let pool = full::<Ours>(1).await;
            let before = allocations::counts().0;
            let time = get_and_drop(&pool).await;
            assert_eq!(allocations::counts().0, before, "a repeated get allocates");
            time
        });
        runtime.block_on(repeat)
    };
    let contenders: Vec<Contender> =
        vec![("deadpool", Box::new(|| alone::<Deadpool>(runtime))), ("scopepool", Box::new(in_a_scope))];
    compare("pool: repeated get in a context, with no allocation", "ns", TURNS, contenders);
    for tasks in [64, 1000] {
        compare(
            &format!("pool: {tasks} tasks on 8"),
            "ns a request",
            TURNS,
            each_pool!(cost(runtime, tasks, 8)),
        );
        compare(
            &format!("pool: p99 wait, {tasks} tasks on 8"),
            "µs",
            TURNS,
            each_pool!(p99_wait(runtime, tasks)),
        );
    }
    let ours =
        |name, tasks, size| -> Contender { (name, Box::new(move || cost::<Ours>(runtime, tasks, size))) };
    compare(
        "pool: more waiters, on 8",
        "ns a request",
        TURNS,
        vec![ours("1,000 tasks", 1000, 8), ours("10,000 tasks", 10_000, 8)],
    );
    compare(
        "pool: a larger pool, 2,000 tasks",
        "ns a request",
        TURNS,
        vec![ours("pool of 100", 2000, 100), ours("pool of 1,000", 2000, 1000)],
    );
    let burst = |name, count| -> Contender { (name, Box::new(move || crossing(runtime, count))) };
    compare(
        "pool: a burst across two pools of 4",
        "ns a request",
        TURNS,
        vec![burst("500 transactions", 500), burst("5,000 transactions", 5000)],
    );
    if is_wanted("pool: memory") {
        let thread = || tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        let ours = thread().block_on(bytes_for_each_waiter::<Ours>());
        let (deadpool, bb8) = (
            thread().block_on(bytes_for_each_waiter::<Deadpool>()),
            thread().block_on(bytes_for_each_waiter::<Bb8>()),
        );
        println!(
            "\npool: memory for each waiting task (bytes)\n  scopepool {ours}, deadpool {deadpool}, bb8 {bb8}"
        );
    }
}
