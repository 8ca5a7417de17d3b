//! A transaction for each request.

use std::any::Any;
use std::task::{Context, Poll};

use http::{Request, Response, StatusCode};
use tower_layer::Layer;
use tower_service::Service;

use super::{Reply, grpc, take_ready};
use crate::{Error, Transaction};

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
