//! Decides where a statement may run the user's code on the server. Such code can leave *hidden state*: session state
//! that the SQL does not show.

use std::sync::LazyLock;

use super::access::{QUERIES, WRITES};
use super::lexer::Token;
use super::statement::StatementSoFar;

/// The server-side code that a statement can run, from least to most.
#[derive(Clone, Copy, Debug, Default, Eq, Ord, PartialEq, PartialOrd)]
pub enum Hidden {
    /// It runs none, as with `BEGIN` or `SET`.
    #[default]
    None,
    /// It is a plain read, which runs only what its views and policies call.
    InViews,
    /// It is a write, which also runs triggers and defaults. Nobody may rely on what those set.
    InTriggers,
    /// It calls a function or a procedure that is not built in. Its caller may rely on what that sets.
    InRoutines,
}

/// Keywords and type names that can stand before a parenthesis.
const SYNTAX: &str = "all and any array as between bit both by case cast char character collate conflict cube current_time \
    current_timestamp dec decimal distinct else end escape except exists explain filter first float for from group \
    grouping having ilike in insert intersect interval is join lateral like limit materialized next not numeric offset on \
    only operator or over overlaps precision returning rollup row rows select set sets similar some then time timestamp \
    timestamptz to union update using value values varchar varying when where zone";

/// The common built-in functions of PostgreSQL and MySQL that leave no session state. One that is missing here counts as
/// the user's, which costs a reset and is safe.
const FUNCTIONS: &str = "abs acos age any_value array_agg array_append array_cat array_fill array_length array_lower \
    array_position array_positions array_prepend array_remove array_replace array_to_json array_to_string \
    array_upper ascii asin atan atan2 avg bit_and bit_length bit_or bool_and bool_or btrim cardinality cbrt ceil \
    ceiling char_length character_length chr clock_timestamp coalesce concat concat_ws connection_id convert \
    convert_from convert_to convert_tz corr cos count cume_dist curdate current_database current_schema \
    current_schemas current_setting current_user currval curtime database date date_add date_bin date_format \
    date_part date_sub date_trunc datediff daterange day decode degrees dense_rank div encode every exp extract \
    field find_in_set first_value floor format format_type found_rows from_unixtime gen_random_uuid generate_series \
    generate_subscripts greatest group_concat has_table_privilege hashtext hashtextextended hex host hour if ifnull \
    inet_client_addr inet_client_port inet_server_addr inet_server_port initcap instr int4range int8range isempty \
    isfinite isnull json_agg json_array json_array_elements json_array_elements_text json_array_length json_arrayagg \
    json_build_array json_build_object json_contains json_each json_each_text json_exists json_extract \
    json_extract_path json_extract_path_text json_length json_object json_object_agg json_object_keys json_objectagg \
    json_populate_record json_populate_recordset json_query json_scalar json_serialize json_set json_strip_nulls \
    json_table json_to_record json_to_recordset json_typeof json_unquote json_value jsonb_agg jsonb_array_elements \
    jsonb_array_elements_text jsonb_array_length jsonb_build_array jsonb_build_object jsonb_each jsonb_each_text \
    jsonb_extract_path jsonb_extract_path_text jsonb_insert jsonb_object jsonb_object_agg jsonb_object_keys \
    jsonb_path_exists jsonb_path_match jsonb_path_query jsonb_path_query_array jsonb_path_query_first \
    jsonb_populate_record jsonb_populate_recordset jsonb_pretty jsonb_set jsonb_set_lax jsonb_strip_nulls \
    jsonb_to_record jsonb_to_recordset jsonb_typeof justify_interval lag last_insert_id last_value lastval lead \
    least left length ln locate log log10 lower lpad ltrim make_date make_interval make_time make_timestamp \
    make_timestamptz match max md5 min minute mod mode month now nth_value ntile nullif num_nonnulls num_nulls \
    numrange obj_description octet_length overlay percent_rank percentile_cont percentile_disc phraseto_tsquery pi \
    plainto_tsquery position pow power quote_ident quote_literal quote_nullable radians rand random range_agg rank \
    regexp_count regexp_like regexp_match regexp_matches regexp_replace regexp_split_to_array regexp_split_to_table \
    regexp_substr repeat replace reverse right round row_count row_number row_to_json rpad rtrim session_user \
    setweight sha2 sha256 sha512 sign sin sleep split_part sqrt starts_with statement_timestamp stddev stddev_pop \
    stddev_samp str_to_date string_agg string_to_array string_to_table strpos substr substring substring_index sum \
    tan timestampdiff timezone to_char to_date to_hex to_json to_jsonb to_number to_regclass to_regrole to_regtype \
    to_timestamp to_tsquery to_tsvector transaction_timestamp translate trim trim_scale trunc ts_headline ts_rank \
    ts_rank_cd tsrange tstzrange txid_current unhex unix_timestamp unnest upper utc_timestamp uuid uuidv4 uuidv7 \
    var_pop var_samp variance version websearch_to_tsquery width_bucket year";

