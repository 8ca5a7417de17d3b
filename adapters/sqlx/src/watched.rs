//! Reports the end of each statement, with its row count, to the pool's observer.

use std::task::{Poll, ready};

use futures_util::stream::poll_fn;
use futures_util::{Stream, StreamExt};
use scopepool::Error;
use scopepool::adapter::{Access, Effects};
use scopepool::internal::Watch;

use crate::Backend;
use crate::backend::Step;

/// Counts a statement's rows.
#[derive(Clone, Copy, Debug, Default)]
pub struct Rows {
    returned: u64,
    affected: u64,
}

/// A statement's result, with its count.
pub type Counted<T> = (T, Rows);

impl Rows {
    pub fn returned(count: u64) -> Self {
        Self { returned: count, affected: 0 }
    }

    #[inline]
    pub fn add<DB: Backend>(&mut self, step: &Step<DB>) {
        match step.as_ref().left() {
            Some(result) => self.affected += DB::rows_affected(result),
            None => self.returned += 1,
        }
    }

    /// After a read, SQLite repeats the count of the connection's last write.
    fn total(self, effects: &Effects) -> u64 {
        if self.returned > 0 || effects.access == Access::Reads { self.returned } else { self.affected }
    }
}

/// Reports a statement whose result is complete. `watch` is `None` for a hook's statement, and for one that was refused
/// before it had a connection.
pub(crate) fn end<T>(
    watch: Option<&mut Watch<'_>>,
    effects: &Effects,
    result: Result<Counted<T>, Error>,
) -> Result<T, Error> {
    match (result, watch) {
        (Ok((value, rows)), watch) => {
            watch.into_iter().for_each(|watch| watch.succeed(rows.total(effects)));
            Ok(value)
        }
        (Err(error), watch) => Err(fail(watch, error)),
    }
}

pub(crate) fn fail(watch: Option<&mut Watch<'_>>, error: Error) -> Error {
    watch.into_iter().fold(error, |error, watch| watch.fail(error))
}

/// Passes on the items of a statement's stream, and reports it after the last. `steps` gives the steps in an item.
pub(crate) fn stream<DB: Backend, T>(
    mut watch: Option<Watch<'static>>,
    effects: Effects,
    mut items: impl Stream<Item = Result<T, Error>> + Unpin,
    steps: impl Fn(&T) -> &[Step<DB>],
) -> impl Stream<Item = Result<T, Error>> {
    let mut rows = Rows::default();
    poll_fn(move |cx| {
        let next = items.poll_next_unpin(cx);
        let Some(watch) = &mut watch else { return next };
        watch.follow(&next);
        Poll::Ready(match ready!(next) {
            Some(Ok(item)) => {
                steps(&item).iter().for_each(|step| rows.add::<DB>(step));
                watch.become_stream();
                watch.set_rows(rows.returned);
                Some(Ok(item))
            }
            Some(Err(error)) => Some(Err(watch.fail(error))),
            None => {
                watch.succeed(rows.total(&effects));
                None
            }
        })
    })
}
