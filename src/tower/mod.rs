//! Tower layers that give each request a scope or a transaction.
//!
//! Both take a connection only when the request first runs SQL, and both end when the service
//! returns the response's head. A streamed body is polled after that. It has the request's settings,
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

mod attach;
mod body;
mod grpc;
mod scope;
mod transaction;
mod usage;

use std::future::Future;
use std::pin::Pin;

pub use attach::{AttachLayer, AttachService};
pub use body::ScopedBody;
pub use scope::{Http, NotHttp, ScopeLayer, ScopeService};
pub use transaction::{Rollback, TransactionLayer, TransactionService};

use crate::{Error, Scope, Transaction};

type Reply<T, E> = Pin<Box<dyn Future<Output = Result<T, E>> + Send>>;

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

/// Takes the service that `poll_ready` readied, so that it is called inside the context.
fn take_ready<S: Clone>(service: &mut S) -> S {
    let unready = service.clone();
    std::mem::replace(service, unready)
}

/// Gives the options of a request's context: always the same, or what a function makes of the request.
pub trait Options<R, T> {
    /// The options for `request`.
    fn of(&self, request: &R) -> T;
}

impl<R> Options<R, Scope> for Scope {
    fn of(&self, _: &R) -> Scope {
        self.clone()
    }
}

impl<R> Options<R, Transaction> for Transaction {
    fn of(&self, _: &R) -> Transaction {
        self.clone()
    }
}

impl<R, T, F: Fn(&R) -> T> Options<R, T> for F {
    fn of(&self, request: &R) -> T {
        self(request)
    }
}
