//! The histogram `db.client.operation.duration`, with a bounded number of series.

use std::collections::HashMap;

use metrics::{Histogram, Unit, describe_histogram, histogram};

use super::report::{StatementReport, system};
use crate::runtime::Mutex;

const NAME: &str = "db.client.operation.duration";

/// The most series of one pool. Statements that would need a further one share the summary `other`.
const MOST_SERIES: usize = 500;

pub(super) struct Durations {
    pool: String,
    /// The series, keyed by summary and `error.type`.
    series: Mutex<HashMap<(String, Option<String>), Histogram>>,
}

impl Durations {
    pub fn new(pool: &str) -> Self {
        describe_histogram!(NAME, Unit::Seconds, "The time that a statement waits for the server.");
        Self { pool: pool.into(), series: Mutex::default() }
    }

    pub fn record(&self, report: &StatementReport<'_>) {
        let mut key = (report.summary().to_owned(), report.error_type());
        let mut sqlstate = report.error.and_then(|error| error.sqlstate());
        let series = self.series.lock();
        if series.len() >= MOST_SERIES && !series.contains_key(&key) {
            (key, sqlstate) = (("other".into(), key.1.map(|_| "_OTHER".into())), None);
        }
        let known = series.get(&key).cloned();
        drop(series);
        let histogram = known.unwrap_or_else(|| {
            let labels = [
                ("db.client.connection.pool.name", Some(&*self.pool)),
                ("db.system.name", Some(system(report.sql.dialect()))),
                ("db.query.summary", Some(&key.0)),
                ("error.type", key.1.as_deref()),
                ("db.response.status_code", sqlstate),
            ];
            let labels = labels.into_iter().filter_map(|(name, value)| Some((name, value?.to_owned())));
            let histogram = histogram!(NAME, &Vec::from_iter(labels));
            self.series.lock().insert(key, histogram.clone());
            histogram
        });
        histogram.record(report.duration);
    }
}
