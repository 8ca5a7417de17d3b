//! Random programs and random events on the fake resource, with the rules checked after each step.
//!
//! `SCOPEPOOL_SEEDS` sets how many seeds run.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex};

use fastrand::Rng;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use scopepool::pool::{Check, Purge, Reuse, Wait};
use scopepool::{Error, ErrorKind, Pool, Propagation, scope};
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use crate::support::fake::{Fake, Mishap, Record};
use crate::support::{assert_whole, ms, on_purpose, secs, with};

#[derive(Default)]
struct Ledger {
    next_token: u64,
    /// Transactions whose body is running.
    live: HashSet<u64>,
    /// The worker that each connection is running an operation for.
    users: HashMap<usize, u64>,
    /// For each worker that is asking for a connection, how many it cannot give up meanwhile.
    pinned: HashMap<u64, usize>,
    /// The most that this added up to, and the least that `max_size` was, during this step.
    most_pinned: usize,
    least_size: usize,
    must_commit: Vec<u64>,
    must_not_commit: Vec<u64>,
    deadlocks: usize,
}

struct Model {
    fake: Fake,
    pool: Pool<Fake>,
    ledger: Mutex<Ledger>,
}

/// Undoes an entry in the ledger, even when its future is cancelled.
struct Undo<'a, F: FnMut(&mut Ledger)>(&'a Model, F);

impl<F: FnMut(&mut Ledger)> Drop for Undo<'_, F> {
    fn drop(&mut self) {
        if let Ok(mut ledger) = self.0.ledger.lock() {
            (self.1)(&mut ledger);
        }
    }
}

/// What the test knows of one context.
#[derive(Default)]
struct Known {
    token: Option<u64>,
    has_connection: bool,
    is_dirty: bool,
}

struct Worker {
    model: Arc<Model>,
    id: u64,
    rng: Rng,
    contexts: Vec<Known>,
    /// Writes that commit if their transaction does.
    written: Vec<u64>,
}

impl Model {
    fn ledger(&self) -> std::sync::MutexGuard<'_, Ledger> {
        self.ledger.lock().unwrap()
    }

    fn token(&self) -> u64 {
        let mut ledger = self.ledger();
        ledger.next_token += 1;
        ledger.next_token
    }
}

impl Worker {
    async fn operate(&mut self, unshareable: bool) -> Result<(), Error> {
        let (model, worker) = (self.model.clone(), self.id);
        let token = self.contexts.last().and_then(|context| context.token);
        let innermost = self.contexts.len().saturating_sub(1);
        let is_pinned = |(depth, context): &(usize, &Known)| {
            context.has_connection
                && (context.token.is_some() || context.is_dirty || *depth == innermost && unshareable)
        };
        {
            let mut ledger = model.ledger();
            ledger.pinned.insert(worker, self.contexts.iter().enumerate().filter(is_pinned).count());
            ledger.most_pinned = ledger.most_pinned.max(ledger.pinned.values().sum());
        }
        let asking = Undo(&model, |ledger| ledger.pinned.retain(|asker, _| *asker != worker));
        let (dirties, pause, value) = (self.rng.u8(..6) == 0, ms(self.rng.u64(..30)), model.token());
        let pool = if unshareable { model.pool.unshareable() } else { model.pool.clone() };
        let handle = pool.get().await;
        let mut context = self.contexts.last_mut().filter(|_| !unshareable && handle.is_ok());
        context.iter_mut().for_each(|context| context.has_connection = true);
        let operation = async |id: &usize| {
            drop(asking);
            context.iter_mut().for_each(|context| context.is_dirty |= dirties);
            assert_eq!(model.ledger().users.insert(*id, worker), None, "connection {id} is in two contexts");
            let _using = Undo(&model, |ledger| ledger.users.retain(|used, _| used != id));
            let seen = model.fake.touch(*id, |record: &mut Record| {
                let seen = (record.transaction, record.dirty.unwrap_or(worker));
                record.dirty = record.dirty.or(dirties.then_some(worker));
                record.pending.extend(token.map(|_| value));
                seen
            })?;
            assert_eq!(
                seen,
                (token, worker),
                "connection {id} carries another context's transaction or state"
            );
            self.written.extend(token.map(|_| value));
            sleep(pause).await;
            Ok(())
        };
        let result = async { handle?.run(operation).await }.await;
        if result.as_ref().is_err_and(|error| error.kind() == ErrorKind::Deadlock) {
            let mut ledger = model.ledger();
            assert!(
                ledger.most_pinned >= ledger.least_size,
                "a pool that would have drained was called deadlocked"
            );
            ledger.deadlocks += 1;
        }
        result
    }

    async fn transact(&mut self, depth: u32) -> Result<(), Error> {
        let (model, token) = (self.model.clone(), self.model.token());
        let outer = std::mem::take(&mut self.written);
        self.contexts.push(Known { token: Some(token), ..Known::default() });
        let body = async {
            model.ledger().live.insert(token);
            let _running = Undo(&model, |ledger| ledger.live.retain(|live| *live != token));
            self.program(depth).await
        };
        let result = with(Propagation::RequiresNew).setting("token", token.to_string()).run(body).await;
        self.contexts.pop();
        let written = std::mem::replace(&mut self.written, outer);
        match &result {
            Ok(()) => model.ledger().must_commit.extend(written),
            Err(error) if error.kind() == ErrorKind::InDoubt => {}
            Err(_) => model.ledger().must_not_commit.extend(written),
        }
        result
    }

    async fn nest(&mut self, depth: u32) {
        let mark = self.written.len();
        if with(Propagation::Nested).run(self.program(depth)).await.is_err() {
            self.model.ledger().must_not_commit.extend(self.written.drain(mark..));
        }
    }

