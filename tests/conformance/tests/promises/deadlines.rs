//! Where a timeout is set, no wait outlasts it. The sweep tries a silent link at every message.

use conformance::{Bench, Failure, Setup, assert_fails};
use futures_util::TryStreamExt;
use scopepool::ErrorKind::Timeout;
use scopepool::Propagation::Nested;
use scopepool::{scope, transaction};

use super::{ms, on_purpose, with};

/// Its first rows come at once, and the rest after ten minutes.
const STALLS: &str = "SELECT i AS n, pg_sleep(CASE i WHEN 5000 THEN 600 ELSE 0 END)::text FROM generate_series(1, 5000::int8) i";

pub async fn a_nested_body_that_fails_cancels_its_stream_and_undoes_only_itself(
    bench: &Bench,
) -> Result<(), Failure> {
    let db = bench.pool(1);
    let streams = async |id, ends: bool| {
        db.insert(id).await?;
        let mut rows = db.stream(STALLS);
        rows.try_next().await?;
        if ends { on_purpose() } else { std::future::pending().await }
    };
    let body = async {
        db.insert(1).await?;
        assert_eq!(with(Nested).run(streams(2, true)).await.unwrap_err().kind, None);
        assert_fails(with(Nested).timeout(ms(500)).run(streams(3, false)).await, Timeout, "timed out");
        db.insert(4).await
    };
    transaction(body).await?;
    assert_eq!(bench.committed().await, [1, 4]);
    Ok(())
}

pub async fn the_statement_timeout_covers_streams_and_loans(bench: &Bench) -> Result<(), Failure> {
    let db = bench.pool_with(Setup { statement_timeout: Some(ms(500)), ..Setup::of(1) });
    assert_fails(db.numbers(STALLS).await, Timeout, "statement_timeout");
    let held = async {
        assert_fails(db.numbers(STALLS).await, Timeout, "statement_timeout");
        bench.until_slow_queries(0).await;
    };
    scope(held).await;
    assert!(db.execute_lent(bench.slow()).await.unwrap_err().message.contains("statement_timeout"));
    bench.until_slow_queries(0).await;

    // The reader's own time does not count.
    let mut rows = db.stream(&bench.series(100_000));
    rows.try_next().await?;
    tokio::time::sleep(ms(600)).await;
    assert_eq!(rows.try_collect::<Vec<_>>().await?.len(), 99_999);

    // No single wait is long here. But Diesel's `load` is one call, and the adapter cannot tell it from a stream.
    let trickles =
        "SELECT i AS n, repeat('x', 20000), pg_sleep(0.05)::text FROM generate_series(1, 20::int8) i";
    assert_eq!(db.numbers(trickles).await.is_err(), bench.library == conformance::Library::Diesel);
    Ok(())
}
