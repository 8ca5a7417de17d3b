//! The reset that travels behind a borrower's last statement: what it costs, and what its failure does.

use futures_util::future::try_join_all;
use scopepool::pool::Check;
use scopepool::{Error, ErrorKind, PgPool, Scope, transaction};

use crate::support::{Bench, INSERT, assert_fails, eventually, finishes, ms, pid_of, show};

/// A pool of one, on a table whose trigger records the state that it finds and then leaves some.
async fn with_a_trigger() -> (Bench, PgPool) {
    let bench = Bench::new().await;
    let schema = "CREATE TABLE found (state text);
        CREATE FUNCTION leave() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            INSERT INTO found VALUES (coalesce(current_setting('app.left', true), ''));
            PERFORM set_config('app.left', 'by a trigger', false), pg_advisory_lock(7);
            RETURN NULL; END $$;
        CREATE CONSTRAINT TRIGGER leave AFTER INSERT ON t INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION leave()";
    bench.sql(schema).await;
    let pool = bench.builder(1).check(Check::Never).build().unwrap();
    (bench, pool)
}

async fn count(bench: &Bench, rows: &str) -> i64 {
    bench.outside.query_one_scalar(&format!("SELECT count(*) FROM {rows}"), &[]).await.unwrap()
}

const LOCKS: &str = "pg_locks WHERE locktype = 'advisory' AND database = (SELECT oid FROM pg_database WHERE datname = current_database())";

#[tokio::test]
async fn it_takes_no_round_trip_of_its_own() -> Result<(), Error> {
    let (bench, pool) = with_a_trigger().await;
    pool.execute(INSERT, &[&0]).await?;
    show(&pool, "app.left").await;
    let tenant = Scope::new().setting("app.tenant", "acme");
    for (way, expected) in [(1, 1), (2, 2), (3, 1), (4, 1)] {
        let write = async {
            match way {
                1 => pool.execute(INSERT, &[&way]).await.map(drop),
                2 => transaction(pool.execute(INSERT, &[&way])).await.map(drop),
                3 => transaction(pool.queue(INSERT, &[&way])).await,
                _ => tenant.run(transaction(pool.queue(INSERT, &[&way]))).await,
            }
        };
        // The next borrower's read is counted too, as it would wait for a reset that came late.
        let (result, round_trips, _) =
            bench.relay.record(async { (write.await, show(&pool, "app.left").await) }).await;
        assert_eq!((result.0?, &*result.1, round_trips), ((), "", expected + 1), "way {way}");
        assert_eq!(count(&bench, LOCKS).await, 0);
    }
    Ok(())
}

#[tokio::test]
async fn a_plain_read_has_none() -> Result<(), Error> {
    let (bench, pool) = with_a_trigger().await;
    let read = || pool.query("SELECT count(*) FROM t", &[]);
    read().await?;
    let (rows, _, messages) = bench.relay.record(read()).await;
    let sent = messages.iter().filter(|message| message.direction == harness::Direction::ToServer);
    assert_eq!((rows?.len(), sent.map(|message| message.tag).collect::<Vec<_>>()), (1, b"BES".into()));
    Ok(())
}

#[tokio::test]
async fn each_pipelined_write_is_a_borrower_even_after_one_that_fails() -> Result<(), Error> {
    let (bench, pool) = with_a_trigger().await;
    let lock = "CREATE FUNCTION lock(n int) RETURNS int LANGUAGE plpgsql AS 'BEGIN PERFORM pg_advisory_lock(8); RETURN n + 0 / (n % 3); END'";
    bench.sql(lock).await;
    let view = pool.pipelined();
    let write = async |n: i32| {
        // Every third one leaves state and then fails, so the server skips its reset.
        let sql = "INSERT INTO t VALUES (lock($1))";
        let result = view.execute(sql, &[&n]).await;
        assert_eq!(result.is_ok(), n % 3 != 0, "{n}: {result:?}");
        Ok::<_, Error>(())
    };
    try_join_all((1..=60).map(write)).await?;
    assert_eq!([count(&bench, "found").await, count(&bench, "found WHERE state <> ''").await], [40, 0]);
    eventually(async || count(&bench, LOCKS).await == 0).await;
    Ok(())
}

#[tokio::test]
async fn its_failure_costs_the_connection_and_not_the_commit() -> Result<(), Error> {
    let (bench, pool) = with_a_trigger().await;
    for id in [1, 2] {
        let before = pid_of(&pool).await?;
        // The server then lacks the statements of the reset, but has those that commit in front of it.
        let names = "SELECT name FROM pg_prepared_statements WHERE statement = 'CLOSE ALL'";
        let name: String = pool.query_one_scalar(names, &[]).await?;
        let spoil = format!(
            "CREATE OR REPLACE FUNCTION leave() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN DEALLOCATE {name}; RETURN NULL; END'"
        );
        bench.sql(&spoil).await;
        match id {
            1 => pool.execute(INSERT, &[&id]).await?,
            _ => transaction(pool.execute(INSERT, &[&id])).await?,
        };
        assert_ne!(pid_of(&pool).await?, before);
    }
    assert_eq!(bench.ids().await, [1, 2]);
    Ok(())
}

#[tokio::test]
async fn one_that_gets_no_reply_holds_up_the_pool_only_until_the_cleanup_timeout() -> Result<(), Error> {
    let bench = Bench::new().await;
    let pool = bench.builder(1).check(Check::Never).cleanup_timeout(ms(200)).build()?;
    let before = pid_of(&pool).await?;
    // A simple query's reset cannot travel in the same request, so it is sent on return.
    let handle = pool.get().await?;
    handle.batch_execute("INSERT INTO t VALUES (1)").await?;
    bench.relay.break_links(harness::Fault::Silence, |_| true);
    drop(handle);
    assert_fails(finishes(pid_of(&pool)).await, ErrorKind::ConnectionLost, "could not be reset");
    assert_ne!(pid_of(&pool).await?, before);
    Ok(())
}
