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
mod transaction;

use std::future::Future;
use std::pin::Pin;
use std::task::{Context, Poll};

use tower_layer::Layer;
use tower_service::Service;
pub use transaction::{Rollback, TransactionLayer, TransactionService};

use crate::scope;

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
