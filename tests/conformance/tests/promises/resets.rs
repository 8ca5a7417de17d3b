//! Session state that the server sets, and that no SQL of the application's shows.

use conformance::{
    Bench, Engine, Failure, Library, Setup, Subject, assert_fails, eventually, has_progressed,
};
use scopepool::ErrorKind::Database;
use scopepool::{Scope, scope, transaction};

use super::on_purpose;

/// Each kind of session state, as a statement of PL/pgSQL.
const STATES: &[&str] = &[
    "SET ROLE pg_monitor",
    "SET SESSION AUTHORIZATION pg_monitor",
    "SET search_path = elsewhere, public",
    "SET app.who = 'hidden'",
    "SET app.own = 'replaced'",
    "RESET ALL",
    "SET TIME ZONE 'Asia/Tokyo'",
    "SET default_transaction_read_only = on",
    "SELECT pg_advisory_lock(1), pg_advisory_lock_shared(2)",
    "CREATE TEMP TABLE scratch ()",
    "LISTEN news",
    "DECLARE kept CURSOR WITH HOLD FOR SELECT 1",
    "SELECT nextval('public.counter')",
    "PREPARE mine AS SELECT 1",
];

/// `hide` runs the statements in `chosen`. Each of the other objects calls it.
const SCHEMA: &str = "
    CREATE TABLE chosen (statements text[]);
    INSERT INTO chosen VALUES ('{}');
    CREATE SEQUENCE counter;
    CREATE FUNCTION hide() RETURNS int8 LANGUAGE plpgsql AS $$ DECLARE statement text; BEGIN
        FOREACH statement IN ARRAY (SELECT statements FROM public.chosen) LOOP EXECUTE statement; END LOOP;
        RETURN 1; -- Any of them may be a PREPARE.
    END $$;
    CREATE FUNCTION fire() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM public.hide(); RETURN NEW; END';
    CREATE PROCEDURE run() LANGUAGE sql AS 'SELECT public.hide()';
    CREATE TABLE fired (n int8);
    CREATE TRIGGER fire BEFORE INSERT ON fired FOR EACH ROW EXECUTE FUNCTION fire();
    CREATE TABLE deferred (n int8);
    CREATE CONSTRAINT TRIGGER fire AFTER INSERT ON deferred INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION fire();
    CREATE TABLE defaulted (n int8 DEFAULT hide());
    CREATE TABLE guarded AS SELECT 1::int8 AS n;
    CREATE FUNCTION has_lastval() RETURNS bool LANGUAGE plpgsql AS
        'BEGIN RETURN lastval() > 0; EXCEPTION WHEN object_not_in_prerequisite_state THEN RETURN false; END';
    GRANT ALL ON chosen, counter, fired, deferred, defaulted, guarded TO PUBLIC";

const SESSION: &str = "SELECT concat_ws(' ', current_user, session_user, has_lastval(),
    nullif(current_setting('app.who', true), ''), current_setting('app.own'),
    (SELECT string_agg(name || '=' || setting, ' ' ORDER BY name) FROM pg_settings),
    (SELECT count(*) FROM pg_class WHERE relnamespace = pg_my_temp_schema()),
    (SELECT count(*) FROM pg_listening_channels()),
    (SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()),
    (SELECT count(*) FROM pg_cursors WHERE name <> ''),
    (SELECT count(*) FROM pg_prepared_statements WHERE from_sql)) AS n";

const LOCKS: &str = "SELECT count(*) AS n FROM pg_locks WHERE locktype = 'advisory' \
    AND database = (SELECT oid FROM pg_database WHERE datname = current_database())";

