//! The pool's own SQL for PostgreSQL, which the native manager and the sqlx adapter both send.

mod baseline;
mod prepared;
mod progress;
mod quote;
mod settings;

use std::time::Duration;

pub use baseline::{HookState, REMOVE_UNUSUAL_STATE, quick_reset};
pub use prepared::PreparedCommands;
pub use progress::{read_standing, standing};
pub use quote::{array, identifier, literal};
#[cfg(test)]
pub(super) use settings::SWITCH_SETTINGS;
pub use settings::{
    Command, Reach, affects_parsing, set_config, set_locally, set_modes, show, switch, switch_quietly,
};

use super::transactions::{modes, modes_of};
use crate::manager::{Begin, Properties};

/// An expression that yields the SQL to restore every setting that has been `SET` on the session so far. PgBouncer
/// applies a client's startup parameters in that way, the encoding among them, so `RESET ALL` alone would lose those.
pub const SETTINGS_SO_FAR: &str = "(SELECT coalesce(pg_catalog.string_agg(pg_catalog.format( \
     'SELECT WHERE pg_catalog.set_config(%L, %L, false) IS NULL;', name, setting), ' '), '') \
     FROM pg_catalog.pg_settings WHERE source = 'session' AND name NOT LIKE 'transaction%')";

/// Does what `DISCARD ALL` does, but keeps the drivers' prepared statements, and runs `at_connect`, which is the value
/// of [`SETTINGS_SO_FAR`] on the new connection. `RESET ALL` leaves the role, so that is reset first. The last rows
/// are SQL that drops the statements made with `PREPARE`.
pub fn reset(at_connect: &str) -> String {
    format!(
        "RESET statement_timeout; CLOSE ALL; SET SESSION AUTHORIZATION DEFAULT; RESET ROLE; RESET ALL; {at_connect} \
         UNLISTEN *; DISCARD TEMP; DISCARD SEQUENCES; SELECT pg_catalog.pg_advisory_unlock_all(); \
         SELECT pg_catalog.format('DEALLOCATE %I;', name) FROM pg_catalog.pg_prepared_statement() WHERE from_sql"
    )
}

/// Returns two rows of SQL, which restore the session's default isolation level and access mode: to what the
/// after-connect hook has set, or else to whatever the server's configuration says by then.
pub const DEFAULT_PROPERTIES: &str = "SELECT pg_catalog.format('SET %s = %s;', name, CASE source WHEN 'session' \
    THEN pg_catalog.quote_literal(setting) ELSE 'DEFAULT' END) FROM pg_catalog.pg_settings \
    WHERE name IN ('default_transaction_isolation', 'default_transaction_read_only')";

/// Gives whether the open transaction has written, and whether `PREPARE TRANSACTION` would refuse it.
///
/// A write to a foreign table takes no transaction id, and shows only in its lock. Reading the locks is
/// slow, so that is done only where there are foreign or temporary tables. The functions are those behind the views
/// `pg_locks` and `pg_cursors`, and take less planning, which behind a pooler is done each time.
pub const SURVEY_WRITES: &str = "\
    SELECT pg_catalog.pg_current_xact_id_if_assigned() IS NOT NULL \
            OR coalesce(pg_catalog.bool_or(c.relkind = 'f' AND l.mode <> 'AccessShareLock'), false), \
        pg_catalog.count(*) > 0 \
            OR EXISTS (SELECT FROM pg_catalog.pg_cursor() WHERE is_holdable AND creation_time >= pg_catalog.now()) \
    FROM pg_catalog.pg_lock_status() l JOIN pg_catalog.pg_class c ON c.oid = l.relation \
    WHERE l.pid = pg_catalog.pg_backend_pid() AND (c.relkind = 'f' OR c.relpersistence = 't') \
        AND (pg_catalog.pg_my_temp_schema() <> 0 OR EXISTS (SELECT FROM pg_catalog.pg_foreign_table))";

/// Checks the deferred constraints, as a commit would, and leaves them deferred.
pub const CHECK_CONSTRAINTS: &str = "SAVEPOINT scopepool_check; SET CONSTRAINTS ALL IMMEDIATE; ROLLBACK TO scopepool_check; RELEASE scopepool_check";

/// Writes an empty WAL record, so that its commit waits until a synchronous standby has everything before it.
pub const WAIT_FOR_STANDBY: &str = "SELECT FROM pg_catalog.pg_logical_emit_message(true, 'scopepool', '')";

/// Gives the value of the setting `$1`, which is empty if there is no such setting.
pub const CURRENT_SETTING: &str = "SELECT coalesce(pg_catalog.current_setting($1, true), '')";

/// Makes the innermost savepoint read-only. The server itself undoes that when the savepoint ends.
pub const READ_ONLY_SAVEPOINT: &str = "SET LOCAL transaction_read_only = on";

pub fn begin(begin: &Begin) -> String {
    let modes = modes_of(begin).into_iter().chain(begin.deferrable().then(|| "DEFERRABLE".into()));
    modes.fold("BEGIN".into(), |sql, words| format!("{sql} {words}"))
}

/// Returns the SQL that takes a session from its defaults to these properties, or `None` if they are the defaults.
pub fn configure(properties: Properties) -> Option<String> {
    Some(format!("SET SESSION CHARACTERISTICS AS TRANSACTION {}", modes(properties, false)?))
}

pub fn limit_lock_waits(limit: Duration, reach: Reach) -> String {
    set_lock_timeout(&limit.as_millis().clamp(1, i32::MAX as u128).to_string(), reach)
}

pub fn set_lock_timeout(value: &str, reach: Reach) -> String {
    format!(
        "SET {} lock_timeout = {}",
        if reach == Reach::Transaction { "LOCAL" } else { "SESSION" },
        literal(value)
    )
}
