//! A transaction for each request.

use std::any::Any;
use std::fmt;
use std::task::{Context, Poll};

use http::response::Parts;
use http::{HeaderValue, Request, Response, StatusCode};
use tower_layer::Layer;
use tower_service::Service;
use tracing::Instrument;

use super::usage::UsageRecorder;
use super::{Options, Reply, ScopedBody, Uncommitted, grpc, take_ready};
use crate::{Error, Transaction};

/// In a response's extensions, makes [`TransactionLayer`] roll back and send the response as it is.
///
/// This is for a protocol that fails with status 200, as GraphQL does.
///
/// ```
/// let mut response = http::Response::new(r#"{"errors": [{"message": "out of stock"}]}"#);
/// response.extensions_mut().insert(scopepool::tower::Rollback);
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Rollback;

/// Runs each request in a transaction, which commits before the response leaves.
///
/// It commits on a status below 400 and rolls back on any other, on [`Rollback`], on a service error,
/// and when the client hangs up. If the commit fails or the transaction times out, the response is replaced by
/// an empty 500 with the [`Error`] in its extensions.
///
/// A gRPC or gRPC-Web call that fails has status 200 and a `grpc-status` in its head. That rolls back
/// too, and a failed commit reaches such a client as a gRPC status.
#[derive(Clone)]
#[must_use]
pub struct TransactionLayer<F = (), O = Transaction> {
    options: O,
    commits: Predicate,
    on_failure: F,
}

#[derive(Clone, Copy, Debug)]
enum Predicate {
    Status(fn(StatusCode) -> bool),
    Head(fn(&Parts) -> bool),
}

impl Predicate {
    fn accepts(self, head: &Parts) -> bool {
        let has_failed = head.extensions.get::<Rollback>().is_some() || grpc::has_failed(&head.headers);
        !has_failed
            && match self {
                Self::Status(commits) => commits(head.status),
                Self::Head(commits) => commits(head),
            }
    }
}

/// Makes the response to a request whose transaction did not commit. `()` makes the default one.
pub trait OnFailure<B> {
    /// `grpc` is the call's content type, if it is one of gRPC's.
    fn respond(&self, error: &Error, grpc: Option<HeaderValue>) -> Response<B>;
}

impl<B: Default> OnFailure<B> for () {
    fn respond(&self, error: &Error, grpc: Option<HeaderValue>) -> Response<B> {
        let mut response = Response::new(B::default());
        match grpc {
            Some(content_type) => *response.headers_mut() = grpc::failure(content_type, error),
            None => *response.status_mut() = StatusCode::INTERNAL_SERVER_ERROR,
        }
        response
    }
}

impl<B, F: Fn(&Error) -> Response<B>> OnFailure<B> for F {
    fn respond(&self, error: &Error, _: Option<HeaderValue>) -> Response<B> {
        self(error)
    }
}

impl TransactionLayer {
    /// A layer with the default [`Transaction`].
    ///
    /// ```no_run
    /// let layer = scopepool::tower::TransactionLayer::new();
    /// ```
    pub fn new() -> Self {
        let commits = Predicate::Status(|status| status.as_u16() < 400);
        Self { options: Transaction::new(), commits, on_failure: () }
    }
}

impl<F> TransactionLayer<F> {
    /// The options of each request's transaction.
    ///
    /// ```no_run
    /// let layer = scopepool::tower::TransactionLayer::new().options(scopepool::Transaction::new().read_only(true));
    /// ```
    pub fn options(mut self, transaction: Transaction) -> Self {
        self.options = transaction;
        self
    }

    /// Makes each request's options from the request, as to make a `GET` read-only. It replaces
    /// [`options`](Self::options).
    ///
    /// ```no_run
    /// let layer = scopepool::tower::TransactionLayer::new()
    ///     .options_from(|request: &axum::extract::Request| scopepool::Transaction::new().read_only(request.method().is_safe()));
    /// ```
    pub fn options_from<O: Fn(&R) -> Transaction, R>(self, options: O) -> TransactionLayer<F, O> {
        TransactionLayer { options, commits: self.commits, on_failure: self.on_failure }
    }
}

