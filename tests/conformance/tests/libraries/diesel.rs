//! Diesel's own API on our handles.

use std::io::Write;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use diesel::connection::InstrumentationEvent;
use diesel::pg::Pg;
use diesel::prelude::*;
use diesel::result::{DatabaseErrorKind, Error};
use diesel::serialize::{self, IsNull, Output, ToSql};
use diesel::sql_types::{Array, Text};
use diesel_async::{AsyncConnection, RunQueryDsl, SaveChangesDsl, SimpleAsyncConnection, TransactionManager};
use harness::Relay;
use scopepool::ErrorKind::WaitTimeout;
use scopepool::{Postgres, Transaction, transaction};
use scopepool_diesel::{PgHandle, PgPool};

use conformance::{Bench, Engine, Library, assert_fails};

diesel::table! {
    t (id) {
        id -> BigInt,
        n -> BigInt,
    }
}

#[derive(AsChangeset, Debug, Identifiable, PartialEq, Queryable, Selectable)]
#[diesel(table_name = t)]
struct Entry {
    id: i64,
    n: i64,
}

#[derive(diesel::sql_types::SqlType, diesel::query_builder::QueryId)]
#[diesel(postgres_type(name = "Mood"))]
struct MoodType;

#[derive(Debug, diesel::expression::AsExpression)]
#[diesel(sql_type = MoodType)]
struct Mood(&'static str);

impl ToSql<MoodType, Pg> for Mood {
    fn to_sql<'b>(&'b self, out: &mut Output<'b, '_, Pg>) -> serialize::Result {
        out.write_all(self.0.as_bytes())?;
        Ok(IsNull::No)
    }
}

async fn open() -> (Bench, PgPool) {
    let bench = Bench::new(Library::Diesel, Engine::Postgres).await;
    let pool = PgPool::builder(Postgres::from_url(&bench.url()).unwrap()).require_context(false).build();
    (bench, pool.unwrap().into())
}

async fn add(db: &mut PgHandle, id: i64) -> QueryResult<Entry> {
    diesel::insert_into(t::table).values(t::id.eq(id)).get_result(db).await
}

#[tokio::test]
async fn queries_and_plain_sql_share_a_transaction() {
    let (bench, pool) = open().await;
    let body = async {
        let mut db = pool.get().await?;
        add(&mut db, 1).await?;
        pool.queue("INSERT INTO t (id) VALUES (2)", &[]).await?;
        assert_eq!(Entry { id: 2, n: 9 }.save_changes::<Entry>(&mut db).await?, Entry { id: 2, n: 9 });
        let (count, last) = tokio::try_join!(
            t::table.count().get_result::<i64>(&mut &db),
            t::table.select(Entry::as_select()).filter(t::id.eq_any([2, 3])).first(&mut &db),
        )?;
        assert_eq!((count, last), (2, Entry { id: 2, n: 9 }));
        add(&mut db, 1).await
    };
    let Err(Error::DatabaseError(DatabaseErrorKind::UniqueViolation, report)) = transaction(body).await
    else {
        panic!("the key is taken")
    };
    assert!(
        report.message().starts_with("duplicate key") && report.message().contains(file!()),
        "{report:?}"
    );
    let raise = diesel::sql_query("DO $$ BEGIN RAISE EXCEPTION 'sold out'; END $$");
    assert_eq!(raise.execute(&mut pool.get().await.unwrap()).await.unwrap_err().to_string(), "sold out");
    assert_eq!((report.constraint_name(), report.table_name()), (Some("t_pkey"), Some("t")));
    assert_eq!(bench.committed().await, [0; 0]);
}

#[tokio::test]
async fn a_returned_row_means_that_its_write_committed() {
    let (bench, pool) = open().await;
    bench.outside("ALTER TABLE t ADD FOREIGN KEY (n) REFERENCES t DEFERRABLE INITIALLY DEFERRED").await;
    let error = add(&mut pool.get().await.unwrap(), 1).await.unwrap_err();
    assert!(matches!(error, Error::DatabaseError(DatabaseErrorKind::ForeignKeyViolation, _)), "{error}");
}

