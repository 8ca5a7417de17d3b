//! `Scope::setting`: where it reaches, what it costs, and that it goes no further.

use futures_util::future::{join_all, try_join_all};
use futures_util::{SinkExt, TryStreamExt};
use harness::Bouncer;
use scopepool::ErrorKind::{Database, Misuse};
use scopepool::Propagation::NotSupported;
use scopepool::pool::Check;
use scopepool::{Error, Isolation, PgPool, Pool, Postgres, Scope, Transaction, scope, transaction};

use crate::support::{Bench, assert_fails, assert_whole, show, with};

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
async fn it_costs_no_round_trip_and_does_not_stop_borrowing() -> Result<(), Error> {
    let bench = Bench::new().await;
    for pooler in [false, true] {
        let postgres = bench.postgres().transaction_pooler(pooler);
        let pool = Pool::builder(postgres).require_context(false).max_size(1).check(Check::Never).build()?;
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
    let pool = Pool::builder(Postgres::from_url(&bouncer.url())?.transaction_pooler(true))
        .require_context(false)
        .max_size(4)
        .build()?;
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

#[tokio::test]
async fn each_fetch_of_a_cursor_has_the_settings_under_which_it_was_opened() -> Result<(), Error> {
    let (_bench, pool) = Bench::with_pool(1).await;
    let body = async {
        let (db, query) = (pool.get().await?, format!("{TENANT} FROM generate_series(1, 2)"));
        let mut cursor = tenant("b").run(db.cursor(&query, &[], 1)).await?;
        for batch in [cursor.next_batch().await?, tenant("c").run(cursor.next_batch()).await?] {
            assert_eq!(batch.unwrap()[0].get::<_, &str>(0), "b");
        }
        seen(&pool).await
    };
    assert_eq!(tenant("a").run(transaction(body)).await?, "a");
    Ok(())
}

#[tokio::test]
async fn a_lent_client_cannot_leave_its_tenants_transaction_in_the_middle_of_a_text() {
    let (bench, pool) = Bench::with_pool(1).await;
    let escape = async || {
        let client = pool.get().await?.raw_client().await?;
        Ok::<_, Error>(client.batch_execute("COMMIT; INSERT INTO t VALUES (1)").await?)
    };
    for result in [tenant("a").run(transaction(escape())).await, transaction(tenant("a").run(escape())).await]
    {
        assert_fails(result, Database, "statements after");
    }
    assert_eq!(bench.ids().await, [0; 0]);
}
