//! PgBouncer, in transaction mode unless a test says otherwise.

use std::process::Stdio;

use futures_util::TryStreamExt;
use harness::{Bouncer, Relay};
use scopepool::ErrorKind::{Database, InDoubt, Misuse};
use scopepool::Propagation::{NotSupported, RequiresNew};
use scopepool::pool::Check;
use scopepool::postgres::types::{FromSql, Type};
use scopepool::{Error, PgPool, Pool, Postgres, Transaction, transaction};

use crate::support::oracle::assert_agrees;
use crate::support::{SLEEPING, assert_fails, eventually, finishes, insert, ms, pid_of, rerun, show, with};

async fn start() -> Bouncer {
    start_with("").await
}

/// `more` overrides the usual settings.
async fn start_with(more: &str) -> Bouncer {
    let bouncer = Bouncer::start(more).await;
    bouncer.server.sql("CREATE TABLE t (id int PRIMARY KEY)");
    bouncer.server.sql(&(0..8).map(|n| format!("CREATE TYPE mood{n} AS ENUM ('ok');")).collect::<String>());
    bouncer
}

fn pool(port: u16, size: usize) -> PgPool {
    let postgres =
        Postgres::from_url(&format!("postgres://postgres@127.0.0.1:{port}/postgres?sslmode=disable"))
            .unwrap();
    Pool::builder(postgres).require_context(false).max_size(size).check(Check::Never).build().unwrap()
}

struct Mood(String);

impl FromSql<'_> for Mood {
    fn from_sql(_: &Type, raw: &[u8]) -> Result<Self, Box<dyn std::error::Error + Sync + Send>> {
        Ok(Self(String::from_utf8(raw.into())?))
    }

    fn accepts(ty: &Type) -> bool {
        ty.name().starts_with("mood")
    }
}

