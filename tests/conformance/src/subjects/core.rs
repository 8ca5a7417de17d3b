//! The methods of scopepool's own pool and handle, without their manager's type.

use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, TryFutureExt};
use scopepool::coordinator::Builder;
use scopepool::manager::TwoPhase;
use scopepool::pool::{Drained, Status, WriteToken};
use scopepool::{Error, Handle, Isolation, Manager, Pool};

use super::Pending;

pub trait CorePool: Sync {
    fn status(&self) -> Status;
    fn clear(&self);
    fn close(&self) -> BoxFuture<'static, ()>;
    fn drain(&self, timeout: Duration) -> BoxFuture<'static, Drained>;
    fn is_closed(&self) -> bool;
    fn ping(&self) -> Pending<'_>;
    fn write_token(&self) -> Pending<'_, Option<WriteToken>>;
    /// Adds it to a coordinator, under `name`.
    fn join(&self, coordinator: Builder, name: &str) -> Builder;
}

impl<M: TwoPhase> CorePool for Pool<M> {
    fn join(&self, coordinator: Builder, name: &str) -> Builder {
        coordinator.pool(name, self)
    }

    fn status(&self) -> Status {
        self.status()
    }

    fn clear(&self) {
        self.clear();
    }

    fn close(&self) -> BoxFuture<'static, ()> {
        self.close().boxed()
    }

    fn drain(&self, timeout: Duration) -> BoxFuture<'static, Drained> {
        self.drain(timeout).boxed()
    }

    fn is_closed(&self) -> bool {
        self.is_closed()
    }

    fn ping(&self) -> Pending<'_> {
        self.ping().err_into().boxed()
    }

    fn write_token(&self) -> Pending<'_, Option<WriteToken>> {
        self.write_token().err_into().boxed()
    }
}

pub trait CoreHandle: Sync {
    fn begin(&self) -> Pending<'_>;
    fn commit(&self) -> Pending<'_>;
    fn rollback(&self) -> Pending<'_>;
    fn set_isolation(&self, isolation: Isolation) -> Result<(), Error>;
    fn set_read_only(&self, on: bool) -> Result<(), Error>;
}

impl<M: Manager> CoreHandle for Handle<M> {
    fn begin(&self) -> Pending<'_> {
        self.begin().err_into().boxed()
    }

    fn commit(&self) -> Pending<'_> {
        self.commit().err_into().boxed()
    }

    fn rollback(&self) -> Pending<'_> {
        self.rollback().err_into().boxed()
    }

    fn set_isolation(&self, isolation: Isolation) -> Result<(), Error> {
        self.set_isolation(isolation)
    }

    fn set_read_only(&self, on: bool) -> Result<(), Error> {
        self.set_read_only(on)
    }
}
