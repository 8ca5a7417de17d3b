//! With `settle_commits`, every commit has an answer.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, UNIX_EPOCH};

use conformance::{Bench, Engine, Failure, Mishap, Setup, Subject, assert_fails, eventually};
use futures_util::future::try_join_all;
use scopepool::ErrorKind::{InDoubt, Misuse, RolledBack};
use scopepool::manager::Outcome;
use scopepool::{Context, Error, Isolation, Propagation, Scope, Transaction, transaction};

use super::{address, log, logged, on_purpose, settling, with};

/// Runs one insert in a transaction. Returns its result, and how often its after-commit and after-rollback hooks ran.
async fn insert_with_hooks(db: &dyn Subject, id: i64, options: Transaction) -> (Result<(), Error>, [u32; 2]) {
    let runs = Arc::<[AtomicU32; 2]>::default();
    let hook = |which: usize| {
        let runs = runs.clone();
        async move { _ = runs[which].fetch_add(1, Relaxed) }
    };
    let body = async {
        Context::current().after_commit(hook(0))?;
        Context::current().after_rollback(hook(1))?;
        db.insert(id).await.map_err(|failure| Error::other(failure.message))
    };
    (options.run(body).await, [0, 1].map(|which| runs[which].load(Relaxed)))
}

pub async fn only_writers_leave_receipts_and_those_are_deleted(bench: &Bench) -> Result<(), Failure> {
    let db = bench.pool(1);
    let coordinator = settling(&*db).await;
    transaction(db.first("SELECT count(*) AS n FROM t")).await?;
    Transaction::new().read_only(true).run(db.first("SELECT abs(count(*)) AS n FROM t")).await?;
    transaction(db.read_only().ids()).await?;
    transaction(async { db.insert(9).await.and(on_purpose()) }).await.unwrap_err();
    db.insert(1).await?;
    assert_eq!(logged(bench, 2).await, 0);

    transaction(db.insert(2)).await?;
    transaction(db.execute_lent("INSERT INTO t (id) VALUES (3)")).await?;
    Scope::new()
        .run(async { db.begin_local().await.and(db.insert(4).await).and(db.commit_local().await) })
        .await?;
    assert_eq!(logged(bench, 2).await, 3);
    coordinator.recover().await?;
    assert_eq!((logged(bench, 2).await, bench.committed().await), (0, vec![1, 2, 3, 4]));

    drop(coordinator);
    transaction(db.insert(5)).await?;
    assert_eq!(logged(bench, 2).await, 0);
    Ok(())
}

pub async fn a_local_transaction_that_sql_has_made_read_only_still_commits(
    bench: &Bench,
) -> Result<(), Failure> {
    let db = bench.pool(1);
    let _coordinator = settling(&*db).await;
    let begin = if bench.engine == Engine::Sqlite { "BEGIN" } else { "START TRANSACTION READ ONLY" };
    Scope::new()
        .run(async {
            db.execute_text(begin).await?;
            assert_eq!(db.first("SELECT abs(count(*)) AS n FROM t").await?, 0);
            db.commit_local().await
        })
        .await
}

/// The table as the release of version 2 created it. These must not follow later changes.
fn version_2_table(engine: Engine) -> &'static str {
    match engine {
        Engine::Postgres => {
            "CREATE SCHEMA scopepool; CREATE TABLE scopepool.decisions (coordinator text NOT NULL, \
             transaction text NOT NULL, version smallint NOT NULL, participants text[] NOT NULL, \
             decided_at timestamptz NOT NULL DEFAULT now(), PRIMARY KEY (coordinator, transaction))"
        }
        Engine::MySql => {
            "CREATE TABLE scopepool_decisions (coordinator varchar(48) NOT NULL, `transaction` varchar(64) NOT NULL, \
             version smallint NOT NULL, participants text NOT NULL, decided_at timestamp NOT NULL DEFAULT CURRENT_TIMESTAMP, \
             PRIMARY KEY (coordinator, `transaction`)) ENGINE = InnoDB DEFAULT CHARSET = ascii COLLATE = ascii_bin"
        }
        Engine::Sqlite => {
            "CREATE TABLE scopepool_decisions (coordinator text NOT NULL, `transaction` text NOT NULL, \
             version integer NOT NULL, participants text NOT NULL, decided_at text NOT NULL DEFAULT CURRENT_TIMESTAMP, \
             PRIMARY KEY (coordinator, `transaction`)) WITHOUT ROWID"
        }
    }
}

