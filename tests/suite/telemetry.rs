//! Spans, notices, metrics and the report of holders.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::{SinkExt, TryStreamExt};
use scopepool::{Error, Propagation, Transaction, scope, transaction};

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
async fn by_default_a_statement_of_a_second_is_logged_with_its_line() -> Result<(), Error> {
    logs::capture();
    let (_bench, pool) = Bench::with_pool(1).await;
    let handle = pool.get().await?;
    handle.execute("SELECT 1", &[]).await?;
    let (_, line) = (handle.execute("SELECT pg_sleep(1)", &[]).await?, line!());
    let text = logs::text();
    let warnings = Vec::from_iter(text.lines().filter(|line| line.contains("slow statement")));
    let words = format!("db.query.text=\"SELECT pg_sleep(?)\" call_site={}:{line}:", file!());
    assert!(matches!(warnings[..], [only] if only.contains("WARN") && only.contains(&words)), "{text}");
    Ok(())
}

#[tokio::test]
async fn a_servers_error_names_its_own_statement_and_line_and_keeps_its_source() -> Result<(), Error> {
    let (_bench, pool) = Bench::with_pool(1).await;
    let handle = pool.get().await?;
    let (error, line) = (handle.query("SELECT 1 / 0", &[]).await.unwrap_err(), line!());
    assert!(
        error.to_string().contains(&format!("22012), in `SELECT ? / ?` from {}:{line}:", file!())),
        "{error}"
    );
    assert!(std::error::Error::source(&error).unwrap().is::<scopepool::postgres::driver::Error>());

    handle.batch_execute("CREATE TABLE once (id int CONSTRAINT is_small CHECK (id < 5))").await?;
    let queued = async {
        handle.queue("INSERT INTO once VALUES (9)", &[]).await.and(handle.execute("SELECT 2", &[]).await)
    };
    let error = transaction(queued).await.unwrap_err();
    assert!(error.to_string().ends_with("in `INSERT INTO once VALUES (?)`"), "{error}");
    assert_eq!(error.constraint(), Some("is_small"));
    Ok(())
}

#[tokio::test]
async fn copies_cursors_and_closures_are_reported_and_a_hook_that_panics_changes_nothing() -> Result<(), Error>
{
    let (bench, seen) = (Bench::new().await, Arc::new(Mutex::new(Vec::new())));
    let told = seen.clone();
    let builder = bench.builder(1).on_statement(move |it| {
        told.lock().unwrap().push(format!("{} {}", it.summary().split(' ').next().unwrap(), it.rows()));
        panic!("on purpose");
    });
    let handle = builder.connect().await?.get().await?;
    transaction(async {
        handle.queue("CREATE TABLE lines (text text)", &[]).await?;
        let mut sink = handle.copy_in("COPY lines FROM STDIN").await?;
        sink.send(&b"a\nb\n"[..]).await?;
        sink.finish().await?;
        handle.copy_out("COPY lines TO STDOUT").await?.try_collect::<Vec<_>>().await?;
        handle.cursor("TABLE lines", &[], 5).await?.next_batch().await?;
        handle.run(async |connection| connection.execute("DELETE FROM lines", &[]).await).await
    })
    .await?;
    assert_eq!(
        seen.lock().unwrap().join(", "),
        "CREATE 0, COPY 2, COPY 2, DECLARE 0, FETCH 2, CLOSE 0, DELETE 2"
    );
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn usage_has_the_wait_for_a_connection() {
    let pool = Fake::default().pool(1);
    let held = pool.get().await.unwrap();
    let release = async { (tokio::time::sleep(secs(3)).await, drop(held)) };
    let request =
        scope(async { transaction(pool.get()).await.map(|_| scopepool::Context::current().usage()) });
    assert_eq!(tokio::join!(request, release).0.unwrap().wait, Duration::from_secs(3));
}

#[cfg(feature = "tower")]
#[tokio::test]
async fn the_layers_record_a_requests_usage_and_log_no_value() {
    use scopepool::tower::{ScopeLayer, TransactionLayer};
    use tower::{Layer, ServiceExt, service_fn};
    use tracing::Instrument;

    logs::capture();
    let (_bench, pool) = Bench::with_pool(1).await;
    let handler = service_fn(move |()| {
        let pool = pool.clone();
        async move {
            pool.execute("SELECT 1", &[]).await?;
            pool.execute("SELECT $1::text::int", &[&"parameter-secret"]).await.unwrap_err();
            Ok::<_, Error>(axum::http::Response::new(()))
        }
    });
    let own = tracing::info_span!("own", db.statements = tracing::field::Empty);
    ScopeLayer::new().layer(handler.clone()).oneshot(()).instrument(own).await.unwrap();
    assert_eq!(TransactionLayer::new().layer(handler).oneshot(()).await.unwrap().status(), 500);
    let text = logs::text();
    assert_eq!(text.matches("scopepool.request{db.statements=2 db.time=0.").count(), 2, "{text}");
    assert!(
        text.contains("own{db.statements=2}") && text.contains("rolled back: the server's error 22P02"),
        "{text}"
    );
    assert!(!text.contains("secret"), "{text}");
}

#[cfg(feature = "metrics")]
#[tokio::test]
async fn the_histogram_of_durations_has_a_bounded_number_of_series() {
    let recorder = metrics_util::debugging::DebuggingRecorder::new();
    let _installed = metrics::set_default_local_recorder(&recorder);
    let bench = Bench::new().await;
    let pool = bench.builder(1).name("main").build().unwrap();
    pool.batch_execute("SELECT 'secret' FROM pg_am").await.unwrap();
    for table in 0..600 {
        pool.batch_execute(&format!("SELECT FROM missing_{table}")).await.unwrap_err();
    }
    let keys = recorder.snapshotter().snapshot().into_vec().into_iter().map(|(key, ..)| key.key().clone());
    let series: Vec<_> = (keys.filter(|key| key.name() == "db.client.operation.duration"))
        .map(|key| Vec::from_iter(key.labels().map(|label| label.value())).join(", "))
        .collect();
    assert_eq!(series.len(), 501);
    for labels in ["SELECT pg_am", "SELECT missing_0, 42P01, 42P01", "other, _OTHER"] {
        assert!(series.contains(&format!("main, postgresql, {labels}")), "{labels}");
    }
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
