//! Everything that the pool reads from SQL, in any dialect. When in doubt, SQL is assumed to have the greater effect.

use super::Dialect;
use super::access::{Access, QUERIES};
use super::assignments::TenantSet;
use super::hidden::{Hidden, RUN_NOTHING};
use super::lexer::Token;
use super::script::{Demarcation, Script};
use super::statement::StatementSoFar;
use crate::manager::Outcome;

/// The first keywords that may go into a trace. Any other could be a secret that was sent by mistake.
const VERBS: &[&str] = &[
    "SELECT", "INSERT", "UPDATE", "DELETE", "MERGE", "WITH", "CALL", "COPY", "CREATE", "ALTER", "DROP", "DO",
    "SET", "BEGIN", "COMMIT", "ROLLBACK", "DECLARE", "FETCH", "MOVE", "CLOSE", "NOTIFY", "TRUNCATE",
    "EXECUTE",
];

/// What SQL can do to the open transaction, from least to most.
#[derive(Clone, Copy, Debug, Default, Eq, Ord, PartialEq, PartialOrd)]
#[non_exhaustive]
pub enum Control {
    /// It neither begins nor ends one.
    #[default]
    None,
    /// It works on savepoints, which on SQLite can also begin and end a local transaction.
    Savepoints,
    /// It runs code that may begin or end one, as MySQL's `CALL` does.
    Unknown,
    /// The server commits before it runs, as MySQL does for DDL.
    Implicit,
    /// It is a `BEGIN`, a `COMMIT`, a `ROLLBACK` or the like.
    Explicit,
}

/// The session state that SQL leaves behind, from least to most.
#[derive(Clone, Copy, Debug, Default, Eq, Ord, PartialEq, PartialOrd)]
#[non_exhaustive]
pub enum SessionState {
    /// The SQL shows none.
    #[default]
    None,
    /// It cannot be told from the SQL.
    Possible,
    /// There is some, and a reset removes it.
    Certain,
    /// No reset removes it, so the connection is destroyed on return.
    Permanent,
}

/// What is known of the effect of SQL on the server's settings, and on what names refer to.
#[derive(Clone, Copy, Debug, Default, Eq, Ord, PartialEq, PartialOrd)]
pub(crate) enum SettingChanges {
    #[default]
    Untouched,
    /// The changes are written in the SQL, where a closer reading may find them.
    InSql,
    Unknown,
}

/// Whether SQL has a `COPY` whose data passes over the connection.
#[derive(Clone, Copy, Debug, Default, Eq, Ord, PartialEq, PartialOrd)]
pub(crate) enum Copies {
    #[default]
    Nothing,
    Out,
    In,
}

/// What SQL does to a connection, as far as can be told by reading it. The default value has no effects.
///
/// ```
/// # #[cfg(feature = "adapter")] {
/// use scopepool::adapter::{Control, Dialect, Effects};
///
/// let text = "SELECT 1; DROP TABLE carts";
/// assert_eq!(Effects::of(text, Dialect::MySql).control, Control::Implicit);
/// assert_eq!(Effects::of(text, Dialect::Postgres).control, Control::None);
/// # }
/// ```
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct Effects {
    /// Its effect on the open transaction.
    pub control: Control,
    /// Its effect on the data.
    pub access: Access,
    /// Its effect on the session.
    pub session_state: SessionState,
    /// How its first statement ends the open transaction, if it does.
    pub ending: Option<Outcome>,
    pub(crate) script: Script,
    pub(crate) hidden: Hidden,
    /// It can change what other SQL refers to, or who may run it.
    pub(crate) changes_schema: bool,
    /// Its first keyword, if that is a common one.
    pub(crate) verb: Option<&'static str>,
    /// It sets the isolation level, the access mode or the session's user.
    pub(crate) sets_property: bool,
    pub(crate) makes_temporary: bool,
    /// It has a `SAVEPOINT`, a `RELEASE` or a `ROLLBACK TO`.
    pub(crate) uses_savepoints: bool,
    /// Its last statement does nothing but set session state.
    pub(crate) ends_in_state: bool,
    /// It may change data after its last `COMMIT` or `ROLLBACK`. Unlike `access`, this does not count a `BEGIN` or a `SET`.
    pub(crate) changes_data: bool,
    /// It has a `FOR SHARE` or the like. `FOR UPDATE` counts as a write.
    pub(crate) locks_rows: bool,
    /// On SQLite: it attaches or writes another database file.
    pub(crate) opens_file: bool,

    // The remaining fields are set only for PostgreSQL.
    pub(crate) settings: SettingChanges,
    pub(crate) sets_tenant: Option<TenantSet>,
    pub(crate) copies: Copies,
    /// Outside a transaction it must be sent by itself, as it cannot follow another command, or may commit.
    pub(crate) runs_alone: bool,
    /// A transaction that ran it cannot be prepared.
    pub(crate) unpreparable: bool,
    pub(crate) sets_lock_timeout: bool,
    /// Some of the session state that it leaves is not a setting that it names.
    pub(crate) leaves_more_than_settings: bool,
    /// It has a constant such as `'now'`, which the server reads when it parses.
    pub(crate) reads_clock: bool,
    /// It has a `FROM`, an `INTO` or the like. The server then parses it again when the table changes.
    pub(crate) names_table: bool,
    /// It deallocates all prepared statements.
    pub(crate) drops_statements: bool,
    /// Its first statement is one of the few that do not fix a transaction's snapshot, such as `LOCK`.
    pub(crate) takes_no_snapshot: bool,
    pub(crate) makes_savepoint: bool,
    /// It has a statement after a rollback, other than a savepoint command.
    pub(crate) goes_on_after_undo: bool,
}

