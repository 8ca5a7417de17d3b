//! What a trace says.

use std::io::Write;
use std::sync::{Arc, LazyLock, Mutex};

use conformance::{Bench, Engine, Failure, eventually};
use scopepool::{scope, transaction};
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
    /// Runs `work`, and keeps all that the pool says in it.
    async fn of(work: impl Future<Output = Result<(), Failure>>) -> Self {
        // While there is only one subscriber, `tracing` lets any thread without it decide that nobody listens.
        static SECOND: LazyLock<Dispatch> = LazyLock::new(|| tracing_subscriber::registry().into());
        LazyLock::force(&SECOND);
        let log = Self::default();
        let writer = log.clone();
        let lines = tracing_subscriber::fmt::layer()
            .with_span_events(FmtSpan::CLOSE)
            .with_writer(move || writer.clone());
        let ours = Targets::new().with_target("scopepool", LevelFilter::TRACE);
        work.with_subscriber(tracing_subscriber::registry().with(lines).with(ours)).await.unwrap();
        log
    }

    fn text(&self) -> String {
        String::from_utf8_lossy(&self.0.lock().unwrap()).into()
    }
}

pub async fn each_statement_has_a_span_that_holds_no_value(bench: &Bench) {
    let pool = bench.pool(1);
    let log = Log::of(transaction(async {
        pool.execute("SELECT 'literal-secret'").await.and(pool.insert(1).await)
    }))
    .await;
    let system = match bench.engine {
        Engine::Postgres => "postgresql",
        Engine::MySql => "mysql",
        Engine::Sqlite => "sqlite",
    };
    for verb in ["SELECT", "INSERT"] {
        let span = format!("scopepool.statement{{db.system.name={system:?} db.operation.name={verb:?}}}");
        eventually(async || log.text().contains(&span)).await;
    }
    assert!(!log.text().contains("secret"), "{}", log.text());
}

pub async fn a_scope_warns_when_it_rolls_back(bench: &Bench) {
    let pool = bench.pool(1);
    let log = Log::of(scope(pool.begin_local())).await;
    assert!(log.text().contains("open; rolling it back"), "{}", log.text());
}
