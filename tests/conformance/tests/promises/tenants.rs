//! Whatever the server runs, it runs under the settings of the context that asked for it.

use conformance::{Bench, Failure, Subject, assert_fails};
use scopepool::ErrorKind::{Database, Misuse};
use scopepool::testing::sandbox;
use scopepool::{Isolation, Scope, Transaction, scope, transaction};

use super::tenant;

/// `note` adds a row that shows the tenant and the role in force. So does the commit of a row of `t`.
const SCHEMA: &str = "
    CREATE TABLE seen (
        id serial, who text DEFAULT concat(current_setting('app.tenant', true), ':', nullif(current_user, session_user)));
    CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO seen DEFAULT VALUES; RETURN NULL; END';
    CREATE CONSTRAINT TRIGGER late AFTER INSERT ON t INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION note();
    CREATE PROCEDURE commits() LANGUAGE plpgsql AS 'BEGIN COMMIT; INSERT INTO seen DEFAULT VALUES; END';
    GRANT ALL ON t, seen, seen_id_seq TO PUBLIC";
const NOTE: &str = "INSERT INTO seen DEFAULT VALUES";
const A: &str = "a:pg_monitor";
const B: &str = "b:pg_signal_backend";

fn as_a() -> Scope {
    tenant("a").setting("role", "pg_monitor")
}

fn as_b() -> Scope {
    tenant("b").setting("role", "pg_signal_backend")
}

/// Takes the rows of `seen`, oldest first.
async fn seen(db: &dyn Subject) -> Vec<String> {
    let take = "WITH gone AS (DELETE FROM seen RETURNING *) SELECT coalesce(string_agg(who, ' ' ORDER BY id), '') AS n FROM gone";
    db.text(take).await.unwrap().split_whitespace().map(String::from).collect()
}

fn is_refusal<T>(result: &Result<T, Failure>) -> bool {
    result.as_ref().is_err_and(|error| error.kind == Some(Misuse))
}

pub async fn deferred_triggers_run_under_the_transactions_own_settings(bench: &Bench) -> Result<(), Failure> {
    bench.outside(SCHEMA).await;
    let db = bench.pool(1);
    let body = async |id| {
        db.queue("INSERT INTO t (id) VALUES ($1)", id).await.and(as_b().run(db.execute(NOTE)).await)
    };
    as_a().run(transaction(body(1))).await?;
    assert_eq!(seen(&*db).await, [B, A]);
    transaction(body(2)).await?;
    assert_eq!(seen(&*db).await, [B, ":"]);

    let only_for_a = "CREATE OR REPLACE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS \
         $$ BEGIN ASSERT current_setting('app.tenant') = 'a'; RETURN NULL; END $$";
    bench.outside(only_for_a).await;
    sandbox(as_a().run(transaction(body(3)))).await
}

pub async fn in_a_local_transaction_each_statement_has_its_own_callers_settings(
    bench: &Bench,
) -> Result<(), Failure> {
    bench.outside(SCHEMA).await;
    let db = bench.pool(1);
    let own = db.unshareable().get().await?;
    as_a().run(own.core().begin()).await?;
    as_a().run(own.insert(1)).await?;
    own.execute_text(NOTE).await?;
    tenant("c").run(own.execute_text(NOTE)).await?;
    as_b().run(own.execute_text(NOTE)).await?;
    as_a().run(own.core().commit()).await?;
    drop(own);
    assert_eq!(seen(&*db).await, [":", "c:", B, A]);

    let unfinished = async { db.begin_local().await.and(db.insert(2).await) };
    as_a().commit_unfinished(true).run(unfinished).await?;
    assert_eq!(seen(&*db).await, [A]);
    Ok(())
}

pub async fn a_text_that_opens_a_transaction_leaves_its_settings_to_no_other_caller(
    bench: &Bench,
) -> Result<(), Failure> {
    bench.outside(SCHEMA).await;
    let db = bench.pool(1);
    let own = db.unshareable().get().await?;
    as_a().run(own.execute_text(&format!("BEGIN; {NOTE}"))).await?;
    as_b().run(own.execute_text(NOTE)).await?;
    let outside = own.execute_text(NOTE).await;
    as_a().run(own.execute_text("COMMIT")).await?;
    own.execute_text(NOTE).await?;
    drop(own);
    assert_eq!(seen(&*db).await, if is_refusal(&outside) { vec![A, B, ":"] } else { vec![A, B, ":", ":"] });
    Ok(())
}

