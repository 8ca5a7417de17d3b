//! Sending the data of a `COPY … FROM STDIN`.

use std::fmt;
use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Buf;
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, Sink};

use super::streams::Operation;
use crate::handle::Lease;
use crate::postgres::session::Flight;
use crate::{Error, Postgres};

enum Stage<T> {
    Sending(Pin<Box<tokio_postgres::CopyInSink<T>>>, Operation),
    Ending(BoxFuture<'static, Result<u64, Error>>),
    Ended(Result<u64, Error>),
}

/// A [`Sink`] for the data of a `COPY … FROM STDIN`. Dropped unfinished, it keeps no rows and dooms
/// its transaction.
#[must_use = "no row is kept unless the sink is finished"]
pub struct CopyInSink<T>(Stage<T>);

impl<T: Buf + Send + 'static> CopyInSink<T> {
    pub(super) fn new(
        sink: tokio_postgres::CopyInSink<T>,
        flight: Flight,
        mut lease: Lease<Postgres>,
    ) -> Self {
        lease.linger(true);
        Self(Stage::Sending(Box::pin(sink), Operation { flight, lease }))
    }

    /// Completes the `COPY`, and returns how many rows it added.
    pub async fn finish(&mut self) -> Result<u64, Error> {
        poll_fn(|cx| self.poll_finish(cx)).await
    }

    fn poll_finish(&mut self, cx: &mut Context<'_>) -> Poll<Result<u64, Error>> {
        loop {
            self.0 = match &mut self.0 {
                Stage::Sending(sink, _) => {
                    let result = ready!(sink.as_mut().poll_finish(cx)).map_err(Error::from);
                    let Stage::Sending(_, operation) = std::mem::replace(&mut self.0, Stage::Ended(Ok(0)))
                    else {
                        unreachable!("it was just matched")
                    };
                    Stage::Ending(operation.end(result, true).boxed())
                }
                Stage::Ending(ending) => Stage::Ended(ready!(ending.poll_unpin(cx))),
                Stage::Ended(result) => return Poll::Ready(result.clone()),
            };
        }
    }

    fn sink(&mut self) -> Result<Pin<&mut tokio_postgres::CopyInSink<T>>, Error> {
        match &mut self.0 {
            Stage::Sending(sink, _) => Ok(sink.as_mut()),
            _ => Err(Error::misuse("this COPY is already finished")),
        }
    }
}

impl<T: Buf + Send + 'static> Sink<T> for CopyInSink<T> {
    type Error = Error;

    fn poll_ready(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        self.sink()?.poll_ready(cx).map_err(Error::from)
    }

    fn start_send(mut self: Pin<&mut Self>, data: T) -> Result<(), Error> {
        Ok(self.sink()?.start_send(data)?)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        self.sink()?.poll_flush(cx).map_err(Error::from)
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
