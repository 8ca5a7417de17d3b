//! A scope for each request.

use std::fmt;
use std::marker::PhantomData;
use std::task::{Context, Poll};

use http::Response;
use tower_layer::Layer;
use tower_service::Service;
use tracing::Instrument;

use super::transaction::OnFailure;
use super::usage::UsageRecorder;
use super::{Options, Reply, ScopedBody, Uncommitted, grpc, take_ready};
use crate::Scope;

/// Runs each request in a [`Scope`], and gives its settings to the response's body too.
///
/// A local transaction that a request leaves open is rolled back. If that loses a write, a successful response is replaced
/// by an empty 500, or a gRPC status, with the [`Error`](crate::Error) in its extensions.
///
/// For a service whose responses are not HTTP's, see [`not_http`](Self::not_http).
#[derive(Clone)]
pub struct ScopeLayer<O = Scope, P = Http> {
    options: O,
    protocol: PhantomData<P>,
}

/// Marks a [`ScopeLayer`] for a service that gives an [`http::Response`].
#[derive(Clone, Copy, Debug)]
pub struct Http;

/// Marks a [`ScopeLayer`] that passes any response on as it is.
#[derive(Clone, Copy, Debug)]
pub struct NotHttp;

impl ScopeLayer {
    /// Makes the layer.
    ///
    /// ```no_run
    /// let layer = scopepool::tower::ScopeLayer::new();
    /// ```
    pub fn new() -> Self {
        Self { options: Scope::new(), protocol: PhantomData }
    }
}

impl<P> ScopeLayer<Scope, P> {
    /// Makes each request's scope from the request, as for its tenant. A local transaction that is left
    /// open rolls back, whatever [`Scope::commit_unfinished`] says.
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
    pub fn options_from<O: Fn(&R) -> Scope, R>(self, options: O) -> ScopeLayer<O, P> {
        ScopeLayer { options, protocol: PhantomData }
    }
}

impl<O> ScopeLayer<O> {
    /// Makes it a layer for any Tower service. It then follows the rules of a plain [`scope`](crate::scope), and its settings end
    /// with the service's future.
    ///
    /// ```no_run
    /// let layer = scopepool::tower::ScopeLayer::new().not_http();
    /// ```
    pub fn not_http(self) -> ScopeLayer<O, NotHttp> {
        ScopeLayer { options: self.options, protocol: PhantomData }
    }
}

impl Default for ScopeLayer {
    fn default() -> Self {
        Self::new()
    }
}

impl<O, P> fmt::Debug for ScopeLayer<O, P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ScopeLayer").finish_non_exhaustive()
    }
}

impl<S, O: Clone, P: Clone> Layer<S> for ScopeLayer<O, P> {
    type Service = ScopeService<S, O, P>;

    fn layer(&self, service: S) -> Self::Service {
        ScopeService { service, layer: self.clone() }
    }
}

/// The service that [`ScopeLayer`] makes.
#[derive(Clone, Debug)]
pub struct ScopeService<S, O = Scope, P = Http> {
    service: S,
    layer: ScopeLayer<O, P>,
}

impl<S, O, R, B> Service<R> for ScopeService<S, O>
where
    S: Service<R, Response = Response<B>, Future: Send, Error: Send> + Clone + Send + 'static,
    O: Options<R, Scope>,
    R: Send + 'static,
    B: Send + 'static,
{
    type Response = Response<ScopedBody<B>>;
    type Error = S::Error;
    type Future = Reply<Self::Response, S::Error>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.service.poll_ready(cx)
    }

    fn call(&mut self, request: R) -> Self::Future {
        let (mut service, scope) = (take_ready(&mut self.service), self.layer.options.of(&request));
        Box::pin(async move {
            let (mut protocol, usage) = (None, UsageRecorder::new());
            let run = scope.commit_unfinished(false).run(async {
                usage.attach();
                match service.call(request).await.map(|response| response.map(ScopedBody::new)) {
                    Ok(response)
                        if response.status().as_u16() < 400 && !grpc::has_failed(response.headers()) =>
                    {
                        protocol = grpc::content_type(response.headers());
                        Ok(response)
                    }
                    failed => Err(Uncommitted::Replied(failed)),
                }
            });
            match run.instrument(usage.span()).await {
                Ok(response) => Ok(response),
                Err(Uncommitted::Replied(reply)) => reply,
                Err(Uncommitted::Failed(error)) => {
                    tracing::error!(error = %error.redacted(), "the request has left a transaction open");
                    let mut response = ().respond(&error, protocol);
                    response.extensions_mut().insert(error);
                    Ok(response)
                }
            }
        })
    }
}

impl<S, O, R> Service<R> for ScopeService<S, O, NotHttp>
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
        Box::pin(async move {
            let usage = UsageRecorder::new();
            let run = scope.contain(async {
                usage.attach();
                service.call(request).await
            });
            run.instrument(usage.span()).await
        })
    }
}
