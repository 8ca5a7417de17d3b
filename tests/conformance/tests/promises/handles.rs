//! Which connection a handle resolves to.

use conformance::{Bench, Failure, Setup, assert_fails, eventually};
use scopepool::ErrorKind::{Database, Misuse, Stale};
use scopepool::Propagation::{NotSupported, RequiresNew};
use scopepool::{Isolation, scope, transaction};

use super::{on_purpose, with};

pub async fn two_transactions_under_one_join_stay_apart_even_on_one_handle(
    bench: &Bench,
) -> Result<(), Failure> {
    let pool = bench.pool(3);
    let db = pool.get().await?;
    let write = async |id: i64| db.insert(id).await;
    let (kept, undone) =
        tokio::join!(transaction(write(1)), transaction(async { write(2).await.and(on_purpose()) }));
    assert_eq!((kept?, undone.is_err(), bench.committed().await), ((), true, vec![1]));
    Ok(())
}

pub async fn different_properties_get_different_connections_until_the_context_ends(
    bench: &Bench,
) -> Result<(), Failure> {
    let pool = bench.pool(3);
    let (reader, strict) = (pool.read_only(), pool.with_isolation(Isolation::Serializable));
    let work = async || {
        let pids = [
            pool.text(bench.session()).await?,
            reader.text(bench.session()).await?,
            strict.text(bench.session()).await?,
        ];
        assert!(pids[0] != pids[1] && pids[1] != pids[2] && pids[0] != pids[2]);
        assert_eq!((&reader.read_only().text(bench.session()).await?, pool.status().in_use), (&pids[1], 3));
        assert_eq!(strict.setting("transaction_isolation").await?, "serializable");
        assert_eq!(
            [reader.setting("transaction_read_only").await?, pool.setting("transaction_read_only").await?],
            ["on", "off"]
        );
        Ok::<_, Failure>(())
    };
    scope(work()).await?;
    transaction(work()).await?;
    assert_fails(reader.insert(1).await, Database, "read-only");
    pool.insert(1).await
}

pub async fn outside_any_context_a_handle_holds_its_connection_until_it_drops(
    bench: &Bench,
) -> Result<(), Failure> {
    let pool = bench.pool(2);
    let (first, second) = (pool.get().await?, pool.get().await?);
    assert_ne!(first.text(bench.session()).await?, second.text(bench.session()).await?);
    drop(first);
    assert_eq!((pool.status().in_use, pool.status().free), (1, 1));
    Ok(())
}

pub async fn a_handle_from_outside_brings_its_connection_into_a_transaction_and_a_scope(
    bench: &Bench,
) -> Result<(), Failure> {
    let pool = bench.pool(1);
    let db = pool.get().await?;
    db.insert(1).await?;
    let undone = transaction(async {
        tokio::try_join!(pool.insert(2), db.insert(3))?;
        on_purpose()
    });
    assert_eq!(undone.await.unwrap_err().kind, None);
    db.insert(4).await?;
    scope(async {
        db.insert(5).await?;
        transaction(pool.insert(6)).await
    })
    .await?;
    db.insert(7).await?;
    assert_eq!((bench.committed().await, pool.status().in_use), (vec![1, 4, 5, 6, 7], 1));
    Ok(())
}

pub async fn a_handle_with_a_local_transaction_cannot_join_a_managed_one(
    bench: &Bench,
) -> Result<(), Failure> {
    let pool = bench.pool(3);
    let cached = scope(pool.get()).await?;
    for (id, db) in [(1, pool.get().await?), (2, pool.unshareable().get().await?), (3, cached)] {
        db.execute_text(&format!("BEGIN; INSERT INTO t (id) VALUES ({id})")).await?;
        assert_fails(transaction(db.insert(9)).await, Misuse, "local transaction is open");
        db.core().commit().await?;
    }
    assert_eq!(bench.committed().await, [1, 2, 3]);
    Ok(())
}

