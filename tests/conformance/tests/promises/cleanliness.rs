//! What the next borrower sees, on a pool of one.

use conformance::{Bench, Engine, Failure, Setup};
use scopepool::{Scope, Transaction, transaction};

use super::on_purpose;

/// Everything that a session can carry, as text.
const STATE: &str = "SELECT concat_ws(' ', current_user, session_user, current_setting('search_path'),
    nullif(current_setting('app.who', true), ''), current_setting('transaction_read_only'), \
    pg_current_xact_id_if_assigned(),
    (SELECT count(*) FROM pg_class WHERE relnamespace = pg_my_temp_schema()), (SELECT count(*) FROM \
    pg_listening_channels()),
    (SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()),
    (SELECT count(*) FROM pg_cursors WHERE name <> ''), (SELECT count(*) FROM pg_prepared_statements \
    WHERE from_sql)) AS n";

pub async fn no_session_state_reaches_the_next_borrower_and_the_pools_own_stays(
    bench: &Bench,
) -> Result<(), Failure> {
    let pool =
        bench.pool_with(Setup { after_connect: Some("SET search_path = own, public"), ..Setup::of(1) });
    let (clean, session) = (pool.text(STATE).await?, pool.text(bench.session()).await?);
    assert!(clean.contains("own, public"));
    for sql in [
        "BEGIN; INSERT INTO t (id) VALUES (1)",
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
        for is_lent in [false, true] {
            let dirty = async {
                if is_lent { pool.execute_lent(sql) } else { pool.execute_text(sql) }.await?;
                assert_ne!(pool.text(STATE).await?, clean, "{sql} should leave a trace");
                on_purpose()
            };
            assert_eq!(Scope::new().run(dirty).await.unwrap_err().kind, None);
            assert_eq!(pool.text(STATE).await?, clean, "after {sql}");
        }
    }
    transaction(pool.execute_text("SET search_path = tenant_b")).await?;
    assert_eq!([pool.text(STATE).await?, pool.text(bench.session()).await?], [clean, session]);
    assert_eq!(bench.committed().await, [0; 0]);
    Ok(())
}

pub async fn abandoned_statements_are_stopped_and_their_cancel_hits_no_other(
    bench: &Bench,
) -> Result<(), Failure> {
    let pool = bench.pool(1);
    let backend = pool.text(bench.session()).await?;
    for _ in 0..5 {
        let db = pool.get().await?;
        let sleep = || db.execute_text(bench.slow());
        tokio::select! {
            _ = futures_util::future::join(sleep(), sleep()) => unreachable!(),
            () = bench.until_slow_queries(1) => {}
        }
        drop(db);
        pool.execute(if bench.engine == Engine::Postgres {
            "SELECT pg_sleep(0.02)"
        } else {
            "DO sleep(0.02)"
        })
        .await?;
        assert_eq!(bench.slow_queries().await, Some(0));
    }
    assert_eq!(pool.text(bench.session()).await?, backend);
    Ok(())
}

pub async fn an_abandoned_statement_is_stopped_while_its_handle_is_still_held(
    bench: &Bench,
) -> Result<(), Failure> {
    let pool = bench.pool(1);
    let db = pool.get().await?;
    tokio::select! {
        _ = db.execute_text(bench.slow()) => unreachable!(),
        () = bench.until_slow_queries(1) => {}
    }
    bench.until_slow_queries(0).await;
    db.execute_text("SELECT 1").await
}

pub async fn a_seed_does_not_make_the_next_borrowers_numbers_predictable(
    bench: &Bench,
) -> Result<(), Failure> {
    let pool = bench.pool(1);
    const RANDOM: &str = "SELECT (random() * 1e15)::int8 AS n";
    let predicted = bench.outside(&format!("SET seed = 0.5; {RANDOM}")).await[0];
    for sql in ["SET seed = 0.5", "SET LOCAL seed TO 0.5", "SELECT set_config('seed', '0.5', true)", ""] {
        let options =
            if sql.is_empty() { Transaction::new().setting("seed", "0.5") } else { Transaction::new() };
        options.run(pool.execute_text(sql)).await?;
        assert_ne!(pool.first(RANDOM).await?, predicted, "{sql}");
    }
    Ok(())
}
