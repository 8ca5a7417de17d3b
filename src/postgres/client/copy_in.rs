//! Sending the data of a `COPY … FROM STDIN`.

use std::fmt;
use std::future::poll_fn;
use std::marker::PhantomData;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Buf;
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, Sink};

use super::operation::Operation;
use crate::Error;
use crate::postgres::wire::Reply;

enum Stage {
    Sending(Box<Operation>),
    Ending(BoxFuture<'static, Result<u64, Error>>),
    Ended(Result<u64, Error>),
}

/// A [`Sink`] for the data of a `COPY … FROM STDIN`. Dropped unfinished, it keeps no rows and dooms
/// its transaction.
#[must_use = "no row is kept unless the sink is finished"]
pub struct CopyInSink<T>(Stage, PhantomData<Box<T>>);

impl<T: Buf + Send + 'static> CopyInSink<T> {
    pub(super) fn new(mut operation: Operation) -> Self {
        operation.become_sink();
        Self(Stage::Sending(Box::new(operation)), PhantomData)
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
                Stage::Sending(operation) => {
                    operation.reply().end_copy(true);
                    let part = ready!(operation.poll_part(cx));
                    if let Some(end) = part.end
                        && let Stage::Sending(operation) = std::mem::replace(&mut self.0, Stage::Ended(Ok(0)))
                    {
                        self.0 = Stage::Ending(operation.finish(end.map(|()| part.summary.affected)).boxed());
                    }
                }
                Stage::Ending(ending) => self.0 = Stage::Ended(ready!(ending.poll_unpin(cx))),
                Stage::Ended(result) => return Poll::Ready(result.clone()),
            }
        }
    }

    fn reply(&self) -> Result<&Reply, Error> {
        match &self.0 {
            Stage::Sending(operation) => Ok(operation.reply()),
            _ => Err(Error::misuse("this COPY is already finished")),
        }
    }
}

impl<T: Buf + Send + 'static> Sink<T> for CopyInSink<T> {
    type Error = Error;

    fn poll_ready(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        let Stage::Sending(operation) = &mut self.0 else { return Poll::Ready(self.reply().map(drop)) };
        operation.poll_copy_ready(cx).map_err(|timeout| {
            match std::mem::replace(&mut self.0, Stage::Ended(Err(timeout.clone()))) {
                Stage::Sending(operation) => operation.fail(timeout),
                _ => timeout,
            }
        })
    }

    fn start_send(self: Pin<&mut Self>, mut data: T) -> Result<(), Error> {
        while data.has_remaining() {
            self.reply()?.copy_data(data.chunk());
            data.advance(data.chunk().len());
        }
        Ok(())
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        self.poll_ready(cx)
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
