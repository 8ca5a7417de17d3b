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
use crate::postgres::wire::Part;
use crate::postgres::wire::decode::{self, SimpleResults};

type Decode<T> = Box<dyn FnMut(BytesMut, &mut VecDeque<T>) -> Result<(), Error> + Send>;

#[expect(clippy::large_enum_variant, reason = "a stream spends its life in the large one")]
enum Stage {
    /// The operation, and the end of its reply once that has come.
    Reading(Operation, Option<Result<u64, Error>>),
    Ending(BoxFuture<'static, Result<u64, Error>>),
    /// Holds the count of affected rows, unless the statement failed.
    Ended(Option<u64>),
}

/// Decodes a reply a part at a time, and lets go of the connection after the last item.
struct Reader<T> {
    stage: Stage,
    decode: Decode<T>,
    items: VecDeque<T>,
}

impl<T> Reader<T> {
    fn new(mut operation: Operation, first: Option<Part>, decode: Decode<T>) -> Self {
        operation.become_stream();
        let mut reader = Self { stage: Stage::Reading(operation, None), decode, items: VecDeque::new() };
        first.into_iter().for_each(|part| reader.take(part));
        reader
    }

    fn take(&mut self, part: Part) {
        let unreadable = (self.decode)(part.data, &mut self.items).err().map(Err);
        if let Stage::Reading(_, end) = &mut self.stage {
            *end = unreadable.or(part.end).map(|end| end.map(|()| part.summary.affected));
        }
    }

    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<T, Error>>> {
        loop {
            if let Some(item) = self.items.pop_front() {
                return Poll::Ready(Some(Ok(item)));
            }
            match &mut self.stage {
                Stage::Reading(operation, None) => {
                    let part = ready!(operation.poll_part(cx));
                    self.take(part);
                }
                Stage::Reading(..) => {
                    if let Stage::Reading(operation, Some(end)) =
                        std::mem::replace(&mut self.stage, Stage::Ended(None))
                    {
                        self.stage = Stage::Ending(operation.finish(end).boxed());
                    }
                }
                Stage::Ending(ending) => {
                    let result = ready!(ending.poll_unpin(cx));
                    self.stage = Stage::Ended(result.as_ref().ok().copied());
                    return Poll::Ready(result.err().map(Err));
                }
                Stage::Ended(_) => return Poll::Ready(None),
            }
        }
    }
}

impl<T> Drop for Reader<T> {
    fn drop(&mut self) {
        if let Stage::Reading(operation, _) = std::mem::replace(&mut self.stage, Stage::Ended(None)) {
            operation.release();
        }
    }
}

macro_rules! streams {
    ($($(#[$doc:meta])* $name:ident of $item:ty;)*) => {$(
        $(#[$doc])*
        #[must_use = "streams do nothing unless polled"]
        pub struct $name(Reader<$item>);

        impl Stream for $name {
            type Item = Result<$item, Error>;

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
    /// Dropping it early does not doom a transaction: the rest is read and thrown away. If the
    /// connection goes back to the pool first, the statement is cancelled, so outside a transaction
    /// read a statement that writes to its end.
    RowStream of Row;

    /// The results of a simple query, on the terms of [`RowStream`].
    SimpleQueryStream of SimpleQueryMessage;

    /// The data of a `COPY … TO STDOUT`, on the terms of [`RowStream`].
    CopyOutStream of Bytes;
}

impl RowStream {
    pub(super) fn new(operation: Operation, first: Part) -> Self {
        let columns = operation.columns().expect("only a simple query has no statement").clone();
        let decode: Decode<Row> = Box::new(move |data, rows| columns.read(&data, |row| rows.push_back(row)));
        Self(Reader::new(operation, Some(first), decode))
    }

    /// Makes all further waits for rows share one `statement_timeout`. This is for the project's own adapters.
    #[doc(hidden)]
    pub fn add_up_waits(&mut self) {
        if let Stage::Reading(operation, _) = &mut self.0.stage {
            operation.add_up_waits();
        }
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
        match self.0.stage {
            Stage::Ended(affected) => affected,
            _ => None,
        }
    }
}

impl SimpleQueryStream {
    pub(super) fn new(operation: Operation, first: Option<Part>) -> Self {
        let mut results = SimpleResults::default();
        let decode: Decode<_> =
            Box::new(move |data, items| results.read(&data, |item| items.push_back(item)));
        Self(Reader::new(operation, first, decode))
    }
}

impl CopyOutStream {
    pub(super) fn new(operation: Operation, first: Part) -> Self {
        let decode: Decode<Bytes> = Box::new(|data, pieces| {
            decode::copy_data(data, |piece| pieces.push_back(piece));
            Ok(())
        });
        Self(Reader::new(operation, Some(first), decode))
    }
}
