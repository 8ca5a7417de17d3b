//! The settings that the server reports whenever they change, whatever changed them.

use std::hash::{DefaultHasher, Hash, Hasher};

use super::message::split_text;

/// The reported settings that can change the meaning of SQL. `search_path` is reported from PostgreSQL 18 on.
const WATCHED: [&str; 7] = [
    "DateStyle",
    "IntervalStyle",
    "TimeZone",
    "is_superuser",
    "search_path",
    "session_authorization",
    "standard_conforming_strings",
];

#[derive(Default)]
pub(super) struct Reported {
    values: [Vec<u8>; WATCHED.len()],
    digest: u64,
}

impl Reported {
    /// Records the body of a ParameterStatus message.
    pub fn note(&mut self, status: &[u8]) {
        let (name, value) = split_text(status);
        if let Some(index) = WATCHED.iter().position(|watched| watched.as_bytes() == name) {
            self.values[index] = value.into();
            let mut hasher = DefaultHasher::new();
            self.values.hash(&mut hasher);
            self.digest = hasher.finish();
        }
    }

    pub fn digest(&self) -> u64 {
        self.digest
    }
}