/// The table, the rows and the ids are written out as version 2 has them.
pub async fn stored_receipts_and_fences_are_read_and_expire(bench: &Bench) -> Result<(), Failure> {
    const IDENTITY: &str = "5e1c9a7b3d2f48608a6b4c2d0e9f7135";
    bench.outside(version_2_table(bench.engine)).await;
    if bench.engine != Engine::Postgres {
        bench
            .outside(&format!(
                "INSERT INTO scopepool_decisions VALUES ('', 'identity', 0, '{IDENTITY}', '2026-01-01')"
            ))
            .await;
    }
    let db = bench.pool(1);
    let coordinator = settling(&*db).await;
    assert_eq!(address(&coordinator, "a") == format!("a@{IDENTITY}"), bench.engine != Engine::Postgres);
    let now = UNIX_EPOCH.elapsed().unwrap().as_secs();
    let key = |hours_ago: u64, last: char| {
        format!("t{}-9f0c2e5b7a1d4c36b8e2f0a4c6d8135{last}", now - hours_ago * 3600)
    };
    let id = |key: &str| format!("scopepool:2:shop:{}:{key}", address(&coordinator, "a"));
    for (key, version, participants) in [
        (key(23, '0'), 2, "{}"),
        (key(23, '1'), 2, "{fence}"),
        (key(47, '0'), 2, "{}"),
        (key(49, '0'), 2, "{}"),
        (key(49, '1'), 2, "{fence}"),
        (key(49, '2'), 3, "{}"),
    ] {
        log(bench, &key, version, participants).await;
    }
    coordinator.recover().await?;
    assert_eq!([logged(bench, 2).await, logged(bench, 3).await], [3, 1]);
    for (last, outcome) in [('0', Outcome::Commit), ('1', Outcome::Rollback), ('2', Outcome::Rollback)] {
        assert_eq!(coordinator.outcome_of(&format!(" {}\n", id(&key(23, last)))).await?, outcome);
    }
    assert_eq!(logged(bench, 2).await, 4, "asking for an unknown commit leaves a fence");

    // Its receipt has been deleted, which must not read as a rollback.
    assert_fails(coordinator.outcome_of(&id(&key(49, '0'))).await, Misuse, "24 hours");
    let sound = id(&key(23, '0'));
    for malformed in [
        "",
        &sound[..sound.len() - 1],
        &format!("{sound}'"),
        &sound.replace("9f0c", "9F0C"),
        &sound.replace(":2:", ":1:"),
    ] {
        assert_fails(coordinator.outcome_of(malformed).await, Misuse, "not the id of a commit");
    }
    for foreign in [sound.replace(":shop:", ":bank:"), sound.replace(":a@", ":a@1")] {
        assert_fails(coordinator.outcome_of(&foreign).await, Misuse, "was made by the coordinator");
    }
    Ok(())
}

pub async fn a_commit_whose_reply_is_lost_has_committed(bench: &Bench) -> Result<(), Failure> {
    let (db, trap) = bench.trapped_pool(Setup::of(1)).await;
    let coordinator = settling(&*db).await;
    trap.set("COMMIT", Mishap::LostReply);
    let (result, hooks) = insert_with_hooks(&*db, 1, Transaction::new()).await;
    assert_eq!((result?, hooks), ((), [1, 0]));
    trap.set("COMMIT", Mishap::LostReply);
    Scope::new()
        .run(async { db.begin_local().await.and(db.insert(2).await).and(db.commit_local().await) })
        .await?;
    assert!(trap.has_sprung());
    coordinator.recover().await?;
    assert_eq!((bench.committed().await, logged(bench, 2).await), (vec![1, 2], 0));
    Ok(())
}

pub async fn a_commit_that_times_out_is_settled(bench: &Bench) -> Result<(), Failure> {
    let setup = Setup {
        patience: Some(Duration::from_secs(1)),
        commit_timeout: Some(Duration::from_secs(20)),
        ..Setup::of(1)
    };
    let (db, trap) = bench.trapped_pool(setup).await;
    let _coordinator = settling(&*db).await;
    db.insert(1).await?;
    trap.set("COMMIT", Mishap::SilentReply);
    let (result, hooks) =
        insert_with_hooks(&*db, 2, Transaction::new().timeout(Duration::from_secs(2))).await;
    assert_eq!((result?, hooks, trap.has_sprung(), bench.committed().await), ((), [1, 0], true, vec![1, 2]));
    Ok(())
}

