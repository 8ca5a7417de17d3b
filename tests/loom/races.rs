//! The pool's races, under loom: the real pool, with its locks and its tasks in loom's hands.
//! Timers do not run there, so each model ticks the sweeper itself.

use std::future::Future;
use std::panic::Location;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use futures_util::FutureExt;
use loom::future::block_on;
use loom::thread::JoinHandle;
use tokio::time::Instant;

use super::{Check, Checkout, Pool};
use crate::pool::AnyCheckout;
use crate::runtime::model_thread as beside;
use crate::{Credentials, Error, ErrorKind, Manager};

/// Counts its open connections.
#[derive(Default)]
struct Counter(AtomicUsize);

impl Manager for Counter {
    type Connection = ();

    async fn connect(&self, _: Option<&Credentials>) -> Result<(), Error> {
        self.0.fetch_add(1, SeqCst);
        Ok(())
    }

    async fn disconnect(&self, (): &()) {
        self.0.fetch_sub(1, SeqCst);
    }
}

type Acquired = Result<Arc<Checkout<Counter>>, Error>;

fn pool() -> Pool<Counter> {
    let builder = Pool::builder(Counter::default()).max_size(1).check(Check::Never).age_timeout(None);
    builder.unused_timeout(None).orphan_timeout(Duration::from_secs(100)).build().unwrap()
}

fn acquire(pool: &Pool<Counter>) -> impl Future<Output = Acquired> + Unpin {
    Box::pin(pool.shared.acquire(&None, Location::caller(), None))
}

fn tick(pool: &Pool<Counter>, seconds_ahead: u64) {
    pool.shared
        .update(|state, actions| state.tick(Instant::now() + Duration::from_secs(seconds_ahead), actions));
}

/// Explores `race`, which says which side won, and asserts that each side wins somewhere.
fn explore(race: fn() -> bool) {
    let wins = Arc::new([AtomicUsize::new(0), AtomicUsize::new(0)]);
    let counted = wins.clone();
    let mut model = loom::model::Builder::new();
    model.preemption_bound = Some(3);
    model.check(move || {
        let counted = counted.clone();
        beside(move || _ = counted[usize::from(race())].fetch_add(1, SeqCst)).join().unwrap();
    });
    assert!(wins.iter().all(|count| count.load(SeqCst) > 0), "only one order was explored: {wins:?}");
}

/// Queues a request behind a holder, and has another thread return the connection.
fn wait_while_returning(pool: &Pool<Counter>) -> (impl Future<Output = Acquired>, JoinHandle<()>) {
    let held = block_on(acquire(pool)).unwrap();
    let mut waiter = acquire(pool);
    assert!((&mut waiter).now_or_never().is_none());
    (waiter, beside(|| drop(held)))
}

fn assert_free(pool: &Pool<Counter>) {
    let status = pool.status();
    assert_eq!((status.free, status.in_use, status.waiting, pool.manager().0.load(SeqCst)), (1, 0, 0, 1));
}

#[test]
fn a_return_against_a_timeout_loses_no_connection() {
    explore(|| {
        let pool = pool();
        let (waiter, returning) = wait_while_returning(&pool);
        tick(&pool, 31);
        let result = block_on(waiter).map(drop);
        returning.join().unwrap();
        assert_free(&pool);
        result.inspect_err(|error| assert_eq!(error.kind(), ErrorKind::WaitTimeout)).is_ok()
    });
}

#[test]
fn a_return_against_a_cancelled_waiter_loses_no_connection() {
    explore(|| {
        let pool = pool();
        let (waiter, returning) = wait_while_returning(&pool);
        let was_granted = pool.status().waiting == 0;
        drop(waiter);
        returning.join().unwrap();
        assert_free(&pool);
        was_granted
    });
}

#[test]
fn a_reclaim_against_a_use_never_takes_a_connection_from_under_it() {
    explore(|| {
        let pool = pool();
        let (held, sweeper) = (block_on(acquire(&pool)).unwrap(), pool.clone());
        let sweeping = beside(move || tick(&sweeper, 101));
        let using = held.clone().start_use();
        sweeping.join().unwrap();
        assert_eq!(using.is_ok(), held.revocation().is_none());
        assert_eq!(pool.status().size, usize::from(using.is_ok()));
        using.is_ok()
    });
}

#[test]
fn a_close_against_a_connect_leaves_nothing_open() {
    explore(|| {
        let pool = pool();
        let mut waiter = acquire(&pool);
        let early = (&mut waiter).now_or_never();
        let closer = pool.clone();
        let closing = beside(move || {
            block_on(closer.close());
            assert_eq!(closer.manager().0.load(SeqCst), 0);
        });
        let result = early.unwrap_or_else(|| block_on(waiter)).map(drop);
        closing.join().unwrap();
        assert_eq!(pool.status(), crate::pool::Status { max_size: 1, ..Default::default() });
        result.inspect_err(|error| assert_eq!(error.kind(), ErrorKind::Closed)).is_ok()
    });
}
