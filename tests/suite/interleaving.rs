//! Statements, queued writes, streams and savepoints on one connection, started, paused, resumed and
//! dropped at random, against a serial oracle.
//!
//! Each write appends its id to a log, and returns the log as it found it. If the work ran one
//! piece after another, whatever the order, then each piece saw exactly the start of the final log.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::rc::Rc;
use std::task::Poll;

use fastrand::Rng;
use futures_util::future::LocalBoxFuture;
use futures_util::{FutureExt, TryStreamExt};
use scopepool::ErrorKind::RolledBack;
use scopepool::Propagation::Nested;
use scopepool::{Error, PgPool, Pool, scope, transaction};

use crate::support::{Bench, finishes, ms, on_purpose, with};

const STEPS: usize = 40;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    Statement,
    /// It does not see the log, but what follows it must see it there.
    Queued,
    /// Read to its end, or dropped after its first row.
    Stream {
        is_read: bool,
    },
    /// A `Nested` body of two writes, each awaited or queued. It can fail by its result, or in the server.
    Savepoint {
        succeeds: bool,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fate {
    Running,
    Finished,
    Dropped,
}

/// One piece of work. Its writes have the ids `id` and, in a savepoint, `id + 1`.
#[derive(Debug)]
struct Piece {
    id: i32,
    kind: Kind,
    fate: Cell<Fate>,
    /// The log as each of its writes found it.
    saw: RefCell<Vec<Vec<i32>>>,
    /// The pieces that had finished when it began.
    follows: Vec<i32>,
    /// Its savepoint is open, so that by the rules all other work waits for it.
    is_open: Cell<bool>,
}

/// Queries are new at random, and some have a type to look up.
fn text(rng: &mut Rng) -> String {
    format!(
        "WITH added AS (INSERT INTO log (id) VALUES ($1)) \
         SELECT ARRAY(SELECT id FROM log ORDER BY seq), generate_series(1, $2::int), repeat('x', 400), NULL::{} -- {}",
        ["int", "int", "mood", "pair"][rng.usize(..4)],
        rng.u8(..3)
    )
}

async fn run(pool: &PgPool, piece: &Piece, mut rng: Rng) -> Result<(), Error> {
    let count = [1, 1, 30, 1500][rng.usize(..4)];
    let write = async |id: i32, sql: String| {
        let rows = pool.query(&sql, &[&id, &count]).await?;
        assert!(rows.iter().map(|row| row.get::<_, i32>(1)).eq(1..=count));
        piece.saw.borrow_mut().push(rows[0].get(0));
        Ok::<_, Error>(())
    };
    let queue = async |id: i32, sql: String| pool.queue(&sql, &[&id, &count]).await;
    match piece.kind {
        Kind::Queued => queue(piece.id, text(&mut rng)).await,
        Kind::Statement => write(piece.id, text(&mut rng)).await,
        Kind::Stream { is_read } => {
            let mut rows = pool.query_raw(&text(&mut rng), [piece.id, count]).await?;
            let first = rows.try_next().await?.unwrap();
            piece.saw.borrow_mut().push(first.get(0));
            for expected in (2..=count + 1).take_while(|_| is_read) {
                assert_eq!(
                    rows.try_next().await?.map(|row| row.get(1)),
                    Some(expected).filter(|n| *n <= count)
                );
                if expected % 500 == 2 {
                    tokio::task::yield_now().await;
                }
            }
            Ok(())
        }
        Kind::Savepoint { succeeds } => {
            let body = async {
                piece.is_open.set(true);
                let written = match rng.u8(..3) {
                    0 => write(piece.id, text(&mut rng)).await.and(write(piece.id + 1, text(&mut rng)).await),
                    1 => write(piece.id, text(&mut rng)).await.and(queue(piece.id + 1, text(&mut rng)).await),
                    _ => queue(piece.id, text(&mut rng)).await.and(queue(piece.id + 1, text(&mut rng)).await),
                };
                let ended = match (succeeds, rng.bool()) {
                    (true, _) => Ok(()),
                    (false, true) => on_purpose(),
                    (false, false) => pool.queue("SELECT $1::text::int", &[&"on purpose"]).await,
                };
                piece.is_open.set(false);
                written.and(ended)
            };
            with(Nested).run(body).await.or_else(|error| {
                if !succeeds && error.to_string().contains("on purpose") { Ok(()) } else { Err(error) }
            })
        }
    }
}

type Work<'a> = LocalBoxFuture<'a, Result<(), Error>>;

struct Schedule<'a> {
    pieces: Vec<Rc<Piece>>,
    live: Vec<(Rc<Piece>, Work<'a>)>,
    /// A statement of the transaction itself was dropped, so errors are to be expected.
    is_doomed: bool,
}

impl<'a> Schedule<'a> {
    fn start(&mut self, pool: &'a PgPool, kind: Kind, rng: Rng) {
        let finished = self.pieces.iter().filter(|piece| piece.fate.get() == Fate::Finished);
        let (id, follows) = (self.pieces.len() as i32 * 2, finished.map(|piece| piece.id).collect());
        let piece = Rc::new(Piece {
            id,
            kind,
            fate: Fate::Running.into(),
            saw: RefCell::default(),
            follows,
            is_open: false.into(),
        });
        self.pieces.push(piece.clone());
        self.live.push((piece.clone(), async move { run(pool, &piece, rng).await }.boxed_local()));
    }

    /// Polls the chosen pieces once.
    fn poll(&mut self, cx: &mut std::task::Context<'_>, chosen: impl Fn(&Piece) -> bool) {
        self.live.retain_mut(|(piece, work)| {
            let Some(Poll::Ready(result)) = chosen(piece).then(|| work.poll_unpin(cx)) else { return true };
            assert!(result.is_ok() || self.is_doomed, "{piece:?} failed: {result:?}");
            piece.fate.set(Fate::Finished);
            false
        });
    }

    /// Drives one piece to its end. All others stay paused, but for a savepoint that it must wait for.
    async fn finish(&mut self, target: Rc<Piece>) {
        finishes(poll_fn(|cx| {
            self.poll(cx, |piece| piece.id == target.id || piece.is_open.get());
            if target.fate.get() == Fate::Running { Poll::Pending } else { Poll::Ready(()) }
        }))
        .await;
    }

    async fn play(&mut self, pool: &'a PgPool, in_transaction: bool, rng: &mut Rng) {
        let may_doom = !in_transaction || rng.u8(..5) == 0;
        for _ in 0..STEPS {
            if self.live.len() < 2 || rng.u8(..4) == 0 {
                let kind = match rng.u8(..if in_transaction { 8 } else { 6 }) {
                    0 | 1 => Kind::Statement,
                    4 | 5 => Kind::Queued,
                    2 | 3 => Kind::Stream { is_read: rng.bool() },
                    _ => Kind::Savepoint { succeeds: rng.bool() },
                };
                self.start(pool, kind, rng.fork());
            }
            let index = rng.usize(..self.live.len());
            let piece = self.live[index].0.clone();
            let has_begun = !piece.saw.borrow().is_empty() && piece.kind != Kind::Statement;
            let is_harmless = has_begun || matches!(piece.kind, Kind::Savepoint { .. });
            match rng.u8(..10) {
                0 | 1 => self.finish(piece).await,
                2 if is_harmless || may_doom => {
                    self.is_doomed |= in_transaction && !is_harmless;
                    piece.fate.set(Fate::Dropped);
                    drop(self.live.remove(index));
                }
                3 => tokio::time::sleep(ms(1)).await,
                _ => {
                    poll_fn(|cx| {
                        self.poll(cx, |other| other.id == piece.id);
                        Poll::Ready(())
                    })
                    .await
                }
            }
            tokio::task::yield_now().await;
        }
        while let Some((piece, _)) = self.live.last() {
            self.finish(piece.clone()).await;
        }
    }
}

fn check(pieces: &[Rc<Piece>], log: &[i32], in_transaction: bool) {
    let position = |id: i32| log.iter().position(|logged| *logged == id);
    for piece in pieces {
        let (at, saw) = (position(piece.id), piece.saw.borrow());
        let is_there = match (piece.kind, piece.fate.get()) {
            (Kind::Savepoint { succeeds: false }, _) => Some(false),
            // The rest of a stream is cancelled if its scope ends first.
            (Kind::Stream { is_read: false }, _) if !in_transaction => None,
            (_, Fate::Finished) => Some(true),
            _ => None,
        };
        assert!(is_there.is_none_or(|expected| expected == at.is_some()), "{piece:?} in {log:?}");
        if let Kind::Savepoint { .. } = piece.kind {
            assert_eq!(position(piece.id + 1), at.map(|at| at + 1), "{piece:?} is not whole in {log:?}");
        }
        let mut earlier = piece.follows.iter().filter_map(|id| position(*id));
        assert!(at.is_none_or(|at| earlier.all(|earlier| earlier < at)), "{piece:?} is early in {log:?}");
        if let Some(first) = saw.first() {
            assert!(log.starts_with(first) && at.is_none_or(|at| at == first.len()), "{piece:?} in {log:?}");
            assert!(piece.follows.iter().filter_map(|id| position(*id)).all(|earlier| earlier < first.len()));
            assert!(
                saw.get(1).is_none_or(|second| *second == [&first[..], &[piece.id]].concat()),
                "{piece:?}"
            );
        }
    }
}

async fn round(bench: &Bench, seed: u64) -> Result<(), Error> {
    let mut rng = Rng::with_seed(seed);
    let pool = Pool::builder(bench.postgres().transaction_pooler(rng.u8(..4) == 0)).max_size(1).build()?;
    let in_transaction = rng.u8(..3) > 0;
    let mut schedule = Schedule { pieces: Vec::new(), live: Vec::new(), is_doomed: false };
    let play = schedule.play(&pool, in_transaction, &mut rng).map(Ok::<_, Error>);
    let result = if in_transaction { transaction(play).await } else { scope(play).await };
    pool.close().await;
    let log: Vec<i32> = bench.outside.query_scalar("SELECT id FROM log ORDER BY seq", &[]).await?;
    bench.sql("DELETE FROM log").await;
    match result {
        Ok(()) => check(&schedule.pieces, &log, in_transaction),
        Err(error) => assert!(schedule.is_doomed && error.kind() == RolledBack && log.is_empty(), "{error}"),
    }
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn work_that_is_parked_resumed_and_dropped_at_random_acts_as_if_it_ran_in_turn() -> Result<(), Error> {
    let bench = Bench::new().await;
    bench.sql("CREATE TABLE log (seq serial, id int); CREATE TYPE mood AS ENUM ('ok'); CREATE TYPE pair AS (a mood, b int)").await;
    for seed in 0..std::env::var("SCOPEPOOL_SEEDS").map_or(40, |seeds| seeds.parse().unwrap()) {
        println!("seed {seed}");
        round(&bench, seed).await?;
    }
    Ok(())
}
