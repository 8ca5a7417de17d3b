//! Which connection a handle resolves to.

use futures_util::future::try_join_all;
use scopepool::ErrorKind::{Database, Misuse, RolledBack, Stale};
use scopepool::{Context, Error, Isolation, Propagation, scope, transaction};
use tokio::sync::oneshot;

use crate::support::{Bench, INSERT, assert_fails, insert, on_purpose, pid, pid_of, show, with};

#[tokio::test]
async fn functions_that_each_keep_a_handle_share_one_backend_and_one_commit() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    let work = transaction(async {
        let mut kept = Vec::new();
        for id in 1..=3 {
            let db = pool.get().await?;
            db.execute(INSERT, &[&id]).await?;
            kept.push(db);
        }
        assert_eq!(bench.ids().await, [0; 0]);
        Ok::<_, Error>(kept)
    });
    let (kept, _, messages) = bench.relay.record(work).await;
    assert_eq!((kept?.len(), pool.status().in_use, bench.ids().await), (3, 0, vec![1, 2, 3]));
    assert_eq!(
        (bench.relay.accepted(), messages.iter().filter(|message| message.asks("COMMIT")).count()),
        (1, 1)
    );
    Ok(())
}

#[tokio::test]
async fn concurrent_first_requests_share_one_acquisition_one_begin_and_one_prepare() {
    let (bench, pool) = Bench::with_pool(4).await;
    let (result, _, messages) =
        bench.relay.record(transaction(try_join_all((0..20).map(|id| insert(&pool, id))))).await;
    result.unwrap();
    let count = |text| messages.iter().filter(|message| message.asks(text)).count();
    assert_eq!(
        (bench.relay.accepted(), count("BEGIN"), count(INSERT), bench.ids().await.len()),
        (1, 1, 1, 20)
    );
}

#[tokio::test]
async fn two_transactions_under_one_join_stay_apart_even_on_one_handle() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(3).await;
    let db = pool.get().await?;
    let write = async |id: i32| db.execute(INSERT, &[&id]).await;
    let (kept, undone) =
        tokio::join!(transaction(write(1)), transaction(async { write(2).await.and(on_purpose()) }));
    assert_eq!((kept?, undone.is_err(), bench.ids().await), (1, true, vec![1]));
    Ok(())
}

#[tokio::test]
async fn different_properties_get_different_connections_until_the_context_ends() -> Result<(), Error> {
    let (_bench, pool) = Bench::with_pool(3).await;
    let (reader, strict) = (pool.read_only(), pool.with_isolation(Isolation::Serializable));
    let work = async || {
        let pids = [pid_of(&pool).await?, pid_of(&reader).await?, pid_of(&strict).await?];
        assert!(pids[0] != pids[1] && pids[1] != pids[2] && pids[0] != pids[2]);
        assert_eq!((pid_of(&reader.clone()).await?, pool.status().in_use), (pids[1], 3));
        assert_eq!(show(&strict, "transaction_isolation").await, "serializable");
        assert_eq!(
            [show(&reader, "transaction_read_only").await, show(&pool, "transaction_read_only").await],
            ["on", "off"]
        );
        Ok::<_, Error>(())
    };
    scope(work()).await?;
    transaction(work()).await?;
    assert_fails(insert(&reader, 1).await, Database, "read-only");
    insert(&pool, 1).await
}

#[tokio::test]
async fn outside_any_context_a_handle_holds_its_connection_until_it_drops() -> Result<(), Error> {
    let (_bench, pool) = Bench::with_pool(2).await;
    let (first, second) = (pool.get().await?, pool.get().await?);
    assert_ne!(pid(&first).await, pid(&second).await);
    drop(first);
    assert_eq!((pool.status().in_use, pool.status().free), (1, 1));
    Ok(())
}

#[tokio::test]
async fn a_handle_from_outside_brings_its_connection_into_a_transaction_and_a_scope() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    let db = pool.get().await?;
    db.execute(INSERT, &[&1]).await?;
    let undone = transaction(async {
        tokio::try_join!(insert(&pool, 2), db.execute(INSERT, &[&3]))?;
        on_purpose()
    });
    assert_eq!(undone.await.unwrap_err().to_string(), "on purpose");
    db.execute(INSERT, &[&4]).await?;
    scope(async {
        db.execute(INSERT, &[&5]).await?;
        transaction(insert(&pool, 6)).await
    })
    .await?;
    db.execute(INSERT, &[&7]).await?;
    assert_eq!((bench.ids().await, pool.status().in_use), (vec![1, 4, 5, 6, 7], 1));
    Ok(())
}

