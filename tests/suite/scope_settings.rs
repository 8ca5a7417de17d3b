//! `Scope::setting`: where it reaches, what it costs, and that it goes no further.

use futures_util::future::{join_all, try_join_all};
use futures_util::{SinkExt, TryStreamExt};
use harness::Bouncer;
use scopepool::ErrorKind::{Database, Misuse};
use scopepool::Propagation::{Mandatory, Nested, Never, NotSupported, Required, RequiresNew, Supports};
use scopepool::pool::Check;
use scopepool::{Context, Error, Isolation, PgPool, Pool, Postgres, Scope, Transaction, scope, transaction};
use tokio::sync::oneshot;

use crate::support::{Bench, assert_fails, assert_whole, finishes, insert, pid_of, show, with};

const TENANT: &str = "SELECT coalesce(current_setting('app.tenant', true), '')";
/// Notes the tenant before and after a commit of its own.
const PROCEDURE: &str = "CREATE TABLE seen (tenant text); CREATE PROCEDURE note() AS $$ BEGIN \
    INSERT INTO seen VALUES (current_setting('app.tenant')); COMMIT; \
    INSERT INTO seen VALUES (current_setting('app.tenant')); END $$ LANGUAGE plpgsql";

fn tenant(name: &str) -> Scope {
    Scope::new().setting("app.tenant", name)
}

async fn seen(pool: &PgPool) -> Result<String, Error> {
    pool.query_one_scalar(TENANT, &[]).await
}

/// Work for a hook or a task, and what it saw.
fn spy(pool: &PgPool) -> (impl Future<Output = ()> + use<>, oneshot::Receiver<String>) {
    let (pool, (sender, receiver)) = (pool.clone(), oneshot::channel());
    (async move { sender.send(seen(&pool).await.unwrap()).unwrap() }, receiver)
}

#[tokio::test]
async fn it_reaches_every_context_inside() -> Result<(), Error> {
    let (_bench, pool) = Bench::with_pool(3).await;
    let cached = pool.get().await?;
    let body = async {
        assert_eq!([seen(&pool).await?, scope(seen(&pool)).await?], ["a"; 2]);
        for view in [pool.pipelined(), pool.unshareable(), pool.read_only()] {
            assert_eq!(seen(&view).await?, "a");
        }
        assert_eq!(cached.query_one_scalar::<String, _>(TENANT, &[]).await?, "a");
        for propagation in [Required, RequiresNew, Nested, Supports, NotSupported, Never] {
            assert_eq!(with(propagation).run(seen(&pool)).await?, "a", "{propagation:?}");
        }
        for propagation in [Required, RequiresNew, Nested, Mandatory, Supports, NotSupported] {
            let inner = async { seen(&pool).await.and(with(propagation).run(seen(&pool)).await) };
            assert_eq!(transaction(inner).await?, "a", "{propagation:?}");
        }
        let (task, saw) = spy(&pool);
        scopepool::spawn(task).await.unwrap();
        assert_eq!(saw.await.unwrap(), "a");
        Ok::<_, Error>(())
    };
    tenant("a").run(body).await?;
    assert_eq!(cached.query_one_scalar::<String, _>(TENANT, &[]).await?, "");
    Ok(())
}

#[tokio::test]
async fn it_reaches_every_form_of_statement() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    bench.sql("CREATE TABLE rows (n int, tenant text DEFAULT current_setting('app.tenant'))").await;
    let body = async || {
        let db = pool.get().await?;
        db.batch_execute("INSERT INTO rows (n) VALUES (1); INSERT INTO rows (n) VALUES (2)").await?;
        db.queue("INSERT INTO rows (n) VALUES ($1)", &[&3]).await?;
        let mut sink = db.copy_in("COPY rows (n) FROM STDIN").await?;
        sink.send(&b"4\n"[..]).await?;
        sink.finish().await?;
        db.run(async |connection| connection.execute("INSERT INTO rows (n) VALUES (5)", &[]).await).await?;
        db.raw_client().await?.execute("INSERT INTO rows (n) VALUES (6)", &[]).await?;
        let streamed: Vec<_> = db.query_raw(TENANT, [0; 0]).await?.try_collect().await?;
        let copied: Vec<_> = db.copy_out(&format!("COPY ({TENANT}) TO STDOUT")).await?.try_collect().await?;
        assert_eq!((streamed[0].get(0), &copied[0][..]), ("a", &b"a\n"[..]));
        assert_eq!(try_join_all((0..20).map(|_| seen(&pool))).await?, ["a"; 20]);
        Ok::<_, Error>(())
    };
    tenant("a").run(body()).await?;
    tenant("a").run(transaction(body())).await?;
    transaction(tenant("a").run(body())).await?;
    let count = "SELECT count(*) FROM rows WHERE tenant = 'a'";
    assert_eq!((pool.query_one_scalar(count, &[]).await?, seen(&pool).await?), (18i64, String::new()));
    Ok(())
}

