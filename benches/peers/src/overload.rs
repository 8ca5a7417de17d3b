//! Twice the load that a pool can serve, with a timeout on each wait, and then a normal load again.

use std::cell::LazyCell;
use std::time::{Duration, Instant};

use harness::Server;
use tokio::runtime::Runtime;
use tokio::task::JoinSet;

use crate::contenders::{self, SIZE};
use crate::postgres::url;
use crate::table::is_wanted;

const TITLE: &str = "overload";
const WORK: &str = "SELECT FROM pg_sleep(0.005)";
/// A little more than the pool can serve each second, as a request also takes its round trips.
const CAPACITY: f64 = SIZE as f64 / 0.006;
const TIMEOUT: Duration = Duration::from_millis(500);
const OVERLOAD: Duration = Duration::from_secs(5);
const AFTERWARDS: Duration = Duration::from_secs(2);
/// A wait that is shorter than this is as it would be without the overload.
const NORMAL_WAIT: Duration = Duration::from_millis(20);

struct Request {
    began: Duration,
    ended: Duration,
    /// `None` if it has timed out.
    waited: Option<Duration>,
}

/// Starts requests on a schedule, whether or not the earlier ones have ended. `request` gives how long it has waited.
async fn offer<F: Future<Output = Option<Duration>> + Send + 'static>(
    request: impl Fn() -> F,
) -> Vec<Request> {
    (0..4 * SIZE).map(|_| request()).collect::<JoinSet<_>>().join_all().await;
    let (start, mut began, mut tasks) = (Instant::now(), Duration::ZERO, JoinSet::new());
    while began < OVERLOAD + AFTERWARDS {
        if began > start.elapsed() {
            tokio::time::sleep_until((start + began).into()).await;
        }
        let work = request();
        tasks.spawn(async move {
            let waited = work.await;
            Request { began, ended: start.elapsed(), waited }
        });
        began += Duration::from_secs_f64(1.0 / CAPACITY / if began < OVERLOAD { 2.0 } else { 0.25 });
    }
    tasks.join_all().await
}

fn report(name: &str, requests: &[Request]) {
    let mut waits: Vec<_> =
        requests.iter().filter(|it| it.ended < OVERLOAD).filter_map(|it| it.waited).collect();
    waits.sort();
    let (rate, p99) = (waits.len() as f64 / OVERLOAD.as_secs_f64(), waits[waits.len() * 99 / 100]);
    let abnormal = requests.iter().filter(|it| it.waited.is_none_or(|waited| waited > NORMAL_WAIT));
    let recovery = abnormal.map(|it| it.began).max().unwrap_or_default().saturating_sub(OVERLOAD);
    println!("  {name:<28} {rate:>8.0}   p99 wait {p99:.0?}, back to normal after {recovery:.0?}");
}

/// Waits for a connection by `$get`, and runs [`WORK`] on it by `$run`.
macro_rules! contender {
    ($runtime:ident, $name:literal, |$pool:ident| $get:expr, |$connection:pat_param| $run:expr) => {
        let request = || {
            let $pool = $pool.clone();
            async move {
                let start = Instant::now();
                let $connection = $get.await.ok()?;
                let waited = start.elapsed();
                $run.await.unwrap();
                Some(waited)
            }
        };
        report($name, &$runtime.block_on(offer(request)));
    };
}

pub fn run(runtime: &Runtime, server: &LazyCell<Server>) {
    if !is_wanted(TITLE) {
        return;
    }
    println!("\n{TITLE} (requests served a second)");
    let (_inside, url) = (runtime.enter(), url(server.port()));

    let pool = contenders::deadpool(&url, tokio_postgres::NoTls);
    contender!(runtime, "deadpool, tuned", |pool| tokio::time::timeout(TIMEOUT, pool.get()), |db| async {
        let db = db.unwrap();
        db.execute(&db.prepare_cached(WORK).await?, &[]).await
    });
    let pool = sqlx::postgres::PgPoolOptions::new().max_connections(SIZE as u32).acquire_timeout(TIMEOUT);
    let pool = pool.connect_lazy(&url).unwrap();
    contender!(runtime, "sqlx", |pool| pool.acquire(), |mut db| sqlx::query(WORK).execute(&mut *db));
    let pool = scopepool::Pool::builder(scopepool::Postgres::from_url(&url).unwrap());
    let pool = pool.max_size(SIZE).wait_timeout(TIMEOUT).build().unwrap();
    contender!(runtime, "scopepool", |pool| pool.get(), |db| db.execute(WORK, &[]));
}
