//! Thousands of requests against the state machine alone, on a simulated clock.

use std::collections::BTreeMap;
use std::panic::Location;
use std::sync::{Arc, Weak};
use std::time::Duration;

use fastrand::Rng;
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::queue::{Grant, Waiter};
use super::{Action, Actions, State};
use crate::ErrorKind;
use crate::pool::connection::entry::PoolEntry;
use crate::pool::connection::owner::{AcquireOptions, Claim, Owner};
use crate::pool::settings::{Check, Settings, Wait};
use crate::runtime::Task;

/// The context of the request with this number.
struct Context(usize);

impl Owner for Context {}

struct Request {
    context: Arc<Context>,
    /// How many connections it needs at once.
    needs: usize,
    /// It is a scope that never uses its connection again, and never ends.
    goes_idle: bool,
    held: Vec<Arc<PoolEntry<()>>>,
    reply: Option<oneshot::Receiver<Grant<()>>>,
    idle_since: Option<Instant>,
}

enum Event {
    /// A request asks for its next connection, or has all and ends.
    Step(usize),
    Connected(usize),
    Tick,
}

#[derive(Default)]
struct Outcome {
    /// The requests in the order in which they got their first connection.
    admitted: Vec<usize>,
    served: usize,
    deadlocks: usize,
    took: Duration,
}

struct World {
    state: State<()>,
    size: usize,
    random: Rng,
    now: Instant,
    events: BTreeMap<(Instant, u64), Event>,
    requests: Vec<Request>,
    /// The requests that are waiting, by their tickets.
    waiting: BTreeMap<u64, usize>,
    next_tick: Option<Instant>,
    outcome: Outcome,
}

impl World {
    fn after(&mut self, delay: Duration, event: Event) {
        self.events.insert((self.now + delay, self.random.u64(..)), event);
    }

    fn update<T>(
        &mut self,
        change: impl FnOnce(&mut State<()>, Instant, &mut Actions<()>) -> T,
    ) -> (T, Actions<()>) {
        let mut actions = Actions::new();
        let output = change(&mut self.state, self.now, &mut actions);
        assert!(self.state.semaphore.slots().len() <= self.size);
        (output, actions)
    }

    fn change(&mut self, change: impl FnOnce(&mut State<()>, Instant, &mut Actions<()>)) {
        let ((), actions) = self.update(change);
        self.perform(actions);
    }

    fn perform(&mut self, actions: Actions<()>) {
        for action in actions {
            match action {
                Action::Reply(waiter, grant) => {
                    assert!(waiter.send(grant).is_ok());
                    self.take_reply();
                }
                Action::Connect { slot, .. } => self.after(Duration::from_millis(3), Event::Connected(slot)),
                Action::StartSweeper | Action::WakeSweeper => self.tick_at(self.now),
                Action::Ask { owners, idle, most } => self.ask(&owners, idle, most),
                _ => {}
            }
        }
    }

    fn tick_at(&mut self, due: Instant) {
        self.next_tick = Some(due);
        self.after(due - self.now, Event::Tick);
    }

    fn ask(&mut self, owners: &[Weak<dyn Owner>], idle: Duration, most: usize) {
        let mut given = 0;
        for owner in owners {
            let is_it = |request: &Request| std::ptr::addr_eq(Arc::as_ptr(&request.context), owner.as_ptr());
            let request = self.requests.iter_mut().find(|request| is_it(request)).unwrap();
            if given < most && request.idle_since.take_if(|since| self.now - *since >= idle).is_some() {
                given += 1;
                let number = request.context.0;
                self.give_back(number);
            }
        }
        if given > 0 && !idle.is_zero() {
            self.change(State::found_an_idle_scope);
        }
    }

    fn give_back(&mut self, number: usize) {
        while let Some(entry) = self.requests[number].held.pop() {
            self.change(|state, now, actions| state.put_back(&entry, now, actions));
        }
    }

    /// Finds the waiter that has just been answered.
    fn take_reply(&mut self) {
        let requests = &mut self.requests;
        let (ticket, number, grant) = (self.waiting.iter())
            .find_map(|(ticket, number)| {
                Some((*ticket, *number, requests[*number].reply.as_mut()?.try_recv().ok()?))
            })
            .unwrap();
        self.waiting.remove(&ticket);
        match grant {
            Ok(entry) => {
                self.outcome.admitted.extend(self.requests[number].held.is_empty().then_some(number));
                self.requests[number].held.push(entry);
                let work = Duration::from_micros(self.random.u64(100..10_000));
                self.after(work, Event::Step(number));
            }
            Err(error) => {
                assert_eq!(error.kind(), ErrorKind::Deadlock);
                self.outcome.deadlocks += 1;
                self.give_back(number);
            }
        }
    }

