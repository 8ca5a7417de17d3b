//! `Scope::setting`: where it reaches, and that it goes no further.

use std::sync::Arc;

use conformance::{Bench, Failure, Setup, Subject, assert_fails};
use scopepool::ErrorKind::{Database, Misuse};
use scopepool::Propagation::{Mandatory, Nested, Never, NotSupported, Required, RequiresNew, Supports};
use scopepool::{Context, Scope, Transaction, scope, transaction};
use tokio::sync::oneshot;

use super::{tenant, with};

const TENANT: &str = "SELECT coalesce(current_setting('app.tenant', true), '') AS n";

/// Notes the tenant before and after a commit of its own.
const PROCEDURE: &str = "CREATE TABLE seen (tenant text); CREATE PROCEDURE note() AS $$ BEGIN \
     INSERT INTO seen VALUES (current_setting('app.tenant')); COMMIT; \
     INSERT INTO seen VALUES (current_setting('app.tenant')); END $$ LANGUAGE plpgsql";

/// Work for a hook or a task, and what it saw.
fn spy(pool: &Arc<dyn Subject>) -> (impl Future<Output = ()> + use<>, oneshot::Receiver<String>) {
    let (pool, (sender, receiver)) = (pool.clone(), oneshot::channel());
    (async move { sender.send(pool.setting("app.tenant").await.unwrap()).unwrap() }, receiver)
}

pub async fn it_reaches_every_context_inside(bench: &Bench) -> Result<(), Failure> {
    let pool = bench.pool(3);
    let cached = pool.get().await?;
    let body = async {
        assert_eq!([pool.setting("app.tenant").await?, scope(pool.setting("app.tenant")).await?], ["a"; 2]);
        let mut views = vec![pool.unshareable()];
        views.extend(pool.native().map(|native| Arc::new(native.pipelined()) as _));
        // Behind a transaction pooler, read-only work needs a transaction.
        views.extend((!bench.is_behind_pooler()).then(|| pool.read_only()));
        for view in views {
            assert_eq!(view.setting("app.tenant").await?, "a");
        }
        assert_eq!(cached.text(TENANT).await?, "a");
        for propagation in [Required, RequiresNew, Nested, Supports, NotSupported, Never] {
            assert_eq!(with(propagation).run(pool.setting("app.tenant")).await?, "a", "{propagation:?}");
        }
        for propagation in [Required, RequiresNew, Nested, Mandatory, Supports, NotSupported] {
            let inner = async {
                pool.setting("app.tenant").await.and(with(propagation).run(pool.setting("app.tenant")).await)
            };
            assert_eq!(transaction(inner).await?, "a", "{propagation:?}");
        }
        let (task, saw) = spy(&pool);
        scopepool::spawn(task).await.unwrap();
        assert_eq!(saw.await.unwrap(), "a");
        Ok::<_, Failure>(())
    };
    tenant("a").run(body).await?;
    assert_eq!(cached.text(TENANT).await?, "");
    Ok(())
}

pub async fn hooks_and_late_tasks_keep_the_setting_of_the_place_that_made_them(
    bench: &Bench,
) -> Result<(), Failure> {
    let pool = bench.pool(1);
    let [before, after, undone, late] = [(); 4].map(|()| spy(&pool));
    let open = Transaction::new().begin().await?;
    let register = async {
        Context::current().before_commit(async {
            before.0.await;
            Ok(())
        })?;
        scopepool::after_commit(after.0).await
    };
    open.run(tenant("a").run(register)).await?;
    tenant("other").run(open.commit()).await?;
    let roll_back =
        async { Context::current().after_rollback(undone.0).and(Context::current().set_rollback_only()) };
    tenant("a").run(transaction(roll_back)).await.unwrap_err();
    tenant("a").run(async { Ok::<_, Failure>(Context::current().attach(late.0)) }).await?.await;
    for saw in [before.1, after.1, undone.1, late.1] {
        assert_eq!(saw.await.unwrap(), "a");
    }
    let open = Transaction::new().begin().await?;
    assert_eq!(
        [
            tenant("b").run(open.run(pool.setting("app.tenant"))).await?,
            open.run(pool.setting("app.tenant")).await?
        ],
        ["b", ""]
    );
    Ok(())
}

