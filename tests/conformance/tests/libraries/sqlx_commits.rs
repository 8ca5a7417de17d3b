//! The result of `commit` on what sqlx's `begin` returns, whether the pool has seen the SQL or not.

use std::pin::pin;
use std::time::Duration;

use conformance::{Bench, Engine, Library, Mishap, Trap, finishes};
use futures_util::future::join_all;
use futures_util::{TryStreamExt, poll};
use scopepool::ErrorKind::{InDoubt, Misuse, RolledBack};
use scopepool::{Coordinator, Propagation, Scope, Transaction, scope, transaction};
use scopepool_sqlx::{Backend, MySqlPool, PgPool, Pool};
use sqlx::{AssertSqlSafe, Connection, Executor, query_scalar};
use tokio::sync::Barrier;

use super::sqlx::{kind, mysql, postgres, sqlite};

pub fn insert(id: i64) -> AssertSqlSafe<String> {
    AssertSqlSafe(format!("INSERT INTO t (id) VALUES ({id})"))
}

/// Gives sqlx's own connection, on which the pool sees nothing.
pub fn unseen<DB: Backend>(connection: &mut DB::Connection) -> &mut DB::Connection {
    connection
}

#[tokio::test]
async fn an_ignored_error_that_has_aborted_the_transaction_fails_its_commit() {
    let (bench, pool) = postgres().await;
    for is_seen in [true, false] {
        let attempt = async || {
            let mut open = pool.begin().await?;
            open.execute(insert(1)).await?;
            let ignored = match is_seen {
                true => open.execute("SELECT 1 / 0").await,
                false => unseen::<sqlx::Postgres>(&mut open).execute("SELECT 1 / 0").await,
            };
            assert!(ignored.is_err());
            open.commit().await
        };
        let error = finishes(attempt()).await.unwrap_err();
        assert_eq!(kind(&error), Some(RolledBack), "{error}");
        assert!(!is_seen || error.to_string().contains("division by zero"), "{error}");
        assert_eq!(kind(&scope(attempt()).await.unwrap_err()), Some(RolledBack));
        // Inside a transaction it is a savepoint, and only that is undone.
        let around = async {
            assert_eq!(kind(&attempt().await.unwrap_err()), Some(RolledBack));
            pool.execute(insert(2 + i64::from(is_seen))).await
        };
        finishes(transaction(around)).await.unwrap();
    }
    assert_eq!(bench.committed().await, [2, 3]);
}

#[tokio::test]
async fn after_an_ignored_deadlock_on_mysql_nothing_is_called_committed() {
    for is_seen in [true, false] {
        let bench = Bench::new(Library::Sqlx, Engine::MySql).await;
        bench.outside("INSERT INTO t (id) VALUES (1), (2)").await;
        let (pool, both) = (MySqlPool::connect(&bench.url()).await.unwrap(), Barrier::new(2));
        let bump = |id: i64| sqlx::query("UPDATE t SET n = n + 1 WHERE id = ?").bind(id);
        let attempt = async |first| {
            let mut open = pool.begin().await?;
            bump(first).execute(&mut *open).await?;
            both.wait().await;
            let _ignored = match is_seen {
                true => bump(3 - first).execute(&mut *open).await,
                false => bump(3 - first).execute(unseen::<sqlx::MySql>(&mut open)).await,
            };
            let _ignored = open.execute(insert(10 + first)).await;
            open.commit().await
        };
        let results = finishes(join_all([1, 2].map(attempt))).await;
        let kinds: Vec<_> = results.iter().filter_map(|result| kind(result.as_ref().err()?)).collect();
        assert_eq!(kinds, [if is_seen { RolledBack } else { InDoubt }]);
        assert!(!is_seen || bench.committed().await.len() == 3);
    }
}

#[tokio::test]
async fn sql_that_ends_the_transaction_is_refused_or_leaves_it_in_doubt() {
    async fn on<DB: Backend>((bench, pool): (Bench, Pool<DB>))
    where
        for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
    {
        let mut open = pool.begin().await.unwrap();
        open.execute(insert(1)).await.unwrap();
        assert_eq!(kind(&open.execute("ROLLBACK").await.map(drop).unwrap_err()), Some(Misuse));
        open.commit().await.unwrap();
        for (id, ending) in [(2, "ROLLBACK"), (3, "ROLLBACK; BEGIN"), (4, "COMMIT"), (5, "COMMIT; BEGIN")] {
            let mut open = pool.begin().await.unwrap();
            open.execute(insert(id)).await.unwrap();
            unseen::<DB>(&mut open).execute(ending).await.unwrap();
            let result = if id < 4 { open.commit().await } else { open.rollback().await };
            assert_eq!(kind(&result.unwrap_err()), Some(InDoubt), "{ending}");
        }
        let mut open = pool.begin().await.unwrap();
        unseen::<DB>(&mut open).execute(insert(6)).await.unwrap();
        open.commit().await.unwrap();
        assert_eq!(bench.committed().await, [1, 4, 5, 6]);
    }
    finishes(async { tokio::join!(on(postgres().await), on(mysql().await), on(sqlite().await)) }).await;
}