pub async fn a_rollback_to_a_savepoint_hands_the_rest_of_its_text_to_no_other_tenant(
    bench: &Bench,
) -> Result<(), Failure> {
    bench.outside(SCHEMA).await;
    let db = bench.pool(1);
    let goes_on = format!("ROLLBACK TO mine; {NOTE}");
    let body = async {
        db.execute_text("SAVEPOINT mine").await?;
        assert_fails(as_b().run(db.execute_text(&goes_on)).await, Misuse, "savepoint");
        as_b().run(db.execute_text("ROLLBACK TO mine")).await?;
        as_b().run(db.execute_text(NOTE)).await?;
        db.execute_text(&goes_on).await
    };
    as_a().run(transaction(body)).await?;
    transaction(
        as_b().run(async { db.execute_text("SAVEPOINT mine").await.and(db.execute_text(&goes_on).await) }),
    )
    .await?;
    assert_eq!(seen(&*db).await, [A, B]);
    Ok(())
}

pub async fn a_loan_beside_another_tenants_statement_runs_as_its_own_or_is_refused(
    bench: &Bench,
) -> Result<(), Failure> {
    bench.outside(SCHEMA).await;
    let db = bench.pool(1);
    for _ in 0..20 {
        let body = async {
            db.execute("SELECT 1").await?;
            let (lent, _may_be_refused) =
                tokio::join!(as_a().run(db.execute_lent(NOTE)), as_b().run(db.execute("SELECT 1")));
            lent
        };
        transaction(body).await?;
    }
    assert_eq!(seen(&*db).await, [A; 20]);
    Ok(())
}

pub async fn a_procedure_that_commits_never_goes_on_as_the_pools_user(bench: &Bench) -> Result<(), Failure> {
    bench.outside(SCHEMA).await;
    let db = bench.pool(1);
    for text in [
        "CALL commits()",
        "DO $$ BEGIN CALL commits(); END $$",
        "DO $$ BEGIN call /* it */ public.\"commits\" (); END $$",
        r"DO E'BEGIN\nCALL commits();\nEND'",
    ] {
        for result in [as_a().run(db.execute(text)).await, as_a().run(db.execute_text(text)).await] {
            if bench.is_behind_pooler() {
                // Through sqlx it gets a transaction to itself, in which the server refuses the commit.
                assert_fails(result, if db.native().is_some() { Misuse } else { Database }, "transaction");
            } else {
                result?;
            }
        }
        let expected = if bench.is_behind_pooler() { &[][..] } else { &[A, A] };
        assert_eq!(seen(&*db).await, expected, "{text}");
    }
    as_a().run(db.execute(&format!("DO $$ BEGIN {NOTE}; /* no call is made */ END $$"))).await?;
    assert_eq!(seen(&*db).await, [A]);
    Ok(())
}

pub async fn a_setting_can_choose_the_access_mode_and_the_isolation_level(
    bench: &Bench,
) -> Result<(), Failure> {
    let db = bench.pool(1);
    let local = async || db.begin_local().await.and(db.insert(1).await);
    for prefix in ["default_transaction", "transaction"] {
        let reading = Scope::new().setting(format!("{prefix}_read_only"), "on");
        for write in [
            reading.run(db.insert(1)).await,
            reading.run(db.execute_text("INSERT INTO t (id) VALUES (1)")).await,
            reading.run(transaction(db.insert(1))).await,
            reading.run(local()).await,
        ] {
            assert_fails(write, Database, "read-only");
        }
        if !bench.is_behind_pooler() || db.native().is_some() {
            let by_sql = async { db.execute("BEGIN").await.and(db.insert(1).await) };
            assert_fails(reading.run(by_sql).await, Database, "read-only");
        }
        transaction(reading.run(db.ids())).await?;

        let strict = Scope::new().setting(format!("{prefix}_isolation"), "Serializable");
        let level = || db.setting("transaction_isolation");
        assert_eq!(
            [strict.run(level()).await?, strict.run(transaction(level())).await?],
            ["serializable"; 2]
        );
        assert_eq!(level().await?, "read committed");
    }
    db.insert(1).await
}

pub async fn a_scope_inside_a_transaction_takes_no_snapshot(bench: &Bench) -> Result<(), Failure> {
    bench.outside(SCHEMA).await;
    let db = bench.pool(1);
    let body = async {
        let locking = async {
            db.execute("LOCK TABLE t IN ACCESS SHARE MODE").await?;
            db.execute_text("LOCK TABLE seen IN ACCESS SHARE MODE").await
        };
        as_b().run(locking).await?;
        bench.outside("INSERT INTO t (id) VALUES (1)").await;
        assert_eq!(scope(db.ids()).await?, [1]);
        db.execute(NOTE).await.and(as_b().run(db.execute(NOTE)).await)
    };
    Transaction::new().isolation(Isolation::RepeatableRead).run(body).await?;
    assert_eq!(seen(&*db).await, [":", ":", B]);
    Ok(())
}