pub async fn an_inner_value_wins_for_as_long_as_its_context(bench: &Bench) -> Result<(), Failure> {
    let pool = bench.pool(2);
    let body = async {
        assert_eq!(
            Scope::new().setting("APP.Tenant", "b").run(transaction(pool.setting("app.tenant"))).await?,
            "b"
        );
        assert_eq!(Transaction::new().setting("app.tenant", "c").run(pool.setting("app.tenant")).await?, "c");
        transaction(async {
            pool.insert(1).await?;
            let (d, outer, e) = tokio::try_join!(
                tenant("d").run(pool.setting("app.tenant")),
                pool.setting("app.tenant"),
                tenant("e").run(pool.setting("app.tenant"))
            )?;
            assert_eq!([d, outer, e], ["d", "a", "e"]);
            assert_eq!(tenant("f").run(with(RequiresNew).run(pool.setting("app.tenant"))).await?, "f");
            with(Nested).run(tenant("g").run(pool.insert(1))).await.unwrap_err();
            assert_eq!(pool.setting("app.other").await?, "kept");
            assert_eq!(
                Transaction::new().setting("app.tenant", "a").run(pool.setting("app.tenant")).await?,
                "a"
            );
            let clash = Transaction::new().setting("app.tenant", "h").run(pool.setting("app.tenant")).await;
            assert_fails(clash, Misuse, "same setting");
            Ok::<_, Failure>(())
        })
        .await?;
        pool.setting("app.tenant").await
    };
    assert_eq!(tenant("a").setting("app.other", "kept").run(body).await?, "a");
    Ok(())
}

pub async fn a_scope_inside_a_transaction_gives_back_what_the_session_had(
    bench: &Bench,
) -> Result<(), Failure> {
    let pool = bench.pool_with(Setup { after_connect: Some("SET ROLE pg_monitor"), ..Setup::of(1) });
    let inner = Scope::new().setting("role", "pg_read_all_data");
    let roles =
        async || Ok::<_, Failure>([inner.run(pool.setting("role")).await?, pool.setting("role").await?]);
    assert_eq!(transaction(roles()).await?, ["pg_read_all_data", "pg_monitor"]);
    inner.run(pool.execute_lent("SELECT 1")).await?;
    assert_eq!(pool.setting("role").await?, "pg_monitor");
    Ok(())
}

/// A setting whose source is the session ignores a reload of the server's configuration.
pub async fn a_setting_that_was_on_the_session_gets_its_source_back(bench: &Bench) -> Result<(), Failure> {
    const BOTH: &str = "SELECT string_agg(current_setting(name) || ' ' || (source = 'session'), ', ' ORDER BY name) AS n \
        FROM pg_settings WHERE name IN ('lock_timeout', 'statement_timeout')";
    let pool =
        bench.pool_with(Setup { after_connect: Some("SET statement_timeout = '7min'"), ..Setup::of(1) });
    assert_eq!(pool.text(BOTH).await?, "0 false, 7min true");
    let scope = Scope::new().setting("lock_timeout", "1min").setting("statement_timeout", "2min");
    scope.run(pool.execute_text("VACUUM t")).await?;
    assert_eq!(pool.text(BOTH).await?, "0 false, 7min true");
    Ok(())
}

pub async fn names_and_values_stay_text_and_out_of_debug(bench: &Bench) -> Result<(), Failure> {
    let pool = bench.pool(1);
    for value in ["", "NULL", r#"'; DROP TABLE t; -- \ " {,} $1"#, " é\n🦀 "] {
        assert_eq!(tenant(value).run(pool.setting("app.tenant")).await?, value);
        assert_eq!(tenant(value).run(transaction(pool.setting("app.tenant"))).await?, value);
        assert_eq!(transaction(tenant(value).run(pool.setting("app.tenant"))).await?, value);
    }
    for bad in
        [Scope::new().setting("x; DROP TABLE t", "1"), Scope::new().setting("work_mem", "much"), tenant("\0")]
    {
        bad.run(pool.insert(1)).await.unwrap_err();
        bad.run(pool.execute_text("INSERT INTO t (id) VALUES (2)")).await.unwrap_err();
        bad.run(pool.execute_text("VACUUM t")).await.unwrap_err();
        bad.run(transaction(pool.insert(3))).await.unwrap_err();
        transaction(bad.run(pool.insert(4))).await.unwrap_err();
    }
    assert_fails(
        Scope::new().setting("work_mem", "much").run(pool.setting("app.tenant")).await,
        Database,
        "work_mem",
    );
    assert_eq!(bench.committed().await, [0; 0]);
    assert!(!format!("{:?}", tenant("s3cret")).contains("s3cret"));
    Ok(())
}

