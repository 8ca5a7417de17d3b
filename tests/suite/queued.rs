//! `queue`: writes that do not wait.

use futures_util::{SinkExt, TryStreamExt};
use harness::{Direction, Fault};
use scopepool::ErrorKind::{Database, InDoubt, Misuse, Other, RolledBack, Timeout};
use scopepool::Propagation::{Nested, RequiresNew};
use scopepool::pool::Check;
use scopepool::postgres::types::ToSql;
use scopepool::{Context, Error, ErrorKind, Isolation, PgPool, Pool, Transaction, scope, transaction};

use crate::cache::Text;
use crate::support::{Bench, INSERT, assert_fails, eventually, finishes, insert, ms, on_purpose, secs, with};

const IDS: &str = "SELECT id FROM t ORDER BY id";
const SLOW_INSERT: &str = "INSERT INTO t SELECT $1 FROM pg_sleep($2)";

async fn queue(pool: &PgPool, id: i32) -> Result<(), Error> {
    pool.queue(INSERT, &[&id]).await
}

/// Queues the row 0, which is there already.
async fn queue_a_duplicate(pool: &PgPool) -> Result<(), Error> {
    pool.get().await?.queue(INSERT, &[&0]).await
}
const DUPLICATE_AT: u32 = line!() - 2;

#[track_caller]
fn assert_blames_the_duplicate<T: std::fmt::Debug>(result: Result<T, Error>, kind: ErrorKind) {
    let error = assert_fails(result, kind, &format!("queued at {}:{DUPLICATE_AT}:", file!()));
    assert_eq!(error.sqlstate(), Some("23505"));
    assert_eq!(error.as_db_error().and_then(|report| report.constraint()), Some("t_pkey"));
}

/// Every way for a write to fail, on an empty table `t`. The sandbox and PgBouncer run it too.
pub async fn failures_reach_the_right_level(pool: &PgPool) -> Result<(), Error> {
    let ids = async || pool.query_scalar::<i32, _>(IDS, &[]).await;
    queue(pool, 0).await?;
    assert_fails(queue_a_duplicate(pool).await, Database, "duplicate key");

    let at_the_commit = transaction(async {
        Context::current().after_commit(async { unreachable!() })?;
        queue(pool, 100).await.and(queue_a_duplicate(pool).await).and(queue(pool, 101).await).unwrap();
        Ok::<_, Error>(())
    });
    assert_blames_the_duplicate(at_the_commit.await, RolledBack);

    let at_the_next_statement = transaction(async {
        queue_a_duplicate(pool).await.unwrap();
        assert_blames_the_duplicate(insert(pool, 102).await, Database);
        assert_fails(queue(pool, 103).await, Database, "25P02");
        Ok::<_, Error>(())
    });
    assert_blames_the_duplicate(at_the_next_statement.await, RolledBack);

    transaction(async {
        queue(pool, 1).await?;
        let body = async { queue(pool, 104).await.and(queue_a_duplicate(pool).await) };
        assert_blames_the_duplicate(with(Nested).run(body).await, RolledBack);
        with(Nested).run(queue(pool, 2)).await?;
        // What an undone body has not sent yet cannot fail, whether or not its savepoint has gone out.
        with(Nested).run(async { queue_a_duplicate(pool).await.and(on_purpose()) }).await.unwrap_err();
        let body = async { insert(pool, 105).await.and(queue_a_duplicate(pool).await).and(on_purpose()) };
        assert_fails(with(Nested).run(body).await, Other, "on purpose");
        // It surfaces one level too deep, and still costs only the body that queued it.
        let body = async {
            queue_a_duplicate(pool).await?;
            with(Nested).run(insert(pool, 106)).await.unwrap_err();
            Ok::<_, Error>(())
        };
        assert_blames_the_duplicate(with(Nested).run(body).await, RolledBack);
        queue(pool, 3).await
    })
    .await?;

    for body in 0..4 {
        let from_before = transaction(async {
            with(Nested).run(queue(pool, 107)).await?;
            queue_a_duplicate(pool).await?;
            let ignored = with(Nested).run(async {
                if body % 2 == 0 {
                    queue(pool, 108).await?
                } else {
                    insert(pool, 108).await?
                };
                if body < 2 { Ok(()) } else { on_purpose() }
            });
            ignored.await.unwrap_err();
            Ok::<_, Error>(())
        });
        assert_blames_the_duplicate(from_before.await, RolledBack);
    }

    let around_an_independent_one = transaction(async {
        queue_a_duplicate(pool).await?;
        with(RequiresNew).run(queue(pool, 4)).await
    });
    assert_blames_the_duplicate(around_an_independent_one.await, RolledBack);

    let late = Transaction::new().timeout(ms(300)).run(pool.queue(SLOW_INSERT, &[&109, &600.0]));
    assert_fails(finishes(late).await, Timeout, "timed out after 300ms");
    assert_eq!(ids().await?, [0, 1, 2, 3, 4]);
    Ok(())
}

