//! Results that are read as they come.

use std::collections::VecDeque;
use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Bytes, BytesMut};
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, Stream};
use tokio_postgres::{Row, SimpleQueryMessage};

use super::operation::Operation;
use crate::Error;
use crate::handle::Watch;
use crate::postgres::wire::decode::{self, SimpleResults};
use crate::postgres::wire::{Part, Rows};

/// Makes the items of a stream out of the parts of a reply.
trait Decode {
    type Item;

    fn feed(&mut self, data: BytesMut) -> Result<(), Error>;

    /// Returns the next item from the parts that it has been given so far.
    fn next(&mut self) -> Option<Result<Self::Item, Error>>;
}

impl Decode for Rows {
    type Item = Row;

    fn feed(&mut self, data: BytesMut) -> Result<(), Error> {
        Self::feed(self, data)
    }

    #[inline]
    fn next(&mut self) -> Option<Result<Row, Error>> {
        Iterator::next(self)
    }
}

#[derive(Default)]
struct Results(SimpleResults, VecDeque<SimpleQueryMessage>);

impl Decode for Results {
    type Item = SimpleQueryMessage;

    fn feed(&mut self, data: BytesMut) -> Result<(), Error> {
        self.0.read(&data, |result| self.1.push_back(result))
    }

    fn next(&mut self) -> Option<Result<SimpleQueryMessage, Error>> {
        self.1.pop_front().map(Ok)
    }
}

#[derive(Default)]
struct CopyData(VecDeque<Bytes>);

impl Decode for CopyData {
    type Item = Bytes;

    fn feed(&mut self, data: BytesMut) -> Result<(), Error> {
        decode::copy_data(data, |piece| self.0.push_back(piece));
        Ok(())
    }

    fn next(&mut self) -> Option<Result<Bytes, Error>> {
        self.0.pop_front().map(Ok)
    }
}

#[expect(clippy::large_enum_variant, reason = "a stream spends its life in the large one")]
enum StreamState {
    /// The operation, and the end of its reply once that has come.
    Reading(Operation, Option<Result<u64, Error>>),
    Ending(BoxFuture<'static, Result<u64, Error>>),
    /// Holds the count of affected rows, unless the statement failed.
    Ended(Option<u64>),
}

/// Decodes a reply one part at a time, and releases the connection after the last item.
struct Reader<D> {
    state: StreamState,
    decode: D,
    /// How many items have been read.
    items: u64,
    watch: Watch<'static>,
}

impl<D: Decode> Reader<D> {
    fn new(mut watch: Watch<'static>, mut operation: Operation, first: Option<Part>, decode: D) -> Self {
        operation.become_stream();
        watch.become_stream();
        let mut reader = Self { state: StreamState::Reading(operation, None), decode, items: 0, watch };
        first.into_iter().for_each(|part| reader.take(part));
        reader
    }

    fn take(&mut self, part: Part) {
        let unreadable = self.decode.feed(part.data).err().map(Err);
        self.set_end(unreadable.or(part.end).map(|end| end.map(|()| part.summary.affected)));
    }

    fn set_end(&mut self, result: Option<Result<u64, Error>>) {
        if let StreamState::Reading(_, end) = &mut self.state {
            *end = result;
        }
    }

    /// This is inlined into the reader's loop, so that a row that is ready is not moved from call to call.
    #[inline]
    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<D::Item, Error>>> {
        loop {
            match self.decode.next() {
                Some(Ok(item)) => {
                    self.items += 1;
                    return Poll::Ready(Some(Ok(item)));
                }
                Some(Err(unreadable)) => self.set_end(Some(Err(unreadable))),
                None if ready!(self.poll_more(cx))? => {}
                None => return Poll::Ready(None),
            }
        }
    }

