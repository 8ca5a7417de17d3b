//! What things cost on the wire, counted at the relay.

use futures_util::future::try_join_all;
use scopepool::pool::Check;
use scopepool::{Error, PgPool, Pool, Propagation, Transaction, scope, transaction};

use crate::support::{Bench, ms, with};

async fn statements(pool: &PgPool, count: i32) -> Result<(), Error> {
    for n in 0..count {
        pool.query("SELECT $1::int", &[&n]).await?;
    }
    Ok(())
}

async fn round_trips(bench: &Bench, work: impl Future<Output = Result<impl Sized, Error>>) -> usize {
    let (result, round_trips, _) = bench.relay.record(work).await;
    assert!(result.is_ok());
    round_trips
}

#[tokio::test]
async fn a_warm_statement_takes_one_and_a_transaction_one_more() -> Result<(), Error> {
    let bench = Bench::new().await;
    for pooler in [false, true] {
        let postgres = bench.postgres().transaction_pooler(pooler);
        let pool = Pool::builder(postgres).require_context(false).max_size(1).check(Check::Never).build()?;
        pool.get().await?;
        assert_eq!(round_trips(&bench, statements(&pool, 1)).await, 2, "cold");
        assert_eq!(round_trips(&bench, statements(&pool, 1)).await, 1);
        assert_eq!(round_trips(&bench, scope(statements(&pool, 3))).await, 3);
        assert_eq!(round_trips(&bench, transaction(pool.get())).await, 0);
        for n in [1, 2, 5] {
            assert_eq!(round_trips(&bench, transaction(statements(&pool, n))).await, n as usize + 1);
        }
        let with_settings = Transaction::new().setting("app.a", "1").setting("app.b", "2");
        assert_eq!(round_trips(&bench, with_settings.run(statements(&pool, 2))).await, 3);
        assert_eq!(
            round_trips(&bench, transaction(with(Propagation::Nested).run(statements(&pool, 2)))).await,
            3
        );
    }
    Ok(())
}

#[tokio::test]
async fn concurrent_statements_in_one_context_pipeline() -> Result<(), Error> {
    let bench = Bench::new().await;
    let pool = bench.builder(1).check(Check::Never).build()?;
    statements(&pool, 1).await?;
    bench.relay.delay_replies(ms(5));
    assert_eq!(
        round_trips(&bench, transaction(try_join_all((0..10).map(|_| statements(&pool, 1))))).await,
        2
    );
    Ok(())
}

#[tokio::test]
async fn a_clean_return_spawns_nothing_even_after_an_error() -> Result<(), Error> {
    let (_bench, pool) = Bench::with_pool(1).await;
    let tasks = || tokio::runtime::Handle::current().metrics().num_alive_tasks();
    for sql in ["SELECT 1", "SELECT 1/0"] {
        let db = pool.get().await?;
        assert_eq!(db.query(sql, &[]).await.is_ok(), sql == "SELECT 1");
        let before = tasks();
        drop(db);
        assert_eq!((tasks(), pool.status().free), (before, 1));
    }
    Ok(())
}
