//! A cached statement is used only where a fresh one would mean the same.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use bytes::BytesMut;
use fastrand::Rng;
use scopepool::ErrorKind::Database;
use scopepool::Propagation::Nested;
use scopepool::pool::{Builder, Check};
use scopepool::postgres::Row;
use scopepool::postgres::types::{Format, FromSql, IsNull, Kind, ToSql, Type, to_sql_checked};
use scopepool::{Error, PgPool, Pool, Postgres, Transaction, scope, transaction};

use crate::support::{Bench, assert_fails, on_purpose, with};

type Failure = Box<dyn std::error::Error + Sync + Send>;

/// A parameter of any type, in text form. Like a derived `ToSql`, it knows an enum's labels.
#[derive(Debug)]
pub struct Text(pub String);

impl ToSql for Text {
    fn to_sql(&self, ty: &Type, out: &mut BytesMut) -> Result<IsNull, Failure> {
        if matches!(ty.kind(), Kind::Enum(labels) if !labels.contains(&self.0)) {
            return Err("no such label".into());
        }
        out.extend_from_slice(self.0.as_bytes());
        Ok(IsNull::No)
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    fn encode_format(&self, _: &Type) -> Format {
        Format::Text
    }

    to_sql_checked!();
}

/// A value of any type, with as much of the type as its reader needs.
#[derive(Debug, PartialEq)]
struct Value(u32, Vec<u8>, String);

impl FromSql<'_> for Value {
    fn from_sql(ty: &Type, raw: &[u8]) -> Result<Self, Failure> {
        let shape = match ty.kind() {
            Kind::Enum(labels) => labels.iter().any(|label| label.as_bytes() == raw).to_string(),
            Kind::Composite(fields) => fields.iter().map(|field| field.name()).collect(),
            _ => String::new(),
        };
        Ok(Self(ty.oid(), raw.into(), shape))
    }

    fn accepts(_: &Type) -> bool {
        true
    }
}

type Answer = Result<Vec<Vec<Value>>, Option<String>>;

fn answer(result: Result<Vec<Row>, Error>) -> Answer {
    let values = |row: &Row| (0..row.len()).map(|column| row.get(column)).collect();
    result.map(|rows| rows.iter().map(values).collect()).map_err(|error| error.sqlstate().map(String::from))
}

fn builder(bench: &Bench, pooler: bool) -> Builder<Postgres> {
    Pool::builder(bench.postgres().transaction_pooler(pooler))
        .require_context(false)
        .max_size(1)
        .check(Check::Never)
}

/// Each kind of user-defined type: what follows its name, and a value.
const KINDS: [(&str, &str, &str, &str); 5] = [
    ("TYPE", "AS ENUM ('ok')", "", "ok"),
    ("TYPE", "AS ENUM ('ok')", "[]", "{ok}"),
    ("TYPE", "AS (a int)", "", "(1)"),
    ("TYPE", "AS RANGE (subtype = int)", "", "[1,2)"),
    ("DOMAIN", "AS int", "[]", "{1}"),
];

#[tokio::test]
async fn a_type_that_a_migration_replaces_is_prepared_again() -> Result<(), Error> {
    let bench = Bench::new().await;
    for (n, ((what, definition, array, value), pooler)) in
        KINDS.iter().flat_map(|kind| [(kind, false), (kind, true)]).enumerate()
    {
        let (pool, value) = (builder(&bench, pooler).build()?, Text((*value).into()));
        bench.sql(&format!("CREATE {what} k{n} {definition}; CREATE TABLE t{n} (v k{n}{array})")).await;
        let migrate = async |old: &str, drops: bool| {
            if definition.contains("RANGE") {
                let rename = |arguments| format!("ALTER FUNCTION k{n}({arguments}) RENAME TO {old}{n};");
                bench.sql(&["int, int", "int, int, text"].map(rename).concat()).await;
            }
            let range = format!("subtype = int, multirange_type_name = many{n}{old}");
            let definition = definition.replace("subtype = int", &range);
            bench
                .sql(&format!(
                    "ALTER {what} k{n} RENAME TO {old}{n}; CREATE {what} k{n} {definition};
                 ALTER TABLE t{n} ALTER v TYPE k{n}{array} USING v::text::k{n}{array}"
                ))
                .await;
            if drops {
                bench.sql(&format!("DROP {what} {old}{n}")).await;
            }
        };
        let sql = format!("INSERT INTO t{n} VALUES ($1)");
        let insert = async || pool.execute(&sql, &[&value]).await;
        insert().await?;
        for (old, drops) in [("kept", false), ("dropped", true)] {
            migrate(old, drops).await;
            insert().await?;
        }
        migrate("inside", true).await;
        assert!(transaction(insert()).await.err().is_none_or(|error| error.is_retryable()), "{definition}");
        transaction(insert()).await?;
    }
    Ok(())
}