impl Effects {
    /// The effects of work whose SQL the pool cannot see.
    pub fn unseen() -> Self {
        Self {
            control: Control::Unknown,
            access: Access::Calls,
            hidden: Hidden::InRoutines,
            changes_data: true,
            ..Self::default()
        }
    }

    /// Whether it has a `BEGIN`, a `COMMIT`, a `ROLLBACK` or the like.
    pub(crate) fn controls_transaction(&self) -> bool {
        self.control == Control::Explicit
    }

    pub(super) fn controls(&mut self, control: Control) {
        self.control = self.control.max(control);
    }

    pub(super) fn leaves(&mut self, session_state: SessionState) {
        self.leaves_more_than_settings |= session_state != SessionState::None;
        self.leaves_a_setting(session_state);
    }

    pub(super) fn leaves_a_setting(&mut self, session_state: SessionState) {
        self.session_state = self.session_state.max(session_state);
    }

    pub(super) fn may_set_anything(&mut self) {
        self.leaves(SessionState::Possible);
        self.settings = SettingChanges::Unknown;
    }

    /// Reads what `token` means in every dialect. `has_routines` is false where the user cannot define any.
    pub(super) fn take_token(
        &mut self,
        statement: &StatementSoFar<'_>,
        token: Token<'_>,
        has_routines: bool,
    ) {
        let last = statement.behind[0];
        let access = Access::of_token(token, last, has_routines);
        self.access = self.access.max(access);
        self.changes_data |= access != Access::Reads;
        self.ends_in_state &= !statement.is_at_start();
        if has_routines {
            self.hidden = self.hidden.max(Hidden::of_token(statement, token));
        }
        self.locks_rows |= token.is("share") && last.is_any(&["for", "key", "in"]);
    }

    /// Reads what a statement means in every dialect. Returns true if it is a transaction or savepoint command.
    pub(super) fn end_statement(&mut self, statement: &StatementSoFar<'_>, dialect: Dialect) -> bool {
        let [verb, second, third, ..] = statement.head;
        let prepares = verb.is("prepare")
            && second.is("transaction")
            && matches!(third, Token::Text(_) | Token::Word(b"u" | b"U"));
        // On MySQL, END closes a block, and START can also start replication.
        let boundary = if verb.is("commit") || prepares || verb.is("end") && dialect != Dialect::MySql {
            Demarcation::Commit
        } else if verb.is_any(&["rollback", "abort"]) {
            if second.is("to") || third.is("to") { Demarcation::Undo } else { Demarcation::Rollback }
        } else if verb.is("begin") || verb.is("start") && second.is("transaction") {
            Demarcation::Begin
        } else {
            Demarcation::None
        };
        if self.script.is_empty() {
            self.verb = VERBS.iter().copied().find(|known| verb.is(known));
            self.ending = match boundary {
                _ if second.is("prepared") => None,
                Demarcation::Commit => Some(Outcome::Commit),
                Demarcation::Rollback => Some(Outcome::Rollback),
                _ => None,
            };
        }
        self.script.push(boundary, statement.behind[0].is("chain") && statement.behind[1].is("and"));
        self.access = self.access.max(Access::of_verb(verb));
        let runs_nothing = verb.is_any(RUN_NOTHING) || verb.is_any(&["use", "pragma"]);
        self.changes_data =
            boundary < Demarcation::Rollback && (self.changes_data || !runs_nothing && !verb.is_any(QUERIES));
        if dialect != Dialect::Sqlite && !prepares {
            self.hidden = self.hidden.max(Hidden::of_verb(verb));
        }
        let is_about_savepoints = boundary == Demarcation::Undo || verb.is_any(&["savepoint", "release"]);
        self.uses_savepoints |= is_about_savepoints;
        self.controls(match boundary {
            // PostgreSQL's savepoints exist only inside a transaction, and cannot end it.
            _ if is_about_savepoints && dialect != Dialect::Postgres => Control::Savepoints,
            Demarcation::None | Demarcation::Undo => Control::None,
            _ => Control::Explicit,
        });
        is_about_savepoints || boundary != Demarcation::None
    }
}