#[tokio::test]
async fn a_failure_has_its_code_and_its_call_site_and_costs_just_its_own_level() -> Result<(), Error> {
    for pooler in [false, true] {
        let bench = Bench::new().await;
        let pool = Pool::builder(bench.postgres().transaction_pooler(pooler)).max_size(2).build()?;
        failures_reach_the_right_level(&pool).await?;
        assert_eq!(bench.ids().await, [0, 1, 2, 3, 4]);
    }
    Ok(())
}

#[tokio::test]
async fn a_transaction_of_queued_writes_takes_one_round_trip_under_one_sync() -> Result<(), Error> {
    let bench = Bench::new().await;
    let options =
        Transaction::new().isolation(Isolation::Serializable).setting("app.tenant", "a").timeout(secs(60));
    let mut next = 0..;
    for pooler in [false, true] {
        let postgres = bench.postgres().transaction_pooler(pooler);
        let pool = Pool::builder(postgres).require_context(false).max_size(1).check(Check::Never).build()?;
        pool.get().await?;
        let mut write = async |count: usize| {
            for id in next.by_ref().take(count) {
                queue(&pool, id).await?;
            }
            Ok::<_, Error>(())
        };
        assert_eq!(bench.relay.record(transaction(write(20))).await.1, 2, "cold");
        for options in [Transaction::new(), options.clone()] {
            let (result, round_trips, messages) = bench.relay.record(options.run(write(20))).await;
            let is_a_sync =
                |message: &&harness::Message| message.direction == Direction::ToServer && message.tag == b'S';
            assert_eq!((result?, round_trips, messages.iter().filter(is_a_sync).count()), ((), 1, 1));
        }
        let undone = transaction(async { queue(&pool, -1).await.and(on_purpose()) });
        assert_eq!(bench.relay.record(undone).await.1, 0);
    }
    assert!(bench.ids().await.into_iter().eq(0..120));
    Ok(())
}

#[tokio::test]
async fn every_kind_of_later_work_sees_a_queued_write() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    transaction(async {
        let (db, hook_pool) = (pool.get().await?, pool.clone());
        Context::current().before_commit(async move { queue(&hook_pool, 8).await })?;
        queue(&pool, 1).await?;
        assert_eq!(db.query_scalar::<i32, _>(IDS, &[]).await?, [1]);
        queue(&pool, 2).await?;
        let rows = db.query_raw(IDS, [0; 0]).await?;
        queue(&pool, 3).await?;
        assert_eq!(rows.try_collect::<Vec<_>>().await?.len(), 2);
        db.batch_execute("UPDATE t SET id = 30 WHERE id = 3").await?;
        queue(&pool, 4).await?;
        let mut sink = std::pin::pin!(db.copy_in("COPY t FROM STDIN").await?);
        assert_fails(queue(&pool, 99).await, Misuse, "COPY IN is open");
        sink.send(&b"5\n"[..]).await?;
        sink.as_mut().finish().await?;
        queue(&pool, 6).await?;
        assert_eq!(db.raw_client().await?.query(IDS, &[]).await?.len(), 6);
        db.queue(&db.prepare(INSERT).await?, &[&7]).await
    })
    .await?;
    assert_eq!(bench.ids().await, [1, 2, 4, 5, 6, 7, 8, 30]);
    Ok(())
}

#[tokio::test]
async fn a_wrong_call_fails_at_once_and_rolls_nothing_back() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    transaction(async {
        queue(&pool, 1).await?;
        assert_fails(pool.queue(INSERT, &[&"two"]).await, Other, "error serializing parameter 0");
        assert_fails(pool.queue(INSERT, &[]).await, Misuse, "expected 1 parameters but got 0");
        assert_fails(pool.queue("COMMIT", &[]).await, Misuse, "refused inside a managed transaction");
        assert_fails(pool.queue("COPY t FROM STDIN", &[]).await, Misuse, "`copy_in`");
        let mut borrowed = String::from("2");
        pool.queue("INSERT INTO t VALUES ($1::text::int)", &[&borrowed]).await?;
        borrowed.clear();
        Ok::<_, Error>(())
    })
    .await?;
    assert_eq!(bench.ids().await, [1, 2]);
    Ok(())
}