#[tokio::test]
async fn a_role_never_gets_the_rights_of_another_from_the_cache() -> Result<(), Error> {
    let bench = Bench::new().await;
    bench.sql("CREATE SCHEMA private; CREATE FUNCTION private.f() RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN 1; END'").await;
    static TURN: AtomicUsize = AtomicUsize::new(0);
    let hooked = builder(&bench, false).always_reset(true).after_connect(async |db| {
        let role = ["none", "pg_monitor"][TURN.fetch_add(1, SeqCst) % 2];
        db.execute("SELECT set_config('role', $1, false)", &[&role]).await.map(drop)
    });
    let hooked = hooked.build()?;
    let call = async |pool: &PgPool| pool.query("SELECT private.f()", &[]).await;
    call(&hooked).await?;
    assert_fails(call(&hooked).await, Database, "42501");

    let pool = builder(&bench, false).build()?;
    let options = Transaction::new().setting("role", "pg_monitor");
    call(&pool).await?;
    assert_fails(options.run(call(&pool)).await, Database, "42501");
    for way in
        ["SET ROLE pg_monitor", "SET SESSION AUTHORIZATION pg_monitor", "DO 'BEGIN SET ROLE pg_monitor; END'"]
    {
        assert_fails(
            scope(async { pool.batch_execute(way).await.and(call(&pool).await) }).await,
            Database,
            "42501",
        );
    }
    let lent = scope(async {
        pool.get().await?.raw_client().await?.batch_execute("SET ROLE pg_monitor").await?;
        call(&pool).await
    });
    assert_fails(lent.await, Database, "42501");
    // What is prepared once a change has been undone must not pass for that role's.
    for is_undone in [true, false] {
        let result = transaction(async {
            let set = pool.batch_execute("SET LOCAL ROLE pg_monitor");
            let _undone = with(Nested)
                .run(async { set.await.and(if is_undone { on_purpose() } else { Ok(()) }) })
                .await;
            call(&pool).await
        });
        assert_eq!(result.await.is_ok(), is_undone);
    }
    Ok(())
}

#[tokio::test]
async fn the_moment_in_a_constant_moves() -> Result<(), Error> {
    let bench = Bench::new().await;
    let pool = builder(&bench, false).build()?;
    for _ in 0..3 {
        let is_now = pool.query_one_scalar::<bool, _>("SELECT 'now'::timestamptz = now()", &[]).await?;
        assert!(is_now);
    }
    assert_eq!(bench.relay.record(pool.query("SELECT 'now'::timestamptz = now()", &[])).await.1, 1);
    Ok(())
}

#[tokio::test]
async fn a_new_table_that_hides_another_is_seen() -> Result<(), Error> {
    let bench = Bench::new().await;
    bench.sql("INSERT INTO t VALUES (1); CREATE SCHEMA first").await;
    let hook = builder(&bench, false)
        .after_connect(async |db| db.batch_execute("SET search_path = first, public").await);
    let pool = hook.build()?;
    let count = async || pool.query_one_scalar::<i64, _>("SELECT count(*) FROM t", &[]).await;
    for _ in 0..3 {
        assert_eq!(count().await?, 1);
        let hidden = transaction(async {
            pool.batch_execute("CREATE TEMP TABLE t () ON COMMIT DROP").await.and(count().await)
        });
        assert_eq!(hidden.await?, 0);
    }
    pool.batch_execute("CREATE TABLE first.t ()").await?;
    assert_eq!(count().await?, 0);
    Ok(())
}

