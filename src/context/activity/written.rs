//! Tracks an activity's writes, so that its reads from replicas see them.
//!
//! A write is only counted here. The primary's LSN is asked for when a read next needs it, so work that never reads
//! from a replica pays nothing.
//!
//! An LSN means nothing on another timeline. So after a failover, an earlier LSN or token is replaced by the new
//! primary's current LSN, which covers every write that has survived.

use crate::pool::{PoolId, WriteToken};
use crate::runtime::Mutex;

#[derive(Default)]
pub(crate) struct Written(Mutex<State>);

#[derive(Default)]
struct State {
    /// The highest write token on each timeline, of those that the activity was given.
    tokens: Vec<WriteToken>,
    /// How often `tokens` has changed.
    token_changes: u64,
    ledgers: Vec<Ledger>,
}

/// The writes to one primary.
#[derive(Clone, Copy, Default)]
struct Ledger {
    pool: PoolId,
    /// Operations that may write, and have not ended.
    open: usize,
    /// A counter that goes up whenever a write may have committed.
    writes: u64,
    /// An LSN of the primary, and the writes and tokens that it is known to cover.
    known: Option<(Version, WriteToken)>,
}

/// The counts of writes and of tokens at one moment.
#[derive(Clone, Copy, Eq, Ord, PartialEq, PartialOrd)]
pub(crate) struct Version {
    writes: u64,
    token_changes: u64,
}

/// The writes that a read has to see.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum MustSee {
    Everything,
    OnlyTokens,
}

/// The LSN that a replica must have replayed to serve a read.
pub(crate) enum MinLsn {
    /// A known LSN, or `None` if any replica will do.
    At(Option<WriteToken>),
    /// The replica must reach the primary's current LSN, which has yet to be asked for. That LSN will cover this
    /// version.
    Unknown(Version),
}

impl State {
    fn ledger(&mut self, pool: PoolId) -> &mut Ledger {
        let index = self.ledgers.iter().position(|ledger| ledger.pool == pool).unwrap_or_else(|| {
            self.ledgers.push(Ledger { pool, ..Ledger::default() });
            self.ledgers.len() - 1
        });
        &mut self.ledgers[index]
    }

    fn has_token_outside(&self, timeline: Option<u64>) -> bool {
        self.tokens.iter().any(|token| Some(token.timeline) != timeline)
    }

    /// The highest LSN on `timeline` among `also` and the tokens, including tokens that name no timeline.
    fn highest(&self, timeline: u64, also: Option<WriteToken>) -> Option<WriteToken> {
        let fitting = self.tokens.iter().chain(&also).filter(|token| [0, timeline].contains(&token.timeline));
        fitting.map(|token| WriteToken { timeline, ..*token }).max()
    }
}

impl Written {
    pub fn read_after(&self, token: WriteToken) {
        let mut state = self.0.lock();
        if !state.tokens.iter().any(|known| known.includes(token)) {
            state.tokens.retain(|known| known.timeline != token.timeline);
            state.tokens.push(token);
            state.token_changes += 1;
        }
    }

    pub(super) fn operation_started(&self, pool: PoolId) {
        self.0.lock().ledger(pool).open += 1;
    }

    pub(super) fn operation_ended(&self, pool: PoolId, may_have_written: bool) {
        let mut state = self.0.lock();
        let ledger = state.ledger(pool);
        ledger.open -= 1;
        ledger.writes += u64::from(may_have_written);
    }

    /// The primaries that the activity has written to.
    pub(super) fn pools(&self) -> Vec<PoolId> {
        self.0.lock().ledgers.iter().filter(|ledger| ledger.writes > 0).map(|ledger| ledger.pool).collect()
    }

    /// Counts another write to each of these primaries, as earlier ones may only now have committed.
    pub(super) fn count_again(&self, pools: &[PoolId]) {
        pools.iter().for_each(|pool| self.0.lock().ledger(*pool).writes += 1);
    }

    /// Returns the LSN that a replica must have replayed. `timeline` is the primary's, if that is known.
    pub fn min_lsn(&self, pool: PoolId, timeline: Option<u64>, must_see: MustSee) -> MinLsn {
        let state = self.0.lock();
        let ledger = state.ledgers.iter().find(|ledger| ledger.pool == pool).copied().unwrap_or_default();
        let (version, known) = ledger.known.filter(|(_, known)| Some(known.timeline) == timeline).unzip();
        let has_written = must_see == MustSee::Everything && (ledger.open > 0 || ledger.writes > 0);
        let has_other_token = state.has_token_outside(timeline);
        if has_written && (ledger.open > 0 || version.is_none_or(|it| it.writes != ledger.writes))
            || has_other_token && version.is_none_or(|it| it.token_changes != state.token_changes)
        {
            return MinLsn::Unknown(Version { writes: ledger.writes, token_changes: state.token_changes });
        }
        let known = known.filter(|_| has_written || has_other_token);
        MinLsn::At(timeline.and_then(|timeline| state.highest(timeline, known)))
    }

    /// Records the primary's LSN, which covers `version`, and returns the minimum LSN that follows from it.
    pub fn learn(&self, pool: PoolId, version: Version, present: WriteToken) -> Option<WriteToken> {
        let mut state = self.0.lock();
        let ledger = state.ledger(pool);
        if ledger.known.is_none_or(|(earlier, _)| earlier <= version) {
            ledger.known = Some((version, present));
        }
        let counts = ledger.open > 0 || ledger.writes > 0 || state.has_token_outside(Some(present.timeline));
        state.highest(present.timeline, Some(present).filter(|_| counts))
    }
}
