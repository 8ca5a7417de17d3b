//! A response's body, which keeps its request's settings.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use http_body::{Body, SizeHint};

use crate::context::Frame;

pin_project_lite::pin_project! {
    /// The body of a response that has passed one of the layers.
    ///
    /// It is polled with the request's settings, so a body that queries while it streams has the request's tenant. That work
    /// is outside the request's transaction, and borrows a connection for each statement.
    pub struct ScopedBody<B> {
        #[pin]
        body: Option<B>,
        frame: Option<Arc<Frame>>,
    }
}

impl<B> ScopedBody<B> {
    /// Gives `body` the settings of the current context.
    pub(super) fn new(body: B) -> Self {
        Self { body: Some(body), frame: Some(Frame::afterwards()) }
    }
}

/// An empty body, which needs no settings.
impl<B> Default for ScopedBody<B> {
    fn default() -> Self {
        Self { body: None, frame: None }
    }
}

impl<B: Body> Body for ScopedBody<B> {
    type Data = B::Data;
    type Error = B::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<http_body::Frame<B::Data>, B::Error>>> {
        let this = self.project();
        match this.body.as_pin_mut().zip(this.frame.as_ref()) {
            Some((body, frame)) => frame.enter(|| body.poll_frame(cx)),
            None => Poll::Ready(None),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.body.as_ref().is_none_or(B::is_end_stream)
    }

    fn size_hint(&self) -> SizeHint {
        self.body.as_ref().map_or(SizeHint::with_exact(0), B::size_hint)
    }
}

impl<B: fmt::Debug> fmt::Debug for ScopedBody<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("ScopedBody").field(&self.body).finish()
    }
}
