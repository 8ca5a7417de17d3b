//! Giving back the memory that large values have taken.
//!
//! sqlx's buffers keep the size of the largest message, and do not show how large they are.

use std::time::Duration;

use scopepool::Error;

use super::Session;
use crate::Backend;

/// Work that is quicker than this cannot have sent more than a few megabytes. After slower work, the cost of new
/// buffers is negligible.
const MAY_HAVE_SENT_MUCH: Duration = Duration::from_millis(5);
/// The threshold for a loan on which the pool has seen no row, and for the more expensive
/// [`Session::free_read_buffer`].
const MAY_HAVE_READ_MUCH: Duration = Duration::from_millis(50);
const LARGE_ROW: usize = 1 << 20;
/// How many rows of a result are measured. Large values come in few rows.
pub(super) const ROWS_MEASURED: usize = 16;

impl<DB: Backend> Session<DB> {
    /// Shrinks the buffers if the work that has just ended may have grown them. `largest_row` is `None` if the pool has
    /// not seen its rows.
    pub(super) fn review_buffers(&mut self, taken: Duration, largest_row: Option<usize>) {
        if DB::HAS_SOCKET && taken > MAY_HAVE_SENT_MUCH {
            self.shrink_buffers();
        }
        if DB::HAS_SOCKET && largest_row.map_or(taken > MAY_HAVE_READ_MUCH, |size| size > LARGE_ROW) {
            self.shared.status().has_large_buffer = true;
        }
    }

    fn shrink_buffers(&mut self) {
        self.link.connection().into_iter().for_each(sqlx::Connection::shrink_buffers);
    }

    /// Frees the buffer that a large row was read into, if there is one.
    pub async fn free_read_buffer(&mut self) -> Result<(), Error> {
        if !std::mem::take(&mut self.shared.status().has_large_buffer) || self.transaction.is_some() {
            return Ok(());
        }
        // sqlx replaces the buffer only if more than 8 KiB of it are spare, and frees the old one at its next read. So
        // this query first uses up what is left of the old one.
        self.command("SELECT repeat(' ', 9000)").await?;
        self.shrink_buffers();
        self.ping().await
    }
}