#[tokio::test]
async fn the_applications_own_types_are_found_by_the_search_path_and_cost_no_round_trip() {
    let bench = Bench::new(Library::Diesel, Engine::Postgres).await;
    let relay = Relay::to(bench.address()).await;
    let builder = PgPool::builder(Postgres::from_url(&bench.url_through(relay.port())).unwrap());
    let pool =
        PgPool::from(builder.require_context(false).check(scopepool::pool::Check::Never).build().unwrap());
    for schema in ["a", "b"] {
        bench
            .outside(&format!(
                r#"CREATE SCHEMA {schema}; CREATE TYPE {schema}."Mood" AS ENUM ('{schema}', 'ok')"#
            ))
            .await;
    }
    let show = async |label| {
        let sql = diesel::dsl::sql::<Text>("").bind::<MoodType, _>(Mood(label)).sql("::text || ");
        let sql = sql.bind::<Array<MoodType>, _>(vec![Mood("ok"), Mood(label)]).sql("::text");
        diesel::select(sql).get_result::<String>(&mut pool.get().await?).await
    };
    let in_schema = |schema| Transaction::new().setting("search_path", schema).run(show(schema));
    assert_eq!(in_schema("a").await.unwrap(), "a{ok,a}");
    assert_eq!(in_schema("b").await.unwrap(), "b{ok,b}");
    let (shown, round_trips, _) = relay.record(in_schema("a")).await;
    assert_eq!((shown.unwrap().as_str(), round_trips), ("a{ok,a}", 2));
}

#[tokio::test]
async fn transactions_by_hand_and_by_closure_nest_in_each_other() {
    type Manager = <PgHandle as AsyncConnection>::TransactionManager;
    let (bench, pool) = open().await;
    let mut db = pool.get().await.unwrap();
    Manager::begin_transaction(&mut db).await.unwrap();
    add(&mut db, 1).await.unwrap();
    let undone = db.transaction(async |db| {
        add(&mut pool.get().await?, 2).await?;
        db.transaction(async |db| add(db, 3).await).await?;
        Err::<(), _>(Error::RollbackTransaction)
    });
    assert_eq!(undone.await, Err(Error::RollbackTransaction));
    bench.abandon(db.transaction(async |db| db.batch_execute(bench.slow()).await)).await;
    add(&mut db, 4).await.unwrap();
    assert_eq!(bench.committed().await, [0; 0]);
    Manager::commit_transaction(&mut db).await.unwrap();
    assert!(matches!(Manager::commit_transaction(&mut db).await, Err(Error::NotInTransaction)));

    db.begin_test_transaction().await.unwrap();
    add(&mut db, 5).await.unwrap();
    drop(db);
    pool.close().await;
    assert_eq!(bench.committed().await, [1, 4]);
}

#[tokio::test]
async fn a_second_savepoint_by_hand_gives_up_on_the_first() {
    type Manager = <PgHandle as AsyncConnection>::TransactionManager;
    let (_bench, pool) = open().await;
    let body = async {
        let (mut first, mut second) = (pool.get().await?, pool.get().await?);
        Manager::begin_transaction(&mut first).await?;
        tokio::time::pause();
        let result =
            tokio::time::timeout(Duration::from_secs(600), Manager::begin_transaction(&mut second)).await;
        tokio::time::resume();
        assert_fails(result.expect("it hangs"), WaitTimeout, "end or drop that first");
        Manager::commit_transaction(&mut first).await
    };
    transaction(body).await.unwrap();
}

#[tokio::test]
async fn a_handle_is_set_up_and_instrumented_as_diesels_own_connection_is() {
    let bench = Bench::new(Library::Diesel, Engine::Postgres).await;
    let url = format!("{}&options=-c%20TimeZone%3DAsia/Tokyo", bench.url());
    let (mut db, events) = (PgHandle::establish(&url).await.unwrap(), Arc::new(Mutex::new(Vec::new())));
    let seen = events.clone();
    db.set_instrumentation(move |event: InstrumentationEvent<'_>| {
        seen.lock().unwrap().push(format!("{event:?}").split(' ').next().unwrap().to_owned());
    });
    let zone = diesel::select(diesel::dsl::sql::<Text>("current_setting('TimeZone')"));
    assert_eq!(db.transaction(async |db| zone.get_result::<String>(db).await).await.unwrap(), "UTC");
    assert_eq!(
        *events.lock().unwrap(),
        ["BeginTransaction", "StartQuery", "FinishQuery", "CommitTransaction"]
    );
}