    /// Feeds the decoder the next part of the reply. False if there is none.
    fn poll_more(&mut self, cx: &mut Context<'_>) -> Poll<Result<bool, Error>> {
        loop {
            match &mut self.state {
                StreamState::Reading(operation, None) => {
                    let part = operation.pending.poll_part(cx);
                    self.watch.follow(&part);
                    self.take(ready!(part));
                    return Poll::Ready(Ok(true));
                }
                StreamState::Reading(..) => {
                    if let StreamState::Reading(operation, Some(end)) =
                        std::mem::replace(&mut self.state, StreamState::Ended(None))
                    {
                        self.state = StreamState::Ending(operation.finish(end).boxed());
                    }
                }
                StreamState::Ending(ending) => {
                    let result = ready!(ending.poll_unpin(cx));
                    self.state = StreamState::Ended(result.as_ref().ok().copied());
                    let result = result.map(|rows| self.watch.succeed(rows));
                    return Poll::Ready(result.map(|()| false).map_err(|error| self.watch.fail(error)));
                }
                StreamState::Ended(_) => return Poll::Ready(Ok(false)),
            }
        }
    }
}

impl<D> Drop for Reader<D> {
    fn drop(&mut self) {
        if let StreamState::Reading(operation, _) =
            std::mem::replace(&mut self.state, StreamState::Ended(None))
        {
            operation.release();
        }
        self.watch.set_rows(self.items);
    }
}

macro_rules! streams {
    ($($(#[$doc:meta])* $name:ident of $item:ty, from $decode:ty;)*) => {$(
        $(#[$doc])*
        #[must_use = "streams do nothing unless polled"]
        pub struct $name(Reader<$decode>);

        impl Stream for $name {
            type Item = Result<$item, Error>;

            #[inline]
            fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
                self.0.poll_next(cx)
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_struct(stringify!($name)).finish_non_exhaustive()
            }
        }
    )*};
}

streams! {
    /// The rows of a statement, as they arrive. It keeps its connection until it ends or is dropped.
    ///
    /// Alone, it takes rows from the server no faster than they are read. If other work comes for
    /// its connection, the rest of its rows move to memory, up to
    /// [`stream_buffer`](crate::Postgres::stream_buffer).
    ///
    /// Dropping it early does not make a transaction rollback-only: the remaining rows are read and discarded. If the
    /// connection goes back to the pool first, the statement is cancelled. So outside a transaction, read a statement
    /// that writes to its end.
    RowStream of Row, from Rows;

    /// The results of a simple query. It behaves as a [`RowStream`] does.
    SimpleQueryStream of SimpleQueryMessage, from Results;

    /// The data of a `COPY … TO STDOUT`. It behaves as a [`RowStream`] does.
    CopyOutStream of Bytes, from CopyData;
}

impl RowStream {
    pub(super) fn new(watch: Watch<'static>, operation: Operation, first: Part) -> Self {
        let columns = operation.columns().expect("only a simple query has no statement").clone();
        Self(Reader::new(watch, operation, Some(first), Rows::new(columns)))
    }

    /// How many rows the statement affected, once the stream has ended.
    ///
    /// ```no_run
    /// # async fn example(pool: scopepool::PgPool) -> Result<(), scopepool::Error> {
    /// use futures_util::TryStreamExt;
    ///
    /// let mut rows = pool.query_raw("DELETE FROM carts WHERE id = $1 RETURNING id", [7]).await?;
    /// while rows.try_next().await?.is_some() {}
    /// println!("{:?}", rows.rows_affected());
    /// # Ok(()) }
    /// ```
    pub fn rows_affected(&self) -> Option<u64> {
        match self.0.state {
            StreamState::Ended(affected) => affected,
            _ => None,
        }
    }
}

/// Makes all further waits for the stream's rows share one `statement_timeout`.
#[cfg(feature = "adapter")]
pub fn add_up_waits(rows: &mut RowStream) {
    if let StreamState::Reading(operation, _) = &mut rows.0.state {
        operation.pending.timer.add_up_waits();
    }
}

impl SimpleQueryStream {
    pub(super) fn new(watch: Watch<'static>, operation: Operation, first: Option<Part>) -> Self {
        Self(Reader::new(watch, operation, first, Results::default()))
    }
}

impl CopyOutStream {
    pub(super) fn new(watch: Watch<'static>, operation: Operation, first: Part) -> Self {
        Self(Reader::new(watch, operation, Some(first), CopyData::default()))
    }
}