/// From PostgreSQL 18 on, a simple query does not end the transaction that a prelude has begun.
#[tokio::test]
async fn a_plain_text_has_committed_when_it_returns_or_else_fails() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    bench.sql("CREATE TABLE late (n int UNIQUE DEFERRABLE INITIALLY DEFERRED)").await;
    let body = async |id: i32| {
        pool.batch_execute(&format!("INSERT INTO t VALUES ({id})")).await?;
        assert_eq!(bench.ids().await.last(), Some(&id));
        assert_fails(pool.batch_execute("INSERT INTO late VALUES (1), (1)").await, Database, "23505");
        assert_fails(pool.batch_execute("SELECT 1 / 0").await, Database, "22012");
        let unfit = Scope::new().setting("work_mem", "much");
        assert_fails(unfit.run(pool.batch_execute("INSERT INTO t VALUES (9)")).await, Database, "22023");
        try_join_all(["", ";", TENANT, "-- nothing"].map(|text| pool.batch_execute(text))).await?;
        pool.simple_query(&format!("INSERT INTO t VALUES ({id} + 1)")).await?;
        assert_eq!(bench.ids().await.last(), Some(&(id + 1)));
        Ok::<_, Error>(())
    };
    tenant("a").run(body(1)).await?;
    tenant("a").run(with(NotSupported).run(body(3))).await?;
    tenant("a").run(pool.pipelined().batch_execute("INSERT INTO t VALUES (5)")).await?;
    assert_eq!((bench.ids().await, seen(&pool).await?), (vec![1, 2, 3, 4, 5], String::new()));
    Ok(())
}

#[tokio::test]
async fn hooks_and_late_tasks_keep_the_setting_of_the_place_that_made_them() -> Result<(), Error> {
    let (_bench, pool) = Bench::with_pool(1).await;
    let [before, after, undone, late] = [(); 4].map(|()| spy(&pool.pipelined()));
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
    tenant("a").run(async { Ok::<_, Error>(Context::current().attach(late.0)) }).await?.await;
    for saw in [before.1, after.1, undone.1, late.1] {
        assert_eq!(saw.await.unwrap(), "a");
    }
    let open = Transaction::new().begin().await?;
    assert_eq!([tenant("b").run(open.run(seen(&pool))).await?, open.run(seen(&pool)).await?], ["b", ""]);
    Ok(())
}

#[tokio::test]
async fn an_inner_value_wins_for_as_long_as_its_context() -> Result<(), Error> {
    let (_bench, pool) = Bench::with_pool(2).await;
    let body = async {
        assert_eq!(Scope::new().setting("APP.Tenant", "b").run(transaction(seen(&pool))).await?, "b");
        assert_eq!(Transaction::new().setting("app.tenant", "c").run(seen(&pool)).await?, "c");
        transaction(async {
            insert(&pool, 1).await?;
            let (d, outer, e) =
                tokio::try_join!(tenant("d").run(seen(&pool)), seen(&pool), tenant("e").run(seen(&pool)))?;
            assert_eq!([d, outer, e], ["d", "a", "e"]);
            assert_eq!(tenant("f").run(with(RequiresNew).run(seen(&pool))).await?, "f");
            with(Nested).run(tenant("g").run(insert(&pool, 1))).await.unwrap_err();
            assert_eq!(show(&pool, "app.other").await, "kept");
            assert_eq!(Transaction::new().setting("app.tenant", "a").run(seen(&pool)).await?, "a");
            let clash = Transaction::new().setting("app.tenant", "h").run(seen(&pool)).await;
            assert_fails(clash, Misuse, "same setting");
            Ok::<_, Error>(())
        })
        .await?;
        seen(&pool).await
    };
    assert_eq!(tenant("a").setting("app.other", "kept").run(body).await?, "a");
    Ok(())
}

#[tokio::test]
async fn a_scope_inside_a_transaction_gives_back_what_the_session_had() -> Result<(), Error> {
    let bench = Bench::new().await;
    let hooked = bench.builder(1).after_connect(async |new| new.batch_execute("SET ROLE pg_monitor").await);
    let pool = hooked.build()?;
    let inner = Scope::new().setting("role", "pg_read_all_data");
    let roles = async || {
        Ok::<_, Error>([
            inner.run(async { Ok::<_, Error>(show(&pool, "role").await) }).await?,
            show(&pool, "role").await,
        ])
    };
    assert_eq!(transaction(roles()).await?, ["pg_read_all_data", "pg_monitor"]);
    inner.run(async { pool.get().await?.raw_client().await.map(drop) }).await?;
    assert_eq!(show(&pool, "role").await, "pg_monitor");
    Ok(())
}

