//! The savepoint that keeps read-only work from writing, in a transaction that may write. Its commands are deferred, so it
//! costs no round trip.

use super::{Session, SessionInner};
use crate::Error;
use crate::postgres::wire::Request;
use crate::rules::postgres::READ_ONLY_SAVEPOINT;
use crate::rules::read_only::needs_a_guard;
use crate::sql::Effects;

impl Session {
    /// Opens or closes the guard, as a statement with these effects needs.
    #[inline]
    pub(super) fn guard_writes(
        &self,
        state: &mut SessionInner,
        is_read_only: bool,
        effects: &Effects,
    ) -> Result<(), Error> {
        let may_write = state.managed.as_ref().is_some_and(|managed| !managed.read_only);
        if !(is_read_only && may_write && needs_a_guard(effects)?) {
            // A rollback closes the guard itself. In an aborted transaction, a `RELEASE` in front of it would fail and
            // keep it from running.
            state.savepoints.guard.take_if(|_| effects.script.starts_with_undo());
            return self.end_guard(state);
        }
        if state.savepoints.guard.is_none() {
            let name = state.savepoints.names.fresh();
            self.wire().defer(Request::command(&name.open())?);
            self.wire().defer(Request::command(READ_ONLY_SAVEPOINT)?);
            state.savepoints.guard = Some(name);
            state.record.expect_refused_writes();
        }
        Ok(())
    }

    #[inline]
    pub(super) fn end_guard(&self, state: &mut SessionInner) -> Result<(), Error> {
        if let Some(name) = state.savepoints.guard.take() {
            self.wire().defer(Request::command(&name.release())?);
        }
        Ok(())
    }
}