#[tokio::test]
async fn a_test_transaction_on_a_pool_of_one_outlives_its_handle_and_commits_nothing() {
    let bench = Bench::new(Library::Diesel, Engine::Postgres).await;
    let pool: PgPool =
        PgPool::builder(Postgres::from_url(&bench.url()).unwrap()).max_size(1).build().unwrap().into();
    let insert = async |id| add(&mut pool.get().await?, id).await.map(drop);
    let ids = async || {
        t::table.select(t::id).order(t::id).load::<i64>(&mut pool.get().await.unwrap()).await.unwrap()
    };
    // Each test that begins one starts afresh.
    for _ in 0..2 {
        let mut fixture = pool.get().await.unwrap();
        fixture.begin_test_transaction().await.unwrap();
        add(&mut fixture, 1).await.unwrap();
        drop(fixture);
        insert(2).await.unwrap();
        transaction(insert(3)).await.unwrap();
        transaction(async { insert(4).await.and(insert(1).await) }).await.unwrap_err();
        pool.get().await.unwrap().transaction(async |db| add(db, 5).await).await.unwrap();
        scopepool::scope(pool.execute("INSERT INTO t (id) VALUES (6)", &[])).await.unwrap();
        assert_eq!((ids().await, bench.committed().await), (vec![1, 2, 3, 5, 6], vec![]));
    }
    drop(pool);
    // This waits for the lock on that key, until the test transaction has ended with its pool.
    conformance::finishes(bench.outside("INSERT INTO t (id) VALUES (1)")).await;
}

#[tokio::test]
async fn an_enum_works_in_a_schema_that_the_user_may_not_use() {
    #[derive(diesel::sql_types::SqlType, diesel::query_builder::QueryId)]
    #[diesel(postgres_type(name = "it's", schema = "closed"))]
    struct Hidden;

    #[derive(Debug, diesel::expression::AsExpression)]
    #[diesel(sql_type = Hidden)]
    struct Label;

    impl ToSql<Hidden, Pg> for Label {
        fn to_sql<'b>(&'b self, out: &mut Output<'b, '_, Pg>) -> serialize::Result {
            Ok(out.write_all(b"ok").map(|()| IsNull::No)?)
        }
    }

    let (bench, pool) = open().await;
    bench.outside(r#"CREATE SCHEMA closed; CREATE TYPE closed."it's" AS ENUM ('ok')"#).await;
    let shown = diesel::select(diesel::dsl::sql::<Text>("").bind::<Hidden, _>(Label).sql("::text"));
    let read = async { shown.get_result::<String>(&mut pool.get().await?).await };
    assert_eq!(Transaction::new().setting("role", "pg_monitor").run(read).await.unwrap(), "ok");
}

#[tokio::test]
async fn an_enum_that_was_made_anew_elsewhere_is_looked_up_again() {
    let (bench, pool) = open().await;
    let mut db = pool.get().await.unwrap();
    let mut insert = async |round: u32| {
        // Each query is new, so that no cached statement can notice the change.
        let insert = diesel::sql_query(format!("INSERT INTO moods VALUES ($1) -- {round}"));
        insert.bind::<MoodType, _>(Mood("ok")).execute(&mut db).await
    };
    let make_anew = r#"DROP TABLE IF EXISTS moods; DROP TYPE IF EXISTS "Mood";
        CREATE TYPE "Mood" AS ENUM ('ok'); CREATE TABLE moods (mood "Mood")"#;
    for round in 0..2 {
        bench.outside(make_anew).await;
        assert_eq!(insert(round).await, Ok(1));
    }
    bench.outside(make_anew).await;
    drop(db);
    let insert = || async {
        let insert = diesel::sql_query("INSERT INTO moods VALUES ($1)").bind::<MoodType, _>(Mood("ok"));
        insert.execute(&mut pool.get().await?).await
    };
    assert_eq!(Transaction::new().retry(1, insert).await, Ok(1));
}
