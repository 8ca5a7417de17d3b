//! Two-phase commit through each library, between the bench's database and one on PostgreSQL.

use conformance::{Bench, Engine, Failure, Mishap, Setup, assert_fails, eventually};
use futures_util::future::join_all;
use scopepool::ErrorKind::RolledBack;
use scopepool::{Scope, Transaction, transaction};

use super::{address, coordinator, log, logged, on_purpose};

pub(super) async fn postgres_beside(bench: &Bench) -> Bench {
    if bench.engine == Engine::Postgres {
        bench.another().await
    } else {
        Bench::new(bench.library, Engine::Postgres).await
    }
}

async fn prepared(bench: &Bench) -> i64 {
    bench.outside("SELECT count(*) FROM pg_prepared_xacts WHERE database = current_database()").await[0]
}

pub async fn two_writers_commit_or_roll_back_together(bench: &Bench) -> Result<(), Failure> {
    let other = postgres_beside(bench).await;
    other.outside("CREATE TABLE late (id int UNIQUE DEFERRABLE INITIALLY DEFERRED)").await;
    let (a, b) = (bench.pool(1), other.pool(1));
    let coordinator = coordinator(&[&*a, &*b]).start().await?;
    transaction(async { a.insert(1).await.and(b.insert(1).await) }).await?;
    transaction(async { b.insert(2).await.and(a.insert(2).await) }).await?;
    transaction(async { a.insert(3).await.and(b.execute_lent("INSERT INTO t (id) VALUES (3)").await) })
        .await?;
    transaction(async { a.insert(7).await.and(b.insert(7).await).and(on_purpose()) }).await.unwrap_err();
    let refused =
        transaction(async { a.insert(8).await.and(b.execute("INSERT INTO late VALUES (1), (1)").await) });
    assert_fails(refused.await, RolledBack, "duplicate key");
    // The next work on both connections is in no transaction.
    a.insert(4).await.and(b.insert(4).await)?;
    assert_eq!([bench.committed().await, other.committed().await], [[1, 2, 3, 4]; 2]);

    assert_eq!(logged(bench, 1).await + logged(&other, 1).await, 3);
    coordinator.recover().await?;
    assert_eq!([logged(bench, 1).await, logged(&other, 1).await, prepared(&other).await], [0; 3]);
    Ok(())
}

pub async fn two_writers_that_cannot_be_prepared_roll_back_and_say_why(bench: &Bench) -> Result<(), Failure> {
    let other = bench.another().await;
    let (a, b) = (bench.pool(1), other.pool(1));
    let _coordinator = coordinator(&[&*a, &*b]).start().await?;
    let (text, why) = match bench.engine {
        Engine::Postgres => ("INSERT INTO t (id) VALUES (1); NOTIFY news", "could not be prepared"),
        _ => ("INSERT INTO t (id) VALUES (1)", "neither can be prepared"),
    };
    assert_fails(
        transaction(async { a.execute_text(text).await.and(b.execute_text(text).await) }).await,
        RolledBack,
        why,
    );
    assert_eq!([bench.committed().await, other.committed().await], [[0; 0]; 2]);
    Ok(())
}

/// The ids and the rows are written out as version 1 has them.
pub async fn stored_decisions_are_recovered(bench: &Bench) -> Result<(), Failure> {
    let other = postgres_beside(bench).await;
    let (a, b) = (bench.pool(1), other.pool(1));
    let coordinator = coordinator(&[&*a, &*b]).settle_commits(true).start().await?;
    let (decider, branch) = (address(&coordinator, "a"), address(&coordinator, "b"));
    let transactions = [1, 2].map(|_| format!("{:032x}", fastrand::u128(..)));
    for (id, transaction) in (1..).zip(&transactions) {
        let prepare = format!("PREPARE TRANSACTION 'scopepool:1:shop:{decider}:{transaction}:1'");
        other.outside(&format!("BEGIN; INSERT INTO t (id) VALUES ({id}); {prepare}")).await;
    }
    log(bench, &transactions[0], 1, &format!("{{{branch}}}")).await;
    log(bench, "0123456789abcdef0123456789abcdef", 1, &format!("{{{branch},elsewhere@1}}")).await;
    assert_eq!(coordinator.recover().await?, 2);
    assert_eq!((other.committed().await, prepared(&other).await), (vec![1], 0));
    assert_eq!(logged(bench, 1).await, 1, "a decision stays while one of its participants cannot be seen");
    Ok(())
}