pub async fn local_transactions_have_it_and_choose_their_own_isolation(bench: &Bench) -> Result<(), Failure> {
    let pool = bench.pool(1);
    let body = async {
        let db = pool.get().await?;
        for begin in
            ["BEGIN ISOLATION LEVEL SERIALIZABLE", "BEGIN; SET TRANSACTION ISOLATION LEVEL SERIALIZABLE"]
        {
            let ((), inside) = tokio::try_join!(db.execute_text(begin), pool.setting("app.tenant"))?;
            assert_eq!((&*inside, &*pool.setting("transaction_isolation").await?), ("a", "serializable"));
            db.execute_text("SAVEPOINT s; SELECT 1 / 0").await.unwrap_err();
            db.execute_text("ROLLBACK TO s").await?;
            assert_eq!(pool.setting("app.tenant").await?, "a");
            // Through sqlx the settings are on the session by now, and so outlast the transaction.
            if pool.native().is_some() {
                assert_fails(db.execute_text("COMMIT; SELECT 1").await, Misuse, "statements after");
            }
            db.execute_text("COMMIT").await?;
        }
        db.core().begin().await?;
        db.execute_text("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ").await?;
        assert_eq!(pool.setting("app.tenant").await?, "a");
        db.core().commit().await?;
        db.execute_text("BEGIN; INSERT INTO t (id) VALUES (length(current_setting('app.tenant'))); COMMIT")
            .await?;
        pool.first("SELECT id AS n FROM t").await
    };
    assert_eq!((tenant("a").run(body).await?, pool.setting("app.tenant").await?), (1, String::new()));
    Ok(())
}

pub async fn statements_that_commit_or_stand_alone_have_it_throughout(bench: &Bench) -> Result<(), Failure> {
    let pool = bench.pool(1);
    bench.outside(PROCEDURE).await;
    let (backend, db) = (pool.text(bench.session()).await?, pool.get().await?);
    let body = async {
        db.execute_text("CALL note()").await?;
        db.execute_text("BEGIN; COMMIT; INSERT INTO seen VALUES (current_setting('app.tenant'))").await?;
        db.execute_text("VACUUM t").await?;
        db.execute_text("CREATE INDEX CONCURRENTLY ON t (id)").await?;
        // The one connection still goes to an inner context.
        assert_eq!(tenant("b").run(transaction(pool.setting("app.tenant"))).await?, "b");
        db.execute_text("CALL note()").await
    };
    tenant("a").run(body).await?;
    drop(db);
    assert_eq!(pool.text("SELECT string_agg(tenant, '') AS n FROM seen").await?, "aaaaa");
    let own = pool.unshareable().get().await?;
    tenant("c").run(own.execute_text("CALL note()")).await?;
    assert_eq!(own.text(TENANT).await?, "");
    drop(own);
    assert_eq!(
        (pool.setting("app.tenant").await?, pool.text(bench.session()).await?),
        (String::new(), backend)
    );
    Ok(())
}

pub async fn a_cached_statement_means_what_a_fresh_one_would(bench: &Bench) -> Result<(), Failure> {
    const MIDNIGHT: &str = "SELECT extract(epoch FROM timestamptz '1970-01-02 00:00')::int8 / 3600 AS n";
    let pool = bench.pool(1);
    bench.outside("CREATE SCHEMA private; CREATE FUNCTION private.f() RETURNS int RETURN 1").await;
    let hours = || pool.first(MIDNIGHT);
    let local = async || {
        pool.execute_text("BEGIN").await?;
        hours().await.and(hours().await)
    };
    for (zone, expected) in [("UTC", 24), ("Asia/Tokyo", 15), ("UTC", 24)] {
        let zoned = Scope::new().setting("TimeZone", zone);
        let all =
            [zoned.run(hours()).await?, transaction(zoned.run(hours())).await?, zoned.run(local()).await?];
        assert_eq!(all, [expected; 3], "{zone}");
    }
    pool.execute("SELECT private.f()").await?;
    let refused = Scope::new().setting("role", "pg_monitor").run(pool.execute("SELECT private.f()")).await;
    assert_fails(refused, Database, "permission denied");
    Ok(())
}