/// Runs `sql`, which gives a column `n` unless it is a `CALL`, in one of the ways that an application might.
async fn run(db: &dyn Subject, sql: &str, way: usize) -> Result<(), Failure> {
    match way {
        0 => db.execute(sql).await,
        1 => db.execute_text(sql).await,
        2 => db.numbers(sql).await.map(drop),
        3 => scope(async { db.execute(sql).await.and(db.execute("SELECT 1").await) }).await,
        4 => transaction(db.execute(sql)).await,
        5 => transaction(async { db.execute(sql).await.and(on_purpose()) }).await.or(Ok(())),
        6 => {
            Scope::new()
                .run(async { db.begin_local().await.and(db.execute(sql).await).and(db.commit_local().await) })
                .await
        }
        7 => db.get().await?.execute_text(sql).await,
        _ => match db.native() {
            Some(pool) => Ok(pool.pipelined().execute(sql, &[]).await.map(drop)?),
            None => db.execute_lent(sql).await,
        },
    }
}

/// Each program hides one kind of state in one place, runs it in one way, and then succeeds, fails or is cancelled.
pub async fn nothing_that_the_server_sets_reaches_the_next_borrower(bench: &Bench) -> Result<(), Failure> {
    bench.outside(SCHEMA).await;
    let hook = "SET search_path = own, public; SET app.own = 'kept'; SET work_mem = '7MB'";
    let (db, observer) =
        (bench.pool_with(Setup { after_connect: Some(hook), ..Setup::of(1) }), bench.pool(1));
    let (clean, mut random) = (db.text(SESSION).await?, fastrand::Rng::with_seed(bench.library as u64));
    assert!(clean.contains("kept") && clean.contains("own, public"));
    // The view and the policy come last, as they make every read count as a write.
    let view = "CREATE VIEW shown AS SELECT hide() AS n";
    let policy = "DROP VIEW shown; ALTER TABLE guarded ENABLE ROW LEVEL SECURITY; \
        CREATE POLICY own ON guarded USING (hide() = 1)";
    for (migration, sql) in [
        ("", "SELECT hide() AS n"),
        ("", "CALL run()"),
        ("", "INSERT INTO fired VALUES (1) RETURNING n"),
        ("", "INSERT INTO deferred VALUES (1) RETURNING n"),
        ("", "INSERT INTO defaulted DEFAULT VALUES RETURNING n"),
        (view, "SELECT n FROM shown"),
        (policy, "SELECT n FROM guarded"),
    ] {
        db.execute_text(migration).await?;
        // A policy does not bind a superuser.
        let as_role = Scope::new().setting("role", "pg_read_all_data");
        for state in STATES {
            let (ending, way) =
                (["", "", "SELECT 1 / 0", "SELECT pg_sleep(600)"][random.usize(..4)], random.usize(..9));
            // A commit runs to its end, so one that runs a deferred trigger cannot be cancelled.
            let ending = if sql.contains("deferred") && ending.contains("sleep") { "" } else { ending };
            let program = format!("{state} in {sql}, way {way}, then {ending:?}");
            observer
                .execute(&format!("UPDATE chosen SET statements = ARRAY[$${state}$$, '{ending}']"))
                .await?;
            let work = async {
                if migration == policy {
                    as_role.run(run(&*db, sql, way)).await
                } else {
                    run(&*db, sql, way).await
                }
            };
            if ending.contains("sleep") {
                tokio::select! {
                    result = work => panic!("{program}: it ended with {result:?}"),
                    () = eventually(async || observer.first(SLEEPERS).await.unwrap() > 0) => {}
                }
            } else if let (Err(failure), "") = (work.await, ending) {
                panic!("{program}: {failure:?}");
            }
            // No lock may stay on the connection while it is idle.
            eventually(async || {
                observer.first(&format!("SELECT ({LOCKS}) + ({SLEEPERS}) AS n")).await.unwrap() == 0
            })
            .await;
            let session = db.text(SESSION).await?;
            let changed: Vec<_> =
                session.split(' ').zip(clean.split(' ')).filter(|(now, was)| now != was).take(3).collect();
            assert_eq!(changed, [], "{program}");
            has_progressed();
        }
    }
    Ok(())
}