    fn step(&mut self, number: usize) {
        let request = &mut self.requests[number];
        if request.held.len() == request.needs {
            self.outcome.served += 1;
            if request.goes_idle && !self.state.takes_at_once() {
                request.idle_since = Some(self.now);
                return;
            }
            return self.give_back(number);
        }
        let owner = Arc::downgrade(&request.context) as Weak<dyn Owner>;
        let claim = Claim { owner, is_scope: request.goes_idle, lendable: request.goes_idle };
        let (holds_up, holding) = ([claim.owner_id()].into_iter().collect(), request.held.len());
        let options = Some(Box::new(AcquireOptions {
            claim: Some(claim),
            holds_up,
            holding,
            ..AcquireOptions::default()
        }));
        let (reply, receiver) = oneshot::channel();
        request.reply = Some(receiver);
        let waiter = Waiter {
            credentials: None,
            call_site: Location::caller(),
            task: Task::current(),
            options,
            since: self.now,
            reply,
        };
        let (ticket, actions) = self.update(|state, _, actions| state.enqueue(waiter, actions));
        self.waiting.insert(ticket.unwrap(), number);
        self.perform(actions);
    }
}

/// Runs `count` requests that arrive one `gap` after another. `kind` gives what each needs, and whether it goes idle.
fn simulate(
    seed: u64,
    size: usize,
    count: usize,
    gap: Duration,
    kind: impl Fn(&mut Rng) -> (usize, bool),
) -> Outcome {
    let settings =
        Settings { max_size: size, wait: Wait::Forever, check: Check::Never, ..Settings::default() };
    let (start, mut random) = (Instant::now(), Rng::with_seed(seed));
    let request = |number| {
        let (needs, goes_idle) = kind(&mut random);
        Request {
            context: Arc::new(Context(number)),
            needs,
            goes_idle,
            held: Vec::new(),
            reply: None,
            idle_since: None,
        }
    };
    let requests = (0..count).map(request).collect();
    let (events, waiting, next_tick, outcome) = Default::default();
    let mut world = World {
        state: State::new(settings.into()),
        size,
        random,
        now: start,
        events,
        requests,
        waiting,
        next_tick,
        outcome,
    };
    (0..count).for_each(|number| world.after(gap * number as u32, Event::Step(number)));
    while world.outcome.served + world.outcome.deadlocks < count {
        let ((now, _), event) = world.events.pop_first().expect("the sweeper is always due");
        assert!(now - start < Duration::from_secs(600), "seed {seed}: a request starves");
        world.now = now;
        match event {
            Event::Step(number) => world.step(number),
            Event::Connected(slot) => {
                let (connection, credentials, generation, expires, usage) = Default::default();
                let entry = Arc::new(PoolEntry { connection, slot, credentials, generation, expires, usage });
                world.change(|state, now, actions| state.connected(entry, now, actions));
            }
            Event::Tick if world.next_tick == Some(now) => {
                let (wake, actions) = world.update(State::tick);
                world.tick_at(wake.unwrap());
                world.perform(actions);
            }
            Event::Tick => {}
        }
    }
    assert!(
        world.state.queue.is_empty() && !world.state.queue.holds_up_any(),
        "seed {seed}: the queue keeps something"
    );
    Outcome { took: world.now - start, ..world.outcome }
}

const AT_ONCE: Duration = Duration::from_nanos(1);

#[test]
fn nearly_all_of_a_burst_succeed_and_newcomers_get_in_by_their_order() {
    for seed in 0..12 {
        let mut random = Rng::with_seed(seed);
        let (deepest, percent) = (random.usize(2..=3), [5, 50, 100][seed as usize % 3]);
        let (size, gap) =
            (random.usize(deepest..=20), if seed % 2 == 0 { AT_ONCE } else { Duration::from_micros(300) });
        let outcome = simulate(seed, size, 2000, gap, |random| {
            (if random.u8(..100) < percent { deepest } else { 1 }, false)
        });
        assert!(outcome.deadlocks <= 20, "seed {seed}: {} deadlocks", outcome.deadlocks);
        assert!(outcome.admitted.is_sorted() && outcome.admitted.len() == 2000, "seed {seed}");
        // Each connection is held for 5 ms on average, so holding newcomers back has not left the pool idle for long.
        assert!(
            outcome.took < Duration::from_millis(2000 * 6 * deepest as u64),
            "seed {seed}: {:?}",
            outcome.took
        );
    }
}

#[test]
fn scopes_that_go_idle_cost_the_queue_seconds_and_not_a_second_each() {
    for seed in 0..6 {
        let gap = if seed % 2 == 0 { AT_ONCE } else { Duration::from_millis(2) };
        let outcome = simulate(seed, 10, 2000, gap, |random| (1, seed < 2 || random.bool()));
        assert!(
            outcome.deadlocks == 0 && outcome.took < Duration::from_secs(10),
            "seed {seed}: {:?}",
            outcome.took
        );
    }
}