pub async fn a_commit_that_arrives_after_it_was_called_rolled_back_fails(bench: &Bench) {
    let (db, trap) = bench.trapped_pool(Setup::of(1)).await;
    let _coordinator = settling(&*db).await;
    trap.set("COMMIT", Mishap::Late);
    let (result, hooks) = insert_with_hooks(&*db, 1, Transaction::new()).await;
    let error = result.unwrap_err();
    assert_eq!(
        (error.kind(), error.is_retryable(), error.commit_id(), hooks),
        (RolledBack, true, None, [0, 1])
    );
    assert!(trap.deliver().await.to_lowercase().contains("duplicate"));
    assert_eq!(bench.committed().await, [0; 0]);
}

pub async fn a_doubt_that_remains_has_an_id_that_any_copy_can_ask_for(bench: &Bench) -> Result<(), Failure> {
    let (db, trap) =
        bench.trapped_pool(Setup { commit_timeout: Some(Duration::from_secs(2)), ..Setup::of(1) }).await;
    let coordinator = settling(&*db).await;
    trap.set("COMMIT", Mishap::LostServer);
    let (result, hooks) = insert_with_hooks(&*db, 1, Transaction::new()).await;
    let error = result.unwrap_err();
    let id = error.commit_id().unwrap();
    assert_eq!((error.kind(), error.is_retryable(), hooks), (InDoubt, false, [0, 0]));
    assert!(error.to_string().contains(id) && error.to_string().contains("commit_timeout"), "{error}");
    assert_fails(coordinator.outcome_of(id).await, InDoubt, "still in doubt");

    trap.reopen();
    coordinator.recover().await?;
    let other_copy = bench.pool(1);
    assert_eq!(settling(&*other_copy).await.outcome_of(id).await?, Outcome::Commit);
    Ok(())
}

pub async fn retry_runs_again_after_a_lost_connection_and_commits_once(bench: &Bench) -> Result<(), Failure> {
    let (db, trap) = bench.trapped_pool(Setup::of(2)).await;
    bench.outside("INSERT INTO t (id) VALUES (1), (2)").await;
    let add = async |id: i64| db.execute(&format!("UPDATE t SET n = n + 1 WHERE id = {id}")).await;
    let counts = async || bench.outside("SELECT n FROM t ORDER BY id").await;
    let attempts = async |word, mishap| {
        let runs = AtomicU32::new(0);
        let body = || async {
            with(Propagation::RequiresNew).run(add(2)).await?;
            if runs.fetch_add(1, Relaxed) == 0 {
                trap.set(word, mishap);
            }
            add(1).await?;
            // An error that is swallowed has cost the connection all the same.
            let _swallowed = db.execute_text("SELECT 'last'").await;
            Ok::<_, Failure>(())
        };
        Transaction::new().retry(5, body).await.map(|()| runs.load(Relaxed))
    };
    assert_fails(attempts("last", Mishap::LostReply).await, RolledBack, "");
    assert_eq!(counts().await, [0, 1], "without the setting it is not run again");

    let _coordinator = settling(&*db).await;
    assert_eq!(attempts("BEGIN", Mishap::LostRequest).await?, 2);
    assert_eq!(attempts("last", Mishap::LostReply).await?, 2);
    assert_eq!(attempts("COMMIT", Mishap::LostRequest).await?, 2);
    assert_eq!(attempts("COMMIT", Mishap::LostReply).await?, 1);
    assert_eq!(counts().await, [4, 8], "independent work is done once for each attempt");

    let runs = AtomicU32::new(0);
    let refused = || async { (runs.fetch_add(1, Relaxed), db.insert(1).await).1 };
    Transaction::new().retry(5, refused).await.unwrap_err();
    assert_eq!(runs.load(Relaxed), 1, "other errors are not cured");
    Ok(())
}

