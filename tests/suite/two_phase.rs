//! Transactions with several branches.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use futures_util::{StreamExt, stream};
use harness::{Direction, Fault, PASSWORD, Relay, Server};
use scopepool::ErrorKind::{Config, Database, InDoubt, RolledBack};
use scopepool::coordinator::Builder;
use scopepool::{Coordinator, Credentials, Error, PgPool, Pool, Postgres, transaction};

use crate::support::{
    Bench, INSERT, assert_fails, assert_whole, eventually, insert, ms, on_purpose, pool_at, secs,
};

/// Two databases on a server of their own, each behind a relay.
struct Pair {
    server: Server,
    relays: [Relay; 2],
    pools: [PgPool; 2],
}

impl Pair {
    async fn new(settings: &[&str]) -> Self {
        let server = Server::start(settings);
        let relays = [
            Relay::to(("127.0.0.1".into(), server.port())).await,
            Relay::to(("127.0.0.1".into(), server.port())).await,
        ];
        let pools = [0, 1].map(|side| {
            server.sql(&format!("CREATE DATABASE side{side}"));
            pool_at(
                &format!(
                    "postgres://postgres:{PASSWORD}@127.0.0.1:{}/side{side}?sslmode=disable",
                    relays[side].port()
                ),
                4,
            )
        });
        for pool in &pools {
            pool.batch_execute("CREATE TABLE t (id int PRIMARY KEY DEFERRABLE INITIALLY DEFERRED)")
                .await
                .unwrap();
        }
        Self { server, relays, pools }
    }

    fn builder(&self, name: &str) -> Builder {
        Coordinator::builder(name)
            .pool("eu", &self.pools[0])
            .pool("us", &self.pools[1])
            .recovery_interval(secs(3600))
    }

    /// A pool that goes round the relay, as another copy of the service would have.
    fn direct(&self, side: usize) -> PgPool {
        pool_at(&format!("{}?dbname=side{side}", self.server.url()), 2)
    }

    async fn other_copy(&self, name: &str) -> Coordinator {
        Coordinator::builder(name)
            .pool("eu", &self.direct(0))
            .pool("us", &self.direct(1))
            .start()
            .await
            .unwrap()
    }

    async fn write_both(&self, id: i32) -> Result<(), Error> {
        insert(&self.pools[0], id).await?;
        insert(&self.pools[1], id).await
    }

    async fn count(&self, table: &str) -> [i64; 2] {
        let count = async |side| {
            self.direct(side).query_one_scalar(&format!("SELECT count(*) FROM {table}"), &[]).await.unwrap()
        };
        [count(0).await, count(1).await]
    }

    fn prepared(&self) -> String {
        self.server.sql("SELECT gid FROM pg_prepared_xacts ORDER BY gid")
    }
}

#[tokio::test]
async fn one_writer_needs_no_set_up_and_its_readers_commit_after_it() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(3).await;
    let work = transaction(async {
        pool.unshareable().batch_execute("NOTIFY news").await?;
        insert(&pool, 1).await
    });
    let (result, _, messages) = bench.relay.record(work).await;
    let links = |text| {
        messages.iter().filter(|message| message.asks(text)).map(|message| message.link).collect::<Vec<_>>()
    };
    assert_eq!(
        (result?, links("COMMIT"), links("PREPARE")),
        ((), [links("INSERT"), links("NOTIFY")].concat(), vec![])
    );
    let reader_fails =
        transaction(async { insert(&pool, 2).await.or(pool.read_only().batch_execute("SELECT 1/0").await) });
    assert_fails(reader_fails.await, RolledBack, "division by zero");
    assert_eq!(bench.ids().await, [1]);
    Ok(())
}

