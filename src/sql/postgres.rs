//! The pool's own SQL for PostgreSQL, which every manager of that server needs alike.

use crate::manager::ScopeSettings;

/// Undoes its own last run, and then applies the settings in `$1`, which is a [`settings_array`]. The text
/// `$2` says whether that ends with the transaction.
///
/// The values to go back to are kept on the server, in a setting too, so that a rollback keeps them in step.
pub const SWITCH_SETTINGS: &str = "\
    SELECT pg_catalog.set_config(was[i], was[i + 1], $2::bool) \
    FROM (SELECT nullif(pg_catalog.current_setting('scopepool.replaced', true), '')::text[]) AS kept (was), \
        pg_catalog.generate_series(pg_catalog.cardinality(was) - 1, 1, -2) AS i \
    UNION ALL SELECT pg_catalog.set_config('scopepool.replaced', ARRAY( \
        SELECT pg_catalog.unnest(ARRAY[pair[i], coalesce(pg_catalog.current_setting(pair[i], true), '')]) \
        FROM (SELECT $1::text[]) AS given (pair), \
            pg_catalog.generate_series(1, pg_catalog.cardinality(pair), 2) AS i)::text, $2::bool) \
    UNION ALL SELECT pg_catalog.set_config(pair[i], pair[i + 1], $2::bool) \
    FROM (SELECT $1::text[]) AS given (pair), \
        pg_catalog.generate_series(1, pg_catalog.cardinality(pair), 2) AS i";

/// Each name and then its value, as the text of an array.
pub fn settings_array(settings: &ScopeSettings) -> String {
    let quoted = |text: &String| format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""));
    let items: Vec<_> = settings.pairs().iter().flat_map(|(name, value)| [name, value]).map(quoted).collect();
    format!("{{{}}}", items.join(","))
}