    fn program(&mut self, depth: u32) -> BoxFuture<'_, Result<(), Error>> {
        async move {
            for _ in 0..self.rng.u8(1..4) {
                let in_transaction = self.contexts.last().is_some_and(|context| context.token.is_some());
                match self.rng.u8(..if depth == 0 { 6 } else { 12 }) {
                    0 if !in_transaction => self.operate(true).await?,
                    1 => sleep(ms(self.rng.u64(..50))).await,
                    2 if self.rng.u8(..3) == 0 => on_purpose()?,
                    0..6 => self.operate(false).await?,
                    6 | 7 if in_transaction => self.nest(depth - 1).await,
                    6..9 => {
                        self.contexts.push(Known::default());
                        let result =
                            with(Propagation::NotSupported).run(scope(self.program(depth - 1))).await;
                        self.contexts.pop();
                        result?;
                    }
                    _ => drop(self.transact(depth - 1).await),
                }
            }
            Ok(())
        }
        .boxed()
    }
}

fn random_pool(fake: &Fake, rng: &mut Rng) -> Pool<Fake> {
    // Nobody times out, so a deadlock that the pool misses is a hang that the test sees.
    let builder = fake.builder(rng.usize(1..5)).wait(Wait::Forever).take_from_idle_scopes(rng.bool());
    let builder = builder.age_timeout(ms(rng.u64(200..5000))).unused_timeout(ms(rng.u64(50..2000)));
    let builder = builder.check(rng.choice([Check::Always, Check::Never, Check::AfterIdle(ms(40))]).unwrap());
    let builder = builder.purge(rng.choice([Purge::EntirePool, Purge::FailingConnection]).unwrap());
    builder.reuse(rng.choice([Reuse::Newest, Reuse::LongestUnused]).unwrap()).build().unwrap()
}

async fn join(worker: JoinHandle<()>) {
    match timeout(secs(3600), worker).await.expect("a worker hangs") {
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        _ => {}
    }
}

/// Returns how many deadlocks and commits it saw.
async fn run(seed: u64) -> (usize, usize) {
    let (mut rng, fake) = (Rng::with_seed(seed), Fake::default());
    fastrand::seed(seed);
    let pool = random_pool(&fake, &mut rng);
    let model = Arc::new(Model { fake: fake.clone(), pool: pool.clone(), ledger: Mutex::default() });
    let (mut workers, mut allowed) = (Vec::<JoinHandle<()>>::new(), pool.status().max_size);
    for step in 0..150 {
        {
            let mut ledger = model.ledger();
            (ledger.most_pinned, ledger.least_size) = (ledger.pinned.values().sum(), pool.status().max_size);
        }
        match rng.u8(..20) {
            0..8 => {
                let mut worker = Worker {
                    model: model.clone(),
                    id: step,
                    rng: rng.fork(),
                    contexts: vec![],
                    written: vec![],
                };
                workers.push(tokio::spawn(async move { drop(worker.program(3).await) }));
            }
            8 | 9 => rng.choice(&workers).into_iter().for_each(JoinHandle::abort),
            10 => pool.clear(),
            11 => {
                let size = rng.usize(1..5);
                let mut ledger = model.ledger();
                ledger.least_size = ledger.least_size.min(size);
                pool.resize(size).unwrap();
            }
            12 => {
                rng.choice(fake.open()).into_iter().for_each(|id| fake.world().connections[id].broken = true)
            }
            13 => fake.suffer("connect", Mishap::Fail(ErrorKind::Connect)),
            14 | 15 => {
                let method = rng
                    .choice(["connect", "check", "reset", "disconnect", "commit", "rollback", "begin"])
                    .unwrap();
                fake.suffer(method, Mishap::Take(ms(rng.u64(..80))));
            }
            16 => fake.heal(),
            17 if step > 130 => workers.push(tokio::spawn(pool.close())),
            _ => {}
        }
        let status = pool.status();
        allowed = allowed.max(status.max_size);
        sleep(ms(rng.u64(1..60))).await;

        let status = pool.status();
        let taken = status.size + status.dialling + status.closing;
        assert!(fake.open().len() <= taken && taken <= allowed, "{:?} are open with {status:?}", fake.open());
        allowed = taken.max(status.max_size);
        let cut = std::mem::take(&mut fake.world().cut_short);
        assert!(
            !cut.iter().any(|token| model.ledger().live.contains(token)),
            "destroyed under a live transaction"
        );
    }
    fake.heal();
    for worker in workers {
        join(worker).await;
    }
    if pool.is_closed() {
        assert_eq!(fake.open(), [0; 0]);
    } else {
        assert_whole(&pool).await;
    }
    let (ledger, committed) = (model.ledger(), &fake.world().committed);
    assert!(ledger.must_commit.iter().all(|value| committed.contains(value)), "a reported commit is missing");
    assert!(
        !ledger.must_not_commit.iter().any(|value| committed.contains(value)),
        "a reported rollback committed"
    );
    (ledger.deadlocks, ledger.must_commit.len())
}

#[test]
fn the_rules_hold_under_random_events() {
    let seeds = std::env::var("SCOPEPOOL_SEEDS").map_or(100, |count| count.parse().unwrap());
    let (mut deadlocks, mut commits) = (0, 0);
    for seed in 0..seeds {
        let runtime =
            tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
        let seen = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| runtime.block_on(run(seed))));
        let seen = seen.unwrap_or_else(|_| panic!("seed {seed} fails"));
        (deadlocks, commits) = (deadlocks + seen.0, commits + seen.1);
    }
    assert!(deadlocks > 0 && commits > 0, "the programs reach too little");
}