#[tokio::test]
async fn two_writers_without_a_coordinator_roll_back_and_name_the_remedy() {
    let (bench, pool) = Bench::with_pool(2).await;
    assert_fails(
        transaction(async { insert(&pool, 1).await.and(insert(&pool.unshareable(), 2).await) }).await,
        RolledBack,
        "`Coordinator`",
    );
    assert_eq!(bench.ids().await, [0; 0]);
    assert_whole(&pool).await;
}

#[tokio::test]
async fn several_writers_commit_as_one_or_roll_back_as_one() -> Result<(), Error> {
    let pair = Pair::new(&["synchronous_commit = off"]).await;
    let (coordinator, [eu, us]) = (pair.builder("bank").start().await?, &pair.pools);
    eu.batch_execute(
        "CREATE FUNCTION durable() RETURNS trigger LANGUAGE plpgsql AS
             $$ BEGIN ASSERT current_setting('synchronous_commit') = 'on'; RETURN NULL; END $$;
         CREATE CONSTRAINT TRIGGER durable AFTER INSERT ON scopepool.decisions INITIALLY DEFERRED FOR \
         EACH ROW EXECUTE FUNCTION durable()",
    )
    .await?;
    transaction(async { pair.write_both(1).await.and(insert(&eu.unshareable(), 2).await) }).await?;
    transaction(async { pair.write_both(3).await.and(on_purpose()) }).await.unwrap_err();
    for side in [eu, us] {
        assert_fails(
            transaction(async { pair.write_both(4).await.and(insert(side, 4).await) }).await,
            RolledBack,
            "duplicate key",
        );
        let swallows = async { pair.write_both(5).await.or(side.batch_execute("SELECT 1/0").await) };
        assert_fails(transaction(swallows).await, RolledBack, "division by zero");
    }
    let (_, _, messages) = pair.relays[0]
        .record(transaction(async { pair.write_both(6).await.and(us.batch_execute("NOTIFY news").await) }))
        .await;
    assert!(
        messages.iter().any(|message| message.asks("PREPARE TRANSACTION")),
        "the one that cannot be prepared decides"
    );
    assert_eq!(
        (pair.count("t").await, pair.prepared().as_str(), pair.count("scopepool.decisions").await),
        ([3, 2], "", [1, 1])
    );
    coordinator.recover().await?;
    assert_eq!(pair.count("scopepool.decisions").await, [0, 0]);
    drop(coordinator);
    assert_fails(transaction(pair.write_both(7)).await, RolledBack, "keep it alive");
    Ok(())
}

#[tokio::test]
async fn branches_are_prepared_side_by_side() -> Result<(), Error> {
    let pair = Pair::new(&[]).await;
    let (_coordinator, [eu, us]) = (pair.builder("bank").start().await?, &pair.pools);
    pair.relays[1].delay_replies(ms(20));
    let work =
        async { pair.write_both(1).await.and(insert(&us.unshareable(), 2).await).and(insert(eu, 2).await) };
    let (result, _, messages) = pair.relays[1].record(transaction(work)).await;
    for step in ["PREPARE TRANSACTION", "COMMIT PREPARED"] {
        let directions: Vec<_> = messages
            .iter()
            .filter(|message| message.contains(step))
            .map(|message| message.direction)
            .collect();
        assert_eq!(
            directions,
            [Direction::ToServer, Direction::ToServer, Direction::ToClient, Direction::ToClient],
            "{step}"
        );
    }
    result
}

#[tokio::test]
async fn a_transaction_on_one_database_sends_the_same_with_a_coordinator_as_without() -> Result<(), Error> {
    let pair = Pair::new(&[]).await;
    let pool = Pool::builder(pair.pools[0].manager().clone()).check(scopepool::pool::Check::Never).build()?;
    let requests = async || {
        let (result, _, messages) =
            pair.relays[0].record(transaction(pool.execute("DELETE FROM t", &[]))).await;
        let sent = messages.into_iter().filter(|message| message.direction == Direction::ToServer);
        result.map(|_| sent.map(|message| (message.tag, message.body)).collect::<Vec<_>>())
    };
    requests().await?;
    let without = requests().await?;
    assert_eq!(without.iter().filter(|(tag, _)| b"SQ".contains(tag)).count(), 2);
    let _coordinator =
        Coordinator::builder("bank").pool("eu", &pool).recovery_interval(secs(3600)).start().await?;
    assert_eq!(requests().await?, without);
    Ok(())
}

