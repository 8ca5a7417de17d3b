//! One pool as the coordinator uses it, whatever its resource.

use std::any::Any;
use std::panic::Location;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::BoxFuture;

use crate::manager::{Decision, Outcome, Participant, TwoPhase};
use crate::pool::AnyCheckout;
use crate::pool::Checkout;
use crate::{Credentials, Error, Pool};

type Call<'a, T = ()> = BoxFuture<'a, Result<T, Error>>;

/// A connection to run a call on, and how long the call may take.
pub(super) type On<'a> = (&'a Arc<dyn AnyCheckout>, Duration);

/// [`TwoPhase`], on connections of any type.
pub(super) trait Member: Send + Sync {
    fn owns(&self, held: &Arc<dyn AnyCheckout>) -> bool;
    fn credentials(&self) -> &Option<Credentials>;
    fn is_closed(&self) -> bool;
    fn coordinator(&self) -> Option<Arc<dyn Any + Send + Sync>>;
    fn register(&self, coordinator: Weak<dyn Any + Send + Sync>);
    /// The coordinator's own connection, which takes none of the pool's slots.
    fn connect(&self) -> Call<'_, Arc<dyn AnyCheckout>>;

    fn create_log<'a>(&self, on: On<'a>) -> Call<'a>;
    fn participant<'a>(&self, on: On<'a>) -> Call<'a, Participant>;
    fn record<'a>(&self, on: On<'a>, decision: Decision<'a>, participants: &'a [String]) -> Call<'a>;
    fn prepare<'a>(&self, on: On<'a>, branch: &'a str) -> Call<'a>;
    fn finish<'a>(&self, on: On<'a>, branch: &'a str, outcome: Outcome) -> Call<'a>;
    fn prepared<'a>(&self, on: On<'a>) -> Call<'a, Vec<String>>;
    fn probe<'a>(&self, on: On<'a>, decision: Decision<'a>) -> Call<'a, Option<Outcome>>;
    fn decisions<'a>(
        &self,
        on: On<'a>,
        coordinator: &'a str,
        known: &'a [String],
        limit: usize,
    ) -> Call<'a, Vec<String>>;
    fn forget<'a>(&self, on: On<'a>, coordinator: &'a str, transactions: &'a [String]) -> Call<'a>;
}

pub(super) struct PoolMember<M: TwoPhase> {
    pool: Pool<M>,
    annex: Pool<M>,
}

impl<M: TwoPhase> PoolMember<M> {
    pub fn new(pool: &Pool<M>) -> Self {
        Self { pool: pool.clone(), annex: pool.annex("recovery") }
    }
}

/// Runs a call to the manager. If it is dropped, the connection is destroyed, as the manager may not know that the call
/// has left a transaction open.
async fn step<M: TwoPhase, T, F: Future<Output = Result<T, Error>>>(
    checkout: &Arc<Checkout<M>>,
    what: &'static str,
    limit: Duration,
    call: impl FnOnce() -> F,
) -> Result<T, Error> {
    struct Running<'a, M: TwoPhase>(Option<&'a Checkout<M>>);
    impl<M: TwoPhase> Drop for Running<'_, M> {
        fn drop(&mut self) {
            self.0.into_iter().for_each(Checkout::condemn);
        }
    }
    let mut running = Running(Some(&**checkout));
    let result = checkout.step(what, limit, call).await;
    running.0 = None;
    result
}

macro_rules! forward {
    ($($name:ident($($arg:ident: $type:ty),*) -> $output:ty;)*) => {$(
        fn $name<'a>(&self, (held, limit): On<'a>, $($arg: $type),*) -> Call<'a, $output> {
            let checkout = crate::pool::typed::<M>(held.clone());
            Box::pin(async move {
                let call = || checkout.manager().$name(checkout.connection(), $($arg),*);
                step(&checkout, concat!("the two-phase step `", stringify!($name), "`"), limit, call).await
            })
        }
    )*};
}

impl<M: TwoPhase> Member for PoolMember<M> {
    fn owns(&self, held: &Arc<dyn AnyCheckout>) -> bool {
        let any: &dyn Any = &**held;
        any.downcast_ref::<Checkout<M>>()
            .is_some_and(|checkout| Arc::ptr_eq(&checkout.pool, &self.pool.shared))
    }

    fn credentials(&self) -> &Option<Credentials> {
        &self.pool.credentials
    }

    fn is_closed(&self) -> bool {
        self.annex.is_closed()
    }

    fn coordinator(&self) -> Option<Arc<dyn Any + Send + Sync>> {
        self.pool.shared.coordinator.lock().as_ref()?.upgrade()
    }

    fn register(&self, coordinator: Weak<dyn Any + Send + Sync>) {
        *self.pool.shared.coordinator.lock() = Some(coordinator);
    }

    fn connect(&self) -> Call<'_, Arc<dyn AnyCheckout>> {
        Box::pin(async { Ok(self.annex.acquire_once(Location::caller()).await? as Arc<dyn AnyCheckout>) })
    }

    forward! {
        create_log() -> ();
        participant() -> Participant;
        record(decision: Decision<'a>, participants: &'a [String]) -> ();
        prepare(branch: &'a str) -> ();
        finish(branch: &'a str, outcome: Outcome) -> ();
        prepared() -> Vec<String>;
        probe(decision: Decision<'a>) -> Option<Outcome>;
        decisions(coordinator: &'a str, known: &'a [String], limit: usize) -> Vec<String>;
        forget(coordinator: &'a str, transactions: &'a [String]) -> ();
    }
}