async fn work(pool: PgPool, task: i32) -> Result<(), Error> {
    for n in 0..20 {
        let id = task * 20 + n;
        assert_eq!(pool.query_one_scalar::<i32, _>("SELECT $1::int + 1", &[&id]).await?, id + 1);
        assert_eq!(
            pool.query_one_scalar::<Mood, _>(&format!("SELECT 'ok'::mood{}", id % 8), &[]).await?.0,
            "ok"
        );
        assert_eq!(pool.pipelined().query_one_scalar::<i32, _>("SELECT $1::int - 1", &[&id]).await?, id - 1);
        pool.query("SELECT missing", &[]).await.unwrap_err();
        assert_eq!(
            pool.copy_out("COPY (SELECT 1) TO STDOUT").await?.try_collect::<Vec<_>>().await?.concat(),
            b"1\n"
        );
        let in_one_backend = async {
            Ok::<_, Error>(pid_of(&pool).await? == insert(&pool, id).await.and(pid_of(&pool).await)?)
        };
        assert!(Transaction::new().setting("app.task", task.to_string()).run(in_one_backend).await?);
    }
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PgBouncer"]
async fn two_processes_of_32_tasks_meet_no_prepared_statement_error() {
    let run = async |port: u16, first: i32| {
        let pool = pool(port, 8);
        let tasks: tokio::task::JoinSet<_> =
            (first..first + 32).map(|task| work(pool.clone(), task)).collect();
        tasks.join_all().await.into_iter().for_each(Result::unwrap);
    };
    if let Ok(port) = std::env::var("BOUNCER_PORT") {
        return run(port.parse().unwrap(), 32).await;
    }
    let bouncer = start().await;
    let mut other = rerun("pgbouncer::two_processes_of_32_tasks_meet_no_prepared_statement_error");
    let mut other =
        other.env("BOUNCER_PORT", bouncer.port.to_string()).stdout(Stdio::null()).spawn().unwrap();
    run(bouncer.port, 0).await;
    assert!(other.wait().unwrap().success());
    assert_eq!(bouncer.server.sql("SELECT count(*) FROM t"), "1280");
}

#[tokio::test]
#[ignore = "needs PgBouncer"]
async fn a_server_lost_behind_the_pooler_during_commit_is_in_doubt() {
    let bouncer = start().await;
    bouncer.server.sql(
        "CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(600); RETURN NULL; END';
         CREATE CONSTRAINT TRIGGER slow AFTER INSERT ON t INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION slow()",
    );
    let crash = async {
        eventually(async || bouncer.server.sql(SLEEPING) == "1").await;
        bouncer.server.crash();
    };
    let pool = pool(bouncer.port, 1);
    assert_fails(tokio::join!(Transaction::new().run(insert(&pool, 1)), crash).0, InDoubt, "may or may not");
}

#[tokio::test]
#[ignore = "needs PgBouncer"]
async fn a_warm_statement_takes_one_round_trip_and_nothing_stays_on_a_backend() -> Result<(), Error> {
    let bouncer = start().await;
    let relay = Relay::to(("127.0.0.1".into(), bouncer.port)).await;
    let pool = pool(relay.port(), 1);
    insert(&pool, 1).await?;
    assert_eq!(relay.record(insert(&pool, 2)).await.1, 1);
    assert_eq!(pool.query_one_scalar::<i64, _>("SELECT count(*) FROM pg_prepared_statements", &[]).await?, 0);
    assert_fails(pool.batch_execute("SET search_path = a").await, Misuse, "transaction pooler");
    assert_fails(pool.listen(&["news"]).await, Misuse, "transaction pooler");

    assert_eq!(pool.query("SELECT * FROM t", &[]).await?[0].len(), 1);
    bouncer.server.sql("ALTER TABLE t ADD more int");
    assert_eq!(pool.query("SELECT * FROM t", &[]).await?[0].len(), 2);

    let sleeping = || bouncer.server.sql(SLEEPING);
    tokio::select! {
        _ = pool.batch_execute("SELECT pg_sleep(600)") => unreachable!(),
        () = eventually(async || sleeping() == "1") => {}
    }
    insert(&pool, 3).await?;
    assert_eq!(sleeping(), "0");
    Ok(())
}

#[tokio::test]
#[ignore = "needs PgBouncer"]
async fn in_session_mode_a_wait_for_the_suspended_transaction_is_seen() -> Result<(), Error> {
    // With two, the pooler has no backend left for the connection that asks.
    for backends in [3, 2] {
        let bouncer = start_with(&format!("pool_mode = session\ndefault_pool_size = {backends}")).await;
        let pool = Pool::builder(Postgres::from_url(&bouncer.url())?.transaction_pooler(false))
            .max_size(2)
            .build()?;
        finishes(transaction(async {
            insert(&pool, 1).await?;
            assert_fails(with(NotSupported).run(insert(&pool, 1)).await, Database, "deadlock: ");
            Ok::<_, Error>(())
        }))
        .await?;
    }
    Ok(())
}

#[tokio::test]
#[ignore = "needs PgBouncer"]
async fn in_transaction_mode_it_ends_at_the_timeout_unless_the_application_has_its_own() -> Result<(), Error>
{
    let bouncer = start().await;
    let postgres = Postgres::from_url(&bouncer.url())?.own_lock_timeout(ms(200));
    let pool = Pool::builder(postgres).build()?;
    finishes(transaction(async {
        insert(&pool, 1).await?;
        assert_fails(with(RequiresNew).run(insert(&pool, 1)).await, Database, "own_lock_timeout");
        let own = with(RequiresNew).setting("lock_timeout", "7s");
        assert_eq!(own.run(async { Ok::<_, Error>(show(&pool, "lock_timeout").await) }).await?, "7s");
        Ok(())
    }))
    .await
}

#[tokio::test]
#[ignore = "needs PgBouncer"]
async fn the_time_zone_of_the_environment_passes_the_pooler() {
    let bouncer = start().await;
    let variables = [("PGTZ", "Asia/Tokyo"), ("PGDATESTYLE", "ISO, DMY")];
    assert_agrees(&bouncer.url(), bouncer.server.scratch().path(), &variables, Ok("Asia/Tokyo"));
}

#[tokio::test]
#[ignore = "needs PgBouncer"]
async fn a_rejected_login_is_not_tried_again() {
    let scratch = harness::Scratch::new();
    let (rules, users) = (
        scratch.write("hba", "host all all 127.0.0.1/32 reject"),
        scratch.write("users", "\"postgres\" \"\""),
    );
    let more =
        format!("auth_type = hba\nauth_hba_file = {}\nauth_file = {}", rules.display(), users.display());
    let bouncer = start_with(&more).await;
    assert_fails(pool(bouncer.port, 1).get().await, scopepool::ErrorKind::Rejected, "login rejected");
}

#[tokio::test]
#[ignore = "needs PgBouncer"]
async fn queued_writes_commit_and_fail_as_without_it() -> Result<(), Error> {
    let bouncer = start().await;
    crate::queued::failures_reach_the_right_level(&pool(bouncer.port, 2)).await
}

#[tokio::test]
#[ignore = "needs PgBouncer"]
async fn a_copy_that_fails_before_its_end_gives_its_server_connection_back() -> Result<(), Error> {
    use futures_util::SinkExt;
    let bouncer = start_with("default_pool_size = 1").await;
    let relay = Relay::to(("127.0.0.1".into(), bouncer.port)).await;
    let (copier, other) = (pool(relay.port(), 1), pool(bouncer.port, 1));
    let copy = async {
        let mut sink = copier.copy_in("COPY t FROM STDIN").await?;
        sink.send(scopepool::postgres::Bytes::from("no number\n".repeat(10_000))).await?;
        // The other client gets the one backend only when the pooler has seen the end of the copy.
        finishes(insert(&other, 1)).await?;
        sink.finish().await
    };
    let (result, _, messages) = relay.record(copy).await;
    assert_fails(result, Database, "no number");
    let sent = messages.iter().filter(|message| message.direction == harness::Direction::ToServer);
    assert!(sent.map(|message| message.tag).map(char::from).collect::<String>().contains("fS"));
    insert(&copier, 2).await
}

/// Some poolers hold the messages of the extended protocol until a Sync, and let a simple query overtake them.
#[tokio::test]
async fn no_simple_query_follows_commands_that_have_no_sync_yet() -> Result<(), Error> {
    let bench = crate::support::Bench::new().await;
    let (pool, tenant) = (
        Pool::builder(bench.postgres().transaction_pooler(true)).require_context(false).build()?,
        scopepool::Scope::new().setting("app.n", "7"),
    );
    let text = |id: i32| format!("INSERT INTO t VALUES ({id} + current_setting('app.n')::int)");
    let work = async {
        tenant.run(pool.batch_execute(&text(0))).await?;
        tenant.run(transaction(pool.batch_execute(&text(10)))).await?;
        transaction(tenant.run(pool.batch_execute(&format!("LOCK t; {}", text(20))))).await?;
        transaction(async {
            pool.queue("INSERT INTO t VALUES (30)", &[]).await?;
            with(scopepool::Propagation::Nested).run(tenant.run(pool.batch_execute(&text(40)))).await
        })
        .await?;
        assert_fails(tenant.run(pool.batch_execute("SELEC")).await, Database, "syntax");
        tenant.run(pool.simple_query("SELECT 1")).await
    };
    let (results, _, messages) = bench.relay.record(work).await;
    assert_eq!((results?.len(), bench.ids().await), (3, vec![7, 17, 27, 30, 47]));
    let sent = messages.iter().filter(|message| message.direction == harness::Direction::ToServer);
    let tags: String = sent.map(|message| char::from(message.tag)).collect();
    assert!(!["EQ", "CQ", "HQ"].iter().any(|pair| tags.contains(pair)), "{tags}");
    Ok(())
}

/// Each run of this test is a process whose first statements have the same numbers as those of any other.
#[tokio::test]
#[ignore = "needs PgBouncer"]
async fn a_pooler_that_is_wrongly_trusted_gives_an_error_and_never_another_clients_statement() {
    if let (Ok(url), Ok(number)) = (std::env::var("BOUNCER_URL"), std::env::var("OWN_NUMBER")) {
        let postgres = Postgres::from_url(&url).unwrap().transaction_pooler(false);
        let (pool, sql) = (Pool::builder(postgres).build().unwrap(), format!("SELECT '{number}'"));
        let error = pool.query_one_scalar::<String, _>(&sql, &[]).await.unwrap_err();
        assert_eq!(error.sqlstate(), Some("26000"), "{error}");
        let client = pool.get().await.unwrap().raw_client().await.unwrap();
        assert_eq!(Error::from(client.query(&sql, &[]).await.unwrap_err()).sqlstate(), Some("26000"));
        return;
    }
    // With all three backends open, each request goes to the next one.
    let bouncer = start().await;
    let opener = pool(bouncer.port, 3);
    let hold = |_| opener.batch_execute("SELECT pg_sleep(0.3)");
    futures_util::future::try_join_all((0..3).map(hold)).await.unwrap();
    for number in 0..4 {
        let mut other = rerun(
            "pgbouncer::a_pooler_that_is_wrongly_trusted_gives_an_error_and_never_another_clients_statement",
        );
        harness::run(other.env("BOUNCER_URL", bouncer.url()).env("OWN_NUMBER", number.to_string()));
    }
}
