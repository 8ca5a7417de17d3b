//! Spans, notices, metrics and the report of holders.

use scopepool::{Error, Propagation, Transaction, scope};

use crate::support::fake::Fake;
use crate::support::{Bench, logs, on_purpose, secs, with};

#[tokio::test]
async fn spans_cover_the_work_and_hold_no_value() -> Result<(), Error> {
    logs::capture();
    let (_bench, pool) = Bench::with_pool(1).await;
    let query = pool.query("SELECT $1::text, 'literal-secret'", &[&"parameter-secret"]);
    Transaction::new().setting("app.token", "setting-secret").run(query).await?;
    pool.batch_execute("DO $$ BEGIN RAISE NOTICE 'mind the gap'; END $$").await?;
    let text = logs::text();
    for words in [
        "scopepool.wait",
        "scopepool.dial",
        "outcome=\"committed\"",
        "db.operation.name=\"SELECT\"",
        "scopepool::notice: mind the gap",
    ] {
        assert!(text.contains(words), "{words} is missing from {text}");
    }
    assert!(!text.contains("secret"), "{text}");
    Ok(())
}

#[tokio::test]
async fn only_the_span_of_the_outermost_transaction_says_committed() {
    logs::capture();
    let inner = async |propagation| with(propagation).run(async { Ok::<_, Error>(()) }).await;
    let body = async {
        for propagation in [Propagation::Required, Propagation::Nested, Propagation::NotSupported] {
            inner(propagation).await?;
        }
        on_purpose()
    };
    scopepool::transaction(body).await.unwrap_err();
    let text = logs::text();
    assert!(!text.contains("committed"), "{text}");
    for outcome in ["joined", "released", "no transaction", "rolled back"] {
        assert!(text.contains(&format!("outcome={outcome:?}")), "{outcome} is missing from {text}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_report_says_who_holds_each_connection_since_when_and_from_where() {
    let pool = Fake::default().pool(2);
    let (_first, line) = (pool.get().await.unwrap(), line!());
    tokio::time::sleep(secs(3)).await;
    let holders = scope(async { pool.get().await.map(|_| pool.holders()) }).await.unwrap();
    assert_eq!((holders[0].held_for(), holders[0].call_site().line()), (secs(3), line));
    assert!(
        holders[1].to_string().contains(&format!("by a scope, taken at {}:{}", file!(), line + 2)),
        "{holders:?}"
    );
}

#[cfg(feature = "metrics")]
#[tokio::test(start_paused = true)]
async fn metrics_have_opentelemetrys_names() {
    use metrics_util::debugging::{DebugValue, DebuggingRecorder};
    let recorder = DebuggingRecorder::new();
    let pool = metrics::with_local_recorder(&recorder, || {
        Fake::default().builder(3).min_size(1).name("main").build().unwrap()
    });
    let held = futures_util::future::try_join_all([pool.get(), pool.get(), pool.get()]).await.unwrap();
    pool.get().await.unwrap_err();
    let _one_is_kept = held.into_iter().next();
    let mut seen: Vec<_> = (recorder.snapshotter().snapshot().into_vec().into_iter())
        .map(|(key, _, _, value)| {
            let labels: Vec<_> = key.key().labels().map(|label| label.value()).collect();
            let value = match value {
                DebugValue::Counter(count) => count as f64,
                DebugValue::Gauge(level) => level.0,
                DebugValue::Histogram(samples) => samples.len() as f64,
            };
            format!(
                "{} {} {value}",
                key.key().name().strip_prefix("db.client.connection.").unwrap(),
                labels.join(" ")
            )
        })
        .collect();
    seen.sort();
    let expected = "count main idle 2, count main used 1, create_time main 3, idle.min main 1, max main 3, \
                    pending_requests main 0, timeouts main 1, use_time main 2, wait_time main 3";
    assert_eq!(seen.join(", "), expected);
}

#[cfg(feature = "metrics")]
#[test]
fn pools_without_names_are_told_apart_and_every_metric_has_its_unit() {
    let recorder = metrics_util::debugging::DebuggingRecorder::new();
    let _pools = metrics::with_local_recorder(&recorder, || [1, 2].map(|size| Fake::default().pool(size)));
    let mut names = std::collections::BTreeSet::new();
    for (key, unit, ..) in recorder.snapshotter().snapshot().into_vec() {
        let is_time = key.key().name().ends_with("_time");
        assert_eq!(
            unit,
            Some(if is_time { metrics::Unit::Seconds } else { metrics::Unit::Count }),
            "{key:?}"
        );
        names.extend(key.key().labels().next().map(|label| label.value().to_owned()));
    }
    assert!(names.len() == 2 && names.iter().all(|name| name.starts_with("default")), "{names:?}");
}
