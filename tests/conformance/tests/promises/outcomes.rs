//! Outcomes that an error, a default or a borrower makes hard to tell. The sweep tries faults of the link.

use std::time::Duration;

use conformance::{Bench, Engine, Failure, Subject, outside};
use harness::{Direction, MySqlServer, Relay, Server};
use scopepool::ErrorKind::{InDoubt, Misuse};
use scopepool::{Coordinator, Propagation, Scope, Transaction, transaction};

/// Runs `attempt` with one id after another while each commit is cancelled, until the real server has sent a
/// command's tag and then an error. That attempt must be `Ok`, and each before it must be true.
async fn until_a_cancel_follows_the_commit(
    (url, relay): (&str, &Relay),
    ids: std::ops::Range<i64>,
    attempt: impl AsyncFn(i64) -> Result<(), Failure>,
) {
    const CANCEL: &str = "SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE pid <> pg_backend_pid() \
        AND state = 'active' AND query ~ '^(COMMIT|BEGIN; |INSERT)' AND query_start < clock_timestamp() - '20ms'::interval";
    let watcher = harness::connect(url).await;
    let cancel = async || {
        while watcher.execute(CANCEL, &[]).await.unwrap() == 0 {}
        std::future::pending().await
    };
    for id in ids {
        let (result, _, messages) = relay
            .record(async {
                tokio::select! { result = attempt(id) => result, never = cancel() => never }
            })
            .await;
        let stored = outside(url, &format!("SELECT count(*) FROM t WHERE id = {id}")).await;
        assert_eq!(stored, [i64::from(result.is_ok())], "{result:?}");
        let replies: Vec<_> =
            messages.iter().filter(|message| message.direction == Direction::ToClient).collect();
        let is_late = |pair: &[&harness::Message]| {
            (pair[0].tag, pair[1].tag) == (b'C', b'E') && pair[1].contains("57014")
        };
        if result.is_ok() && replies.windows(2).any(is_late) {
            return;
        }
    }
    panic!("no cancel came between a commit and the end of its command");
}

pub async fn a_cancel_that_follows_the_commit_does_not_undo_it(bench: &Bench) {
    // Each commit takes 100 ms, in which the server puts cancels off. It acts on them when it logs the command.
    let server = Server::start(&[
        "fsync = on",
        "commit_delay = 100000",
        "commit_siblings = 0",
        "log_min_duration_statement = 0",
    ]);
    server.sql("CREATE TABLE t (id bigint); CREATE SCHEMA other; CREATE TABLE other.t (id bigint)");
    let relay = Relay::to(("127.0.0.1".into(), server.port())).await;
    let through = format!(
        "{}?sslmode=disable",
        server.url().replace(&server.port().to_string(), &relay.port().to_string())
    );
    let (db, place) = (bench.library.open(bench.engine, &[&through], 1), (&*server.url(), &relay));
    let insert = |id| format!("INSERT INTO t (id) VALUES ({id})");

    until_a_cancel_follows_the_commit(place, 0..20, async |id| transaction(db.insert(id)).await).await;
    until_a_cancel_follows_the_commit(place, 20..40, async |id| db.execute_text(&insert(id)).await).await;
    let whole = async |id| db.execute_text(&format!("BEGIN; {}; COMMIT", insert(id))).await;
    until_a_cancel_follows_the_commit(place, 40..60, whole).await;
    let local = async |id| {
        Scope::new()
            .run(async { db.begin_local().await.and(db.insert(id).await).and(db.commit_local().await) })
            .await
    };
    until_a_cancel_follows_the_commit(place, 60..80, local).await;

    let other = bench.library.open(bench.engine, &[&server.url()], 1);
    let Some((first, second)) = db.native().zip(other.native()) else { return };
    let _coordinator = Coordinator::builder("test").pool("a", first).pool("b", second).start().await.unwrap();
    let both = async |id| {
        transaction(async {
            db.insert(id).await.and(other.execute_with("INSERT INTO other.t VALUES ($1)", id).await)
        })
        .await
    };
    until_a_cancel_follows_the_commit(place, 80..100, both).await;
    assert_eq!(
        server.sql("SELECT id FROM t WHERE id >= 80 ORDER BY id"),
        server.sql("SELECT id FROM other.t ORDER BY id")
    );
}

/// A proxy reports the loss of its server with a code of class 08. A trigger can raise the same at the commit.
pub async fn a_proxys_error_in_reply_to_a_commit_is_in_doubt(bench: &Bench) {
    bench.outside("CREATE FUNCTION lost() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE SQLSTATE '08006'; END $$").await;
    bench.outside("CREATE CONSTRAINT TRIGGER lost AFTER INSERT ON t INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION lost()").await;
    let db = bench.pool(1);
    let by_sql = async { db.execute("BEGIN").await.and(db.insert(1).await).and(db.execute("COMMIT").await) };
    for result in [
        transaction(db.insert(1)).await,
        Scope::new().run(by_sql).await,
        db.execute_text("BEGIN; INSERT INTO t (id) VALUES (1); COMMIT").await,
        db.insert(1).await,
    ] {
        assert_eq!(result.unwrap_err().kind, Some(InDoubt));
    }
}

