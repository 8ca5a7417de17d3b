//! What the next borrower sees, on a pool of one.

use futures_util::{SinkExt, StreamExt};
use scopepool::ErrorKind::Database;
use scopepool::{Error, PgPool, Transaction, transaction};

use crate::support::{Bench, assert_fails, assert_whole, insert, pid_of, show};

/// Everything that a session can carry, as text.
const STATE: &str = "SELECT concat_ws(' ', current_user, session_user, current_setting('search_path'),
    nullif(current_setting('app.who', true), ''), current_setting('transaction_read_only'), \
    pg_current_xact_id_if_assigned(),
    (SELECT count(*) FROM pg_class WHERE relnamespace = pg_my_temp_schema()), (SELECT count(*) FROM \
    pg_listening_channels()),
    (SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()),
    (SELECT count(*) FROM pg_cursors WHERE name <> ''), (SELECT count(*) FROM pg_prepared_statements \
    WHERE from_sql))";

async fn state(pool: &PgPool) -> String {
    pool.query_one_scalar(STATE, &[]).await.unwrap()
}

#[tokio::test]
async fn no_session_state_reaches_the_next_borrower_and_the_pools_own_stays() -> Result<(), Error> {
    let bench = Bench::new().await;
    let pool = bench
        .builder(1)
        .after_connect(async |db| db.batch_execute("SET search_path = own, public").await)
        .build()?;
    let clean = state(&pool).await;
    assert!(clean.contains("own, public"));
    for sql in [
        "BEGIN; INSERT INTO t VALUES (1)",
        "SET search_path = tenant_a",
        "RESET ALL",
        "SET ROLE pg_monitor",
        "SET SESSION AUTHORIZATION pg_monitor",
        "SELECT set_config('app.who', 'x', false)",
        "SET SESSION CHARACTERISTICS AS TRANSACTION READ ONLY",
        "CREATE TEMP TABLE scratch ()",
        "SELECT pg_advisory_lock(1)",
        "LISTEN news",
        "DECLARE kept CURSOR WITH HOLD FOR SELECT 1",
        "PREPARE \"odd \"\" name\" AS SELECT 1",
        "DO $$ BEGIN EXECUTE 'SET app.who = ''y'''; END $$",
        "UPDATE pg_settings SET setting = 'z' WHERE name = 'search_path'",
    ] {
        for raw in [false, true] {
            let db = pool.get().await?;
            if raw {
                db.raw_client().await?.batch_execute(sql).await?
            } else {
                db.batch_execute(sql).await?
            }
            assert_ne!(
                db.query_one_scalar::<String, _>(STATE, &[]).await?,
                clean,
                "{sql} should leave a trace"
            );
            drop(db);
            assert_eq!(state(&pool).await, clean, "after {sql}");
        }
    }
    transaction(pool.batch_execute("SET search_path = tenant_b")).await?;
    assert_eq!((state(&pool).await, bench.ids().await, bench.relay.accepted()), (clean, vec![], 1));
    Ok(())
}

#[tokio::test]
async fn state_set_inside_a_function_takes_a_reset_on_every_return() -> Result<(), Error> {
    let bench = Bench::new().await;
    bench
        .sql(
            "CREATE FUNCTION sly() RETURNS text LANGUAGE sql AS $$ SELECT set_config('app.who', 'x', \
        false) $$",
        )
        .await;
    for (always, left) in [(false, "x"), (true, "")] {
        let pool = bench.builder(1).always_reset(always).build()?;
        pool.query("SELECT sly()", &[]).await?;
        assert_eq!(show(&pool, "app.who").await, left);
    }
    Ok(())
}

#[tokio::test]
async fn abandoned_statements_are_stopped_and_their_cancel_hits_no_other() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    let backend = pid_of(&pool).await?;
    for _ in 0..5 {
        let db = pool.get().await?;
        let sleep = || db.query("SELECT pg_sleep(600)", &[]);
        tokio::select! {
            _ = futures_util::future::join(sleep(), sleep()) => unreachable!(),
            () = bench.until_sleeping(1) => {}
        }
        drop(db);
        pool.query("SELECT pg_sleep(0.02)", &[]).await?;
        assert_eq!(bench.sessions("state = 'active'").await, 0);
    }
    assert_eq!(pid_of(&pool).await?, backend);
    Ok(())
}