#[tokio::test]
async fn the_same_settings_as_before_or_custom_ones_cost_no_miss() -> Result<(), Error> {
    let bench = Bench::new().await;
    for pooler in [false, true] {
        let pool = builder(&bench, pooler).build()?;
        for round in 0..6 {
            let (zone, tenant) = (["UTC", "Asia/Tokyo"][round % 2], round.to_string());
            let options = Transaction::new().setting("timezone", zone).setting("app.tenant", &tenant);
            let work = options.run(async {
                pool.query("SELECT 1", &[]).await?;
                let both = "SELECT set_config('search_path', $1, true), set_config($2, $3, true)";
                pool.execute(both, &[&"public", &"app.user", &tenant]).await?;
                pool.batch_execute(&format!("SET LOCAL app.round = {round}")).await?;
                pool.execute("SET LOCAL DateStyle = German", &[]).await?;
                pool.query("SELECT 1", &[]).await
            });
            let (result, round_trips, _) = bench.relay.record(work).await;
            assert!(result.is_ok() && (round < 2 || round_trips == 6), "{round}: {round_trips}");
        }
    }
    Ok(())
}

const SCHEMA: &str = "
    CREATE SCHEMA private; CREATE FUNCTION private.f() RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN 1; END';
    CREATE SCHEMA a; CREATE SCHEMA b; GRANT USAGE ON SCHEMA a, b TO PUBLIC;
    CREATE TYPE a.mood AS ENUM ('ok', 'a'); CREATE TYPE a.pair AS (x int);
    CREATE TYPE b.mood AS ENUM ('b', 'ok'); CREATE TYPE b.pair AS (y text);
    CREATE TABLE a.things AS SELECT 'a'::a.mood AS m, ROW(1)::a.pair AS p;
    CREATE TABLE b.things AS SELECT 'b'::b.mood AS m, ROW('y')::b.pair AS p;
    GRANT SELECT ON a.things, b.things TO PUBLIC";

/// A `$1` gets a label of `mood`.
const QUERIES: [&str; 9] = [
    "SELECT private.f()",
    "SELECT timestamptz '2024-01-01 00:00'",
    "SELECT date '01/02/2024', interval '-1 2:03:04'",
    "SELECT * FROM things",
    "SELECT count(*) FROM things WHERE m = $1",
    "SELECT $1::mood",
    "SELECT 'ok'::mood, ARRAY['ok'::mood]",
    "SELECT (SELECT p FROM things), current_user",
    r"SELECT 'a\\b', 1 = NULL IS NULL",
];

const SETTINGS: [(&str, &[&str]); 7] = [
    ("search_path", &["a", "b", "b, a"]),
    ("role", &["none", "pg_monitor"]),
    ("timezone", &["UTC", "Asia/Tokyo"]),
    ("datestyle", &["ISO, MDY", "ISO, DMY"]),
    ("intervalstyle", &["postgres", "sql_standard"]),
    ("standard_conforming_strings", &["on", "off"]),
    ("transform_null_equals", &["on", "off"]),
];

fn migration(rng: &mut Rng, step: usize) -> String {
    let schema = ["a", "b"][rng.usize(..2)];
    let sql = match rng.u8(..4) {
        0 => format!("ALTER TYPE mood ADD VALUE 'v{step}'; COMMIT; UPDATE things SET m = 'v{step}'"),
        1 => format!("ALTER TYPE pair ADD ATTRIBUTE f{step} int"),
        2 => format!("ALTER TABLE things ADD c{step} int NOT NULL DEFAULT {step}"),
        _ => format!(
            "ALTER TYPE mood RENAME TO old{step}; CREATE TYPE mood AS ENUM ('v{step}', 'ok');
             ALTER TABLE things ALTER m TYPE mood USING 'ok'; {}",
            if rng.bool() { format!("DROP TYPE old{step}") } else { String::new() }
        ),
    };
    format!("SET search_path = {schema}; BEGIN; {sql}; COMMIT")
}