#[tokio::test]
async fn a_handle_with_a_local_transaction_cannot_join_a_managed_one() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(3).await;
    let cached = scope(pool.get()).await?;
    for (id, db) in [(1, pool.get().await?), (2, pool.get_unshareable().await?), (3, cached)] {
        db.batch_execute(&format!("BEGIN; INSERT INTO t VALUES ({id})")).await?;
        assert_fails(transaction(db.execute(INSERT, &[&9])).await, Misuse, "local transaction is open");
        db.commit().await?;
    }
    assert_eq!(bench.ids().await, [1, 2, 3]);
    Ok(())
}

#[tokio::test]
async fn a_cached_handle_follows_each_context_and_borrows_outside_them() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    let db = transaction(pool.get()).await?;
    db.execute(INSERT, &[&1]).await?;
    assert_eq!(pool.status().in_use, 0);
    transaction(async { db.execute(INSERT, &[&2]).await.and(on_purpose()) }).await.unwrap_err();
    db.begin().await?;
    db.execute(INSERT, &[&3]).await?;
    assert_eq!(pool.status().in_use, 1);
    db.batch_execute("ROLLBACK").await?;
    assert_eq!((pool.status().in_use, bench.ids().await), (0, vec![1]));
    let reader = scope(pool.read_only().get()).await?;
    assert_fails(transaction(reader.execute(INSERT, &[&4])).await, Database, "read-only");
    Ok(())
}

#[tokio::test]
async fn handles_can_be_set_to_go_stale_with_their_transaction() -> Result<(), Error> {
    let bench = Bench::new().await;
    let pool = bench.builder(1).stale_after_transaction(true).build()?;
    let db = transaction(pool.get()).await?;
    assert_fails(db.execute(INSERT, &[&1]).await, Stale, "stale_after_transaction");
    assert_fails(transaction(db.execute(INSERT, &[&1])).await, Stale, "stale_after_transaction");
    Ok(())
}

#[tokio::test]
async fn an_unshareable_handle_outlives_scopes_and_serves_one_transaction_after_another() -> Result<(), Error>
{
    let (bench, pool) = Bench::with_pool(2).await;
    let own = scope(async {
        let own = pool.get_unshareable().await?;
        assert_ne!(pid(&own).await, pid_of(&pool).await?);
        Ok::<_, Error>(own)
    })
    .await?;
    let backend = pid(&own).await;
    transaction(async { own.execute(INSERT, &[&1]).await.and(on_purpose()) }).await.unwrap_err();
    transaction(own.execute(INSERT, &[&2])).await?;
    assert_eq!((pid(&own).await, pool.status().in_use), (backend, 1));
    transaction(async {
        own.execute(INSERT, &[&3]).await?;
        assert_fails(
            with(Propagation::RequiresNew).run(own.execute(INSERT, &[&4])).await,
            Misuse,
            "not current",
        );
        assert_fails(
            with(Propagation::NotSupported).run(own.execute(INSERT, &[&5])).await,
            Misuse,
            "not current",
        );
        drop(own);
        assert_eq!(pool.status().in_use, 1, "it returns only when the transaction has ended too");
        Ok::<_, Error>(())
    })
    .await?;
    assert_eq!((pool.status().in_use, bench.ids().await), (0, vec![2, 3]));
    Ok(())
}

#[tokio::test]
async fn a_handle_in_a_bare_task_names_attach_and_commits_nothing() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(4).await;
    let from_outside = pool.get().await?;
    transaction(async {
        from_outside.execute(INSERT, &[&1]).await?;
        for db in [from_outside, pool.get().await?, pool.get_unshareable().await?] {
            assert_fails(
                tokio::spawn(async move { db.execute(INSERT, &[&2]).await }).await.unwrap(),
                Misuse,
                "attach",
            );
        }
        let db = pool.get().await?;
        let elsewhere = tokio::spawn(transaction(async move { db.execute(INSERT, &[&3]).await }));
        assert_fails(elsewhere.await.unwrap(), Misuse, "attach");
        Ok::<_, Error>(())
    })
    .await?;
    assert_eq!(bench.ids().await, [1]);
    Ok(())
}

