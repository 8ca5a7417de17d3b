//! How the sandbox's transactions take turns.
//!
//! Savepoints close in the reverse of their order, so transactions cannot overlap. From its first
//! statement to its end, each has to itself the line of the level that it suspends, as a `Nested`
//! body would. Those that suspend nothing share one line.

use std::future::ready;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use futures_util::FutureExt;

use super::Sandbox;
use super::guest::Guest;
use super::stack::Stack;
use crate::context::level::state::ended;
use crate::context::{Frame, Level};
use crate::runtime::{Line, Mode, Mutex, Place, SharedWork};
use crate::{Error, ErrorKind};

#[derive(Default)]
pub(super) struct Seats {
    top: Arc<Line>,
    taken: Mutex<Vec<Weak<Seat>>>,
}

/// One transaction's turn. Its branches keep it, and so do the transactions that suspend it.
pub(super) struct Seat {
    level: Level,
    _suspended: Option<Arc<Seat>>,
    place: OnceLock<Place>,
    waiting: SharedWork<Result<(), Error>>,
    guests: Mutex<Vec<Weak<Guest>>>,
}

impl Seats {
    /// A place behind every transaction that has begun.
    pub fn join_top(&self) -> Place {
        self.top.join(Mode::Exclusive)
    }

    /// Waits for the turn of the transaction of `frame`, and first for those of the ones that it suspends.
    pub async fn of(&self, frame: &Frame, patience: Option<Duration>) -> Result<Arc<Seat>, Error> {
        let sandbox_of = |frame: &Frame| Sandbox::of(frame).map(std::ptr::from_ref).map(<*const _>::addr);
        let inside = frame.chain().take_while(|outer| sandbox_of(outer) == sandbox_of(frame));
        let mut levels: Vec<_> =
            inside.filter_map(Frame::transaction).filter_map(|level| Some((level, level.line()?))).collect();
        levels.dedup_by(|outer, inner| outer.0.same_transaction(inner.0));
        let (mut seat, mut line) = (None, self.top.clone());
        for (level, own_line) in levels.into_iter().rev() {
            let next = self.find_or_add(level, seat.take());
            next.take(std::mem::replace(&mut line, own_line), patience).await?;
            seat = Some(next);
        }
        let is_own =
            |seat: &Arc<Seat>| frame.transaction().is_some_and(|level| level.same_transaction(&seat.level));
        seat.filter(is_own).ok_or_else(ended)
    }

    fn find_or_add(&self, level: &Level, suspended: Option<Arc<Seat>>) -> Arc<Seat> {
        let mut taken = self.taken.lock();
        taken.retain(|seat| seat.strong_count() > 0);
        let known = taken.iter().filter_map(Weak::upgrade).find(|seat| seat.level.same_transaction(level));
        known.unwrap_or_else(|| {
            level.others_await_the_end();
            let (place, waiting, guests) = Default::default();
            let seat = Arc::new(Seat { level: level.clone(), _suspended: suspended, place, waiting, guests });
            taken.push(Arc::downgrade(&seat));
            seat
        })
    }
}

impl Seat {
    async fn take(self: &Arc<Self>, line: Arc<Line>, patience: Option<Duration>) -> Result<(), Error> {
        let wait = || {
            let (seat, mut place) = (self.clone(), line.join(Mode::Exclusive));
            async move {
                place.hold(patience, ready(())).await.ok_or_else(|| {
                    let message = format!(
                        "waited {:?} for another transaction, or a stream outside any, to end; in the sandbox \
                         they take turns on one connection",
                        patience.unwrap_or_default()
                    );
                    Error::plain(ErrorKind::WaitTimeout, message)
                })?;
                seat.place.get_or_init(|| place);
                Ok(())
            }
            .boxed()
        };
        self.waiting.run(|| self.place.get().map(|_| Ok(())), wait).await
    }

    /// The transaction's branch on the connection of `stack`.
    pub fn guest_on(self: &Arc<Self>, stack: &Arc<Stack>) -> Arc<Guest> {
        let mut guests = self.guests.lock();
        guests.iter().filter_map(Weak::upgrade).find(|guest| guest.is_on(stack)).unwrap_or_else(|| {
            let guest = Arc::new(Guest::new(self.clone(), stack.clone()));
            guests.push(Arc::downgrade(&guest));
            guest
        })
    }
}
