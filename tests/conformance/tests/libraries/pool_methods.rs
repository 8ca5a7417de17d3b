//! The methods of sqlx's pool and of SeaORM's connection, on ours.

use std::time::Duration;

use conformance::{Bench, Engine, Library, eventually, finishes};
use futures_util::{FutureExt, TryStreamExt};
use scopepool::{ErrorKind, Isolation, Scope, Transaction, scope, transaction};
use scopepool_sqlx::{Backend, OrmPool, PgPool, Pool, Sqlx, pool_error};
use sqlx::postgres::{PgConnectOptions, PgPoolCopyExt};
use sqlx::{AssertSqlSafe, Executor, query_scalar};

use super::sqlx::{kind, mysql, open, postgres};

fn insert(id: i64) -> AssertSqlSafe<String> {
    AssertSqlSafe(format!("INSERT INTO t (id) VALUES ({id})"))
}

#[tokio::test]
async fn try_acquire_and_try_begin_give_a_connection_only_if_one_is_free() {
    async fn on<DB: Backend>((bench, pool): (Bench, Pool<DB>))
    where
        for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
    {
        assert!(pool.try_acquire().is_none() && pool.size() == 0);
        drop(pool.get().await.unwrap());
        // By now the connection is due for a check.
        tokio::time::sleep(Duration::from_millis(1100)).await;
        let mut held = pool.try_acquire().unwrap();
        held.execute(insert(1)).await.unwrap();
        assert_eq!((pool.size(), pool.num_idle()), (1, 0));
        assert!(pool.try_acquire().is_none() && pool.try_begin().await.unwrap().is_none());
        drop(held);
        eventually(async || pool.num_idle() == 1).await;
        scope(async {
            pool.execute(insert(2)).await.unwrap();
            pool.try_acquire().unwrap().execute(insert(3)).await.unwrap();
        })
        .await;
        eventually(async || pool.num_idle() == 1).await;
        let undone = transaction(async {
            let mut open = pool.try_begin().await?.unwrap();
            open.execute(insert(4)).await?;
            assert!(pool.try_acquire().is_none() && pool.try_begin_with("BEGIN").await?.is_none());
            open.commit().await.and(Err::<(), _>(sqlx::Error::RowNotFound))
        });
        assert!(matches!(undone.await, Err(sqlx::Error::RowNotFound)));
        assert_eq!(bench.committed().await, [1, 2, 3]);
    }
    let sqlite = open::<sqlx::Sqlite>(Engine::Sqlite, |manager| manager);
    finishes(async { tokio::join!(postgres().then(on), mysql().then(on), sqlite.then(on)) }).await;
}

#[tokio::test]
async fn begin_with_is_a_savepoint_in_a_transaction_if_that_can_stand_for_it() {
    const STRICT: &str = "BEGIN ISOLATION LEVEL REPEATABLE READ";
    let (bench, pool) = postgres().await;
    let level = async || {
        query_scalar::<_, String>("SHOW transaction_isolation")
            .fetch_one(&mut *pool.begin_with(STRICT).await?)
            .await
    };
    assert_eq!(level().await.unwrap(), "repeatable read");
    assert_eq!(
        Transaction::new().isolation(Isolation::Serializable).run(level()).await.unwrap(),
        "serializable"
    );
    let body = async {
        assert_eq!(kind(&level().await.unwrap_err()), Some(ErrorKind::Misuse));
        assert_eq!(
            kind(&pool.begin_with("BEGIN; SET LOCAL ROLE x").await.unwrap_err()),
            Some(ErrorKind::Misuse)
        );
        pool.begin_with("begin read only").await?.execute(insert(1)).await.unwrap_err();
        let mut open = pool.begin_with("START TRANSACTION").await?;
        open.execute(insert(2)).await.and(open.commit().await)
    };
    finishes(transaction(body)).await.unwrap();
    assert_eq!(bench.committed().await, [2]);
}

