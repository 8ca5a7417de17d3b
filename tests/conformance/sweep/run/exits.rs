//! The steps that leave their context. Row-level security shows whether they have kept their tenant.

use std::convert::Infallible;
use std::future::ready;
use std::io::Cursor;
use std::sync::{Arc, Mutex};

use conformance::Failure;
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, TryFutureExt, stream};
use http_body_util::{BodyExt, StreamBody};
use scopepool::tower::ScopeLayer;
use scopepool::{ErrorKind, Propagation, Transaction, scope};
use tower::{Layer, ServiceExt, service_fn};

use super::{Ending, OWNED, Place, Run};
use crate::fault::PATIENCE;
use crate::program::Exit;

impl Run {
    pub(super) async fn read_outside(self: &Arc<Self>, exit: Exit, place: Place) -> Ending {
        let is_detached = matches!(exit, Exit::Spawn | Exit::SpawnBlocking);
        let db = if is_detached { self.strict.clone() } else { self.pools[0].clone() };
        let (run, tenant) = (self.clone(), if exit == Exit::PastSetLocal { Some('b') } else { place.tenant });
        let needs_deadline = self.fault.is_some_and(crate::fault::Fault::needs_deadlines);
        // No transaction's timeout covers this read, and it can outlive its step.
        let read = async move {
            let limit = if needs_deadline { PATIENCE } else { harness::PATIENCE };
            match tokio::time::timeout(limit, db.first(OWNED)).await.map_err(|_| Failure::own())? {
                Err(refusal)
                    if refusal.kind == Some(ErrorKind::Misuse)
                        && (is_detached || exit == Exit::PastSetLocal) =>
                {
                    Ok(())
                }
                sum => sum.map(|sum| run.check_sum(tenant, sum)),
            }
        };
        let work = async {
            match exit {
                Exit::Spawn => tokio::spawn(scope(read)).await.unwrap(),
                Exit::SpawnBlocking => {
                    let runtime = tokio::runtime::Handle::current();
                    tokio::task::spawn_blocking(move || runtime.block_on(read)).await.unwrap()
                }
                Exit::Attached => scopepool::spawn(read).await.unwrap(),
                Exit::Body => in_a_body(read.boxed()).await,
                Exit::Hook => Ok(scopepool::after_commit(read.map(drop)).await?),
                Exit::PastSetLocal => {
                    let own = Transaction::new().propagation(Propagation::RequiresNew);
                    let own = if needs_deadline { own.timeout(PATIENCE) } else { own };
                    let set = "SET LOCAL ROLE NONE; SET LOCAL ROLE b; SET LOCAL app.tenant = 'b'";
                    let inner = own.run(read).boxed();
                    own.run(async {
                        self.pools[0].execute_text(set).await?;
                        inner.await
                    })
                    .await
                }
            }
        };
        self.statement(&place, work).await
    }
}

/// Runs `read` when another task polls the body of a response that has passed `ScopeLayer`.
async fn in_a_body(read: BoxFuture<'static, Ending>) -> Ending {
    let frames = stream::once(read.map_ok(|()| http_body::Frame::data(Cursor::new(String::new()))));
    let body = StreamBody::new(frames).boxed_unsync();
    let body = Arc::new(Mutex::new(Some(body)));
    let respond = service_fn(move |()| {
        ready(Ok::<_, Infallible>(http::Response::new(body.lock().unwrap().take().unwrap())))
    });
    let response = ScopeLayer::new().layer(respond).oneshot(()).boxed().await.unwrap();
    tokio::spawn(response.into_body().collect()).await.unwrap().map(drop)
}