pub async fn a_cached_handle_follows_each_context_and_borrows_outside_them(
    bench: &Bench,
) -> Result<(), Failure> {
    let pool = bench.pool(1);
    let db = transaction(pool.get()).await?;
    db.insert(1).await?;
    eventually(async || pool.status().in_use == 0).await;
    transaction(async { db.insert(2).await.and(on_purpose()) }).await.unwrap_err();
    db.core().begin().await?;
    db.insert(3).await?;
    assert_eq!(pool.status().in_use, 1);
    db.execute_text("ROLLBACK").await?;
    eventually(async || pool.status().in_use == 0).await;
    assert_eq!(bench.committed().await, [1]);
    let reader = scope(pool.read_only().get()).await?;
    assert_fails(transaction(reader.insert(4)).await, Database, "only");
    Ok(())
}

pub async fn handles_can_be_set_to_go_stale_with_their_transaction(bench: &Bench) -> Result<(), Failure> {
    let pool = bench.pool_with(Setup { stale_after_transaction: true, ..Setup::of(1) });
    let db = transaction(pool.get()).await?;
    assert_fails(db.insert(1).await, Stale, "stale_after_transaction");
    assert_fails(transaction(db.insert(1)).await, Stale, "stale_after_transaction");
    Ok(())
}

pub async fn an_unshareable_handle_outlives_scopes_and_serves_one_transaction_after_another(
    bench: &Bench,
) -> Result<(), Failure> {
    let pool = bench.pool(2);
    let own = scope(async {
        let own = pool.unshareable().get().await?;
        assert_ne!(own.text(bench.session()).await?, pool.text(bench.session()).await?);
        Ok::<_, Failure>(own)
    })
    .await?;
    let backend = own.text(bench.session()).await?;
    transaction(async { own.insert(1).await.and(on_purpose()) }).await.unwrap_err();
    transaction(own.insert(2)).await?;
    assert_eq!((own.text(bench.session()).await?, pool.status().in_use), (backend, 1));
    transaction(async {
        own.insert(3).await?;
        assert_fails(with(RequiresNew).run(own.insert(4)).await, Misuse, "not current");
        assert_fails(with(NotSupported).run(own.insert(5)).await, Misuse, "not current");
        drop(own);
        assert_eq!(pool.status().in_use, 1, "it returns only when the transaction has ended too");
        Ok::<_, Failure>(())
    })
    .await?;
    eventually(async || pool.status().in_use == 0).await;
    assert_eq!(bench.committed().await, [2, 3]);
    Ok(())
}

pub async fn a_shared_connections_properties_cannot_change_in_a_transaction(
    bench: &Bench,
) -> Result<(), Failure> {
    let pool = bench.pool(1);
    transaction(async {
        let db = pool.get().await?;
        assert_fails(db.core().set_isolation(Isolation::Serializable), Misuse, "property");
        assert_fails(db.core().set_read_only(true), Misuse, "property");
        for sql in [
            "SET TRANSACTION ISOLATION LEVEL SERIALIZABLE",
            "set local transaction read only",
            "SET SESSION CHARACTERISTICS AS TRANSACTION READ ONLY",
            "SET transaction_read_only = on",
            "SET LOCAL SESSION AUTHORIZATION DEFAULT",
            "SELECT set_config('transaction_read_only', 'on', true)",
        ] {
            assert_fails(db.execute_text(sql).await, Misuse, "property");
        }
        db.execute_text("SET LOCAL work_mem = '8MB'").await
    })
    .await
}

pub async fn an_unshareable_handles_properties_can_change_and_are_undone(
    bench: &Bench,
) -> Result<(), Failure> {
    let pool = bench.pool(1);
    let own = pool.unshareable().get().await?;
    transaction(async {
        own.core().set_isolation(Isolation::RepeatableRead)?;
        own.execute_text("SET TRANSACTION READ ONLY").await?;
        assert_eq!(
            own.text("SELECT current_setting('transaction_isolation') AS n").await?,
            "repeatable read"
        );
        assert_fails(own.core().set_isolation(Isolation::Serializable), Misuse, "has begun");
        Ok::<_, Failure>(())
    })
    .await?;
    own.core().set_read_only(true)?;
    assert_fails(own.insert(1).await, Database, "read-only");
    drop(own);
    pool.insert(2).await?;
    assert_eq!(pool.setting("transaction_isolation").await?, "read committed");
    Ok(())
}
