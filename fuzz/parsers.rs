//! What the fuzz targets run. Under `--cfg fuzzing` it is a module of the crate, to reach its private parts.

use std::hash::DefaultHasher;

use super::session::changes::read_change;
pub use super::wire::fuzzing::wire;
use crate::rules::conninfo::files;
use crate::rules::postgres::set_locally;
use crate::sql::{Dialect, Effects, SessionState, SettingChanges};

/// Any text can be read, and any name and value stay text inside their `SET LOCAL`.
pub fn sql(input: &[u8]) {
    let Ok(text) = str::from_utf8(input) else { return };
    for dialect in [Dialect::Postgres, Dialect::MySql, Dialect::Sqlite] {
        Effects::of(text, dialect);
    }
    read_change(text, |number| Some(vec![number as u8]), &mut DefaultHasher::new());
    let (name, value) = text.split_once('=').unwrap_or(("search_path", text));
    let command = set_locally(&[(name.into(), value.into())]).next();
    if let Some(statement) =
        command.filter(|command| command.parameters.is_empty()).map(|command| command.sql)
    {
        let effects = Effects::of(&statement, Dialect::Postgres);
        assert!(effects.verb == Some("SET") && effects.settings == SettingChanges::InSql, "{statement}");
        assert!(
            !effects.controls_transaction() && !effects.changes_schema && !effects.names_table,
            "{statement}"
        );
        assert!(
            effects.session_state == SessionState::None || name.eq_ignore_ascii_case("seed"),
            "{statement}"
        );
    }
}

/// Any string or file can be read, and nothing that is shown depends on the password.
pub fn conninfo(input: &[u8]) {
    files::find_password(input, ["h", "1", "d", "u"]);
    files::find_service(input, "s");
    let Ok(text) = str::from_utf8(input) else { return };
    drop(super::Postgres::from_url(text));
    for form in ["postgres://u:{}@", "password={} "] {
        let shown = |secret| format!("{:?}", super::Postgres::from_url(&(form.replace("{}", secret) + text)));
        assert_eq!(shown("one"), shown("another"));
    }
}
