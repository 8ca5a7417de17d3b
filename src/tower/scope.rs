//! A scope for each request.

use std::fmt;
use std::task::{Context, Poll};

use tower_layer::Layer;
use tower_service::Service;

use super::{Options, Reply, take_ready};
use crate::Scope;

/// Runs each request in a [`scope`](crate::scope).
#[derive(Clone)]
pub struct ScopeLayer<O = Scope> {
    options: O,
}

impl ScopeLayer {
    /// Makes the layer.
    ///
    /// ```no_run
    /// let layer = scopepool::tower::ScopeLayer::new();
    /// ```
    pub fn new() -> Self {
        Self { options: Scope::new() }
    }

    /// Makes each request's scope from the request, as for its tenant. A local transaction that is left
    /// open rolls back, whatever [`Scope::commit_unfinished`] says, as this layer knows no success.
    ///
    /// ```
    /// # use scopepool::{Scope, tower::ScopeLayer};
    /// #[derive(Clone)]
    /// struct Tenant(String);
    ///
    /// let layer = ScopeLayer::new().options_from(|request: &axum::extract::Request| {
    ///     let tenant = request.extensions().get::<Tenant>();
    ///     Scope::new().setting("app.tenant", tenant.map_or("", |tenant| &tenant.0))
    /// });
    /// ```
    pub fn options_from<O: Fn(&R) -> Scope, R>(self, options: O) -> ScopeLayer<O> {
        ScopeLayer { options }
    }
}

impl Default for ScopeLayer {
    fn default() -> Self {
        Self::new()
    }
}

impl<O> fmt::Debug for ScopeLayer<O> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ScopeLayer").finish_non_exhaustive()
    }
}

impl<S, O: Clone> Layer<S> for ScopeLayer<O> {
    type Service = ScopeService<S, O>;

    fn layer(&self, service: S) -> Self::Service {
        ScopeService { service, layer: self.clone() }
    }
}

/// The service that [`ScopeLayer`] makes.
#[derive(Clone, Debug)]
pub struct ScopeService<S, O = Scope> {
    service: S,
    layer: ScopeLayer<O>,
}

impl<S, O, R> Service<R> for ScopeService<S, O>
where
    S: Service<R, Future: Send, Response: Send, Error: Send> + Clone + Send + 'static,
    O: Options<R, Scope>,
    R: Send + 'static,
{
    type Response = S::Response;
    type Error = S::Error;
    type Future = Reply<S::Response, S::Error>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.service.poll_ready(cx)
    }

    fn call(&mut self, request: R) -> Self::Future {
        let (mut service, scope) = (take_ready(&mut self.service), self.layer.options.of(&request));
        Box::pin(scope.contain(async move { service.call(request).await }))
    }
}
