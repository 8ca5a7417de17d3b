//! Work on the pool while a transaction that the library has begun is held.

use std::sync::Arc;

use conformance::{Bench, Engine, Failure, Library, LoanUse, Setup, Subject, assert_fails};
use futures_util::FutureExt;
use scopepool::ErrorKind::{Misuse, RolledBack};
use scopepool::testing::sandbox;
use scopepool::{Isolation, Propagation, Transaction, scope, transaction};

use super::{ms, tenant, with};

const COUNT: &str = "SELECT count(*) AS n FROM t";

fn pool(bench: &Bench, size: usize) -> Arc<dyn Subject> {
    bench.pool_with(Setup { lend_timeout: Some(ms(100)), ..Setup::of(size) })
}

/// Awaits `work` while the library's transaction, which inserts `id`, is open.
async fn beside<T: Send>(
    db: &dyn Subject,
    id: i64,
    work: impl Future<Output = T> + Send,
) -> Result<T, Failure> {
    let mut output = None;
    let meanwhile = work.map(|result| output = Some(result)).boxed();
    db.own_transaction_around(&format!("INSERT INTO t (id) VALUES ({id})"), meanwhile).await?;
    Ok(output.unwrap())
}

pub async fn in_a_scope_work_beside_a_loan_takes_a_second_connection(bench: &Bench) -> Result<(), Failure> {
    let db = &*pool(bench, 3);
    scope(async {
        assert_eq!(beside(db, 1, db.first(COUNT)).await??, 0);
        assert_eq!(beside(db, 2, db.ids()).await??, [1]);
        if bench.engine != Engine::Sqlite {
            beside(db, 3, db.insert(4)).await??;
            assert_eq!(beside(db, 5, beside(db, 6, db.first(COUNT))).await???, 4);
        }
        Ok(())
    })
    .await
}

pub async fn in_a_transaction_that_has_only_read_a_read_runs_beside_a_loan(
    bench: &Bench,
) -> Result<(), Failure> {
    let db = &*pool(bench, 2);
    let request = async |id| {
        let before = db.first(COUNT).await?;
        assert_eq!(beside(db, id, db.first(COUNT)).await??, before);
        assert_eq!(db.first(COUNT).await?, before + 1);
        Ok::<_, Failure>(())
    };
    transaction(request(1)).await?;
    sandbox(request(2)).await?;
    assert_eq!(bench.committed().await, [1]);
    Ok(())
}

pub async fn other_work_waits_for_a_loan_and_its_error_names_the_line(bench: &Bench) -> Result<(), Failure> {
    let (db, lone) = (&*pool(bench, 2), &*pool(bench, 1));
    let waits =
        |result: Result<(), Failure>| drop(assert_fails(result, Misuse, "lent at tests/conformance/src"));
    let count = |db| async move { <dyn Subject>::first(db, COUNT).await.map(drop) };
    transaction(async {
        waits(beside(db, 1, db.insert(0)).await?);
        // By now a second connection would miss a write, which was made on a loan.
        waits(beside(db, 2, count(db)).await?);
        Ok::<_, Failure>(())
    })
    .await?;
    waits(transaction(async { db.insert(3).await.and(beside(db, 4, count(db)).await) }).await?);
    waits(Transaction::new().isolation(Isolation::RepeatableRead).run(beside(db, 5, count(db))).await?);
    waits(transaction(beside(lone, 6, count(lone))).await?);
    waits(sandbox(async { db.insert(7).await.and(beside(db, 8, count(db)).await) }).await?);
    assert_eq!(bench.committed().await, [1, 2, 3, 4, 5, 6]);
    Ok(())
}

pub async fn a_loan_holds_up_no_work_on_another_pool(bench: &Bench) -> Result<(), Failure> {
    let elsewhere = bench.another().await;
    let (db, other) = (&*pool(bench, 1), &*pool(&elsewhere, 1));
    transaction(async {
        beside(db, 1, other.own_transaction(COUNT, true)).await??;
        beside(db, 2, other.first(COUNT)).await?
    })
    .await?;
    assert_eq!(bench.committed().await, [1, 2]);
    Ok(())
}

pub async fn a_nested_body_waits_for_a_loan_no_longer_than_other_work(bench: &Bench) -> Result<(), Failure> {
    let db = &*pool(bench, 2);
    let nested = with(Propagation::Nested).run(db.insert(0));
    assert_fails(transaction(beside(db, 1, nested)).await?, Misuse, "lent at tests/conformance/src");
    assert_eq!(bench.committed().await, [1]);
    Ok(())
}

