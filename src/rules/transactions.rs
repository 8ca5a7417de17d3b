//! The modes of a transaction, in the standard SQL that PostgreSQL and MySQL both take.

use crate::Isolation;
use crate::manager::{Begin, Properties};

const LEVELS: [(Isolation, &str); 4] = [
    (Isolation::ReadUncommitted, "READ UNCOMMITTED"),
    (Isolation::ReadCommitted, "READ COMMITTED"),
    (Isolation::RepeatableRead, "REPEATABLE READ"),
    (Isolation::Serializable, "SERIALIZABLE"),
];

pub(super) fn name_of(isolation: Isolation) -> &'static str {
    LEVELS[isolation as usize].1
}

pub(super) fn isolation_named(words: &str) -> Option<Isolation> {
    LEVELS.iter().find(|(_, name)| name.eq_ignore_ascii_case(words)).map(|(isolation, _)| *isolation)
}

/// The SQL clauses that ask for these properties. `None` if they are the defaults.
///
/// `read_write` asks to write even if the server's default is read-only.
pub fn modes(properties: Properties, read_write: bool) -> Option<String> {
    let isolation = properties.isolation.map(|isolation| format!("ISOLATION LEVEL {}", name_of(isolation)));
    let access = if properties.read_only { Some("READ ONLY") } else { read_write.then_some("READ WRITE") };
    isolation.into_iter().chain(access.map(String::from)).reduce(|first, second| format!("{first}, {second}"))
}

/// Like `modes`, for all of a transaction's options.
pub fn modes_of(begin: &Begin) -> Option<String> {
    let by_settings = properties_of(&begin.settings);
    let isolation = begin.properties.isolation.or(by_settings.isolation);
    let read_only = begin.properties.read_only || by_settings.read_only && !begin.read_write;
    modes(Properties { isolation, read_only }, begin.read_write)
}

/// The isolation level and the access mode that these settings ask for. A default that is set inside a transaction
/// comes too late for it, so the `BEGIN` must ask for them too.
pub fn properties_of(settings: &[(String, String)]) -> Properties {
    let mut properties = Properties::default();
    for (name, value) in settings {
        let (name, value) = (name.to_ascii_lowercase(), value.to_ascii_lowercase());
        match (name.strip_prefix("default_").unwrap_or(&name), &*value) {
            ("transaction_isolation", level) => properties.isolation = isolation_named(level),
            ("transaction_read_only", "on" | "1") => properties.read_only = true,
            // The server accepts any prefix of these words.
            ("transaction_read_only", word) => {
                properties.read_only =
                    !word.is_empty() && ("true".starts_with(word) || "yes".starts_with(word))
            }
            _ => {}
        }
    }
    properties
}