/// Only PostgreSQL has this race. MySQL and SQLite lock the decision from recovery's insert until its read.
pub async fn recovery_succeeds_when_another_copy_prunes_the_decision_that_it_is_reading(
    bench: &Bench,
) -> Result<(), Failure> {
    let other = bench.another().await;
    let (a, b) = (bench.pool(1), other.pool(1));
    let coordinator = coordinator(&[&*a, &*b]).start().await?;
    let transaction = format!("{:032x}", fastrand::u128(..));
    let branch = format!("scopepool:1:shop:{}:{transaction}:1", address(&coordinator, "a"));
    other.outside(&format!("BEGIN; INSERT INTO t (id) VALUES (1); PREPARE TRANSACTION '{branch}'")).await;
    log(bench, &transaction, 1, "{b}").await;
    // The trigger holds recovery between its insert, which finds the decision, and its read of that row.
    let hold = "CREATE FUNCTION await_pruning() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            WHILE EXISTS (SELECT FROM scopepool.decisions WHERE participants = '{b}') LOOP
                PERFORM pg_sleep(0.01);
            END LOOP;
            RETURN NULL;
        END $$;
        CREATE TRIGGER hold AFTER INSERT ON scopepool.decisions EXECUTE FUNCTION await_pruning()";
    bench.outside(hold).await;
    let other_copy = async {
        let held = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep' AND datname = current_database()";
        eventually(async || bench.outside(held).await == [1]).await;
        other.outside(&format!("COMMIT PREPARED '{branch}'")).await;
        bench.outside("DELETE FROM scopepool.decisions").await;
    };
    tokio::join!(coordinator.recover(), other_copy).0?;
    assert_eq!([bench.committed().await, other.committed().await], [vec![], vec![1]]);
    assert_eq!([logged(bench, 1).await, logged(&other, 1).await], [0; 2]);
    Ok(())
}

pub async fn the_deciders_commit_is_settled_and_its_branches_follow(bench: &Bench) -> Result<(), Failure> {
    let other = postgres_beside(bench).await;
    let ((a, trap), b) = (bench.trapped_pool(Setup::of(1)).await, other.pool(1));
    let _coordinator = coordinator(&[&*a, &*b]).settle_commits(true).start().await?;
    let options = match bench.engine {
        Engine::Postgres => Transaction::new().setting("app.tenant", "7"),
        _ => Transaction::new(),
    };
    let both = async |id, mishap| {
        trap.set("COMMIT", mishap);
        options.run(async { a.insert(id).await.and(b.insert(id).await) }).await
    };
    both(1, Mishap::LostReply).await?;
    assert_fails(both(2, Mishap::Late).await, RolledBack, "got no answer");
    assert_eq!(prepared(&other).await, 0);
    trap.deliver().await;
    assert_eq!([bench.committed().await, other.committed().await], [[1]; 2]);
    Ok(())
}

/// Makes each commit of an insert into `t` add the value of `expression` to the table `seen`.
async fn watch_commits(bench: &Bench, expression: &str) {
    let schema = format!(
        "CREATE TABLE seen (n serial, what text); GRANT ALL ON t, seen, seen_n_seq TO PUBLIC;
         CREATE FUNCTION see() RETURNS trigger LANGUAGE plpgsql AS
             $$ BEGIN INSERT INTO seen (what) VALUES ({expression}); RETURN NULL; END $$;
         CREATE CONSTRAINT TRIGGER see AFTER INSERT ON t INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION see()"
    );
    bench.outside(&schema).await;
}

const SEEN: &str = "SELECT string_agg(what, ', ' ORDER BY n) AS n FROM seen";