pub async fn a_loan_that_outlives_its_transaction_is_named_and_cannot_commit(bench: &Bench) {
    let (db, mut commit) = (&*pool(bench, 1), None);
    let body = async {
        commit = Some(db.begin_own("INSERT INTO t (id) VALUES (1)", LoanUse::default()).await?);
        Ok::<_, Failure>(())
    };
    assert_fails(transaction(body).await, RolledBack, "lent at tests/conformance/src");
    assert_fails(commit.unwrap().await, RolledBack, "was still held");
    db.insert(2).await.unwrap();
    assert_eq!(bench.committed().await, [2]);
}

pub async fn a_scope_around_one_statement_of_a_loan_applies_or_is_refused(bench: &Bench) {
    let (db, has_settings) = (&*pool(bench, 1), bench.engine == Engine::Postgres);
    let sql =
        if has_settings { "SELECT coalesce(current_setting('app.tenant', true), '')" } else { "SELECT 'a'" };
    let texts = || db.own_transaction_texts(tenant("a"), sql);
    for result in [texts().await, transaction(texts()).await] {
        if has_settings {
            assert_eq!(result.unwrap(), ["a", ""]);
        } else {
            assert_fails(result, Misuse, "setting");
        }
    }
}

pub async fn a_read_that_follows_a_loan_sees_what_that_wrote(bench: &Bench) -> Result<(), Failure> {
    let db = &*pool(bench, 2);
    for id in 1..=30 {
        let write_and_read = async {
            db.own_transaction(&format!("INSERT INTO t (id) VALUES ({id})"), true).await?;
            db.first(COUNT).await
        };
        assert_eq!(transaction(write_and_read).await?, id);
    }
    Ok(())
}

pub async fn work_beside_a_loan_takes_the_lent_connection_if_no_other_is_free(
    bench: &Bench,
) -> Result<(), Failure> {
    for size in [1, 2] {
        let db = &*bench.pool(size);
        let _the_rest = if size > 1 { Some(db.get().await?) } else { None };
        let both = async |id| {
            let (is_held, held) = tokio::sync::oneshot::channel();
            let hold =
                async { tokio::join!(async { is_held.send(()).unwrap() }, tokio::time::sleep(ms(50))) };
            let read = async { held.await.map(|()| db.first(COUNT)).unwrap().await };
            tokio::try_join!(beside(db, id, hold), read).map(|(_, count)| count)
        };
        let id = 2 * size as i64;
        assert_eq!([scope(both(id - 1)).await?, transaction(both(id)).await?], [id - 1, id]);
    }
    Ok(())
}

pub async fn work_beside_a_loan_has_its_contexts_settings_and_cannot_write_by_a_view(
    bench: &Bench,
) -> Result<(), Failure> {
    const TENANT: &str = "SELECT tenant AS n FROM now_serving";
    bench.outside("CREATE VIEW now_serving AS SELECT current_setting('app.tenant', true) AS tenant").await;
    bench.outside("CREATE SEQUENCE s; CREATE VIEW next AS SELECT nextval('s') AS n").await;
    let db = &*pool(bench, 2);
    assert_eq!(tenant("a").run(transaction(beside(db, 1, db.text(TENANT)))).await??, "a");
    assert_eq!(
        Transaction::new().setting("app.tenant", "b").run(beside(db, 2, db.text(TENANT))).await??,
        "b"
    );
    assert_eq!(tenant("a").run(transaction(beside(db, 3, tenant("c").run(db.text(TENANT))))).await??, "c");
    assert_eq!(tenant("d").run(beside(db, 4, db.text(TENANT))).await??, "d");
    let refused = transaction(beside(db, 5, db.first("SELECT n FROM next"))).await?;
    assert!(refused.unwrap_err().message.contains("read-only"));

    // A second connection would lack what was set by SQL.
    let set_by_sql = async {
        db.text("SELECT set_config('app.tenant', 'e', true) AS n").await?;
        beside(db, 6, db.text(TENANT)).await
    };
    assert_fails(transaction(set_by_sql).await?, Misuse, "lend_timeout");
    if bench.library == Library::Sqlx {
        let set_by_sql =
            async { db.execute("SET app.tenant = 'f'").await.and(beside(db, 7, db.text(TENANT)).await) };
        assert_fails(scope(set_by_sql).await?, Misuse, "lend_timeout");
    }
    Ok(())
}

pub async fn a_default_above_read_committed_keeps_reads_behind_a_loan(bench: &Bench) -> Result<(), Failure> {
    let after_connect = Some("SET default_transaction_isolation = 'repeatable read'");
    let db = &*bench.pool_with(Setup { lend_timeout: Some(ms(100)), after_connect, ..Setup::of(2) });
    assert_fails(transaction(beside(db, 1, db.first(COUNT))).await?, Misuse, "lend_timeout");
    Ok(())
}