#[tokio::test]
async fn outside_a_managed_transaction_it_has_run_when_it_returns() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    queue(&pool.pipelined(), 0).await?;
    scope(async {
        queue(&pool, 1).await?;
        assert_eq!(bench.ids().await, [0, 1]);
        let db = pool.get().await?;
        db.begin().await?;
        assert_fails(queue_a_duplicate(&pool).await, Database, "duplicate key");
        db.rollback().await
    })
    .await
}

#[tokio::test]
async fn a_setting_that_was_queued_and_never_sent_does_not_label_the_cache() -> Result<(), Error> {
    const SET: &str = "SET search_path = other";
    let (bench, pool) = Bench::with_pool(1).await;
    bench.sql("CREATE SCHEMA other; CREATE TABLE other.t AS SELECT 'text' AS id").await;
    let db = pool.get().await?;
    db.prepare(SET).await?;
    transaction(async { db.queue(SET, &[]).await.and(on_purpose()) }).await.unwrap_err();
    assert!(db.query("SELECT id FROM t WHERE id = $1", &[&1]).await?.is_empty());
    drop(db);
    let found = transaction(async {
        pool.queue(SET, &[]).await?;
        pool.query("SELECT id FROM t WHERE id = $1", &[&"text"]).await
    });
    assert_eq!(found.await?.len(), 1);
    Ok(())
}

#[tokio::test]
async fn a_conflict_in_a_queued_write_is_retried_wherever_it_surfaces() -> Result<(), Error> {
    const BUMP: &str = "UPDATE t SET id = id + 1";
    let (bench, pool) = Bench::with_pool(1).await;
    bench.sql("INSERT INTO t VALUES (0)").await;
    for surfaces in ["commit", "statement", "savepoint"] {
        let attempts = &std::cell::Cell::new(0);
        let body = || async {
            pool.query(IDS, &[]).await?;
            if attempts.replace(attempts.get() + 1) == 0 {
                bench.sql(BUMP).await;
            }
            match surfaces {
                "commit" => pool.queue(BUMP, &[]).await,
                "statement" => pool.queue(BUMP, &[]).await.and(pool.query(IDS, &[]).await.map(drop)),
                _ => with(Nested).run(pool.queue(BUMP, &[])).await,
            }
        };
        Transaction::new().isolation(Isolation::RepeatableRead).retry(3, body).await?;
        assert_eq!(attempts.get(), 2, "at the {surfaces}");
    }
    assert_eq!(bench.ids().await, [6]);
    Ok(())
}

#[tokio::test]
async fn a_write_that_a_migration_has_outdated_fails_once_and_is_retried() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    bench.sql("CREATE TYPE mood AS ENUM ('ok'); CREATE TABLE moods (mood mood)").await;
    let migrations = [
        ("INSERT INTO t VALUES (1) ON CONFLICT DO NOTHING RETURNING *", "ALTER TABLE t ADD more int"),
        (
            "INSERT INTO moods VALUES ($1::mood)",
            "DROP TYPE mood CASCADE; CREATE TYPE mood AS ENUM ('ok'); ALTER TABLE moods ADD mood mood",
        ),
    ];
    let mood = Text("ok".into());
    for (write, migration) in migrations {
        let params: &[&(dyn ToSql + Sync)] = if write.contains('$') { &[&mood] } else { &[] };
        transaction(pool.queue(write, params)).await?;
        bench.sql(migration).await;
        let mut attempts = 0;
        let body = || (attempts += 1, pool.queue(write, params)).1;
        Transaction::new().retry(1, body).await?;
        assert_eq!(attempts, 2, "{write}");
    }
    Ok(())
}