impl<F, O> TransactionLayer<F, O> {
    /// Which statuses commit.
    ///
    /// ```no_run
    /// let layer = scopepool::tower::TransactionLayer::new().commit_when(|status| status.is_success());
    /// ```
    pub fn commit_when(mut self, commits: fn(StatusCode) -> bool) -> Self {
        self.commits = Predicate::Status(commits);
        self
    }

    /// Which responses commit, by their whole head. It replaces [`commit_when`](Self::commit_when).
    /// [`Rollback`] and a failed gRPC call roll back whatever it says.
    ///
    /// ```no_run
    /// let layer = scopepool::tower::TransactionLayer::new().commit_when_head(|head| !head.headers.contains_key("x-dry-run"));
    /// ```
    pub fn commit_when_head(mut self, commits: fn(&Parts) -> bool) -> Self {
        self.commits = Predicate::Head(commits);
        self
    }

    /// Your own response to a request whose commit failed, or whose transaction timed out.
    ///
    /// ```no_run
    /// use axum::{http::StatusCode, response::IntoResponse};
    ///
    /// let layer = scopepool::tower::TransactionLayer::new().on_failure(|_| StatusCode::CONFLICT.into_response());
    /// ```
    pub fn on_failure<G: Fn(&Error) -> Response<B>, B>(self, respond: G) -> TransactionLayer<G, O> {
        TransactionLayer { options: self.options, commits: self.commits, on_failure: respond }
    }
}

impl<F, O> fmt::Debug for TransactionLayer<F, O> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TransactionLayer").finish_non_exhaustive()
    }
}

impl Default for TransactionLayer {
    fn default() -> Self {
        Self::new()
    }
}

impl<S, F: Clone, O: Clone> Layer<S> for TransactionLayer<F, O> {
    type Service = TransactionService<S, F, O>;

    fn layer(&self, service: S) -> Self::Service {
        TransactionService { service, layer: self.clone() }
    }
}

/// The service that [`TransactionLayer`] makes.
#[derive(Clone, Debug)]
pub struct TransactionService<S, F = (), O = Transaction> {
    service: S,
    layer: TransactionLayer<F, O>,
}

impl<S, F, O, R, B> Service<R> for TransactionService<S, F, O>
where
    S: Service<R, Response = Response<B>, Future: Send, Error: Send> + Clone + Send + 'static,
    R: Send + 'static,
    F: OnFailure<B> + Clone + Send + 'static,
    O: Options<R, Transaction>,
    B: Send + 'static,
{
    type Response = Response<ScopedBody<B>>;
    type Error = S::Error;
    type Future = Reply<Self::Response, S::Error>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.service.poll_ready(cx)
    }

    fn call(&mut self, request: R) -> Self::Future {
        let (mut service, transaction) = (take_ready(&mut self.service), self.layer.options.of(&request));
        let (commits, on_failure) = (self.layer.commits, self.layer.on_failure.clone());
        // The request can be of any type. If it is not an HTTP request, the response still shows its protocol.
        let as_http = (&request as &dyn Any).downcast_ref::<Request<B>>();
        let mut protocol = as_http.and_then(|request| grpc::content_type(request.headers()));
        Box::pin(async move {
            let usage = UsageRecorder::new();
            let run = transaction.run(async {
                usage.attach();
                let (head, body) = service
                    .call(request)
                    .await
                    .map_err(|error| Uncommitted::Replied(Err(error)))?
                    .map(ScopedBody::new)
                    .into_parts();
                if !commits.accepts(&head) {
                    return Err(Uncommitted::Replied(Ok(Response::from_parts(head, body))));
                }
                protocol = grpc::content_type(&head.headers).or(protocol.take());
                Ok(Response::from_parts(head, body))
            });
            match run.instrument(usage.span()).await {
                Ok(response) => Ok(response),
                Err(Uncommitted::Replied(reply)) => reply,
                Err(Uncommitted::Failed(error)) => {
                    tracing::error!(error = %error.redacted(), "the request's transaction did not commit");
                    let mut response = on_failure.respond(&error, protocol).map(ScopedBody::new);
                    response.extensions_mut().insert(error);
                    Ok(response)
                }
            }
        })
    }
}
