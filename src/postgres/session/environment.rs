//! Tracks what the meaning of SQL depends on: the role, the search path, the time zone and the other settings that the
//! server reads while it parses.
//!
//! **A cached statement is used only where a fresh one would mean the same.** So it is cached under a
//! label of the environment in which it was prepared. The pool cannot ask for the settings without a
//! round trip. Instead a label is a digest of the changes that led from a new session to this state.
//! Where those are unknown, it is a label that no other state has ever had, which costs only misses.

use std::hash::{BuildHasher, Hash, Hasher, RandomState};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::BytesMut;
use tokio_postgres::types::{IsNull, Type};

use super::Call;
use super::changes::{Change, read_change};
use crate::manager::ScopeSettings;
use crate::rules::postgres::{Reach, affects_parsing};
use crate::sql::{Effects, SessionState, SettingChanges};

/// Keyed at random, so that nobody can choose a role or a search path whose label is another's.
static DIGESTS: LazyLock<RandomState> = LazyLock::new(RandomState::new);

fn unique() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    DIGESTS.hash_one(NEXT.fetch_add(1, Relaxed))
}

#[derive(Clone, Copy, Default, Eq, PartialEq)]
pub(super) struct Label {
    /// A digest of the changes that outlast a transaction. 0 for none.
    session: u64,
    /// A digest of the changes that end with the transaction.
    transaction: u64,
    /// The settings that the server reports of its own accord, as after a reload of its configuration.
    reported: u64,
    /// The settings that a statement brings along from its scopes.
    scopes: u64,
    /// Whether a routine may have changed any setting. A statement with this label keeps its types, and is parsed again
    /// at each use.
    pub is_after_routine: bool,
}

/// A digest of those of `settings` that affect parsing. 0 for none.
pub(super) fn digest_of(settings: &[(String, String)]) -> u64 {
    let relevant: Vec<_> = settings.iter().filter(|(name, _)| affects_parsing(name.as_bytes())).collect();
    if relevant.is_empty() { 0 } else { DIGESTS.hash_one(relevant) }
}

impl Label {
    pub fn digest(self) -> u64 {
        self.session
            ^ self.transaction.rotate_left(21)
            ^ self.reported.rotate_left(42)
            ^ self.scopes.rotate_left(53)
            ^ u64::from(self.is_after_routine)
    }

    pub fn after_routine(self, is_after_routine: bool) -> Self {
        Self { is_after_routine, ..self }
    }

    #[inline]
    pub fn under(self, settings: &ScopeSettings) -> Self {
        if settings.is_empty() { self } else { Self { scopes: digest_of(settings.pairs()), ..self } }
    }
}

#[derive(Default)]
pub(super) struct Environment {
    label: Label,
    /// The furthest reach of the changes by statements that a rollback would undo.
    uncommitted: Option<Reach>,
    /// One of those statements changed the schema.
    changed_schema: bool,
}

/// A change that is on its way to the server.
pub(super) struct Expected {
    meanwhile: Label,
    if_it_succeeds: Label,
}

impl Environment {
    /// Returns the current label. `reported` is read only where no known change explains it, so that the label does not
    /// change when the server reports a change that is already counted.
    pub fn label(&mut self, reported: impl FnOnce() -> u64) -> Label {
        if self.label.transaction == 0 && self.uncommitted.is_none() {
            self.label.reported = reported();
        }
        self.label
    }

    /// Records that a managed transaction begins with these settings.
    pub fn begin(&mut self, settings: &[(String, String)], reported: impl FnOnce() -> u64) {
        let transaction = digest_of(settings);
        if transaction != 0 {
            self.label = Label { transaction, ..self.label(reported) };
        }
    }

    /// Records that a statement which may change settings is being queued. Until its reply, the environment is unknown.
    pub fn expect(&mut self, (change, digest): (Change, u64), effects: Effects) -> Option<Expected> {
        let undoes = effects.script.ends_or_undoes() && self.uncommitted.is_some();
        if change == Change::None && !effects.changes_schema && !undoes {
            return None;
        }
        let outlasts = change != Change::None && effects.session_state != SessionState::None;
        let reach = if outlasts { Reach::Session } else { Reach::Transaction };
        let mut known = self.label;
        let part = if outlasts { &mut known.session } else { &mut known.transaction };
        // A change for the session also overrides one for the transaction, so their order counts.
        *part = DIGESTS.hash_one((self.label.session, self.label.transaction, digest));
        if effects.script.ends_or_undoes() {
            self.undo();
        }
        self.lose_track(reach);
        self.changed_schema |= effects.changes_schema;
        let is_known = change == Change::Known && !effects.changes_schema && !effects.script.ends_or_undoes();
        Some(Expected { meanwhile: self.label, if_it_succeeds: if is_known { known } else { self.label } })
    }

    /// Records the statement's reply. Returns true if a schema change has been committed or rolled back with it.
    pub fn confirm(&mut self, expected: &Expected, succeeded: bool, left_idle: bool) -> bool {
        if self.label != expected.meanwhile {
            return false;
        }
        if succeeded {
            self.label = expected.if_it_succeeds;
        }
        left_idle && self.end_transaction()
    }

    /// Records an unknown change, by moving to a label that has never been used.
    pub fn lose_track(&mut self, reach: Reach) {
        self.label.transaction = unique();
        if reach == Reach::Session {
            self.label.session = unique();
        }
        self.uncommitted = self.uncommitted.max(Some(reach));
    }

    /// Records that the transaction is about to end, or to roll back to a savepoint.
    pub fn undo(&mut self) {
        if let Some(reach) = self.uncommitted {
            self.lose_track(reach);
        }
    }

    /// Records the end of the transaction. Returns whether it had changed the schema.
    pub fn end_transaction(&mut self) -> bool {
        (self.label.transaction, self.uncommitted) = (0, None);
        std::mem::take(&mut self.changed_schema)
    }
}

/// Returns what a call does to the settings that affect parsing, with a digest of the change.
#[inline]
pub(super) fn change_by(call: &Call<'_>, effects: Effects) -> (Change, u64) {
    if effects.settings == SettingChanges::Untouched {
        return (Change::None, 0);
    }
    let mut hasher = DIGESTS.build_hasher();
    let mut change = match effects.settings {
        SettingChanges::InSql => read_change(call.query.sql, |number| text_of(call, number), &mut hasher),
        _ => Change::Unknown,
    };
    // A temporary table hides one of the same name.
    if effects.makes_temporary && change != Change::Unknown {
        call.query.sql.hash(&mut hasher);
        change = Change::Known;
    }
    (change, hasher.finish())
}

/// The parameter `$number`, if it is text.
fn text_of(call: &Call<'_>, number: usize) -> Option<Vec<u8>> {
    let mut text = BytesMut::new();
    let encoded = call.params.get(number.checked_sub(1)?)?.to_sql_checked(&Type::TEXT, &mut text);
    matches!(encoded, Ok(IsNull::No)).then(|| text.to_vec())
}
