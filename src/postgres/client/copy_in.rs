//! Sending the data of a `COPY … FROM STDIN`.

use std::fmt;
use std::future::poll_fn;
use std::marker::PhantomData;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BufMut, BytesMut};
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, Sink};

use super::operation::Operation;
use crate::Error;
use crate::handle::Watch;

/// Small items are buffered up to this size. One message for each would cost both sides more than their data does.
const BATCH: usize = 32 * 1024;

enum CopyState {
    /// The operation, and the data that has not been passed on to it yet.
    Sending(Box<Operation>, BytesMut),
    Ending(BoxFuture<'static, Result<u64, Error>>),
    Ended(Result<u64, Error>),
}

/// A [`Sink`] for the data of a `COPY … FROM STDIN`. If it is dropped unfinished, no rows are kept and its transaction
/// becomes rollback-only.
#[must_use = "no row is kept unless the sink is finished"]
pub struct CopyInSink<T>(CopyState, Watch<'static>, PhantomData<Box<T>>);

impl<T: Buf + Send + 'static> CopyInSink<T> {
    pub(super) fn new(watch: Watch<'static>, mut operation: Operation) -> Self {
        operation.become_sink();
        Self(CopyState::Sending(Box::new(operation), BytesMut::new()), watch, PhantomData)
    }

    /// Completes the `COPY`, and returns how many rows it added.
    ///
    /// ```no_run
    /// # async fn example(pool: scopepool::PgPool) -> Result<(), scopepool::Error> {
    /// use futures_util::SinkExt;
    ///
    /// let mut sink = pool.copy_in("COPY items (name) FROM STDIN").await?;
    /// sink.send(&b"tea\ncoffee\n"[..]).await?;
    /// assert_eq!(sink.finish().await?, 2);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// [`Database`](crate::ErrorKind::Database) if the server refuses any row, and then none is kept.
    pub async fn finish(&mut self) -> Result<u64, Error> {
        poll_fn(|cx| self.poll_finish(cx)).await
    }

    fn poll_finish(&mut self, cx: &mut Context<'_>) -> Poll<Result<u64, Error>> {
        loop {
            match &mut self.0 {
                CopyState::Sending(operation, batch) => {
                    pass_on(operation, batch);
                    operation.pending.reply.end_copy(true);
                    let part = operation.pending.poll_part(cx);
                    self.1.follow(&part);
                    let part = ready!(part);
                    if let Some(end) = part.end
                        && let CopyState::Sending(operation, _) =
                            std::mem::replace(&mut self.0, CopyState::Ended(Ok(0)))
                    {
                        self.0 =
                            CopyState::Ending(operation.finish(end.map(|()| part.summary.affected)).boxed());
                    }
                }
                CopyState::Ending(ending) => {
                    let result = ready!(ending.poll_unpin(cx)).inspect(|rows| self.1.succeed(*rows));
                    self.0 = CopyState::Ended(result.map_err(|error| self.1.fail(error)));
                }
                CopyState::Ended(result) => return Poll::Ready(result.clone()),
            }
        }
    }
}

fn pass_on(operation: &Operation, batch: &mut BytesMut) {
    if !batch.is_empty() {
        operation.pending.reply.copy_data(batch);
        batch.clear();
    }
}

fn finished() -> Error {
    Error::misuse("this COPY is already finished")
}

impl<T: Buf + Send + 'static> Sink<T> for CopyInSink<T> {
    type Error = Error;

    fn poll_ready(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        match &self.0 {
            // Buffering began only when the connection had room, so the buffer can take more.
            CopyState::Sending(_, batch) if (1..BATCH).contains(&batch.len()) => Poll::Ready(Ok(())),
            _ => self.poll_flush(cx),
        }
    }

    fn start_send(mut self: Pin<&mut Self>, mut data: T) -> Result<(), Error> {
        let CopyState::Sending(operation, batch) = &mut self.0 else { return Err(finished()) };
        if data.remaining() < BATCH {
            batch.put(data);
            return Ok(());
        }
        pass_on(operation, batch);
        while data.has_remaining() {
            operation.pending.reply.copy_data(data.chunk());
            data.advance(data.chunk().len());
        }
        Ok(())
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        let CopyState::Sending(operation, batch) = &mut self.0 else { return Poll::Ready(Err(finished())) };
        pass_on(operation, batch);
        let ready = operation.pending.poll_copy_ready(cx);
        self.1.follow(&ready);
        ready.map_err(|timeout| {
            let timeout = self.1.fail(timeout);
            match std::mem::replace(&mut self.0, CopyState::Ended(Err(timeout.clone()))) {
                CopyState::Sending(operation, _) => operation.fail(timeout),
                _ => timeout,
            }
        })
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        self.poll_finish(cx).map_ok(drop)
    }
}

impl<T> fmt::Debug for CopyInSink<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CopyInSink").finish_non_exhaustive()
    }
}