#[tokio::test]
async fn a_copy_on_the_pool_joins_the_transaction_under_its_settings() {
    let (bench, pool) = postgres().await;
    let copy = async |rows: &'static str| {
        let mut sink = pool.copy_in_raw("COPY t (id) FROM STDIN").await?;
        sink.send(rows.as_bytes()).await?;
        sink.finish().await
    };
    let undone = transaction(async {
        assert_eq!(copy("1\n2\n").await?, 2);
        let out = pool
            .copy_out_raw("COPY (SELECT current_setting('app.tenant') || sum(id) FROM t) TO STDOUT")
            .await?;
        assert_eq!(out.try_collect::<Vec<_>>().await?.concat(), b"a3\n");
        pool.copy_in_raw("COPY missing FROM STDIN").await.map(drop)
    });
    let error = finishes(Scope::new().setting("app.tenant", "a").run(undone)).await.unwrap_err();
    assert!(
        error.as_database_error().unwrap().try_downcast_ref::<sqlx::postgres::PgDatabaseError>().is_some()
    );
    assert_eq!(finishes(copy("3\n")).await.unwrap(), 1);
    assert_eq!(bench.committed().await, [3]);
}

#[tokio::test]
async fn new_options_reach_new_connections_and_the_close_is_announced() {
    let bench = Bench::new(Library::Sqlx, Engine::Postgres).await;
    let pool =
        PgPool::connect_lazy_with(bench.url().parse::<PgConnectOptions>().unwrap().application_name("old"));
    let name = async || query_scalar::<_, String>("SHOW application_name").fetch_one(&pool).await.unwrap();
    assert_eq!(name().await, "old");
    pool.set_connect_options((*pool.connect_options()).clone().application_name("new"));
    assert_eq!(name().await, "old");
    pool.clear();
    assert_eq!(name().await, "new");

    let mut closed = pool.close_event();
    assert!((&mut closed).now_or_never().is_none());
    finishes(async { tokio::join!(pool.close(), closed) }).await;
    assert!(pool.close_event().now_or_never().is_some());
}

#[tokio::test]
async fn a_timeout_is_explained_only_if_that_is_asked_for() {
    let wait = async |explains| {
        let nobody = PgConnectOptions::new().host("127.0.0.1").port(harness::free_port());
        let builder = scopepool::Pool::builder(Sqlx::new(nobody).explain_timeouts(explains));
        let pool: PgPool = builder.wait_timeout(Duration::from_secs(2)).build().unwrap().into();
        let (query, loan) = tokio::join!(pool.execute("SELECT"), pool.begin());
        [query.unwrap_err(), loan.unwrap_err()]
    };
    let (plain, explained) = tokio::join!(wait(false), wait(true));
    assert!(plain.iter().all(|error| matches!(error, sqlx::Error::PoolTimedOut)));
    for error in explained {
        assert!(matches!(error, sqlx::Error::Io(_)) && error.to_string().contains("refused"), "{error}");
        assert_eq!(pool_error(&error).unwrap().kind(), ErrorKind::WaitTimeout);
    }
}

mod sea_orms {
    use sea_orm::{ConnectionTrait, DbErr, TransactionTrait};

    use super::{Bench, Engine, Library, OrmPool};

    #[tokio::test]
    async fn begin_and_ping_work_on_an_orm_pool() -> Result<(), DbErr> {
        let bench = Bench::new(Library::SeaOrm, Engine::Postgres).await;
        let db = OrmPool::<sqlx::Postgres>::connect(&bench.url()).await?;
        let txn = db.begin().await?;
        txn.execute_unprepared("INSERT INTO t (id) VALUES (1)").await?;
        db.ping().await?;
        txn.commit().await?;
        db.clone().close().await?;
        assert!(matches!(db.ping().await, Err(DbErr::ConnectionAcquire(_))));
        assert_eq!(bench.committed().await, [1]);
        Ok(())
    }
}