#[tokio::test]
async fn a_late_write_is_cancelled_and_known_not_to_have_committed() -> Result<(), Error> {
    let bench = Bench::new().await;
    let pool = Pool::builder(bench.postgres().statement_timeout(Some(secs(1)))).max_size(1).build()?;
    let late = transaction(pool.queue(SLOW_INSERT, &[&100, &600.0]));
    assert_fails(finishes(late).await, RolledBack, &format!("queued at {}", file!()));

    let pool = bench.pool(1);
    pool.prepare(SLOW_INSERT).await?;
    transaction(async {
        pool.queue(SLOW_INSERT, &[&1, &0.5]).await?;
        let late = with(Nested).timeout(ms(200)).run(pool.queue(SLOW_INSERT, &[&101, &600.0]));
        assert_fails(finishes(late).await, Timeout, "timed out after 200ms");
        queue(&pool, 2).await
    })
    .await?;
    assert_eq!((bench.ids().await, bench.sessions("wait_event = 'PgSleep'").await), (vec![1, 2], 0));
    Ok(())
}

#[tokio::test]
async fn a_timeout_does_not_cancel_the_commit_behind_the_writes() -> Result<(), Error> {
    let bench = Bench::new().await;
    bench
        .sql(
            "CREATE FUNCTION dawdle() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(2); RETURN NULL; END';
             CREATE CONSTRAINT TRIGGER slow AFTER INSERT ON t INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION dawdle()",
        )
        .await;
    let pool = Pool::builder(bench.postgres().statement_timeout(Some(secs(1)))).build()?;
    transaction(queue(&pool, 1)).await?;
    assert_eq!(bench.ids().await, [1]);
    Ok(())
}

#[tokio::test]
async fn giving_up_a_nested_body_cancels_its_statement_and_not_the_writes_before_it() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    pool.prepare(SLOW_INSERT).await?;
    transaction(async {
        pool.queue(SLOW_INSERT, &[&1, &0.5]).await?;
        tokio::select! {
            _ = with(Nested).run(pool.execute(SLOW_INSERT, &[&100, &600.0])) => unreachable!(),
            () = bench.until_sleeping(1) => {}
        }
        finishes(queue(&pool, 2)).await
    })
    .await?;
    assert_eq!(bench.ids().await, [1, 2]);

    // Giving up the whole transaction stops them too.
    let whole = transaction(async {
        pool.queue(SLOW_INSERT, &[&101, &600.0]).await?;
        with(Nested).run(pool.execute(SLOW_INSERT, &[&102, &600.0])).await
    });
    tokio::select! {
        _ = whole => unreachable!(),
        () = bench.until_sleeping(1) => {}
    }
    bench.until_sleeping(0).await;
    Ok(())
}

#[tokio::test]
async fn a_write_that_waits_for_its_own_callers_lock_fails() -> Result<(), Error> {
    let (_bench, pool) = Bench::with_pool(2).await;
    transaction(async {
        insert(&pool, 1).await?;
        assert_fails(finishes(with(RequiresNew).run(queue(&pool, 1))).await, RolledBack, "deadlock");
        Ok(())
    })
    .await
}

#[tokio::test]
async fn a_lost_reply_leaves_the_writes_in_doubt() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    queue(&pool, 1).await?;
    bench
        .relay
        .once(Fault::Cut, |message| message.direction == Direction::ToClient && message.contains("COMMIT"));
    assert_fails(transaction(queue(&pool, 2)).await, InDoubt, "may or may not");
    eventually(async || bench.ids().await == [1, 2]).await;
    Ok(())
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn queued_inserts_run_in_flat_memory() -> Result<(), Error> {
    use crate::support::{peak_memory, rerun};
    let Ok(url) = std::env::var("QUEUE_INTO") else {
        let bench = Bench::new().await;
        let mut alone = rerun("queued::queued_inserts_run_in_flat_memory");
        harness::run(alone.env("QUEUE_INTO", bench.database.url()));
        assert_eq!(bench.outside.query_one_scalar::<i64, _>("SELECT count(*) FROM t", &[]).await?, 200_000);
        return Ok(());
    };
    let pool = PgPool::connect(&url).await?;
    let peak_after = async |ids: std::ops::Range<i32>| {
        for id in ids {
            queue(&pool, id).await?;
        }
        Ok::<_, Error>(peak_memory())
    };
    // The first inserts fill the buffers. The rest must take less than 16 bytes each.
    let body = async { Ok::<_, Error>((peak_after(0..50_000).await?, peak_after(50_000..200_000).await?)) };
    let (before, after) = transaction(body).await?;
    assert!(after - before < 16 * 150_000, "they took {} bytes", after - before);
    Ok(())
}
