//! A pool as the coordinator uses it, with its resource's type erased.

use std::any::Any;
use std::panic::Location;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::sync::RwLock;

use super::sql_log::Log;
use crate::manager::sql_log::Receipt;
use crate::manager::{Decision, Outcome, Participant, TwoPhase};
use crate::pool::{AnyCheckout, Checkout, PoolId, Settings};
use crate::rules::outcome;
use crate::{Credentials, Error, Pool};

type Call<'a, T = ()> = BoxFuture<'a, Result<T, Error>>;

/// A connection to run a call on, and how long the call may take.
pub(super) type On<'a> = (&'a Arc<dyn AnyCheckout>, Duration);

/// Each purpose has its own connection, so that settling a commit never waits for a recovery pass.
#[derive(Clone, Copy)]
pub(super) enum Purpose {
    Recovery,
    Settling,
}

/// [`TwoPhase`], on connections of any type.
pub(super) trait Member: Send + Sync {
    fn owns(&self, held: &Arc<dyn AnyCheckout>) -> bool;
    fn credentials(&self) -> &Option<Credentials>;
    fn is_closed(&self) -> bool;
    fn coordinator(&self) -> Option<Arc<dyn Any + Send + Sync>>;
    fn register(&self, coordinator: Weak<dyn Any + Send + Sync>);
    fn pool_id(&self) -> PoolId;
    fn settings(&self) -> &Settings;
    /// A pool that is closing keeps the coordinator's connections open while a read lock on this is held.
    fn settling(&self) -> &RwLock<()>;
    /// Whether its manager can write receipts.
    fn can_settle(&self) -> bool;
    /// A connection of the coordinator's own, which takes none of the pool's slots.
    fn connect(&self, purpose: Purpose) -> Call<'_, Arc<dyn AnyCheckout>>;

    fn check_unpublished<'a>(&self, on: On<'a>) -> Call<'a>;
    fn create_log<'a>(&self, on: On<'a>) -> Call<'a>;
    /// Checks that the database can take part, and describes it. `must_prepare` is false if the server may have
    /// prepared transactions turned off.
    fn participant<'a>(&self, on: On<'a>, must_prepare: bool) -> Call<'a, Participant>;
    /// Returns only the identity, for a participant that has passed the full check before.
    fn identity<'a>(&'a self, on: On<'a>, must_prepare: bool) -> Call<'a, String>;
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

    /// Fails with `RolledBack` or `InDoubt`.
    fn commit<'a>(&self, on: On<'a>, receipt: Arc<Receipt>) -> Call<'a>;
    fn settle<'a>(&self, on: On<'a>, key: Decision<'a>, ends_writer: bool) -> Call<'a, Option<Outcome>>;
    fn check_reads_are_plain<'a>(&self, on: On<'a>) -> Call<'a>;
    fn expired<'a>(&self, on: On<'a>, coordinator: &'a str, limit: usize) -> Call<'a, Vec<String>>;
}

pub(super) struct PoolMember<M: TwoPhase> {
    pool: Pool<M>,
    extra_pools: [Pool<M>; 2],
}

impl<M: TwoPhase> PoolMember<M> {
    pub fn new(pool: &Pool<M>) -> Self {
        Self {
            pool: pool.clone(),
            extra_pools: ["recovery", "settling"].map(|purpose| pool.extra_pool(purpose)),
        }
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
            self.0.into_iter().for_each(Checkout::mark_broken);
        }
    }
    let mut running = Running(Some(&**checkout));
    let result = checkout.step(what, limit, call).await;
    running.0 = None;
    result
}

