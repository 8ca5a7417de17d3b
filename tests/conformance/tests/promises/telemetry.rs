//! What a trace, the statement hook and a context's usage say.

use std::io::Write;
use std::sync::{Arc, LazyLock, Mutex};
use std::time::Duration;

use conformance::{Bench, Engine, Failure, Requires, Setup, Subject, assert_fails};
use futures_util::StreamExt;
use scopepool::ErrorKind::{Database, Misuse};
use scopepool::pool::StatementReport;
use scopepool::{Context, Propagation, Transaction, scope, transaction};
use tokio::time::{Instant, sleep};
use tracing::Dispatch;
use tracing::instrument::WithSubscriber;
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::fmt::format::FmtSpan;
use tracing_subscriber::layer::SubscriberExt;

#[derive(Clone, Default)]
struct Log(Arc<Mutex<Vec<u8>>>);

impl Write for Log {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

impl Log {
    /// Runs `work`, and keeps all that the pool and sqlx say in it.
    async fn of(work: impl Future<Output = Result<(), Failure>>) -> Self {
        // While there is only one subscriber, `tracing` lets any thread without it decide that nobody listens.
        static SECOND: LazyLock<Dispatch> = LazyLock::new(|| tracing_subscriber::registry().into());
        LazyLock::force(&SECOND);
        let log = Self::default();
        let writer = log.clone();
        let lines = tracing_subscriber::fmt::layer()
            .with_span_events(FmtSpan::CLOSE)
            .with_writer(move || writer.clone());
        let ours = Targets::new()
            .with_target("scopepool", LevelFilter::TRACE)
            .with_target("sqlx", LevelFilter::TRACE);
        work.with_subscriber(tracing_subscriber::registry().with(lines).with(ours)).await.unwrap();
        log
    }

    fn text(&self) -> String {
        String::from_utf8_lossy(&self.0.lock().unwrap()).into()
    }
}

/// What the hook was told of one statement.
#[derive(Clone, Debug)]
struct Seen {
    sql: String,
    rows: u64,
    duration: Duration,
    error: Option<scopepool::Error>,
}

/// A pool with a hook, and a function that takes what the hook has been told since the last call.
fn watched(bench: &Bench, setup: Setup) -> (Arc<dyn Subject>, impl Fn() -> Vec<Seen>) {
    let seen = Arc::new(Mutex::new(Vec::new()));
    let told = seen.clone();
    let hook = move |it: &StatementReport<'_>| {
        let (sql, rows, duration, error) = (it.sql().into(), it.rows(), it.duration(), it.error().cloned());
        told.lock().unwrap().push(Seen { sql, rows, duration, error });
    };
    let pool = bench.pool_with(Setup { on_statement: Some(Box::leak(Box::new(hook))), ..setup });
    (pool, move || std::mem::take(&mut *seen.lock().unwrap()))
}

fn insert_sql(bench: &Bench) -> &'static str {
    match bench.engine {
        Engine::Postgres => "INSERT INTO t (id) VALUES ($1)",
        _ => "INSERT INTO t (id) VALUES (?)",
    }
}

