//! Asking a branch what it has done, before a transaction with several commits.

use std::sync::Arc;

use super::{Call, Query, Session};
use crate::Error;
use crate::manager::{ScopeSettings, Writes};
use crate::pool::Sharing;
use crate::postgres::wire::Keep;

/// Whether it wrote, and whether `PREPARE TRANSACTION` would refuse it.
///
/// A write to a foreign table takes no transaction id, and shows only in its lock. Reading the locks is
/// dear, so that is done only where there are foreign or temporary tables.
const SURVEY: &str = "\
    SELECT pg_catalog.pg_current_xact_id_if_assigned() IS NOT NULL \
            OR coalesce(pg_catalog.bool_or(c.relkind = 'f' AND l.mode <> 'AccessShareLock'), false), \
        pg_catalog.count(*) > 0 \
            OR EXISTS (SELECT FROM pg_catalog.pg_cursors WHERE is_holdable AND creation_time >= pg_catalog.now()) \
    FROM pg_catalog.pg_locks l JOIN pg_catalog.pg_class c ON c.oid = l.relation \
    WHERE l.pid = pg_catalog.pg_backend_pid() AND (c.relkind = 'f' OR c.relpersistence = 't') \
        AND (pg_catalog.pg_my_temp_schema() <> 0 OR EXISTS (SELECT FROM pg_catalog.pg_foreign_table))";

impl Session {
    pub async fn writes(self: &Arc<Self>) -> Result<Writes, Error> {
        self.verify().await?;
        if self.is_empty() {
            return Ok(Writes::None);
        }
        let mut survey = Call::new(Query::new(SURVEY), &[], Keep::All);
        // The current scope is the one around the transaction.
        survey.settings = ScopeSettings::default();
        let (mut rows, _) = self.complete(&survey, Sharing::Unshareable).await?;
        let row = rows.pop().ok_or_else(|| Error::other("the server returned no row"))?;
        let said_so = self.state.lock().managed.as_ref().is_some_and(|managed| managed.unpreparable);
        Ok(match (row.try_get(0)?, said_so || row.try_get(1)?) {
            (false, _) => Writes::None,
            (true, false) => Writes::Some,
            (true, true) => Writes::Unpreparable,
        })
    }
}
