//! Propagation, options, hooks, layers and the sandbox.

use std::convert::Infallible;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::try_join_all;
use http::{Request, Response};
use scopepool::ErrorKind::{Misuse, RolledBack, Timeout};
use scopepool::Propagation::{Mandatory, Nested, Never, NotSupported, RequiresNew, Supports};
use scopepool::testing::sandbox;
use scopepool::tower::TransactionLayer;
use scopepool::{Context, Isolation, Transaction, transaction};
use tokio::sync::Barrier;
use tower::{Layer, ServiceExt, service_fn};

use super::with;
use conformance::{Bench, Engine, Failure, Subject, eventually};

async fn insert_and_fail(db: &dyn Subject, id: i64) -> Result<(), Failure> {
    db.insert(id).await.and(Err(Failure::own()))
}

pub async fn a_nested_body_undoes_only_itself(bench: &Bench) {
    let db = bench.pool(1);
    let body = async {
        with(Nested).run(insert_and_fail(&*db, 1)).await.unwrap_err();
        db.insert(2).await?;
        with(Nested).run(async { db.insert(3).await.and(db.insert(2).await) }).await.unwrap_err();
        with(Nested).run(async { db.insert(4).await.and(with(Nested).run(db.insert(5)).await) }).await?;
        bench
            .abandon(with(Nested).run(async { db.insert(6).await.and(db.execute(bench.slow()).await) }))
            .await;
        db.insert(7).await
    };
    transaction(body).await.unwrap();
    assert_eq!(bench.committed().await, [2, 4, 5, 7]);
}

pub async fn joined_bodies_and_attached_tasks_share_the_outcome(bench: &Bench) {
    let db = bench.pool(1);
    assert_eq!(with(Mandatory).run(db.insert(1)).await.unwrap_err().kind, Some(Misuse));
    with(Supports).run(insert_and_fail(&*db, 2)).await.unwrap_err();
    with(Never).run(db.insert(3)).await.unwrap();
    let body = async {
        with(Mandatory).run(db.insert(4)).await?;
        assert_eq!(with(Never).run(db.insert(5)).await.unwrap_err().kind, Some(Misuse));
        let own = db.clone();
        tokio::spawn(Context::current().attach(async move { own.insert(6).await })).await.unwrap()?;
        assert_eq!(db.ids().await?, [2, 3, 4, 6]);
        with(Supports).run(insert_and_fail(&*db, 7)).await.unwrap_err();
        Ok::<_, Failure>(())
    };
    assert_eq!(transaction(body).await.unwrap_err().kind, Some(RolledBack));
    assert_eq!(bench.committed().await, [2, 3]);
}

pub async fn independent_work_outlives_a_rollback(bench: &Bench) {
    let db = bench.pool(2);
    let body = async {
        // SQLite has one writer, so there the outer one begins later.
        if bench.engine != Engine::Sqlite {
            db.insert(1).await?;
        }
        with(RequiresNew).run(db.insert(2)).await?;
        with(NotSupported).run(db.insert(3)).await?;
        db.insert(4).await?;
        assert_eq!(with(RequiresNew).read_only(true).run(db.ids()).await?, [2, 3]);
        Err::<(), _>(Failure::own())
    };
    assert_eq!(transaction(body).await.unwrap_err().kind, None);
    assert_eq!(bench.committed().await, [2, 3]);
}

pub async fn a_wait_for_a_suspended_transaction_ends(bench: &Bench) {
    let db = bench.pool(2);
    let wait = async || {
        // MySQL's own limit serves, which is 50 s by default.
        if bench.engine == Engine::MySql {
            db.execute("SET innodb_lock_wait_timeout = 1").await?;
        }
        db.insert(1).await
    };
    let body = async {
        db.insert(1).await?;
        for propagation in [RequiresNew, NotSupported] {
            let error = with(propagation).run(wait()).await.unwrap_err();
            assert!(error.message.to_lowercase().contains("lock"), "{error:?}");
        }
        Ok::<_, Failure>(())
    };
    transaction(body).await.unwrap();
    assert_eq!(bench.committed().await, [1]);
}

pub async fn the_librarys_own_transaction_nests(bench: &Bench) {
    let db = bench.pool(1);
    let own = |id: i64, commits| db.own_transaction(&format!("INSERT INTO t (id) VALUES ({id})"), commits);
    own(1, true).await.unwrap();
    own(2, false).await.unwrap();
    transaction(async { own(3, true).await.and(Err::<(), _>(Failure::own())) }).await.unwrap_err();
    let body = async {
        db.insert(4).await?;
        own(5, false).await?;
        own(4, true).await.unwrap_err();
        own(6, true).await
    };
    transaction(body).await.unwrap();
    assert_eq!(bench.committed().await, [1, 4, 6]);
}

pub async fn conflicts_are_retried(bench: &Bench) {
    bench.outside("INSERT INTO t (id) VALUES (1)").await;
    let (db, attempts, both_have_read) = (bench.pool(2), AtomicU32::new(0), Barrier::new(2));
    let increment = async || {
        let n = db.numbers("SELECT n FROM t").await?[0];
        // SQLite's take turns from their start, and never conflict.
        if attempts.fetch_add(1, SeqCst) < 2 && bench.engine != Engine::Sqlite {
            both_have_read.wait().await;
        }
        db.execute(&format!("UPDATE t SET n = {}", n + 1)).await
    };
    let serializable = Transaction::new().isolation(Isolation::Serializable);
    try_join_all([(); 2].map(|()| serializable.retry(8, increment))).await.unwrap();
    assert_eq!(bench.outside("SELECT n FROM t").await, [2]);
    assert_eq!(attempts.into_inner() > 2, bench.engine != Engine::Sqlite);
}

