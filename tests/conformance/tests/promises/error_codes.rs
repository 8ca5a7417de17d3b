//! An error in reply to a commit shows a rollback only if its code is known to mean one.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use conformance::{Bench, Engine, Failure, Mishap, Setup, assert_fails};
use scopepool::ErrorKind::{InDoubt, RolledBack, Timeout};
use scopepool::{Transaction, transaction};

use super::two_phase::postgres_beside;
use super::{coordinator, settling};

/// Errors that a cluster or a proxy can give for a commit that has happened, and one that nobody knows.
fn doubtful_replies(bench: &Bench) -> Vec<Mishap> {
    match bench.engine {
        Engine::Postgres => ["40003", "XX000", "58030", "ZZ999"].map(Mishap::PostgresError).into(),
        _ => [3100, 3101, 2013, 1105, 1999, 7777].map(Mishap::MySqlError).into(),
    }
}

pub async fn an_unknown_reply_to_a_commit_is_in_doubt_or_settled(bench: &Bench) -> Result<(), Failure> {
    let (db, trap) = bench.trapped_pool(Setup::of(1)).await;
    let mut ids = 0..;
    for reply in doubtful_replies(bench) {
        trap.set("COMMIT", reply);
        assert_fails(transaction(db.insert(ids.next().unwrap())).await, InDoubt, "may or may not");
        let handle = db.get().await?;
        handle.execute_text("BEGIN").await.and(handle.insert(ids.next().unwrap()).await)?;
        trap.set("COMMIT", reply);
        assert_fails(handle.execute_text("COMMIT").await, InDoubt, "may or may not");
    }
    // A lone write commits too.
    let update = if bench.engine == Engine::Postgres { "UPDATE t SET n = $1" } else { "UPDATE t SET n = ?" };
    trap.set("ABCDDCBA", doubtful_replies(bench)[0]);
    assert_fails(db.execute_with(update, i64::from_be_bytes(*b"ABCDDCBA")).await, InDoubt, "may or may not");

    let other = postgres_beside(bench).await;
    let second = other.pool(1);
    let _coordinator = coordinator(&[&*db, &*second]).settle_commits(true).start().await?;
    for (id, reply) in (100..).zip(doubtful_replies(bench)) {
        trap.set("COMMIT", reply);
        transaction(async { db.insert(id).await.and(second.insert(id).await) }).await?;
        assert!(bench.committed().await.contains(&id) && other.committed().await.contains(&id));
    }
    Ok(())
}

pub async fn settling_calls_nothing_undone_that_leaves_no_receipt(bench: &Bench) -> Result<(), Failure> {
    let (db, trap) = bench.trapped_pool(Setup::of(1)).await;
    let _coordinator = settling(&*db).await;
    let lose_reply = async |options: Transaction, sql| {
        options.run(async { db.execute(sql).await.map(|()| trap.set("COMMIT", Mishap::LostReply)) }).await
    };
    assert_fails(lose_reply(Transaction::new(), "SELECT id FROM t").await, RolledBack, "got no answer");

    let function = match bench.engine {
        Engine::Postgres => {
            "CREATE FUNCTION act() RETURNS int8 LANGUAGE plpgsql AS 'BEGIN NOTIFY news; RETURN 1; END'"
        }
        _ => {
            "CREATE FUNCTION act() RETURNS bigint DETERMINISTIC BEGIN REPLACE t (id) VALUES (1); RETURN 1; END"
        }
    };
    bench.outside(function).await;
    bench.outside("CREATE VIEW acting AS SELECT act() AS n").await;
    lose_reply(Transaction::new(), "SELECT act()").await?;
    assert_fails(lose_reply(Transaction::new(), "SELECT n FROM acting").await, InDoubt, "receipt");
    if bench.engine == Engine::Postgres {
        assert_fails(lose_reply(Transaction::new().read_only(true), "SELECT act()").await, InDoubt, "");
    }
    Ok(())
}

pub async fn the_servers_transaction_timeout_is_a_timeout_and_is_not_retried(bench: &Bench) {
    let (db, trap) = bench.trapped_pool(Setup::of(1)).await;
    let _coordinator = settling(&*db).await;
    for word in ["'last'", "COMMIT"] {
        let runs = AtomicU32::new(0);
        let body = || async {
            db.insert(1).await?;
            if runs.fetch_add(1, Relaxed) == 0 {
                trap.set(word, Mishap::PostgresEndsSession("25P04"));
            }
            db.execute_text("SELECT 'last'").await
        };
        assert_fails(Transaction::new().retry(3, body).await, Timeout, "transaction_timeout");
        assert_eq!((runs.into_inner(), bench.committed().await), (1, vec![]));
    }
}

pub async fn a_session_that_was_ended_for_idling_has_rolled_back(bench: &Bench) {
    let db = bench.pool(1);
    let body = async {
        db.execute_text("SET LOCAL idle_in_transaction_session_timeout = 300; INSERT INTO t (id) VALUES (1)")
            .await?;
        let idlers =
            "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND state ^@ 'idle in'";
        conformance::eventually(async || bench.outside(idlers).await == [0]).await;
        Ok::<_, Failure>(())
    };
    assert_fails(transaction(body).await, RolledBack, "idle-in-transaction");
}
