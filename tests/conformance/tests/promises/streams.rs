//! Row streams, with other work on their connection.

use conformance::{Bench, Failure, Setup, assert_fails};
use futures_util::TryStreamExt;
use scopepool::ErrorKind::Misuse;
use scopepool::Propagation::Nested;
use scopepool::testing::sandbox;
use scopepool::{scope, transaction};

use super::{on_purpose, with};

pub async fn an_insert_for_each_streamed_row_works_in_every_context(bench: &Bench) -> Result<(), Failure> {
    let pool = bench.pool(1);
    let insert_each = async || {
        let mut rows = pool.stream(&bench.series(10_000));
        while let Some(number) = rows.try_next().await? {
            if number % 100 == 0 {
                pool.insert(number).await?;
            }
        }
        assert_eq!(pool.ids().await?.len(), 100);
        pool.execute("DELETE FROM t").await
    };
    scope(insert_each()).await?;
    sandbox(insert_each()).await?;
    transaction(insert_each()).await
}

pub async fn further_streams_savepoints_and_a_loan_work_while_a_stream_is_open(
    bench: &Bench,
) -> Result<(), Failure> {
    let pool = bench.pool(1);
    let body = async {
        let mut streams = [(); 2].map(|()| pool.stream(&bench.series(30_000)));
        for stream in &mut streams {
            assert_eq!(stream.try_next().await?, Some(1));
        }
        with(Nested).run(async { pool.insert(1).await.and(on_purpose()) }).await.unwrap_err();
        with(Nested).run(pool.insert(2)).await?;
        pool.execute_lent("INSERT INTO t (id) VALUES (3)").await?;
        for stream in streams {
            assert!(stream.try_collect::<Vec<_>>().await?.into_iter().eq(2..=30_000));
        }
        Ok::<_, Failure>(())
    };
    transaction(body).await?;
    assert_eq!(bench.committed().await, [2, 3]);
    Ok(())
}

pub async fn past_the_buffer_the_newer_statement_fails_unsent_and_nothing_is_lost(
    bench: &Bench,
) -> Result<(), Failure> {
    let pool = bench.pool_with(Setup { stream_buffer: Some(300_000), ..Setup::of(1) });
    let body = async {
        let mut rows = pool.stream(&bench.series(100_000));
        rows.try_next().await?;
        assert_fails(pool.insert(1).await, Misuse, "stream_buffer (300000 bytes)");
        assert_fails(with(Nested).run(pool.insert(2)).await, Misuse, "stream_buffer");
        assert_eq!(rows.try_collect::<Vec<_>>().await?.len(), 99_999);
        pool.insert(3).await
    };
    transaction(body).await?;
    assert_eq!(bench.committed().await, [3]);
    Ok(())
}