#[tokio::test]
async fn names_and_values_stay_text_and_out_of_debug() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    for value in ["", "NULL", r#"'; DROP TABLE t; -- \ " {,} $1"#, " é\n🦀 "] {
        assert_eq!(tenant(value).run(seen(&pool)).await?, value);
        assert_eq!(tenant(value).run(transaction(seen(&pool))).await?, value);
        assert_eq!(transaction(tenant(value).run(seen(&pool))).await?, value);
    }
    for bad in
        [Scope::new().setting("x; DROP TABLE t", "1"), Scope::new().setting("work_mem", "much"), tenant("\0")]
    {
        bad.run(insert(&pool, 1)).await.unwrap_err();
        bad.run(pool.batch_execute("INSERT INTO t VALUES (2)")).await.unwrap_err();
        bad.run(pool.batch_execute("VACUUM t")).await.unwrap_err();
        bad.run(transaction(insert(&pool, 3))).await.unwrap_err();
        transaction(bad.run(insert(&pool, 4))).await.unwrap_err();
    }
    assert_fails(Scope::new().setting("work_mem", "much").run(seen(&pool)).await, Database, "work_mem");
    assert_eq!(bench.ids().await, [0; 0]);
    assert!(!format!("{:?}", tenant("s3cret")).contains("s3cret"));
    Ok(())
}

#[tokio::test]
async fn local_transactions_have_it_and_choose_their_own_isolation() -> Result<(), Error> {
    let (_bench, pool) = Bench::with_pool(1).await;
    let body = async {
        let db = pool.get().await?;
        for begin in
            ["BEGIN ISOLATION LEVEL SERIALIZABLE", "BEGIN; SET TRANSACTION ISOLATION LEVEL SERIALIZABLE"]
        {
            let ((), inside) = tokio::try_join!(db.batch_execute(begin), seen(&pool))?;
            assert_eq!((&*inside, &*show(&pool, "transaction_isolation").await), ("a", "serializable"));
            db.batch_execute("SAVEPOINT s; SELECT 1 / 0").await.unwrap_err();
            db.execute("ROLLBACK TO s", &[]).await?;
            assert_eq!(seen(&pool).await?, "a");
            assert_fails(db.batch_execute("COMMIT; SELECT 1").await, Misuse, "goes on after");
            db.execute("COMMIT", &[]).await?;
        }
        db.begin().await?;
        db.batch_execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ").await?;
        assert_eq!(seen(&pool).await?, "a");
        db.commit().await?;
        db.batch_execute("BEGIN; INSERT INTO t VALUES (length(current_setting('app.tenant'))); COMMIT")
            .await?;
        pool.query_one_scalar::<i32, _>("SELECT id FROM t", &[]).await
    };
    assert_eq!((tenant("a").run(body).await?, seen(&pool).await?), (1, String::new()));
    Ok(())
}

#[tokio::test]
async fn statements_that_commit_or_stand_alone_have_it_throughout() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    bench.sql(PROCEDURE).await;
    let (backend, db) = (pid_of(&pool).await?, pool.get().await?);
    let body = async {
        db.execute("CALL note()", &[]).await?;
        db.batch_execute("BEGIN; COMMIT; INSERT INTO seen VALUES (current_setting('app.tenant'))").await?;
        db.batch_execute("VACUUM t").await?;
        db.execute("CREATE INDEX CONCURRENTLY ON t (id)", &[]).await?;
        // The one connection still goes to an inner context.
        assert_eq!(tenant("b").run(transaction(seen(&pool))).await?, "b");
        db.execute("CALL note()", &[]).await
    };
    finishes(tenant("a").run(body)).await?;
    drop(db);
    assert_eq!(pool.query_scalar::<String, _>("SELECT tenant FROM seen", &[]).await?, ["a"; 5]);
    let own = pool.get_unshareable().await?;
    tenant("c").run(own.execute("CALL note()", &[])).await?;
    assert_eq!(own.query_one_scalar::<String, _>(TENANT, &[]).await?, "");
    drop(own);
    assert_eq!((seen(&pool).await?, pid_of(&pool).await?), (String::new(), backend));
    Ok(())
}