pub async fn a_decider_in_a_tenants_role_needs_no_right_on_the_table(bench: &Bench) -> Result<(), Failure> {
    let (other, role) = (bench.another().await, format!("tenant_{:x}", fastrand::u64(..)));
    watch_commits(bench, "current_user").await;
    let schema = format!(
        "CREATE ROLE {role}; CREATE TABLE door (id int);
         CREATE FUNCTION become() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN SET LOCAL ROLE {role}; RETURN NULL; END';
         CREATE TRIGGER become AFTER INSERT ON door EXECUTE FUNCTION become()"
    );
    bench.outside(&schema).await;
    other.outside("GRANT ALL ON t TO PUBLIC").await;
    let (a, b) = (bench.pool(1), other.pool(1));
    let _coordinator = coordinator(&[&*a, &*b]).start().await?;
    let both = async |id| a.insert(id).await.and(b.insert(id).await);
    Transaction::new().setting("role", &role).run(both(1)).await?;
    transaction(async { a.execute(&format!("SET LOCAL ROLE {role}")).await.and(both(2).await) }).await?;
    // The SQL does not show that this transaction changes its role.
    transaction(async { a.execute("INSERT INTO door VALUES (1)").await.and(both(3).await) }).await?;
    assert_eq!(a.text(SEEN).await?, [role.as_str(); 3].join(", "));
    assert_eq!((logged(bench, 1).await, other.committed().await), (3, vec![1, 2, 3]));
    assert_ne!(a.text("SELECT current_user::text AS n").await?, role);
    Ok(())
}

pub async fn the_decider_commits_durably_and_cannot_idle_for_ever(bench: &Bench) -> Result<(), Failure> {
    const DURABILITY: &str = "synchronous_commit";
    const IDLING: &str = "idle_in_transaction_session_timeout";
    let other = bench.another().await;
    let settings = format!("current_setting('{DURABILITY}') || ' ' || current_setting('{IDLING}')");
    watch_commits(bench, &settings).await;
    let (a, b) = (bench.pool(1), other.pool(1));
    let _coordinator = coordinator(&[&*a, &*b]).start().await?;
    let both = async |id| a.insert(id).await.and(b.insert(id).await);
    let lax = Transaction::new().setting(DURABILITY, "off").setting(IDLING, "0");
    lax.run(both(1)).await?;
    // The scope's settings are undone before the commit, and that must not undo the decider's.
    lax.run(Scope::new().setting(DURABILITY, "on").setting(IDLING, "5min").run(both(2))).await?;
    Transaction::new().setting(DURABILITY, "remote_apply").setting(IDLING, "5min").run(both(3)).await?;
    lax.run(a.insert(4)).await?;
    assert_eq!(a.text(SEEN).await?, "on 1min, on 1min, remote_apply 5min, off 0");
    Ok(())
}

/// Each writer holds SQLite's turn while it waits for the row that the unfinished branch has locked.
pub async fn recovery_goes_before_the_writers_that_wait_for_it(bench: &Bench) -> Result<(), Failure> {
    let other = postgres_beside(bench).await;
    other.outside("INSERT INTO t (id) VALUES (1)").await;
    let (a, (b, trap)) = (bench.pool(8), other.trapped_pool(Setup::of(8)).await);
    let _coordinator = coordinator(&[&*a, &*b]).start().await?;
    let both = async |id| a.insert(id).await.and(b.execute("UPDATE t SET n = n + 1").await);
    trap.set("COMMIT PREPARED", Mishap::LostRequest);
    let results = join_all((0..8).map(|id| transaction(both(id)))).await;
    let failures: Vec<_> = results.into_iter().filter_map(Result::err).collect();
    // On a slow machine, the writer that has the turn can give up before recovery is done.
    assert!(trap.has_sprung() && failures.len() <= 1, "{failures:?}");
    let stored = 8 - failures.len() as i64;
    assert_eq!(
        [bench.outside("SELECT count(*) FROM t").await, other.outside("SELECT n FROM t").await],
        [[stored]; 2]
    );
    Ok(())
}