#[tokio::test]
async fn a_transaction_that_was_committed_unseen_and_whose_successor_failed_is_not_called_rolled_back() {
    let (bench, pool) = postgres().await;
    let mut open = pool.begin().await.unwrap();
    open.execute(insert(1)).await.unwrap();
    unseen::<sqlx::Postgres>(&mut open).execute("COMMIT; BEGIN; SELECT 1 / 0").await.unwrap_err();
    assert_eq!(kind(&open.commit().await.unwrap_err()), Some(InDoubt));
    assert_eq!(bench.committed().await, [1]);
}

#[tokio::test]
async fn ddl_on_mysql_commits_the_transaction_so_only_its_commit_succeeds() {
    let (bench, pool) = mysql().await;
    for (id, ddl) in [(1, "CREATE TABLE u (id int)"), (2, "DROP TABLE u")] {
        let mut open = pool.begin().await.unwrap();
        open.execute(insert(id)).await.and(open.execute(ddl).await).unwrap();
        let result = if id == 1 { open.commit().await } else { open.rollback().await };
        assert_eq!(result.err().and_then(|error| kind(&error)), (id == 2).then_some(InDoubt));
    }
    assert_eq!(bench.committed().await, [1, 2]);
}

#[tokio::test]
async fn savepoints_nest_and_each_undoes_only_itself() {
    async fn nest<DB: Backend>(pool: &Pool<DB>, first: i64) -> sqlx::Result<()> {
        let mut outer = pool.begin().await?;
        outer.execute(insert(first)).await?;
        let mut dropped = outer.begin().await?;
        dropped.execute(insert(-1)).await?;
        dropped.begin().await?.execute(insert(first)).await.map(drop).unwrap_err();
        drop(dropped);
        let mut kept = outer.begin().await?;
        kept.execute(insert(first + 1)).await?;
        let mut undone = kept.begin().await?;
        undone.execute(insert(-2)).await?;
        undone.rollback().await?;
        kept.commit().await?;
        outer.begin().await?.execute(insert(-3)).await?;
        outer.commit().await
    }
    async fn on<DB: Backend>((bench, pool): (Bench, Pool<DB>)) {
        nest(&pool, 1).await.unwrap();
        transaction(nest(&pool, 3)).await.unwrap();
        assert_eq!(bench.committed().await, [1, 2, 3, 4]);
    }
    finishes(async { tokio::join!(on(postgres().await), on(mysql().await), on(sqlite().await)) }).await;
}

#[tokio::test]
async fn a_dropped_statement_rolls_back_only_its_own_transaction_and_a_dropped_stream_none() {
    let (bench, pool) = postgres().await;
    let doomed = async || {
        let mut open = pool.begin().await?;
        open.execute(insert(-1)).await?;
        bench.abandon(open.execute(bench.slow())).await;
        assert_eq!(kind(&open.execute(insert(-2)).await.unwrap_err()), Some(RolledBack));
        open.commit().await
    };
    assert_eq!(kind(&finishes(doomed()).await.unwrap_err()), Some(RolledBack));
    let around = async {
        pool.execute(insert(1)).await?;
        assert_eq!(kind(&doomed().await.unwrap_err()), Some(RolledBack));
        let mut open = pool.begin().await?;
        open.fetch("INSERT INTO t (id) VALUES (2), (3) RETURNING id").try_next().await?;
        open.commit().await
    };
    finishes(transaction(around)).await.unwrap();
    let mut connection = pool.acquire().await.unwrap();
    bench.abandon(connection.execute(bench.slow())).await;
    finishes(connection.execute(insert(4))).await.unwrap();
    assert_eq!(bench.committed().await, [1, 2, 3, 4]);
}