const SLEEPERS: &str = "SELECT count(*) AS n FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'PgSleep'";

pub async fn a_cached_query_is_refused_once_a_function_has_lowered_the_role(
    bench: &Bench,
) -> Result<(), Failure> {
    const READ: &str = "SELECT n FROM private.secret";
    bench
        .outside(
            "CREATE SCHEMA private; CREATE TABLE private.secret AS SELECT 7::int8 AS n;
             GRANT SELECT ON private.secret TO PUBLIC;
             CREATE FUNCTION step_down(bool) RETURNS text LANGUAGE sql AS $$ SELECT set_config('role', 'pg_monitor', $1) $$",
        )
        .await;
    let db = bench.pool(1);
    let read_after = async |sql| db.execute(sql).await.and(db.first(READ).await);
    for _ in 0..2 {
        assert_eq!(db.first(READ).await?, 7);
        assert_fails(scope(read_after("SELECT step_down(false)")).await, Database, "permission denied");
        assert_eq!(db.first(READ).await?, 7);
        assert_fails(transaction(read_after("SELECT step_down(true)")).await, Database, "permission denied");
    }
    Ok(())
}

pub async fn a_scope_keeps_what_a_function_or_an_insert_has_left(bench: &Bench) -> Result<(), Failure> {
    bench
        .outside(
            "CREATE TABLE serials (id bigserial);
             CREATE FUNCTION log_in() RETURNS text LANGUAGE sql AS $$ SELECT set_config('app.who', 'x', false) $$",
        )
        .await;
    let db = bench.pool(2);
    scope(async {
        db.execute("INSERT INTO serials DEFAULT VALUES").await?;
        assert_eq!(db.first("SELECT lastval() AS n").await?, 1);
        db.execute("SELECT log_in()").await?;
        assert_eq!(scopepool::Context::current().release_clean(), 0);
        assert_eq!(transaction(async { db.insert(1).await.and(db.setting("app.who").await) }).await?, "x");
        assert_eq!(db.setting("app.who").await?, "x");
        Ok::<_, Failure>(())
    })
    .await?;
    assert_eq!(db.setting("app.who").await?, "");
    Ok(())
}

pub async fn a_hook_that_does_more_than_settings_stays_in_force(bench: &Bench) -> Result<(), Failure> {
    bench.outside("CREATE FUNCTION set_up() RETURNS text LANGUAGE sql AS $$ SELECT set_config('app.own', '1', false) $$").await;
    for (id, (hook, query)) in (1..).zip([
        ("SELECT set_up()", "SELECT current_setting('app.own')::int8 AS n"),
        ("SELECT set_config('app' || '.own', '1', false)", "SELECT current_setting('app.own')::int8 AS n"),
        ("CREATE TEMP TABLE own AS SELECT 1::int8 AS n", "SELECT n FROM own"),
        ("LISTEN news", "SELECT count(*) AS n FROM pg_listening_channels()"),
        ("SET ROLE pg_write_all_data", "SELECT (current_user = 'pg_write_all_data')::int::int8 AS n"),
    ]) {
        let db = bench.pool_with(Setup { after_connect: Some(hook), ..Setup::of(1) });
        let session = db.text(bench.session()).await?;
        db.insert(id).await?;
        assert_eq!((db.first(query).await?, db.text(bench.session()).await?), (1, session), "{hook}");
    }
    Ok(())
}

pub async fn a_loans_time_zone_stays_in_no_cached_statement(bench: &Bench) -> Result<(), Failure> {
    const MIDNIGHT: &str = "SELECT extract(epoch FROM '1970-01-02'::timestamptz)::int8 AS n";
    let db = bench.pool(1);
    let expected = db.first(&format!("{MIDNIGHT} ")).await?;
    scope(async { db.execute_lent("SET TIME ZONE 'Asia/Tokyo'").await.and(db.first(MIDNIGHT).await) })
        .await?;
    assert_eq!(db.first(MIDNIGHT).await?, expected);
    Ok(())
}

