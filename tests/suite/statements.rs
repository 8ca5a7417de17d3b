//! The statement methods, streams, `COPY`, cursors, the lent client and the cache.

use std::error::Error as _;

use futures_util::{SinkExt, StreamExt, TryStreamExt};
use scopepool::ErrorKind::{Database, InDoubt, Misuse, Other, RolledBack, RowCount};
use scopepool::postgres::types::Type;
use scopepool::postgres::{SimpleQueryMessage, driver};
use scopepool::{Error, Pool, scope, transaction};

use crate::support::{Bench, INSERT, assert_fails, insert, on_purpose};

#[tokio::test]
async fn every_query_form_gives_its_result() -> Result<(), Error> {
    let (_bench, pool) = Bench::with_pool(1).await;
    let (db, upto) = (pool.get().await?, "SELECT generate_series(1, $1::int)");
    assert_eq!(db.query(upto, &[&3]).await?.len(), 3);
    assert_eq!(db.query_one(&upto.to_string(), &[&1]).await?.get::<_, i32>(0), 1);
    assert!(db.query_opt(upto, &[&0]).await?.is_none());
    assert_eq!(db.query_scalar::<i32, _>(upto, &[&2]).await?, [1, 2]);
    assert_eq!(db.query_opt_scalar(upto, &[&1]).await?, Some(1));
    assert_eq!(db.query_typed_one("SELECT $1", &[(&7i64, Type::INT8)]).await?.get::<_, i64>(0), 7);
    assert!(db.query_typed("SELECT $1", &[(&true, Type::BOOL)]).await?[0].get::<_, bool>(0));
    assert_eq!(
        db.execute_typed(INSERT, &[(&1i16, Type::INT2)]).await? + db.execute_raw(INSERT, [2]).await?,
        2
    );
    let mut rows = db.query_typed_raw(upto, [(4, Type::INT4)]).await?;
    assert_eq!(((&mut rows).count().await, rows.rows_affected()), (4, Some(4)));
    assert!(
        matches!(&db.simple_query("SELECT 'a'").await?[1], SimpleQueryMessage::Row(row) if row.get(0) == Some("a"))
    );
    assert_eq!(db.simple_query_raw("SELECT 1; SELECT 2").await?.count().await, 6);
    assert_eq!(db.execute("", &[]).await?, 0);
    Ok(())
}

#[tokio::test]
async fn an_error_has_a_kind_a_sqlstate_the_servers_message_and_the_drivers_error() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    insert(&pool, 1).await?;
    let error = assert_fails(
        insert(&pool, 1).await,
        Database,
        "violates unique constraint \"t_pkey\" (SQLSTATE 23505)",
    );
    assert_eq!(
        (error.sqlstate(), error.as_db_error().unwrap().constraint()),
        (Some("23505"), Some("t_pkey"))
    );
    assert!(error.source().unwrap().is::<driver::Error>());
    assert_fails(pool.query_one("SELECT WHERE false", &[]).await, RowCount, "no row");
    assert_fails(pool.query_opt("VALUES (1), (2)", &[]).await, RowCount, "2 rows");
    assert_fails(pool.query_one_scalar::<i32, _>("SELECT 1, 2", &[]).await, Misuse, "2 columns");
    assert_fails(pool.execute(INSERT, &[]).await, Misuse, "expected 1 parameters");
    assert_fails(pool.execute(INSERT, &[&"x"]).await, Other, "parameter 0");
    assert_fails(pool.batch_execute("SELECT '\0'").await, Misuse, "null");
    assert_fails(pool.execute("COPY t FROM STDIN", &[]).await, Misuse, "copy_in");
    assert!(!assert_fails(pool.batch_execute("EXECUTE some_name").await, Database, "26000").is_retryable());
    assert_fails(pool.copy_out("SELECT 1").await, Misuse, "copy_out");
    assert_eq!(bench.relay.accepted(), 1, "none of these costs the connection");
    Ok(())
}

#[tokio::test]
async fn a_prepared_statement_works_on_other_connections() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(2).await;
    let first = pool.get().await?;
    let statement =
        first.prepare_typed("INSERT INTO t VALUES ($1) RETURNING id AS new", &[Type::INT8]).await?;
    assert_eq!((statement.params(), statement.columns()[0].name()), (&[Type::INT8][..], "new"));
    pool.execute(&statement, &[&1i64]).await?;
    drop(first);
    pool.clear();
    transaction(pool.execute(&statement, &[&2i64])).await?;
    assert_eq!(bench.ids().await, [1, 2]);
    Ok(())
}

#[tokio::test]
async fn a_statement_behind_a_half_read_stream_works_and_so_does_the_stream() -> Result<(), Error> {
    let (_bench, pool) = Bench::with_pool(1).await;
    let work = async || {
        let mut rows = pool.query_raw("SELECT generate_series(1, 100000)", [0; 0]).await?;
        assert_eq!((&mut rows).take(50_000).count().await, 50_000);
        assert_eq!(pool.query("SELECT 1", &[]).await?.len(), 1);
        assert_eq!((&mut rows).count().await, 50_000);
        pool.query("SELECT 1", &[]).await
    };
    scope(work()).await?;
    transaction(work()).await.map(drop)
}

