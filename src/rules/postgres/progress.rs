//! Queries a server's position in its write-ahead log.

use std::time::Duration;

use crate::Error;
use crate::manager::{Progress, Standing};

/// Returns one value, for [`read_progress`].
const PROGRESS: &str = "SELECT CASE WHEN pg_catalog.pg_is_in_recovery() \
    THEN pg_catalog.concat_ws(' ', pg_catalog.pg_last_wal_replay_lsn() - '0/0', greatest(0, 1000 * pg_catalog.date_part('epoch', \
        pg_catalog.now() - coalesce(pg_catalog.pg_last_xact_replay_timestamp(), pg_catalog.pg_postmaster_start_time())))::int8) \
    ELSE pg_catalog.concat_ws(' ', pg_catalog.pg_current_wal_insert_lsn() - '0/0', \
        pg_catalog.pg_current_wal_flush_lsn() - '0/0', pg_catalog.current_setting('wal_block_size')) END";

/// Parses the result of [`PROGRESS`].
fn read_progress(answer: &str) -> Result<Progress, Error> {
    /// The size of the header of a segment's first page. No record that starts on a page ends within this many bytes of
    /// the page's start.
    const LONGEST_PAGE_HEADER: u64 = 40;
    match answer.split(' ').map(str::parse).collect::<Result<Vec<u64>, _>>().as_deref() {
        Ok(&[replayed, millis]) => Ok(Progress::Replica { replayed, age: Duration::from_millis(millis) }),
        Ok(&[next, flushed, page]) if page > 0 => {
            // The insert position skips a new page's header, which no replica will replay by itself.
            let header = Some(next % page).filter(|offset| *offset <= LONGEST_PAGE_HEADER);
            Ok(Progress::Primary { written: next - header.unwrap_or(0), flushed })
        }
        _ => Err(Error::other(format!("the server gave {answer:?} as its position in the log"))),
    }
}

/// A query that returns one value, for [`read_standing`]: the progress, the cluster's identifier and the timeline.
///
/// A standby's timeline is the one that it receives. A user without `pg_read_all_stats` sees only that of its control
/// file, which follows at the next restartpoint.
pub fn standing() -> String {
    format!(
        "SELECT pg_catalog.concat_ws('/', ({PROGRESS}), (pg_catalog.pg_control_system()).system_identifier, \
         CASE WHEN pg_catalog.pg_is_in_recovery() THEN greatest((SELECT received_tli FROM pg_catalog.pg_stat_wal_receiver), \
         (pg_catalog.pg_control_recovery()).min_recovery_end_timeline, (pg_catalog.pg_control_checkpoint()).timeline_id) \
         ELSE ('x' || pg_catalog.left(pg_catalog.pg_walfile_name(pg_catalog.pg_current_wal_insert_lsn()), 8))::bit(32)::int END)"
    )
}

/// Parses the result of [`standing`]. Write tokens hold the timeline's id, so its formula must not change.
pub fn read_standing(answer: &str) -> Result<Standing, Error> {
    /// The smallest size that a WAL page can have.
    const PAGE: u64 = 1024;
    let mut parts = answer.split('/');
    let progress = read_progress(parts.next().unwrap_or_default())?;
    let Ok(&[cluster, timeline]) = parts.map(str::parse).collect::<Result<Vec<i64>, _>>().as_deref() else {
        return Err(Error::other(format!("the server gave {answer:?} as its timeline")));
    };
    // In the background the server flushes whole pages, wherever their last record ends.
    let may_split_a_record = matches!(progress, Progress::Primary { written, flushed } if flushed < written && flushed % PAGE == 0);
    Ok(Standing { progress, timeline: (cluster ^ (timeline << 40)).cast_unsigned(), may_split_a_record })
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
        assert_eq!(read_standing("8 0/7/2").unwrap().timeline, 0x200_0000_0007);
        for nonsense in ["", "12", "1 2 0", "a b"] {
            read_progress(nonsense).unwrap_err();
        }
    }
}