async fn differential(bench: &Bench, rng: &mut Rng) -> Result<(), Error> {
    let pooler = rng.u8(..3) == 0;
    let pool = builder(bench, pooler).build()?;
    bench.sql(&format!("DROP SCHEMA IF EXISTS a, b, private CASCADE; {SCHEMA}")).await;
    let mut has_migrated = false;
    for step in 0..40 {
        if rng.u8(..5) == 0 {
            bench.sql(&migration(rng, step)).await;
            has_migrated = true;
        }
        let (path, other) = (SETTINGS[0], SETTINGS[rng.usize(1..SETTINGS.len())]);
        let settings = [path, other].map(|(name, values)| (name, values[rng.usize(..values.len())]));
        let label = [Text(["ok".into(), format!("v{step}")][rng.usize(..2)].clone())];
        let queries: Vec<_> = (0..4).map(|_| QUERIES[rng.usize(..QUERIES.len())]).collect();
        let params =
            |sql: &str| label.iter().filter(|_| sql.contains("$1")).map(|text| text as _).collect::<Vec<_>>();

        let fresh = harness::connect(&bench.database.url()).await;
        for (name, value) in settings {
            fresh.execute("SELECT set_config($1, $2, false)", &[&name, &value]).await?;
        }
        let way = rng.u8(..if pooler { 3 } else { 4 });
        let set = async || {
            for (name, value) in settings {
                let list = if name == "search_path" { value.into() } else { format!("'{value}'") };
                match way {
                    0 => {}
                    1 => _ = pool.execute("SELECT set_config($1, $2, true)", &[&name, &value]).await?,
                    2 => pool.batch_execute(&format!("SET LOCAL {name} = {list}")).await?,
                    _ => pool.batch_execute(&format!("SET {name} = {list}")).await?,
                }
            }
            Ok::<_, Error>(())
        };
        let options = settings
            .iter()
            .filter(|_| way == 0)
            .fold(Transaction::new(), |options, (name, value)| options.setting(*name, *value));
        for sql in queries {
            let run = async || set().await.and(pool.query(sql, &params(sql)).await);
            let mut ours = if way == 3 { scope(run()).await } else { options.run(run()).await };
            if way < 3 && ours.as_ref().is_err_and(Error::is_retryable) {
                assert!(
                    std::mem::take(&mut has_migrated),
                    "{sql} failed twice, or with no migration: {ours:?}"
                );
                ours = options.run(run()).await;
            }
            let expected = answer(fresh.query(sql, &params(sql)).await.map_err(Error::from));
            assert_eq!(
                answer(ours),
                expected,
                "step {step}: {sql} under {settings:?}, way {way}, pooler {pooler}"
            );
        }
    }
    Ok(())
}

#[tokio::test]
async fn over_random_settings_and_migrations_it_answers_as_the_uncached_driver_does() -> Result<(), Error> {
    let bench = Bench::new().await;
    for seed in 0..std::env::var("SCOPEPOOL_SEEDS").map_or(4, |seeds| seeds.parse().unwrap()) {
        println!("seed {seed}");
        differential(&bench, &mut Rng::with_seed(seed)).await?;
    }
    Ok(())
}

#[tokio::test]
async fn a_write_whose_rows_cannot_be_read_says_that_it_has_committed() {
    const PUT: &str = "INSERT INTO t VALUES ($1) RETURNING (SELECT value FROM pairs)";
    let (bench, pool) = Bench::with_pool(1).await;
    bench.sql("CREATE TYPE wide AS (x int)").await;
    bench.sql("CREATE TABLE pairs AS SELECT ROW(1)::wide AS value").await;
    pool.query(PUT, &[&1]).await.unwrap();
    bench.sql("ALTER TYPE wide ADD ATTRIBUTE y int").await;
    bench.relay.once(harness::Fault::Cut, |message| message.asks("pg_type"));
    assert_fails(pool.query(PUT, &[&2]).await, scopepool::ErrorKind::InDoubt, "has run and committed");
    assert_eq!(bench.ids().await, [1, 2]);
}

#[tokio::test]
async fn a_cursor_leaves_no_prepared_statement_behind() -> Result<(), Error> {
    const FETCHES: &str = "SELECT count(*) FROM pg_prepared_statements WHERE statement LIKE 'FETCH%'";
    let (_bench, pool) = Bench::with_pool(1).await;
    let handle = pool.get().await?;
    transaction(async {
        for is_read_to_its_end in [true, false] {
            let mut cursor = handle.cursor("SELECT generate_series(1, 5)", &[], 2).await?;
            while cursor.next_batch().await?.is_some() && is_read_to_its_end {}
        }
        Ok::<_, Error>(())
    })
    .await?;
    assert_eq!(handle.query_one_scalar::<i64, _>(FETCHES, &[]).await?, 0);
    Ok(())
}