#[tokio::test]
async fn the_start_names_what_is_missing() -> Result<(), Error> {
    let pair = Pair::new(&["max_prepared_transactions = 0"]).await;
    let message = assert_fails(
        pair.builder("bank").create_tables(false).start().await,
        Config,
        "max_prepared_transactions is 0",
    )
    .to_string();
    assert!(message.contains("\"eu\"") && message.contains("DECISION_TABLE_SQL"), "{message}");
    pair.server.sql("CREATE ROLE app LOGIN PASSWORD 'p'");
    let as_app = || {
        Coordinator::builder("bank")
            .pool("eu", &pair.pools[0].with_credentials(Credentials::new("app", "p")))
            .start()
    };
    assert_fails(as_app().await, Database, "grant CREATE");
    pair.pools[0].batch_execute(Postgres::DECISION_TABLE_SQL).await?;
    assert_fails(as_app().await, Config, "GRANT SELECT, INSERT, DELETE ON scopepool.decisions TO app");
    assert_fails(pair.builder("it's").start().await, Config, "ASCII letters");
    assert_fails(pair.builder("bank").pool("eu", &pair.pools[0]).start().await, Config, "two participants");
    Ok(())
}

#[tokio::test]
async fn a_branch_is_prepared_only_if_recovery_would_have_the_right_to_finish_it() -> Result<(), Error> {
    let pair = Pair::new(&[]).await;
    let admin = &pair.pools[0];
    admin.batch_execute(Postgres::DECISION_TABLE_SQL).await?;
    admin
        .batch_execute(
            "CREATE ROLE \"Ten'ant\"; CREATE ROLE a LOGIN PASSWORD 'p'; CREATE ROLE b LOGIN PASSWORD 'p' \
             IN ROLE \"Ten'ant\";
             GRANT USAGE ON SCHEMA scopepool TO PUBLIC; GRANT ALL ON t, scopepool.decisions TO PUBLIC",
        )
        .await?;
    let [a, b] = ["a", "b"].map(|user| admin.with_credentials(Credentials::new(user, "p")));
    let both = async |id| {
        insert(&a, id)
            .await
            .and(b.batch_execute("SET LOCAL ROLE \"Ten'ant\"").await)
            .and(insert(&b, id + 1).await)
    };
    let coordinator = Coordinator::builder("bank").pool("a", &a).start().await?;
    assert_fails(transaction(both(1)).await, RolledBack, "logged in as b");
    drop(coordinator);
    let coordinator = Coordinator::builder("bank").pool("a", &a).pool("b", &b).start().await?;
    transaction(both(1)).await?;
    pair.relays[0].once(Fault::Cut, |message| message.asks("COMMIT PREPARED"));
    transaction(both(3)).await?;
    coordinator.recover().await?;
    assert_eq!((pair.count("t").await, pair.prepared().as_str()), ([4, 0], ""));
    Ok(())
}

