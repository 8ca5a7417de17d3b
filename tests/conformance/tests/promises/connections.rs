//! A connection is clean for its next borrower, and nothing that ordinary code does can hang it.

use futures_util::{StreamExt, TryStreamExt, stream};
use scopepool::{Transaction, scope, transaction};

use conformance::{Bench, Engine, Failure, eventually};

pub async fn the_next_borrower_gets_a_clean_connection(bench: &Bench) {
    let db = bench.pool(1);
    scope(async {
        db.execute("CREATE TEMPORARY TABLE seen (n bigint)").await.unwrap();
        db.execute("INSERT INTO seen VALUES (1)").await.unwrap();
    })
    .await;
    db.numbers("SELECT n FROM seen").await.unwrap_err();

    let (set, ask) = match bench.engine {
        Engine::Postgres => {
            ("SET lock_timeout = 7", "SELECT setting::int8 AS n FROM pg_settings WHERE name = 'lock_timeout'")
        }
        Engine::MySql => ("SET @mine = 7", "SELECT CAST(coalesce(@mine, 0) AS signed)"),
        Engine::Sqlite => ("PRAGMA cache_size = 7", "PRAGMA cache_size"),
    };
    assert_eq!(scope(async { db.execute(set).await.and(db.numbers(ask).await) }).await.unwrap(), [7]);
    assert_ne!(db.numbers(ask).await.unwrap(), [7]);

    scope(db.execute_text("BEGIN; INSERT INTO t (id) VALUES (1)")).await.unwrap();
    db.get().await.unwrap().execute_text("BEGIN").await.unwrap();
    db.insert(2).await.unwrap();
    assert_eq!(bench.committed().await, [2]);
}

pub async fn nobody_waits_behind_an_abandoned_query(bench: &Bench) {
    let db = bench.pool(1);
    bench.abandon(db.execute(bench.slow())).await;
    db.insert(1).await.unwrap();
    scope(async {
        bench.abandon(db.numbers(bench.slow())).await;
        db.insert(2).await.unwrap();
    })
    .await;
    let mut endless = db.stream(&bench.series(1 << 40));
    assert_eq!(endless.next().await.unwrap().unwrap(), 1);
    drop(endless);
    assert_eq!(db.ids().await.unwrap(), [1, 2]);
    eventually(async || bench.slow_queries().await.unwrap_or(0) == 0).await;
}

pub async fn a_parked_future_holds_up_nobody(bench: &Bench) {
    let db = bench.pool(1);
    let body = async || {
        let mut inserts = stream::iter(0..8).map(|id| db.insert(id)).buffer_unordered(4);
        while inserts.try_next().await?.is_some() {
            db.execute("UPDATE t SET n = n + 1").await?;
        }
        for polls in 1..4 {
            let (mut large, mut own) =
                (db.numbers(&bench.series(20_000)), db.execute("DELETE FROM t WHERE id < 0"));
            for _ in 0..polls {
                if futures_util::poll!(&mut large).is_ready() {
                    large = db.numbers(&bench.series(20_000));
                }
            }
            let is_done = futures_util::poll!(&mut own).is_ready();
            db.execute("UPDATE t SET n = n + 1").await?;
            assert_eq!(large.await?.len(), 20_000);
            if !is_done {
                own.await?;
            }
        }
        db.execute("DELETE FROM t WHERE id > 0").await
    };
    transaction(body()).await.unwrap();
    assert_eq!(bench.committed().await, [0]);
    db.execute("DELETE FROM t").await.unwrap();
    scope(body()).await.unwrap();
}

pub async fn statements_run_while_a_stream_is_open(bench: &Bench) {
    let db = bench.pool(1);
    let body = async {
        let (mut numbers, mut sum) = (db.stream(&bench.series(50_000)), 0);
        while let Some(number) = numbers.try_next().await? {
            sum += number;
            if number % 20_000 == 1 {
                db.insert(number).await?;
                assert_eq!(db.ids().await?.last(), Some(&number));
            }
        }
        Ok::<_, Failure>(sum)
    };
    assert_eq!(transaction(body).await.unwrap(), 50_000 * 50_001 / 2);
    assert_eq!(bench.committed().await, [1, 20_001, 40_001]);
}

pub async fn a_stream_that_is_dropped_early_rolls_nothing_back(bench: &Bench) {
    let db = bench.pool(1);
    let body = async {
        db.insert(1).await?;
        assert_eq!(db.stream(&bench.series(300_000)).try_next().await?, Some(1));
        db.insert(2).await
    };
    transaction(body).await.unwrap();
    assert_eq!(bench.committed().await, [1, 2]);
}

pub async fn a_stream_has_its_error_after_its_rows(bench: &Bench) {
    let fails_at_three = match bench.engine {
        Engine::Postgres => "n + 0 / (3 - n)",
        Engine::MySql => "n + 0 * (9223372036854775805 + n)",
        Engine::Sqlite => "n + 0 * abs(-9223372036854775805 - n)",
    };
    let sql = format!("SELECT {fails_at_three} AS n FROM ({}) AS series", bench.series(5));
    let results: Vec<_> = bench.pool(1).stream(&sql).map(Result::ok).collect().await;
    assert_eq!(results, [Some(1), Some(2), None]);
}

pub async fn read_only_work_cannot_write_and_leaves_no_trace(bench: &Bench) {
    let db = bench.pool(1);
    let is_refusal =
        |error: Failure| error.message.to_lowercase().replace([' ', '-'], "").contains("readonly");
    assert!(is_refusal(db.read_only().insert(1).await.unwrap_err()));
    db.insert(2).await.unwrap();
    let read_only = Transaction::new().read_only(true);
    assert!(is_refusal(read_only.run(db.insert(3)).await.unwrap_err()));
    assert_eq!(read_only.run(db.ids()).await.unwrap(), [2]);
    transaction(db.insert(4)).await.unwrap();
    assert_eq!(bench.committed().await, [2, 4]);
}

pub async fn a_cached_statement_does_not_carry_one_borrowers_settings_to_the_next(bench: &Bench) {
    const HOURS: &str = "SELECT extract(epoch FROM timestamptz '1970-01-02 00:00')::int8 / 3600 AS n";
    let db = bench.pool(1);
    for (zone, hours) in [("Asia/Tokyo", 15), ("UTC", 24), ("Asia/Tokyo", 15)] {
        let by_scope = scopepool::Scope::new().setting("TimeZone", zone).run(db.numbers(HOURS));
        assert_eq!(by_scope.await.unwrap(), [hours]);
    }
    let by_transaction =
        scopepool::Transaction::new().setting("TimeZone", "Asia/Dubai").run(db.numbers(HOURS));
    assert_eq!(by_transaction.await.unwrap(), [20]);
    let by_sql = scope(async { db.execute("SET TIME ZONE 'Asia/Tokyo'").await.and(db.numbers(HOURS).await) });
    assert_eq!(by_sql.await.unwrap(), [15]);
    let fresh = db.numbers(&format!("{HOURS} -- afresh")).await.unwrap();
    assert_eq!(db.numbers(HOURS).await.unwrap(), fresh);
}
