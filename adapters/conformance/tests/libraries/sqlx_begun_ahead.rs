//! `BEGIN` in the message that commits the transaction before it, when others queue for the connection.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use futures_util::future::join_all;
use harness::{Message, Relay};
use scopepool::pool::Check;
use scopepool::testing::sandbox;
use scopepool::{ErrorKind, Isolation, Transaction, transaction};
use scopepool_sqlx::{PgPool, Sqlx};
use sqlx::{Executor, Postgres, query, query_scalar};

use super::sqlx::kind;
use conformance::{Bench, Engine, Library, cut_after_commit, eventually, finishes};

const BOTH: &str = "COMMIT; START TRANSACTION";

/// A warm pool of one connection, through a relay.
async fn open(tune: fn(Sqlx<Postgres>) -> Sqlx<Postgres>) -> (Bench, Relay, PgPool) {
    let bench = Bench::new(Library::Sqlx, Engine::Postgres).await;
    let relay = Relay::to(bench.address()).await;
    let manager = tune(Sqlx::new(bench.url_through(relay.port()).parse().unwrap()));
    // A check after a slow spell would be one more round trip.
    let pool: PgPool =
        scopepool::Pool::builder(manager).max_size(1).check(Check::Never).build().unwrap().into();
    insert(&pool, 0).await.unwrap();
    bench.outside("DELETE FROM t").await;
    (bench, relay, pool)
}

async fn insert(pool: &PgPool, id: i64) -> sqlx::Result<()> {
    query("INSERT INTO t (id) VALUES ($1)").bind(id).execute(pool).await.map(drop)
}

/// Runs both, and `second` asks for the connection while `first` has it.
async fn in_turn<A: Future, B: Future>(first: A, second: B) -> (A::Output, B::Output) {
    finishes(futures_util::future::join(first, second)).await
}

fn begun_ahead(messages: &[Message]) -> usize {
    messages.iter().filter(|message| message.asks(BOTH)).count()
}

#[tokio::test]
async fn a_transaction_that_has_queued_takes_one_round_trip_less() {
    let (bench, relay, pool) = open(|manager| manager).await;
    let two_writes = |id| {
        let pool = &pool;
        transaction(async move { insert(pool, id).await.and(insert(pool, id + 1).await) })
    };
    let ((first, second), round_trips, _) = relay.record(in_turn(two_writes(1), two_writes(3))).await;
    first.and(second).unwrap();
    assert_eq!((round_trips, bench.committed().await), (4 + 3, vec![1, 2, 3, 4]));
    let open =
        "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND state LIKE 'idle in%'";
    assert_eq!(bench.outside(open).await, [0]);
}

#[tokio::test]
async fn the_heir_has_an_outcome_of_its_own() {
    let (bench, relay, pool) = open(|manager| manager).await;
    let fails = async { insert(&pool, 2).await.and(Err::<(), _>(sqlx::Error::RowNotFound)) };
    let ((first, second), _, messages) =
        relay.record(in_turn(transaction(insert(&pool, 1)), transaction(fails))).await;
    assert!(first.is_ok() && matches!(second, Err(sqlx::Error::RowNotFound)));
    assert_eq!((begun_ahead(&messages), bench.committed().await), (1, vec![1]));

    let nests = async {
        let mut own = pool.begin().await?;
        own.execute("INSERT INTO t (id) VALUES (4)").await?;
        own.commit().await.and(Err::<(), _>(sqlx::Error::RowNotFound))
    };
    let ((first, second), _, messages) =
        relay.record(in_turn(transaction(insert(&pool, 3)), transaction(nests))).await;
    assert!(first.is_ok() && matches!(second, Err(sqlx::Error::RowNotFound)));
    assert_eq!((begun_ahead(&messages), bench.committed().await), (1, vec![1, 3]));
}

#[tokio::test]
async fn a_sandbox_can_be_the_heir() {
    let (bench, relay, pool) = open(|manager| manager).await;
    let test = sandbox(async {
        pool.read_only().execute("SELECT 1").await?;
        transaction(insert(&pool, 2)).await
    });
    let ((first, second), _, messages) = relay.record(in_turn(transaction(insert(&pool, 1)), test)).await;
    first.and(second).unwrap();
    assert_eq!((begun_ahead(&messages), bench.committed().await), (1, vec![1]));
}