#[tokio::test]
async fn a_durable_decision_is_success_and_its_branch_is_finished_past_a_full_pool() -> Result<(), Error> {
    let pair = Pair::new(&[]).await;
    let (coordinator, us) = (pair.builder("bank").start().await?, &pair.pools[1]);
    pair.relays[1].intercept(|message| message.asks("COMMIT PREPARED").then_some(Fault::Cut));
    transaction(pair.write_both(1)).await?;
    let unfinished = coordinator.unfinished().await?;
    assert_eq!(
        (unfinished.len(), unfinished[0].participant.as_str(), &unfinished[0].id),
        (1, "us", &pair.prepared())
    );
    coordinator.recover().await.unwrap_err();
    assert_eq!(
        pair.count("scopepool.decisions").await,
        [1, 0],
        "a decision is kept for as long as it is needed"
    );
    let blocked = futures_util::future::try_join_all((0..6).map(|_| transaction(us.batch_execute("LOCK t"))));
    let heal = async {
        eventually(async || pair.server.sql("SELECT count(*) FROM pg_locks WHERE NOT granted") == "4").await;
        pair.relays[1].intercept(|_| None);
    };
    tokio::join!(blocked, heal).0?;
    assert_eq!(pair.count("t").await, [1, 1]);
    Ok(())
}

#[tokio::test]
async fn a_lost_decision_is_in_doubt_and_recovery_follows_the_decider() -> Result<(), Error> {
    let pair = Pair::new(&[]).await;
    let _coordinator = pair.builder("bank").recovery_interval(ms(200)).start().await?;
    for (direction, rows) in [(Direction::ToServer, 0), (Direction::ToClient, 1)] {
        pair.relays[0]
            .once(Fault::Cut, move |message| message.direction == direction && message.contains("COMMIT\0"));
        assert_fails(transaction(pair.write_both(1)).await, InDoubt, "may or may not");
        eventually(async || pair.prepared().is_empty()).await;
        assert_eq!(pair.count("t").await, [rows, rows]);
    }
    Ok(())
}

#[tokio::test]
async fn two_busy_recoverers_change_no_outcome_and_touch_nothing_foreign() -> Result<(), Error> {
    let pair = Pair::new(&[]).await;
    let _coordinator = pair.builder("bank").start().await?;
    let foreign = ["foreign", "scopepool:1:other:eu@1-1:0123:1", "scopepool:2:bank:eu@1-1:0123:1"];
    for id in foreign {
        pair.pools[1].batch_execute(&format!("BEGIN; PREPARE TRANSACTION '{id}'")).await?;
    }
    let done = AtomicBool::new(false);
    let recover = async || {
        let (copy, mut passes) = (pair.other_copy("bank").await, 0);
        while !done.load(SeqCst) {
            copy.recover().await.unwrap();
            passes += 1;
        }
        passes
    };
    let commit = async |id: i32| {
        let fails =
            async { if id % 11 == 0 { insert(&pair.pools[id as usize % 2], id).await } else { Ok(()) } };
        assert_eq!(
            transaction(async { pair.write_both(id).await.and(fails.await) }).await.is_ok(),
            id % 11 != 0,
            "{id}"
        );
    };
    let commits =
        async { (stream::iter(1..=1100).for_each_concurrent(4, commit).await, done.store(true, SeqCst)) };
    let (first, second, _) = tokio::join!(recover(), recover(), commits);
    assert!(first > 10 && second > 10, "{first} and {second} passes");
    assert_eq!((pair.count("t").await, pair.prepared()), ([1000, 1000], foreign.join("\n")));
    Ok(())
}