pub async fn hooks_follow_the_outcome(bench: &Bench) {
    let db = bench.pool(1);
    for (base, commits) in [(10, true), (20, false)] {
        let insert = |id| {
            let db = db.clone();
            async move { db.insert(id).await.unwrap() }
        };
        let body = async {
            let (context, before) = (Context::current(), insert(base + 1));
            context.before_commit(before.map(Ok))?;
            context.after_commit(insert(base + 2))?;
            context.after_rollback(insert(base + 3))?;
            if commits { db.insert(base).await } else { insert_and_fail(&*db, base).await }
        };
        assert_eq!(transaction(body).await.is_ok(), commits);
    }
    assert_eq!(bench.committed().await, [10, 11, 12, 23]);
}

pub async fn a_timeout_stops_the_statement_and_rolls_back(bench: &Bench) {
    let db = bench.pool(1);
    let body = async { db.insert(1).await.and(db.execute(bench.slow()).await) };
    let error = Transaction::new().timeout(Duration::from_millis(500)).run(body).await.unwrap_err();
    assert_eq!(error.kind, Some(Timeout));
    db.insert(1).await.unwrap();
    eventually(async || bench.slow_queries().await.unwrap_or(0) == 0).await;
}

pub async fn a_setting_lasts_for_its_transaction_or_is_refused(bench: &Bench) {
    const LENGTH: &str = "SELECT length(coalesce(current_setting('app.tenant', true), ''))::int8 AS n";
    let (db, tenant) = (bench.pool(1), Transaction::new().setting("app.tenant", r"'; --\"));
    if bench.engine != Engine::Postgres {
        let error = tenant.run(db.insert(1)).await.unwrap_err();
        return assert!(error.message.contains("need PostgreSQL"), "{error:?}");
    }
    let inside_and_after =
        async || (tenant.run(db.numbers(LENGTH)).await.unwrap(), db.numbers(LENGTH).await.unwrap());
    assert_eq!(inside_and_after().await, (vec![6], vec![0]));
    assert_eq!(sandbox(inside_and_after()).await, (vec![6], vec![0]));
}

pub async fn the_layer_commits_by_the_status(bench: &Bench) {
    let db = bench.pool(1);
    let service = TransactionLayer::new().layer(service_fn(move |request: Request<u16>| {
        let db = db.clone();
        async move {
            db.insert((*request.body()).into()).await.unwrap();
            Ok::<_, Infallible>(Response::builder().status(*request.body()).body(()).unwrap())
        }
    }));
    for status in [201, 409] {
        assert_eq!(service.clone().oneshot(Request::new(status)).await.unwrap().status(), status);
    }
    assert_eq!(bench.committed().await, [201]);
}

pub async fn the_sandbox_leaves_nothing(bench: &Bench) {
    let db = bench.pool(1);
    sandbox(async {
        db.insert(1).await.unwrap();
        db.insert(1).await.unwrap_err();
        transaction(db.insert(2)).await.unwrap();
        transaction(insert_and_fail(&*db, 3)).await.unwrap_err();
        db.own_transaction("INSERT INTO t (id) VALUES (4)", true).await.unwrap();
        transaction(async { db.insert(5).await.and(with(RequiresNew).run(db.insert(6)).await) })
            .await
            .unwrap();
        tokio::try_join!(db.insert(7), db.insert(8)).unwrap();
        assert_eq!(db.ids().await.unwrap(), [1, 2, 4, 5, 6, 7, 8]);
    })
    .await;
    assert_eq!((db.ids().await.unwrap(), bench.committed().await), (vec![], vec![]));
}

pub async fn the_sandbox_keeps_read_only_mode_and_deferred_constraints(bench: &Bench) {
    let db = bench.pool(1);
    let defers = bench.engine != Engine::MySql;
    if defers {
        bench.outside("CREATE TABLE child (id bigint REFERENCES t DEFERRABLE INITIALLY DEFERRED)").await;
    }
    sandbox(async {
        for refused in
            [db.read_only().insert(1).await, Transaction::new().read_only(true).run(db.insert(1)).await]
        {
            assert!(refused.unwrap_err().message.replace('-', "").contains("readonly"));
        }
        db.insert(2).await.unwrap();
        if defers {
            let orphan = || db.execute("INSERT INTO child VALUES (3)");
            assert_eq!(transaction(orphan()).await.unwrap_err().kind, Some(RolledBack));
            transaction(async { orphan().await.and(db.insert(3).await) }).await.unwrap();
        }
        assert_eq!(db.read_only().ids().await.unwrap()[0], 2);
    })
    .await;
}

pub async fn a_hook_that_panics_rolls_back_only_before_the_commit(bench: &Bench) {
    use futures_util::FutureExt;

    let (db, (sender, later_hook)) = (bench.pool(1), tokio::sync::oneshot::channel());
    let before = transaction(async {
        scopepool::Context::current().before_commit(async { panic!("on purpose") })?;
        db.insert(1).await
    });
    assert!(std::panic::AssertUnwindSafe(before).catch_unwind().await.is_err());
    let after = transaction(async {
        scopepool::Context::current().after_commit(async { panic!("on purpose") })?;
        scopepool::Context::current().after_commit(async { sender.send(()).unwrap() })?;
        db.insert(2).await
    });
    after.await.unwrap();
    later_hook.await.unwrap();
    assert_eq!(bench.committed().await, [2]);
}
