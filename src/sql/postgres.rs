//! What every manager of PostgreSQL needs alike: the pool's own SQL, and what it knows of settings.

use std::time::Duration;

use crate::Error;
use crate::manager::{Progress, ScopeSettings};

/// Built-in settings that applications often vary, and that cannot change what a text means.
const HARMLESS: &[&str] = &[
    "application_name",
    "idle_in_transaction_session_timeout",
    "lock_timeout",
    "statement_timeout",
    "synchronous_commit",
    "transaction_timeout",
    "work_mem",
];

pub(crate) fn is_among(name: &[u8], names: &[&str]) -> bool {
    names.iter().any(|known| name.eq_ignore_ascii_case(known.as_bytes()))
}

/// Whether a setting can change how a text is parsed. A custom one, such as `app.tenant`, cannot.
pub fn affects_parsing(name: &[u8]) -> bool {
    !name.contains(&b'.') && !is_among(name, HARMLESS)
}

/// Undoes its own last run, and then applies the settings in `$1`, which is a [`settings_array`]. The text
/// `$2` says whether that ends with the transaction.
///
/// The values to go back to are kept on the server, in a setting too, so that a rollback keeps them in step.
pub const SWITCH_SETTINGS: &str = "\
    SELECT pg_catalog.set_config(was[i], was[i + 1], $2::bool) \
    FROM (SELECT nullif(pg_catalog.current_setting('scopepool.replaced', true), '')::text[]) AS kept (was), \
        pg_catalog.generate_series(pg_catalog.cardinality(was) - 1, 1, -2) AS i \
    UNION ALL SELECT pg_catalog.set_config('scopepool.replaced', ARRAY( \
        SELECT pg_catalog.unnest(ARRAY[pair[i], coalesce(pg_catalog.current_setting(pair[i], true), '')]) \
        FROM (SELECT $1::text[]) AS given (pair), \
            pg_catalog.generate_series(1, pg_catalog.cardinality(pair), 2) AS i)::text, $2::bool) \
    UNION ALL SELECT pg_catalog.set_config(pair[i], pair[i + 1], $2::bool) \
    FROM (SELECT $1::text[]) AS given (pair), \
        pg_catalog.generate_series(1, pg_catalog.cardinality(pair), 2) AS i";

/// Each name and then its value, as the text of an array.
pub fn settings_array(settings: &ScopeSettings) -> String {
    let quoted = |text: &String| format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""));
    let items: Vec<_> = settings.pairs().iter().flat_map(|(name, value)| [name, value]).map(quoted).collect();
    format!("{{{}}}", items.join(","))
}

/// Gives one text, for [`read_progress`].
pub const PROGRESS: &str = "SELECT CASE WHEN pg_catalog.pg_is_in_recovery() \
    THEN pg_catalog.concat_ws(' ', pg_catalog.pg_last_wal_replay_lsn() - '0/0', greatest(0, 1000 * pg_catalog.date_part('epoch', \
        pg_catalog.now() - coalesce(pg_catalog.pg_last_xact_replay_timestamp(), pg_catalog.pg_postmaster_start_time())))::int8) \
    ELSE pg_catalog.concat_ws(' ', pg_catalog.pg_current_wal_insert_lsn() - '0/0', \
        pg_catalog.pg_current_wal_flush_lsn() - '0/0', pg_catalog.current_setting('wal_block_size')) END";

/// What the answer to [`PROGRESS`] means.
pub fn read_progress(answer: &str) -> Result<Progress, Error> {
    /// That of a segment's first page. No record that starts on a page ends within this much of it.
    const LONGEST_PAGE_HEADER: u64 = 40;
    match answer.split(' ').map(str::parse).collect::<Result<Vec<u64>, _>>().as_deref() {
        Ok(&[replayed, millis]) => Ok(Progress::Replica { replayed, age: Duration::from_millis(millis) }),
        Ok(&[next, flushed, page]) if page > 0 => {
            // The next record's place is past a page's header, which no replica will replay by itself.
            let header = Some(next % page).filter(|offset| *offset <= LONGEST_PAGE_HEADER);
            Ok(Progress::Primary { written: next - header.unwrap_or(0), flushed })
        }
        _ => Err(Error::other(format!("the server gave {answer:?} as its position in the log"))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_position_inside_a_page_header_counts_as_the_start_of_its_page() {
        for (next, written) in [(8192 + 24, 8192), (8192 + 40, 8192), (8192 + 48, 8192 + 48), (8184, 8184)] {
            assert_eq!(
                read_progress(&format!("{next} 7 8192")).unwrap(),
                Progress::Primary { written, flushed: 7 }
            );
        }
        for nonsense in ["", "12", "1 2 0", "a b"] {
            read_progress(nonsense).unwrap_err();
        }
    }
}