pub async fn receipts_cause_no_conflicts_and_leave_in_batches(bench: &Bench) -> Result<(), Failure> {
    let db = bench.pool(4);
    let _coordinator = settling(&*db).await;
    let serializable = Transaction::new().isolation(Isolation::Serializable);
    let (db, serializable) = (&*db, &serializable);
    let write = |task: i64| async move {
        for id in (task..1200).step_by(4) {
            conformance::has_progressed();
            serializable.run(db.insert(id)).await?;
        }
        Ok::<_, Failure>(())
    };
    try_join_all((0..4).map(write)).await?;
    eventually(async || logged(bench, 2).await <= 200).await;
    Ok(())
}

pub async fn a_tenants_role_needs_no_right_on_the_table_and_keeps_its_triggers(
    bench: &Bench,
) -> Result<(), Failure> {
    let role = format!("tenant_{:x}", fastrand::u64(..));
    let schema = format!(
        "CREATE ROLE {role}; CREATE TABLE seen (who text); GRANT ALL ON t, seen TO {role};
         CREATE FUNCTION see() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO seen VALUES (current_user); RETURN NULL; END';
         CREATE CONSTRAINT TRIGGER see AFTER INSERT ON t INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION see();
         CREATE FUNCTION become() RETURNS int8 LANGUAGE plpgsql AS 'BEGIN SET LOCAL ROLE {role}; RETURN 1; END'"
    );
    bench.outside(&schema).await;
    let (db, trap) = bench.trapped_pool(Setup::of(1)).await;
    let _coordinator = settling(&*db).await;
    let lose_reply = async |id| db.insert(id).await.map(|()| trap.set("COMMIT", Mishap::LostReply));
    Transaction::new().setting("role", &role).run(lose_reply(1)).await?;
    Scope::new().setting("role", &role).run(transaction(lose_reply(2))).await?;
    transaction(async { db.execute(&format!("SET LOCAL ROLE {role}")).await.and(lose_reply(3).await) })
        .await?;
    transaction(async { db.first("SELECT become() AS n").await.and(lose_reply(4).await) }).await?;
    let local = async { db.begin_local().await.and(lose_reply(5).await).and(db.commit_local().await) };
    Scope::new().setting("role", &role).run(local).await?;
    assert_eq!(bench.outside(&format!("SELECT count(*) FROM seen WHERE who = '{role}'")).await, [5]);
    assert_ne!(db.text("SELECT current_user::text AS n").await?, role);
    Ok(())
}

pub async fn writes_that_no_text_shows_are_settled_too(bench: &Bench) -> Result<(), Failure> {
    let schema = "CREATE FUNCTION put() RETURNS int8 LANGUAGE sql AS 'INSERT INTO t (id) VALUES (1) RETURNING id'; \
        CREATE VIEW putting AS SELECT put() AS n";
    bench.outside(schema).await;
    let (db, trap) = bench.trapped_pool(Setup::of(1)).await;
    let _coordinator = settling(&*db).await;
    for text in ["SELECT n FROM putting", "NOTIFY news"] {
        trap.set("COMMIT", Mishap::LostReply);
        transaction(db.execute(text)).await?;
    }
    let then_read_only = async {
        db.insert(2).await.and(db.execute("SET TRANSACTION READ ONLY").await).and(db.commit_local().await)
    };
    assert_fails(
        Scope::new().run(async { db.begin_local().await.and(then_read_only.await) }).await,
        RolledBack,
        "made read-only after it had written",
    );
    assert_eq!((trap.has_sprung(), bench.committed().await), (true, vec![1]));
    Ok(())
}

pub async fn a_commit_that_hangs_in_the_server_is_ended_and_settled(bench: &Bench) {
    let schema = "CREATE FUNCTION hang() RETURNS trigger LANGUAGE plpgsql AS \
        'BEGIN LOOP BEGIN PERFORM pg_sleep(600); EXCEPTION WHEN query_canceled THEN END; END LOOP; END'; \
        CREATE CONSTRAINT TRIGGER hang AFTER INSERT ON t INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION hang()";
    bench.outside(schema).await;
    let db = bench.pool_with(Setup { commit_timeout: Some(Duration::from_secs(4)), ..Setup::of(1) });
    let _coordinator = settling(&*db).await;
    assert_fails(transaction(db.insert(1)).await, RolledBack, "got no answer");
    assert_eq!((bench.committed().await, bench.slow_queries().await), (vec![], Some(0)));
}