#[tokio::test]
async fn a_cached_statement_means_what_a_fresh_one_would() -> Result<(), Error> {
    const MIDNIGHT: &str = "SELECT extract(epoch FROM timestamptz '1970-01-02 00:00')::int / 3600";
    let (bench, pool) = Bench::with_pool(1).await;
    bench.sql("CREATE SCHEMA private; CREATE FUNCTION private.f() RETURNS int RETURN 1").await;
    let hours = || pool.query_one_scalar::<i32, _>(MIDNIGHT, &[]);
    let local = async || {
        pool.batch_execute("BEGIN").await?;
        hours().await.and(hours().await)
    };
    for (zone, expected) in [("UTC", 24), ("Asia/Tokyo", 15), ("UTC", 24)] {
        let zoned = Scope::new().setting("TimeZone", zone);
        let all =
            [zoned.run(hours()).await?, transaction(zoned.run(hours())).await?, zoned.run(local()).await?];
        assert_eq!(all, [expected; 3], "{zone}");
    }
    pool.query("SELECT private.f()", &[]).await?;
    let refused = Scope::new().setting("role", "pg_monitor").run(pool.query("SELECT private.f()", &[])).await;
    assert_fails(refused, Database, "42501");
    Ok(())
}

#[tokio::test]
async fn it_costs_no_round_trip_and_does_not_stop_borrowing() -> Result<(), Error> {
    let bench = Bench::new().await;
    for pooler in [false, true] {
        let postgres = bench.postgres().transaction_pooler(pooler);
        let pool = Pool::builder(postgres).max_size(1).check(Check::Never).build()?;
        let request = async || {
            seen(&pool).await?;
            Transaction::new().isolation(Isolation::Serializable).run(seen(&pool)).await?;
            scope(pool.batch_execute(TENANT)).await
        };
        scope(request()).await?;
        let (_, without, _) = bench.relay.record(scope(request())).await;
        for name in ["a", "b"] {
            let work = async { tenant(name).run(request()).await.and(seen(&pool).await) };
            let (after, round_trips, _) = bench.relay.record(work).await;
            assert_eq!((after?, round_trips), (String::new(), without + 1));
        }
    }
    Ok(())
}

/// Each tenant adds a row and reads all that it may, in every kind of context; a tenth are cancelled on the way.
async fn a_thousand_tenants(pool: PgPool) -> Result<(), Error> {
    pool.batch_execute(
        "CREATE TABLE notes (tenant text DEFAULT current_setting('app.tenant')); CREATE INDEX ON notes (tenant); \
         ALTER TABLE notes ENABLE ROW LEVEL SECURITY; GRANT ALL ON notes TO pg_monitor; \
         CREATE POLICY own ON notes USING (tenant = current_setting('app.tenant'))",
    )
    .await?;
    let serve = |number: u32| {
        let (pool, name) = (pool.clone(), number.to_string());
        let scope = tenant(&name).setting("role", "pg_monitor");
        let request = scope.run(async move {
            let read = || pool.query_scalar::<String, _>("SELECT tenant FROM notes", &[]);
            pool.execute("INSERT INTO notes DEFAULT VALUES", &[]).await?;
            for rows in [read().await?, transaction(read()).await?, with(NotSupported).run(read()).await?] {
                assert_eq!(rows, [&*name]);
            }
            Ok::<_, Error>(())
        });
        tokio::spawn(async move {
            let wakes = if number.is_multiple_of(10) { number / 10 % 8 } else { u32::MAX - 1 };
            crate::support::park_after(wakes, &mut Box::pin(request)).await.transpose()
        })
    };
    for served in join_all((0..1000).map(serve)).await {
        served.unwrap()?;
    }
    let bystanders = try_join_all(
        (0..12).map(|_| async { Ok::<_, Error>((seen(&pool).await?, show(&pool, "role").await)) }),
    );
    assert_eq!(bystanders.await?, vec![(String::new(), "none".to_owned()); 12]);
    assert_whole(&pool).await;
    Ok(())
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_thousand_tenants_on_four_connections_see_only_their_own_rows() -> Result<(), Error> {
    let bench = Bench::new().await;
    a_thousand_tenants(crate::support::pool_at(&bench.database.url(), 4)).await
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs PgBouncer"]
async fn so_they_do_behind_pgbouncer() -> Result<(), Error> {
    let bouncer = Bouncer::start("").await;
    bouncer.server.sql(PROCEDURE);
    let pool =
        Pool::builder(Postgres::from_url(&bouncer.url())?.transaction_pooler(true)).max_size(4).build()?;
    a_thousand_tenants(pool.clone()).await?;
    let refused = tenant("a").run(pool.execute("CALL note()", &[])).await;
    assert_fails(refused, Misuse, "use `scopepool::transaction`");
    Scope::new().setting("work_mem", "much").run(pool.batch_execute("SELECT 1")).await.unwrap_err();
    let by_hand = "BEGIN; INSERT INTO seen VALUES (current_setting('app.tenant')); COMMIT";
    tenant("a").run(pool.batch_execute(by_hand)).await?;
    tenant("b").run(pool.batch_execute("INSERT INTO seen VALUES (current_setting('app.tenant'))")).await?;
    assert_eq!(bouncer.server.sql("SELECT string_agg(tenant, '' ORDER BY tenant) FROM seen"), "ab");
    Ok(())
}