#[tokio::test]
async fn stored_version_1_branches_and_decisions_are_recovered_and_never_by_the_wrong_database()
-> Result<(), Error> {
    let pair = Pair::new(&[]).await;
    let [eu, us] = &pair.pools;
    eu.batch_execute(
        "CREATE SCHEMA scopepool; CREATE TABLE scopepool.decisions (coordinator text NOT NULL, \
         transaction text NOT NULL,
         version smallint NOT NULL, participants text[] NOT NULL, decided_at timestamptz NOT NULL DEFAULT now(),
         PRIMARY KEY (coordinator, transaction))",
    )
    .await?;
    let identity = |side| {
        pair.server.sql(&format!(
            "SELECT system_identifier || '-' || oid FROM pg_control_system(), \
            pg_database WHERE datname = 'side{side}'"
        ))
    };
    eu.batch_execute(&format!(
        "INSERT INTO scopepool.decisions VALUES ('bank', 'aa', 1, '{{us@{}}}')",
        identity(1)
    ))
    .await?;
    for (id, transaction) in [(1, "aa"), (2, "bb")] {
        us.batch_execute(&format!(
            "BEGIN; INSERT INTO t VALUES ({id}); PREPARE TRANSACTION \
            'scopepool:1:bank:eu@{}:{transaction}:1'",
            identity(0)
        ))
        .await?;
    }
    let swapped = Coordinator::builder("bank").pool("eu", us).pool("us", eu).start().await?;
    assert_fails(swapped.recover().await, InDoubt, "not a participant that this copy can reach");
    assert_eq!((pair.prepared().lines().count(), pair.count("scopepool.decisions").await), (2, [1, 0]));
    drop(swapped);
    let _recovers_at_start = pair.other_copy("bank").await;
    assert_eq!(
        (us.query_scalar::<i32, _>("SELECT id FROM t", &[]).await?, pair.prepared().as_str()),
        (vec![1], "")
    );
    Ok(())
}

#[tokio::test]
async fn branches_that_wait_for_each_others_locks_end_in_an_error_that_says_so() -> Result<(), Error> {
    let (bench, by_default) = Bench::with_pool(2).await;
    let both = async { insert(&by_default, 1).await.and(insert(&by_default.unshareable(), 1).await) };
    assert_fails(transaction(both).await, Database, "another branch of this transaction");

    // The first statement is already on its way when the second branch begins, and then waits for it.
    let pool = Pool::builder(bench.postgres().own_lock_timeout(ms(500))).build()?;
    bench.sql("SELECT pg_advisory_lock(1)").await;
    let second = async {
        eventually(async || bench.sessions("wait_event = 'advisory'").await == 1).await;
        pool.unshareable().execute(INSERT, &[&1]).await?;
        bench.sql("SELECT pg_advisory_unlock(1)").await;
        Ok(())
    };
    let first = pool.batch_execute("SELECT pg_advisory_xact_lock(1); INSERT INTO t VALUES (1)");
    assert_fails(
        transaction(async { tokio::try_join!(first, second) }).await,
        Database,
        "another branch of this transaction",
    );
    Ok(())
}

#[tokio::test]
async fn a_writer_that_cannot_be_prepared_becomes_the_decider() -> Result<(), Error> {
    let pair = Pair::new(&[]).await;
    let us = Pool::builder(pair.pools[1].manager().clone())
        .after_connect(async |db| db.batch_execute("CREATE TEMP TABLE scratch ()").await)
        .build()?;
    let eu = &pair.pools[0];
    let _coordinator = Coordinator::builder("bank").pool("eu", eu).pool("us", &us).start().await?;
    us.batch_execute("CREATE FUNCTION sly() RETURNS void LANGUAGE sql AS 'NOTIFY news'").await?;
    let both =
        async |id, sql| insert(eu, id).await.and(insert(&us, id).await).and(us.batch_execute(sql).await);
    let ways = ["DECLARE kept CURSOR WITH HOLD FOR SELECT 1", "SELECT pg_export_snapshot()", "TABLE scratch"];
    for (id, sql) in (1..).zip(ways) {
        transaction(both(id, sql)).await?;
    }
    assert_fails(
        transaction(both(9, "SELECT sly()")).await,
        RolledBack,
        "write on this connection before the others",
    );
    transaction(async { us.batch_execute("SELECT sly()").await.and(both(4, "").await) }).await?;
    assert_eq!((pair.count("t").await, pair.prepared().as_str()), ([4, 4], ""));
    Ok(())
}

