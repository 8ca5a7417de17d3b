//! Tower layers that give each request a scope or a transaction.
//!
//! Both take a connection only when the request first runs SQL, and both end when the service
//! returns the response's head. A streamed body is polled after that, outside the context: it
//! borrows a connection for each statement, and its work is not part of the transaction. A row
//! stream opened in the request's transaction and moved into the body makes the commit fail, so
//! leave [`TransactionLayer`] off routes that stream rows.
//!
//! ```
//! use axum::{Router, routing::get};
//! use scopepool::tower::{ScopeLayer, TransactionLayer};
//!
//! let app: Router = Router::new()
//!     .route("/orders", get(async || "in a transaction").layer(TransactionLayer::new()))
//!     .route("/report", get(async || "in a scope"))
//!     .layer(ScopeLayer::new());
//! ```

mod grpc;

use std::any::Any;
use std::future::Future;
use std::pin::Pin;
use std::task::{Context, Poll};

use http::{Request, Response, StatusCode};
use tower_layer::Layer;
use tower_service::Service;

use crate::{Error, Transaction, scope};

type Reply<T, E> = Pin<Box<dyn Future<Output = Result<T, E>> + Send>>;

/// Takes the service that `poll_ready` readied, so that it is called inside the context.
fn take_ready<S: Clone>(service: &mut S) -> S {
    let unready = service.clone();
    std::mem::replace(service, unready)
}

/// Runs each request in a [`scope`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ScopeLayer;

impl ScopeLayer {
    /// Makes the layer.
    pub fn new() -> Self {
        Self
    }
}

impl<S> Layer<S> for ScopeLayer {
    type Service = ScopeService<S>;

    fn layer(&self, service: S) -> Self::Service {
        ScopeService(service)
    }
}

/// The service that [`ScopeLayer`] makes.
#[derive(Clone, Debug)]
pub struct ScopeService<S>(S);

impl<S, R> Service<R> for ScopeService<S>
where
    S: Service<R, Future: Send, Response: Send, Error: Send> + Clone + Send + 'static,
    R: Send + 'static,
{
    type Response = S::Response;
    type Error = S::Error;
    type Future = Reply<S::Response, S::Error>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.0.poll_ready(cx)
    }

    fn call(&mut self, request: R) -> Self::Future {
        let mut service = take_ready(&mut self.0);
        Box::pin(scope(async move { service.call(request).await }))
    }
}

/// Runs each request in a transaction, which commits before the response leaves.
///
/// It commits on a status below 400 and rolls back on any other, on a service error, and when the
/// client hangs up. If the commit fails or the transaction times out, the response is replaced by
/// an empty 500 with the [`Error`] in its extensions.
///
/// A gRPC or gRPC-Web call that fails has status 200 and a `grpc-status` in its head. That rolls back
/// too, and a failed commit reaches such a client as a gRPC status.
#[derive(Clone, Debug)]
#[must_use]
pub struct TransactionLayer {
    transaction: Transaction,
    commits: fn(StatusCode) -> bool,
}

impl TransactionLayer {
    /// A layer with the default [`Transaction`].
    pub fn new() -> Self {
        Self { transaction: Transaction::new(), commits: |status| status.as_u16() < 400 }
    }

    /// The options of each request's transaction.
    pub fn options(mut self, transaction: Transaction) -> Self {
        self.transaction = transaction;
        self
    }

    /// Which statuses commit.
    pub fn commit_when(mut self, commits: fn(StatusCode) -> bool) -> Self {
        self.commits = commits;
        self
    }
}

impl Default for TransactionLayer {
    fn default() -> Self {
        Self::new()
    }
}

impl<S> Layer<S> for TransactionLayer {
    type Service = TransactionService<S>;

    fn layer(&self, service: S) -> Self::Service {
        TransactionService { service, layer: self.clone() }
    }
}

/// The service that [`TransactionLayer`] makes.
#[derive(Clone, Debug)]
pub struct TransactionService<S> {
    service: S,
    layer: TransactionLayer,
}

/// Why a request's transaction did not commit.
enum Uncommitted<T, E> {
    Replied(Result<T, E>),
    Failed(Error),
}

impl<T, E> From<Error> for Uncommitted<T, E> {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl<S, R, B> Service<R> for TransactionService<S>
where
    S: Service<R, Response = Response<B>, Future: Send, Error: Send> + Clone + Send + 'static,
    R: Send + 'static,
    B: Default + Send + 'static,
{
    type Response = Response<B>;
    type Error = S::Error;
    type Future = Reply<Response<B>, S::Error>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.service.poll_ready(cx)
    }

    fn call(&mut self, request: R) -> Self::Future {
        let (mut service, commits) = (take_ready(&mut self.service), self.layer.commits);
        let transaction = self.layer.transaction.clone();
        // The request can be of any type. If this is not it, the response still shows its protocol.
        let as_http = (&request as &dyn Any).downcast_ref::<Request<B>>();
        let mut protocol = as_http.and_then(|request| grpc::content_type(request.headers()));
        Box::pin(async move {
            let run = transaction.run(async {
                match service.call(request).await {
                    Ok(response) if commits(response.status()) && !grpc::has_failed(response.headers()) => {
                        protocol = grpc::content_type(response.headers()).or(protocol.take());
                        Ok(response)
                    }
                    reply => Err(Uncommitted::Replied(reply)),
                }
            });
            match run.await {
                Ok(response) => Ok(response),
                Err(Uncommitted::Replied(reply)) => reply,
                Err(Uncommitted::Failed(error)) => {
                    tracing::error!(%error, "the request's transaction did not commit");
                    let mut response = Response::new(B::default());
                    match protocol {
                        Some(content_type) => *response.headers_mut() = grpc::failure(content_type, &error),
                        None => *response.status_mut() = StatusCode::INTERNAL_SERVER_ERROR,
                    }
                    response.extensions_mut().insert(error);
                    Ok(response)
                }
            }
        })
    }
}
