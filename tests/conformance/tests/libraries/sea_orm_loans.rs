//! SeaORM's `begin` inside a transaction. It is a loan that is used through `&self`, so its users can overlap.

use std::pin::pin;
use std::time::Duration;

use conformance::{Bench, Engine, assert_fails, finishes};
use futures_util::{TryStreamExt, poll};
use scopepool::ErrorKind::{Misuse, RolledBack};
use scopepool::{Context, Propagation, Scope, Transaction, transaction};
use scopepool_sqlx::{Backend, OrmPool, OrmTransaction};
use sea_orm::{
    AccessMode, ConnectionTrait, DbBackend, DbErr, IsolationLevel, Statement, StreamTrait, TransactionError,
    TransactionTrait,
};

async fn open<DB: Backend>(engine: Engine) -> (Bench, OrmPool<DB>) {
    let (bench, pool) = super::sqlx::open(engine, |it| it.lend_timeout(Duration::from_millis(500))).await;
    (bench, pool.into())
}

/// Runs a test that is generic over the database on each of them.
macro_rules! on_each_database {
    ($test:ident) => {
        finishes($test(open::<sqlx::Postgres>(Engine::Postgres).await)).await.unwrap();
        finishes($test(open::<sqlx::MySql>(Engine::MySql).await)).await.unwrap();
        finishes($test(open::<sqlx::Sqlite>(Engine::Sqlite).await)).await.unwrap();
    };
}

async fn add(db: &impl ConnectionTrait, id: i64) -> Result<(), DbErr> {
    db.execute_unprepared(&format!("INSERT INTO t (id) VALUES ({id})")).await.map(drop)
}

fn flatten(error: TransactionError<DbErr>) -> DbErr {
    let (TransactionError::Connection(error) | TransactionError::Transaction(error)) = error;
    error
}

#[tokio::test]
async fn statements_run_beside_an_open_stream_and_a_future_that_is_not_polled() {
    async fn on<DB: Backend>((bench, db): (Bench, OrmPool<DB>)) -> Result<(), DbErr> {
        transaction(async {
            let open = db.begin().await?;
            let mut rows = open.stream_raw(Statement::from_string(DB::BACKEND, bench.series(20_000))).await?;
            let mut unpolled = Box::pin(add(&open, 1));
            assert!(poll!(&mut unpolled).is_pending());
            tokio::try_join!(add(&open, 2), add(&open, 3))?;
            unpolled.await?;
            assert_eq!(rows.as_mut().try_collect::<Vec<_>>().await?.len(), 20_000);
            drop(rows);
            open.commit().await
        })
        .await?;
        assert_eq!(bench.committed().await, [1, 2, 3]);
        Ok(())
    }
    on_each_database!(on);
}

#[tokio::test]
async fn savepoints_nest_take_turns_and_each_undoes_only_itself() {
    async fn unit<DB: Backend>(outer: &OrmTransaction<DB>, id: i64) -> Result<(), DbErr> {
        let inner = outer.begin().await?;
        add(&inner, id).await?;
        if id > 0 { inner.commit().await } else { inner.rollback().await }
    }
    async fn on<DB: Backend>((bench, db): (Bench, OrmPool<DB>)) -> Result<(), DbErr> {
        let root = db.begin().await?;
        let open = root.begin().await?;
        let dropped = open.begin().await?;
        unit(&dropped, 9).await?;
        drop(dropped);
        tokio::try_join!(unit(&open, -1), add(&open, 1), unit(&open, 2), unit(&open, -2))?;
        open.transaction(|inner| Box::pin(unit(inner, 3))).await.map_err(flatten)?;
        let fails =
            open.transaction(|inner| Box::pin(async { add(inner, -3).await.and(add(inner, 1).await) }));
        assert!(matches!(fails.await, Err(TransactionError::Transaction(_))));
        open.commit().await?;
        add(&root.begin().await?, -4).await?;
        root.commit().await?;
        assert_eq!(bench.committed().await, [1, 2, 3]);
        Ok(())
    }
    on_each_database!(on);
}

#[tokio::test]
async fn a_savepoint_that_is_kept_open_is_named_and_ends_with_the_one_around_it() {
    async fn on<DB: Backend>((bench, db): (Bench, OrmPool<DB>)) -> Result<(), DbErr> {
        let root = db.begin().await?;
        let outer = root.begin().await?;
        let middle = outer.begin().await?;
        let (kept, line) = (middle.begin().await?, format!("{}:{}", file!(), line!()));
        add(&kept, -1).await?;
        assert_fails(add(&middle, -2).await, Misuse, &line);
        assert_fails(middle.commit().await, RolledBack, &line);

        // This one has the depth that `middle` had.
        let next = outer.begin().await?;
        assert_fails(add(&kept, -3).await, Misuse, "has ended");
        assert_fails(kept.commit().await, RolledBack, "has ended");
        add(&next, 1).await?;
        next.commit().await?;
        outer.commit().await?;

        let dropped = root.begin().await?;
        let kept = dropped.begin().await?;
        add(&kept, -4).await?;
        drop(dropped);
        root.commit().await?;
        assert_fails(kept.commit().await, RolledBack, "has ended");
        assert_eq!(bench.committed().await, [1]);
        Ok(())
    }
    on_each_database!(on);
}