#[tokio::test]
#[ignore = "needs postgres_fdw"]
async fn a_write_to_a_foreign_table_is_a_write() -> Result<(), Error> {
    let pair = Pair::new(&[]).await;
    let [eu, us] = &pair.pools;
    pair.server.sql(
        "CREATE TABLE far (id int UNIQUE DEFERRABLE INITIALLY DEFERRED);
         CREATE FUNCTION sly() RETURNS int LANGUAGE sql AS 'INSERT INTO public.far VALUES (0), (0) RETURNING 0';
         CREATE VIEW writes_when_read AS SELECT sly()",
    );
    us.batch_execute(&format!(
        "CREATE EXTENSION postgres_fdw;
         CREATE SERVER there FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '127.0.0.1', port '{}', dbname 'postgres');
         CREATE USER MAPPING FOR PUBLIC SERVER there OPTIONS (user 'postgres', password '{PASSWORD}');
         IMPORT FOREIGN SCHEMA public FROM SERVER there INTO public",
        pair.server.port()
    ))
    .await?;
    let both = async |id, sql| insert(eu, id).await.and(us.batch_execute(sql).await);
    assert_fails(transaction(both(1, "INSERT INTO far VALUES (1)")).await, RolledBack, "`Coordinator`");
    transaction(both(2, "TABLE far")).await?;
    let _coordinator = pair.builder("bank").start().await?;
    assert_fails(transaction(both(3, "INSERT INTO far VALUES (3), (3)")).await, RolledBack, "duplicate key");
    transaction(both(4, "INSERT INTO far VALUES (4)")).await?;
    assert_fails(transaction(both(5, "TABLE writes_when_read")).await, InDoubt, "had reported no writes");
    assert_eq!(eu.query_scalar::<i32, _>("SELECT id FROM t ORDER BY id", &[]).await?, [2, 4, 5]);
    assert_eq!(pair.server.sql("TABLE far"), "4");
    Ok(())
}

#[tokio::test]
async fn queued_writes_on_several_branches_commit_or_fail_as_one() -> Result<(), Error> {
    let pair = Pair::new(&[]).await;
    let (_coordinator, [eu, us]) = (pair.builder("bank").start().await?, &pair.pools);
    let queue_both = async |id: i32| eu.queue(INSERT, &[&id]).await.and(us.queue(INSERT, &[&id]).await);
    let (result, _, messages) = pair.relays[1].record(transaction(queue_both(1))).await;
    assert!(result.is_ok() && messages.iter().any(|message| message.asks("PREPARE TRANSACTION")));
    for failing in [eu, us] {
        let work = async { queue_both(2).await.and(failing.queue("INSERT INTO t VALUES (NULL)", &[]).await) };
        assert_eq!(assert_fails(transaction(work).await, RolledBack, file!()).sqlstate(), Some("23502"));
    }
    assert_eq!((pair.count("t").await, pair.prepared().trim()), ([1, 1], ""));
    Ok(())
}

#[tokio::test]
async fn a_member_of_the_pools_role_that_may_not_take_it_writes_its_receipt_as_itself() -> Result<(), Error> {
    let pair = Pair::new(&[]).await;
    let admin = &pair.pools[0];
    admin.batch_execute(Postgres::DECISION_TABLE_SQL).await?;
    let has_the_option = pair.server.sql("SHOW server_version_num").parse::<u32>().unwrap() >= 160_000;
    admin
        .batch_execute(&format!(
            "CREATE ROLE app LOGIN PASSWORD 'p'; CREATE ROLE batch LOGIN PASSWORD 'p'; GRANT app TO batch {};
             GRANT USAGE ON SCHEMA scopepool TO app; GRANT ALL ON t, scopepool.decisions TO app",
            if has_the_option { "WITH SET FALSE" } else { "" }
        ))
        .await?;
    let [app, batch] = ["app", "batch"].map(|user| admin.with_credentials(Credentials::new(user, "p")));
    let _coordinator = Coordinator::builder("bank").pool("app", &app).settle_commits(true).start().await?;
    transaction(insert(&batch, 1)).await?;
    assert_eq!(admin.query("SELECT FROM t, scopepool.decisions", &[]).await?.len(), 1);
    Ok(())
}
