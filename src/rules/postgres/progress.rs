//! Asking a server how far it has come in its log.

use std::time::Duration;

use crate::Error;
use crate::manager::Progress;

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