#[tokio::test]
async fn a_stream_that_has_filled_its_buffer_does_not_keep_its_savepoint_from_being_undone() {
    let (bench, pool) = super::sqlx::open(Engine::Postgres, |it| it.stream_buffer(1 << 20)).await;
    let db = OrmPool::<sqlx::Postgres>::from(pool);
    let body = async {
        let outer = db.begin().await?;
        let dropped = outer.begin().await?;
        add(&dropped, -1).await?;
        let kept = dropped.begin().await?;
        let rows =
            kept.stream_raw(Statement::from_string(DbBackend::Postgres, bench.series(200_000))).await?;
        assert_fails(add(&kept, -2).await, Misuse, "stream_buffer");
        drop(dropped);
        add(&outer, 1).await?;
        assert_fails(rows.try_collect::<Vec<_>>().await.map(drop), Misuse, "has ended");
        outer.commit().await
    };
    finishes(transaction(body)).await.unwrap();
    assert_eq!(bench.committed().await, [1]);
}

#[tokio::test]
async fn each_savepoint_has_its_own_access_mode_and_no_stricter_isolation() {
    async fn on<DB: Backend>((bench, db): (Bench, OrmPool<DB>)) -> Result<(), DbErr> {
        let mut levels = vec![db.begin().await?];
        for id in 1..=2 {
            let outer = levels.last().unwrap();
            let reading = outer.begin_with_config(None, Some(AccessMode::ReadOnly)).await?;
            reading.execute_unprepared("SELECT * FROM t").await?;
            add(&reading.begin().await?, -1).await.unwrap_err();
            add(&reading, -2).await.unwrap_err();
            drop(reading);
            outer.begin_with_config(None, Some(AccessMode::ReadOnly)).await?.commit().await?;
            let stricter = outer.begin_with_config(Some(IsolationLevel::Serializable), None).await;
            assert_fails(stricter, Misuse, "stricter");
            add(outer, id).await?;
            levels.push(outer.begin().await?);
        }
        for level in levels.into_iter().rev() {
            level.commit().await?;
        }
        assert_eq!(bench.committed().await, [1, 2]);
        Ok(())
    }
    on_each_database!(on);
}

#[tokio::test]
async fn an_ignored_error_or_a_dropped_statement_undoes_only_its_savepoint() {
    let (bench, db) = open::<sqlx::Postgres>(Engine::Postgres).await;
    let body = async {
        let open = db.begin().await?;
        add(&open, 1).await?;
        let aborted = open.begin().await?;
        add(&aborted, -1).await.and(add(&aborted, 1).await).unwrap_err();
        assert_fails(aborted.begin().await, RolledBack, "duplicate key");
        assert_fails(aborted.commit().await, RolledBack, "duplicate key");
        open.commit().await?;

        let open = db.begin().await?;
        add(&open, -2).await?;
        bench.abandon(open.execute_unprepared(bench.slow())).await;
        assert_fails(open.commit().await, RolledBack, "dropped");

        let open = db.begin().await?;
        assert!(poll!(pin!(add(&open, -4))).is_pending());
        assert_fails(open.commit().await, RolledBack, "dropped");

        let open = db.begin().await?;
        add(&open, -3).await?;
        bench.abandon(open.execute_unprepared(bench.slow())).await;
        Ok::<_, DbErr>(())
    };
    finishes(transaction(body)).await.unwrap();
    assert_eq!(bench.committed().await, [1]);
}

#[tokio::test]
async fn a_scope_around_one_statement_gives_it_its_settings() {
    const TENANT: &str = "SELECT coalesce(current_setting('app.tenant', true), '')";
    let (_bench, db) = open::<sqlx::Postgres>(Engine::Postgres).await;
    let root = db.begin().await.unwrap();
    let open = root.begin().await.unwrap();
    let tenant = async || {
        let row = open.query_one_raw(Statement::from_string(DbBackend::Postgres, TENANT)).await?;
        row.unwrap().try_get_by_index::<String>(0)
    };
    assert_eq!(Scope::new().setting("app.tenant", "a").run(tenant()).await.unwrap(), "a");
    assert_eq!(tenant().await.unwrap(), "");
}

/// Its work on the pool could not be undone with the savepoint, and its hooks would outlast a rollback.
#[tokio::test]
async fn a_closure_in_such_a_savepoint_is_refused_the_context() {
    let (bench, db) = open::<sqlx::Postgres>(Engine::Postgres).await;
    let other = OrmPool::<sqlx::Postgres>::connect(&bench.url()).await.unwrap();
    let body = async {
        let (open, pool) = (db.begin().await?, db.clone());
        let closure = open.transaction(|inner| {
            Box::pin(async move {
                let hook = Context::current().after_commit(async {}).map_err(DbErr::from);
                for result in [add(&pool, -1).await, transaction(add(&other, -2)).await, hook] {
                    assert_fails(result, Misuse, "the closure's argument");
                }
                Transaction::new().propagation(Propagation::RequiresNew).run(add(&other, 1)).await?;
                add(inner, 2).await
            })
        });
        closure.await.map_err(flatten)?;
        open.commit().await
    };
    finishes(transaction(body)).await.unwrap();
    assert_eq!(bench.committed().await, [1, 2]);
}