#[tokio::test]
async fn attached_work_is_part_of_the_transaction() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    let spawned = |id| {
        let pool = pool.clone();
        tokio::spawn(Context::current().attach(async move { insert(&pool, id).await }))
    };
    transaction(async { spawned(1).await.unwrap() }).await?;
    transaction(async { spawned(2).await.unwrap().and(on_purpose()) }).await.unwrap_err();
    spawned(3).await.unwrap()?;
    let [outlives_its_scope] = scope(async { [spawned(4)] }).await;
    outlives_its_scope.await.unwrap()?;
    assert_eq!(bench.ids().await, [1, 3, 4]);
    Ok(())
}

#[tokio::test]
async fn unfinished_attached_work_rolls_the_transaction_back_and_then_fails_itself() {
    let (bench, pool) = Bench::with_pool(2).await;
    let ((go, gone), mut task) = (oneshot::channel(), None);
    let result = transaction(async {
        let pool = pool.clone();
        insert(&pool, 1).await?;
        task = Some(tokio::spawn(Context::current().attach(async move {
            gone.await.unwrap();
            [insert(&pool, 2).await, transaction(insert(&pool, 3)).await]
        })));
        Ok::<_, Error>(())
    });
    assert_fails(result.await, RolledBack, "attached to it was unfinished");
    go.send(()).unwrap();
    for late in task.unwrap().await.unwrap() {
        assert_fails(late, Misuse, "has ended");
    }
    assert_eq!(bench.ids().await, [0; 0]);
}

#[tokio::test]
async fn attached_work_that_is_aborted_or_in_mid_statement_commits_nothing() {
    for (aborts, words) in [(true, "dropped before its reply"), (false, "unfinished")] {
        let (bench, pool) = Bench::with_pool(1).await;
        let result = transaction(async {
            let pool = pool.clone();
            let slow =
                async move { pool.batch_execute("INSERT INTO t VALUES (1); SELECT pg_sleep(600)").await };
            let task = tokio::spawn(Context::current().attach(slow));
            bench.until_sleeping(1).await;
            if aborts {
                task.abort();
                task.await.unwrap_err();
            }
            Ok::<_, Error>(())
        });
        assert_fails(result.await, RolledBack, words);
        bench.until_sleeping(0).await;
        insert(&pool, 2).await.unwrap();
        assert_eq!(bench.ids().await, [2]);
    }
}

#[tokio::test]
async fn a_shared_connections_properties_cannot_change_in_a_transaction() -> Result<(), Error> {
    let (_bench, pool) = Bench::with_pool(1).await;
    transaction(async {
        let db = pool.get().await?;
        assert_fails(db.set_isolation(Isolation::Serializable), Misuse, "property");
        assert_fails(db.set_read_only(true), Misuse, "property");
        for sql in [
            "SET TRANSACTION ISOLATION LEVEL SERIALIZABLE",
            "set local transaction read only",
            "SET SESSION CHARACTERISTICS AS TRANSACTION READ ONLY",
            "SET transaction_read_only = on",
            "SET LOCAL SESSION AUTHORIZATION DEFAULT",
            "SELECT set_config('transaction_read_only', 'on', true)",
        ] {
            assert_fails(db.batch_execute(sql).await, Misuse, "property");
        }
        db.batch_execute("SET LOCAL work_mem = '8MB'").await
    })
    .await
}

#[tokio::test]
async fn an_unshareable_handles_properties_can_change_and_are_undone() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    let own = pool.get_unshareable().await?;
    transaction(async {
        own.set_isolation(Isolation::RepeatableRead)?;
        own.batch_execute("SET TRANSACTION READ ONLY").await?;
        assert_eq!(
            own.query_one_scalar::<String, _>("SHOW transaction_isolation", &[]).await?,
            "repeatable read"
        );
        assert_fails(own.set_isolation(Isolation::Serializable), Misuse, "has begun");
        Ok::<_, Error>(())
    })
    .await?;
    own.set_read_only(true)?;
    assert_fails(own.execute(INSERT, &[&1]).await, Database, "read-only");
    drop(own);
    insert(&pool, 2).await?;
    assert_eq!(
        (show(&pool, "transaction_isolation").await.as_str(), bench.relay.accepted()),
        ("read committed", 1)
    );
    Ok(())
}
