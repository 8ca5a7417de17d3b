//! The quick reset, which removes what server-side code has set and puts back the settings that a session began with.
//!
//! It needs no reply and does not run the after-connect hook again, so it can be sent behind a borrower's last
//! statement.

use super::quote::literal;
use crate::sql::assignments::assignments;
use crate::sql::hidden::Hidden;
use crate::sql::{Effects, SessionState};

/// `RESET ALL` comes first, as a `statement_timeout` that was left could stop the others. It does not reset the role.
const REMOVE_STATE: [&str; 6] = [
    "RESET ALL",
    "SET SESSION AUTHORIZATION DEFAULT",
    "CLOSE ALL",
    "UNLISTEN *",
    "DISCARD TEMP",
    "DISCARD SEQUENCES",
];

/// Drops the statements that `PREPARE` has made, and seeds the random numbers afresh. It takes longer than all the rest, so
/// it is added only for a database that [needs it](crate::rules::catalog::Catalog::has_unusual_state).
pub const REMOVE_UNUSUAL_STATE: &str = "DO $$ DECLARE each text; BEGIN \
    FOR each IN SELECT name FROM pg_catalog.pg_prepared_statement() WHERE from_sql \
        LOOP EXECUTE pg_catalog.format('DEALLOCATE %I', each); END LOOP; \
    PERFORM pg_catalog.setseed(pg_catalog.hashtextextended(pg_catalog.gen_random_uuid()::text, 0) / 1e19); END $$";

/// What the SQL of an after-connect hook has shown of the state that it sets up.
#[derive(Debug, Default)]
pub enum HookState {
    #[default]
    Nothing,
    /// Settings alone. The server does not list the custom ones, so their names are kept here.
    Settings(Vec<String>),
    /// Something that only the hook itself can set up again.
    Opaque,
}

impl HookState {
    pub fn note(&mut self, sql: &str, effects: &Effects) {
        if effects.hidden == Hidden::InRoutines || effects.leaves_more_than_settings {
            *self = Self::Opaque;
        }
        if effects.session_state == SessionState::None {
            return;
        }
        let names: Option<Vec<_>> = assignments(sql).into_iter().map(|assignment| assignment.name).collect();
        *self = match (std::mem::take(self), names) {
            (Self::Opaque, _) | (_, None) => Self::Opaque,
            (Self::Nothing, Some(names)) => Self::Settings(names),
            (Self::Settings(known), Some(names)) => Self::Settings([known, names].concat()),
        };
    }

    /// A query for the one value that [`quick_reset`] is built from. `None` if no quick reset can keep the hook's
    /// state.
    pub fn query(&self) -> Option<String> {
        let names = match self {
            Self::Nothing => &[][..],
            Self::Settings(names) => names,
            Self::Opaque => return None,
        };
        let custom = literal(&super::quote::array(names.iter().filter(|name| name.contains('.'))));
        let user = names.iter().any(|name| name == "session_authorization");
        // A pooler applies its client's startup parameters by `SET`, so they are among the session's own settings. The
        // settings are restored with the login's own privileges, and the role comes last.
        Some(format!(
            "SELECT pg_catalog.string_agg(pg_catalog.format(' OR pg_catalog.set_config(%L, %L, false) IS NULL', name, setting), \
                '' ORDER BY step) \
             FROM (SELECT 1, 'role', 'none' WHERE pg_catalog.current_setting('role') <> 'none' \
                UNION ALL SELECT 2, name, setting FROM pg_catalog.pg_settings \
                    WHERE source = 'session' AND name NOT IN ('transaction_isolation', 'transaction_read_only', 'transaction_deferrable') \
                UNION ALL SELECT 2, name, pg_catalog.current_setting(name, true) FROM pg_catalog.unnest({custom}::text[]) AS name \
                UNION ALL SELECT 3, 'session_authorization', session_user::text WHERE {user} \
                UNION ALL SELECT 4, 'role', pg_catalog.current_setting('role')) AS wanted (step, name, setting) \
             WHERE setting IS NOT NULL"
        ))
    }
}

/// The statements of the quick reset, none of which gives a row. `answer` is the result of [`HookState::query`].
pub fn quick_reset(answer: &str) -> Vec<String> {
    let restore = format!("SELECT WHERE pg_catalog.pg_advisory_unlock_all() IS NULL{answer}");
    REMOVE_STATE.into_iter().map(String::from).chain([restore]).collect()
}
