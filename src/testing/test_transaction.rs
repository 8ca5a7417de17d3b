//! Diesel's test transaction. On a pool of one it lasts for as long as the connection would, whatever handles come and go.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use super::Sandbox;
use crate::context::{Frame, OpenLevel, SandboxHost};
use crate::manager::Begin;
use crate::runtime::{spawn, unless};
use crate::{Error, Handle, Manager};

/// How often the sandbox checks whether it is still wanted.
const REVIEW: Duration = Duration::from_millis(20);

/// Puts all later work of the pool in a new sandbox, until the pool is closed or dropped. It does nothing, and returns
/// false, unless the pool has one connection and no context is current.
pub async fn begin<M: Manager>(handle: &Handle<M>) -> Result<bool, Error> {
    let pool = &handle.pool;
    if pool.status().max_size > 1 || Frame::current().is_some() {
        return Ok(false);
    }
    let real = OpenLevel::root(Begin::default(), None);
    let sandbox: Arc<dyn SandboxHost> = Sandbox::around(&real);
    let host: Arc<dyn Any + Send + Sync> = Arc::new(sandbox.clone());
    *pool.shared.host.get_or_init(Default::default).lock() = Some(Arc::downgrade(&host));
    handle.hosts_connection(&*sandbox).await?;
    let (shared, closing) = (Arc::downgrade(&pool.shared), pool.shared.closing());
    // The sandbox's connection keeps the pool alive, so one reference does not count.
    let is_wanted = move || {
        let current = || shared.upgrade()?.host.get()?.lock().as_ref()?.upgrade();
        shared.strong_count() > 1 && current().is_some_and(|current| Arc::ptr_eq(&current, &host))
    };
    spawn(async move {
        let _rolls_back_when_dropped = real;
        unless(closing, async move {
            while is_wanted() {
                tokio::time::sleep(REVIEW).await;
            }
        })
        .await;
    });
    Ok(true)
}

/// Rolls that sandbox back.
pub fn end<M: Manager>(handle: &Handle<M>) {
    handle.pool.shared.host.get().into_iter().for_each(|host| *host.lock() = None);
}
