//! Results that are read as they come.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, Stream, StreamExt};
use tokio_postgres::{Row, SimpleQueryMessage};

use crate::handle::Lease;
use crate::postgres::session::Flight;
use crate::{Error, Postgres};

/// In this order, so that the connection is unblocked before its context hears of the end.
pub(super) struct Operation {
    pub flight: Flight,
    pub lease: Lease<Postgres>,
}

impl Operation {
    /// Ends the operation. The driver ends a `COPY` before its last reply, which can still be a
    /// failed commit; `is_copy` makes this wait for that.
    pub async fn end<T>(self, mut result: Result<T, Error>, is_copy: bool) -> Result<T, Error> {
        if is_copy {
            let late = self.flight.await_last_reply().await;
            result = result.and_then(|output| late.map(|()| output));
        }
        let result = self.flight.finish(result).await;
        self.lease.finish(result).await
    }
}

enum Stage<S> {
    Reading(Pin<Box<S>>, Operation),
    Ending(BoxFuture<'static, Result<(), Error>>),
    Ended,
}

/// One of the driver's streams, which lets go of its connection at its end.
struct Reader<S> {
    stage: Stage<S>,
    is_copy: bool,
}

impl<T, S: Stream<Item = Result<T, tokio_postgres::Error>>> Reader<S> {
    fn new(stream: S, mut flight: Flight, mut lease: Lease<Postgres>, is_copy: bool) -> Self {
        flight.may_be_dropped();
        lease.linger(false);
        Self { is_copy, stage: Stage::Reading(Box::pin(stream), Operation { flight, lease }) }
    }

    fn poll_next(&mut self, cx: &mut Context<'_>, at_end: impl FnOnce(&S)) -> Poll<Option<Result<T, Error>>> {
        if let Stage::Reading(stream, _) = &mut self.stage {
            let result = match ready!(stream.poll_next_unpin(cx)) {
                Some(Ok(item)) => return Poll::Ready(Some(Ok(item))),
                Some(Err(error)) => Err(error.into()),
                None => Ok(()),
            };
            at_end(stream);
            if let Stage::Reading(_, operation) = std::mem::replace(&mut self.stage, Stage::Ended) {
                self.stage = Stage::Ending(operation.end(result, self.is_copy).boxed());
            }
        }
        let Stage::Ending(ending) = &mut self.stage else { return Poll::Ready(None) };
        let result = ready!(ending.poll_unpin(cx));
        self.stage = Stage::Ended;
        Poll::Ready(result.err().map(Err))
    }
}

impl<S> Drop for Reader<S> {
    fn drop(&mut self) {
        if let Stage::Reading(stream, Operation { flight, lease }) =
            std::mem::replace(&mut self.stage, Stage::Ended)
        {
            drop((stream, flight));
            lease.release();
        }
    }
}

/// The rows of a statement, as they arrive. It keeps its connection until it ends or is dropped.
///
/// Dropping it early does not doom a transaction: the rest is read and thrown away. If the
/// connection goes back to the pool first, the statement is cancelled, so outside a transaction
/// read a statement that writes to its end.
#[must_use = "streams do nothing unless polled"]
pub struct RowStream(Reader<tokio_postgres::RowStream>, Option<u64>);

impl RowStream {
    pub(super) fn new(stream: tokio_postgres::RowStream, flight: Flight, lease: Lease<Postgres>) -> Self {
        Self(Reader::new(stream, flight, lease, false), None)
    }

    /// How many rows the statement affected, once the stream has ended.
    pub fn rows_affected(&self) -> Option<u64> {
        self.1
    }
}

impl Stream for RowStream {
    type Item = Result<Row, Error>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let Self(reader, affected) = self.get_mut();
        reader.poll_next(cx, |stream| *affected = stream.rows_affected())
    }
}

macro_rules! plain_stream {
    ($(#[$doc:meta])* $name:ident of $item:ty, is_copy: $is_copy:expr) => {
        $(#[$doc])*
        #[must_use = "streams do nothing unless polled"]
        pub struct $name(Reader<tokio_postgres::$name>);

        impl $name {
            pub(super) fn new(stream: tokio_postgres::$name, flight: Flight, lease: Lease<Postgres>) -> Self {
                Self(Reader::new(stream, flight, lease, $is_copy))
            }
        }

        impl Stream for $name {
            type Item = Result<$item, Error>;

            fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
                self.0.poll_next(cx, |_| ())
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_struct(stringify!($name)).finish_non_exhaustive()
            }
        }
    };
}

plain_stream! {
    /// The results of a simple query, on the terms of [`RowStream`].
    SimpleQueryStream of SimpleQueryMessage, is_copy: false
}

plain_stream! {
    /// The data of a `COPY … TO STDOUT`, on the terms of [`RowStream`].
    CopyOutStream of Bytes, is_copy: true
}

impl fmt::Debug for RowStream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RowStream").finish_non_exhaustive()
    }
}