#[tokio::test]
async fn an_abandoned_statement_is_stopped_while_its_handle_is_still_held() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    let db = pool.get().await?;
    tokio::select! {
        _ = db.batch_execute("SELECT pg_sleep(600)") => unreachable!(),
        () = bench.until_sleeping(1) => {}
    }
    bench.until_sleeping(0).await;
    db.batch_execute("SELECT 1").await
}

#[tokio::test]
async fn an_endless_stream_or_an_unfinished_copy_leaves_the_next_borrower_fine() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    let backend = pid_of(&pool).await?;
    pool.query_raw("SELECT generate_series(1, 1e15::int8)", [0; 0]).await?.next().await.unwrap()?;
    pool.copy_out("COPY (SELECT generate_series(1, 1e15::int8)) TO STDOUT").await?.next().await.unwrap()?;
    pool.copy_in("COPY t FROM STDIN").await?.send(&b"1\n2\n"[..]).await?;
    insert(&pool, 3).await?;
    assert_eq!((bench.ids().await, pid_of(&pool).await?), (vec![3], backend));
    Ok(())
}

#[tokio::test]
async fn a_schema_change_just_works_outside_a_transaction_and_fails_once_inside() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(2).await;
    insert(&pool, 1).await?;
    assert_whole(&pool).await;
    let columns = async || Ok::<_, Error>(pool.query_one("SELECT * FROM t", &[]).await?.len());
    let warm_both = async || tokio::try_join!(transaction(columns()), transaction(columns()));
    assert_eq!(warm_both().await?, (1, 1));
    bench.sql("ALTER TABLE t ADD a int").await;
    assert_eq!(columns().await?, 2);
    warm_both().await?;
    bench.sql("ALTER TABLE t ADD b int").await;
    assert!(assert_fails(transaction(columns()).await, Database, "cached plan").is_retryable());
    assert_eq!(warm_both().await?, (3, 3));
    bench.sql("ALTER TABLE t ADD c int").await;
    assert_eq!(Transaction::new().retry(1, columns).await?, 4);
    insert(&pool, 2).await?;
    bench.sql("ALTER TABLE t ALTER id TYPE int8").await;
    assert_eq!(pool.execute(crate::support::INSERT, &[&3i64]).await?, 1, "a parameter's type changed too");
    Ok(())
}

#[tokio::test]
async fn cached_statements_and_type_look_ups_survive_discard_and_deallocate() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    for (n, sql) in ["DISCARD ALL", "DEALLOCATE ALL", "DO $$ BEGIN EXECUTE 'DEALLOCATE ALL'; END $$"]
        .into_iter()
        .enumerate()
    {
        bench.sql(&format!("CREATE TYPE mood{n} AS ENUM ('ok')")).await;
        let db = pool.get().await?;
        db.query(&format!("SELECT 'ok'::mood{n}"), &[]).await?;
        db.query("SELECT 1", &[]).await?;
        db.batch_execute(sql).await?;
        db.query("SELECT 1", &[]).await?;
        drop(db);
        transaction(pool.query("SELECT 1", &[])).await?;
    }
    Ok(())
}

#[tokio::test]
async fn a_seed_does_not_make_the_next_borrowers_numbers_predictable() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    bench.sql("SET seed = 0.5").await;
    let predicted: f64 = bench.outside.query_one_scalar("SELECT random()", &[]).await?;
    for sql in ["SET seed = 0.5", "SET LOCAL seed TO 0.5", "SELECT set_config('seed', '0.5', true)", ""] {
        let options =
            if sql.is_empty() { Transaction::new().setting("seed", "0.5") } else { Transaction::new() };
        options.run(pool.batch_execute(sql)).await?;
        assert_ne!(pool.query_one_scalar::<f64, _>("SELECT random()", &[]).await?, predicted, "{sql}");
    }
    Ok(())
}