/// sqlx and Diesel read times without a zone as UTC. The native manager keeps the server's zone.
pub async fn sessions_are_in_utc_beside_a_hook_of_the_users(bench: &Bench) -> Result<(), Failure> {
    bench.outside("DO $$ BEGIN EXECUTE format('ALTER DATABASE %I SET timezone = %L', current_database(), 'Asia/Tokyo'); END $$").await;
    let db = bench.pool_with(Setup { after_connect: Some("INSERT INTO t (id) VALUES (1)"), ..Setup::of(1) });
    db.insert(2).await?;
    let zone = if bench.library == Library::Native { "Asia/Tokyo" } else { "UTC" };
    assert_eq!((db.setting("TimeZone").await?, bench.committed().await), (zone.into(), vec![1, 2]));
    Ok(())
}

pub async fn nothing_that_a_routine_or_a_trigger_sets_reaches_the_next_borrower(
    bench: &Bench,
) -> Result<(), Failure> {
    const SESSION: &str = "SELECT CAST(concat_ws(' ', @who, @@foreign_key_checks + 0, @@autocommit + 0, @@time_zone, \
        is_used_lock(database()) <=> connection_id()) AS char) AS n";
    assert_eq!(bench.engine, Engine::MySql);
    bench.outside("CREATE TABLE fired (n bigint)").await;
    let (db, mut random) = (bench.pool(1), fastrand::Rng::with_seed(bench.library as u64));
    let clean = db.text(SESSION).await?;
    let states = [
        "SET @who = 'hidden'",
        "SET foreign_key_checks = 0",
        "SET time_zone = '+09:00'",
        "DO get_lock(database(), 0)",
        "SET autocommit = 0",
    ];
    for state in states {
        for ending in ["DO 0", "SIGNAL SQLSTATE '45000'"] {
            let body = format!("BEGIN {state}; {ending}; END");
            let function =
                format!("CREATE FUNCTION hide() RETURNS bigint DETERMINISTIC BEGIN {body}; RETURN 1; END");
            let places = [
                (format!("CREATE PROCEDURE run() {body}"), "CALL run()", "DROP PROCEDURE run"),
                (function, "SELECT hide() AS n", "DO 0"),
                (
                    "CREATE VIEW shown AS SELECT hide() AS n".into(),
                    "SELECT n FROM shown",
                    "DROP VIEW shown; DROP FUNCTION hide",
                ),
                (
                    format!("CREATE TRIGGER fire BEFORE INSERT ON fired FOR EACH ROW {body}"),
                    "INSERT INTO fired VALUES (1)",
                    "DROP TRIGGER fire",
                ),
            ];
            // Only a procedure may set `autocommit`.
            for (create, sql, undo) in places.iter().take(if state.contains("autocommit") { 1 } else { 4 }) {
                db.execute_text(create).await?;
                let way = random.usize(..8);
                let result = run(&*db, sql, way).await;
                assert!(result.is_ok() || ending != "DO 0", "{create}, way {way}: {result:?}");
                assert_eq!(db.text(SESSION).await?, clean, "{create}, way {way}");
                db.execute_text(undo).await?;
                has_progressed();
            }
        }
    }
    Ok(())
}

pub async fn a_temporary_table_is_gone_however_its_schema_was_quoted(bench: &Bench) -> Result<(), Failure> {
    let db = bench.pool(1);
    for schema in ["temp", "[temp]", "`TEMP`", "\"temp\"", "'temp'"] {
        scope(db.execute(&format!("CREATE TABLE {schema}.x (n)"))).await?;
        assert_eq!(db.first("SELECT count(*) AS n FROM sqlite_temp_schema").await?, 0, "{schema}");
    }
    Ok(())
}
