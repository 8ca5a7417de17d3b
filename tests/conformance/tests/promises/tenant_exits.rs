//! Work that leaves its context keeps its tenant, or is refused.

use std::convert::Infallible;
use std::sync::{Arc, Mutex};

use conformance::{Bench, Failure, Requires, Setup, Subject, assert_fails, eventually};
use futures_util::{StreamExt, stream};
use http::{Request, Response};
use http_body_util::{BodyExt, StreamBody};
use scopepool::ErrorKind::Misuse;
use scopepool::Propagation::{Nested, NotSupported, RequiresNew};
use scopepool::tower::{ScopeLayer, TransactionLayer};
use scopepool::{Context, Scope, Transaction, scope, transaction};
use tower::{Layer, ServiceExt, service_fn};

use super::{ms, tenant, with};

const WHO: &str = "SELECT concat(current_user, ' ', current_setting('app.tenant', true)) AS n";

/// Registers an after-commit hook that runs [`WHO`], and returns the place where its result will be.
fn ask_after_commit(db: &Arc<dyn Subject>) -> Arc<Mutex<Option<Result<String, Failure>>>> {
    let (db, seen) = (db.clone(), Arc::new(Mutex::new(None)));
    let place = seen.clone();
    let hook = async move {
        let who = db.text(WHO).await;
        *place.lock().unwrap() = Some(who);
    };
    Context::current().after_commit(hook).unwrap();
    seen
}

pub async fn a_pool_that_has_made_no_choice_refuses_a_tenant(bench: &Bench) -> Result<(), Failure> {
    let db = bench.pool_with(Setup { requires: Requires::Undecided, ..Setup::of(1) });
    for name in ["app.tenant", "ROLE", "session_authorization", "search_path", "app.tenant"] {
        let in_a_scope = Scope::new().setting(name, "pg_monitor").run(db.insert(1)).await;
        let in_a_transaction = Transaction::new().setting(name, "pg_monitor").run(db.insert(1)).await;
        for result in [in_a_scope, in_a_transaction] {
            let refusal = assert_fails(result, Misuse, &format!("require_setting({name:?})"));
            assert!(refusal.message.contains("require_context") && !refusal.message.contains("pg_monitor"));
        }
    }
    Scope::new().setting("statement_timeout", "9s").run(db.insert(2)).await?;
    assert_eq!(bench.committed().await, [2]);
    Ok(())
}

pub async fn work_without_a_required_setting_is_refused(bench: &Bench) -> Result<(), Failure> {
    let db = bench.pool_with(Setup { requires: Requires::Setting("app.tenant"), ..Setup::of(2) });
    let insert = |id| {
        let db = db.clone();
        async move { db.insert(id).await }
    };
    let runtime = tokio::runtime::Handle::current();
    let escapes = async {
        let (blocking, in_own_scope) = (insert(3), scope(transaction(insert(2))));
        for escaped in [
            tokio::spawn(insert(1)),
            tokio::spawn(in_own_scope),
            tokio::task::spawn_blocking(move || runtime.block_on(blocking)),
            tokio::spawn(Scope::new().setting("role", "postgres").run(insert(4))),
        ] {
            assert_fails(escaped.await.unwrap(), Misuse, "require_setting(\"app.tenant\")");
        }
        scopepool::spawn(insert(5)).await.unwrap()
    };
    tenant("acme").run(escapes).await?;
    tenant("").run(insert(6)).await?;
    Transaction::new().setting("APP.Tenant", "acme").run(insert(7)).await?;
    assert_eq!(bench.committed().await, [5, 6, 7]);
    Ok(())
}

pub async fn a_body_has_its_requests_tenant_and_holds_no_connection_between_reads(bench: &Bench) {
    let db = bench.pool_with(Setup { requires: Requires::Setting("app.tenant"), ..Setup::of(1) });
    let export = service_fn({
        let db = db.clone();
        move |_: Request<()>| {
            let db = db.clone();
            let read = move |_| {
                let db = db.clone();
                async move {
                    assert!(!Context::current().in_transaction());
                    let tenant = db.setting("app.tenant").await?;
                    Ok::<_, Failure>(http_body::Frame::data(std::io::Cursor::new(tenant)))
                }
            };
            async {
                Ok::<_, Infallible>(Response::new(StreamBody::new(stream::iter(0..2).then(read).boxed())))
            }
        }
    });
    let scopes = ScopeLayer::new().options_from(|_: &Request<()>| tenant("acme"));
    let with_own = TransactionLayer::new().options(Transaction::new().setting("app.tenant", "acme"));
    let (plain, request) =
        (TransactionLayer::new().on_failure(|error| panic!("{error}")), || Request::new(()));
    let with_own = with_own.on_failure(|error| panic!("{error}"));
    for mut body in [
        scopes.layer(export.clone()).oneshot(request()).await.unwrap().into_body().boxed_unsync(),
        with_own.layer(export.clone()).oneshot(request()).await.unwrap().into_body().boxed_unsync(),
        scopes.layer(plain.layer(export)).oneshot(request()).await.unwrap().into_body().boxed_unsync(),
    ] {
        for _ in 0..2 {
            assert_eq!(body.frame().await.unwrap().unwrap().into_data().unwrap().into_inner(), "acme");
            eventually(async || db.status().in_use == 0).await;
        }
    }
}

