//! Savepoints. Opening and releasing one are deferred, and go out in front of the next request.

use super::Session;
use crate::Error;
use crate::manager::Outcome;
use crate::postgres::wire::{Origin, Request};
use crate::rules::codes::savepoint_never_opened;
use crate::rules::outcome::{Ending, judge};
use crate::rules::savepoints::{SavepointName, SavepointNames};

#[derive(Default)]
pub(super) struct Savepoints {
    pub names: SavepointNames,
    /// The savepoint that keeps read-only work from writing. It is above all the others.
    pub guard: Option<SavepointName>,
    /// The open savepoints, outermost first, each with the number of the request that opens it.
    open: Vec<(SavepointName, u64)>,
}

impl Session {
    pub fn savepoint(&self, depth: usize) -> Result<(), Error> {
        let mut state = self.state.lock();
        self.end_guard(&mut state)?;
        let Savepoints { names, open, .. } = &mut state.savepoints;
        let name = names.fresh();
        let number = self.wire().defer(Request::command(&name.open())?.by(Origin::Savepoint));
        open.truncate(depth - 1);
        open.push((name, number));
        Ok(())
    }

    pub async fn close_savepoint(&self, depth: usize, outcome: Outcome) -> Result<(), Error> {
        let opened = {
            let savepoints = &mut self.state.lock().savepoints;
            savepoints.guard = None;
            savepoints.open.get(depth - 1).copied()
        };
        let (name, number) = opened.ok_or_else(|| Error::misuse("no savepoint is open at this depth"))?;
        if outcome == Outcome::Rollback {
            self.wire().discard_after(number);
            self.state.lock().environment.undo();
        }
        // If nothing was sent in the savepoint, closing it need not wait for the requests that are ahead.
        if self.wire().retract(number) {
            self.restore_lock_timeout();
            return Ok(());
        }
        if outcome == Outcome::Rollback {
            let reply = self.undoing(Request::command(&name.undo())?).await;
            self.invalidate_after_failed_writes();
            match judge(Ending::Savepoint, reply.evidence()) {
                Ok(()) => self.restore_lock_timeout(),
                // The transaction was aborted before this savepoint, so the level below fails too. If that level is
                // also a savepoint, undoing it still saves the transaction.
                Err(error) if savepoint_never_opened(&error) => {
                    let cause = || self.wire().inspect(|queue| queue.transaction().cause());
                    return if depth > 1 { Ok(()) } else { Err(cause()) };
                }
                Err(error) => return Err(error),
            }
        }
        // A release that fails aborts the transaction, so the commit will report it.
        self.wire().defer(Request::command(&name.release())?);
        Ok(())
    }
}