#[tokio::test]
async fn a_commit_that_is_refused_or_aborted_is_a_rollback() {
    let (bench, relay, pool) = open(|manager| manager).await;
    bench.outside("CREATE TABLE late (id int UNIQUE DEFERRABLE INITIALLY DEFERRED)").await;
    for (id, sql, sent) in [(1, "INSERT INTO late VALUES (1), (1)", 1), (2, "SELECT 1 / 0", 0)] {
        let swallows = async {
            insert(&pool, -id).await?;
            let _ignored = pool.execute(sql).await;
            Ok(())
        };
        let ((first, second), _, messages) =
            relay.record(in_turn(transaction(swallows), transaction(insert(&pool, id)))).await;
        assert_eq!((kind(&first.unwrap_err()), begun_ahead(&messages)), (Some(ErrorKind::RolledBack), sent));
        second.unwrap();
    }
    assert_eq!(bench.committed().await, [1, 2]);
}

#[tokio::test]
async fn an_error_after_the_commit_is_not_the_commits() {
    let (bench, relay, pool) = open(|manager| manager).await;
    const FAILS: &str = "COMMIT; SELECT 1 / 0     ";
    relay.garble(BOTH, FAILS);
    let fails = async { insert(&pool, 2).await.and(Err::<(), _>(sqlx::Error::RowNotFound)) };
    let ((first, second), _, messages) =
        relay.record(in_turn(transaction(insert(&pool, 1)), transaction(fails))).await;
    assert!(messages.iter().any(|message| message.contains("22012")), "the server did not divide by zero");
    assert!(first.is_ok() && matches!(second, Err(sqlx::Error::RowNotFound)), "{first:?}");
    assert_eq!(bench.committed().await, [1]);
}

#[tokio::test]
async fn a_lost_reply_leaves_the_commit_in_doubt_and_the_waiter_unharmed() {
    let bench = Bench::new(Library::Sqlx, Engine::Postgres).await;
    let url = bench.url_through(cut_after_commit(bench.address()).await);
    let pool: PgPool = PgPool::builder(url.parse().unwrap()).max_size(1).build().unwrap().into();
    let fails = async { insert(&pool, 2).await.and(Err::<(), _>(sqlx::Error::RowNotFound)) };
    let (first, second) = in_turn(transaction(insert(&pool, 1)), transaction(fails)).await;
    assert_eq!(kind(&first.unwrap_err()), Some(ErrorKind::InDoubt));
    assert!(matches!(second, Err(sqlx::Error::RowNotFound)), "{second:?}");
    assert_eq!(bench.committed().await, [1]);
}

#[tokio::test]
async fn nothing_of_the_holders_reaches_the_heir() {
    let (_bench, relay, pool) = open(|manager| manager).await;
    let look = || {
        let sql = "SELECT concat_ws(' ', current_setting('transaction_isolation'), \
            current_setting('transaction_read_only'), nullif(current_setting('app.tenant', true), ''))";
        transaction(query_scalar::<_, String>(sql).fetch_one(&pool))
    };
    let options =
        Transaction::new().isolation(Isolation::Serializable).read_only(true).setting("app.tenant", "7");
    for (sql, ahead) in [("SELECT 1", 1), ("SET app.tenant = 8", 0)] {
        let ((first, seen), _, messages) =
            relay.record(in_turn(options.run(pool.execute(sql)), look())).await;
        first.unwrap();
        assert_eq!((seen.unwrap().as_str(), begun_ahead(&messages)), ("read committed off", ahead), "{sql}");
    }
}

#[tokio::test]
async fn behind_a_pooler_each_transaction_lets_go_of_the_server() {
    let (bench, relay, pool) = open(|manager| manager.transaction_pooler(true)).await;
    let both = in_turn(transaction(insert(&pool, 1)), transaction(insert(&pool, 2)));
    let (_, _, messages) = relay.record(both).await;
    assert_eq!((begun_ahead(&messages), bench.committed().await), (0, vec![1, 2]));
}

#[tokio::test]
async fn the_server_gets_its_statistics_while_the_queue_never_empties() {
    let (bench, _relay, pool) = open(|manager| manager).await;
    bench.outside("CREATE TABLE counted (id int)").await;
    let is_counted = AtomicBool::new(false);
    let load = join_all((0..4).map(|_| async {
        while !is_counted.load(Relaxed) {
            transaction(pool.execute("INSERT INTO counted VALUES (1)")).await.unwrap();
        }
    }));
    let watch = async {
        let inserts = "SELECT n_tup_ins FROM pg_stat_user_tables WHERE relname = 'counted'";
        eventually(async || bench.outside(inserts).await[0] > 0).await;
        is_counted.store(true, Relaxed);
    };
    in_turn(load, watch).await;
}
