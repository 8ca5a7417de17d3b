//! The pool's metrics, under OpenTelemetry's names. Without the `metrics` feature they compile away.

#[cfg(not(feature = "metrics"))]
pub(super) use disabled::{Metrics, Stopwatch};
#[cfg(feature = "metrics")]
pub(super) use enabled::{Metrics, Stopwatch};

#[cfg(feature = "metrics")]
mod enabled {
    use std::collections::BTreeSet;

    use metrics::{
        Counter, Gauge, Histogram, Unit, counter, describe_counter, describe_gauge, describe_histogram,
        gauge, histogram,
    };
    use parking_lot::Mutex;
    use tokio::time::Instant;

    use crate::pool::{Settings, Status};

    /// When a connection was handed out.
    pub type Stopwatch = Instant;

    /// The labels of the pools without a name that exist now.
    static UNNAMED: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());

    /// A pool's name, or for one without, the first of `default`, `default-2` and so on that is free.
    struct PoolName(String);

    impl PoolName {
        fn new(name: &str) -> Self {
            let Some(purpose) =
                name.strip_prefix("default").filter(|rest| rest.is_empty() || rest.starts_with('/'))
            else {
                return Self(name.into());
            };
            let mut taken = UNNAMED.lock();
            let mut labels = std::iter::once(name.into())
                .chain((2u64..).map(|number| format!("default-{number}{purpose}")));
            Self(labels.find(|label: &String| taken.insert(label.clone())).unwrap_or_default())
        }
    }

    impl Drop for PoolName {
        fn drop(&mut self) {
            UNNAMED.lock().remove(&self.0);
        }
    }

    /// OpenTelemetry's `{connection}`, `{request}` and `{timeout}` are all counts to the `metrics` crate.
    fn describe() {
        use Unit::{Count, Seconds};
        describe_gauge!("db.client.connection.count", Count, "Connections, by their state.");
        describe_gauge!("db.client.connection.pending_requests", Count, "Requests waiting for a connection.");
        describe_gauge!("db.client.connection.max", Count, "The most connections allowed.");
        describe_gauge!("db.client.connection.idle.min", Count, "The fewest connections that are kept.");
        describe_counter!("db.client.connection.timeouts", Count, "Requests that got no connection in time.");
        describe_histogram!("db.client.connection.create_time", Seconds, "The time to open a connection.");
        describe_histogram!("db.client.connection.wait_time", Seconds, "The time to get a connection.");
        describe_histogram!("db.client.connection.use_time", Seconds, "The time that a connection is held.");
    }

    pub struct Metrics {
        label: PoolName,
        idle: Gauge,
        used: Gauge,
        pending: Gauge,
        max: Gauge,
        idle_min: (Gauge, f64),
        timeouts: Counter,
        create_time: Histogram,
        wait_time: Histogram,
        use_time: Histogram,
    }

    impl Metrics {
        pub fn new(settings: &Settings) -> Self {
            describe();
            let label = PoolName::new(&settings.name);
            let pool = ("db.client.connection.pool.name", label.0.clone());
            let in_state = |state: &str| [pool.clone(), ("db.client.connection.state", state.to_owned())];
            let labels = [pool.clone()];
            let metrics = Self {
                label,
                idle: gauge!("db.client.connection.count", &in_state("idle")),
                used: gauge!("db.client.connection.count", &in_state("used")),
                pending: gauge!("db.client.connection.pending_requests", &labels),
                max: gauge!("db.client.connection.max", &labels),
                idle_min: (gauge!("db.client.connection.idle.min", &labels), settings.min_size as f64),
                timeouts: counter!("db.client.connection.timeouts", &labels),
                create_time: histogram!("db.client.connection.create_time", &labels),
                wait_time: histogram!("db.client.connection.wait_time", &labels),
                use_time: histogram!("db.client.connection.use_time", &labels),
            };
            metrics.max.increment(settings.max_size as f64);
            metrics.idle_min.0.increment(metrics.idle_min.1);
            metrics
        }

        /// The pool's name in every metric.
        pub fn label(&self) -> &str {
            &self.label.0
        }

        pub fn observe(&self, status: impl FnOnce() -> Status) -> Status {
            status()
        }

        /// Updates the gauges by differences. Those add up in any order, so this needs no lock.
        pub fn publish(&self, before: Status, after: Status) {
            for (gauge, before, after) in [
                (&self.idle, before.free, after.free),
                (&self.used, before.in_use, after.in_use),
                (&self.pending, before.waiting, after.waiting),
                (&self.max, before.max_size, after.max_size),
            ] {
                if before != after {
                    gauge.increment(after as f64 - before as f64);
                }
            }
        }

        pub fn retire(&self, last: Status) {
            self.publish(last, Status::default());
            self.idle_min.0.decrement(self.idle_min.1);
        }

        pub fn connected(&self, started: Instant, now: Instant) {
            self.create_time.record(now - started);
        }

        pub fn timed_out(&self) {
            self.timeouts.increment(1);
        }

        pub fn acquired(&self, asked: Instant) -> Stopwatch {
            let now = Instant::now();
            self.wait_time.record(now - asked);
            now
        }

        pub fn returned(&self, stopwatch: &Stopwatch) {
            self.use_time.record(stopwatch.elapsed());
        }
    }
}

#[cfg(not(feature = "metrics"))]
mod disabled {
    use tokio::time::Instant;

    use crate::pool::{Settings, Status};

    pub type Stopwatch = Option<std::convert::Infallible>;
    pub struct Metrics;

    impl Metrics {
        pub fn new(_: &Settings) -> Self {
            Self
        }

        pub fn observe(&self, _: impl FnOnce() -> Status) -> Option<Status> {
            None
        }

        pub fn publish(&self, _: Option<Status>, _: Option<Status>) {}

        pub fn retire(&self, _: Status) {}

        pub fn connected(&self, _: Instant, _: Instant) {}

        pub fn timed_out(&self) {}

        pub fn acquired(&self, _: Instant) -> Stopwatch {
            None
        }

        pub fn returned(&self, _: &Stopwatch) {}
    }
}