pub async fn the_row_of_a_query_that_writes_means_that_it_is_stored(bench: &Bench) {
    bench.outside("CREATE TABLE child (id bigint REFERENCES t DEFERRABLE INITIALLY DEFERRED)").await;
    let put = "CREATE FUNCTION put(bigint) RETURNS bigint LANGUAGE sql AS 'INSERT INTO child VALUES ($1) RETURNING id'";
    bench
        .outside(&format!("{put}; CREATE VIEW puts AS SELECT put(9) AS n; INSERT INTO t (id) VALUES (1)"))
        .await;
    let db = bench.pool(1);
    for refused_at_the_commit in
        ["SELECT put(9) AS n", "SELECT n FROM puts", "SELECT put(n) AS n FROM (VALUES (1::int8), (9)) v (n)"]
    {
        let error = db.first(refused_at_the_commit).await.unwrap_err();
        assert!(error.message.contains("foreign key"), "{error:?}");
    }
    assert_eq!(db.first("SELECT put(1) AS n").await.unwrap(), 1);
    assert_eq!(bench.outside("SELECT id FROM child").await, [1]);
}

pub async fn work_that_a_borrower_has_committed_is_never_called_undone(bench: &Bench) {
    let db = bench.pool(1);
    let escape = async |id| db.insert(id).await.and(db.execute_lent("COMMIT").await);
    let nested = Transaction::new().propagation(Propagation::Nested);
    let timed = Transaction::new().timeout(Duration::from_secs(2));
    let and_abort = async {
        db.insert(4).await?;
        db.execute_lent("COMMIT; BEGIN; SELECT nothing FROM t").await.or(Ok(()))
    };
    let results = [
        transaction(nested.run(escape(1))).await,
        transaction(async {
            nested.run(async { escape(2).await.and(Err(Failure::own())) }).await.or(Ok(()))
        })
        .await,
        timed.run(async { escape(3).await.and(std::future::pending().await) }).await,
        transaction(and_abort).await,
    ];
    assert_eq!(bench.committed().await, [1, 2, 3, 4]);
    assert_eq!(results.map(|result| result.unwrap_err().kind), [Some(InDoubt); 4]);
}

/// The server itself says which statements commit. Each must be refused, or leave its transaction in doubt.
pub async fn no_statement_commits_unnoticed(bench: &Bench) {
    let db = bench.pool(1);
    let mut texts = vec![
        "CREATE TEMPORARY TABLE scratch (id int)",
        "DROP TEMPORARY TABLE IF EXISTS scratch",
        "CREATE INDEX by_n ON t (n)",
        "CHECKSUM TABLE t",
        "LOAD INDEX INTO CACHE t",
        "SET @a = 1, autocommit = 1",
    ];
    if !MySqlServer::is_oracles() {
        texts.extend([
            "CREATE TEMPORARY SEQUENCE numbers",
            "CREATE OR REPLACE TEMPORARY SEQUENCE numbers",
            "DROP TEMPORARY SEQUENCE IF EXISTS numbers",
            "CREATE TEMPORARY TABLE numbers (next_not_cached_value bigint(21) NOT NULL, minimum_value bigint(21) NOT NULL, \
             maximum_value bigint(21) NOT NULL, start_value bigint(21) NOT NULL, increment bigint(21) NOT NULL, \
             cache_size bigint(21) unsigned NOT NULL, cycle_option tinyint(1) unsigned NOT NULL, \
             cycle_count bigint(21) NOT NULL) SEQUENCE = 1",
            "SET STATEMENT lock_wait_timeout = 9 FOR CREATE TABLE made (id int)",
            "EXECUTE IMMEDIATE 'COMMIT'",
            "BACKUP STAGE START",
            "SET @a = 1, PASSWORD FOR nobody = ''",
            "SET DEFAULT ROLE NONE",
        ]);
    }
    for (id, text) in (0..).zip(texts) {
        let mut was_refused = false;
        let body = async {
            db.insert(id).await?;
            was_refused = db.execute_text(text).await.is_err_and(|error| error.kind == Some(Misuse));
            Err::<(), _>(Failure::own())
        };
        let kind = transaction(body).await.unwrap_err().kind;
        assert!(kind == Some(InDoubt) || !bench.committed().await.contains(&id), "{text}");
        assert!(was_refused || !text.starts_with("CREATE") || !text.contains("TEMPORARY SEQUENCE"), "{text}");
        assert!(!was_refused || !text.contains("scratch"), "{text}");
        assert!(was_refused || !text.contains("PASSWORD") && !text.contains("ROLE"), "{text}");
    }
    let analyze = if MySqlServer::is_oracles() { "EXPLAIN ANALYZE SELECT 1" } else { "ANALYZE SELECT 1" };
    let look_alikes = async {
        db.insert(99).await?;
        for text in ["PREPARE mine FROM 'SELECT 1'", "DROP PREPARE mine", analyze, "SET @password = 1"] {
            db.execute_text(text).await?;
        }
        Err::<(), _>(Failure::own())
    };
    assert_eq!(transaction(look_alikes).await.unwrap_err().kind, None);
    assert!(!bench.committed().await.contains(&99));
}

pub async fn a_lone_write_is_stored_whatever_the_servers_defaults(bench: &Bench) {
    assert_eq!(bench.engine, Engine::MySql);
    let setup = "CREATE DATABASE shop;\nCREATE TABLE shop.t (id bigint);";
    let server = MySqlServer::start(&["--autocommit=0", "--completion-type=CHAIN"], setup);
    let url = MySqlServer::url(server.port(), "shop");
    let db: &dyn Subject = &*bench.library.open(bench.engine, &[&url], 1);
    db.insert(1).await.unwrap();
    assert_eq!(outside(&url, "SELECT id FROM t").await, [1]);
    transaction(db.insert(2)).await.unwrap();
    db.insert(3).await.unwrap();
    assert_eq!(outside(&url, "SELECT id FROM t ORDER BY id").await, [1, 2, 3]);
}
