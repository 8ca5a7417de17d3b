//! A statement whose caller gives the types of its parameters, and which is new on its connection.

use harness::Direction;
use scopepool::ErrorKind::{Database, InDoubt, Misuse, RolledBack};
use scopepool::pool::Check;
use scopepool::postgres::types::{Kind, Type};
use scopepool::{Error, PgPool, Pool, Scope, transaction};

use crate::support::{Bench, INSERT, assert_fails};

const PREPARED: &str =
    "SELECT statement FROM pg_prepared_statements WHERE statement LIKE 'SELECT $1 + %' ORDER BY 1";

async fn add(pool: &PgPool, n: i32) -> Result<i32, Error> {
    Ok(pool.query_typed_one(&format!("SELECT $1 + {n}"), &[(&1, Type::INT4)]).await?.get(0))
}

/// The result of `work`, its round trips, and how many statements it had parsed.
async fn cost<T>(bench: &Bench, work: impl Future<Output = Result<T, Error>>) -> (T, usize, usize) {
    let (result, round_trips, messages) = bench.relay.record(work).await;
    let parses = messages
        .iter()
        .filter(|message| message.direction == Direction::ToServer && message.tag == b'P')
        .count();
    (result.unwrap(), round_trips, parses)
}

#[tokio::test]
async fn it_takes_one_round_trip_and_is_warm_from_then_on() -> Result<(), Error> {
    let bench = Bench::new().await;
    for pooler in [false, true] {
        let pool = Pool::builder(bench.postgres().transaction_pooler(pooler))
            .max_size(1)
            .check(Check::Never)
            .build()?;
        pool.get().await?;
        assert_eq!(cost(&bench, add(&pool, 1)).await, (2, 1, 1));
        assert_eq!(cost(&bench, add(&pool, 1)).await, (2, 1, usize::from(pooler)));
        let id = i32::from(pooler);
        // Behind a pooler, the commands of the reset that follows a write are parsed too.
        let parses = if pooler { 10 } else { 1 };
        assert_eq!(cost(&bench, pool.execute_typed(INSERT, &[(&id, Type::INT4)])).await, (1, 1, parses));
        let (sum, round_trips, _) = cost(&bench, transaction(add(&pool, 2))).await;
        assert_eq!((sum, round_trips), (3, 2));
    }
    assert_eq!(bench.ids().await, [0, 1]);
    Ok(())
}

#[tokio::test]
async fn a_full_cache_takes_it_only_at_its_second_use() -> Result<(), Error> {
    let bench = Bench::new().await;
    let pool = Pool::builder(bench.postgres().statement_cache(2)).max_size(1).build()?;
    let prepared = async || {
        let rows = pool.simple_query(PREPARED).await.unwrap();
        let texts = rows.iter().filter_map(|message| match message {
            scopepool::postgres::SimpleQueryMessage::Row(row) => row.get(0).map(String::from),
            _ => None,
        });
        Vec::from_iter(texts)
    };
    for n in 1..=9 {
        assert_eq!(add(&pool, n).await?, n + 1);
    }
    assert_eq!(prepared().await, ["SELECT $1 + 1", "SELECT $1 + 2"]);
    add(&pool, 9).await?;
    assert_eq!(prepared().await, ["SELECT $1 + 2", "SELECT $1 + 9"]);
    Ok(())
}

#[tokio::test]
async fn it_is_cached_for_the_settings_that_it_was_parsed_under() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    bench.sql("CREATE SCHEMA a; CREATE SCHEMA b; CREATE VIEW a.v AS SELECT 1 AS a; CREATE VIEW b.v AS SELECT 'b' AS b").await;
    for schema in ["a", "b", "a", "b"] {
        let read = pool.query_typed_one("SELECT * FROM v", &[]);
        assert_eq!(Scope::new().setting("search_path", schema).run(read).await?.columns()[0].name(), schema);
    }
    assert_fails(pool.query_typed("SELECT * FROM v", &[]).await, Database, "42P01");
    Ok(())
}

#[tokio::test]
async fn the_types_of_its_columns_are_looked_up_and_it_runs_once() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    bench.sql("CREATE TYPE mood AS ENUM ('glad', 'sad')").await;
    for (round, pool) in (0..).zip([pool.clone(), pool.pipelined(), pool]) {
        // The result is long enough to come in several parts.
        let sql =
            format!("INSERT INTO t SELECT {round} * 5000 + generate_series($1, 4999) RETURNING 'sad'::mood");
        let write = pool.query_typed(&sql, &[(&0, Type::INT4)]);
        let rows = if round == 2 { transaction(write).await? } else { write.await? };
        assert_eq!(rows.len(), 5000);
        assert_eq!(*rows[4999].columns()[0].type_().kind(), Kind::Enum(vec!["glad".into(), "sad".into()]));
    }
    assert_eq!(bench.ids().await, Vec::from_iter(0..15_000));
    Ok(())
}

#[tokio::test]
async fn a_stored_write_whose_types_cannot_be_looked_up_is_not_called_failed() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    bench.sql("CREATE TYPE mood AS ENUM ('glad')").await;
    bench.relay.garble("t.typname", "t.no_type");
    let write = async |id: i32| {
        pool.query_typed(&format!("{INSERT} RETURNING 'glad'::mood"), &[(&id, Type::INT4)]).await
    };
    assert_fails(write(1).await, InDoubt, "has run and committed");
    assert_fails(transaction(write(2)).await, Database, "no_type");
    assert_fails(transaction(async { Ok::<_, Error>(write(3).await.is_ok()) }).await, RolledBack, "no_type");
    assert_eq!(bench.ids().await, [1]);
    Ok(())
}

#[tokio::test]
async fn its_errors_are_those_of_a_prepared_one() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    let too_few = pool.execute_typed("INSERT INTO t VALUES ($1), ($2)", &[(&1, Type::INT4)]);
    assert_fails(too_few.await, Misuse, "expected 2 parameters");
    assert_fails(pool.query_typed("SELEC", &[]).await, Database, "42601");
    assert_fails(
        pool.query_typed("SELECT 1 / (3 - n) FROM generate_series(1, 5) n", &[]).await,
        Database,
        "22012",
    );
    assert_eq!(pool.execute_typed(INSERT, &[(&1, Type::UNKNOWN)]).await?, 1);
    assert_eq!(pool.query_typed_one("SELECT '$2'", &[]).await?.get::<_, &str>(0), "$2");
    assert_eq!((bench.ids().await, bench.relay.accepted()), (vec![1], 1));
    Ok(())
}
