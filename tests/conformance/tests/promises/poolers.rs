//! PgBouncer: noticing it, keeping its clients apart, and what a reset gives back behind it.

use conformance::{Bench, Failure, Setup, assert_fails, eventually, outside};
use harness::{Bouncer, Server};
use scopepool::{ErrorKind, Scope, Transaction, scope, transaction};

use super::{ms, tenant};

pub async fn a_reset_gives_back_every_setting_that_the_connection_began_with(
    bench: &Bench,
) -> Result<(), Failure> {
    const ALL: &str = "SELECT string_agg(name || '=' || setting, ' ' ORDER BY name) AS n FROM pg_settings";
    let server = Server::start(&["timezone = 'Asia/Tokyo'", "datestyle = 'German'"]);
    server.sql("CREATE DATABASE latin ENCODING LATIN1 TEMPLATE template0");
    let entry =
        format!("latin = host={} port={} user=postgres", server.scratch().path().display(), server.port());
    let bouncer = Bouncer::before(server, &format!("pool_mode = session\n[databases]\n{entry}")).await;
    for url in [bouncer.server.url() + "?sslmode=disable", bouncer.url()] {
        let url = url.replace("/postgres?", "/latin?") + "&application_name=shop";
        let setup = Setup {
            after_connect: Some("SET work_mem = '7MB'"),
            transaction_pooler: Some(false),
            ..Setup::of(1)
        };
        let db = bench.library.open_with(bench.engine, &[&url], setup);
        let settings =
            async || db.text(ALL).await.map(|all| all.split(' ').map(String::from).collect::<Vec<_>>());
        let (before, session) = (settings().await?, db.text(bench.session()).await?);
        scope(
            db.execute_text("SET TIME ZONE 'Asia/Dubai'; SET application_name = other; SET work_mem = '9MB'"),
        )
        .await?;

        let changed: Vec<_> =
            settings().await?.into_iter().filter(|setting| !before.contains(setting)).collect();
        assert_eq!((changed, db.text(bench.session()).await?), (vec![], session));
        assert_eq!(db.first("SELECT length('é')::int8 AS n").await?, 1);
    }
    Ok(())
}

/// PgBouncer 1.18 can crash if the sender of a cancel request hangs up first.
pub async fn timeouts_behind_a_pooler_cancel_their_statements_and_leave_it_running(
    bench: &Bench,
) -> Result<(), Failure> {
    let bouncer = Bouncer::start("pool_mode = session\ndefault_pool_size = 20").await;
    let setup = Setup { transaction_pooler: Some(false), ..Setup::of(4) };
    let db = bench.library.open_with(bench.engine, &[&bouncer.url()], setup);
    let sleepers = "SELECT count(*) AS n FROM pg_stat_activity WHERE wait_event = 'PgSleep'";
    for _ in 0..3 {
        let timed = |_| Transaction::new().timeout(ms(300)).run(db.execute(bench.slow()));
        assert!(futures_util::future::join_all((0..4).map(timed)).await.iter().all(Result::is_err));
    }
    eventually(async || db.first(sleepers).await.unwrap() == 0).await;
    Ok(())
}

pub async fn clients_run_their_own_statements_under_their_own_tenants(bench: &Bench) -> Result<(), Failure> {
    let client = async |number: i64| {
        let (db, name) = (bench.pool(1), number.to_string());
        for _ in 0..25 {
            assert_eq!(db.first(&format!("SELECT {number}::int8 AS n")).await?, number);
            assert_eq!(tenant(&name).run(db.setting("app.tenant")).await?, name);
            assert_eq!(db.setting("app.tenant").await?, "");
        }
        Ok(())
    };
    futures_util::future::try_join_all((0..6).map(client)).await.map(drop)
}

pub async fn session_state_is_refused_with_its_remedies(bench: &Bench) {
    let db = bench.pool(1);
    for sql in ["SET app.who = 'x'", "SELECT pg_advisory_lock(1)", "LISTEN news"] {
        assert_fails(scope(db.execute_text(sql)).await, ErrorKind::Misuse, "transaction_pooler(false)");
    }
}

pub async fn what_the_server_sets_reaches_none_of_a_poolers_other_clients(
    bench: &Bench,
) -> Result<(), Failure> {
    const LEFT: &str = "SELECT count(*) + length(coalesce(current_setting('app.who', true), '')) \
        FROM pg_locks WHERE locktype = 'advisory'";
    let bouncer = Bouncer::start("default_pool_size = 1").await;
    bouncer.server.sql(
        "CREATE TABLE t (id bigint);
         CREATE FUNCTION hide(id bigint) RETURNS bigint LANGUAGE plpgsql AS $$ BEGIN
             PERFORM set_config('app.who', 'x', false), pg_advisory_lock(1); RETURN 1 / id; END $$;
         CREATE FUNCTION fire() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM hide(NEW.id); RETURN NEW; END';
         CREATE TRIGGER fire BEFORE INSERT ON t FOR EACH ROW EXECUTE FUNCTION fire();
         CREATE PROCEDURE run(id bigint) LANGUAGE sql AS 'SELECT hide(id)'",
    );
    let db = bench.library.open(bench.engine, &[&bouncer.url()], 1);
    // With 0, each fails after it has taken the lock.
    for id in [1, 0] {
        for sql in
            [format!("SELECT hide({id})"), format!("INSERT INTO t VALUES ({id})"), format!("CALL run({id})")]
        {
            for way in 0..5 {
                let in_a_scope_that_goes_on = async {
                    let result = match way {
                        0 => db.execute(&sql).await,
                        1 => db.execute_text(&sql).await,
                        2 => transaction(db.execute(&sql)).await,
                        _ => {
                            db.begin_local().await?;
                            let result = db.execute(&sql).await;
                            let ending = if result.is_ok() { "COMMIT" } else { "ROLLBACK" };
                            if way == 3 && result.is_ok() {
                                db.commit_local().await
                            } else {
                                db.execute(ending).await
                            }?;
                            result
                        }
                    };
                    assert_eq!(result.is_ok(), id == 1, "{sql}, way {way}: {result:?}");
                    assert_eq!(outside(&bouncer.url(), LEFT).await, [0], "{sql}, way {way}");
                    Ok::<_, Failure>(())
                };
                Scope::new().run(in_a_scope_that_goes_on).await?;
            }
        }
    }
    Ok(())
}