pub async fn each_statement_has_a_span_and_a_slow_one_a_warning_and_neither_holds_a_value(bench: &Bench) {
    let pool = bench.pool_with(Setup { slow_statement: Some(Duration::ZERO), ..Setup::of(1) });
    let log = Log::of(async {
        let options = match bench.engine {
            Engine::Postgres => Transaction::new().setting("app.token", "setting-secret"),
            _ => Transaction::new(),
        };
        let work = async {
            pool.execute("SELECT 'literal-secret' /* comment-secret */").await?;
            pool.execute_with(insert_sql(bench), 987_654_321).await
        };
        options.run(work).await?;
        pool.insert(987_654_321).await.unwrap_err();
        Ok(())
    })
    .await
    .text();
    let (system, code) = match bench.engine {
        Engine::Postgres => ("postgresql", "23505"),
        Engine::MySql => ("mysql", "23000"),
        Engine::Sqlite => ("sqlite", "1555"),
    };
    for words in [
        format!(
            r#"{{db.system.name={system:?} db.operation.name="SELECT" db.query.summary="SELECT" db.query.text="SELECT ?""#
        ),
        format!(r#"db.query.summary="INSERT t" db.query.text={:?}"#, insert_sql(bench)),
        format!("db.response.status_code={code:?}"),
    ] {
        assert!(log.contains(&words), "{words} is missing from {log}");
    }
    let warnings = Vec::from_iter(log.lines().filter(|line| line.contains("slow statement")));
    assert!(warnings.len() == 3 && warnings[0].contains("duration="), "{log}");
    assert!(warnings[0].contains("call_site=tests/conformance/"), "{log}");
    assert!(!log.contains("secret") && !log.contains("987654321"), "{log}");
}

pub async fn the_hook_is_told_once_of_each_of_the_applications_statements(
    bench: &Bench,
) -> Result<(), Failure> {
    let (pool, told) = watched(bench, Setup { after_connect: Some("SELECT 5"), ..Setup::of(1) });
    transaction(async {
        pool.queue(insert_sql(bench), 1).await?;
        Transaction::new().propagation(Propagation::Nested).run(pool.insert(2)).await?;
        pool.ids().await?;
        pool.first("SELECT count(*) AS n FROM t").await?;
        pool.queue(insert_sql(bench), 3).await
    })
    .await?;
    pool.own_transaction("UPDATE t SET n = 7", true).await?;
    pool.execute_text("DELETE FROM t WHERE id = 3").await?;
    let error = assert_fails(pool.insert(1).await, Database, "in `INSERT INTO t (id) VALUES (?)`");
    let told = told();
    let expected = [
        (insert_sql(bench), 1),
        ("INSERT INTO t (id) VALUES (?)", 1),
        ("SELECT id AS n FROM t ORDER BY id", 2),
        ("SELECT count(*) AS n FROM t", 1),
        (insert_sql(bench), 1),
        ("UPDATE t SET n = ?", 3),
        ("DELETE FROM t WHERE id = ?", 1),
        ("INSERT INTO t (id) VALUES (?)", 0),
    ];
    assert_eq!(Vec::from_iter(told.iter().map(|seen| (&*seen.sql, seen.rows))), expected);
    let [succeeded @ .., failed] = &told[..] else { unreachable!() };
    assert!(succeeded.iter().all(|seen| seen.error.is_none() && !seen.duration.is_zero()), "{told:?}");
    let cause = failed.error.as_ref().unwrap();
    assert!(error.message.contains(&cause.to_string()), "{error:?}");
    assert_eq!(cause.constraint(), (bench.engine == Engine::Postgres).then_some("t_pkey"));
    Ok(())
}

pub async fn the_hook_is_told_of_what_is_dropped_and_a_slow_reader_makes_no_slow_statement(bench: &Bench) {
    let (pool, told) = watched(bench, Setup::of(1));
    pool.core().ping().await.unwrap();
    let (start, mut rows) = (Instant::now(), pool.stream(&bench.series(100_000)));
    rows.next().await.unwrap().unwrap();
    let waited = start.elapsed();
    sleep(Duration::from_millis(50)).await;
    drop(rows);
    bench.abandon(pool.execute(bench.slow())).await;
    let [stream, abandoned] = &told()[..] else { panic!("two were sent") };
    assert!(stream.error.is_none() && stream.rows > 0 && stream.duration <= waited, "{stream:?}");
    assert!(abandoned.error.as_ref().unwrap().to_string().contains("dropped"), "{abandoned:?}");
}

pub async fn a_contexts_usage_includes_that_of_inner_ones(bench: &Bench) -> Result<(), Failure> {
    let (pool, told) = watched(bench, Setup::of(1));
    let usage = || Context::current().usage();
    let inner = async {
        pool.queue(insert_sql(bench), 1).await?;
        Transaction::new().propagation(Propagation::Nested).run(pool.ids()).await?;
        pool.own_transaction("UPDATE t SET n = 7", true).await?;
        pool.queue(insert_sql(bench), 2).await.map(|()| usage())
    };
    let (inner, outer) = scope(async {
        pool.ids().await?;
        let inner = transaction(inner).await?;
        let spawned = pool.clone();
        scopepool::spawn(async move { spawned.ids().await }).await.unwrap().map(|_| (inner, usage()))
    })
    .await?;
    assert_eq!((inner.statements, outer.statements, usage().statements), (4, 6, 0));
    let all: Duration = told().iter().map(|seen| seen.duration).sum();
    assert!(
        !inner.time.is_zero() && inner.time < outer.time && outer.time <= all,
        "{inner:?} {outer:?} {all:?}"
    );
    assert!(inner.wait < outer.wait, "{inner:?} {outer:?}");
    Ok(())
}

pub async fn an_error_of_work_that_has_joined_a_transaction_names_the_way_out(bench: &Bench) {
    let pool = bench.pool(2);
    let apart = || Transaction::new().propagation(Propagation::NotSupported);
    if bench.engine != Engine::MySql {
        assert_fails(transaction(pool.execute_text("VACUUM")).await, Database, "Propagation::NotSupported");
        transaction(apart().run(pool.execute_text("VACUUM"))).await.unwrap();
    }
    if bench.engine == Engine::Postgres {
        let job = async { pool.execute("SELECT 1 / 0").await.or(pool.insert(1).await) };
        let error = transaction(job).await.unwrap_err();
        assert!(error.message.contains("Propagation::Nested"), "{error:?}");
    }
}

pub async fn a_refusal_for_want_of_a_context_is_logged_and_a_ping_needs_none(bench: &Bench) {
    let pool = bench.pool_with(Setup { requires: Requires::Context, ..Setup::of(1) });
    let log = Log::of(async {
        assert_fails(pool.ids().await, Misuse, "require_context");
        pool.core().ping().await
    });
    assert!(log.await.text().contains("WARN"));
}

pub async fn a_scope_warns_when_it_rolls_back(bench: &Bench) {
    let pool = bench.pool(1);
    let log = Log::of(scope(pool.begin_local())).await;
    assert!(log.text().contains("open; rolling it back"), "{}", log.text());
}

#[tokio::test]
async fn sqlxs_own_log_is_off_unless_it_is_kept_and_its_error_is_still_its_own() {
    let bench = Bench::new(conformance::Library::Sqlx, Engine::Postgres).await;
    for is_kept in [false, true] {
        let manager = scopepool_sqlx::Sqlx::from_url(&bench.url()).unwrap().keep_sqlx_log(is_kept);
        let pool = scopepool_sqlx::PgPool::from(scopepool::Pool::builder(manager).build().unwrap());
        let log = Log::of(async {
            let mut connection = pool.acquire().await?;
            let error = sqlx::raw_sql("SELECT 'secret', 1 / 0").execute(&mut *connection).await.unwrap_err();
            assert!(error.to_string().contains(&format!("in `SELECT ?, ? / ?` from {}", file!())), "{error}");
            let report = error.into_database_error().unwrap();
            assert_eq!(report.message(), "division by zero");
            assert_eq!(report.downcast::<sqlx::postgres::PgDatabaseError>().code(), "22012");
            Ok(())
        });
        assert_eq!(log.await.text().contains("secret"), is_kept);
    }
}
