//! The modes of a transaction, in the standard SQL that PostgreSQL and MySQL both take.

use crate::Isolation;
use crate::manager::{Begin, Properties};

fn modes(properties: Properties) -> Vec<&'static str> {
    let isolation = properties.isolation.map(|isolation| match isolation {
        Isolation::ReadUncommitted => "ISOLATION LEVEL READ UNCOMMITTED",
        Isolation::ReadCommitted => "ISOLATION LEVEL READ COMMITTED",
        Isolation::RepeatableRead => "ISOLATION LEVEL REPEATABLE READ",
        Isolation::Serializable => "ISOLATION LEVEL SERIALIZABLE",
    });
    isolation.into_iter().chain(properties.read_only.then_some("READ ONLY")).collect()
}

/// The modes that a transaction asks for.
pub fn modes_of(begin: &Begin) -> Vec<&'static str> {
    let mut modes = modes(begin.properties);
    modes.extend((begin.read_write && !begin.properties.read_only).then_some("READ WRITE"));
    modes
}

/// The words that follow `TRANSACTION`. `None` if the properties ask for nothing.
pub fn characteristics(properties: Properties) -> Option<String> {
    Some(modes(properties).join(", ")).filter(|words| !words.is_empty())
}