#[tokio::test]
async fn copy_goes_in_and_out_and_is_part_of_its_transaction() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    let copy = async |data: &'static str| {
        let mut sink = pool.copy_in("COPY t FROM STDIN").await?;
        sink.send(data.as_bytes()).await?;
        sink.finish().await
    };
    assert_eq!(copy("1\n2\n").await?, 2);
    transaction(async { copy("3\n").await.and(on_purpose()) }).await.unwrap_err();
    assert_fails(copy("4\nx\n").await, Database, "invalid input");
    let unfinished = transaction(async {
        let mut sink = pool.copy_in("COPY t FROM STDIN").await?;
        assert_fails(insert(&pool, 5).await, Misuse, "COPY IN is open");
        sink.send(&b"6\n"[..]).await
    });
    assert_fails(unfinished.await, RolledBack, "dropped");
    let out: Vec<_> = pool.copy_out("COPY t TO STDOUT").await?.try_collect().await?;
    assert_eq!((out.concat(), bench.ids().await), (b"1\n2\n".to_vec(), vec![1, 2]));
    assert_fails(pool.copy_in::<_, &[u8]>("COPY missing FROM STDIN").await, Database, "does not exist");
    insert(&pool, 7).await
}

#[tokio::test]
async fn a_copy_whose_commit_fails_does_not_report_success() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    bench.sql("CREATE TABLE late (id int UNIQUE DEFERRABLE INITIALLY DEFERRED)").await;
    let mut sink = pool.copy_in("COPY late FROM STDIN").await?;
    sink.send(&b"1\n1\n"[..]).await?;
    assert_fails(sink.finish().await, Database, "duplicate key");
    let out = pool.copy_out("COPY (INSERT INTO late VALUES (1), (1) RETURNING id) TO STDOUT").await?;
    assert_fails(out.try_collect::<Vec<_>>().await, Database, "duplicate key");
    Ok(())
}

#[tokio::test]
async fn a_cursor_fetches_in_batches_and_leaves_the_connection_free_between_them() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    let (db, upto) = (pool.get().await?, "SELECT generate_series(1, $1::int)");
    for (rows, expected) in [(0, vec![]), (8, vec![4, 4]), (10, vec![4, 4, 2])] {
        let sizes = transaction(async {
            let (mut cursor, mut sizes) = (db.cursor(upto, &[&rows], 4).await?, Vec::new());
            while let Some(batch) = cursor.next_batch().await? {
                insert(&pool, rows * 100 + batch[0].get::<_, i32>(0)).await?;
                sizes.push(batch.len());
            }
            Ok::<_, Error>(sizes)
        });
        assert_eq!(sizes.await?, expected);
    }
    assert_eq!(bench.ids().await, [801, 805, 1001, 1005, 1009]);
    assert_fails(db.cursor(upto, &[&1], 4).await, Database, "transaction blocks");
    assert_fails(db.cursor(upto, &[&1], 0).await, Misuse, "batch_size");
    Ok(())
}

#[tokio::test]
async fn the_lent_client_works_in_the_transaction_and_cannot_end_it_unseen() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    let raw = async |sql: &str| {
        let client = pool.get().await?.raw_client().await?;
        assert_fails(insert(&pool, 9).await, Misuse, "lent out");
        Ok::<_, Error>(client.batch_execute(sql).await.is_ok())
    };
    transaction(async { raw("INSERT INTO t VALUES (1)").await.and(on_purpose()) }).await.unwrap_err();
    transaction(raw("INSERT INTO t VALUES (2)")).await?;
    assert_fails(
        transaction(raw("INSERT INTO t VALUES (3); SELECT 1/0")).await,
        RolledBack,
        "division by zero",
    );
    assert_fails(
        transaction(raw("INSERT INTO t VALUES (4); COMMIT")).await,
        InDoubt,
        "behind the pool's back",
    );
    assert_fails(
        transaction(async { raw("COMMIT").await.and(insert(&pool, 5).await) }).await,
        InDoubt,
        "behind the pool's back",
    );
    assert_eq!(bench.ids().await, [2, 4]);
    Ok(())
}

#[tokio::test]
async fn the_statement_cache_is_bounded_and_skips_huge_texts() -> Result<(), Error> {
    let bench = Bench::new().await;
    for capacity in [0, 8] {
        let db = Pool::builder(bench.postgres().statement_cache(capacity)).build()?.get().await?;
        for n in 0..50 {
            assert_eq!(db.query_one_scalar::<i32, _>(&format!("SELECT {n}"), &[]).await?, n);
        }
        db.query(&format!("SELECT '{}'", "x".repeat(20_000)), &[]).await?;
        let kept = db
            .simple_query(
                "SELECT count(*) || ' ' || coalesce(max(length(statement)), 9) FROM pg_prepared_statements \
                 WHERE name NOT LIKE 'reset%'",
            )
            .await?;
        assert!(
            matches!(&kept[1], SimpleQueryMessage::Row(row) if row.get(0) == Some(&format!("{capacity} 9"))),
            "{kept:?}"
        );
    }
    Ok(())
}
