//! Read-only work inside a transaction sees that transaction's writes, and makes none.

use conformance::{Bench, Engine, Failure, assert_fails};
use scopepool::ErrorKind::Database;
use scopepool::{Propagation, Transaction, scope, transaction};

use super::with;

const INSERT: &str = "INSERT INTO t (id) VALUES (9)";

#[track_caller]
fn assert_refused(result: Result<(), Failure>) {
    let message = result.unwrap_err().message.to_lowercase().replace(['-', ' '], "");
    assert!(message.contains("readonly"), "{message}");
}

pub async fn a_view_sees_the_writes_of_its_transaction(bench: &Bench) -> Result<(), Failure> {
    let pool = bench.pool(2);
    let view = pool.read_only();
    transaction(async {
        let handle = view.get().await?;
        assert_eq!(view.ids().await?, [0; 0]);
        pool.queue(
            if bench.engine == Engine::Postgres {
                "INSERT INTO t VALUES ($1)"
            } else {
                "INSERT INTO t (id) VALUES (?)"
            },
            1,
        )
        .await?;
        assert_eq!(view.ids().await?, [1]);
        with(Propagation::Nested).run(async { pool.insert(2).await.and(view.ids().await) }).await?;
        pool.execute_lent("INSERT INTO t (id) VALUES (3)").await?;
        assert_eq!(handle.text("SELECT min('all') AS n FROM t HAVING count(*) = 3").await?, "all");
        Ok::<_, Failure>(())
    })
    .await?;

    // It needs no second connection.
    let one = bench.pool(1);
    assert_eq!(
        transaction(async { one.insert(4).await.and(one.read_only().ids().await) }).await?,
        [1, 2, 3, 4]
    );
    assert_eq!(bench.committed().await, [1, 2, 3, 4]);
    Ok(())
}

pub async fn read_only_work_in_a_writing_transaction_cannot_write(bench: &Bench) -> Result<(), Failure> {
    let put = match bench.engine {
        Engine::Postgres => {
            Some(format!("CREATE FUNCTION put() RETURNS int8 LANGUAGE sql AS '{INSERT} RETURNING id'"))
        }
        Engine::MySql => {
            Some(format!("CREATE FUNCTION put() RETURNS bigint DETERMINISTIC BEGIN {INSERT}; RETURN 1; END"))
        }
        Engine::Sqlite => None,
    };
    let mut writes = vec![INSERT];
    if let Some(put) = put {
        bench.outside(&put).await;
        bench.outside("CREATE VIEW putting AS SELECT put() AS n").await;
        writes.extend(["SELECT put()", "SELECT n FROM putting"]);
    }
    let (pool, nested) = (bench.pool(1), with(Propagation::Nested));
    let (view, joined) = (pool.read_only(), Transaction::new().read_only(true));
    transaction(async {
        pool.insert(1).await?;
        for sql in writes {
            assert_refused(nested.run(view.execute(sql)).await);
            assert_refused(nested.run(joined.run(pool.execute(sql))).await);
            assert_refused(nested.clone().read_only(true).run(transaction(pool.execute_text(sql))).await);
        }
        nested.run(view.execute_lent(INSERT)).await.unwrap_err();
        nested.run(joined.run(pool.own_transaction(INSERT, true))).await.unwrap_err();
        // Savepoints of the application's own do not end the mode, or make it last.
        joined
            .run(async {
                for sql in ["SELECT 1", "SAVEPOINT mine", "SELECT 1", "ROLLBACK TO SAVEPOINT mine"] {
                    pool.execute_text(sql).await?;
                }
                assert_refused(pool.insert(9).await);
                pool.execute_text("ROLLBACK TO SAVEPOINT mine").await?;
                assert_eq!(pool.ids().await?, [1]);
                Ok::<_, Failure>(())
            })
            .await?;
        pool.insert(2).await?;
        view.ids().await
    })
    .await?;
    assert_refused(transaction(joined.run(pool.insert(9))).await);
    pool.insert(3).await?;
    assert_eq!(bench.committed().await, [1, 2, 3]);
    Ok(())
}

pub async fn a_body_without_a_transaction_that_asks_for_read_only_cannot_write(bench: &Bench) {
    let (pool, supports) = (bench.pool(2), with(Propagation::Supports).read_only(true));
    assert_refused(supports.run(scope(pool.insert(9))).await);
    assert_refused(supports.run(transaction(pool.insert(9))).await);
    supports.run(with(Propagation::RequiresNew).run(pool.insert(1))).await.unwrap();
    assert_eq!(bench.committed().await, [1]);
}

pub async fn a_refused_write_of_a_view_costs_no_connection(bench: &Bench) -> Result<(), Failure> {
    let pool = bench.pool(1);
    let first = pool.text(bench.session()).await?;
    let body = async { pool.insert(1).await.and(pool.read_only().insert(2).await) };
    assert_fails(transaction(body).await, Database, "read-only");
    assert_eq!(pool.text(bench.session()).await?, first);
    Ok(())
}
