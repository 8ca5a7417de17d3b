//! A manager of the application's own that wraps the native one, written against the released traits.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

// The glob is part of the test. It must bring in no trait that makes one of the calls below ambiguous.
use scopepool::manager::*;
use scopepool::postgres::Connection;
use scopepool::{Coordinator, Error, Pool, Postgres, transaction};

use crate::support::{Bench, INSERT};

/// Counts the branches that it prepares.
struct Counting(Postgres, Arc<AtomicUsize>);

macro_rules! forward {
    ($($name:ident($($arg:ident: $type:ty),*) -> $output:ty;)*) => {$(
        async fn $name(&self, connection: &Connection, $($arg: $type),*) -> Result<$output, Error> {
            self.0.$name(connection, $($arg),*).await
        }
    )*};
}

impl Manager for Counting {
    type Connection = Connection;

    async fn connect(&self, credentials: Option<&Credentials>) -> Result<Connection, Error> {
        self.0.connect(credentials).await
    }

    fn condition(&self, connection: &Connection) -> Condition {
        self.0.condition(connection)
    }

    fn has_transactions(&self) -> bool {
        true
    }

    forward! {
        begin(begin: &Begin) -> ();
        commit() -> ();
        rollback() -> ();
        writes() -> Writes;
    }
}

impl TwoPhase for Counting {
    async fn prepare(&self, connection: &Connection, branch: &str) -> Result<(), Error> {
        self.1.fetch_add(1, SeqCst);
        self.0.prepare(connection, branch).await
    }

    forward! {
        create_log() -> ();
        participant() -> Participant;
        record(decision: Decision<'_>, participants: &[String]) -> ();
        finish(branch: &str, outcome: Outcome) -> ();
        prepared() -> Vec<String>;
        probe(decision: Decision<'_>) -> Option<Outcome>;
        decisions(coordinator: &str, known: &[String], limit: usize) -> Vec<String>;
        forget(coordinator: &str, transactions: &[String]) -> ();
    }
}

#[tokio::test]
async fn a_manager_that_wraps_the_native_one_decides_and_is_prepared() -> Result<(), Error> {
    let (benches, prepared) = ([Bench::new().await, Bench::new().await], Arc::new(AtomicUsize::new(0)));
    let wrapped = |bench: &Bench| Pool::builder(Counting(bench.postgres(), prepared.clone())).build();
    let (a, b) = (wrapped(&benches[0])?, wrapped(&benches[1])?);
    let coordinator = Coordinator::builder("shop").pool("a", &a).pool("b", &b).start().await?;
    let insert = async |pool: &Pool<Counting>, id: i32| {
        pool.get().await?.run(async |connection| connection.execute(INSERT, &[&id]).await).await
    };
    transaction(async { insert(&a, 1).await.and(insert(&b, 1).await) }).await?;
    transaction(async { insert(&b, 2).await.and(insert(&a, 2).await) }).await?;
    assert_eq!((prepared.load(SeqCst), coordinator.recover().await?), (2, 0));
    for bench in benches {
        assert_eq!(bench.ids().await, [1, 2]);
    }
    Ok(())
}