fn log_on<M: TwoPhase>(checkout: &Checkout<M>) -> Result<Log<'_, M::Connection>, Error> {
    let manager = checkout
        .manager()
        .internals()
        .sql_log()
        .ok_or_else(|| Error::misuse("its manager writes no receipts"))?;
    Ok(Log { manager, connection: checkout.connection() })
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
        self.extra_pools[0].is_closed()
    }

    fn coordinator(&self) -> Option<Arc<dyn Any + Send + Sync>> {
        self.pool.shared.coordinator.lock().as_ref()?.upgrade()
    }

    fn register(&self, coordinator: Weak<dyn Any + Send + Sync>) {
        *self.pool.shared.coordinator.lock() = Some(coordinator);
    }

    fn pool_id(&self) -> PoolId {
        self.pool.shared.id()
    }

    fn settings(&self) -> &Settings {
        &self.pool.shared.settings
    }

    fn settling(&self) -> &RwLock<()> {
        &self.pool.shared.settling
    }

    fn can_settle(&self) -> bool {
        self.pool.shared.resource.manager.internals().sql_log().is_some()
    }

    fn connect(&self, purpose: Purpose) -> Call<'_, Arc<dyn AnyCheckout>> {
        let extra_pool = &self.extra_pools[purpose as usize];
        Box::pin(async { Ok(extra_pool.acquire_once(Location::caller()).await? as Arc<dyn AnyCheckout>) })
    }

    fn check_unpublished<'a>(&self, (held, limit): On<'a>) -> Call<'a> {
        let checkout = crate::pool::typed::<M>(held.clone());
        Box::pin(async move {
            let Ok(log) = log_on(&checkout) else { return Ok(()) };
            step(&checkout, "listing the publications", limit, || log.check_unpublished()).await
        })
    }

    fn participant<'a>(&self, (held, limit): On<'a>, must_prepare: bool) -> Call<'a, Participant> {
        let checkout = crate::pool::typed::<M>(held.clone());
        Box::pin(async move {
            let survey = async || match log_on(&checkout) {
                Ok(log) if !must_prepare => log.participant(false).await,
                _ => checkout.manager().participant(checkout.connection()).await,
            };
            step(&checkout, "the check of a participant", limit, survey).await
        })
    }

    fn identity<'a>(&'a self, (held, limit): On<'a>, must_prepare: bool) -> Call<'a, String> {
        let checkout = crate::pool::typed::<M>(held.clone());
        Box::pin(async move {
            if let Ok(log) = log_on(&checkout)
                && let Some(identity) =
                    step(&checkout, "the check of a participant", limit, || log.stored_identity()).await?
            {
                return Ok(identity);
            }
            Ok(self.participant((held, limit), must_prepare).await?.identity)
        })
    }

    fn commit<'a>(&self, (held, limit): On<'a>, receipt: Arc<Receipt>) -> Call<'a> {
        let checkout = crate::pool::typed::<M>(held.clone());
        Box::pin(async move {
            let Log { manager, connection } = log_on(&checkout)?;
            outcome::reported(
                checkout.step("the commit", limit, || manager.commit(connection, receipt)).await,
            )
        })
    }

    fn settle<'a>(
        &self,
        (held, limit): On<'a>,
        key: Decision<'a>,
        ends_writer: bool,
    ) -> Call<'a, Option<Outcome>> {
        let checkout = crate::pool::typed::<M>(held.clone());
        Box::pin(async move {
            let log = log_on(&checkout)?;
            step(&checkout, "asking for a commit's receipt", limit, || log.settle(key, ends_writer)).await
        })
    }

    fn check_reads_are_plain<'a>(&self, (held, limit): On<'a>) -> Call<'a> {
        let checkout = crate::pool::typed::<M>(held.clone());
        Box::pin(async move {
            let log = log_on(&checkout)?;
            step(&checkout, "reading the catalog", limit, || log.check_reads_are_plain()).await
        })
    }

    fn expired<'a>(&self, (held, limit): On<'a>, coordinator: &'a str, most: usize) -> Call<'a, Vec<String>> {
        let checkout = crate::pool::typed::<M>(held.clone());
        Box::pin(async move {
            let log = log_on(&checkout)?;
            step(&checkout, "listing old receipts", limit, || log.expired(coordinator, most)).await
        })
    }

    forward! {
        create_log() -> ();

        record(decision: Decision<'a>, participants: &'a [String]) -> ();
        prepare(branch: &'a str) -> ();
        finish(branch: &'a str, outcome: Outcome) -> ();
        prepared() -> Vec<String>;
        probe(decision: Decision<'a>) -> Option<Outcome>;
        decisions(coordinator: &'a str, known: &'a [String], limit: usize) -> Vec<String>;
        forget(coordinator: &'a str, transactions: &'a [String]) -> ();
    }
}