/// The built-in functions that leave session state which a reset removes, apart from the advisory locks.
const LEAVE_STATE: &[&str] = &["nextval", "setval", "set_config"];

/// The names that are not taken for a function of the user's, unless a schema stands before them.
pub(crate) static BUILT_IN: LazyLock<Vec<&str>> =
    LazyLock::new(|| SYNTAX.split(' ').chain(FUNCTIONS.split(' ')).collect());

/// The statements that evaluate expressions, apart from queries. In any other, such as `CREATE TABLE t (`, a name before a
/// parenthesis is no call.
const EVALUATE: &[&str] = &["insert", "update", "delete", "merge", "replace", "do", "declare", "copy"];
pub(super) const RUN_NOTHING: &[&str] = &[
    "begin",
    "start",
    "commit",
    "end",
    "rollback",
    "abort",
    "savepoint",
    "release",
    "set",
    "reset",
    "show",
    "lock",
    "close",
];
/// Words after which a name is that of a table, an alias or a type, and its parentheses hold no arguments.
const BEFORE_A_TABLE: &[&str] = &["into", "as", "with", "recursive", "copy", "insert", "replace", "ignore"];

impl Hidden {
    /// The server-side code that a statement's first word implies.
    pub(super) fn of_verb(verb: Token<'_>) -> Self {
        match verb {
            _ if verb.is_any(RUN_NOTHING) => Self::None,
            _ if verb.is_any(QUERIES) || verb.is_any(&["declare", "fetch", "move"]) => Self::InViews,
            _ if verb.is_any(&["call", "do", "execute"]) => Self::InRoutines,
            _ => Self::InTriggers,
        }
    }

    /// The server-side code that `token` implies, as the next token of `statement`.
    pub(super) fn of_token(statement: &StatementSoFar<'_>, token: Token<'_>) -> Self {
        let [last, before] = statement.behind;
        let (Token::Symbol(b'('), Token::Word(name) | Token::Quoted(name)) = (token, last) else {
            return if token.is_any(WRITES) { Self::InTriggers } else { Self::None };
        };
        let verb = statement.verb();
        if !verb.is_any(QUERIES) && !verb.is_any(EVALUATE) || statement.before_name.is_any(BEFORE_A_TABLE) {
            return Self::None;
        }
        let is_qualified = before == Token::Symbol(b'.');
        let starts_with =
            |start: &str| name.get(..start.len()).is_some_and(|it| it.eq_ignore_ascii_case(start.as_bytes()));
        if is_qualified && !statement.name_start.names(&["pg_catalog"]) {
            Self::InRoutines
        } else if last.names(LEAVE_STATE)
            || starts_with("pg_advisory_lock")
            || starts_with("pg_try_advisory_lock")
        {
            Self::InTriggers
        } else if is_qualified || last.names(&BUILT_IN) || starts_with("pg_") {
            Self::None
        } else {
            Self::InRoutines
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Hidden::{InRoutines, InTriggers, InViews, None};
    use crate::sql::{Dialect, Effects};

    #[test]
    fn a_call_of_the_users_is_told_from_its_look_alikes() {
        for (sql, hidden) in [
            ("BEGIN; SET LOCAL a.b = 1; SAVEPOINT s; COMMIT", None),
            (
                "SELECT COUNT(*), abs(n)::numeric(9, 2), pg_catalog.bit_count(b), pg_backend_pid() FROM t",
                InViews,
            ),
            (
                "WITH s(n) AS (VALUES (1)) SELECT * FROM unnest($1) AS u(a) WHERE a IN (SELECT n FROM s)",
                InViews,
            ),
            ("SELECT 'own()' -- own()", InViews),
            ("SELECT nextval('s')", InTriggers),
            ("WITH gone AS (DELETE FROM t RETURNING a) SELECT a FROM gone", InTriggers),
            (
                r#"INSERT INTO "shop"."t" ("a") VALUES (now()) ON CONFLICT (a) DO UPDATE SET (a) = ROW (1)"#,
                InTriggers,
            ),
            ("CREATE TABLE t (a int DEFAULT own())", InTriggers),
            ("SELECT own()", InRoutines),
            ("SELECT DISTINCT ON (a) own (b) FROM t", InRoutines),
            ("SELECT shop.lower(a) FROM t", InRoutines),
            (r#"UPDATE t SET a = "Own"(1)"#, InRoutines),
            ("INSERT INTO t (a) SELECT * FROM own()", InRoutines),
            ("SELECT 1; CALL own()", InRoutines),
        ] {
            assert_eq!(Effects::of(sql, Dialect::Postgres).hidden, hidden, "{sql}");
        }
    }
}
