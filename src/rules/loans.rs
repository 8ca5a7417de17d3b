//! The rules for a connection that is lent to a library: which work may take a second one meanwhile, and what the
//! library's own transaction may ask for.

use crate::manager::{Isolation, Properties};
use crate::sql::{Access, Control, Effects, SessionState, SettingChanges};

/// What work a second connection may run in place of the lent one, from least to most.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub enum Beside {
    /// The context has writes, a snapshot or session state, which a second connection would lack.
    Nothing,
    /// The context is a read-committed transaction that has only read.
    Reads,
    /// The context has no transaction and no session state.
    Anything,
}

/// What must be allowed for a query to run on a second connection. `None` if later work may rely on what the query
/// leaves on its connection.
pub fn needs(effects: &Effects) -> Option<Beside> {
    let leaves_nothing = effects.control == Control::None
        && effects.session_state == SessionState::None
        && effects.settings == SettingChanges::Untouched;
    let is_plain_read = effects.access == Access::Reads && !effects.locks_rows;
    leaves_nothing.then_some(if is_plain_read { Beside::Reads } else { Beside::Anything })
}

/// Parses the options of a `BEGIN` statement. `None` if it has an option that a savepoint cannot provide.
pub fn read_begin(text: &str) -> Option<Properties> {
    const PLAIN: &str =
        "begin start set transaction work isolation level read write deferred immediate exclusive";
    let mut asked = Properties::default();
    for word in text.to_ascii_lowercase().split(|it: char| it.is_whitespace() || it == ',' || it == ';') {
        match word {
            "uncommitted" | "committed" => asked.isolation = Some(Isolation::ReadCommitted),
            "repeatable" => asked.isolation = Some(Isolation::RepeatableRead),
            "serializable" => asked.isolation = Some(Isolation::Serializable),
            "only" => asked.read_only = true,
            _ if word.is_empty() || PLAIN.split(' ').any(|plain| plain == word) => {}
            _ => return None,
        }
    }
    Some(asked)
}

/// Whether SQLite's `BEGIN` takes the write lock at once.
pub fn takes_the_lock(begin: &str) -> bool {
    let is_mode = |word: &str| ["immediate", "exclusive"].iter().any(|mode| word.eq_ignore_ascii_case(mode));
    begin.split(|it: char| !it.is_alphabetic()).any(is_mode)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sql::Dialect::{MySql, Postgres};

    #[test]
    fn only_a_plain_read_can_leave_a_transaction() {
        let cases = [
            (
                Postgres,
                "SELECT share, array_agg(id) FILTER (WHERE n > 0) FROM t GROUP BY 1",
                Some(Beside::Reads),
            ),
            (Postgres, "SELECT * FROM t FOR KEY SHARE", Some(Beside::Anything)),
            (MySql, "SELECT * FROM t LOCK IN SHARE MODE", Some(Beside::Anything)),
            (Postgres, "SELECT * FROM t FOR UPDATE", Some(Beside::Anything)),
            (Postgres, "SELECT own_function()", Some(Beside::Anything)),
            (Postgres, "SELECT set_config('app.tenant', 'a', true)", None),
            (Postgres, "SELECT pg_advisory_lock(1)", None),
            (MySql, "SELECT @own := 1", None),
            (MySql, "BEGIN", None),
        ];
        for (dialect, text, expected) in cases {
            assert_eq!(needs(&Effects::of(text, dialect)), expected, "{text}");
        }
    }
}
