//! What a service needs: a tenant for the whole request, no work that strays from it, and an orderly end.

use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use scopepool::ErrorKind::{Closed, Misuse};
use scopepool::Propagation::{Nested, NotSupported, RequiresNew};
use scopepool::testing::sandbox;
use scopepool::{Scope, Transaction, after_commit, scope, transaction};
use tokio::sync::oneshot;

use conformance::{Bench, Engine, Failure, Setup, Subject, eventually};

const TENANT: &str = "SELECT coalesce(nullif(current_setting('app.tenant', true), ''), '0')::int8 AS n";

fn tenant(number: i64) -> Scope {
    Scope::new().setting("app.tenant", number.to_string())
}

async fn seen(db: &dyn Subject) -> Result<i64, Failure> {
    Ok(db.numbers(TENANT).await?[0])
}

pub async fn a_scopes_setting_reaches_all_inside_it_or_is_refused(bench: &Bench) {
    let db = bench.pool(3);
    if bench.engine != Engine::Postgres {
        for refused in [tenant(1).run(db.insert(1)).await, tenant(1).run(transaction(db.insert(1))).await] {
            assert!(refused.unwrap_err().message.contains("need PostgreSQL"));
        }
        return assert_eq!(db.ids().await.unwrap(), [0; 0]);
    }
    let request = async |id: i64| {
        let with = |propagation| Transaction::new().propagation(propagation);
        assert_eq!(
            [seen(&*db).await?, tenant(2).run(seen(&*db)).await?, scope(seen(&*db)).await?],
            [1, 2, 1]
        );
        db.own_transaction(&format!("INSERT INTO t VALUES ({id}, ({TENANT}))"), true).await?;
        let hooked = db.clone();
        transaction(async {
            for propagation in [Nested, RequiresNew, NotSupported] {
                assert_eq!(with(propagation).run(seen(&*db)).await?, 1);
                assert_eq!(tenant(3).run(with(propagation).run(seen(&*db))).await?, 3);
                assert_eq!(seen(&*db).await?, 1);
            }
            with(Nested).run(tenant(4).run(db.insert(id))).await.unwrap_err();
            assert_eq!([seen(&*db).await?, tenant(5).run(seen(&*db)).await?], [1, 5]);
            let note = format!("UPDATE t SET n = n + ({TENANT}) WHERE id = {id}");
            Ok::<_, Failure>(after_commit(async move { hooked.execute(&note).await.unwrap() }).await?)
        })
        .await?;
        db.numbers(&format!("SELECT n FROM t WHERE id = {id}")).await
    };
    let and_after = async |id| (tenant(1).run(request(id)).await.unwrap(), seen(&*db).await.unwrap());
    assert_eq!(and_after(1).await, (vec![2], 0));
    assert_eq!(sandbox(and_after(2)).await, (vec![2], 0));
    Scope::new().setting("work_mem", "much").run(db.insert(3)).await.unwrap_err();
    assert_eq!(db.ids().await.unwrap(), [1]);
}

pub async fn a_thousand_tenants_on_four_connections_see_only_their_own_rows(bench: &Bench) {
    bench
        .outside(
            "ALTER TABLE t ENABLE ROW LEVEL SECURITY; GRANT ALL ON t TO pg_monitor; \
             CREATE POLICY own ON t USING (id = current_setting('app.tenant')::int8)",
        )
        .await;
    let db = bench.pool(4);
    let request = |number| {
        let db = db.clone();
        tokio::spawn(tenant(number).setting("role", "pg_monitor").run(async move {
            db.insert(number).await?;
            assert_eq!([db.ids().await?, transaction(db.ids()).await?], [[number]; 2]);
            Ok::<_, Failure>(())
        }))
    };
    for served in join_all((1..=1000).map(request)).await {
        served.unwrap().unwrap();
    }
    let bystanders = try_join_all([(); 8].map(|()| db.ids())).await.unwrap();
    assert!(bystanders.iter().all(|ids| ids.len() == 1000));
}

pub async fn sql_outside_any_context_is_refused_where_one_is_required(bench: &Bench) {
    let db = bench.library.open_with(
        bench.engine,
        &[&bench.url()],
        Setup { requires: conformance::Requires::Context, ..Setup::of(2) },
    );
    let inserting = |id| {
        let db = db.clone();
        async move { db.insert(id).await }
    };
    let body = async {
        let refused = tokio::spawn(inserting(1)).await.unwrap().unwrap_err();
        assert_eq!(refused.kind, Some(Misuse));
        assert!(refused.message.contains("require_context"), "{refused:?}");
        // sqlx's traits give the adapter no way to learn the caller's line.
        assert!(db.native().is_none() || refused.message.contains("src/subjects/"), "{refused:?}");
        scopepool::spawn(inserting(2)).await.unwrap()
    };
    transaction(body).await.unwrap();
    assert_eq!(bench.committed().await, [2]);
}

pub async fn a_drain_finishes_what_has_begun_and_refuses_the_rest(bench: &Bench) {
    let (db, (go_on, gate)) = (bench.pool(1), oneshot::channel::<()>());
    let (own, hooked) = (db.clone(), db.clone());
    let running = tokio::spawn(scope(async move {
        own.insert(1).await?;
        gate.await.unwrap();
        transaction(async {
            let task = own.clone();
            scopepool::spawn(async move { task.insert(2).await }).await.unwrap()?;
            Ok::<_, Failure>(after_commit(async move { hooked.insert(3).await.unwrap() }).await?)
        })
        .await
    }));
    eventually(async || bench.committed().await == [1]).await;
    let queued = db.clone();
    let queued = tokio::spawn(async move { queued.insert(4).await });
    eventually(async || db.status().waiting == 1).await;
    let late = async {
        assert_eq!(transaction(db.insert(5)).await.unwrap_err().kind, Some(Closed));
        go_on.send(()).unwrap();
    };
    futures_util::future::join(db.drain(Duration::from_secs(20)), late).await;
    running.await.unwrap().and(queued.await.unwrap()).unwrap();
    assert_eq!(bench.committed().await, [1, 2, 3, 4]);
}
