//! What an activity has written, and so must be able to read.
//!
//! A write is only counted here. Its position is asked for when a read next needs it, so work that reads
//! nothing from a replica pays nothing.

use crate::pool::PoolId;
use crate::runtime::Mutex;

#[derive(Default)]
pub(crate) struct Written(Mutex<State>);

#[derive(Default)]
struct State {
    /// The highest position among the write tokens that the activity was given.
    token: u64,
    ledgers: Vec<Ledger>,
}

/// The writes to one primary.
#[derive(Default)]
struct Ledger {
    pool: PoolId,
    /// Operations that may write, and have not ended.
    open: usize,
    /// A counter that goes up whenever a write may have committed.
    version: u64,
    /// A value of `version`, and a position in the log that includes all the writes up to then.
    known: (u64, u64),
}

/// How far a replica must have come.
pub(crate) enum Floor {
    At(u64),
    /// The replica must reach the primary's present position, which has yet to be asked for. That will cover this
    /// version.
    Unknown(u64),
}

impl State {
    fn ledger(&mut self, pool: PoolId) -> &mut Ledger {
        let index = self.ledgers.iter().position(|ledger| ledger.pool == pool).unwrap_or_else(|| {
            self.ledgers.push(Ledger { pool, ..Ledger::default() });
            self.ledgers.len() - 1
        });
        &mut self.ledgers[index]
    }
}

impl Written {
    pub fn read_after(&self, position: u64) {
        let mut state = self.0.lock();
        state.token = state.token.max(position);
    }

    pub(super) fn operation_started(&self, pool: PoolId) {
        self.0.lock().ledger(pool).open += 1;
    }

    pub(super) fn operation_ended(&self, pool: PoolId, may_have_written: bool) {
        let mut state = self.0.lock();
        let ledger = state.ledger(pool);
        ledger.open -= 1;
        ledger.version += u64::from(may_have_written);
    }

    /// A transaction has ended, so writes that were counted may only now have committed.
    pub fn transaction_ended(&self) {
        self.0.lock().ledgers.iter_mut().for_each(|ledger| ledger.version += u64::from(ledger.version > 0));
    }

    pub fn floor(&self, pool: PoolId) -> Floor {
        let state = self.0.lock();
        match state.ledgers.iter().find(|ledger| ledger.pool == pool) {
            Some(ledger) if ledger.open > 0 || ledger.version != ledger.known.0 => {
                Floor::Unknown(ledger.version)
            }
            ledger => Floor::At(ledger.map_or(0, |ledger| ledger.known.1).max(state.token)),
        }
    }

    /// Notes the position that covers `version`, and returns the floor that follows from it.
    pub fn learn(&self, pool: PoolId, version: u64, position: u64) -> u64 {
        let mut state = self.0.lock();
        let ledger = state.ledger(pool);
        ledger.known = ledger.known.max((version, position));
        position.max(state.token)
    }
}