pub async fn a_transactions_settings_reach_its_inner_work_and_hooks(bench: &Bench) -> Result<(), Failure> {
    let db = bench.pool(2);
    let options = Transaction::new().setting("role", "pg_monitor").setting("app.tenant", "acme");
    let body = async {
        for propagation in [Nested, RequiresNew, NotSupported] {
            assert_eq!(with(propagation).run(db.text(WHO)).await?, "pg_monitor acme", "{propagation:?}");
        }
        let own = with(RequiresNew).setting("app.tenant", "other");
        assert_eq!(own.run(db.text(WHO)).await?, "pg_monitor other");
        Ok::<_, Failure>(ask_after_commit(&db))
    };
    let seen = tenant("outer").run(options.run(body)).await?;
    assert_eq!(seen.lock().unwrap().take().unwrap()?, "pg_monitor acme");
    Ok(())
}

pub async fn an_inner_context_sees_its_scopes_session_state(bench: &Bench) -> Result<(), Failure> {
    let db = bench.pool_with(Setup { wait_timeout: Some(ms(2000)), ..Setup::of(2) });
    scope(async {
        db.execute_text("SET ROLE pg_monitor; SET app.tenant = 'acme'").await?;
        assert_eq!(transaction(db.text(WHO)).await?, "pg_monitor acme");
        assert_eq!(scope(transaction(db.text(WHO))).await?, "pg_monitor acme");
        let seen = transaction(async { db.text(WHO).await.map(|_| ask_after_commit(&db)) }).await?;
        assert_eq!(seen.lock().unwrap().take().unwrap()?, "pg_monitor acme");

        // The scope's own statement waits until the transaction has given the connection back.
        let open = Transaction::new().begin().await?;
        open.run(db.text(WHO)).await?;
        let (own, committed) = tokio::join!(biased; db.text(WHO), open.commit());
        assert_eq!((own?, committed?), ("pg_monitor acme".into(), ()));

        let open = Transaction::new().begin().await?;
        open.run(db.text(WHO)).await?;
        assert_eq!(db.text(WHO).await.unwrap_err().kind, Some(scopepool::ErrorKind::WaitTimeout));
        open.rollback().await?;
        assert_eq!((db.text(WHO).await?, db.status().size), ("pg_monitor acme".into(), 1));
        Ok(())
    })
    .await
}

pub async fn no_work_escapes_a_tenant_that_was_set_by_hand(bench: &Bench) -> Result<(), Failure> {
    let db = bench.pool(3);
    let others_are_refused = async || {
        assert_fails(db.read_only().text(WHO).await, Misuse, "Scope::setting");
        assert_fails(db.unshareable().text(WHO).await, Misuse, "Scope::setting");
    };
    for sql in [
        "SET LOCAL ROLE pg_monitor",
        "SET LOCAL search_path = acme",
        "SET LOCAL SCHEMA 'acme'",
        "set local \"app.tenant\" to 'acme'",
        "SELECT set_config('app.tenant', 'acme', true)",
    ] {
        let seen = transaction(async {
            // This view has its connection before the setting is made.
            db.read_only().text(WHO).await?;
            db.execute(sql).await?;
            assert_eq!(db.read_only().text(WHO).await?, db.text(WHO).await?);
            assert_fails(db.unshareable().text(WHO).await, Misuse, "Scope::setting");
            assert_fails(with(RequiresNew).run(db.text(WHO)).await, Misuse, "Scope::setting");
            with(Nested).run(db.text(WHO)).await.map(|_| ask_after_commit(&db))
        });
        assert_fails(seen.await?.lock().unwrap().take().unwrap(), Misuse, "Scope::setting");
    }
    let (ended, is_ended) = tokio::sync::oneshot::channel::<()>();
    let late = scope(async {
        db.execute("SET app.tenant = 'acme'").await?;
        others_are_refused().await;
        let db = db.clone();
        Ok::<_, Failure>(scopepool::spawn(async move {
            is_ended.await.unwrap();
            db.text(WHO).await
        }))
    })
    .await?;
    ended.send(()).unwrap();
    assert_fails(late.await.unwrap(), Misuse, "Scope::setting");

    let handle = db.get().await?;
    handle.execute_text("SET ROLE pg_monitor").await?;
    assert_eq!(transaction(handle.text("SELECT current_user::text AS n")).await?, "pg_monitor");
    let after_another = transaction(async { db.text(WHO).await.and(handle.text(WHO).await) });
    assert_fails(after_another.await, Misuse, "Scope::setting");
    drop(handle);

    // Other settings name no tenant, and a local one ends with its transaction.
    scope(async {
        db.execute("SET statement_timeout = '9s'").await?;
        db.execute_text("BEGIN; SET LOCAL ROLE pg_monitor; COMMIT").await?;
        db.read_only().text(WHO).await.map(drop)
    })
    .await
}
