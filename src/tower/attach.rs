//! A layer that runs every request in one given context.

use std::task::Poll;

use tower_layer::Layer;
use tower_service::Service;

use super::{Reply, take_ready};
use crate::Context;

/// Runs each request [attached](Context::attach) to a given context, such as a test's sandbox.
///
/// A server runs its requests in tasks of its own, which are outside the context that started it. Add this layer last, so that
/// it is around the others. Like those, it ends with the response's head.
///
/// ```
/// use axum::{Router, routing::get};
/// use scopepool::{Context, tower::AttachLayer};
///
/// let app: Router = Router::new().route("/", get(async || "hello")).layer(AttachLayer::new(Context::current()));
/// ```
#[derive(Clone, Debug)]
pub struct AttachLayer {
    context: Context,
}

impl AttachLayer {
    /// Makes the layer.
    ///
    /// ```no_run
    /// let layer = scopepool::tower::AttachLayer::new(scopepool::Context::current());
    /// ```
    pub fn new(context: Context) -> Self {
        Self { context }
    }
}

impl<S> Layer<S> for AttachLayer {
    type Service = AttachService<S>;

    fn layer(&self, service: S) -> Self::Service {
        AttachService { service, context: self.context.clone() }
    }
}

/// The service that [`AttachLayer`] makes.
#[derive(Clone, Debug)]
pub struct AttachService<S> {
    service: S,
    context: Context,
}

impl<S, R> Service<R> for AttachService<S>
where
    S: Service<R, Future: Send, Response: Send, Error: Send> + Clone + Send + 'static,
    R: Send + 'static,
{
    type Response = S::Response;
    type Error = S::Error;
    type Future = Reply<S::Response, S::Error>;

    fn poll_ready(&mut self, cx: &mut std::task::Context<'_>) -> Poll<Result<(), S::Error>> {
        self.service.poll_ready(cx)
    }

    fn call(&mut self, request: R) -> Self::Future {
        let mut service = take_ready(&mut self.service);
        Box::pin(self.context.attach(async move { service.call(request).await }))
    }
}