#[tokio::test]
async fn a_failed_inner_begin_lets_no_statement_out_of_the_transaction() {
    let (bench, pool) = postgres().await;
    let body = async {
        let mut lent = pool.acquire().await?;
        lent.execute(insert(1)).await?;
        lent.execute("SELECT 1 / 0").await.unwrap_err();
        Connection::begin(&mut *unseen::<sqlx::Postgres>(&mut lent)).await.unwrap_err();
        let tenant =
            query_scalar::<_, String>("SHOW app.tenant").fetch_one(unseen::<sqlx::Postgres>(&mut lent));
        assert!(tenant.await.ok().is_none_or(|tenant| tenant == "a"));
        let _it_may_run = unseen::<sqlx::Postgres>(&mut lent).execute(insert(2)).await;
        lent.execute(insert(3)).await.unwrap_err();
        sqlx::Result::Ok(())
    };
    let result = finishes(Scope::new().setting("app.tenant", "a").run(transaction(body))).await;
    assert_eq!(kind(&result.unwrap_err()), Some(RolledBack));
    assert_eq!(bench.committed().await, [0; 0]);
}

/// Polls `work` this often, with time for a reply in between, and drops it. True if it has finished before that.
async fn finishes_in(polls: usize, work: impl Future) -> bool {
    let mut work = pin!(work);
    for round in 0..polls {
        if round > 0 {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        if poll!(&mut work).is_ready() {
            return true;
        }
    }
    false
}

#[tokio::test]
async fn a_savepoint_that_is_dropped_as_it_opens_undoes_only_itself() {
    async fn on<DB: Backend>((bench, pool): (Bench, Pool<DB>)) {
        let nested = Transaction::new().propagation(Propagation::Nested);
        for polls in 1..=4 {
            let body = async {
                pool.execute(insert(polls as i64)).await?;
                finishes_in(polls, pool.begin()).await;
                finishes_in(polls, sqlx::Acquire::begin(&pool)).await;
                finishes_in(polls, nested.run(pool.execute("SELECT 1"))).await;
                pool.execute("UPDATE t SET n = 1").await
            };
            transaction(body).await.unwrap();
        }
        assert_eq!(bench.outside("SELECT id FROM t WHERE n = 1 ORDER BY id").await, [1, 2, 3, 4]);
    }
    finishes(async { tokio::join!(on(postgres().await), on(mysql().await), on(sqlite().await)) }).await;
}

async fn trapped<DB: Backend>(engine: Engine) -> (Bench, Trap, Pool<DB>) {
    let bench = Bench::new(Library::Sqlx, engine).await;
    let trap = Trap::before(bench.address()).await;
    let pool = Pool::connect(&bench.url_through(trap.port)).await.unwrap();
    (bench, trap, pool)
}

#[tokio::test]
async fn a_commit_that_gets_no_answer_is_in_doubt_or_settled() {
    async fn on<DB: Backend>((bench, trap, pool): (Bench, Trap, Pool<DB>))
    where
        for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
    {
        let attempt = async |id, is_seen, mishap| {
            let mut open = pool.begin().await.unwrap();
            match is_seen {
                true => open.execute(insert(id)).await.unwrap(),
                false => unseen::<DB>(&mut open).execute(insert(id)).await.unwrap(),
            };
            trap.set("COMMIT", mishap);
            open.commit().await.err().and_then(|error| kind(&error))
        };
        assert_eq!(attempt(1, true, Mishap::LostReply).await, Some(InDoubt));
        let _settles =
            Coordinator::builder("shop").pool("a", &pool).settle_commits(true).start().await.unwrap();
        for (id, is_seen) in [(2, true), (3, false)] {
            assert_eq!(attempt(id, is_seen, Mishap::LostReply).await, None);
            assert_eq!(attempt(-id, is_seen, Mishap::LostRequest).await, Some(RolledBack));
        }
        assert_eq!(bench.committed().await, [1, 2, 3]);
    }
    finishes(on::<sqlx::Postgres>(trapped(Engine::Postgres).await)).await;
    finishes(on::<sqlx::MySql>(trapped(Engine::MySql).await)).await;
}

#[tokio::test]
async fn a_dead_link_is_no_evidence_about_what_an_unseen_loan_did() {
    let (bench, trap, pool): (_, _, PgPool) = trapped(Engine::Postgres).await;
    let body = async {
        let mut lent = pool.acquire().await?;
        lent.execute(insert(1)).await?;
        trap.set("COMMIT", Mishap::LostReply);
        unseen::<sqlx::Postgres>(&mut lent).execute("COMMIT").await
    };
    assert_eq!(kind(&finishes(transaction(body)).await.unwrap_err()), Some(InDoubt));
    assert_eq!(bench.committed().await, [1]);
}
